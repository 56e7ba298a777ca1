"""Fit each case with every library on its default tolerance and limit of iterations."""

import argparse
from functools import partial

from benchmarks.harness import pages, runs
from benchmarks.harness.cases import Case
from benchmarks.harness.pages import figure
from benchmarks.harness.runs import Row, Rows
from benchmarks.harness.trials import Trial, run

CASES = [
    "iris-l2",
    "digits-l2",
    "letter-l2",
    "covtype-l2",
    "mnist5k-raw-l2",
    "banking-l2",
    "clinc-l2",
    "cancer-l1",
    "digits-l1",
    "url-l1",
    "nakayama-l1",
    "letter-l1",
]
_SIDES = ["pianomlr", "scikit-learn", "glmnet"]


def _measure(args: argparse.Namespace, case: Case, row: Row) -> Row:
    solvers = {"pianomlr": "pianomlr"}
    if not args.alone:
        solvers["glmnet"] = "R glmnet"
        if not case.grouped:  # its default solver takes no lasso, and only saga does
            solvers["scikit-learn"] = "scikit-learn saga" if case.l1_ratio else "scikit-learn lbfgs"
    sides = row.get("sides", {})
    for side, solver in solvers.items():
        cap = 0 if side == "pianomlr" else args.cap
        sides[side] = run(case, Trial(solver), cap, args.repeat_for).to_json()
    return {"sides": sides}


def _cells(side: Row | None) -> list[str]:
    if side is None or "error" in side:
        return ["", ""]
    if "distance" not in side:
        return [f"> {figure(side['seconds'])}", "stopped"]
    return [figure(side["seconds"]), f"{side['distance']:.0e}"]


def table(rows: Rows) -> str:
    header = ["case", *(title for side in _SIDES for title in (f"{side}, s", "distance"))]
    lines = (
        [name, *(cell for side in _SIDES for cell in _cells(row["sides"].get(side)))]
        for name, row in rows.items()
    )
    return pages.table(header, lines) + "\n"


def main() -> None:
    parser = runs.make_parser("defaults", __doc__, cap=10)
    runs.add_run_flags(parser)
    args = parser.parse_args()
    cases = runs.chosen_cases(parser, args, CASES)
    rows = runs.collect("defaults", cases, args, partial(_measure, args))
    runs.report("defaults", table(rows), rows, args)


if __name__ == "__main__":
    main()
