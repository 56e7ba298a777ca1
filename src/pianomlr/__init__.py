"""Fast multinomial logistic regression, dense or sparse."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._storage.pickles import MovedModules as _MovedModules

if _TYPE_CHECKING:
    from ._compat.drop_in.logistic import LogisticRegression
    from ._compat.drop_in.logistic_cv import LogisticRegressionCV
    from ._display.effects import plot_marginal_effects
    from ._display.margins import plot_margins
    from ._display.plots import plot_convergence, plot_cv, plot_path, plot_weights
    from ._estimators.classifier import PianoClassifier
    from ._estimators.cv import PianoClassifierCV
    from ._estimators.load import load
    from ._estimators.path import Path, path
    from ._estimators.solve import solve
    from ._estimators.table_classifier import TableClassifier
    from ._inference.summary import ModelSummary
    from ._solvers.result import History, Result, Status

__version__ = "0.2.0"
__all__ = [
    "History",
    "LogisticRegression",
    "LogisticRegressionCV",
    "ModelSummary",
    "Path",
    "PianoClassifier",
    "PianoClassifierCV",
    "Result",
    "Status",
    "TableClassifier",
    "load",
    "path",
    "plot_convergence",
    "plot_cv",
    "plot_marginal_effects",
    "plot_margins",
    "plot_path",
    "plot_weights",
    "solve",
]

# Imported on first use, so that the command line starts without the numeric stack.
_HOMES = {
    "History": "._solvers.result",
    "LogisticRegression": "._compat.drop_in.logistic",
    "LogisticRegressionCV": "._compat.drop_in.logistic_cv",
    "ModelSummary": "._inference.summary",
    "Path": "._estimators.path",
    "PianoClassifier": "._estimators.classifier",
    "PianoClassifierCV": "._estimators.cv",
    "Result": "._solvers.result",
    "Status": "._solvers.result",
    "TableClassifier": "._estimators.table_classifier",
    "load": "._estimators.load",
    "path": "._estimators.path",
    "plot_convergence": "._display.plots",
    "plot_cv": "._display.plots",
    "plot_marginal_effects": "._display.effects",
    "plot_margins": "._display.margins",
    "plot_path": "._display.plots",
    "plot_weights": "._display.plots",
    "solve": "._estimators.solve",
}

_MovedModules.install()


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(_import_module(_HOMES[name], __name__), name)
    # Pickles then name no private module. Classes say so themselves, for they have other ways out.
    if not isinstance(value, type):
        value.__module__ = __name__
    return value


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
