"""From the text of a factor to a tree. Only the transforms that are listed here get through."""

import ast
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._runtime.types import Floats
from ..columns import Category, Column, Features
from ..messages import InputError, flag, quoted, some
from . import splines
from .grammar import Token
from .terms import Factor, Formula, Product
from .trees import FUNCTIONS, Tree

_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.BitAnd: "minimum",  # of conditions
    ast.BitOr: "maximum",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e}


def _scale(tree: Tree, x: Floats, center: Any = True, scale: Any = True, ddof: float = 1) -> Tree:
    shift = (x.mean() if center else 0) if isinstance(center, bool) else center
    spread = np.sqrt(((x - shift) ** 2).sum() / (len(x) - ddof))
    unit = (spread if scale else 1) if isinstance(scale, bool) else scale
    return ["divide", ["subtract", tree, float(shift)], float(unit)]


def _center(tree: Tree, x: Floats) -> Tree:
    return _scale(tree, x, scale=False)


def _standardize(
    tree: Tree, x: Floats, center: Any = True, rescale: Any = True, ddof: float = 0
) -> Tree:
    return _scale(tree, x, center, rescale, ddof)


# These learn from the training rows. Their further arguments are constants.
_SCALINGS: dict[str, Callable[..., Tree]] = {
    "center": _center,
    "scale": _scale,
    "standardize": _standardize,
}
_BASES: dict[str, Callable[..., Tree]] = {"poly": splines.poly, "bs": splines.bs, "cr": splines.cr}
_ALLOWED = (
    "Formulas never run code. They may use arithmetic, comparisons, I, C, Q, "
    + ", ".join(
        [*_SCALINGS, *_BASES, *(one for one in FUNCTIONS if one not in _OPERATORS.values())]
    )
    + ", power, minimum and maximum. Compute anything else as a column."
)


class _Refused(ValueError):
    """A piece of syntax that is not among those allowed."""


@dataclass
class Expression:
    """A factor, before the table's columns are known."""

    token: Token
    node: ast.expr
    columns: list[str] = field(default_factory=list)  # That it names.
    is_categorical: bool = False  # Whether it was within C(...).
    baseline: list[Any] = field(default_factory=list)  # The one that this named, if any.
    levels: list[Any] = field(default_factory=list)  # And their order.

    @classmethod
    def of(cls, token: Token) -> "Expression":
        if token.is_name:
            return cls(token, ast.Name(token.text), [token.text])
        with _blaming(token):
            text = re.sub(r"`([^`]*)`", lambda found: f"Q({found[1]!r})", token.text)
            found = cls(token, ast.parse(text.strip(), mode="eval").body)
            if isinstance(call := found.node, ast.Call) and _dotted(call.func) == "C" and call.args:
                found.node, found.is_categorical = call.args[0], True
                named = {keyword.arg: keyword.value for keyword in call.keywords}
                found.levels = list(_constant(named.pop("levels", ast.List([], ast.Load()))))
                found.baseline = _baseline([*call.args[1:], *named.values()])
            found.columns = list(_columns(found.node))
            if not found.columns:
                raise ValueError("it names no column")
            return found

    @property
    def column(self) -> str | None:
        """If it is nothing but a column."""
        return _column(self.node)


@dataclass(frozen=True)
class Compiler:
    """`columns` and the `places` of their inputs go by the names that the formula has for them."""

    columns: Mapping[str, Column]
    places: Mapping[str, int]
    inputs: Features  # Of the training rows.

    def is_category(self, expression: Expression) -> bool:
        column = self.columns.get(expression.column or "")
        return expression.is_categorical or isinstance(column, Category)

    def factor(self, expression: Expression, lacks_baseline: bool) -> Factor:
        node, column = expression.node, self.columns.get(expression.column or "")
        name = expression.token.text if column is None else column.name
        with _blaming(expression.token):
            if not self.is_category(expression):
                tree = self._tree(node, is_outermost=True)
                if isinstance(tree, float) or tree[0] != "pieces":
                    return Factor(tree, [name], False)
                return Factor(tree, [f"{name}[{k + 1}]" for k in range(tree[3].shape[2])], False)
            if isinstance(column, Category):
                levels = [level for level in column.in_order() if level != column.baseline]
                tree = ["inputs", *(self._input(expression.columns[0], one) for one in levels)]
                labels = [column.feature_name(one) for one in (column.baseline or "", *levels)]
            elif _is_condition(node) and not (expression.baseline or expression.levels):
                tree, labels = self._tree(node), [f"{name}=False", f"{name}=True"]
            else:
                raise ValueError("C takes a column, or a comparison and nothing more")
        if lacks_baseline:
            return Factor(tree, labels[1:], True)
        return Factor(["all levels", tree], labels, True)

    def _tree(self, node: ast.expr, is_outermost: bool = False) -> Tree:
        if (name := _column(node)) is not None:
            if isinstance(column := self.columns[name], Category):
                raise ValueError(
                    f"{quoted(column.name)} is a category, and no number. If it should be one, "
                    f"give {flag('--number', column.name)}"
                )
            return ["inputs", self.places[name]]
        match node:
            case ast.Constant(int() | float() as value):
                return float(value)
            case ast.Attribute() if _dotted(node) in _CONSTANTS:
                return _CONSTANTS[_dotted(node)]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return [
                    "multiply",
                    -1.0 if isinstance(sign, ast.USub) else 1.0,
                    self._tree(operand),
                ]
            case ast.BinOp(_, ast.BitAnd() | ast.BitOr()) if not _is_condition(node):
                raise ValueError("& and | join comparisons, each in its own parentheses")
            case ast.BinOp(_, ast.BitXor()):
                raise ValueError("write a power with **")
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return [_OPERATORS[type(operator)], self._tree(left), self._tree(right)]
            case ast.Compare(left, [relation], [right]) if type(relation) in _OPERATORS:
                return self._comparison(_OPERATORS[type(relation)], left, right)
            case ast.Call(function, [first, *rest], keywords):
                name = _dotted(function).removeprefix("np.").removeprefix("numpy.")
                return self._call(name, first, rest, keywords, is_outermost)
        raise _Refused

    def _comparison(self, relation: str, left: ast.expr, right: ast.expr) -> Tree:
        name = _column(left) or ""
        column = self.columns.get(name)
        if not (isinstance(column, Category) and relation in ("equal", "not_equal")):
            return [relation, self._tree(left), self._tree(right)]
        if (place := column.place_of(_constant(right))) is None:
            raise ValueError(
                f"the levels of {quoted(column.name)} are {some(column.in_order(), 15)}"
            )
        others = [level for level in column.levels if level != column.baseline]
        is_baseline = column.levels[place] == column.baseline
        tree: Tree = 0.0
        for level in others if is_baseline else [column.levels[place]]:
            tree = ["add", tree, ["inputs", self._input(name, level)]]
        return tree if is_baseline == (relation == "not_equal") else ["subtract", 1.0, tree]

    def _call(
        self,
        name: str,
        first: ast.expr,
        rest: list[ast.expr],
        keywords: list[ast.keyword],
        is_outermost: bool,
    ) -> Tree:
        if name == "I" and not (rest or keywords):
            return self._tree(first)
        if name in FUNCTIONS and not keywords:
            if (count := len(FUNCTIONS[name].partials)) != 1 + len(rest):
                raise ValueError(f"{name} takes {count} argument{'s' * (count > 1)}")
            return [name, *map(self._tree, [first, *rest])]
        if name in _BASES and not is_outermost:
            raise ValueError(f"{name} has several columns, so nothing else can be applied to it")
        if not (learn := (_SCALINGS | _BASES).get(name)):
            raise _Refused
        tree = self._tree(first)
        x = Formula("", [Product("", [Factor(tree, [""], False)])]).features(self.inputs)[:, 0]
        if not np.isfinite(x).all():
            raise ValueError(f"{ast.unparse(first)} is not a finite number in every row")
        named = {str(keyword.arg): _constant(keyword.value) for keyword in keywords}
        arguments = inspect.signature(learn).bind(tree, x, *map(_constant, rest), **named)
        return learn(*arguments.args, **arguments.kwargs)

    def _input(self, name: str, level: str) -> int:
        column = self.columns[name]
        assert isinstance(column, Category)
        position = column.levels.index(level)
        return self.places[name] + position - (position > column.reference)


@contextmanager
def _blaming(token: Token) -> Iterator[None]:
    try:
        yield
    except _Refused:
        raise InputError(f"The formula cannot use {quoted(token.text)}. {_ALLOWED}") from None
    except (ValueError, TypeError, SyntaxError, ArithmeticError, RecursionError) as error:
        raise InputError(f"In the formula's {quoted(token.text)}: {error}.") from None


def _dotted(node: ast.expr) -> str:
    """A name such as np.log or Sepal.Length, or else nothing."""
    if isinstance(node, ast.Attribute) and (owner := _dotted(node.value)):
        return f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""


def _column(node: ast.expr) -> str | None:
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(str() as name)], []):
            return name
    return None if _dotted(node) in ("", *_CONSTANTS) else _dotted(node)


def _columns(node: ast.expr) -> Iterator[str]:
    if (name := _column(node)) is not None:
        yield name
    elif isinstance(node, ast.Call):
        known = "I", *FUNCTIONS, *_SCALINGS, *_BASES
        if _dotted(node.func).removeprefix("np.").removeprefix("numpy.") not in known:
            raise _Refused
        for argument in node.args:
            yield from _columns(argument)
    elif isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
        for child in ast.iter_child_nodes(node):
            yield from _columns(child) if isinstance(child, ast.expr) else ()
    elif not (isinstance(node, ast.Constant | ast.List | ast.Tuple) or _dotted(node)):
        raise _Refused


def _is_condition(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        return _is_condition(node.left) and _is_condition(node.right)
    return isinstance(node, ast.Compare)


def _constant(node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(f"{ast.unparse(node)} must be written out as a constant") from None


def _baseline(contrasts: list[ast.expr]) -> list[Any]:
    """C(x, Treatment("a")) or C(x, contr.treatment(base="a"))."""
    match contrasts:
        case []:
            return []
        case [ast.Call(function, arguments, keywords)] if _dotted(function) in (
            "Treatment",
            "contr.treatment",
        ):
            return [_constant(one) for one in [*arguments, *(k.value for k in keywords)][:1]]
    raise ValueError("C takes only levels=[...] and a baseline, as in C(x, Treatment('a'))")
