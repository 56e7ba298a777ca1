"""Every native kernel against NumPy, with sizes around each vector width and tile."""

import os
import subprocess
import sys
from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.special import softmax

from pianomlr._data import Scan, Support, Tangent, Targets, Weights, local_data
from pianomlr._runtime.kernels import AVAILABLE, INSTRUCTION_SET, native

EDGES = [1, 2, 3, 4, 5, 6, 7, 8, 9, 15, 16, 17, 23, 24, 25, 31, 32, 33, 47, 48, 49, 63, 64, 65]
# (rows, features, scores). The last few are large enough to be split among three threads.
SHAPES = [
    *((n, 5, m) for n in [*EDGES, 95, 96, 97, 255, 256, 257, 513] for m in (1, 3)),
    *((19, d, m) for d in [*EDGES, 255, 256, 257] for m in (1, 4)),
    *((11, d, m) for m in [*EDGES, 96, 97, 129, 193, 257] for d in (3, 3 * m + 1) if d < 110),
    *[(1500, 70, 1), (700, 33, 9), (100, 17, 260), (70, 1300, 3)],
]
FEW_SHAPES = SHAPES[:-4:7] + SHAPES[-4:]
GRAM_SHAPES = [
    *zip(
        [1, 31, 95, 96, 97, 193, 257, 33],
        [1, 7, 8, 15, 16, 17, 33, 100],
        [1, 2, 3, 9] * 2,
        strict=True,
    ),
    *[(700, 33, 9), (1500, 70, 1), (20, 3, 130)],
]


def spaced(X):
    """The values, with NaN between them for a kernel that reads too far."""
    wide = np.full((2 * len(X), 3 * X.shape[1]), np.nan, X.dtype)
    wide[::2, ::3] = X
    return wide[::2, ::3]


def padded(X):
    return np.pad(X, ((0, 0), (0, 3)), constant_values=np.nan)[:, :-3]


LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "spaced": spaced,
    "padded": padded,
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "sparse": sparse.csr_array,
}
layouts = pytest.mark.parametrize("layout", LAYOUTS)
main_layouts = pytest.mark.parametrize("layout", ["rows", "spaced", "sparse"])
dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])
precisions = pytest.mark.parametrize("single", [False, True], ids=["double", "single"])


class Example:
    """Random data and weights, and what NumPy makes of them. The seed varies everything else."""

    def __init__(self, shape, dtype, seed):
        n, d, m = self.shape = shape
        rng = np.random.default_rng([seed, *shape])
        X = (rng.normal(size=(n, d)) * (rng.random((n, d)) < 0.6)).astype(dtype)
        counts = np.eye(max(m, 2))[rng.integers(max(m, 2), size=n)]
        if rng.random() < 0.5:  # several classes in a row, or none
            counts[1:] = rng.exponential(size=counts[1:].shape) * (
                rng.random(counts[1:].shape) < 0.4
            )
        self.offset = rng.normal(size=(n, m)) if rng.random() < 0.5 else None
        self.targets = replace(Targets.from_table(counts), n_scores=m, offset=self.offset)
        self.stored = {layout: store(X) for layout, store in LAYOUTS.items()}
        self.X, self.counts, self.mass = X.astype(np.float64), counts, counts.sum(axis=1)
        share = rng.choice([1, 0.5, 0.02])
        self.support = Support(d, m, np.flatnonzero(rng.random(d * m) < share))
        self.use(rng.normal(size=self.support.size) / np.sqrt(d))

    def use(self, values):
        n, d, m = self.shape
        self.weights, coef = Weights(self.support, values), np.zeros(d * m)
        coef[self.support.keys] = values[:-m]
        z = self.X @ coef.reshape(d, m) + values[-m:]
        z = z if self.offset is None else z + self.offset
        z = np.column_stack([np.zeros(n), z]) if m == 1 else z
        self.z, self.normalisers = z, np.logaddexp.reduce(z, axis=1)
        log_p = z - self.normalisers[:, None]
        self.loss, self.p = -np.vdot(self.counts, log_p), np.exp(log_p[:, -m:])
        self.residuals = self.mass[:, None] * self.p - self.counts[:, -m:]
        self.curvatures = self.mass[:, None] * self.p * (1 - self.p)

    def over_support(self, X, table):
        return np.concatenate([(X.T @ table).ravel()[self.support.keys], table.sum(axis=0)])

    def hessian(self, centre=0.0, table=None):
        """Over the support: the sum of diag(c) - c c' / sum(c), for the rows c of `table`."""
        n, _, m = self.shape
        table = self.mass[:, None] * softmax(self.z, axis=1) if table is None else table
        score = np.concatenate([self.support.score, np.arange(m)])
        x = np.column_stack([(self.X - centre)[:, self.support.feature], np.ones((n, m))])
        xc, total = x * table[:, -m:][:, score], table.sum(axis=1, keepdims=True)
        return (score[:, None] == score) * (xc.T @ x) - xc.T @ (xc / np.where(total > 0, total, 1))

    def linearise(self, single=False, **how):
        """The linearisation and its gradient: by default the loss's own, with every entry."""
        plain = Tangent(False, 0.0, None, 1.0, np.zeros(self.shape[1]), 0)
        gradient = garbage(self.support.size)
        return self.data.linearise(self.weights, plain._replace(**how), gradient, single), gradient

    def table(self, sample, values):
        """A value for each of the sample's entries, by row and class."""
        table, rows = np.zeros(self.z.shape), sample.row.repeat(np.diff(sample.start))
        np.add.at(table, (rows, sample.score + (self.shape[2] == 1)), values)
        return table

    def centre(self, single=False):
        """Sparse columns are never shifted."""
        centre = self.rng.normal(size=self.shape[1]) / 4 * (not self.data.is_sparse)
        return centre.astype(np.float32).astype(np.float64) if single else centre

    def choose(self, share):
        """A new support, with about this share of the weights."""
        _, d, m = self.shape
        self.support = Support(d, m, np.flatnonzero(self.rng.random(d * m) < share))
        self.use(self.rng.normal(size=self.support.size) / np.sqrt(d))

    def check(self, actual, expected, single=False):
        close(actual, expected, single, f"shape {self.shape}")


shared_example = cache(Example)


def example(shape, layout="rows", dtype=np.float64, seed=0):
    e = copy(shared_example(shape, dtype, seed))
    e.data = local_data(e.stored[layout], e.targets, 3 - seed % 3)
    e.rng = np.random.default_rng(seed)
    return e


def examples(shapes, *arguments):
    return (example(shape, *arguments, seed=seed) for seed, shape in enumerate(shapes))


def close(actual, expected, single=False, context=""):
    assert np.shape(actual) == np.shape(expected), context
    allowed = (2e-5 if single else 1e-12) * np.abs(expected).max(initial=1)
    assert np.abs(actual - expected).max(initial=0) <= allowed, context


def garbage(size, dtype=np.float64):
    return np.full(size, np.nan, dtype)


@precisions
@dtypes
@layouts
def test_gradient(layout, dtype, single):
    shapes = SHAPES if layout in ("rows", "sparse") else FEW_SHAPES
    for e in examples(shapes, layout, dtype):
        gradient, normalisers = garbage(e.support.size), garbage(len(e.X))
        e.check(e.data.gradient(e.weights, gradient, single, normalisers), e.loss, single)
        e.check(gradient, e.over_support(e.X, e.residuals), single)
        e.check(normalisers, e.normalisers, single)


def test_a_long_float32_sum_keeps_its_small_terms():
    n = 200_000
    y, X = (np.arange(n) < 3000).astype(int), sparse.csr_array(np.ones((n, 1)))
    data = local_data(X, Targets.from_labels(y, np.ones(n), 2).with_one_score(), 1)
    weights, gradient = Weights(Support(1, 1), np.array([0.0, -10.0])), np.empty(2)
    data.gradient(weights, gradient, single=True)
    np.testing.assert_allclose(gradient, n / (1 + np.exp(10)) - 3000, rtol=2e-5)


@precisions
@layouts
def test_whole_gradient_from_few_weights(layout, single):
    # The last has a table of weights that no cache holds.
    shapes = [*FEW_SHAPES, (40, 300, 40), (300, 130, 33), *[(9, 70_000, 9)] * (layout == "sparse")]
    for e in examples(shapes, layout):
        e.choose(0.01)
        scan = e.data.whole_gradient(e.weights, single)
        e.check(scan.loss, e.loss, single)
        e.check(scan.gradient.values, np.append(e.X.T @ e.residuals, e.residuals.sum(0)), single)


def test_entries_exceeding_a_threshold():
    for e in examples(FEW_SHAPES):
        sizes = np.abs(e.weights.values[: e.support.n_weights])
        threshold = e.rng.choice([0, *sizes[:3], np.inf], e.shape[1])
        keys, found = Scan(0.0, e.weights).exceeding(threshold)
        above = sizes > threshold[e.support.feature]
        np.testing.assert_array_equal(keys, e.support.keys[above])
        np.testing.assert_array_equal(found, sizes[above])


@precisions
@main_layouts
def test_scores_far_beyond_the_range_of_exp(layout, single):
    for e in examples([(40, 5, 1), (40, 5, 3), (40, 5, 17)], layout):
        e.use(e.weights.values * 1e6)
        gradient = garbage(e.support.size)
        e.check(e.data.gradient(e.weights, gradient, single), e.loss, single)
        found, again = e.linearise(single)
        e.check(found.loss, e.loss, single)
        for each in (gradient, again):
            np.testing.assert_allclose(each, e.over_support(e.X, e.residuals), atol=1e-5)


@precisions
@main_layouts
@pytest.mark.parametrize("scores", [1, 2])
def test_a_tiny_loss_keeps_its_digits(scores, layout, single):
    targets = replace(Targets.from_table(np.array([[0.0, 1.0]])), n_scores=scores)
    data, gradient = local_data(LAYOUTS[layout](np.ones((1, 1))), targets, 1), garbage(2 * scores)
    plain, rtol = Tangent(False, 0.0, None, 1.0, np.zeros(1), 0), 1e-6 if single else 1e-14
    for lead in np.arange(-40, 45 if single else 500, 3.25):
        values = np.zeros(2 * scores)
        values[scores - 1] = lead
        weights, p = Weights(Support(1, scores), values), 1 / (1 + np.exp([lead, -lead]))
        expected = [np.logaddexp(0, -lead), -p[0]]
        loss = data.gradient(weights, gradient, single)
        np.testing.assert_allclose([loss, gradient[-1]], expected, rtol=rtol)
        found = data.linearise(weights, plain, gradient, single)
        np.testing.assert_allclose([found.loss, gradient[-1]], expected, rtol=rtol)
        np.testing.assert_allclose([found.errors, found.least_probability], p.min(), rtol=rtol)


@precisions
def test_exp_and_log_are_accurate_over_their_range(single):
    """Row j has the one score `leads[j]`. Its lagging probability has been through exp and log."""
    leads = -np.geomspace(1e-3, 45 if single else 500, 2000).astype(np.float32)
    targets = Targets.from_labels(np.arange(2000) % 2, np.ones(2000), 2).with_one_score()
    data, out, normalisers = local_data(leads[:, None], targets, 1), garbage(2), garbage(2000)
    weights, leads = Weights(Support(1, 1), np.array([1.0, 0.0])), leads.astype(np.float64)
    error, p = 4 * np.finfo(np.float32 if single else np.float64).eps, 1 / (1 + np.exp(-leads))
    data.gradient(weights, out, single, normalisers)
    np.testing.assert_allclose(normalisers, np.log1p(np.exp(leads)), rtol=error)
    for limited in (False, True, True):
        tangent = Tangent(limited, 1e-300, None, 1.0, np.zeros(1), 0)
        sample = data.linearise(weights, tangent, out, single).sample
        # A logarithm's rounding error is in proportion to its size.
        allowed = error * (1 + limited * (1 - leads))
        assert (np.abs(sample.expected[sample.score == 0] / p - 1) <= allowed).all()


@main_layouts
def test_a_weight_of_nan_gives_no_finite_loss(layout):
    for e in examples([(20, 5, 1), (20, 5, 3), (20, 5, 17)], layout):
        weights = Weights(e.support, np.append(e.weights.values[:-1], np.nan))
        assert not np.isfinite(e.data.gradient(weights, garbage(e.support.size)))
        e.weights = weights
        assert not np.isfinite(e.linearise()[0].loss)


@main_layouts
def test_passes_leave_nothing_behind_in_a_workspace(layout):
    workspace = native.Workspace(3)
    for e in examples(FEW_SHAPES[::-2], layout):
        e.data.workspace, gradient = workspace, garbage(e.support.size)
        for single in (True, False):
            e.data.gradient(Weights(e.support, garbage(e.support.size)), gradient, not single)
            e.check(e.data.gradient(e.weights, gradient, single), e.loss, single)
            e.check(gradient, e.over_support(e.X, e.residuals), single)


def check_linearisation(e, found, gradient, p, q, single):
    """`p` is the point of linearisation, and `q` its tangent at the scores. Nothing is sampled."""
    mass, m = e.mass[:, None], e.shape[2]
    e.check(found.loss, e.loss, single)
    e.check(gradient, e.over_support(e.X, (mass * q - e.counts)[:, -m:]), single)
    e.check(found.errors, e.mass @ (1 - p.max(axis=1)), single)
    e.check(found.least_probability, p[e.mass > 0].min(), single)
    for values in (found.sample.expected, found.sample.weight):
        e.check(e.table(found.sample, values), mass * p, single)
    likeliest = found.sample.expected[found.sample.start[:-1]]
    e.check(likeliest, (e.mass * p.max(axis=1))[found.sample.row], single)


@precisions
@dtypes
@layouts
def test_linearise(layout, dtype, single):
    shapes = SHAPES if layout in ("rows", "sparse") else FEW_SHAPES
    for e in examples(shapes, layout, dtype):
        p = softmax(e.z, axis=1)
        check_linearisation(e, *e.linearise(single), p, p, single)
        if layout == "sparse":
            check_linearisation(e, *e.linearise(single, wide=True), p, p, single)


def limit_rise(last, z, unchecked):
    """The next point of linearisation and its tangent at the scores z, from the `last` point."""
    kept = last * (last > np.minimum(unchecked / 8, last.max(axis=1, keepdims=True) / 2))
    level = np.average(z - np.log(last), axis=1, weights=kept, keepdims=True)
    rise, free = z - level - np.log(last), np.exp(np.minimum(z - level, 0))
    least = np.where((rise > 0) | (kept == 0), np.minimum(free, unchecked), free / np.e)
    p = np.maximum(kept * (1 + rise), least)
    p /= p.sum(axis=1, keepdims=True)
    ahead = z - np.log(p)
    return p, p * (1 + ahead - (p * ahead).sum(axis=1, keepdims=True))


@precisions
@dtypes
@main_layouts
@pytest.mark.parametrize("unchecked", [1e-3, 0.1])
def test_a_probability_rises_only_as_far_as_was_foreseen(unchecked, layout, dtype, single):
    for e in examples([*FEW_SHAPES, (3000, 70, 3)], layout, dtype):
        p, lags = softmax(e.z, axis=1), []
        # With nothing remembered yet, there is no rise to limit.
        check_linearisation(
            e, *e.linearise(single, limited=True, unchecked=unchecked), p, p, single
        )
        for _ in range(3):
            e.use(e.weights.values + e.rng.normal(size=e.support.size) / np.sqrt(e.shape[1] / 2))
            p, q = limit_rise(p, e.z, unchecked)
            found = e.linearise(single, limited=True, unchecked=unchecked)
            check_linearisation(e, *found, p, q, single)
            lags.append(np.abs(p - softmax(e.z, axis=1)).max())
        assert max(lags) > 1e-4 or len(e.X) == 1
        p = softmax(e.z, axis=1)
        check_linearisation(e, *e.linearise(single, unchecked=unchecked), p, p, single)


def test_an_unchecked_probability_of_zero_forgets_the_last_point():
    e = example((40, 5, 3))
    e.linearise(unchecked=0.01)
    e.linearise(unchecked=0.0)
    e.use(-3 * e.weights.values)
    p = softmax(e.z, axis=1)
    check_linearisation(e, *e.linearise(limited=True, unchecked=0.01), p, p, False)


def thinly(e, single, seed):
    """Arguments of `linearise` that sample a part of the entries."""
    leverage = np.random.default_rng(0).uniform(0.02, 0.1, e.support.size)
    return {"single": single, "leverage": leverage, "noise": 0.5, "seed": seed}


@precisions
@pytest.mark.parametrize("layout", ["rows", "sparse"])
@pytest.mark.parametrize("scores", [1, 3, 20, 40])
def test_the_sample_is_unbiased_and_its_counts_are_below_the_hessian(scores, layout, single):
    e = example((1200, 2, scores), layout)
    e.choose(1 if scores < 20 else 0.3)
    expected, changes = e.mass[:, None] * softmax(e.z, axis=1), e.rng.normal(size=(*e.z.shape, 4))

    def curvature(table):
        """Along a few random changes of all scores."""
        first, total = (table[:, None] @ changes)[:, 0], table.sum(axis=1, keepdims=True)
        return table.ravel() @ changes.reshape(-1, 4) ** 2 - (first**2 / (total + 1e-300)).sum(0)

    found, gradient = e.linearise(**thinly(e, single, 0))
    exact, counts = e.hessian(), e.table(found.sample, found.sample.expected)
    e.check(found.loss, e.loss, single)
    e.check(gradient, e.over_support(e.X, e.residuals), single)
    e.check(counts, expected * (counts > 0), single)
    assert 0 < np.count_nonzero(counts) < np.count_nonzero(expected) / 2
    least = np.linalg.eigvalsh(exact - e.hessian(table=counts))[0]
    assert least >= -(1e-5 if single else 1e-12) * exact.max()

    samples = (e.linearise(**thinly(e, single, seed))[0].sample for seed in range(150))
    ratios = [curvature(e.table(each, each.weight)) for each in samples] / curvature(expected)
    error = ratios.std(axis=0) / np.sqrt(len(ratios))
    assert error.max() < 0.03
    assert (np.abs(ratios.mean(axis=0) - 1) < 4 * error).all()


@precisions
@main_layouts
@pytest.mark.parametrize("probe", [None, np.array([0.9, -0.7, 0.0, 0.4])], ids=["plain", "probed"])
def test_a_row_is_drawn_by_its_leverage(layout, single, probe):
    e, leverage = example((200, 3, 1), layout), np.array([0.3, 0.0, 0.8, 0.05])
    e.choose(1)
    centre, drawn = e.centre(single), np.zeros(200)
    for seed in range(400):
        how = {"leverage": leverage, "noise": 0.7, "centre": centre, "seed": seed, "probe": probe}
        found, _ = e.linearise(single, **how)
        drawn[found.sample.row] += 1
    own = (e.X - centre) ** 2 @ leverage[:-1] + leverage[-1]
    probed = 0 if probe is None else (e.X @ probe[:-1] + probe[-1]) ** 2
    p = softmax(e.z, axis=1)
    # Only the second class has weights. Where it leads, it lends the first a share of its leverage.
    wanted = np.where(p[:, 1] > p[:, 0], np.maximum(p[:, 1] * own, probed), own + probed)
    chance = np.minimum(e.mass * p.min(axis=1) * wanted / 0.7, 1)
    assert (np.abs(drawn - 400 * chance) <= 5 * np.sqrt(400 * chance * (1 - chance)) + 1).all()


WIDE = {"wide": True, "finds_lacking": True}


def wide_example():
    e = example((150, 4, 300), "sparse")
    e.choose(0.1)
    e.use(3 * e.weights.values)
    assert e.data.is_wide
    return e


@precisions
def test_a_sample_of_wide_rows_is_unbiased_and_says_what_it_lacks(single):
    e = wide_example()
    expected, changes = e.mass[:, None] * e.p, e.rng.normal(size=(*e.z.shape, 4))
    is_top = expected == expected.max(axis=1, keepdims=True)

    def curvature(table):
        first, total = (table[:, None] @ changes)[:, 0], table.sum(axis=1, keepdims=True)
        return table.ravel() @ changes.reshape(-1, 4) ** 2 - (first**2 / (total + 1e-300)).sum(0)

    ratios = []
    for seed in range(150):
        found, gradient = e.linearise(**thinly(e, single, seed), **WIDE)
        table = e.table(found.sample, found.sample.weight)
        ratios.append(curvature(table) / curvature(expected))
    error = np.std(ratios, axis=0) / np.sqrt(len(ratios))
    assert error.max() < 0.03
    assert (np.abs(np.mean(ratios, axis=0) - 1) < 4 * error).all()
    counts = e.table(found.sample, found.sample.expected)
    e.check(counts, expected * (counts > 0), single)
    e.check(gradient, e.over_support(e.X, e.residuals), single)
    assert 0 < np.count_nonzero(counts) < np.count_nonzero(expected) / 2

    # With every row drawn, an entry's weight is its count over its chance, times a row's factor.
    found, _ = e.linearise(**thinly(e, single, 0) | {"noise": 1e-4}, **WIDE)
    table = e.table(found.sample, found.sample.weight)
    assert np.count_nonzero(table) < np.count_nonzero(expected)
    counts = np.where(table > 0, e.table(found.sample, found.sample.expected), expected)
    factor = (table * is_top).sum(axis=1) / ((counts * is_top).sum(axis=1) + 1e-300)
    lacking = e.over_support(e.X**2, counts - table / np.where(factor > 0, factor, 1)[:, None])
    assert np.abs(lacking).max() > 1e-4
    np.testing.assert_allclose(found.sample.lacking, lacking, atol=1e-5 if single else 1e-12)


@precisions
def test_caution_gives_an_unlikely_label_the_curvature_of_its_secant(single):
    e = wide_example()
    expected, half = e.mass[:, None] * e.p, e.counts / 2 + 1e-300
    secant = (half - expected) / np.log(half / (expected + 1e-299))
    raised = np.where(expected < 0.99 * half, 0.7 * expected + 0.3 * secant, expected)
    found, gradient = e.linearise(single, wide=True, caution=0.3)
    totals = raised.sum(axis=1, keepdims=True) / (e.mass[:, None] + 1e-300)
    assert (raised > 2 * expected).any()
    e.check(e.table(found.sample, found.sample.weight), raised * totals, single)
    e.check(e.table(found.sample, found.sample.expected), expected, single)
    e.check(gradient, e.over_support(e.X, e.residuals), single)


def test_the_seed_decides_the_sample():
    e = example((3000, 70, 3))
    first, again, other = (e.linearise(**thinly(e, False, seed))[0].sample for seed in (1, 1, 2))
    assert all(map(np.array_equal, first[1:], again[1:]))
    assert not np.array_equal(first.row, other.row)


@dtypes
@main_layouts
def test_class_grams(layout, dtype):
    for e in examples(GRAM_SHAPES, layout, dtype):
        support, m, centre = e.support, e.shape[2], e.centre()
        members = support.score.argsort(kind="stable")
        start = support.score[members].searchsorted(np.arange(m + 1))
        features, width = support.feature[members].astype(np.int32), np.diff(start).max() + 1
        grams, curvature = np.zeros((m, width, width)), e.linearise()[0].sample.weighted
        native.class_grams(
            curvature, support.native, start, features, centre, grams, e.data.workspace
        )
        for k, gram in enumerate(grams):
            own = (e.X - centre)[:, features[start[k] : start[k + 1]]]
            x = np.column_stack([own, np.ones(len(e.X))])
            e.check(gram, np.pad((x.T * e.curvatures[:, k]) @ x, (0, width - x.shape[1])))


@main_layouts
def test_hessian(layout):
    for e in examples([(1, 1, 1), (30, 7, 1), (17, 4, 3), (33, 9, 5), (4500, 9, 6)], layout):
        centre = e.rng.normal(size=e.shape[1])
        e.check(e.data.hessian(e.weights, centre), e.hessian(centre))


@dtypes
@main_layouts
def test_class_sums_and_summary(layout, dtype):
    for e in examples([*FEW_SHAPES[::2], (5300, 40, 2)], layout, dtype):
        e.check(e.data.class_sums(), e.X.T @ e.counts[:, -e.shape[2] :])
        summary, seen = e.data.summary, e.X[e.mass > 0]
        mean = np.average(e.X, axis=0, weights=e.mass)
        e.check(summary.mean, mean)
        e.check(summary.variance, np.average((e.X - mean) ** 2, axis=0, weights=e.mass))
        assert (summary.low == seen.min(axis=0)).all()
        assert (summary.high == seen.max(axis=0)).all()


@main_layouts
def test_summary_loses_no_digits_to_an_offset(layout):
    X = np.random.default_rng(0).normal(size=(50, 3)) + 1e9
    data = local_data(LAYOUTS[layout](X), Targets.from_labels(np.arange(50) % 2, np.ones(50), 2), 1)
    np.testing.assert_allclose(data.summary.variance, (X - 1e9).var(axis=0), rtol=1e-12)


@dtypes
@main_layouts
def test_column_selection(layout, dtype):
    for e in examples([*FEW_SHAPES[::2], (2500, 40, 2)], layout, dtype):
        for share in (0, 0.3, 1):
            features = np.flatnonzero(e.rng.random(e.shape[1]) < share)
            chosen = e.data.columns(features)
            assert chosen.X.dtype == dtype
            assert np.array_equal(chosen.dense_rows(slice(None)), e.X[:, features])


@precisions
@dtypes
@pytest.mark.parametrize("layout", ["rows", "sparse"])
def test_scan_lists_the_largest_entries_and_bounds_the_rest(layout, dtype, single):
    for e in examples([(40, 21, m) for m in (1, 2, 7, 8, 9, 15, 16, 17, 33, 49)], layout, dtype):
        _, d, m = e.shape
        threshold, quota = e.rng.uniform(0.05, 1, d), e.rng.integers(1, 8, m)
        scan, whole = e.data.scan(e.weights, threshold, quota, single), e.X.T @ e.residuals
        keys = scan.gradient.support.keys
        e.check(scan.loss, e.loss, single)
        e.check(scan.gradient.values, np.append(whole.ravel()[keys], e.residuals.sum(0)), single)
        unbounded = e.data.scan(e.weights, np.full(d, np.inf), quota, single)
        e.check(unbounded.norms, np.linalg.norm(whole, axis=1), single)

        excess = np.abs(whole) / threshold[:, None]
        excess.flat[e.support.keys] = 0
        rank = (-excess).argsort(axis=0).argsort(axis=0)
        wanted = np.flatnonzero((excess > 1) & (rank < quota))
        assert np.array_equal(keys, np.union1d(wanted, e.support.keys))
        unlisted = np.abs(whole)
        unlisted.flat[keys] = 0
        assert (unlisted.max(axis=1) <= scan.largest + (1e-4 if single else 1e-12)).all()
        assert (scan.largest <= np.maximum(unlisted.max(axis=1), threshold) + 1e-4).all()


MODEL_SHAPES = [(90, d, m) for d in (1, 7, 15, 16, 17, 33, 81) for m in (1, 3)] + [(90, 4, 17)]


class Quadratic:
    """The model of a Newton step at an example's weights: natively, and as a dense matrix."""

    def __init__(self, e, lasso=0.0, grouped=False, intercept=True, single=False):
        (_, d, _), support = e.shape, e.support
        self.e, self.grouped, self.intercept = e, grouped, intercept
        self.l1, self.l2 = lasso * e.rng.uniform(0.5, 2, d), e.rng.uniform(0.5, 1, d)
        values = e.weights.values.copy()
        native.balance(support.native, self.l1, self.l2, grouped, values)
        e.use(values)
        (found, self.gradient), self.hessian = e.linearise(), e.hessian()
        self.sample, self.reach = found.sample, np.ptp(e.X, axis=0)
        self.native = native.Model(
            *(support.native, self.l1, self.l2, grouped, self.reach, e.centre(single) * intercept),
            *(intercept, single, e.data.workspace),
        )

    def solve(self, tolerance, radius=np.inf, seconds=np.inf, **outputs):
        """The step, its gain, and whether the tolerance was met."""
        step, given = garbage(len(self.gradient)), (self.e.weights.values, self.gradient)
        gain, solved, *_ = self.native.solve(
            self.sample.weighted,
            *given,
            radius,
            0.0,
            tolerance,
            np.inf,
            seconds,
            step,
            None,
            **outputs,
        )
        return step, gain, solved

    def gain(self, step):
        before, after = (
            penalty(self.e.support, self.l1, self.l2, self.grouped, self.e.weights.values + move)
            for move in (0, step)
        )
        return before - after - self.gradient @ step - step @ self.hessian @ step / 2


def unit_sizes(support, w, grouped):
    squares = np.bincount(support.feature, w**2, support.n_features)
    return np.sqrt(squares)[support.feature] if grouped else np.abs(w)


def penalty(support, l1, l2, grouped, values):
    w, feature = values[: support.n_weights], support.feature
    sizes = unit_sizes(support, w, grouped) / (support.counts[feature] if grouped else 1)
    return l1[feature] @ sizes + l2[feature] @ w**2 / 2


shares = pytest.mark.parametrize("share", [1, 0.5, 0.05], ids=["full", "half", "few"])
intercepts = pytest.mark.parametrize("intercept", [True, False], ids=["intercept", "none"])


@precisions
@shares
@intercepts
@main_layouts
def test_a_ridge_step_is_that_of_a_dense_solve(layout, intercept, share, single):
    for e in examples([*MODEL_SHAPES, (4000, 40, 3)], layout):
        e.choose(share)
        model, m = Quadratic(e, intercept=intercept, single=single), e.shape[2]
        ridge = np.append(model.l2[e.support.feature], np.zeros(m))
        matrix, slope = model.hessian + np.diag(ridge), model.gradient + ridge * e.weights.values
        moving, expected = slice(None if intercept else -m), np.zeros(len(slope))
        matrix[-m:, -m:] += m > 1 and intercept  # which picks the intercepts of sum zero
        expected[moving] = -np.linalg.solve(matrix[moving, moving], slope[moving])

        step, gain, solved = model.solve(1e-10 if single else 1e-22)
        assert solved, e.shape
        assert gain == pytest.approx(model.gain(expected), rel=1e-4 if single else 1e-9)
        step[-m:] -= step[-m:].mean() * (m > 1 and intercept)
        np.testing.assert_allclose(step, expected, atol=1e-3 if single else 1e-8)


@shares
@intercepts
@pytest.mark.parametrize("layout", ["rows", "sparse"])
@pytest.mark.parametrize("grouped", [False, True], ids=["lasso", "groups"])
def test_a_step_under_a_lasso_is_optimal(grouped, layout, intercept, share):
    zeros = []
    for e in examples(MODEL_SHAPES, layout):
        e.choose(share)
        model, m = Quadratic(e, 4.0, grouped, intercept), e.shape[2]
        step, gain, solved = model.solve(1e-16)
        assert gain == pytest.approx(model.gain(step), rel=1e-8, abs=1e-12)
        # The minimum is a fixed point of the proximal gradient step.
        w, slope = (e.weights.values + step)[:-m], model.gradient + model.hessian @ step
        moved = w - (slope[:-m] + model.l2[e.support.feature] * w)
        sizes = unit_sizes(e.support, moved, grouped)
        moved *= np.maximum(1 - model.l1[e.support.feature] / sizes, 0)
        np.testing.assert_allclose(w, moved, atol=1e-5)
        np.testing.assert_array_equal(w == 0, moved == 0)
        np.testing.assert_allclose(slope[-m:] if intercept else step[-m:], 0, atol=1e-5)
        assert solved, e.shape
        zeros.extend(w == 0)
    assert 0.05 < np.mean(zeros) < 0.95


@precisions
@pytest.mark.parametrize(("lasso", "grouped"), [(0, False), (2, False), (2, True)])
def test_a_loose_or_damped_step_makes_the_gain_that_it_claims(lasso, grouped, single):
    for e in examples(MODEL_SHAPES):
        e.choose(1)
        model = Quadratic(e, lasso, grouped, single=single)
        for trust in (np.inf, 3.0, 0.01):
            step, gain, _ = model.solve(0.1, trust)
            assert 0 < gain <= model.gain(step) * (1 + 1e-4), (e.shape, trust)


@shares
@main_layouts
def test_the_image_of_a_step_and_the_rises_under_it(layout, share):
    for e in examples(MODEL_SHAPES, layout):
        e.choose(share)
        model, z = Quadratic(e), e.z
        image, rises = garbage(e.support.size), garbage(len(model.sample.expected))
        step, _, _ = model.solve(0.1, image=image, rises=rises)
        e.check(image, model.hessian @ step)
        e.use(e.weights.values + step)
        expected = e.z - z - np.average(e.z - z, 1, softmax(z, axis=1), keepdims=True)
        e.check(e.table(model.sample, rises), expected * (e.mass[:, None] > 0))


def test_a_solve_without_time_is_not_called_solved():
    e = example((90, 33, 3))
    e.choose(1)
    for lasso in (0, 1):
        step, _, solved = Quadratic(e, lasso).solve(1e-16, seconds=0.0)
        assert not solved
        assert np.isfinite(step).all()


@shares
@pytest.mark.parametrize("grouped", [False, True])
def test_penalty_and_largest(grouped, share):
    for e in examples([(2, 9, m) for m in EDGES]):
        e.choose(share)
        (l1, l2), values = e.rng.choice([0, 0.5, 3], (2, 9)), e.weights.values
        found = native.penalty(e.support.native, l1, l2, grouped, values)
        e.check(found, penalty(e.support, l1, l2, grouped, values))
        largest = np.abs(e.weights.dense_coef()).max(axis=0)
        np.testing.assert_array_equal(native.largest(e.support.native, values), largest)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("m", [1, 2, 3, 4, 9, 16])
def test_balance_finds_the_shift_of_least_penalty(m, grouped):
    rng, support = np.random.default_rng(m), Support(7, m, np.arange(1, 7 * m))
    l1, l2 = np.array([[1, 1, 1, 0, 0, 5, 0.1], [1, 0, 1, 1, 0, 0.1, 5]])
    before = rng.normal(1, size=support.size)
    after = before.copy()
    native.balance(support.native, l1, l2, grouped, after)
    shifts = Weights(support, before - after)
    np.testing.assert_allclose(shifts.intercepts, before[-m:].mean() * (m > 1), rtol=1e-13)
    assert not shifts.dense_coef()[:, : 7 if m == 1 else 1].any()  # the loss would notice
    assert np.ptp(shifts.dense_coef(), axis=0).max() < 1e-14

    def shifted(shift, feature):
        moved = after - shift * np.append(support.feature == feature, np.zeros(m))
        return penalty(support, l1, l2, grouped, moved)

    for feature in range(1, 7 * (m > 1)):
        best = minimize_scalar(shifted, bounds=(-5, 5), args=(feature,), options={"xatol": 1e-9})
        assert shifted(0, feature) <= best.fun + 1e-12


def test_arrays_of_the_wrong_size_are_refused():
    e = example((9, 4, 3))
    with pytest.raises(ValueError, match="support"):
        e.data.gradient(e.weights, garbage(e.support.size - 1))
    with pytest.raises(ValueError, match="support"):
        e.data.gradient(Weights(Support(5, 3), np.zeros(18)), garbage(18))
    with pytest.raises(ValueError, match="centre"):
        e.linearise(centre=np.zeros(3))
    with pytest.raises(ValueError, match="support"):
        e.linearise(leverage=np.ones(e.support.size + 1))
    with pytest.raises(ValueError, match="support"):
        native.largest(e.support.native, np.zeros(e.support.size + 1))
    with pytest.raises(ValueError, match="do not match the model"):
        Quadratic(e).solve(0.1, image=garbage(e.support.size), rises=garbage(1))


def run_python(instruction_set, *arguments):
    environment = {**os.environ, "PIANOMLR_ISA": instruction_set}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True
    )


def test_the_kernels_are_those_asked_for():
    wanted = os.environ.get("PIANOMLR_ISA", "").strip().lower() or AVAILABLE[-1]
    assert native.__name__.endswith(f"._{wanted}")


def test_an_unknown_instruction_set_is_refused():
    errors = run_python("mmx", "-c", "import pianomlr._runtime.kernels").stderr
    assert "PIANOMLR_ISA='mmx' cannot run here" in errors


@pytest.mark.parametrize("name", [name for name in AVAILABLE if name != INSTRUCTION_SET])
def test_another_instruction_set(name):
    options = ["-q", "-x", "-p", "no:cacheprovider", "-k", "not instruction_set"]
    run = run_python(name, "-m", "pytest", __file__, *options)
    assert run.returncode == 0, run.stdout + run.stderr


def test_a_sample_too_large_for_float32_is_multiplied_in_bfloat16():
    (n, d, m), rng = (3000, 1500, 3), np.random.default_rng(0)
    X, support, zeros = rng.normal(size=(n, d)), Support(d, m), np.zeros(d)
    data = local_data(X, Targets.from_labels(np.arange(n) % m, np.ones(n), m), 2)
    weights, (gradient, step, image) = np.zeros(support.size), np.empty((3, support.size))
    sample = data.linearise(Weights(support, weights), Tangent(centre=zeros), gradient).sample
    model = native.Model(
        support.native, zeros, zeros + n, False, zeros + 8, zeros, False, True, data.workspace
    )
    rest = np.inf, 0.0, 0.1, np.inf, np.inf, step, None, image, np.empty(len(sample.score))
    model.solve(sample.weighted, weights, gradient, *rest)
    scores = X @ step[:-m].reshape(d, m)
    exact = (X.T @ (scores - scores.mean(axis=1, keepdims=True)) / m).ravel()
    assert 1e-4 < np.linalg.norm(image[:-m] - exact) / np.linalg.norm(exact) < 2**-8
