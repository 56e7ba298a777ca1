"""abess, fitted on one thread in a capped process of the peers' Python."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.harness.cases import Matrix
from benchmarks.harness.environments import ROOT, interpreter


def best_time(fit: Callable[[], Any], cap: float = 0) -> tuple[float, Any]:
    """Repeat a fit for a second, and return its best time and result. The cap ends the process."""
    times: list[float] = []
    while sum(times) < 1 and len(times) < 10:
        signal.setitimer(signal.ITIMER_REAL, 0 if times else cap)
        began = time.perf_counter()
        result = fit()
        times.append(time.perf_counter() - began)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return min(times), result


def ask_abess(cap: float, *arguments: Any) -> tuple[float, Any]:
    """Return the seconds and the features that it selects, or the cap and None."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "job"
        file.write_bytes(pickle.dumps((cap, arguments)))
        command = [interpreter("peers"), "-m", "benchmarks.selection.peers", str(file)]
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        done = subprocess.run(command, cwd=ROOT, env=os.environ | threads, stdout=sys.stderr)
        if done.returncode == -signal.SIGALRM:
            return cap, None
        done.check_returncode()
        seconds, answer = pickle.loads(file.read_bytes())
    return seconds, answer


def _abess(cap: float, X: Matrix, y: Any, size: int) -> tuple[float, Any]:
    """The features that it selects."""
    from abess import MultinomialRegression

    spread = X.max(axis=0) - X.min(axis=0)
    varying = np.flatnonzero(spread.toarray() if sparse.issparse(spread) else spread)
    X = X[:, varying]
    seconds, model = best_time(lambda: MultinomialRegression(support_size=[size]).fit(X, y), cap)
    return seconds, varying[model.coef_.any(axis=1)]


def main() -> None:
    warnings.simplefilter("ignore")
    file = Path(sys.argv[1])
    cap, arguments = pickle.loads(file.read_bytes())
    file.write_bytes(pickle.dumps(_abess(cap, *arguments)))


if __name__ == "__main__":
    main()
