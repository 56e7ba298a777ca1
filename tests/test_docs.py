"""The manual's examples run, page by page, its links lead somewhere, and its reference is true."""

import doctest
import re
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from tools import api_reference

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "benchmarks/README.md"]
FIRST_PAGES = ("README.md", "quick-start.md")  # whose every example shows its true output
OPTIONAL = re.compile(r"^(?:from|import) (anndata|mlflow|statsmodels)", re.MULTILINE)


def examples(page, language="python"):
    """Each block of code, and the block of text that follows it, if any."""
    pattern = rf"^```{language}\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(), re.DOTALL | re.MULTILINE)


def assert_shown(shown, printed):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert shown and doctest.OutputChecker().check_output(shown, printed, flags), printed


def lay_out_khan(shared):
    """The files that gene-selection.md has the reader download."""
    khan, folder = np.load(shared / "data/khan.npz"), Path("khan/ISLP/data")
    folder.mkdir(parents=True)
    for part, rows in (("train", ~khan["test"]), ("test", khan["test"])):
        for name in "Xy":
            file = folder / f"Khan_{name.lower()}{part}.csv"
            np.savetxt(file, khan[name][rows], "%.17g", ",", header="names")


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)], ids=lambda page: page.name)
def test_examples_run(page, request, tmp_path, monkeypatch, capsys):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {}
    if page.name in FIRST_PAGES:
        warnings.simplefilter("error", UserWarning)
    if page.name == "gene-selection.md":
        lay_out_khan(request.getfixturevalue("shared"))
    monkeypatch.setenv("DO_NOT_TRACK", "true")  # or MLflow would report its use
    for code, shown in examples(page):
        for package in OPTIONAL.findall(code):
            pytest.importorskip(package)
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        if page.name in FIRST_PAGES or (page.name == "analysis.md" and printed):
            assert_shown(shown, printed)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
def test_the_readmes_commands_print_what_it_shows(tmp_path):
    (set_up, _), *others = examples(PAGES[0], "sh")
    assert re.findall(r"^make (\w+)", set_up, re.MULTILINE) == ["demo", "test"] and others
    python = shlex.quote(sys.executable)
    aliases = f'python() {{ {python} "$@"; }}; pianomlr() {{ python -m pianomlr "$@"; }}\n'
    for commands, shown in others:
        command = ["sh", "-ec", aliases + commands]
        assert_shown(shown, subprocess.check_output(command, cwd=tmp_path, text=True))


def test_the_reference_is_that_of_the_docstrings():
    assert api_reference.PAGE.read_text() == api_reference.page(), "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []
