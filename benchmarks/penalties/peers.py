"""adelie on groups of columns, in its own environment, and R's glmnet with bounds and `relax`."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.harness.cases import Matrix, objective
from benchmarks.harness.environments import ROOT, interpreter

_PATH_STEPS = (10, 3, 40)  # adelie needs a path, and the best length differs by case
_TOLERANCES = 10.0 ** -np.arange(6, 15)
_NO_LIMIT = 10**7
_REPEAT_FOR = 0.2  # seconds
_GLMNET = """
given <- as.numeric(commandArgs(TRUE))
names(given) <- c("alpha", "ratio", "grouped", "low", "high", "relax")
rows <- as.matrix(read.table(file("stdin")))
x <- rows[, -1]
y <- factor(rows[, 1])
lambda <- given[["alpha"]] / nrow(x)
glmnet::glmnet.control(fdev = 0, devmax = 1)
fit <- do.call(glmnet::glmnet, list(
  x, y, family = if (nlevels(y) > 2) "multinomial" else "binomial", alpha = given[["ratio"]],
  lambda = lambda * 2^(8:0), standardize = FALSE, thresh = 1e-14, maxit = 1e7,
  type.multinomial = if (given[["grouped"]]) "grouped" else "ungrouped",
  lower.limits = given[["low"]], upper.limits = given[["high"]], relax = given[["relax"]] > 0
))
cat(format(predict(fit, x, lambda, gamma = 1 - given[["relax"]], type = "response"), digits = 15))
"""


@dataclass(frozen=True)
class GroupLasso:
    """Each group is a run of columns, from one of the `starts` to the next."""

    X: Matrix
    y: Any
    starts: Any
    alpha: float = 0.0

    @property
    def sizes(self) -> Any:
        return np.diff(self.starts, append=self.X.shape[1])

    def norms(self, table: Any) -> Any:
        """Of each group, in a table of the shape of `coef_`."""
        return np.sqrt(np.add.reduceat((table**2).sum(axis=0), self.starts))

    def largest_alpha(self) -> float:
        Y = np.eye(self.y.max() + 1)[self.y][:, int(self.y.max() == 1) :]
        return float((self.norms((self.X.T @ (Y - Y.mean(axis=0))).T) / self.sizes**0.5).max())

    def value(self, coef: Any, intercept: Any) -> float:
        penalty = self.alpha * self.sizes**0.5 @ self.norms(coef)
        return objective(self.X, self.y, coef, intercept, 0) + float(penalty)


def glmnet_probabilities(X: Any, y: Any, model: Any) -> Any:
    """With the settings of a `PianoClassifier`. Of two classes, only the second's."""
    bounds = model.bounds or (-np.inf, np.inf)
    given = [model.alpha, model.l1_ratio, model.grouped, *bounds, model.relax]
    rows = "\n".join(" ".join(map(repr, row)) for row in np.column_stack([y, X]).tolist())
    command = ["Rscript", "-e", _GLMNET, *(repr(float(value)) for value in given)]
    done = subprocess.run(command, input=rows, stdout=subprocess.PIPE, text=True, check=True)
    return np.array(done.stdout.split(), float).reshape(-1, len(y)).T


def adelie_seconds(jobs: list[tuple[GroupLasso, float, float]]) -> list[tuple[float, bool]]:
    """For each (problem, target, cap), its best time on one thread, and whether it arrived."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "job"
        file.write_bytes(pickle.dumps(jobs))
        command = [interpreter("adelie"), "-m", "benchmarks.penalties.peers", str(file)]
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(command, cwd=ROOT, env=os.environ | threads, check=True)
        return list(pickle.loads(file.read_bytes()))


def _search(problem: GroupLasso, target: float, cap: float) -> tuple[float, bool]:
    """Over the lengths of path, each at the loosest tolerance that reaches the target."""
    best, reached, loosest = cap, False, 0
    for steps in _PATH_STEPS:
        for place in range(loosest, len(_TOLERANCES)):
            with ProcessPoolExecutor(1, get_context("fork")) as pool:
                try:
                    call = pool.submit(_fit, problem, steps, _TOLERANCES[place], best)
                    seconds, value = call.result()
                except BrokenProcessPool:  # It ran out of time, as would a tighter tolerance.
                    break
            if value <= target:
                best, reached, loosest = min(best, seconds), True, max(place - 1, 0)
                break
    return best, reached


def _fit(problem: GroupLasso, steps: int, tol: float, cap: float) -> Any:
    import adelie

    X, y, m = problem.X, problem.y, problem.y.max() + 1
    fit = partial(
        adelie.grpnet,
        adelie.matrix.sparse(X.tocsc()) if sparse.issparse(X) else np.asfortranarray(X),
        adelie.glm.multinomial(np.eye(m)[y]) if m > 2 else adelie.glm.binomial(1.0 * y),
        groups=problem.starts,
        penalty=problem.sizes**0.5,
        lmda_path=np.geomspace(problem.largest_alpha(), problem.alpha, steps)
        / (len(y) * (m if m > 2 else 1)),
        tol=tol,
        irls_tol=tol,
        max_iters=_NO_LIMIT,
        irls_max_iters=_NO_LIMIT,
        early_exit=False,
        progress_bar=False,
    )
    times: list[float] = []
    while sum(times) < _REPEAT_FOR:
        signal.setitimer(signal.ITIMER_REAL, 0 if times else cap)
        began, state = time.perf_counter(), fit()
        times.append(time.perf_counter() - began)
    signal.setitimer(signal.ITIMER_REAL, 0)
    seconds = min(times)
    if len(state.lmdas) < steps:
        return seconds, np.inf
    coef = state.betas[-1].toarray().reshape(X.shape[1], -1).T
    return seconds, problem.value(coef, state.intercepts[-1])


def main() -> None:
    import_module("adelie")  # once, for all the forks
    file = Path(sys.argv[1])
    jobs = pickle.loads(file.read_bytes())
    file.write_bytes(pickle.dumps([_search(*job) for job in jobs]))


if __name__ == "__main__":
    main()
