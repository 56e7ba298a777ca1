"""What the arguments of scikit-learn's classes mean, in each of its releases from 1.6 on."""

from contextlib import suppress
from enum import StrEnum
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV

from ..._fitting.grids import as_shares
from ..._fitting.options import Options
from ..releases import CHANGING, RATIOS, RELEASE, UNSET, inverse, is_mark

_THEIRS, _OURS = LogisticRegression(), Options()
_DECADES = 4  # either side of 1, over which scikit-learn spreads a count of alphas or Cs


class Grid(NamedTuple):
    """The strengths that cross-validation tries, in both forms."""

    alphas: NDArray[Any]
    Cs: NDArray[Any]
    is_of_alphas: bool  # the form that was given, in which means are taken

    def mean(self, places: Any) -> tuple[float, float]:
        """The alpha and the C that stand for these places in the grid."""
        if self.is_of_alphas:
            return (alpha := float(np.mean(self.alphas[places]))), inverse(alpha)
        return inverse(C := float(np.mean(self.Cs[places]))), C


class Link(StrEnum):
    """From scores to probabilities."""

    SOFTMAX = "softmax"  # with two classes, the logistic function of the one score
    ONE_VS_REST = "ovr"
    MIRRORED = "mirrored"  # the softmax of two classes' scores, -z and z


def link_of(model: Any, n_classes: int) -> Link:
    """Only a model with the argument `multi_class` has anything but the softmax."""
    asked = getattr(model, "multi_class", None)
    if n_classes == 2:
        return Link.MIRRORED if asked == "multinomial" else Link.SOFTMAX
    by_solver = asked in ("auto", "deprecated") and model.solver == "liblinear"
    return Link.ONE_VS_REST if asked == "ovr" or by_solver else Link.SOFTMAX


def options_of(model: Any, fit_intercept: bool) -> Options:
    """Without the penalty. scikit-learn's default limits, and looser ones, stand for ours.

    Its `tol` bounds the gradient, and ours the objective, whose error is the square of that.
    """
    tightening = min(model.tol / _THEIRS.tol, 1.0) ** 2
    is_limited = model.max_iter < _THEIRS.max_iter
    return Options(
        fit_intercept=fit_intercept,
        tol=_OURS.tol * tightening,
        max_iter=model.max_iter if is_limited else max(model.max_iter, _OURS.max_iter),
        n_jobs=getattr(model, "n_jobs", None),
        verbose=model.verbose,
    )


def strength_and_ratio(model: Any) -> tuple[float, float]:
    """`LogisticRegression`'s alpha and l1_ratio. A `penalty` that is given overrules the rest."""
    penalty, ratio = getattr(model, "penalty", UNSET), model.l1_ratio
    if penalty == "elasticnet" and ratio is None:
        raise ValueError("penalty='elasticnet' needs an l1_ratio from 0 to 1, not None.")
    alpha = float(model.alpha) if _is_in_use(model, "alpha", "C") else inverse(model.C)
    is_default = ratio == _THEIRS.l1_ratio
    if penalty != getattr(_THEIRS, "penalty", UNSET) or not (
        is_default or _is_plain(penalty, ratio)
    ):
        # An l1_ratio that was left alone does not contradict the penalty.
        implied = RATIOS.get(penalty, ratio) if is_default and ratio is not None else ratio
        _pass_on_notices(LogisticRegression, model, l1_ratio=implied)
    if penalty is None:
        return 0.0, 0.0
    return alpha, RATIOS.get(penalty, float(ratio or 0))


def ratios_of(model: Any) -> tuple[list[float], bool]:
    """`LogisticRegressionCV`'s ratios, and whether its attributes have an axis for them."""
    penalty, ratios = getattr(model, "penalty", UNSET), model.l1_ratios
    # A program that sets `penalty` is from before 1.10, where the default named no ratio.
    is_left = penalty != UNSET and np.array_equal(ratios, model._installed["l1_ratios"])
    is_given = not (is_left or ratios is None or isinstance(ratios, str))
    if penalty == "elasticnet" and not is_given:
        raise ValueError("penalty='elasticnet' needs l1_ratios from 0 to 1, not None.")
    listed = as_shares("l1_ratios", ratios) if is_given else [0.0]
    is_usual = not is_given if penalty in RATIOS else ratios is not None
    if penalty != getattr(_THEIRS, "penalty", UNSET) or not is_usual:
        _pass_on_notices(LogisticRegressionCV, model)
    return [RATIOS[penalty]] if penalty in RATIOS else listed, is_given


def grid_of(model: Any) -> Grid:
    is_of_alphas = _is_in_use(model, "alphas", "Cs")
    name, sign = ("alphas", -1) if is_of_alphas else ("Cs", 1)
    given = getattr(model, name)
    if isinstance(given, Integral):
        given = np.logspace(-sign * _DECADES, sign * _DECADES, int(given))
    values = np.array(given)
    is_list = values.ndim == 1 and values.size and values.dtype.kind in "iuf"
    if not (
        is_list
        and (np.isfinite(values) if is_of_alphas else values > 0).all()
        and values.min() >= 0
    ):
        allowed = "finite numbers, none negative" if is_of_alphas else "positive numbers"
        raise ValueError(f"{name} must be a count or a list of {allowed}, not {given!r}.")
    if is_of_alphas:
        return Grid(values.astype(np.float64), inverse(values), True)
    return Grid(inverse(values), values if RELEASE < (1, 10) else values.astype(np.float64), False)


def has_legacy_attributes(model: Any) -> bool:
    asked = getattr(model, "use_legacy_attributes", RELEASE < (1, 8))
    return is_mark(asked, CHANGING) if isinstance(asked, str) else bool(asked)


def solver_of(model: Any, has_lasso: bool, is_tall: bool) -> str:
    """The name of the solver that scikit-learn would run."""
    if model.solver != "auto":
        return str(model.solver)
    return "lbfgs" if not has_lasso else "newton-cd-gram" if is_tall else "newton-cd"


def _is_in_use(model: Any, new: str, old: str) -> bool:
    """Whether the newer of two arguments sets the strength. It does unless the older is set."""
    if new not in model._installed:
        return False
    if is_mark(getattr(model, old, UNSET)):
        return True
    if not np.array_equal(getattr(model, new), model._installed[new]):
        raise ValueError(f"You must set either '{new}' or the deprecated '{old}', but not both.")
    return False


def _is_plain(penalty: Any, ratio: Any) -> bool:
    """Whether the ratio alone sets the penalty, as it is meant to from 1.8 on."""
    return penalty == UNSET and ratio is not None


def _pass_on_notices(original: type, model: Any, **changed: Any) -> None:
    """scikit-learn knows which arguments it is about to drop and which it ignores, and says so
    before it refuses an X of None. The solver named here takes every penalty."""
    if not hasattr(_THEIRS, "penalty"):
        return
    given = {name: getattr(model, name) for name in original().get_params()}
    quiet = {"solver": "saga", "dual": False, "n_jobs": None}
    with suppress(ValueError):
        original(**given | quiet | changed).fit(None, None)
