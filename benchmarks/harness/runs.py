"""A benchmark that goes case by case, stores each row at once, and can report on what it has."""

import argparse
import json
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from benchmarks.harness import pages
from benchmarks.harness.cases import Case, load_cases
from benchmarks.harness.trials import write_atomically

Row = dict[str, Any]
Rows = dict[str, Row]  # by case


def make_parser(name: str, description: str | None, cap: float) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"python -m benchmarks.performance.{name}", description=description
    )
    add = parser.add_argument
    add("folder", nargs="?", help="holds cases.json and data/ (default: scikit-learn's data)")
    add("--cases", nargs="+", metavar="NAME", help="only these cases")
    add("--cap", type=float, default=cap, help=f"seconds for one fit of a peer (default: {cap:g})")
    return parser


def add_run_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--output", type=Path, default=Path("build/benchmarks"), help="where the results are kept")
    add("--repeat-for", type=float, default=1.0, help="seconds for which to repeat a fit (1)")
    add("--docs", action="store_true", help="also put the table into the manual")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--resume", action="store_true", help="skip the cases that the output already holds")
    mode("--alone", action="store_true", help="time only pianomlr; keep the peers' older times")
    mode("--report", action="store_true", help="time nothing; show what the output holds")


def chosen_cases(
    parser: argparse.ArgumentParser, args: argparse.Namespace, usual: Sequence[str] = ()
) -> list[Case]:
    """Return those of ``--cases``, or else the usual ones that are at hand, or else all."""
    if not args.cap > 0:
        parser.error("--cap must be positive")
    try:
        if usual and not (args.cases or args.folder):
            bundled = [case for case in load_cases(None) if case.name in usual]
            return bundled or load_cases(None)
        return load_cases(args.folder, args.cases or list(usual))
    except (OSError, ValueError) as error:
        parser.error(str(error))


def collect(
    name: str, cases: list[Case], args: argparse.Namespace, measure: Callable[[Case, Row], Row]
) -> Rows:
    """Update each case's row with what ``measure`` makes of it, and return all stored rows."""
    path = args.output / f"{name}.json"
    rows: Rows = json.loads(path.read_text()) if path.exists() else {}
    for case in cases:
        row = rows.get(case.name, {})
        if args.report or (args.resume and row.get("same_run")):
            continue
        print(f"Measuring {case.name}", file=sys.stderr, flush=True)
        stamp = {"machine": pages.machine(), "same_run": not args.alone}
        rows[case.name] = row | measure(case, row) | stamp
        write_atomically(path, json.dumps(rows) + "\n")
    if not rows:
        raise SystemExit(f"There are no results in {path}.")
    return rows


def report(name: str, text: str, rows: Rows, args: argparse.Namespace) -> None:
    """Print the text, with where its figures come from and what failed."""
    machines = dict.fromkeys(row["machine"] for row in rows.values())
    notes = [f"Measured on {' and '.join(machines)}."]
    if stale := [case for case, row in rows.items() if not row["same_run"]]:
        notes.append(f"No peer was timed in the same run on {', '.join(stale)}.")
    for case, row in rows.items():
        failed = {side: each["error"] for side, each in row["sides"].items() if "error" in each}
        notes += [f"On {case}, {side} failed: {error}." for side, error in failed.items()]
    text = "\n".join([text, *notes]) + "\n"
    print(text)
    write_atomically(args.output / f"{name}.md", text)
    if args.docs:
        pages.refresh(pages.DOCS / "performance.md", {name: text})
