"""Time a path of 100 alphas beside glmnet on the same alphas, both on default tolerances."""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import pages, runs
from benchmarks.harness.cases import Case, falling_alphas
from benchmarks.harness.pages import Ratio, figure
from benchmarks.harness.runs import Row, Rows
from benchmarks.harness.tasks import PATH_POINTS
from benchmarks.harness.trials import TARGET, measure

CASES = [
    "dbworld-l1",
    "khan-group",
    "nakayama-l1",
    "url-l1",
    "digits-l1",
    "poker-l2",
    "nakayama-l2",
    "letter-l1",
    "isolet-weak-l1",
    "ohsumed-counts-l1",
]
# Lassos of at most a thousand nonzeros: the data, its prep, the last alpha over the first.
NARROW = {
    "iris": ("iris", "standardize", 1e-3),
    "wine": ("wine", "standardize", 1e-3),
    "cancer": ("breast_cancer", "standardize", 1e-3),
    "hsbdemo": ("hsbdemo", "standardize", 1e-3),
    "dbworld": ("dbworld", "raw", 1e-2),
    "khan": ("khan", "standardize", 1e-2),
    "nakayama": ("nakayama", "standardize", 1e-2),
    "digits": ("digits", "standardize", 2e-3),
    "covtype": ("covtype15k", "standardize", 1e-3),
    "letter": ("letter", "standardize", 5e-3),
    "isolet": ("isolet", "standardize", 1e-2),
    "mnist5k": ("mnist5k", "raw", 1e-2),
}
_BUNDLED = ("iris", "wine", "cancer", "digits")
_REFERENCE = {"tol": TARGET / 100, "prove": True}
_HEADER = [
    "case",
    "glmnet, s",
    "its worst distance",
    "pianomlr, s",
    "its worst distance",
    "speed-up",
    "on one thread",
]


def _narrow_case(folder: str | None, name: str) -> Case:
    data, prep, ratio = NARROW[name]
    case = Case(
        None if name in _BUNDLED else Path(folder or ""), name, data, prep, 1e-300, 1, np.nan
    )
    X, y = case.load()
    largest = falling_alphas(X, np.unique(y, return_inverse=True)[1], case, 2)[0]
    return replace(case, alpha=ratio * float(largest))


def _measure(args: argparse.Namespace, case: Case, row: Row) -> Row:
    follow = partial(measure, "path", case)
    sides = row.get("sides", {})
    if "objectives" not in sides.get("reference", {}):
        sides["reference"] = follow("pianomlr", options=_REFERENCE)
    if not args.alone:
        sides["glmnet"] = follow(args.peer, cap=args.cap, repeat_for=args.repeat_for)
    for side, threads in (("pianomlr", None), ("one thread", 1)):
        sides[side] = follow("pianomlr", threads=threads, repeat_for=args.repeat_for)
    return {"sides": sides}


def worst_distance(side: str, sides: Rows) -> float | None:
    """From the lowest objective that any side found at each alpha. None for an unfinished path."""
    paths = {name: each.get("objectives", []) for name, each in sides.items()}
    paths = {name: values for name, values in paths.items() if len(values) == PATH_POINTS}
    if side not in paths or "reference" not in paths:
        return None
    return float((paths[side] / np.min(list(paths.values()), axis=0)).max() - 1)


def _ratio(side: str, sides: Rows) -> Ratio | None:
    distance = worst_distance(side, sides)
    if "seconds" not in sides.get("glmnet", {}) or distance is None or not distance <= TARGET:
        return None
    stopped = worst_distance("glmnet", sides) is None
    return Ratio(sides["glmnet"]["seconds"] / sides[side]["seconds"], stopped)


def _cells(side: str, sides: Rows) -> list[str]:
    if "seconds" not in sides.get(side, {}):
        return ["", ""]
    seconds, distance = figure(sides[side]["seconds"]), worst_distance(side, sides)
    return [f"> {seconds}", "stopped"] if distance is None else [seconds, f"{distance:.0e}"]


def table(rows: Rows) -> str:
    lines, both = [], []
    for name, row in rows.items():
        sides = row["sides"]
        both.append([_ratio(side, sides) for side in ("pianomlr", "one thread")])
        times = [*_cells("glmnet", sides), *_cells("pianomlr", sides)]
        lines.append([name, *times, *(str(ratio or "none") for ratio in both[-1])])
    every, one = (pages.mean_ratio(list(filter(None, each))) for each in zip(*both, strict=True))
    return f"{pages.table(_HEADER, lines)}\n\nGeometric mean: {every}. On one thread: {one}."


def main() -> None:
    parser = runs.make_parser("paths", __doc__, cap=30)
    runs.add_run_flags(parser)
    parser.add_argument("--set", choices=["narrow"], help="these cases, not the usual ones")
    parser.add_argument("--peer", choices=["R glmnet", "glmnet"], default="R glmnet")
    args = parser.parse_args()
    if args.set:
        names = args.cases or (NARROW if args.folder else _BUNDLED)
        if unknown := set(names) - set(NARROW if args.folder else _BUNDLED):
            parser.error(f"no case {', '.join(sorted(unknown))} is at hand")
        cases = [_narrow_case(args.folder, name) for name in names]
    else:
        cases = runs.chosen_cases(parser, args, CASES)
    name = "-".join(filter(None, ["paths", args.set, args.peer == "glmnet" and "python"]))
    rows = runs.collect(name, cases, args, partial(_measure, args))
    runs.report(name, table(rows), rows, args)


if __name__ == "__main__":
    main()
