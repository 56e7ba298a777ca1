"""Small problems with the troubles of real ones."""

import numpy as np
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.preprocessing import OneHotEncoder


def draw(rng, scores):
    return (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)


def spectra(seed=0):
    """Raw readings in closely correlated bands, and classes that hardly overlap."""
    rng, bands = np.random.default_rng(seed), np.linspace(0, 1, 50)
    y = rng.integers(10, size=2500)
    shapes = np.cos(np.pi * np.arange(20)[:, None] * bands) / (1 + np.arange(20)[:, None]) ** 2
    amounts = 0.7 * rng.normal(size=(10, 20))[y] + rng.normal(size=(2500, 20))
    return 4000 + 800 * amounts @ shapes + 2 * rng.normal(size=(2500, 50)), y


def routes(seed=0, n=20_000):
    """Raw numbers beside a category, each of whose levels has only a few of the classes."""
    rng = np.random.default_rng(seed)
    level, hour = rng.zipf(1.3, n) % 60, rng.integers(500, 2300, n)
    distance = rng.uniform(100, 3000, 60)[level] + rng.choice([0, 9, 17], n)
    numbers = np.column_stack([hour, hour + rng.exponential(20, n), distance, rng.random(n)])
    scores = np.where(rng.random((60, 12)) < 0.3, 0, -12)[level] + np.sin(
        np.outer(hour / 500, range(12))
    )
    X = sparse.hstack([numbers, sparse.eye_array(60, format="csr")[level]], format="csr")
    return X, draw(rng, scores)


def twins(seed=0):
    """Pairs of columns that differ by a thousandth, on which the classes depend."""
    rng = np.random.default_rng(seed)
    first, difference = rng.normal(size=(2, 5000, 40))
    scores = (first + difference) @ rng.normal(size=(40, 10)) / 8
    return np.hstack([first, first + 3e-4 * difference]), draw(rng, scores)


def rare_levels(seed=0):
    rng = np.random.default_rng(seed)
    X = OneHotEncoder().fit_transform(rng.zipf(1.7, (6000, 4)) % 60)
    return X, draw(rng, X @ rng.normal(size=(X.shape[1], 8)))


def pixels(seed=0):
    X, y = load_digits(return_X_y=True)
    return 16 * X + np.random.default_rng(seed).integers(4, size=X.shape), y


def words(seed=0, n=2000, d=1500, m=12):
    rng, y = np.random.default_rng(seed), np.arange(n) % m
    rates = 8 / np.arange(1, d + 1) * rng.gamma(1.5, 0.7, size=(m, d))
    return sparse.csr_array(rng.poisson(rates[y]).astype(np.float64)), y


def glosses(seed=0, n=2500, d=800, m=300):
    """A few words for each row, among hundreds of classes whose sizes follow Zipf's law."""
    rng = np.random.default_rng(seed)
    y = np.append(np.arange(m), m ** rng.random(n - m)).astype(int)
    own = rng.integers(d, size=(m, 2))[y, rng.integers(2, size=n)]
    columns = np.column_stack([d ** rng.random((n, 7)), own]).astype(int).ravel()
    entries = rng.uniform(0.2, 0.6, 8 * n), (np.arange(n).repeat(8), columns)
    return sparse.csr_array(entries, shape=(n, d)), y
