"""How often the L0 search finds the global optimum of problems small enough to enumerate.

python -m benchmarks.selection.subsets [--problems 200] [--groups]
"""

import argparse
import time
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations, groupby
from typing import Any

import numpy as np

from benchmarks.harness.pages import publish, table
from pianomlr import PianoClassifier

# classes, features, and how units are counted and charged
KINDS = {
    "two classes, `max_nonzero`": (2, 13, False, False),
    "weights, `max_nonzero`": (3, 6, False, False),
    "features, `max_nonzero`": (4, 11, True, False),
    "two classes, `l0_alpha`": (2, 9, False, True),
    "features, `l0_alpha`": (3, 8, True, True),
}
# The same for `feature_groups`, with the number of groups.
GROUP_KINDS = {
    "two classes, groups, `max_nonzero`": (2, 24, 10, False),
    "groups, `max_nonzero`": (3, 22, 9, False),
    "groups, `l0_alpha`": (3, 16, 7, True),
}


@dataclass(frozen=True)
class Puzzle:
    kind: str
    X: Any
    y: Any
    options: dict[str, Any]


def puzzle(seed: int, kinds: Mapping[str, Any] = KINDS) -> Puzzle:
    """Columns correlate by 0.5 to 0.95, with their neighbours or through two shared factors."""
    rng = np.random.default_rng(seed)
    kind = list(kinds)[seed % len(kinds)]
    m, d, grouped, priced = kinds[kind]
    n, rho = rng.integers(60, 121), rng.choice([0.5, 0.8, 0.95])
    if rng.random() < 0.5:
        correlation = rho ** np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    else:
        angle = rng.uniform(0, np.pi / 2, d)
        correlation = rho * np.cos(np.subtract.outer(angle, angle)) + (1 - rho) * np.eye(d)
    X = rng.normal(size=(n, d)) @ np.linalg.cholesky(correlation).T
    truth = 1.5 * rng.normal(size=(d, m)) * (rng.permutation(d) < 5)[:, None]
    y = (X @ truth + rng.gumbel(size=(n, m))).argmax(axis=1)
    y[:m] = np.arange(m)
    options = {"alpha": rng.choice([0.01, 0.1, 1.0]), "grouped": bool(grouped)}
    if kind in GROUP_KINDS:  # of uneven sizes, and scattered
        labels = np.append(np.arange(grouped), rng.integers(grouped, size=d - grouped))
        options["feature_groups"] = rng.permutation(labels)
    if priced:
        options["l0_alpha"] = rng.uniform(1, 4)
    else:
        options["max_nonzero"] = rng.integers(2, 6 if m == 2 else 5)
    return Puzzle(kind, X, y, options)


def global_optimum(problem: Puzzle) -> float:
    """The least objective over all supports, by NumPy alone."""
    options, d, m = problem.options, problem.X.shape[1], problem.y.max() + 1
    scores = 1 if m == 2 else m
    units: Any = np.arange(d * scores).reshape(-1, scores if options.get("grouped") else 1)
    if (group := options.get("feature_groups")) is not None:
        units = [units[group == label].ravel() for label in np.unique(group)]
    sizes = [options["max_nonzero"]] if "max_nonzero" in options else range(len(units) + 1)
    best = np.inf
    for size in sizes:
        if (price := options.get("l0_alpha", 0) * size) < best:
            supports = [np.concatenate([units[0][:0], *some]) for some in combinations(units, size)]
            for _, alike in groupby(sorted(supports, key=len), len):
                best = min(best, price + _ridge_optima(problem, np.array([*alike]), scores).min())
    return float(best)


def _ridge_optima(problem: Puzzle, keys: Any, scores: int) -> Any:
    """Newton's method on every row of `keys` (feature * scores + score) at once."""
    (n, d), m = problem.X.shape, problem.y.max() + 1
    intercepts = d * scores + np.arange(m - 1)
    ridge = np.append(np.full(keys.shape[1], problem.options["alpha"]), np.zeros(m - 1))
    keys = np.hstack([keys, np.tile(intercepts, (len(keys), 1))])
    x = np.vstack([problem.X.T, np.ones(n)])[keys // scores]  # (supports, weights, rows)
    member = np.eye(m)[keys % scores + (m == 2)]  # (supports, weights, classes)
    Y = np.eye(m)[problem.y].T

    def evaluate(w: Any) -> tuple[Any, Any]:
        z = (member * w[..., None]).swapaxes(1, 2) @ x
        z -= z.max(axis=1, keepdims=True)
        z -= np.log(np.exp(z).sum(axis=1, keepdims=True))
        return w**2 @ ridge / 2 - (z * Y).sum(axis=(1, 2)), np.exp(z)

    w = np.zeros(keys.shape)
    value, p = evaluate(w)
    length = np.ones(len(w))
    for _ in range(200):
        gradient = (x * (member @ (p - Y))).sum(axis=2) + ridge * w
        xp = x * (member @ p)
        hessian = (xp @ x.swapaxes(1, 2)) * (member @ member.swapaxes(1, 2))
        hessian += np.diag(ridge) - xp @ xp.swapaxes(1, 2)
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        if ((step * gradient).sum(axis=1) < 1e-9 * value).all():
            return value
        trial = w - length[:, None] * step
        reached, q = evaluate(trial)
        fell = reached <= value
        w[fell], value[fell], p[fell] = trial[fell], reached[fell], q[fell]
        length = np.where(fell, 1, length / 2)
    raise RuntimeError("Newton's method did not converge")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1000)
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--groups", action="store_true", help="select groups of columns")
    either.add_argument("--docs", action="store_true", help="also put the table into the manual")
    arguments = parser.parse_args()
    kinds = GROUP_KINDS if arguments.groups else KINDS
    results: dict[str, list[tuple[float, float]]] = {kind: [] for kind in [*kinds, "all"]}
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.problems):
        problem = puzzle(seed, kinds)
        began = time.perf_counter()
        model = PianoClassifier(**problem.options).fit(problem.X, problem.y)
        seconds = time.perf_counter() - began
        excess = model.objective_ / global_optimum(problem) - 1
        for kind in (problem.kind, "all"):
            results[kind].append((excess, seconds))
    lines = []
    for kind, rows in results.items():
        if rows:
            excess, seconds = np.array(rows).T
            found = f"{(excess <= 1e-6).mean():.1%}", f"{max(excess.max(), 0):.2%}"
            lines.append([kind, str(len(rows)), *found, f"{1e3 * np.median(seconds):.0f}"])
    header = ["problems", "count", "global optimum found", "worst excess", "median ms"]
    publish("selection-benchmarks.md", "subsets", table(header, lines), arguments.docs)


if __name__ == "__main__":
    main()
