"""A model of standardised columns, restated as the same model of the columns as they are."""

from copy import copy
from dataclasses import replace
from typing import Any

from scipy import sparse

from .._inference.ranking import deviations_in_use, ranking_units
from .._inference.wald import in_units
from .._tables.columns import Number
from .._tables.encoders import TableEncoder


def in_own_units(classifier: Any, encoder: TableEncoder) -> tuple[Any, TableEncoder]:
    """Both give the same scores as before. Features keep their ranks."""
    shift, scale = encoder.standardisation()
    if not shift.any() and (scale == 1).all():
        return classifier, encoder
    model, coef = copy(classifier), classifier.coef_
    model.coef_ = (
        sparse.csr_array(coef.multiply(1 / scale)) if sparse.issparse(coef) else coef / scale
    )
    model.intercept_ = classifier.intercept_ - model.coef_ @ shift
    model._deviations = deviations_in_use(coef, (ranking_units(classifier) * scale) ** 2)
    model._inference = in_units(classifier._inference, shift, scale)
    return model, with_numbers(encoder, centre=0.0, scale=1.0)


def with_numbers(encoder: TableEncoder, **changes: Any) -> TableEncoder:
    columns = [replace(c, **changes) if isinstance(c, Number) else c for c in encoder.columns]
    return replace(encoder, columns=columns)
