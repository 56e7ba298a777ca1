"""What a fit returns."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from .._runtime.types import Floats


class Status(StrEnum):
    """Why a fit ended. Each member equals its text."""

    __module__ = "pianomlr"

    CONVERGED = "converged"  # within `tol` of the optimum; of a local one for L0
    SMALL_CHANGE = "small_change"  # the paper's rule, which says nothing of the optimum
    MAX_ITER = "max_iter"
    MAX_TIME = "max_time"
    NO_OPTIMUM = "no_optimum"  # unpenalised weights separate some classes
    STALLED = "stalled"  # rounding errors exceed the progress left


class History(NamedTuple):
    """The objective and the seconds elapsed at the start (entry 0) and after each iteration."""

    objective: Floats
    seconds: Floats


History.__module__ = "pianomlr"


@dataclass(frozen=True)
class Result:
    """The outcome of `solve`: `coef` is (classes, features) and `intercept` is (classes,).

    `dual_gap` bounds `objective` minus the optimum, and is NaN where no bound exists.
    """

    __module__ = "pianomlr"

    coef: Floats
    intercept: Floats
    objective: float
    status: Status
    history: History
    dual_gap: float
