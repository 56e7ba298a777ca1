"""Fits seeded random problems and judges each fit independently.

    python -m benchmarks.algorithms.random_problems [COUNT] [--first 0] [--seeds 7 12]
        [--large] [--seconds 30]

The judge looks for a better point than the fit's, with Newton steps of its own and with a much
tighter fit, and values both in plain NumPy. A better point is proof, so it cannot accuse wrongly.
Separation is judged by a linear program over all rows; in large problems, by how they were built.
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

from pianomlr import PianoClassifier
from tests.oracle import Objective, dense

# How often each family is drawn, and the ranges of its rows, features and classes.
FAMILIES = {
    "small": (0.55, (6, 200), (1, 15), (2, 7)),
    "powers": (0.05, (50, 600), (2, 4), (2, 4)),  # of one raw column, such as the year
    "table": (0.07, (60, 1500), (6, 30), (2, 7)),  # one-hot columns beside raw numbers
    "empty cell": (0.04, (60, 1500), (2, 12), (2, 5)),  # a rare level that lacks a class
    "outlier": (0.04, (30, 400), (1, 8), (2, 5)),  # a single wild value
    "counts": (0.05, (30, 600), (3, 40), (2, 7)),
    "medium": (0.08, (100, 600), (30, 90), (2, 12)),  # working sets
    "wide": (0.05, (10, 50), (200, 600), (2, 6)),  # the row space
    "tall": (0.03, (3000, 6000), (40, 70), (8, 14)),  # sampled blocks, float32 passes
    "text": (0.03, (500, 1200), (2000, 4000), (2, 12)),  # the diagonal model
    "classes": (0.01, (600, 900), (40, 120), (257, 280)),  # the streaming scan
}
RAW = ("powers", "table", "empty cell", "outlier", "counts")  # these are left as they come
MAX_ITER, MAX_SECONDS = 1000, 30


@dataclass
class Case:
    X: np.ndarray | sparse.csr_array
    y: np.ndarray
    sample_weight: np.ndarray | None
    offset: np.ndarray | None
    settings: dict  # those that define the objective
    tol: float
    traits: list[str]
    penalty_factor: np.ndarray | None = None
    is_separable: bool | None = None  # as it was built, where a linear program would be slow
    seconds: float = MAX_SECONDS

    def fit(self, **options) -> PianoClassifier:
        defaults = {"tol": self.tol, "n_jobs": 1, "max_iter": MAX_ITER, "max_time": self.seconds}
        model = PianoClassifier(
            penalty_factor=self.penalty_factor, **self.settings | defaults | options
        )
        return model.fit(self.X, self.y, self.sample_weight, self.offset)

    def objective(self) -> Objective:
        objective = Objective(self.X, self.y, self.sample_weight, self.offset, **self.settings)
        if self.penalty_factor is not None:
            objective.l1, objective.l2 = (
                np.array([objective.l1, objective.l2]) * self.penalty_factor
            )
        return objective

    def __str__(self) -> str:
        settings = (f"{name}={value:.2g}" for name, value in self.settings.items() if value)
        shape = f"{self.X.shape[0]}x{self.X.shape[1]}x{self.y.max() + 1}"
        return " ".join([shape, *self.traits, *settings, f"tol={self.tol:g}"])


def draw(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    family = str(rng.choice(list(FAMILIES), p=[share for share, *_ in FAMILIES.values()]))
    n, d, m = (int(np.exp(rng.uniform(*np.log(span)))) for span in FAMILIES[family][1:])
    traits = [family]

    def has(trait: str, chance: float) -> bool:
        if drawn := rng.random() < chance:
            traits.append(trait)
        return drawn

    if family in ("text", "classes"):
        common = np.minimum(2 / np.arange(3, d + 3) + 4 / d, 1)
        X = sparse.csr_array(rng.random((n, d), np.float32) < common, dtype=np.float64)
        X.data = rng.exponential(size=X.nnz)
    elif family in RAW:
        X = _raw_columns(family, rng, n, d)
    else:
        X = rng.normal(size=(n, d))
        if has("correlated", 0.4):
            X = X * 10 ** rng.uniform(-3, 0) + rng.normal(size=(n, 2)) @ rng.normal(size=(2, d))
        if has("zeros", 0.3):
            X *= rng.random((n, d)) < rng.uniform(0.05, 0.5)

    truth = rng.normal(size=(d, m)) * (rng.random((d, 1)) < rng.uniform(0.1, 1))
    basis = _whitened(X) if family in RAW else X  # narrower, with fewer rows than columns
    scores = basis @ truth[: basis.shape[1]]
    scores *= 10 ** rng.uniform(-0.5, 1) / (scores.std() or 1)
    if has("imbalanced", 0.3):
        scores += rng.normal(size=m) * 3
    y = (scores + rng.gumbel(size=(n, m))).argmax(axis=1)
    y[:m] = np.arange(m)

    if family == "empty cell":
        X[:, 0] = 0
        X[rng.choice(np.flatnonzero(y != rng.integers(m)), rng.integers(1, 8)), 0] = 1
    elif family == "outlier":
        X[rng.integers(n), rng.integers(d)] = rng.choice([-1, 1]) * 10 ** rng.uniform(3, 8)
    if family not in RAW:
        X = _distort(X, rng, has)
    elif has("csr", 0.2):
        X = sparse.csr_array(X)
    weight = None
    if has("weighted", 0.3):
        spread = has("widely", 0.5)
        weight = 10 ** rng.uniform(-3, 3, n) if spread else rng.integers(0, 4, n).astype(float)
        weight[:m] += weight[:m] == 0
    offset = rng.normal(size=(n, m)) * 2 if has("offset", 0.15) else None
    weakest = -6 if family == "small" else -2
    unpenalised = rng.random() < (0.5 if family in RAW else 0.1 * (family == "small"))
    settings = {
        "alpha": 0.0 if unpenalised else 10 ** rng.uniform(weakest, 1.5),
        "l1_ratio": float(rng.choice([0, 0, 1, 1, rng.random()])),
        "grouped": bool(rng.random() < 0.3),
        "fit_intercept": bool(rng.random() < 0.75),
        "standardize": bool(rng.random() < 0.15),
    }
    return Case(
        X, y, weight, offset, settings, float(rng.choice([1e-6] * 4 + [1e-4, 1e-8])), traits
    )


def draw_large(seed: int) -> Case:
    """Up to thousands of weights, with a few columns that nearly cancel, and little penalty."""
    rng = np.random.default_rng(seed)
    m = int(rng.choice([2, 3, 5, 8]))
    d = int(10 ** rng.uniform(2.75, 3.4) / (m if m > 2 else 2)) * (2 if m == 2 else 1)
    d, family = min(d, 700), str(rng.choice(["normal", "normal", "scattered", "levels"]))
    n = max(3000, 8 * d)
    if family == "levels":  # of four categories, whose rarest may lack a class
        X = np.hstack(
            [np.eye(d // 4)[rng.zipf(rng.uniform(1.05, 1.5), n) % (d // 4)] for _ in "abcd"]
        )
    else:
        X = rng.normal(size=(n, d)) * (rng.random((n, d)) < (1 if family == "normal" else 0.1))
    kind = str(rng.choice(list(_NEARLY_DEPENDENT)))
    columns, hidden = _NEARLY_DEPENDENT[kind](rng, n)
    scores = X @ rng.normal(size=(X.shape[1], m))
    scores /= scores.std()
    scores += np.outer(hidden / hidden.std(), rng.normal(size=m)) * 10 ** rng.uniform(-2, 0)
    y, traits = (scores + rng.gumbel(size=(n, m))).argmax(axis=1), ["large", family, kind]
    if is_apart := family == "normal" and rng.random() < 0.15:
        lead = X @ (rng.normal(size=d) * (rng.random(d) < rng.choice([0.02, 1])))
        y = np.where(lead > np.quantile(lead, 0.7), 0, np.where(y == 0, rng.integers(1, m, n), y))
        traits.append("one class apart")
    lacks_class = family == "levels" and (X.T @ np.eye(m)[y] == 0)[X.any(axis=0)].any()

    strength = str(rng.choice(["none", "none", "tiny", "usual", "some free"]))
    alpha = {"none": 0.0, "tiny": 10 ** rng.uniform(-10, -3)}.get(
        strength, 10 ** rng.uniform(-1, 1)
    )
    settings = {"alpha": alpha, "l1_ratio": float(rng.choice([0, 0, 1, 0.5]))}
    factor = None
    if strength == "some free":
        factor = np.append(np.ones(X.shape[1]), np.zeros(columns.shape[1]))
        traits.append(strength)
    X = np.hstack([X, columns])
    if family != "normal" and rng.random() < 0.7:
        X = sparse.csr_array(X)
        traits.append("csr")
    is_separable = alpha == 0 and bool(is_apart or lacks_class)
    return Case(X, y, None, None, settings, 1e-6, traits, factor, is_separable)


def _powers(rng, n):
    degree, span = rng.integers(2, 4), rng.choice([5, 12, 35])
    year = rng.integers(span, size=n) - span // 2
    columns = np.vander(year + 2021.0, degree + 1, increasing=True)[:, 1:]
    return columns, year**degree - np.polyval(np.polyfit(year, year**degree, degree - 1), year)


def _timestamps(rng, n):
    start, duration = 1.7e9 + rng.uniform(0, 3e7, n), rng.uniform(0, 10 ** rng.uniform(1, 5), n)
    return np.column_stack([start, start + duration]), duration


def _twins(rng, n):
    first, difference = rng.normal(size=(2, n))
    return np.column_stack([first, first + 10 ** rng.uniform(-7, -1) * difference]), difference


# Each gives some columns, and the combination of them that is hard to see.
_NEARLY_DEPENDENT = {"powers": _powers, "timestamps": _timestamps, "twins": _twins}


def _raw_columns(family, rng, n, d):
    if family == "powers":
        least, span = [(1990, 31), (18, 70), (0, 1000)][rng.integers(3)]
        return np.vander(least + rng.integers(span, size=n), d + 1, increasing=True)[:, 1:] * 1.0
    if family == "counts":
        return rng.negative_binomial(0.5, 1 / (1 + 10 ** rng.uniform(-1, 2.5, d)), (n, d)) * 1.0
    if family == "table":
        levels = np.eye(d - 3)[rng.choice(d - 3, n, p=rng.dirichlet(np.ones(d - 3)))]
        numbers = rng.lognormal(10, 1, n), rng.integers(18, 90, n), rng.normal(170, 10, n)
        return np.column_stack([*numbers, levels])
    return rng.normal(size=(n, d))


def _whitened(X):
    """So that every direction of X, however slight, may bear on the classes."""
    return np.linalg.qr(X - X.mean(axis=0))[0]


def _distort(X, rng, has):
    """What real data does to well-behaved columns."""
    n, d = X.shape
    if has("outliers", 0.2):
        X = sparse.diags_array(10 ** (rng.uniform(1, 4, n) * (rng.random(n) < 2 / n))) @ X
    if not sparse.issparse(X):
        if has("shifted", 0.25):
            X = X + 10 ** rng.uniform(0, 4, d) * (rng.random(d) < 0.4)
        if has("degenerate", 0.15):
            X[:, rng.integers(d)] = X[:, rng.integers(d)]
            X[:, rng.integers(d)] = rng.integers(3)
    if has("scaled", 0.35):
        X = X @ sparse.diags_array(10 ** (rng.uniform(-1, 1, d) * rng.choice([1, 3, 6])))
    if has("float32", 0.25):
        X = X.astype(np.float32)
    return sparse.csr_array(X) if sparse.issparse(X) or has("csr", 0.25) else X


def judge(case: Case) -> dict[str, str]:
    """What is wrong with the fit, by kind. "not converged" is honest, and "no optimum" is right."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = case.fit()
        except Exception as error:
            return {"error": repr(error)}
    coef, intercept, history = dense(model.coef_), model.intercept_, model.history_.objective
    if not all(np.isfinite(part).all() for part in (coef, intercept, history, model.objective_)):
        return {"not finite": ""}

    objective, faults = case.objective(), {}
    value = objective.value(coef, intercept)
    # Scores are sums of terms that may be far larger, and carry the rounding errors of those.
    terms = abs(objective.X) @ np.abs(coef).T + np.abs(intercept)
    rounding = 1e-12 * value + 2e-15 * np.vdot(abs(objective.residuals(coef, intercept)), terms)
    if abs(model.objective_ - value) > rounding:
        faults["wrong objective"] = f"{model.objective_!r}, not {value!r}"
    if (rise := np.diff(history).max(initial=0)) > rounding:
        faults["rise"] = f"by {rise / value:.1e}"
    messages = [str(w.message) for w in caught if w.category is ConvergenceWarning]
    if stray := [w for w in caught if w.category is not ConvergenceWarning]:
        faults["stray warning"] = f"{stray[0].message}, {stray[0].filename}:{stray[0].lineno}"
    if bool(messages) == model.converged_:
        faults["wrong warning"] = f"converged_={model.converged_} with {messages}"
    is_separated = case.is_separable
    if is_separated is None:
        is_separated = case.settings["alpha"] == 0 and objective.is_separable()
    if any("no optimum" in message for message in messages):
        if case.is_separable is False and case.settings["alpha"] == 0:  # a small class may be apart
            is_separated = Objective(case.X, case.y == np.bincount(case.y).argmin()).is_separable()
        return {**faults, "no optimum" if is_separated else "false separation": ""}
    if is_separated and model.converged_:
        return {**faults, "missed separation": ""}

    distance = value - _least_value(case, objective, model) - rounding
    found = f"{distance / value:.1e} above the optimum after {model.n_iter_} iterations"
    if not model.converged_:
        faults["not converged"] = f"{found}; {''.join(messages).split(': ')[-1].split('.')[0]}"
    elif distance > case.tol * value:
        faults["false convergence"] = found
    needs_proof = model.converged_ and coef.size <= 500
    if needs_proof and not model.dual_gap_ <= case.tol * model.objective_:
        faults["no proof"] = f"{model.dual_gap_ / value:.1e}"
    if model.dual_gap_ < distance:
        faults["false gap"] = f"{model.dual_gap_ / value:.1e}, but {found}"
    return faults


def _least_value(case: Case, objective: Objective, model: PianoClassifier) -> float:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if case.traits[0] == "large":
            return objective.improve(*_along_last_columns(objective, model), steps=2)
        tight = case.fit(tol=1e-12, max_iter=2 * model.n_iter_ + 30) if model.converged_ else model
        best = min(model, tight, key=lambda fit: objective.value(fit.coef_, fit.intercept_))
        steps = 30 if case.traits[0] in ("small", *RAW) else 2
        return objective.improve(best.coef_, best.intercept_, steps)


def _along_last_columns(objective: Objective, model: PianoClassifier) -> tuple[np.ndarray, ...]:
    """The best weights for the last three columns, which BFGS finds in an orthonormal basis."""
    columns, coef = dense(objective.X[:, -3:]), dense(model.coef_)
    mean = columns.mean(axis=0)
    _, values, vectors = np.linalg.svd(columns - mean, full_matrices=False)
    change = vectors / np.maximum(values, 1e-13 * values[0])[:, None]
    basis = (columns - mean) @ change.T

    def moved(move):
        step = move.reshape(-1, 3) @ change
        return coef + np.pad(step, ((0, 0), (coef.shape[1] - 3, 0))), model.intercept_ - step @ mean

    def value_and_slope(move):
        point = moved(move)
        last = point[0][:, -3:]
        penalty = objective.l1[-3:] * np.sign(last) + objective.l2[-3:] * last
        slope = objective.residuals(*point).T @ basis + penalty @ change.T
        return objective.value(*point), slope.ravel()

    start = np.zeros(3 * len(coef))
    return moved(minimize(value_and_slope, start, jac=True, options={"maxiter": 15}).x)


def main() -> int:
    parser = argparse.ArgumentParser(description="Fit seeded random problems and judge each fit.")
    parser.add_argument("count", nargs="?", type=int, default=2000, help="of seeds")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", nargs="+", type=int, help="run only these")
    parser.add_argument("--large", action="store_true", help="nearly dependent columns among many")
    parser.add_argument("--seconds", type=float, default=MAX_SECONDS, help="for each fit")
    arguments = parser.parse_args()
    seeds = arguments.seeds or range(arguments.first, arguments.first + arguments.count)
    tally, began = Counter(), time.process_time()
    for seed in seeds:
        case = (draw_large if arguments.large else draw)(seed)
        case.seconds = arguments.seconds
        faults = judge(case)
        tally.update(faults.keys() or ["right"])
        for kind, detail in faults.items():
            if kind != "no optimum":
                print(f"seed {seed}: {kind}: {detail} [{case}]", flush=True)
    print(f"\n{len(seeds)} problems in {time.process_time() - began:.0f} s of processor time\n")
    print("| outcome | problems |\n|---|---|")
    for kind, count in tally.most_common():
        print(f"| {kind} | {count} |")
    return int(bool(tally.keys() - {"right", "no optimum", "not converged"}))


if __name__ == "__main__":
    sys.exit(main())
