"""What formulaic does for a fit: it expands a formula into terms, and codes them with full rank.

It never sees a user's data, and evaluates nothing that a user wrote.
"""

from collections.abc import Container, Sequence
from typing import Any, NamedTuple

from ..messages import InputError, for_shell, quoted


class Token(NamedTuple):
    """A factor as it was written."""

    text: str
    is_name: bool


Term = tuple[Token, ...]


def read_terms(formula: Any, columns: Sequence[str]) -> tuple[list[Term], bool]:
    """The terms as they were written, and whether there is an intercept. A dot is `columns`."""
    import formulaic  # It brings pandas, and takes a second.

    if not isinstance(formula, str):
        raise InputError(f"formula must be text, such as 'age + sex', not {formula!r}.")
    try:
        context = {"__formulaic_variables_available__": columns}
        parsed = formulaic.Formula(formula, _ordering="none", _context=context)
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
            pairs = zip(term.factors, kinds, strict=True)
            terms.append(tuple(Token(factor.expr, kind == "lookup") for factor, kind in pairs))
    if not terms:
        raise InputError(f"The formula {quoted(formula)} has no term besides the intercept.")
    return terms, has_intercept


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
