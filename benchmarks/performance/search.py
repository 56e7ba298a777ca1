"""Find each peer's fastest tolerance and thread count on each case, and store them."""

import argparse
import json
import math
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache
from pathlib import Path

from scipy import sparse

from benchmarks.harness.cases import Case
from benchmarks.harness.peers import PEERS
from benchmarks.harness.runs import chosen_cases, make_parser
from benchmarks.harness.trials import (
    CORES,
    TARGET,
    Trial,
    best_time,
    fastest_first,
    run,
    version,
    write_atomically,
)

MARGIN = 1.5  # a peer this close to the fastest may win on another day
_SLACK = 0.02  # seconds, for the first fit's cold caches
_REPEAT_FOR = 0.2
_STALLED = 1e-8  # where even so tight a tolerance changes nothing, rounding has stopped the peer
_TIGHTEST = 1e-16
_LOOSEST = 1e5  # times a peer's first tolerance: so loose that it does next to nothing
_NEXT_RUNG = 2  # a tenth of the tolerance takes about this many times as long, or more

Settings = dict[str, list[Trial]]


def read_settings(path: Path) -> Settings:
    stored = json.loads(path.read_text()) if path.exists() else {}
    return {name: [Trial(**trial) for trial in trials] for name, trials in stored.items()}


def _store(path: Path, name: str, trials: list[Trial]) -> None:
    """Replace one case's trials in the file, which has a line for each trial."""
    blocks = [
        f"{json.dumps(key)}: [\n" + ",\n".join(f"  {json.dumps(t.to_json())}" for t in rows) + "\n]"
        for key, rows in (read_settings(path) | {name: trials}).items()
    ]
    write_atomically(path, "{\n" + ",\n".join(blocks) + "\n}\n")


def _scaled(settings: Trial, factor: float) -> Trial:
    """Return the same settings with a multiple of the tolerance, and without their results."""
    assert settings.tol
    return Trial(settings.peer, settings.threads, float(f"{settings.tol * factor:.0e}"))


def tighten(fit: Callable[[Trial], Trial], settings: Trial, to_beat: float) -> Trial:
    """Lower the tolerance by powers of ten until a fit reaches the target, and return that fit.

    Stop early at one that is capped or slower than ``to_beat``: the next would be slower still.
    Stop also at one that has stalled.
    """
    last = None
    while not (trial := fit(settings)).reached:
        if trial.distance is None or trial.seconds > to_beat:
            break
        if trial.distance == last and (trial.tol or 0) <= _STALLED:
            break
        last = trial.distance
        if (trial.tol or 0) <= _TIGHTEST or not math.isfinite(trial.distance):
            return replace(trial, error="no tolerance reaches the target")
        # The distance falls about as the square of the tolerance, so skip the rungs that would
        # still miss tenfold.
        rungs = math.ceil(math.log10(trial.distance / (10 * TARGET)) / 2)
        settings = _scaled(trial, 0.1 ** min(3, max(1, rungs)))
    return trial


def nearest(fit: Callable[[Trial, float], Trial], stopped: Trial, budget: float) -> Trial | None:
    """Return the tightest fit that ends within a budget of seconds, for a peer that was stopped."""
    assert stopped.tol
    found = None
    rung = Trial(stopped.peer, stopped.threads, min(1, PEERS[stopped.peer].first_tol * _LOOSEST))
    while (rung.tol or 0) > stopped.tol and (trial := fit(rung, budget)).distance is not None:
        found, budget = trial, budget - trial.seconds
        if trial.reached or _NEXT_RUNG * trial.seconds > budget:
            break
        rung = _scaled(rung, 0.1)
    return found


def _loosen(fit: Callable[[Trial], Trial], trial: Trial) -> Trial:
    """Raise the tolerance of a fit that reached the target, for as long as it still does."""
    while (looser := fit(_scaled(trial, 10))).reached and (looser.tol or 0) < 1:
        trial = looser
    if trial.seconds > MARGIN * looser.seconds and (half := fit(_scaled(trial, 3))).reached:
        return half  # the last rung cost much, and half of it will do
    return trial


def _tune(case: Case, peer: str, threads: int, known: list[Trial], cap: float) -> Trial | None:
    """Return a peer's best fit on so many threads, or None if what is known already settles it."""
    to_beat = best_time(known)
    own = {trial.threads: trial for trial in known if trial.peer == peer}
    if any(trial.error for trial in own.values()):
        return None
    if (last := own.get(threads)) and (last.reached or last.seconds >= min(cap, to_beat)):
        return None

    @cache
    def fit(settings: Trial) -> Trial:
        limit = min(cap, MARGIN * to_beat + _SLACK)
        # On one thread, processor time is the wall time of an idle machine.
        return run(case, settings, limit, _REPEAT_FOR, cpu_clock=threads == 1)

    start = last or own.get(1) or Trial(peer, tol=PEERS[peer].first_tol)
    trial = tighten(fit, Trial(peer, threads, start.tol), to_beat)
    # More threads change the time, but hardly the tolerance that is needed.
    return _loosen(fit, trial) if trial.reached and not start.reached else trial


def search(
    case: Case,
    path: Path,
    cap: float,
    peers: Collection[str] = PEERS,
    thread_counts: Collection[int] = (1, CORES),
    redo: bool = False,
) -> list[Trial]:
    """Try what the settings file does not yet settle for a case, storing each result at once."""
    known = read_settings(path).get(case.name, [])
    order = dict.fromkeys([trial.peer for trial in fastest_first(known)] + list(peers))
    if redo:
        known = [t for t in known if t.peer not in peers or t.threads not in thread_counts]
    X, y = case.load()
    kind = len(set(y)) == 2, sparse.issparse(X)
    able = [name for name in order if name in peers and PEERS[name].solves(case, *kind)]
    for threads in sorted(set(thread_counts)):
        for peer in able:
            if (threads > 1 and not PEERS[peer].threaded) or not version(peer):
                continue
            if trial := _tune(case, peer, threads, known, cap):
                by_key = {(t.peer, t.threads): t for t in [*known, trial]}
                known = list(by_key.values())
                _store(path, case.name, known)
    return known


def add_settings_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--settings",
        type=Path,
        default=Path(__file__).with_name("settings.json"),
        help="the search's results (default: settings.json, beside this file)",
    )


def main() -> None:
    parser = make_parser("search", __doc__, cap=60)
    add_settings_flag(parser)
    add = parser.add_argument
    add("--peers", nargs="+", choices=PEERS, default=PEERS, metavar="NAME", help="only these peers")
    add("--threads", nargs="+", type=int, default=(1, CORES), help="default: one, and all cores")
    add("--redo", action="store_true", help="measure again what is already stored")
    args = parser.parse_args()
    for case in chosen_cases(parser, args):
        ranked = fastest_first(
            search(case, args.settings, args.cap, args.peers, args.threads, args.redo)
        )
        print(f"{case.name}: fastest is {ranked[0] if ranked else 'no peer'}", flush=True)
    if missing := [peer for peer in args.peers if not version(peer)]:
        print(f"Missing, so not searched: {', '.join(missing)}")


if __name__ == "__main__":
    main()
