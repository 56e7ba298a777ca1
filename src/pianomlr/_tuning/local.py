"""Folds of rows in memory, on threads, which the kernels allow."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from .._fitting.rows import Rows
from .._fitting.training_data import Training
from .._runtime.concurrent import run_together
from .._runtime.memory import has_memory
from .._runtime.threads import thread_count
from .._runtime.types import Indices
from .._validation.classes import Classes
from .._validation.frames import as_frame
from .._validation.targets import is_table
from .folds import Fold, Folds, Question
from .held_out import Seen
from .splits import Split, split_rows

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class LocalFolds(Folds):
    rows: Rows
    splits: list[Split]
    class_weight: Any
    n_jobs: int | None

    @classmethod
    def of(cls, model: Any, training: Training, X: Any, y: Any, for_splitter: Any) -> Self:
        """Those of a `PianoClassifierCV`, which was given X and y."""
        assert training.rows is not None
        rows, counted = training.rows.sorted(), is_table(y)
        labels = np.ravel(rows.targets.table.argmax(axis=1) if counted else np.asarray(y))
        shown = rows.X if as_frame(X) is None else X
        splits = split_rows(model.cv, shown, labels, counted, for_splitter)
        return cls(rows, splits, model.class_weight, model.n_jobs)

    def _run(self, task: Callable[[Fold], _Result]) -> list[_Result]:
        threads = thread_count(self.n_jobs)
        workers = min(threads, len(self.splits))
        select = self.rows.take if self._may_copy(workers) else self.rows.only

        def attempt(number: int, split: Split) -> _Result:
            return task(self._fold(number, select(split[0]), threads // workers))

        return run_together([partial(attempt, *each) for each in enumerate(self.splits)], workers)

    def _may_copy(self, workers: int) -> bool:
        """Copies spare the sampled solver the held-out rows. Together they may be as large as X."""
        X = self.rows.X
        share = workers * max(len(train) for train, _ in self.splits) / X.shape[0]
        return share <= 1 and has_memory(2 * X.size * X.dtype.itemsize)

    def _fold(self, number: int, train: Rows, threads: int) -> Fold:
        seen, factors = Seen.of(train.labels, train.targets.class_totals, self.class_weight)
        classes, test = Classes(train.labels, seen.mask), self.splits[number][1]
        data = train.data(factors, classes, threads) if seen.mask.sum() > 1 else None
        is_plain = seen.mask.all() and self.rows.targets.mass[test].any()
        held_out = self.rows.only(test).data(None, classes, threads) if is_plain else None
        return Fold(number, train.X.shape[1], seen, data, asking(self.rows, test), held_out)


def asking(rows: Rows, test: Indices) -> Callable[[Question], list[Any]]:
    return lambda question: [question(rows, test)]
