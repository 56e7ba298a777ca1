"""Time pianomlr beside the fastest peer on each case, both to a relative 1e-6 of the optimum."""

import argparse
from dataclasses import replace
from functools import partial

from benchmarks.harness import runs
from benchmarks.harness.cases import FLOAT32, Case, case_sets
from benchmarks.harness.pages import DOCS
from benchmarks.harness.peers import PEERS
from benchmarks.harness.runs import Row
from benchmarks.harness.trials import CORES, Trial, best_time, fastest_first, run
from benchmarks.performance import standings
from benchmarks.performance.search import (
    MARGIN,
    add_settings_flag,
    nearest,
    read_settings,
    search,
    tighten,
)

_SLACK = 1.0  # seconds beyond the best time that a contender gets, as its first fit is its slowest
_CHEAP = 15.0  # a runner-up that needs longer is not run again
_NEAREST_SHARE = 0.5  # of the cap, for finding how far a stopped peer gets

_SMALL = ["iris", "wine", "cancer", "hsbdemo", "dbworld"]
SETS = {
    "small": [f"{data}-{penalty}" for data in _SMALL for penalty in ("l2", "l1")],
    "embeddings": [
        case + dtype for case in ("banking-l2", "banking-weak-l2") for dtype in ("", FLOAT32)
    ],
}


def contenders(searched: list[Trial], cores: int, cap: float) -> list[Trial]:
    """Return the settings to time: the search's winner, and those that may beat it."""
    if not (ranked := fastest_first(searched)):
        return []
    best = ranked[0]
    if best.distance is None or best.seconds > MARGIN * cap:  # one thread is known not to do
        return [replace(best, threads=cores if PEERS[best.peer].threaded else 1)]
    # A busy machine slows threads most, so the search may have misjudged them.
    close = [t for t in ranked if t.reached and t.seconds <= min(MARGIN * best.seconds, _CHEAP)]
    rivals = [
        replace(trial, threads=threads)
        for trial in [best, *close]
        for threads in (min(trial.threads or 1, cores), cores, 1)
        if threads == 1 or PEERS[trial.peer].threaded
    ]
    return list({(trial.peer, trial.threads): trial for trial in rivals}.values())


def _time_peers(case: Case, args: argparse.Namespace) -> dict[str, Trial]:
    searched = read_settings(args.settings).get(case.name) or search(case, args.settings, args.cap)
    timed: list[Trial] = []
    for settings in contenders(searched, args.threads or CORES, args.cap):
        to_beat = best_time(timed)
        fit = partial(run, case, cap=min(args.cap, to_beat + _SLACK), repeat_for=args.repeat_for)
        timed.append(tighten(fit, settings, to_beat))
    sides = {f"{trial.peer} on {trial.threads} thread(s)": trial for trial in timed}
    if (ranked := fastest_first(timed)) and ranked[0].distance is None:
        found = nearest(partial(run, case, repeat_for=0), ranked[0], _NEAREST_SHARE * args.cap)
        if found:
            sides["looser" if found.reached else "nearest"] = found
    return sides


def _measure(args: argparse.Namespace, case: Case, row: Row) -> Row:
    sides = row.get("sides", {})
    if not args.alone:
        sides = {side: trial.to_json() for side, trial in _time_peers(case, args).items()}
    ours = run(case, Trial("pianomlr", args.threads), 0, args.repeat_for)
    return {"sides": sides | {"pianomlr": ours.to_json()}}


def main() -> None:
    parser = runs.make_parser("compare", __doc__, cap=60)
    runs.add_run_flags(parser)
    add_settings_flag(parser)
    parser.add_argument("--set", choices=SETS, help="these cases, not those of cases.json")
    parser.add_argument("--threads", type=int, help="the most for either side (default: all cores)")
    args = parser.parse_args()
    if args.threads is not None and args.threads < 1:
        parser.error("--threads must be positive")
    try:
        usual = SETS.get(args.set) or [c.name for c in next(iter(case_sets(args.folder).values()))]
    except OSError as error:
        parser.error(str(error))
    cases = runs.chosen_cases(parser, args, usual)

    name = (args.set or "compare") + (f"-threads-{args.threads}" if args.threads else "")
    rows = runs.collect(name, cases, args, partial(_measure, args))
    text = standings.table(rows, "ms" if args.set == "small" else "s")
    runs.report(name, text, rows, args)
    standings.draw(rows, args.output / f"{name}.png")
    if args.docs and name == "compare":
        standings.draw(rows, DOCS / "figures" / "speedup.png")


if __name__ == "__main__":
    main()
