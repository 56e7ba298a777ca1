"""The encoder of a table whose features are those of a formula."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..columns import Features, Gaps
from ..data import Table
from ..encoders import TableEncoder
from ..messages import InputError, counted, quoted
from .terms import Formula


@dataclass(frozen=True, kw_only=True)
class FormulaEncoder(TableEncoder):
    """Its `columns` give the formula's inputs: numbers as they are, and indicators."""

    formula: Formula
    centre: NDArray[np.float64] = field(repr=False)  # Of each feature, as is the next.
    scale: NDArray[np.float64] = field(repr=False)

    @classmethod
    def over(
        cls, inputs: TableEncoder, formula: Formula, centre: Any, scale: Any
    ) -> "FormulaEncoder":
        if not np.shape(centre) == np.shape(scale) == (len(scale),):
            raise TypeError("the centres do not match the scales")
        formula.check(len(inputs.feature_names), len(scale))
        shared = (getattr(inputs, name) for name in TableEncoder.__match_args__)
        return cls(*shared, formula=formula, centre=centre, scale=scale)

    @cached_property
    def inputs(self) -> TableEncoder:
        return TableEncoder(*(getattr(self, name) for name in TableEncoder.__match_args__))

    @cached_property
    def feature_names(self) -> list[str]:
        return self.formula.names

    def standardisation(self) -> NDArray[np.float64]:
        return np.array([self.centre, self.scale])

    def rescaled(self, **changes: Any) -> "FormulaEncoder":
        """With one `centre` or `scale` for all the features."""
        arrays: Any = {name: np.full(len(self.scale), value) for name, value in changes.items()}
        return replace(self, **arrays)

    def for_weights(self, used: NDArray[np.bool_]) -> "FormulaEncoder":
        return self

    def encode(self, table: Table, gaps: Gaps, target: str | None = None) -> Features:
        return self.expand(self.inputs.encode(table, gaps, target), table)

    def expand(self, inputs: Features, table: Table) -> Features:
        features = self.formula.features(inputs)
        if not np.isfinite(features if isinstance(features, np.ndarray) else features.data).all():
            raise self._not_finite(features, table)
        return self.standardised(features)

    def standardised(self, features: Features) -> Features:
        """Dense ones are overwritten."""
        if isinstance(features, np.ndarray):
            features -= self.centre
            features /= self.scale
            return features
        import scipy.sparse as sp

        # Only features that are seldom zero have a centre.
        features = features - sp.csr_array(self.centre[None])[np.zeros(features.shape[0], np.intp)]
        features.data /= self.scale[features.indices]
        return features

    def _not_finite(self, features: Features, table: Table) -> InputError:
        import scipy.sparse as sp

        entries = sp.coo_array(features)
        rows, columns = (at[~np.isfinite(entries.data)] for at in (entries.row, entries.col))
        others = len(np.unique(rows)) - 1
        more = f", nor in {counted(others, 'other row')}" if others else ""
        return InputError(
            f"{table.where(rows[0])}: {quoted(self.feature_names[columns[0]])} in the formula is "
            f"not a finite number{more}."
        )

    def to_dict(self) -> dict[str, Any]:
        own = self.formula.to_dict() | {"centre": self.centre, "scale": self.scale}
        return self.inputs.to_dict() | {"formula": own}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "FormulaEncoder":
        inputs = TableEncoder.from_dict({key: stored[key] for key in stored if key != "formula"})
        own = stored["formula"]
        return cls.over(inputs, Formula.from_dict(own), own["centre"], own["scale"])
