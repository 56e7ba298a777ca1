"""Time one solver on one case, through a worker in that solver's environment."""

import json
import os
import subprocess
import sys
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.harness.cases import Case
from benchmarks.harness.environments import ROOT, interpreter
from benchmarks.harness.peers import SOLVERS

TARGET = 1e-6
CORES = len(os.sched_getaffinity(0))


@dataclass(frozen=True)
class Trial:
    """A solver's settings, and what they gave. No distance means that the cap ended the fit."""

    peer: str
    threads: int | None = None
    tol: float | None = None
    seconds: float = 0.0
    distance: float | None = None
    megabytes: float | None = None
    error: str | None = None

    @property
    def reached(self) -> bool:
        """Whether the fit ended within the target. If not, ``seconds`` is a lower bound."""
        return self.distance is not None and self.distance <= TARGET

    def to_json(self) -> dict[str, Any]:
        return {
            key: float(f"{value:.4g}") if isinstance(value, float) else value
            for key, value in asdict(self).items()
            if value is not None
        }

    def __str__(self) -> str:
        settings = f", {self.threads} thread(s), tol {self.tol:g}" if self.tol else ""
        ending = "capped" if self.distance is None else f"distance {self.distance:.1e}"
        return f"{self.peer}{settings}: " + (self.error or f"{self.seconds:.3g} s, {ending}")


def fastest_first(trials: list[Trial]) -> list[Trial]:
    """Sort those that reached the target by time. The others follow, in their given order."""
    usable = [trial for trial in trials if not trial.error]
    return sorted(usable, key=lambda trial: trial.seconds if trial.reached else float("inf"))


def best_time(trials: list[Trial]) -> float:
    return min((trial.seconds for trial in trials if trial.reached), default=float("inf"))


def write_atomically(path: Path, text: str) -> None:
    """Replace a file in one step, so that an interrupted run leaves it whole."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".tmp")
    draft.write_text(text)
    draft.replace(path)


@cache
def _worker(environment: str | None, build: Path | None) -> "subprocess.Popen[str]":
    """Start an environment's worker. It ends with this process, when its input closes."""
    command = [
        interpreter(environment),
        "-m",
        "benchmarks.harness.worker",
        *([build] if build else []),
    ]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, cwd=ROOT, stdin=pipe, stdout=pipe, text=True)


def _ask(peer: str, build: Path | None = None, **request: Any) -> dict[str, Any]:
    worker = _worker(SOLVERS[peer].environment, build)
    assert worker.stdin and worker.stdout
    line = json.dumps({"peer": peer, **request}, default=lambda path: str(path.resolve()))
    print(line, file=worker.stdin, flush=True)
    if answer := worker.stdout.readline():
        return dict(json.loads(answer))
    raise RuntimeError(f"the worker died while running {peer}")


@cache
def version(peer: str) -> str | None:
    """Return the version of a solver's library, or None if it is missing."""
    return _ask(peer).get("version")


def measure(task: str, case: Case, peer: str, **details: Any) -> dict[str, Any]:
    """Time one of `tasks.TASKS` for at most ``cap`` seconds (0: no cap), and return its verdict.

    It is repeated for ``repeat_for`` seconds, and the best time counts. ``build`` is the source
    folder of another pianomlr.
    """
    usual = {"threads": None, "tol": None, "cap": 0, "repeat_for": 0, "cpu_clock": False}
    return _ask(peer, task=task, case=asdict(case), **usual | details)


def run(
    case: Case, settings: Trial, cap: float, repeat_for: float, cpu_clock: bool = False
) -> Trial:
    """Measure a single fit."""
    peer, threads, tol = settings.peer, settings.threads, settings.tol
    timing = {"cap": cap, "repeat_for": repeat_for, "cpu_clock": cpu_clock}
    answer = measure("fit", case, peer, threads=threads, tol=tol, **timing)
    trial = Trial(peer, threads, tol, **answer)
    print(f"{case.name}: {trial}", file=sys.stderr, flush=True)
    return trial
