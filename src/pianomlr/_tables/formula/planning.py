"""From a training table and a formula to an encoder and the features."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl

from ..cells import plain_numbers, stored_type
from ..columns import Category, Column, Features, Gaps, Number
from ..data import Table
from ..encoders import TableEncoder
from ..index import index_columns
from ..kinds import Decision, Preparation, describe
from ..messages import InputError, flag, quoted, some
from ..planning import plan_and_encode
from .encoder import FormulaEncoder
from .expressions import Compiler, Expression
from .grammar import Term, Token, coding, read_terms
from .terms import Factor, Formula, Product


@dataclass(frozen=True)
class Plan:
    """A formula whose columns have been found in a table."""

    text: str
    terms: list[Term]
    expressions: dict[Token, Expression]
    names: dict[str, str]  # The table's own, by the formula's.
    has_intercept: bool
    standardize: bool
    choices: Preparation  # For the inputs.

    @classmethod
    def of(cls, text: Any, table: Table, choices: Preparation, aside: Iterable[str] = ()) -> "Plan":
        """A dot does not stand for the columns that are set `aside`."""
        spare = {choices.target, *index_columns(table), *aside}
        usable = [name for name in table.names if name in choices.use and name not in spare]
        terms, has_intercept = read_terms(text, usable, partial(_column, table))
        expressions = {token: Expression.of(token) for term in terms for token in term}
        written = (name for one in expressions.values() for name in one.columns)
        names = {name: _find(table, name, choices) for name in written}
        kinds, baseline = _categories(table, list(expressions.values()), names, choices)
        used = set(names.values())
        for_inputs = replace(
            choices,
            use=used,
            named=used,
            kinds=kinds,
            baseline=baseline,
            standardize=False,
            full_rank=True,
            intercept=True,
            bounds=None,
        )
        has_intercept &= choices.intercept
        return cls(text, terms, expressions, names, has_intercept, choices.standardize, for_inputs)

    def encode(self, table: Table) -> tuple[FormulaEncoder, list[Decision], Features]:
        """Learns levels and transforms from these rows, and applies them."""
        plain, decisions = self._inputs(table)
        inputs = plain.encode(table, Gaps(), plain.target)
        formula = self._formula(plain, inputs)
        width = len(formula.names)
        encoder = FormulaEncoder.over(plain, formula, np.zeros(width), np.ones(width))
        features = encoder.expand(inputs, table)
        if self.standardize:
            centre, scale = _standardisation(formula, features, table.weights)
            encoder = replace(encoder, centre=centre * self.has_intercept, scale=scale)
            features = encoder.standardised(features)
        return encoder, decisions, features

    def _inputs(self, table: Table) -> tuple[TableEncoder, list[Decision]]:
        """With the columns in the formula's order."""
        encoder, decisions, _ = plan_and_encode(table, self.choices)
        found, said = {one.name: one for one in encoder.columns}, {d.name: d for d in decisions}
        columns: list[Column] = []
        for name in dict.fromkeys(self.names.values()):
            if not isinstance(column := found.get(name), Number | Category):
                cause = said[name].detail if column is None else "it is free text"
                hint = "" if column is None else f" {flag('--category', name)} makes it a category."
                raise InputError(f"The formula cannot use column {quoted(name)}: {cause}.{hint}")
            if isinstance(column, Category):
                for one in self.expressions.values():
                    if one.levels and self.names[one.columns[0]] == name:
                        column = _in_order(column, one.levels)
                if name not in self.choices.baseline and sum(map(bool, column.levels)) > 1:
                    column = replace(column, reference=column.levels.index(column.in_order()[0]))
                said[name] = replace(said[name], detail=describe(column))
            columns.append(column)
        for name in said.keys() - self.names.values():
            said[name] = replace(said[name], detail="not in the formula")
        return replace(encoder, columns=columns), list(said.values())

    def _formula(self, plain: TableEncoder, inputs: Features) -> Formula:
        starts = np.cumsum([0, *(len(one.feature_names()) for one in plain.columns)]).tolist()
        position = {one.name: at for at, one in enumerate(plain.columns)}
        compiler = Compiler(
            {written: plain.columns[position[name]] for written, name in self.names.items()},
            {written: starts[position[name]] for written, name in self.names.items()},
            inputs,
        )

        @cache
        def factor(token: Token, lacks_baseline: bool) -> Factor:
            return compiler.factor(self.expressions[token], lacks_baseline)

        categories = {token for token, one in self.expressions.items() if compiler.is_category(one)}
        products = [
            Product(":".join(token.text for token in term), [factor(*one) for one in kept.items()])
            for term, kept in coding(self.terms, categories, self.has_intercept)
        ]
        return Formula(self.text, products)


def _column(table: Table, name: str) -> str:
    if (found := table.find(name)) is None:
        raise InputError(
            f"The formula names {quoted(name)}, but {table.file} has no such column. Its columns "
            f"are {some(table.names, 15)}."
        )
    return found


def _find(table: Table, name: str, choices: Preparation) -> str:
    if table.twin(found := _column(table, name)):
        raise InputError(f"{table.file} has several columns named {quoted(found)}. Rename them.")
    if found == choices.target or found not in choices.use:
        role = "the target" if found == choices.target else "left out as asked"
        raise InputError(f"The formula names {quoted(found)}, which is {role}.")
    return found


def _categories(
    table: Table, factors: list[Expression], names: dict[str, str], choices: Preparation
) -> tuple[dict[str, str], dict[str, Any]]:
    """The user's kinds and baselines, with those of C(...). A boolean on its own is a category."""
    kinds, baseline = dict(choices.kinds), dict(choices.baseline)
    within = {names[n] for one in factors if not one.column for n in one.columns}
    bare = {names[e.column] for e in factors if e.column and not e.is_categorical}
    for one in factors:
        if one.column is None:
            continue
        name = names[one.column]
        is_flag = stored_type(table, name) == pl.Boolean and name not in {*within, *choices.kinds}
        is_number = not is_flag and name not in {*choices.kinds, *table.nominal}
        if one.is_categorical and is_number and name in bare and plain_numbers(table, name):
            raise InputError(
                f"The formula has {quoted(name)} both as a number and within C(...). "
                "Copy the column for one of them."
            )
        if one.is_categorical or is_flag:
            kinds[name] = "category"
        for level in one.baseline:
            if str(baseline.setdefault(name, level)) != str(level):
                raise InputError(f"Column {quoted(name)} is given two different baselines.")
    return kinds, baseline


def _in_order(column: Category, levels: list[Any]) -> Category:
    places = dict.fromkeys(place for place in map(column.place_of, levels) if place is not None)
    order = [column.levels[place] for place in places if column.levels[place]]
    if lacking := [level for level in column.in_order() if level and level not in order]:
        raise InputError(f"The formula's levels of {quoted(column.name)} lack {some(lacking)}.")
    return replace(column, order=order)


def _standardisation(formula: Formula, features: Features, weights: Any) -> tuple[Any, Any]:
    """Indicators stay as they are, and their products with numbers keep their zeros."""
    centre, scale = np.zeros(features.shape[1]), np.ones(features.shape[1])
    columns = features if isinstance(features, np.ndarray) else features.tocsc()
    for product, places in zip(formula.products, formula.places, strict=True):
        are_categories = [factor.is_category for factor in product.factors]
        for place in () if all(are_categories) else places:
            x = columns[:, [place]]
            x = (x if isinstance(x, np.ndarray) else x.toarray()).ravel()
            mean = np.average(x, weights=weights)
            if np.ptp(x if weights is None else x[weights > 0]):
                scale[place] = np.sqrt(np.average((x - mean) ** 2, weights=weights))
            centre[place] = 0 if any(are_categories) else mean
    return centre, scale
