"""Firth's fit with its standard errors, beside that of R's brglm2. Both are at their defaults.

python -m benchmarks.summary.firth
"""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness.pages import print_table
from pianomlr import PianoClassifier

HEADER = ["rows x columns, classes", "separable", "pianomlr", "brglm2", "speed-up", "difference"]
CASES = [
    (100, 5, 3, True),
    (200, 5, 4, False),
    (400, 10, 3, False),
    (1_000, 10, 2, True),
    (20_000, 30, 2, False),
]
REPEATS = 3  # the fastest counts; brglm2 repeats only what took under a second
SCRIPT = f"""
suppressMessages(library(brglm2))
rows <- read.csv(commandArgs(TRUE)[1], header = FALSE); rows$V1 <- factor(rows$V1)
fit <- function() if (nlevels(rows$V1) == 2) glm(V1 ~ ., binomial(), rows, method = "brglmFit",
  type = "AS_mean") else brmultinom(V1 ~ ., rows, type = "AS_mean")
seconds <- Inf
for (k in 1:{REPEATS}) if (k == 1 || seconds < 1)
  seconds <- min(seconds, sum(system.time({{found <- suppressWarnings(fit()); vcov(found)}})[1:2]))
cat(seconds, as.integer(found$converged), format(c(t(coef(found))), digits = 15))
"""


def draw(n: int, d: int, m: int, is_separable: bool) -> tuple[np.ndarray, np.ndarray]:
    """If separable, the first column marks a fifth of the rows of class 1, and no others."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d))
    y = (X @ rng.normal(scale=d**-0.5, size=(d, m)) + rng.gumbel(size=(n, m))).argmax(axis=1)
    if is_separable:
        X[:, 0] = (y == 1) & (rng.random(n) < 0.2)
    return X, y


def ours(X: np.ndarray, y: np.ndarray) -> tuple[float, dict[str, np.ndarray]]:
    with threadpool_limits(1):
        start = time.process_time()
        table = PianoClassifier(alpha=0, firth=True).fit(X, y).summary().table
        return time.process_time() - start, table


def theirs(X: np.ndarray, y: np.ndarray) -> list[float]:
    """Processor seconds within R, whether it converged, and the estimates."""
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder:
        rows, script = Path(folder, "rows.csv"), Path(folder, "fit.R")
        np.savetxt(rows, np.column_stack([y, X]), "%.17g", ",")
        script.write_text(SCRIPT)
        printed = subprocess.check_output(["Rscript", script, rows], env=one_thread)
    return list(map(float, printed.split()))


def compare(n: int, d: int, m: int, is_separable: bool) -> list[str]:
    """The difference is the largest between the estimates, in standard errors."""
    X, y = draw(n, d, m, is_separable)
    seconds, table = min((ours(X, y) for _ in range(REPEATS)), key=lambda run: run[0])
    longer, converged, *estimates = theirs(X, y)
    difference = np.max(np.abs(table["estimate"] - estimates) / table["std_error"])
    return [
        f"{n:,} x {d}, {m}",
        "yes" if is_separable else "no",
        f"{seconds:.3f} s",
        f"{longer:.3f} s" + ("" if converged else ", not converged"),
        f"{longer / seconds:.1f}x",
        f"{difference:.0e}",
    ]


if __name__ == "__main__":
    print_table(HEADER, (compare(*case) for case in CASES))
