"""From a whole file and the user's choice of columns to features and labels."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._display.metrics import Metrics
from .._tables.cells import cell_at, numbers
from .._tables.columns import KINDS, Category, Features, Gaps
from .._tables.complete import blanks_for_fit, check_still_used, complete_rows, report_left_out
from .._tables.data import Data, Matrix, Table
from .._tables.encoders import MatrixEncoder, TableEncoder
from .._tables.kinds import Decision
from .._tables.labels import select_rows, training_labels, without_total
from .._tables.levels import MISSING, Levels, count_levels
from .._tables.messages import InputError, quoted, some, warn
from .._tables.planning import choose_columns, plan_and_encode
from .._tables.schema import Schema
from .applying import Predictor
from .inputs import resolve, resolve_baselines
from .options import Columns
from .scoring import score_rows

_Data = TypeVar("_Data", Table, Matrix)


@dataclass(frozen=True)
class Training:
    file: str
    features: Features
    labels: NDArray[Any]
    encoder: TableEncoder | MatrixEncoder
    decisions: list[Decision]
    weights: NDArray[np.float64] | None = field(default=None, kw_only=True)
    # Each row's labels, under `clusters` and `strata`.
    design: dict[str, NDArray[Any]] = field(default_factory=dict, kw_only=True)
    held_out: Data | None = field(default=None, kw_only=True)  # Rows that nothing was learnt from.
    baseline: dict[str, str] = field(default_factory=dict, kw_only=True)  # As the user asked.
    table: Table | None = field(default=None, kw_only=True)  # The rows as they were read.
    left_out: int | None = field(default=None, kw_only=True)  # By --complete-cases.
    has_intercept: bool = field(default=True, kw_only=True)

    @property
    def schema(self) -> Schema:
        return Schema(self.encoder, self.decisions, left_out=self.left_out)

    @cached_property
    def classes(self) -> NDArray[Any]:
        return np.array(sorted(set(self.labels.tolist())), self.labels.dtype)

    def metrics(self, model: Predictor) -> Metrics:
        """On the training rows."""
        metrics = Metrics(self.file, held_out=False)
        truth = model.classes.searchsorted(self.labels)
        score_rows(model, self.features, truth, model.labels, metrics)
        return metrics


def from_table(
    table: Table,
    target: str | None,
    columns: Columns,
    full_rank: bool,
    holdout: float | None = None,
    design: Mapping[str, str] | None = None,
    bounds: Any = None,
) -> Training:
    """`design` names the columns of `clusters` and `strata`."""
    target, formula = _sides(table, target, columns.formula)
    target = _target(table, target)
    chosen = {
        option: resolve(table, option, getattr(columns, option))
        for option in ("use", "drop", *KINDS)
    }
    roles = {**(design or {})} | ({"weights": columns.weights} if columns.weights else {})
    roles = {role: table.resolve(name, f"--{role}") for role, name in roles.items()}
    for role, name in roles.items():
        if name == target:
            raise InputError(f"--{role}: {quoted(target)} is the target.")
        if formula is None and not any(name in names for names in chosen.values()):
            chosen["drop"].append(name)
    baseline = resolve_baselines(table, columns.baseline)
    if target in baseline:
        raise InputError(f"--baseline: {quoted(target)} is the target. Give --reference CLASS.")
    scaled = columns.standardize is not False
    choices = choose_columns(
        table, target, chosen, scaled, full_rank, baseline=baseline, bounds=bounds
    )
    if twins := [twin for twin in map(table.twin, table.names) if twin and twin in choices.use]:
        warn(f"{table.file} repeats a column's name. Repeats get names such as {some(twins, 3)}.")
    confirmed = target in {*choices.kinds, *table.nominal}
    table, plan, blanks, left_out = without_total(table), None, {}, None
    if formula is not None:
        from .._tables.formula.planning import Plan  # Its imports are slow.

        plan = Plan.of(formula, table, choices, roles.values())
    if columns.complete_cases:
        blanks = blanks_for_fit(table, plan.choices if plan else choices)
        complete = complete_rows(table, blanks)
        if left_out := int(np.sum(~complete)):
            report_left_out(complete, blanks)
        table = select_rows(table, complete)
    table, labels, held = _split(table, target, confirmed, holdout)
    if "weights" in roles:
        table = replace(table, weights=_weights(table, roles.pop("weights")))
    elif table.weights is not None:
        warn(f"{table.file} gives its rows weights. The fit uses them; the scores count rows.")
    encoder, decisions, features = plan.encode(table) if plan else plan_and_encode(table, choices)
    check_still_used(blanks, encoder)
    if plan or bounds:
        _warn_of_lost_orders(table, encoder, plan.choices.baseline if plan else baseline)
    return Training(
        table.file,
        features,
        labels,
        encoder,
        decisions,
        weights=table.weights,
        design={role: _labels(table, name, role) for role, name in roles.items()},
        held_out=held,
        baseline=baseline,
        table=table,
        left_out=left_out,
        has_intercept=plan is None or plan.has_intercept,
    )


def _warn_of_lost_orders(table: Table, encoder: TableEncoder, baseline: Mapping[str, Any]) -> None:
    """For a fit whose baselines are the first declared levels, unless they were asked for."""
    lost = [
        one.feature_name(one.baseline)
        for one in encoder.columns
        if isinstance(one, Category) and one.baseline and one.name not in baseline
        if one.name in table.orders and not one.order
    ]
    if lost:
        warn(
            f"The declared order of levels cannot be read from {table.file}: that takes pyarrow, "
            f"and Parquet keeps it only for text. The first in sorted order serve as baselines: "
            f"{some(lost)}. --baseline COLUMN=LEVEL chooses."
        )


def _sides(table: Table, target: str | None, formula: str | None) -> tuple[str | None, str | None]:
    """The target, which may stand before a ~, and the formula's terms."""
    if formula is None or not (
        found := re.fullmatch(r"\s*(`[^`]+`|[^`~\s][^`~]*)\s*~(.*)", formula, re.S)
    ):
        return target, formula
    left = table.resolve(found[1].strip().strip("`"), "--formula")
    if target is not None and table.resolve(target, "--target") != left:
        raise InputError(f"--formula predicts {quoted(left)}, but --target is {quoted(target)}.")
    return left, found[2].strip()


def _weights(table: Table, name: str) -> NDArray[np.float64]:
    values = numbers(table, name)[0]
    if len(wrong := np.flatnonzero(~(values >= 0))):
        raise InputError(
            f"{table.where(wrong[0])}: --weights needs a number of 0 or more in column "
            f"{quoted(name)}, not {quoted(cell_at(table, name, wrong[0]))}."
        )
    return values if table.weights is None else values * table.weights


def _labels(table: Table, name: str, role: str) -> NDArray[Any]:
    levels = list(count_levels(table, name))
    codes, _ = Levels(levels, name in table.nominal).codes(table, name)
    if (gaps := codes == MISSING).any():
        where = table.where(int(gaps.argmax()))
        raise InputError(f"{where}: column {quoted(name)} has no value, which --{role} needs.")
    if role == "clusters" and len(levels) < 2:
        raise InputError(f"--clusters: {quoted(name)} has only one value; it needs at least 2.")
    return np.array(levels, object)[codes]


def from_matrix(
    matrix: Matrix,
    target: str | None,
    columns: Columns,
    first_index: int | None,
    holdout: float | None = None,
) -> Training:
    if target not in (None, "y"):
        warn(f"--target is not needed: {matrix.file} keeps its labels apart.")
    confirmed = columns.category == ["y"]
    if (
        columns.use
        or columns.drop
        or columns.number
        or columns.text
        or columns.baseline
        or columns.formula is not None
        or columns.weights
        or columns.complete_cases
        or (columns.category and not confirmed)
    ):
        raise InputError(f"{matrix.file} is a sparse matrix, and has no columns to choose among.")
    kept, labels, held = _split(matrix, "y", confirmed, holdout)
    encoder = MatrixEncoder.for_training(kept if held is None else matrix, first_index)
    return Training(matrix.file, encoder.encode(kept, Gaps()), labels, encoder, [], held_out=held)


def _split(
    data: _Data, target: str, confirmed: bool, holdout: float | None
) -> tuple[_Data, NDArray[Any], _Data | None]:
    """The rows to fit, their labels, and the rows to hold out."""
    labelled, labels = training_labels(data, target, confirmed)
    data = select_rows(data, labelled)
    if holdout is None:
        return data, labels, None
    held = draw_holdout(labels, holdout)
    return select_rows(data, ~held), labels[~held], select_rows(data, held)


def draw_holdout(labels: NDArray[Any], share: float) -> NDArray[np.bool_]:
    """That share of the rows and of each class, the same every time. Each class keeps a row."""
    codes = np.unique(labels, return_inverse=True)[1]
    order = np.lexsort((np.random.default_rng(0).random(len(codes)), codes))
    # Evenly spaced through the rows, once they are shuffled within each class.
    drawn = np.diff(np.floor(share * np.arange(len(codes) + 1) + 0.5)) > 0
    sizes = np.bincount(codes)
    drawn[(np.cumsum(sizes) - 1)[np.bincount(codes[order], drawn) == sizes]] = False
    if not drawn.any():
        raise InputError(f"--holdout {share:g} leaves none of the {len(codes):,} rows to score.")
    held = np.empty(len(codes), bool)
    held[order] = drawn
    return held


def _target(table: Table, asked: str | None) -> str:
    if asked is not None:
        return table.resolve(asked, "--target")
    if table.target is not None:
        return table.target
    if table.has_header:
        raise InputError(
            f"Name the column to predict with --target. {table.file} has {some(table.names, 15)}."
        )
    warn(f"The last column, {quoted(table.names[-1])}, is taken as the target. See --target.")
    return table.names[-1]
