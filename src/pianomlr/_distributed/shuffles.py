"""Refusing arguments whose rows a shuffle may have put in different orders.

Without a cluster, `set_index`, `sort_values`, `merge` and `shuffle` pass the rows through files,
in whatever order the tasks finish. Each run of such a shuffle therefore has an order of its own.
Columns of one frame that are computed together share a run, but each `.values` starts another.
"""

from typing import Any

import numpy as np

from .._validation.inputs import is_dask

_RUN_PREFIX = "zpartd-"  # of the task that makes one run's files


def require_one_order(given: dict[str, Any], frames_together: bool) -> None:
    """`given` are arguments with an entry for each row, by name."""
    per_row = {name: value for name, value in given.items() if _has_rows(value)}
    if len(per_row) < 2:
        return
    runs = {name: _runs(name, value, frames_together) for name, value in per_row.items()}
    if others := [name for name in runs if runs[name] != runs["X"]]:
        frames = ", or pass them as columns of that frame, not arrays" if frames_together else ""
        raise ValueError(
            f"The rows of X and {others[0]} may not be in the same order: they do not come from "
            "one run of a shuffle (set_index, sort_values, merge or shuffle), and each run orders "
            f"them anew. Call .persist() on the shuffled frame before taking them from it{frames}."
        )


def _has_rows(value: Any) -> bool:
    return value.ndim > 0 if is_dask(value) else not (value is None or np.isscalar(value))


def _runs(name: str, value: Any, frames_together: bool) -> set[str]:
    if not is_dask(value):
        return set()
    tasks = (key[0] for key in value.__dask_graph__() if isinstance(key, tuple))
    runs = {task for task in tasks if isinstance(task, str) and task.startswith(_RUN_PREFIX)}
    if runs and hasattr(value, "to_dask_array"):  # A frame's graph is built anew each time.
        return {"the frames" if frames_together else name}
    return runs
