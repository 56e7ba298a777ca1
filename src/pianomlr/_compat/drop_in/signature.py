"""A constructor with the installed release's arguments, which also takes those it has dropped."""

from functools import wraps
from numbers import Integral, Real
from typing import Any, TypeVar

from sklearn.utils._param_validation import Hidden, Interval, StrOptions

from ..._storage.schema import default_parameters
from ..releases import CHANGING, SOLVERS, UNSET, known, retired

_Class = TypeVar("_Class", bound=type)

# The values of the arguments that a release since 1.6 has dropped, or is to drop.
_ONCE_VALID = {
    "penalty": [StrOptions({"l1", "l2", "elasticnet"}), None],
    "multi_class": [StrOptions({"auto", "ovr", "multinomial"})],
    "n_jobs": [Integral, None],
    "dual": ["boolean"],
    "intercept_scaling": [Interval(Real, 0, None, closed="neither")],
    "C": [Interval(Real, 0, None, closed="right")],
    "Cs": [Interval(Integral, 1, None, closed="left"), "array-like"],
    "use_legacy_attributes": ["boolean", Hidden(StrOptions({CHANGING}))],
}
# Such a value of an argument that stays.
_ONCE_VALID_TOO = {
    "l1_ratio": None,
    "l1_ratios": None,
    "solver": StrOptions({"liblinear"}),
    "use_legacy_attributes": StrOptions({CHANGING}),
}


def with_retired_arguments(kind: _Class) -> _Class:
    """For a class whose first base is scikit-learn's. A retired argument is held only if given."""
    original: Any = kind.__bases__[0]
    installed = default_parameters(original)
    gone = retired(installed)

    @wraps(original.__init__)
    def initialise(self: Any, *positional: Any, **arguments: Any) -> None:
        if len(positional) == 1 and "penalty" in gone - arguments.keys() and "cv" not in installed:
            arguments["penalty"], positional = positional[0], ()
        vars(self).update({name: arguments.pop(name) for name in gone & arguments.keys()})
        original.__init__(self, *positional, **arguments)

    constraints = dict(original._parameter_constraints)
    for name in _ONCE_VALID_TOO.keys() & constraints.keys():
        constraints[name] = [*constraints[name], Hidden(_ONCE_VALID_TOO[name])]
    for name in _ONCE_VALID.keys() & gone:
        constraints[name] = [*_ONCE_VALID[name], Hidden(StrOptions({UNSET}))]
    members = {
        "__init__": initialise,
        "_parameter_constraints": constraints,
        "_installed": installed,
        "_saved_parameters": known(installed),
    }
    for name, member in members.items():
        setattr(kind, name, member)
    return kind


def retired_parameters(model: Any) -> set[str]:
    """Those that a clone can be given: none, if a subclass has a constructor of its own."""
    owner = next(kind for kind in type(model).__mro__ if "__init__" in vars(kind))
    return retired(model._installed) if "_installed" in vars(owner) else set()


def refuse_unknown(model: Any) -> None:
    """What a later release adds may change the objective, unless it is left at its default."""
    installed = model._installed
    unknown = installed.keys() - known(installed)
    for name in sorted(unknown if model.solver in SOLVERS else {*unknown, "solver"}):
        value, default = getattr(model, name), installed[name]
        if value is not default and not (type(value) is type(default) and value == default):
            raise ValueError(
                f"{name}={value!r} is from a newer scikit-learn than this pianomlr knows, so it "
                f"cannot tell which model that asks for. Leave {name} at {default!r}, or upgrade "
                "pianomlr."
            )
