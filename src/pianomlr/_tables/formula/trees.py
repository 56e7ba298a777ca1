"""A formula's arithmetic as nested lists, and their values and derivatives. No code is run.

A tree is a number, or a list that begins with its kind:

    ["inputs", j, ...]                         those columns of the inputs
    ["all levels", tree]                       indicators, after one for the level that they lack
    ["pieces", tree, origins, table, limits]   a polynomial on each piece, in several columns
    [name, tree, ...]                          one of `FUNCTIONS`

Model files hold them, so a kind may be added, but its meaning can never change.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..._runtime.types import Floats
from ..messages import warn

Tree: TypeAlias = Any


class Function(NamedTuple):
    value: Callable[..., Any]
    partials: tuple[Callable[..., Any] | None, ...]  # by each argument; None for a step


def _smooth(value: Callable[..., Any], *partials: Callable[..., Any]) -> Function:
    return Function(value, partials)


def _step(value: Callable[..., Any], arguments: int) -> Function:
    return Function(value, (None,) * arguments)


FUNCTIONS = {
    "add": _smooth(np.add, lambda a, b: 1, lambda a, b: 1),
    "subtract": _smooth(np.subtract, lambda a, b: 1, lambda a, b: -1),
    "multiply": _smooth(np.multiply, lambda a, b: b, lambda a, b: a),
    "divide": _smooth(np.divide, lambda a, b: 1 / b, lambda a, b: -a / b**2),
    "power": _smooth(np.power, lambda a, b: b * a ** (b - 1), lambda a, b: a**b * np.log(a)),
    "minimum": _smooth(np.minimum, lambda a, b: a < b, lambda a, b: a >= b),
    "maximum": _smooth(np.maximum, lambda a, b: a >= b, lambda a, b: a < b),
    "log": _smooth(np.log, lambda a: 1 / a),
    "log2": _smooth(np.log2, lambda a: 1 / (a * np.log(2))),
    "log10": _smooth(np.log10, lambda a: 1 / (a * np.log(10))),
    "log1p": _smooth(np.log1p, lambda a: 1 / (1 + a)),
    "exp": _smooth(np.exp, np.exp),
    "sqrt": _smooth(np.sqrt, lambda a: 0.5 / np.sqrt(a)),
    "square": _smooth(np.square, lambda a: 2 * a),
    "abs": _smooth(np.abs, np.sign),
    "sin": _smooth(np.sin, np.cos),
    "cos": _smooth(np.cos, lambda a: -np.sin(a)),
    "tanh": _smooth(np.tanh, lambda a: 1 / np.cosh(a) ** 2),
    "arcsinh": _smooth(np.arcsinh, lambda a: 1 / np.hypot(1, a)),
    "floor": _step(np.floor, 1),
    "less": _step(np.less, 2),
    "less_equal": _step(np.less_equal, 2),
    "greater": _step(np.greater, 2),
    "greater_equal": _step(np.greater_equal, 2),
    "equal": _step(np.equal, 2),
    "not_equal": _step(np.not_equal, 2),
}


def evaluate(tree: Tree, inputs: Floats, by: int | None = None) -> tuple[Floats, Floats | None]:
    """Shape (rows, columns); and the derivatives by one input, or None if it plays no part."""
    if isinstance(tree, int | float):
        return np.full((len(inputs), 1), float(tree)), None
    kind, *parts = tree
    if kind == "inputs":
        slope = np.ones((len(inputs), 1)) * [part == by for part in parts] if by in parts else None
        return inputs[:, parts], slope
    if kind == "all levels":
        value, slope = evaluate(parts[0], inputs, by)
        return _with_rest(value, 1), None if slope is None else _with_rest(slope, 0)
    if kind == "pieces":
        x, inner = evaluate(parts[0], inputs, by)
        value, slope = _pieces(x, *parts[1:])
        return value, None if inner is None else slope * inner
    function = FUNCTIONS[kind]
    values, slopes = zip(*(evaluate(part, inputs, by) for part in parts), strict=True)
    chain = [
        partial(*values) * slope
        for partial, slope in zip(function.partials, slopes, strict=True)
        if partial is not None and slope is not None
    ]
    return np.asarray(function.value(*values), float), np.sum(chain, axis=0) if chain else None


def inputs_of(tree: Tree, in_steps: bool = False) -> set[int]:
    """Those that it depends on; or only those by which it has steps."""
    if isinstance(tree, int | float):
        return set()
    kind, *parts = tree
    if kind == "inputs":
        return set() if in_steps else set(parts)
    in_steps = in_steps and not (kind in FUNCTIONS and None in FUNCTIONS[kind].partials)
    branches = parts if kind in FUNCTIONS else parts[:1]
    return set().union(*(inputs_of(branch, in_steps) for branch in branches))


def _with_rest(shares: Floats, total: float) -> Floats:
    return np.column_stack([total - shares.sum(axis=1), shares])


def _pieces(x: Floats, origins: Floats, table: Floats, limits: Any) -> tuple[Floats, Floats]:
    """`table` is (powers of x less a piece's origin, from the highest; pieces; columns)."""
    if limits and ((x < limits[0]) | (x > limits[1])).any():
        warn(f"A spline is extended beyond its range, {limits[0]:g} to {limits[1]:g}.")
    piece = np.maximum(np.searchsorted(origins, x[:, 0], "right") - 1, 0)
    value, slope = np.zeros((2, len(x), table.shape[2]))
    step = x - origins[piece, None]
    for coefficients in table:
        value, slope = value * step + coefficients[piece], slope * step + value
    return value, slope
