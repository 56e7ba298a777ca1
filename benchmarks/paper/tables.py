"""The results as Markdown tables."""

import textwrap
from collections.abc import Callable, Iterable
from functools import partial

from benchmarks.harness.pages import table
from benchmarks.paper.clocks import Record
from benchmarks.paper.problems import METHODS

# The paper's run-time table, in seconds. It does not say which of Facchinei et al.'s three
# methods it timed, and gives "over an hour" for ADMM on URL.
PUBLISHED = {
    "Iris": {"PIANO": 0.03, "MM": 0.06, "LC": 0.04},
    "Poker Hand": {"PIANO": 0.04, "MM": 0.60, "LC": 0.43},
    "DBWorld": {"PIANO": 4.03e-4, "MM": 0.5, "ADMM": 21.39, "Facchinei": 4.16},
    "URL": {"PIANO": 0.076, "MM": 116.8, "ADMM": 3600, "Facchinei": 16.16},
}
OURS = {"MM": ["bohning"], "LC": ["lc"], "ADMM": ["admm"], "Facchinei": ["flexa", "gj-flexa"]}


def tables(results: Record) -> dict[str, str]:
    problems = results.get("problems", {})
    parts = {
        "setting": _setting(results),
        "problems": table(
            ["problem", "n", "d", "m", "objective at the start", "lowest objective"],
            (
                [
                    name,
                    *(f"{size:,}" for size in p["shape"]),
                    *(f"{p[at]:,.7g}" for at in ("start", "optimum")),
                ]
                for name, p in problems.items()
            ),
        ),
        "papers-clock": _by_method(problems, partial(_papers_cell, results["effort"]["trials"])),
        "ratios": table(
            ["data", "rival", "paper", "here", "here, with bisection"], _ratios(problems), 2
        ),
        "users-clock": _by_method(problems, _users_cell),
        "short-points": table(["sweep", "method", "d (trials)"], _short_points(results), 3),
        "papers-rule": _by_method(results.get("single_runs", {}), _rule_cell),
    }
    for run in results.get("l0", {}).values():
        parts["l0"] = "The objective rose in {rises} of {iterations:,} iterations.".format(**run)
    return parts


def _setting(results: Record) -> str:
    text = (
        "Measured on {machine}. A method gets {trials} trials on a problem. Its trials end after "
        "a miss, or from trial {few} on if their mean is over {slow:g} s. Caps: {cap:g} s a run; "
        "on the user's clock {users_cap:g} s, and {autos_cap:g} s for `auto`."
    ).format(machine=results["machine"], **results["effort"])
    return textwrap.fill(text, 100)


def _short_points(results: Record) -> Iterable[list[str]]:
    """The points of the sweeps that have fewer than all the trials."""
    for name, sweep in results.get("sweeps", {}).items():
        for method in METHODS:
            counts = {int(d): runs[method]["trials"] for d, runs in sweep.items() if method in runs}
            most = results["effort"]["trials"]
            if short := [f"{d:,} ({count})" for d, count in counts.items() if count < most]:
                yield [name, f"`{method}`", "; ".join(short)]


def _papers_cell(trials: int, problem: Record, method: str) -> str:
    run = problem["paper"].get(method)
    if run is None:
        return ""
    fewer = f", mean of {run['trials']}" if run["trials"] < trials else ""
    return f"{_time(run)} ({_number(run['iterations'])}){fewer}"


def _users_cell(problem: Record, method: str) -> str:
    run = problem["user"].get(method)
    if run is None:
        return ""
    distance = run["objective"] / problem["optimum"] - 1
    return _time(run) if run["reached"] else f"{_time(run)} [{distance:.0e}]"


def _rule_cell(runs: Record, method: str) -> str:
    run = runs.get(method)
    return "" if run is None else f"{_time(run)} ms, at {run['objective']:,.4g}"


def _ratios(problems: Record) -> Iterable[list[str]]:
    for name in (name for name in PUBLISHED if name in problems):
        published, runs = PUBLISHED[name], problems[name]["paper"]
        for rival in list(published)[1:]:
            bound = "> " if published[rival] == 3600 else ""
            paper = f"{bound}{_number(published[rival] / published['PIANO'])}"
            for method in OURS[rival]:
                here = (_ratio(runs[method], runs[each]) for each in ("piano", "piano-bisection"))
                yield [name, f"{rival} (`{method}`)", paper, *here]


def _ratio(rival: Record, piano: Record) -> str:
    if not (rival["reached"] or piano["reached"]):
        return "unknown"
    bound = "> " if not rival["reached"] else "< " if not piano["reached"] else ""
    return bound + _number(rival["seconds"] / piano["seconds"])


def _time(run: Record) -> str:
    return ("" if run["reached"] else "> ") + _number(1e3 * run["seconds"])


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 10 else f"{value:.2g}"


def _by_method(columns: Record, cell: Callable[[Record, str], str]) -> str:
    rows = ([f"`{each}`", *(cell(c, each) for c in columns.values())] for each in METHODS)
    return table(["method", *columns], rows)
