"""The record of a fit, from which a fitted model gets its attributes."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from .._inference.ranking import deviations_in_use
from .._inference.wald import Inference
from .._runtime.types import Floats, Mask, Matrix
from .._solvers.result import History, Status

_LONE_CLASS = "only one class has any weight."


class Record(NamedTuple):
    """In the user's terms: over all the classes of y, and with centred intercepts."""

    coef: Matrix
    intercept: Floats
    classes: NDArray[Any]
    objective: float
    gap: float
    status: Status
    history: History
    inference: Inference
    variance: Floats | None = None  # of the columns, if the fit standardised them
    weighted: Mask | None = None  # the classes that had any weight, unless all had

    def attributes(self) -> dict[str, Any]:
        coef, variance = self.coef, self.variance
        is_lone = self.weighted is not None and self.weighted.sum() == 1
        return {
            "coef_": coef,
            "intercept_": self.intercept,
            "classes_": self.classes,
            "n_features_in_": coef.shape[1],
            "n_iter_": len(self.history.objective) - 1,
            "objective_": float(self.objective),
            "dual_gap_": float(self.gap),
            "converged_": self.status is Status.CONVERGED,
            "history_": self.history,
            "_inference": {"withheld": _LONE_CLASS} if is_lone else self.inference,
            "_deviations": None if variance is None else deviations_in_use(coef, variance),
            "_weighted": self.weighted,
        }
