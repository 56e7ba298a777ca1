"""The arguments of scikit-learn's two logistic classes in its releases from 1.6 on.

`installed` is always a dict of the defaults of one of those classes in the installed release.
"""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import sklearn

RELEASE = tuple(int(part) for part in sklearn.__version__.split(".")[:2])

UNSET = "deprecated"  # the default of an argument that is on its way out
CHANGING = "warn"  # that of one whose default is about to change
RATIOS = {"l2": 0.0, "l1": 1.0}  # the l1_ratio that a `penalty` stands for

# The release in which each argument came, of those that 1.6 lacks.
_ADDED = {"use_legacy_attributes": (1, 8), "alpha": (1, 10), "alphas": (1, 10)}
_SHARED = {
    "class_weight",
    "dual",
    "fit_intercept",
    "intercept_scaling",
    "max_iter",
    "multi_class",
    "n_jobs",
    "penalty",
    "random_state",
    "solver",
    "tol",
    "verbose",
}
_SINGLE = _SHARED | {"C", "alpha", "l1_ratio", "warm_start"}
_TUNED = _SHARED | {"Cs", "alphas", "cv", "l1_ratios", "refit", "scoring", "use_legacy_attributes"}

_FIRST_SOLVERS = ("lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga")
_LATER_SOLVERS = ("auto", "newton-cd", "newton-cd-gram")  # from 1.10
SOLVERS = _FIRST_SOLVERS + _LATER_SOLVERS


def known(installed: Mapping[str, Any]) -> set[str]:
    """The arguments of any release whose meaning we know."""
    return _TUNED if "cv" in installed else _SINGLE


def retired(installed: Mapping[str, Any]) -> set[str]:
    """The arguments that an earlier release had, and the installed one has dropped."""
    return {name for name in known(installed) - set(installed) if _ADDED.get(name, ()) <= RELEASE}


def is_mark(value: Any, mark: str = UNSET) -> bool:
    return isinstance(value, str) and value == mark


def inverse(values: Any) -> Any:
    """C from alpha, and alpha from C."""
    with np.errstate(divide="ignore"):
        found = 1 / np.asarray(values, np.float64)
    return found if found.ndim else float(found)


def restated(arguments: Mapping[str, Any], installed: Mapping[str, Any]) -> dict[str, Any]:
    """Arguments from any release, as some that give the same model under the installed one.

    Retired ones stay if they say anything, and so does whatever is no argument.
    """
    found = dict(arguments)
    if "cv" in installed and "alphas" not in found:
        found.setdefault("use_legacy_attributes", CHANGING)  # before 1.8 there were no others
    if RELEASE < (1, 10):
        _undo_1_10(found)
    if RELEASE < (1, 8):
        _undo_1_8(found)
    # A mark that the installed release does not have gives way to what it meant.
    meanings = {
        ("scoring", CHANGING): None,
        ("l1_ratios", CHANGING): None,
        ("use_legacy_attributes", CHANGING): True,
        ("use_legacy_attributes", UNSET): False,
        ("dual", UNSET): False,
        ("intercept_scaling", UNSET): 1,
    }
    for (name, mark), meaning in meanings.items():
        if is_mark(found.get(name), mark) and not is_mark(installed.get(name), mark):
            found[name] = meaning
    # Beside liblinear, even an unset `multi_class` asks for one-vs-rest.
    idle = {"penalty"} if found.get("solver") == "liblinear" else {"penalty", "multi_class"}
    for name in idle - set(installed):
        if is_mark(found.get(name)):
            del found[name]
    return found


def _undo_1_10(found: dict[str, Any]) -> None:
    for new, old, default in (("alpha", "C", 1.0), ("alphas", "Cs", 10)):
        if new in found and is_mark(found.get(old, UNSET)):
            value = found.pop(new)
            found[old] = (
                value if new == "alphas" and isinstance(value, Integral) else inverse(value)
            )
        elif np.array_equal(found.get(new, ()), default):
            del found[new]
    if found.get("solver") in _LATER_SOLVERS:
        found["solver"] = "saga" if np.any(_ratios_in(found)) else "lbfgs"


def _undo_1_8(found: dict[str, Any]) -> None:
    """Before it, `penalty` set the kind of penalty, and liblinear fitted one class at a time."""
    found.pop("use_legacy_attributes", None)
    if is_mark(found.get("penalty", UNSET)):
        ratios = np.unique(_ratios_in(found)).tolist()
        name = next((name for name, ratio in RATIOS.items() if [ratio] == ratios), "elasticnet")
        found["penalty"] = name
        if name != "elasticnet":
            found["l1_ratios" if "l1_ratios" in found else "l1_ratio"] = None
    if found.get("solver") == "liblinear" and len(found.get("classes_", ())) > 2:
        found.setdefault("multi_class", "multinomial")


def _ratios_in(found: Mapping[str, Any]) -> Any:
    ratios = found.get("l1_ratios", found.get("l1_ratio"))
    return 0.0 if ratios is None or isinstance(ratios, str) else ratios
