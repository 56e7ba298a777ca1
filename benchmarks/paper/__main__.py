"""Reproduce the paper's experiments, and write their tables and figures."""

import argparse
import json
from dataclasses import asdict, replace
from pathlib import Path

from benchmarks import pages
from benchmarks.paper import experiments, figures, problems, tables
from benchmarks.paper.clocks import Record

PAGE = Path(__file__).parents[2] / "docs" / "paper.md"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("folder", nargs="?", type=Path, help="holds data/{iris,poker,dbworld,url_part}.npz")
    add("--quick", action="store_true", help="few trials and a short cap")
    add("--cap", type=float, metavar="SECONDS", help="the limit for one run")
    add("--url", nargs="+", type=Path, default=[], metavar="FILE", help="URL's svmlight files")
    add("--output", type=Path, default=Path("build/paper"), metavar="FOLDER")
    add("--redraw", action="store_true", help="use the output's results.json, and run nothing")
    add("--docs", action="store_true", help="also refresh docs/paper.md and its figures")
    arguments = parser.parse_args()
    if arguments.cap is not None and not arguments.cap > 0:
        parser.error("--cap must be positive")
    saved = arguments.output / "results.json"
    try:
        results = json.loads(saved.read_text()) if arguments.redraw else _measure(arguments, saved)
    except OSError as error:
        parser.error(str(error))
    if "l0" not in results:
        parser.error(f"{saved} is from a run that did not finish")

    parts = tables.tables(results)
    text = "\n\n".join(f"## {name}\n\n{part}" for name, part in parts.items())
    (arguments.output / "tables.md").write_text(text + "\n", "utf-8")
    print(text)
    figures.draw(results, arguments.output)
    if arguments.docs:
        PAGE.write_text(tables.refreshed(PAGE.read_text("utf-8"), parts), "utf-8")
        figures.draw(results, PAGE.with_name("figures"))


def _measure(arguments: argparse.Namespace, saved: Path) -> Record:
    effort = experiments.QUICK if arguments.quick else experiments.FULL
    if arguments.cap is not None:
        effort = replace(effort, cap=arguments.cap, users_cap=arguments.cap)
    data = problems.real_data(arguments.folder, arguments.url)
    results: Record = {"machine": pages.machine(), "effort": asdict(effort)}
    saved.parent.mkdir(parents=True, exist_ok=True)
    for kind, name, record in experiments.run(data, effort):
        results.setdefault(kind, {})[name] = record
        saved.write_text(json.dumps(results))
    return results


if __name__ == "__main__":
    main()
