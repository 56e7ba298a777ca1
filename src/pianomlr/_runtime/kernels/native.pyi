"""What cpp/bindings/ defines. Each instruction set has its own build of it.

A vector is over a support. Arrays that are written to must be contiguous and of exactly their type.
"""

from collections.abc import Callable
from typing import TypeAlias, final

import numpy as np
from numpy.typing import NDArray

from ..types import Floats, Indices

_Int32s: TypeAlias = NDArray[np.int32]
_Reals: TypeAlias = NDArray[np.float32] | Floats
_Points: TypeAlias = tuple[Indices, Indices, Floats, Floats]

# module.cpp

@final
class Workspace:
    def __init__(self, threads: int, /) -> None: ...
    @property
    def threads(self) -> int: ...
    def release(self) -> None: ...

@final
class Matrix: ...

@final
class Targets: ...

@final
class Support: ...

def poll_with(check_in: Callable[[], None], /) -> None: ...
def dense(values: _Reals, /) -> Matrix: ...
def sparse(values: _Reals, indices: _Int32s, starts: Indices, features: int, /) -> Matrix: ...
def targets(
    start: Indices, label: _Int32s, count: Floats, mass: Floats, offset: Floats | None, scores: int
) -> Targets: ...
def support(
    start: Indices | None, score: _Int32s | None, features: int, scores: int
) -> Support: ...

# rows.cpp

@final
class Tangent:
    def __init__(self) -> None: ...

def gradient(
    x: Matrix,
    y: Targets,
    support: Support,
    weights: Floats,
    summed: Support,
    out: Floats,
    single: bool,
    workspace: Workspace,
    log_normalisers: Floats | None = None,
) -> float: ...
def class_sums(
    x: Matrix, y: Targets, support: Support, out: Floats, workspace: Workspace, /
) -> None: ...
def linearise(
    x: Matrix,
    y: Targets,
    support: Support,
    weights: Floats,
    tangent: Tangent,
    limited: bool,
    unchecked: float,
    leverage: Floats | None,
    noise: float,
    centre: Floats,
    seed: int,
    probe: Floats | None,
    wide: bool,
    caution: float,
    out: Floats,
    lacking: Floats | None,
    single: bool,
    workspace: Workspace,
) -> tuple[float, float, float, Indices, Indices, _Int32s, Floats, Floats]: ...

# columns.cpp

def summary(x: Matrix, mass: Floats, out: Floats, workspace: Workspace, /) -> None: ...
def spread(low: Floats, high: Floats, /) -> Floats: ...
def row_products(
    x: Matrix, centre: Floats, factor: Floats, out: Floats, workspace: Workspace, /
) -> None: ...
def count_selected(
    x: Matrix, renumbered: _Int32s, start: Indices, workspace: Workspace, /
) -> None: ...
def copy_selected(
    x: Matrix,
    renumbered: _Int32s,
    start: Indices,
    features: _Int32s,
    values: _Reals,
    workspace: Workspace,
    /,
) -> None: ...
def copy_dense(
    x: Matrix, features: Indices, renumbered: _Int32s, out: _Reals, workspace: Workspace, /
) -> None: ...
def piano_step(
    columns: Matrix,
    log_q: Floats,
    class_sums: Floats,
    l1: Floats,
    l2: Floats,
    width: float,
    bisect: bool,
    weights: Floats,
    gains: Floats | None,
    workspace: Workspace,
) -> None: ...
def scan(
    rows: Matrix,
    columns: Matrix,
    y: Targets,
    class_start: Indices,
    features: _Int32s,
    values: Floats,
    intercepts: Floats,
    log_normalisers: Floats,
    threshold: Floats,
    quota: Indices,
    single: bool,
    workspace: Workspace,
    /,
) -> tuple[_Int32s, _Int32s, Floats, Floats, Floats]: ...

# sweep.cpp
def sweep(
    rows: Matrix,
    columns: Matrix,
    counts: Matrix,
    weights: Matrix,
    intercepts: Floats,
    has_intercept: bool,
    mass: Floats,
    log_normalisers: Floats,
    l1: Floats,
    l2: Floats,
    mean: Floats,
    deviation: Floats,
    commonest: Indices,
    order: Indices,
    batches: int,
    workspace: Workspace,
    /,
) -> tuple[Indices, Floats, Floats, float]: ...

# model.cpp

@final
class Curvature:
    def __init__(
        self,
        x: Matrix,
        row: Indices,
        start: Indices,
        score: _Int32s,
        weight: Floats,
        lacking: Floats | None = None,
    ) -> None: ...

@final
class Model:
    def __init__(
        self,
        support: Support,
        l1: Floats,
        l2: Floats,
        grouped: bool,
        reach: Floats,
        centre: Floats,
        intercept: bool,
        single: bool,
        workspace: Workspace,
        ends: Indices | None = None,
        low: Floats | None = None,
        high: Floats | None = None,
    ) -> None: ...
    def solve(
        self,
        curvature: Curvature,
        weights: Floats,
        gradient: Floats,
        radius: float,
        ridge: float,
        tolerance: float,
        usual_gain: float,
        seconds: float,
        step: Floats,
        leverage: Floats | None,
        image: Floats | None = None,
        rises: Floats | None = None,
    ) -> tuple[float, bool, int, float]: ...

def class_grams(
    curvature: Curvature,
    support: Support,
    start: Indices,
    features: _Int32s,
    centre: Floats,
    out: Floats,
    workspace: Workspace,
    /,
) -> None: ...

# factored.cpp

def factored(
    matrix: Matrix,
    targets: Targets,
    centre: Floats,
    scale: Floats,
    has_intercept: bool,
    l1: Floats,
    l2: Floats,
    group: Indices | None,
    low: Floats | None,
    high: Floats | None,
    keys: Indices,
    values: Floats,
    alphas: Floats,
    tol: float,
    aim: float,
    most_weights: int,
    likely_weights: int,
    max_iter: int,
    seconds: float,
    attend: Callable[[int, float, float, _Points], bool],
    is_watched: bool,
    other: Matrix | None,
    other_targets: Targets | None,
    workspace: Workspace,
) -> tuple[
    _Points, Floats, Floats, Floats, Floats, Indices, Floats, Floats, tuple[int, int, int]
]: ...

# vectors.cpp

def balance(
    support: Support,
    l1: Floats,
    l2: Floats,
    grouped: bool,
    weights: Floats,
    low: Floats | None = None,
    high: Floats | None = None,
) -> None: ...
def penalty(
    support: Support, l1: Floats, l2: Floats, grouped: bool, weights: Floats, /
) -> float: ...
def largest(support: Support, vector: Floats, /) -> Floats: ...
def exceeding(support: Support, vector: Floats, threshold: Floats, /) -> Indices: ...
