"""Time this checkout beside another build of pianomlr, on default settings.

python -m benchmarks.performance.versions [FOLDER] --other OTHER/src [--cases NAME ...]
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness.cases import Case, case_sets, load_cases
from benchmarks.harness.environments import ROOT
from benchmarks.harness.pages import print_table
from benchmarks.harness.timing import timed
from benchmarks.harness.worker import import_from, megabytes, reset_peak_memory

_TARGET = 1e-6  # the relative distance from the optimum that a fit must reach
_PAUSE = 0.05  # seconds for the other build's threads to stop spinning
_MOST_ROUNDS = 25


class Fit(NamedTuple):
    seconds: float
    distance: float
    converged: bool
    gap: float  # as a share of the objective
    megabytes: float | None


class Build:
    """A process that has imported one build, and fits what it is asked to."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self._process = process

    def fit(self, case: Case, memory: bool = False, **settings: Any) -> Fit:
        time.sleep(_PAUSE)
        request = {"case": vars(case), "memory": memory, "settings": settings}
        print(json.dumps(request, default=str), file=self._process.stdin, flush=True)
        if not (answer := self._process.stdout.readline()):
            raise SystemExit(f"The process that was fitting {case.name} has ended.")
        return Fit(*json.loads(answer))


@contextmanager
def started(source: Path) -> Iterator[Build]:
    command = [sys.executable, "-c", f"from {__spec__.name} import serve; serve({str(source)!r})"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(ROOT)])}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
        if not process.stdout.readline():
            raise SystemExit(f"The build in {source} cannot be used.")
        yield Build(process)


def serve(source: str) -> None:
    """The other end of a `Build`."""
    pianomlr, load = import_from(source), lru_cache(maxsize=1)(Case.load)
    warnings.simplefilter("ignore")
    for features in (1, 100):  # to load the code of both solvers
        rows = np.random.default_rng(0).normal(size=(300, features))
        pianomlr.PianoClassifier().fit(rows, np.arange(300) % 5)
    print("ready", flush=True)
    for request in map(json.loads, sys.stdin):
        case = Case(**request["case"])
        X, y = load(case)
        model = pianomlr.PianoClassifier(
            case.alpha, l1_ratio=case.l1_ratio, grouped=case.grouped, **request["settings"]
        )
        before = reset_peak_memory() if request["memory"] else None
        _, seconds = timed(model.fit, X, y)
        used = None if before is None else megabytes("VmHWM") - before
        distance = case.distance(X, y, model.coef_, model.intercept_)
        fit = Fit(seconds, distance, model.converged_, model.dual_gap_ / model.objective_, used)
        print(json.dumps(fit), flush=True)


def best_fits(
    case: Case, rivals: list[tuple[Build, dict[str, Any]]], repeat_for: float
) -> list[Fit]:
    """Each rival's quickest fit. They take turns, in an order that is reversed in every round."""
    fits: list[list[Fit]] = [[] for _ in rivals]
    turns = list(zip(rivals, fits, strict=True))
    for _ in range(_MOST_ROUNDS):
        for (build, settings), own in turns:
            if sum(fit.seconds for fit in own) < repeat_for:
                own.append(build.fit(case, **settings))
        turns.reverse()
    return [min(own, key=lambda fit: fit.seconds) for own in fits]


def measure(case: Case, this: Build, other: Build, flip: bool, args: Any) -> dict[str, Any]:
    """A row of the table. Its floats are ratios; `flip` gives the other build the first turn."""
    limit, order = {"max_time": args.cap}, -1 if flip else 1
    rivals = [(this, limit), (other, limit), *[(this, limit | {"prove": True})] * args.prove]
    ours, theirs, *proven = best_fits(case, rivals[::order], args.repeat_for)[::order]
    row: dict[str, Any] = {"case": case.name}
    for prefix, fit in (("", ours), ("other's ", theirs)):
        row[f"{prefix}seconds"] = f"{fit.seconds:.3g}"
        row[f"{prefix}distance"] = f"{fit.distance:.0e}{'' if fit.distance <= _TARGET else ' (!)'}"
        row[f"{prefix}converged"] = "yes" if fit.converged else "no"
    row["speed-up"] = theirs.seconds / ours.seconds
    for fit in proven:
        row["proven gap"] = f"{fit.gap:.0e}{'' if fit.gap <= _TARGET else ' (!)'}"
        row["prove / default"] = fit.seconds / ours.seconds
    if args.memory:
        peaks = [peak_megabytes(case, source, limit) for source in (ROOT / "src", args.other)]
        row["MB"], row["other's MB"] = (f"{peak:.1f}" for peak in peaks)
        row["memory ratio"] = max(peaks[0], 1.0) / max(peaks[1], 1.0)  # less is the heap's noise
    return row


def peak_megabytes(case: Case, source: Path, settings: dict[str, Any]) -> float:
    """Beyond X, in a fresh process, where no earlier fit has left memory to be used again."""
    with started(source) as build:
        return build.fit(case, memory=True, **settings).megabytes


def mean_ratios(rows: list[dict[str, Any]]) -> dict[str, float]:
    names = [name for name, value in rows[0].items() if isinstance(value, float)]
    return {name: geometric_mean(row[name] for row in rows) for name in names}


def show(rows: list[dict[str, Any]]) -> None:
    cells = ([f"{v:.2f}" if isinstance(v, float) else v for v in row.values()] for row in rows)
    print_table(list(rows[0]), cells)


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.performance.versions", description=__doc__
    )
    add = parser.add_argument
    add("folder", nargs="?", help="holds the cases (default: the data that scikit-learn ships)")
    add("--other", type=lambda text: Path(text).resolve(), required=True, help="a built src folder")
    add("--cases", nargs="+", help="case names (default: all)")
    add("--memory", action="store_true", help="also the peak memory beyond X")
    add("--prove", action="store_true", help="also this checkout with prove=True")
    add("--cap", type=float, help="max_time for every fit (default: none)")
    add("--repeat-for", type=float, default=1.0, help="seconds for which to repeat a fit (1)")
    args = parser.parse_args()
    if not args.repeat_for > 0:
        parser.error("--repeat-for must be positive")
    try:
        chosen = load_cases(args.folder, args.cases)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    rows = {}
    with started(ROOT / "src") as this, started(args.other) as other:
        for index, case in enumerate(chosen):
            rows[case] = measure(case, this, other, bool(index % 2), args)
            print(f"{case.name}: {rows[case]['speed-up']:.2f}x", file=sys.stderr, flush=True)
    groups = {}
    for name, cases in case_sets(args.folder).items():
        if own := [rows[case] for case in cases if case in rows]:
            print(f"## {name}\n")
            show(own)
            groups[name] = own
    print("## Geometric means\n")
    groups["all"] = list(rows.values())
    show([{"set": name, "cases": len(own)} | mean_ratios(own) for name, own in groups.items()])


if __name__ == "__main__":
    main()
