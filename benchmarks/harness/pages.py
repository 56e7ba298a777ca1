"""Markdown tables, and putting them into the manual's pages."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

from benchmarks.harness.environments import ROOT

DOCS = ROOT / "docs"


class Ratio(NamedTuple):
    """A peer's time over pianomlr's."""

    value: float
    is_bound: bool = False  # the peer was stopped

    def __str__(self) -> str:
        return f"{'> ' * self.is_bound}{self.value:.1f}x"


def mean_ratio(ratios: Sequence[Ratio]) -> str:
    """Return the geometric mean and, if any ratio is a bound, also that of the others."""
    if not ratios:
        return "no case has both times"
    exact = [ratio for ratio in ratios if not ratio.is_bound]
    mean = geometric_mean(ratio.value for ratio in ratios)
    text = f"{mean:.1f}x on {len(ratios)} case{'s' * (len(ratios) > 1)}"
    if len(exact) == len(ratios):
        return text
    return f"over {text}" + (f", and {mean_ratio(exact)} with no stopped peer" if exact else "")


def figure(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:#.3g}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> str:
    """The first ``labels`` columns are aligned left, and the rest right."""
    rule = "|---" * labels + "|--:" * (len(header) - labels) + "|"
    head, *body = (f"| {' | '.join(cells)} |" for cells in [header, *rows])
    return "\n".join([head, rule, *body])


def machine() -> str:
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{names[0] if names else platform.machine()}, {len(os.sched_getaffinity(0))} cores"


def refresh(page: Path, parts: dict[str, str]) -> None:
    """Put each part between the page's `<!-- name -->` and `<!-- end -->` lines."""
    text = page.read_text("utf-8")
    for name, part in parts.items():
        found = re.search(f"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL)
        if found is None:
            raise ValueError(f"{page} has no place for {name!r}.")
        text = f"{text[: found.start(1)]}{part.strip()}\n{text[found.end(1) :]}"
    page.write_text(text, "utf-8")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def publish(page: str, name: str, text: str, docs: bool) -> None:
    """Print a part that has just been measured and, if ``docs``, put it into its page."""
    text = f"{text}\n\nMeasured on {machine()}.\n"
    print(text, flush=True)
    if docs:
        refresh(DOCS / page, {name: text})
