"""Checking the options of a fit, and turning them into a penalty and a monitor."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_random_state

from .._data import Data
from .._objective.penalty import ColumnGroupPenalty, GroupPenalty, Penalty
from .._objective.problem import Problem
from .._runtime.types import Indices
from .._solvers.monitor import Monitor
from .._solvers.registry import SOLVERS
from .._validation.arguments import check_choice, check_flag, check_number
from .._validation.per_feature import Features, as_factors, as_groups
from .class_bounds import ClassBounds
from .training_data import Training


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
    firth: bool = False
    # These two can be checked only against the data, so `matched` sets them.
    bounds: ClassBounds | None = None
    feature_groups: Indices | None = None

    @classmethod
    def picked_from(cls, parameters: dict[str, Any]) -> Options:
        return cls(**{name: parameters[name] for name in _UNMATCHED if name in parameters})

    def matched(self, parameters: Mapping[str, Any], training: Training) -> Options:
        """With the parameters that speak of features, for this training set."""
        bounds, group = parameters.get("bounds"), parameters.get("feature_groups")
        if bounds is None and group is None and self.penalty_factor is None:
            return self
        n_features = training.data.n_features
        features = Features(n_features, training.columns)
        options = replace(self, penalty_factor=as_factors(self.penalty_factor, features))
        if bounds is not None:
            bounds = ClassBounds.of(bounds, features, training.classes.labels)
        if group is not None:
            group, factor = as_groups(group, features)[0], options._factors(n_features)
            first = np.unique(group, return_index=True)[1][group]
            if len(odd := np.flatnonzero(factor != factor[first])):
                one, other = int(first[odd[0]]), int(odd[0])
                raise ValueError(
                    "penalty_factor must be the same within each of feature_groups, but is "
                    f"{factor[one]:g} for {features.title(one)} and {factor[other]:g} for "
                    f"{features.title(other)}."
                )
        return replace(options, bounds=bounds, feature_groups=group).among(training.modelled)

    def among(self, labels: NDArray[Any]) -> Options:
        """For data with only these classes, in this order."""
        return self if self.bounds is None else replace(self, bounds=self.bounds.among(labels))

    def __post_init__(self) -> None:
        for name in ("alpha", "l0_alpha", "tol"):
            check_number(name, getattr(self, name))
        check_number("l1_ratio", self.l1_ratio, most=1)
        check_number("max_iter", self.max_iter, whole=True)
        if self.max_nonzero is not None:
            check_number("max_nonzero", self.max_nonzero, whole=True)
        if self.max_time is not None:
            check_number("max_time", self.max_time, most=np.inf)
        for name in ("grouped", "fit_intercept", "standardize", "sparse_coef", "prove", "firth"):
            check_flag(name, getattr(self, name))
        if self.firth:
            self._check_firth()
        if self.prove and self._has_l0:
            raise ValueError("prove=True needs a convex penalty; max_nonzero and l0_alpha are not.")
        if self.bounds is not None and self._has_l0:
            raise ValueError("bounds need a convex penalty; max_nonzero and l0_alpha are not.")
        if self.feature_groups is not None and not self.grouped:
            raise ValueError("feature_groups needs grouped=True, which selects whole groups.")
        check_choice("solver", self.solver, SOLVERS)
        for name in ("bounds", "feature_groups"):
            if self.solver != "auto" and getattr(self, name) is not None:
                raise ValueError(
                    f"solver={self.solver!r} cannot solve a problem with {name}; solver='auto' can."
                )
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
        kind: Callable[..., Penalty] = GroupPenalty if self.grouped else Penalty
        l1, group = float(self.alpha * self.l1_ratio) * factor * deviation, self.feature_groups
        # Groups change nothing in a ridge, nor if each has one column.
        if group is not None and (l1.any() or self._has_l0) and group.max() + 1 < len(group):
            kind = partial(ColumnGroupPenalty, group=group)
            l1 *= np.sqrt(np.bincount(group))[group]
        penalty = kind(
            l1=l1,
            l2=float(self.alpha * (1 - self.l1_ratio)) * factor * deviation**2,
            l0=float(self.l0_alpha) * factor,
            counted=factor > 0,
            max_nonzero=None if self.max_nonzero is None else int(self.max_nonzero),
            bounds=self.bounds and self.bounds.on_scores(),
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

    def _check_firth(self) -> None:
        if self.alpha or self._has_l0:
            raise ValueError(
                "firth=True takes no other penalty: give alpha=0, without max_nonzero or l0_alpha."
            )
        others = {"bounds": self.bounds is not None, "prove": self.prove}
        for name, is_given in (others | {f"solver={self.solver!r}": self.solver != "auto"}).items():
            if is_given:
                raise ValueError(f"firth=True does not work with {name}.")

    @property
    def _has_l0(self) -> bool:
        return self.max_nonzero is not None or bool(self.l0_alpha)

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


_UNMATCHED = [f.name for f in fields(Options) if f.name not in ("bounds", "feature_groups")]
