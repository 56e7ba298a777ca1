"""What the arguments of scikit-learn's classes mean, in each of its releases from 1.6 on."""

from contextlib import suppress
from enum import StrEnum
from typing import Any

import sklearn
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV

from ..options import Options
from ..tuning.sweeps import as_ratios

RELEASE = tuple(int(part) for part in sklearn.__version__.split(".")[:2])

_THEIRS, _OURS = LogisticRegression(), Options()
_UNSET = "deprecated"  # the default of `penalty` from 1.8 on
_RATIOS = {"l2": 0.0, "l1": 1.0}


class Link(StrEnum):
    """From scores to probabilities."""

    SOFTMAX = "softmax"  # with two classes, the logistic function of the one score
    ONE_VS_REST = "ovr"
    MIRRORED = "mirrored"  # the softmax of two classes' scores, -z and z


def link_of(model: Any, n_classes: int) -> Link:
    """Only releases with the argument `multi_class` have anything but the softmax."""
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
    penalty, ratio = getattr(model, "penalty", _UNSET), model.l1_ratio
    if penalty == "elasticnet" and ratio is None:
        raise ValueError("penalty='elasticnet' needs an l1_ratio from 0 to 1, not None.")
    is_default = ratio == _THEIRS.l1_ratio
    if penalty != getattr(_THEIRS, "penalty", _UNSET) or not (
        is_default or _is_plain(penalty, ratio)
    ):
        # An l1_ratio that was left alone does not contradict the penalty.
        implied = _RATIOS.get(penalty, ratio) if is_default and ratio is not None else ratio
        _pass_on_notices(LogisticRegression, model, l1_ratio=implied)
    if penalty is None:
        return 0.0, 0.0
    return 1 / float(model.C), _RATIOS.get(penalty, float(ratio or 0))


def ratios_of(model: Any) -> tuple[list[float], bool]:
    """`LogisticRegressionCV`'s ratios, and whether `l1_ratios` was given."""
    penalty, ratios = getattr(model, "penalty", _UNSET), model.l1_ratios
    is_given = not (ratios is None or isinstance(ratios, str))
    if penalty == "elasticnet" and not is_given:
        raise ValueError("penalty='elasticnet' needs l1_ratios from 0 to 1, not None.")
    listed = as_ratios(ratios) if is_given else [0.0]
    is_usual = not is_given if penalty in _RATIOS else ratios is not None
    if penalty != getattr(_THEIRS, "penalty", _UNSET) or not is_usual:
        _pass_on_notices(LogisticRegressionCV, model)
    return [_RATIOS[penalty]] if penalty in _RATIOS else listed, is_given


def _is_plain(penalty: Any, ratio: Any) -> bool:
    """Whether the ratio alone sets the penalty, as it is meant to from 1.8 on."""
    return penalty == _UNSET and ratio is not None


def _pass_on_notices(original: type, model: Any, **changed: Any) -> None:
    """scikit-learn knows which arguments it is about to drop and which it ignores, and says so
    before it refuses an X of None. The solver named here takes every penalty."""
    given = {name: getattr(model, name) for name in original().get_params()}
    quiet = {"solver": "saga", "dual": False, "n_jobs": None}
    with suppress(ValueError):
        original(**given | quiet | changed).fit(None, None)
