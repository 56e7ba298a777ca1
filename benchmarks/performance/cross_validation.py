"""Time PianoClassifierCV beside cv.glmnet and LogisticRegressionCV, on its folds and alphas.

With --other, time it beside another build of pianomlr instead, on all rows and ten alphas.
"""

import argparse
from functools import partial
from pathlib import Path

from benchmarks.harness import pages, runs
from benchmarks.harness.cases import Case
from benchmarks.harness.pages import Ratio, figure
from benchmarks.harness.runs import Row, Rows
from benchmarks.harness.trials import measure

CASES = ["iris-l1", "wine-l1", "cancer-l1", "dbworld-l1", "khan-l1", "digits-l1", "url-l1"]
_SET_ASIDE = 0.25
_ALPHAS_BESIDE_A_BUILD = 10
_GLMNET, _SKLEARN, _OTHER = "cv.glmnet", "LogisticRegressionCV", "other build"


def _beside_peers(args: argparse.Namespace, case: Case, row: Row) -> Row:
    tune = partial(measure, "cv", case, set_aside=_SET_ASIDE, repeat_for=args.repeat_for)
    sides = row.get("sides", {})
    for side, threads in (("pianomlr", None), ("one thread", 1)):
        sides[side] = tune("pianomlr", alphas=None, threads=threads)
    if not args.alone and (alphas := sides["pianomlr"].get("alphas")):
        sides[_GLMNET] = tune("R glmnet", alphas=alphas, cap=args.cap)
        if not case.grouped:
            solver = "saga" if case.l1_ratio else "lbfgs"
            sides[_SKLEARN] = tune(f"scikit-learn {solver}", alphas=alphas, cap=args.cap)
    return {"sides": sides}


def _beside_a_build(args: argparse.Namespace, case: Case, row: Row) -> Row:
    tune = partial(measure, "cv", case, "pianomlr", set_aside=0, alphas=_ALPHAS_BESIDE_A_BUILD)
    sides = row.get("sides", {})
    for side, threads in (("pianomlr", None), ("one thread", 1)):
        sides[side] = tune(threads=threads, repeat_for=args.repeat_for)
    if not args.alone:
        sides[_OTHER] = tune(build=args.other.resolve(), cap=args.cap, repeat_for=args.repeat_for)
    return {"sides": sides}


def _ratio(rival: str, ours: str, sides: Rows) -> Ratio | None:
    if "seconds" not in sides.get(rival, {}) or "seconds" not in sides[ours]:
        return None
    return Ratio(sides[rival]["seconds"] / sides[ours]["seconds"], "folds_loss" not in sides[rival])


def _seconds(side: Row) -> str:
    return "> " * ("folds_loss" not in side) + figure(side["seconds"]) if "seconds" in side else ""


def _losses(side: Row) -> str:
    return " / ".join(f"{side[key]:.4f}" for key in ("folds_loss", "test_loss") if key in side)


def table(rows: Rows, rivals: list[str]) -> str:
    header = ["case", "alphas", "pianomlr, s", "on one thread"]
    header += [title for rival in rivals for title in (f"{rival}, s", "speed-up")]
    times, losses = [], []
    for name, row in rows.items():
        sides = row["sides"]
        cells = [name, str(len(sides["pianomlr"].get("alphas", [])))]
        cells += [_seconds(sides["pianomlr"]), _seconds(sides["one thread"])]
        for rival in rivals:
            cells += [_seconds(sides.get(rival, {})), str(_ratio(rival, "pianomlr", sides) or "")]
        times.append(cells)
        losses.append([name, *(_losses(sides.get(side, {})) for side in ["pianomlr", *rivals])])

    def mean(rival: str, ours: str) -> str:
        ratios = (_ratio(rival, ours, row["sides"]) for row in rows.values())
        return pages.mean_ratio(list(filter(None, ratios)))

    means = "\n".join(
        f"Geometric mean against {rival}: {mean(rival, 'pianomlr')}. "
        f"On one thread: {mean(rival, 'one thread')}."
        for rival in rivals
    )
    loss_table = pages.table(["held-out log loss", "pianomlr", *rivals], losses)
    return f"{pages.table(header, times)}\n\n{loss_table}\n\n{means}"


def main() -> None:
    parser = runs.make_parser("cross_validation", __doc__, cap=30)
    runs.add_run_flags(parser)
    parser.add_argument("--other", type=Path, metavar="SRC", help="a built src folder")
    args = parser.parse_args()
    name, usual, timed, rivals = (
        ("cross-validation-builds", ["banking-l2"], _beside_a_build, [_OTHER])
        if args.other
        else ("cross-validation", CASES, _beside_peers, [_GLMNET, _SKLEARN])
    )
    rows = runs.collect(name, runs.chosen_cases(parser, args, usual), args, partial(timed, args))
    runs.report(name, table(rows, rivals), rows, args)


if __name__ == "__main__":
    main()
