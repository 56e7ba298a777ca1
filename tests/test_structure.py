"""Imports point one way, and the public surface is the one that was promised."""

import ast
import inspect
import pydoc
import re
from importlib.util import resolve_name
from pathlib import Path

import typer
from sklearn.base import BaseEstimator
from sklearn.datasets import load_iris

import pianomlr
from pianomlr._cli.app import app

PACKAGE = Path(pianomlr.__file__).parent
LAYERS = [
    "__main__",
    "_cli",
    "__init__",
    "_display",
    "_readers",
    "drop_in",
    "_estimators",
    "_tuning",
    "_fitting",
    "_compat",
    "_tables",
    "_inference",
    "_storage",
    "_solvers",
    "_objective",
    "_distributed",
    "_validation",
    "_data",
    "_runtime",
]


def layer(name):
    return -LAYERS.index("__init__" if name in pianomlr.__all__ else name)


def test_imports_point_down():
    imports = []
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE).with_suffix("").parts
        own = "drop_in" if "drop_in" in parts else parts[0]  # the part of _compat that fits models
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                imports += [(own, "__init__") for a in node.names if a.name == "pianomlr"]
            if isinstance(node, ast.ImportFrom) and (node.level or "pianomlr" in node.module):
                home = ".".join(["pianomlr", *parts[:-1]])
                module = resolve_name("." * node.level + (node.module or ""), home)
                inner = module.replace("_compat.drop_in", "drop_in")
                names = inner.split(".")[1:2] or [alias.name for alias in node.names]
                imports += [(own, name) for name in names if name != "__version__"]
    assert ("_solvers", "_objective") in imports
    assert {pair for pair in imports if layer(pair[0]) < layer(pair[1])} == set()


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def members(value):
    inherited = dir(BaseEstimator) if isinstance(value, BaseEstimator) else []
    for name in dir(value):
        if not name.startswith("_") and name not in inherited and not name.endswith("_request"):
            member = getattr(value, name)
            method = signature(member) if inspect.ismethod(member) else ""
            yield f"{type(value).__name__}.{name}{method}"


def surface():
    # Users read these, but never build them.
    returned = {"ModelSummary", "Status"}
    # These take the arguments of the installed scikit-learn.
    inherited = {"LogisticRegression", "LogisticRegressionCV"}
    for name in pianomlr.__all__:
        yield name if name in returned | inherited else name + signature(getattr(pianomlr, name))
    yield from (f"Status.{status.name}={status}" for status in pianomlr.Status)
    X, y = load_iris(return_X_y=True)
    model = pianomlr.PianoClassifier().fit(X, y)
    chosen = pianomlr.PianoClassifierCV(2, cv=2).fit(X, y)
    table = pianomlr.TableClassifier().fit(X, y)
    outcomes = model.summary(), pianomlr.solve(X, y, alpha=1), pianomlr.path(X, y, alphas=2)
    for value in (model, chosen, table, *outcomes):
        yield from members(value)
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            yield f"pianomlr {name} {' '.join(parameter.opts + parameter.secondary_opts)}"


def test_the_public_surface_is_pinned():
    """A line of that file may be added, but never changed in a way that breaks a caller."""
    assert list(surface()) == Path(__file__).with_name("surface.txt").read_text().splitlines()


def test_help_shows_each_estimators_arguments_and_own_docstring():
    kinds = [getattr(pianomlr, name) for name in pianomlr.__all__ if name[0].isupper()]
    for kind in filter(lambda kind: issubclass(kind, BaseEstimator), kinds):
        heading = pydoc.plaintext.docclass(kind).partition("Method resolution order")[0]
        assert inspect.signature(kind).parameters.keys() == kind().get_params(deep=False).keys()
        assert all(re.search(rf"\b{name}\b", heading) for name in kind().get_params(deep=False))
        assert vars(kind)["__doc__"].splitlines()[0] in heading


def test_nothing_else_looks_public():
    assert {name for name in dir(pianomlr) if not name.startswith("_")} == set(pianomlr.__all__)
    assert [file.name for file in PACKAGE.iterdir() if file.name[0] != "_"] == ["py.typed"]
