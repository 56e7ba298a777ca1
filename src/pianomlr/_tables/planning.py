"""From a training table and the user's choice of columns to an encoder and the features."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from .baselines import with_baselines
from .columns import KINDS, Category, Features, Gaps
from .data import Table
from .encoders import TableEncoder
from .index import index_columns
from .kinds import Decision, Preparation, describe, plan_columns
from .messages import InputError, for_shell, quoted


def choose_columns(
    table: Table,
    target: str | None,
    chosen: Mapping[str, Sequence[str]],
    standardize: bool = True,
    full_rank: bool = False,
    **indicators: Any,
) -> Preparation:
    """`chosen` lists the table's own names under any of use, drop, number, category and text.

    `indicators` are the further fields of `Preparation`.
    """
    kinds: dict[str, str] = {}
    for kind in KINDS:
        for name in chosen.get(kind, ()):
            if kinds.setdefault(name, kind) != kind:
                both = for_shell(f"--{kinds[name]} and --{kind}", f"{kinds[name]} and {kind}")
                raise InputError(f"Column {quoted(name)} is given as {both}.")
    for option in ("use", "drop", "number", "text"):
        if target in chosen.get(option, ()):
            raise InputError(f"--{option}: {quoted(target)} is the target, not a feature.")
    use = set(chosen.get("use") or table.names) - set(chosen.get("drop", ()))
    named = set(chosen.get("use", ()))
    return Preparation(target, use, kinds, standardize, full_rank, named, **indicators)


def plan_and_encode(
    table: Table, choices: Preparation
) -> tuple[TableEncoder, list[Decision], Features]:
    """Learn each column's encoding from these rows, and apply it to them."""
    columns, decisions = plan_columns(table, choices)
    target = choices.target
    index = set(index_columns(table)) - {target, *(column.name for column in columns)}
    names = [name for name in table.names if name not in index]
    position = -1 if target is None else names.index(target)
    others = [name for name in names if name != target]
    encoder = TableEncoder(columns, others, table.has_header, target, position, table.dialect)
    encoder = with_baselines(encoder, choices.baseline, choices.bounds)
    details = {one.name: describe(one) for one in encoder.columns if isinstance(one, Category)}
    decisions = [replace(d, detail=details[d.name]) if d.name in details else d for d in decisions]
    gaps = Gaps()
    features = encoder.encode(table, gaps, target)
    gaps.report()
    return encoder, decisions, features
