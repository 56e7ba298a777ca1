"""What formulaic does for a fit: it expands a formula into terms, and codes them with full rank.

It never sees a user's data, and evaluates nothing that a user wrote.
"""

import re
from collections.abc import Callable, Container, Sequence
from itertools import takewhile
from typing import Any, NamedTuple

from ..messages import InputError, for_shell, quoted

_ONE = "column\N{NO-BREAK SPACE}1"  # formulaic takes a column that is named 1 for the intercept.


class Token(NamedTuple):
    """A factor as it was written."""

    text: str
    is_name: bool


Term = tuple[Token, ...]


def read_terms(
    formula: Any, columns: Sequence[str], find: Callable[[str], str]
) -> tuple[list[Term], bool]:
    """The terms as they were written, and whether there is an intercept. A dot is `columns`.

    `find` gives the column for a name as it is written, also for one that is only taken away.
    """
    import formulaic  # It brings pandas, and takes a second.

    if not isinstance(formula, str):
        raise InputError(f"formula must be text, such as 'age + sex', not {formula!r}.")
    try:
        text, available = _spelt_alike(formula, columns, find)
        context = {"__formulaic_variables_available__": available}
        parsed = formulaic.Formula(text, _ordering="none", _context=context)
    except InputError:
        raise
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"The formula {quoted(formula)} cannot be read: {cause}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        target = for_shell("", " Give the classes to fit as y.")
        raise InputError(f"The formula must be one right-hand side, without ~ or |.{target}")
    terms, has_intercept = [], False
    for term in parsed:
        kinds = [factor.eval_method.value for factor in term.factors]
        if str(term) == "1":
            has_intercept = True
        elif "literal" in kinds:
            raise InputError(f"The formula's term {quoted(term)} has a constant outside I(...).")
        else:
            texts = (factor.expr.replace(_ONE, "1") for factor in term.factors)
            terms.append(tuple(map(Token, texts, (kind == "lookup" for kind in kinds))))
    if not terms:
        raise InputError(f"The formula {quoted(formula)} has no term besides the intercept.")
    return terms, has_intercept


def _spelt_alike(
    formula: str, columns: Sequence[str], find: Callable[[str], str]
) -> tuple[str, list[str]]:
    """The formula, and the dot's columns as it spells them: formulaic goes by spelling alone."""
    from formulaic.parser.algos import tokenize

    spelt = {}
    for one in takewhile(lambda one: one.token != "~", reversed(list(tokenize(formula)))):
        if quote := re.fullmatch(r"""Q\(\s*(['"])([^`\\]+?)\1\s*\)""", one.token):
            formula, spelt[find(quote[2])] = formula.replace(one.token, f"`{quote[2]}`"), quote[2]
        elif one.kind is one.Kind.NAME:
            spelt[find(one.token)] = one.token
    available = [_ONE if name == "1" else spelt.get(name, name) for name in columns]
    return formula.replace("`1`", f"`{_ONE}`"), available


def coding(
    terms: Sequence[Term], categories: Container[Token], has_intercept: bool
) -> list[tuple[Term, dict[Token, bool]]]:
    """The products of each term, by degree: their factors, and whether each lacks its baseline.

    That depends only on which factors are categories, so two rows of stand-ins settle it.
    """
    import formulaic
    import pandas as pd

    terms = sorted(terms, key=len)
    tokens = list(dict.fromkeys(token for term in terms for token in term))
    alias = {token: f"v{at}" for at, token in enumerate(tokens)}
    rows = {
        alias[one]: pd.Categorical(["a", "b"]) if one in categories else [1, 2] for one in alias
    }
    written = " + ".join(":".join(map(alias.__getitem__, term)) for term in terms)
    matrix: Any = formulaic.Formula(f"{has_intercept:d} + {written}").get_model_matrix(
        pd.DataFrame(rows)
    )
    products = []
    for term, coded in zip(terms, matrix.model_spec.structure[has_intercept:], strict=True):
        for scoped in coded.scoped_terms:
            reduced = {one.factor.expr: one.reduced for one in scoped.factors}
            kept = {token: reduced[alias[token]] for token in term if alias[token] in reduced}
            products.append((term, kept))
    return products
