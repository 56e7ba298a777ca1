"""Run inside one environment: read trials as lines of JSON, and answer each with a measurement.

Importing, loading and compiling happen once, here. Each trial then runs in a forked process of its
own, which a timer kills at the cap. Memory is read from Linux's /proc.
"""

import ctypes
import json
import multiprocessing
import os
import re
import signal
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache
from importlib import import_module, metadata
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.harness import r_glmnet
from benchmarks.harness.cases import Case, Matrix
from benchmarks.harness.peers import SOLVERS
from benchmarks.harness.tasks import TASKS

_MOST_REPEATS = 100


@lru_cache(maxsize=1)
def _load(case: Case) -> tuple[Matrix, Any]:
    X, y = case.load()
    return X, np.unique(y, return_inverse=True)[1]


@cache
def _version(module: str) -> str | None:
    """Import a library, and return its version, or None if it is not installed."""
    try:
        import_module(module)
    except ModuleNotFoundError as error:
        if error.name != module:
            raise
        return None
    if module == "rpy2":
        return r_glmnet.version()
    distributions = metadata.packages_distributions().get(module)
    return metadata.version(distributions[0]) if distributions else "from source"


def _warm_up(case: Case, trial: dict[str, Any]) -> None:
    """Do the task on a tiny problem of the case's kind, to load code and start threads."""
    X, y = _load(case)
    tiny = np.random.default_rng(0).normal(size=(60, 8))
    labels = np.arange(60) % min(y.max() + 1, 3)
    tiny = sparse.csr_matrix(tiny) if sparse.issparse(X) else tiny
    brief = trial | {"tol": 1e-3, "alphas": [2.0, 1.0]}
    fit, _ = TASKS[trial["task"]](tiny, labels, replace(case, alpha=1.0), brief)
    fit()


def megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) * 1024 / 1e6


def reset_peak_memory() -> float:
    """Return the resident memory, from which the peak now counts."""
    # Freed pages that stayed resident would hide what a fit allocates.
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    Path("/proc/self/clear_refs").write_text("5")
    return megabytes("VmRSS")


def _timed(fit: Callable[[], Any], cpu_clock: bool) -> tuple[float, Any]:
    # While a timer counts processor time, the clock of the whole process moves only in ticks.
    clock = time.thread_time if cpu_clock else time.perf_counter
    start = clock()
    result = fit()
    seconds = clock() - start
    timed_in_r = isinstance(result, r_glmnet.Timed) and not cpu_clock
    return result.seconds if timed_in_r else seconds, result


def _fit(case: Case, trial: dict[str, Any], parent: Connection) -> None:
    """Send the parent the memory in use before the fit, and then the measurement."""
    cpu_clock = trial["cpu_clock"]
    timer = signal.ITIMER_PROF if cpu_clock else signal.ITIMER_REAL
    threadpool_limits(trial["threads"])
    _warm_up(case, trial | {"task": "fit"})
    fit, judge = TASKS[trial["task"]](*_load(case), case, trial)
    before = reset_peak_memory()
    parent.send({"before": before})

    signal.setitimer(timer, trial["cap"])
    seconds, result = _timed(fit, cpu_clock)
    signal.setitimer(timer, 0)
    parent.send({"megabytes": megabytes("VmHWM") - before} | judge(result))

    del result
    times = [seconds]
    while sum(times) < trial["repeat_for"] and len(times) < _MOST_REPEATS:
        times.append(_timed(fit, cpu_clock)[0])
    parent.send({"seconds": min(times)})


def _measure(case: Case, trial: dict[str, Any]) -> dict[str, Any]:
    receiver, sender = multiprocessing.Pipe(duplex=False)
    if (child := os.fork()) == 0:
        try:
            _fit(case, trial, sender)
        except Exception as error:
            sender.send({"error": f"{type(error).__name__}: {error}"[:200]})
        finally:
            os._exit(0)
    sender.close()
    answer: dict[str, Any] = {}
    try:
        while True:
            answer |= receiver.recv()
    except EOFError:
        before = answer.pop("before", 0.0)

    _, status, usage = os.wait4(child, 0)
    code = os.waitstatus_to_exitcode(status)
    if -code in (signal.SIGALRM, signal.SIGPROF):
        return {"seconds": trial["cap"], "megabytes": usage.ru_maxrss * 1024 / 1e6 - before}
    return {"error": f"the process ended with status {code}"} if code else answer


def _answer(trial: dict[str, Any]) -> dict[str, Any]:
    peer = SOLVERS[trial["peer"]]
    version = _version(peer.module)
    if "case" not in trial:
        return {"version": version}
    if version is None:
        return {"error": "missing"}
    case = Case(**trial["case"])
    # Compile here, once for all children; on one thread, as OpenMP's threads do not survive a fork.
    with threadpool_limits(1):
        _warm_up(case, trial | {"threads": 1})
    return _measure(case, trial)


def import_from(source: str) -> Any:
    """The pianomlr of the build in `source`, which may be this checkout's."""
    # An editable install's finder knows where this checkout's kernels are, but it comes before
    # the path, and would answer for another build too.
    if Path(source) != Path(__file__).resolve().parents[2] / "src":
        sys.meta_path[:] = [f for f in sys.meta_path if "editable" not in type(f).__module__]
    sys.path.insert(0, source)
    pianomlr = import_module("pianomlr")
    if not Path(pianomlr.__file__ or "").is_relative_to(source):
        raise SystemExit(f"There is no build of pianomlr in {source}.")
    return pianomlr


def main() -> None:
    for source in sys.argv[1:]:
        import_from(source)
    warnings.simplefilter("ignore")
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # some peers print whatever they are told
    for line in sys.stdin:
        try:
            answer = _answer(json.loads(line))
        except Exception as error:
            answer = {"error": f"{type(error).__name__}: {error}"[:200]}
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main()
