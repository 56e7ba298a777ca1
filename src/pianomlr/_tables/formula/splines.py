"""The columns of formulaic's `poly`, `bs` and `cr`, as trees that hold what x has taught them."""

from collections.abc import Sequence
from math import factorial

import numpy as np
from scipy.interpolate import BSpline, CubicSpline

from ..._runtime.types import Floats
from .trees import Tree, evaluate


def poly(tree: Tree, x: Floats, degree: int = 1, raw: bool = False) -> Tree:
    """Orthonormal on x and orthogonal to a constant, unless `raw`."""
    _check_whole("degree", degree, 1)
    origin, table = 0.0, np.eye(degree + 1)
    if not raw:
        if len(np.unique(x)) <= degree:
            raise ValueError(f"a degree of {degree} needs more than {degree} different values")
        origin, unit = x.mean(), x.std()
        triangle = np.linalg.qr(np.vander((x - origin) / unit, degree + 1, increasing=True), "r")
        table = np.linalg.inv(triangle) * np.sign(np.diag(triangle))
        table /= unit ** np.arange(degree + 1)[:, None]
    return ["pieces", tree, np.array([origin]), table[::-1, None, 1:].copy(), None]


def bs(
    tree: Tree,
    x: Floats,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    degree: int = 3,
    *,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str | None = None,
) -> Tree:
    """B-splines, without the first. Unless it was asked for, extending them draws a warning."""
    _check_whole("degree", degree, 1)
    if extrapolation not in (None, "extend", "clip"):
        raise ValueError("extrapolation must be 'extend' or 'clip'")
    low, high = _ends(x, lower_bound, upper_bound)
    if df is not None:
        _check_whole("df", df, degree)
    inside = x[(low <= x) & (x <= high)] if extrapolation == "clip" else x
    points = _knots(inside, low, high, None if df is None else df - degree, knots)
    basis = BSpline(np.pad(points, degree, "edge"), np.eye(len(points) + degree - 1), degree)
    table = np.array([basis(points[:-1], k)[:, 1:] / factorial(k) for k in range(degree, -1, -1)])
    if extrapolation == "clip":
        tree = ["minimum", ["maximum", tree, low], high]
    return ["pieces", tree, points[:-1], table, None if extrapolation else [low, high]]


def cr(
    tree: Tree,
    x: Floats,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: str | None = None,
) -> Tree:
    """Natural cubic splines, each 1 at its own knot and 0 at the others; straight at both ends."""
    if constraints not in (None, "center"):
        raise ValueError("constraints must be 'center'")
    if df is None and knots is None:
        raise ValueError("it needs df or knots")
    (low, high), is_centred = _ends(x, lower_bound, upper_bound), constraints is not None
    if df is not None:
        _check_whole("df", df, 2 - is_centred)
    inside = np.unique(x[(low <= x) & (x <= high)])
    points = _knots(inside, low, high, None if df is None else df - 2 + is_centred, knots)
    spline = CubicSpline(points, np.eye(len(points)), bc_type="natural")
    table, origins = np.pad(spline.c, ((0, 0), (1, 1), (0, 0))), np.append(2 * low - high, points)
    for piece, end in ((0, low), (-1, high)):
        table[2:, piece] = spline(end, 1), spline(end) + spline(end, 1) * (origins[piece] - end)
    if is_centred:
        means = evaluate(["pieces", ["inputs", 0], origins, table, None], x[:, None])[0].mean(0)
        table = table @ np.linalg.qr(means[:, None], "complete")[0][:, 1:]
    return ["pieces", tree, origins, table, None]


def _ends(x: Floats, low: float | None, high: float | None) -> tuple[float, float]:
    return float(x.min() if low is None else low), float(x.max() if high is None else high)


def _knots(
    x: Floats, low: float, high: float, count: int | None, given: Sequence[float] | None
) -> Floats:
    """With both ends. A `count` of them lie at quantiles of x."""
    if count is not None and given is not None:
        raise ValueError("give df or knots, not both")
    inner = np.quantile(x, np.linspace(0, 1, (count or 0) + 2)[1:-1]) if given is None else given
    points = np.concatenate([[low], np.sort(inner), [high]])
    if (np.diff(points) <= 0).any():
        listed = ", ".join(f"{point:g}" for point in points)
        raise ValueError(f"its ends and knots must increase, but are {listed}")
    return points


def _check_whole(name: str, value: object, least: int) -> None:
    if not isinstance(value, int) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}")
