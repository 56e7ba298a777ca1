"""A model of standardised columns, restated as the same model of the columns as they are."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._fitting.warm_start import Layout, carried_over
from .._inference.ranking import deviations_in_use, ranking_units
from .._inference.wald import in_units
from .._runtime.types import Floats, Matrix
from .._tables.columns import Number
from .._tables.encoders import TableEncoder
from .._tables.formula.encoder import FormulaEncoder


def in_own_units(classifier: Any, encoder: TableEncoder) -> tuple[Any, TableEncoder]:
    """Both give the same scores as before. Features keep their ranks."""
    shift, scale = encoder.standardisation()
    if not shift.any() and (scale == 1).all():
        return classifier, encoder
    model, coef = copy(classifier), classifier.coef_
    model.coef_, model.intercept_ = _unscaled(coef, classifier.intercept_, shift, scale)
    model._deviations = deviations_in_use(coef, (ranking_units(classifier) * scale) ** 2)
    model._inference = in_units(classifier._inference, shift, scale)
    return model, with_numbers(encoder, centre=0.0, scale=1.0)


def hand_on_weights(last: Any, old: TableEncoder, classifier: Any, new: TableEncoder) -> None:
    """For a warm start: gives `classifier` the last fit's weights, as those of the new features."""
    own = copy(last)
    own.coef_, own.intercept_ = _unscaled(last.coef_, last.intercept_, *old.standardisation())
    own.feature_names_in_, names = np.array(old.feature_names), np.array(new.feature_names)
    if found := carried_over(own, Layout(last.classes_, len(names), names)):
        shift, scale = new.standardisation()
        classifier.coef_, classifier.intercept_ = _unscaled(*found, -shift / scale, 1 / scale)
        of_classes = vars(last).keys() & {"classes_", "_weighted", "_link"}
        vars(classifier).update({name: vars(last)[name] for name in of_classes})


def with_numbers(encoder: TableEncoder, **changes: Any) -> TableEncoder:
    if isinstance(encoder, FormulaEncoder):
        return encoder.rescaled(**changes)
    columns = [replace(c, **changes) if isinstance(c, Number) else c for c in encoder.columns]
    return replace(encoder, columns=columns)


def _unscaled(
    coef: Matrix, intercept: Floats, shift: Floats, scale: Floats
) -> tuple[Matrix, Floats]:
    """From the weights of (x - shift) / scale, those of x."""
    coef = sparse.csr_array(coef.multiply(1 / scale)) if sparse.issparse(coef) else coef / scale
    return coef, intercept - coef @ shift
