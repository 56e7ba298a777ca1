"""The analysis of a model of a table: in the columns' own units, and by its terms and levels."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._inference.design import Design, Variable
from .._inference.wald import is_valid
from .._tables.columns import Category, Features, Gaps, Text
from .._tables.data import Table
from .._tables.encoders import TableEncoder
from .._tables.formula.encoder import FormulaEncoder
from .._tables.messages import quoted, some
from .._validation.names import name_key, name_text
from .analysis import Analysis
from .own_units import in_own_units
from .table_settings import tested_together


def table_analysis(
    classifier: Any,
    encoder: TableEncoder,
    table: Table | None,
    feature_names: Any = None,
    **arguments: Any,
) -> Analysis:
    """The further `arguments` are those of an `Analysis`."""
    model, encoder = in_own_units(classifier, encoder)
    if is_valid(model._inference):  # The rows must be whole to be recognised.
        encoder = replace(encoder, idle=frozenset())
    features = inputs = None
    if table is not None and isinstance(encoder, FormulaEncoder):
        inputs = encoded(table, encoder.inputs)
        features = encoder.expand(inputs, table)
    elif table is not None:
        features = encoded(table, encoder)
    return Analysis(
        model,
        features,
        feature_names=encoder.feature_names if feature_names is None else feature_names,
        design=_design(encoder, inputs),
        groups=tested_together(model.feature_groups, encoder),
        terms=tested_together(None, encoder),
        **arguments,
    )


def encoded(table: Table, encoder: TableEncoder) -> Features:
    """With a warning about the cells that could not be used as they stood."""
    gaps = Gaps()
    features = encoder.encode(table, gaps)
    gaps.report()
    return features


def _design(encoder: TableEncoder, inputs: Features) -> Design:
    """`inputs` are a formula's, for the rows to be analysed."""
    variables, first = {}, 0
    for column in encoder.columns:
        places = first + np.arange(len(column.feature_names()))
        first += len(places)
        if isinstance(column, Category):
            variables[column.name] = _category(column, places, isinstance(encoder, FormulaEncoder))
        elif not isinstance(column, Text):
            variables[column.name] = Variable(column.name, places)
    categories = [variable for variable in variables.values() if variable.levels]
    find = partial(_find, variables, not encoder.has_header and encoder.others)
    if isinstance(encoder, FormulaEncoder):
        return Design(encoder.inputs.feature_names, find, categories, encoder.formula, inputs)
    return Design(encoder.feature_names, find, categories)


def _category(column: Category, places: Any, in_order: bool) -> Variable:
    """Where every level has an indicator, the commonest serves as the baseline."""
    own = [level for level in column.levels if level != column.baseline]
    place = dict(zip(own, places, strict=True))
    lit = [level for level in column.in_order() if level in place] if in_order else own
    levels = lit if column.baseline is None else [column.baseline, *lit]
    inputs = np.array([place[level] for level in lit], np.int64)
    return Variable(column.name, inputs, levels, partial(_position, column, levels))


def _position(column: Category, levels: list[str], value: Any) -> int:
    if (place := column.place_of(value)) is None:
        raise ValueError(
            f"at: {quoted(value)} is no level of {quoted(column.name)}. Its levels are "
            f"{some([column.title(level) for level in column.in_order()], 15)}."
        )
    return levels.index(column.levels[place])


def _find(variables: dict[str, Variable], by_position: Any, given: Any) -> Variable:
    name = name_text(given)
    if by_position and given in range(len(by_position)):
        name = by_position[given]
    alike = [name] if name in variables else [v for v in variables if name_key(v) == name_key(name)]
    if len(alike) != 1:
        raise ValueError(
            f"at names {given!r}, which is none of the model's numbers and categories: "
            f"{some(list(variables), 15)}."
        )
    return variables[alike[0]]
