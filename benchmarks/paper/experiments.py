"""Running the experiments. The results are plain data, for JSON."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean

import numpy as np

from benchmarks.paper import clocks
from benchmarks.paper.clocks import Record
from benchmarks.paper.problems import L0_RUN, SINGLE_RUNS, SWEEPS, Family, simulation

_DRAWN = 5  # trials under the L0 limit


@dataclass(frozen=True)
class Effort:
    trials: int  # the most on each problem
    slow: float  # seconds: a method whose mean trial on a problem takes longer gets only a few
    cap: float  # seconds after which a run starts no further iteration
    users_cap: float  # the same, on the user's clock
    few: int = 3  # trials of a slow method
    autos_cap: float = 120  # and for `auto` there, whose claim is that it arrives


FULL, QUICK = Effort(50, 3, 20, 5), Effort(50, 0.05, 2, 1, few=1)

Experiment = Callable[[], Record]


def warm_up() -> None:
    """First calls load libraries and start threads."""
    for lam in (0, 1):
        small = simulation(200, 20, 3, lam, seed=0)
        for method in small.methods:
            clocks.fit(small, method, max_iter=2)


def plan(data: dict[str, Family], effort: Effort) -> dict[tuple[str, str], Experiment]:
    """Each experiment, by its kind and its problem's name."""
    smallest = {f"{name}, d = {min(sizes):,}": sizes[min(sizes)] for name, sizes in SWEEPS.items()}
    kinds = {
        "problems": (_both_clocks, data | SINGLE_RUNS | smallest),
        "single_runs": (_single_runs, SINGLE_RUNS),
        "sweeps": (_sweep, SWEEPS),
        "l0": (_l0, {"piano": L0_RUN}),
    }
    return {
        (kind, name): partial(experiment, family, effort)
        for kind, (experiment, families) in kinds.items()
        for name, family in families.items()
    }


def _both_clocks(family: Family, effort: Effort) -> Record:
    problem = family(0)
    optimum = clocks.lowest_objective(problem)
    return {
        "shape": [*problem.X.shape, len(problem.start)],
        "start": problem.objective(problem.start),
        "optimum": optimum,
        "paper": _mean_times(family, problem.methods, effort),
        "user": {
            each: clocks.users_clock(
                problem, each, optimum, effort.autos_cap if each == "auto" else effort.users_cap
            )
            for each in problem.methods
        },
    }


def _single_runs(family: Family, effort: Effort) -> Record:
    problem = family(0)
    return {each: clocks.papers_rule(problem, each, effort.cap) for each in problem.methods}


def _sweep(sizes: dict[int, Family], effort: Effort) -> Record:
    """A method that has run over the cap gets no larger problem."""
    results: Record = {}
    methods: Sequence[str] = sizes[min(sizes)](0).methods
    for d, family in sizes.items():
        times = results[str(d)] = _mean_times(family, methods, effort)
        methods = [each for each in methods if times[each]["seconds"] < effort.cap]
    return results


def _mean_times(family: Family, methods: Sequence[str], effort: Effort) -> Record:
    """On the paper's clock. A miss ends a method's trials, and makes its mean a lower bound."""
    runs: dict[str, list[Record]] = {method: [] for method in methods}

    def goes_on(done: list[Record]) -> bool:
        is_due = len(done) < effort.few or fmean(run["seconds"] for run in done) < effort.slow
        return is_due and all(run["reached"] for run in done)

    for trial in range(effort.trials):
        if going := [method for method in methods if goes_on(runs[method])]:
            problem = family(trial)
            for method in going:
                runs[method].append(clocks.papers_clock(problem, method, effort.cap))
    return {
        method: {
            "seconds": fmean(run["seconds"] for run in done),
            "iterations": fmean(run["iterations"] for run in done),
            "reached": done[-1]["reached"],
            "trials": len(done),
        }
        for method, done in runs.items()
    }


def _l0(family: Family, effort: Effort) -> Record:
    limits = {"stop": "change", "max_time": effort.cap}
    results = [clocks.fit(family(trial), "piano", **limits) for trial in range(effort.trials)]
    changes = np.concatenate([np.diff(result.history.objective) for result in results])
    return {
        "runs": [clocks.curve(result) for result in results[:_DRAWN]],
        "iterations": len(changes),
        "rises": int((changes > 0).sum()),
    }
