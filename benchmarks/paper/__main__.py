"""Reproduce the paper's experiments, and write their tables and figures."""

import argparse
import json
import sys
from dataclasses import asdict, replace
from pathlib import Path

from benchmarks.harness import pages
from benchmarks.harness.trials import write_atomically
from benchmarks.paper import experiments, figures, problems, tables
from benchmarks.paper.clocks import Record


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, help="holds data/{iris,poker,dbworld,url_part}.npz")
    add("--quick", action="store_true", help="fewer trials and short caps")
    add("--cap", type=float, metavar="SECONDS", help="the limit for one run")
    add("--slow", type=float, metavar="SECONDS", help="slower trials are repeated only a few times")
    add("--cases", nargs="+", metavar="NAME", help="only the problems whose names start so")
    add("--url", nargs="+", type=Path, default=[], metavar="FILE", help="URL's svmlight files")
    add("--output", type=Path, default=Path("build/paper"), metavar="FOLDER")
    add("--resume", action="store_true", help="skip the experiments that the output holds")
    add("--redraw", action="store_true", help="use the output's results.json, and run nothing")
    add("--docs", action="store_true", help="also refresh docs/paper.md and its figures")
    arguments = parser.parse_args()
    if not all(each is None or each > 0 for each in (arguments.cap, arguments.slow)):
        parser.error("--cap and --slow must be positive")
    saved = arguments.output / "results.json"
    try:
        results = json.loads(saved.read_text()) if arguments.redraw else _measure(arguments, saved)
    except (OSError, ValueError) as error:
        parser.error(str(error))

    parts = tables.tables(results)
    text = "\n\n".join(f"## {name}\n\n{part}" for name, part in parts.items())
    write_atomically(arguments.output / "tables.md", text + "\n")
    print(text)
    figures.draw(results, arguments.output)
    if arguments.docs:
        if not results["complete"]:
            parser.error(f"{saved} lacks some experiments; finish them with --resume")
        pages.refresh(pages.DOCS / "paper.md", parts)
        figures.draw(results, pages.DOCS / "figures")


def _measure(arguments: argparse.Namespace, saved: Path) -> Record:
    effort = experiments.QUICK if arguments.quick else experiments.FULL
    if arguments.cap is not None:
        effort = replace(effort, cap=arguments.cap, users_cap=arguments.cap)
    effort = replace(effort, slow=arguments.slow or effort.slow)
    results: Record = {"machine": pages.machine(), "effort": asdict(effort)}
    if (arguments.resume or arguments.cases) and saved.exists():
        stored = json.loads(saved.read_text())
        if any(stored[key] != value for key, value in results.items()):
            raise ValueError(f"{saved} is from another machine, or has other caps")
        results = stored
    plan = experiments.plan(problems.real_data(arguments.folder, arguments.url), effort)
    chosen = [key for key in plan if key[1].startswith(tuple(arguments.cases or [""]))]
    if not chosen:
        raise ValueError(f"the problems are {', '.join(dict.fromkeys(name for _, name in plan))}")
    experiments.warm_up()
    for kind, name in chosen:
        if not (arguments.resume and name in results.get(kind, {})):
            print(f"Running {name}", file=sys.stderr, flush=True)
            results.setdefault(kind, {})[name] = plan[kind, name]()
            results["complete"] = all(each in results.get(group, {}) for group, each in plan)
            write_atomically(saved, json.dumps(results))
    return results


if __name__ == "__main__":
    main()
