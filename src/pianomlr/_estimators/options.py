"""Checking the options of a fit, and turning them into a penalty and a monitor."""

from __future__ import annotations

from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._data import Data
from .._objective.penalty import GroupPenalty, Penalty
from .._objective.problem import Problem
from .._solvers.monitor import Monitor
from .._solvers.registry import SOLVERS
from .._validation.arguments import check_choice, check_flag, check_number


@dataclass(frozen=True)
class Options:
    """The arguments that the public functions share. Invalid ones cannot be constructed."""

    alpha: float = 1.0
    l1_ratio: float = 0.0
    grouped: bool = False
    max_nonzero: int | None = None
    l0_alpha: float = 0.0
    penalty_factor: Any = None
    fit_intercept: bool = True
    standardize: bool = False
    solver: str = "auto"
    tol: float = 1e-6
    max_iter: int = 10_000
    max_time: float | None = None
    sparse_coef: bool = False
    n_jobs: int | None = None
    random_state: Any = 0
    verbose: int = 0
    prove: bool = False

    @classmethod
    def picked_from(cls, parameters: dict[str, Any]) -> Options:
        names = {field.name for field in fields(cls)}
        return cls(**{name: value for name, value in parameters.items() if name in names})

    def __post_init__(self) -> None:
        for name in ("alpha", "l0_alpha", "tol"):
            check_number(name, getattr(self, name))
        check_number("l1_ratio", self.l1_ratio, most=1)
        check_number("max_iter", self.max_iter, whole=True)
        if self.max_nonzero is not None:
            check_number("max_nonzero", self.max_nonzero, whole=True)
        if self.max_time is not None:
            check_number("max_time", self.max_time, most=np.inf)
        for name in ("grouped", "fit_intercept", "standardize", "sparse_coef", "prove"):
            check_flag(name, getattr(self, name))
        if self.prove and (self.max_nonzero is not None or self.l0_alpha):
            raise ValueError("prove=True needs a convex penalty; max_nonzero and l0_alpha are not.")
        check_choice("solver", self.solver, SOLVERS)
        if not isinstance(self.verbose, bool | np.bool_):
            check_number("verbose", self.verbose, whole=True)
        whole = isinstance(self.n_jobs, Integral) and not isinstance(self.n_jobs, bool)
        if self.n_jobs is not None and not (whole and self.n_jobs != 0):
            raise ValueError(f"n_jobs must be None or a nonzero whole number, not {self.n_jobs!r}.")

    def problem(self, data: Data) -> Problem:
        """Standardising a column is the same as scaling its penalty, so X stays as it is."""
        factor, deviation = self._factors(data.n_features), np.ones(data.n_features)
        if self.standardize:
            summary = data.summary
            varies = (summary.spread > 0) & (summary.variance > 0)
            deviation[varies] = np.sqrt(summary.variance[varies])
        penalty = (GroupPenalty if self.grouped else Penalty)(
            l1=float(self.alpha * self.l1_ratio) * factor * deviation,
            l2=float(self.alpha * (1 - self.l1_ratio)) * factor * deviation**2,
            l0=float(self.l0_alpha) * factor,
            counted=factor > 0,
            max_nonzero=None if self.max_nonzero is None else int(self.max_nonzero),
        )
        return Problem(data, penalty, bool(self.fit_intercept), bool(self.sparse_coef))

    def monitor(self) -> Monitor:
        seed = self.random_state
        if not isinstance(seed, Integral):
            try:
                seed = check_random_state(seed).randint(2**31 - 1)
            except ValueError as error:
                raise ValueError(f"random_state is invalid: {error}") from None
        return Monitor(
            float(self.tol),
            self.max_iter,
            self.max_time,
            verbose=self.verbose,
            prove=bool(self.prove),
            seed=int(seed),
        )

    def _factors(self, n_features: int) -> Any:
        if self.penalty_factor is None:
            return np.ones(n_features)
        try:
            factor = np.asarray(self.penalty_factor, dtype=np.float64)
        except (TypeError, ValueError):
            raise ValueError("penalty_factor must hold one number per feature.") from None
        if factor.shape != (n_features,):
            raise ValueError(
                f"penalty_factor has shape {factor.shape}, but X has {n_features} features."
            )
        if not (np.isfinite(factor) & (factor >= 0)).all():
            raise ValueError("penalty_factor must be finite and not negative.")
        return factor
