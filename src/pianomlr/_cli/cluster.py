"""`pianomlr fit --scheduler`: a folder of Parquet files, read and fitted by a cluster's workers.

The columns are planned as for one file, from a sample that holds every class and category.
"""

import os
import pickle
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from operator import add, attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from .._display.metrics import Metrics
from .._readers.columnar import parquet_shape
from .._readers.reading import read_whole
from .._tables.cells import is_stored_text
from .._tables.columns import Features, Gaps
from .._tables.data import ReadOptions, Table, numbered
from .._tables.encoders import TableEncoder
from .._tables.labels import select_rows
from .._tables.levels import MISSING, Levels
from .._tables.messages import InputError, counted, quoted, some, warn
from . import training
from .applying import Predictor
from .inputs import resolve
from .options import Columns
from .terminal import tell

try:
    import dask.array as da
    import distributed

    from .._distributed.cluster import Cluster, Remote, task
except ImportError as error:
    raise InputError(f"--scheduler needs Dask ({error}): pip install 'dask[complete]'") from None

_SUFFIXES = (".parquet", ".parq", ".pq")
_SAMPLE_ROWS, _SAMPLE_CELLS = 100_000, 2**24  # whichever is less
_MOST_LEVELS = 20_000  # a column with more is text or an identifier, which a sample shows well
_MOST_CLASSES = 10**6


@contextmanager
def connected(address: str) -> Iterator[None]:
    try:
        client = distributed.Client(address)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler: cannot reach {quoted(address)} ({error}).") from None
    with client:
        if not client.nthreads():
            tell("Waiting for a worker. Start one with: dask worker ADDRESS")
        try:
            yield
        except distributed.KilledWorker:
            raise InputError(
                "Workers kept dying on the same task, most likely for want of memory. "
                "Split the data into smaller files, or raise the workers' --memory-limit."
            ) from None


class Sample(NamedTuple):
    evenly: Table
    examples: Table  # two rows of each class and category


@dataclass(eq=False)
class Encoded:
    """One file's labelled rows."""

    features: Features
    labels: NDArray[Any]
    gaps: Gaps
    unlabelled: int

    def __sizeof__(self) -> int:
        return 8 * int(self.features.size + len(self.labels))


@dataclass(frozen=True)
class ClusterTraining(training.Training):
    """`features` and `labels` are Dask arrays, made of the `parts`."""

    parts: list[Remote]
    known_classes: NDArray[Any]

    @property
    def classes(self) -> NDArray[Any]:
        return self.known_classes

    def metrics(self, model: Predictor) -> Metrics:
        cluster = Cluster(1)
        message = cluster.message((model, self.file))
        tasks = [task(_score, message, part) for part in self.parts]
        metrics: Metrics = cluster.reduce(add, tasks)
        return metrics


def from_folder(
    folder: str,
    target: str | None,
    options: ReadOptions,
    columns: Columns,
    full_rank: bool,
    bounds: Any,
) -> ClusterTraining:
    if options.transpose:
        raise InputError("Give --transpose or --scheduler, not both.")
    cluster = Cluster(1)
    [files] = cluster.gather([task(_list_files, folder)])
    shapes = cluster.gather([task(parquet_shape, file) for file in files])
    files = [file for file, (rows, _) in zip(files, shapes, strict=True) if rows]
    if not files:
        raise InputError(f"{folder} has no rows of data.")
    n_rows, width = sum(rows for rows, _ in shapes), max(width for _, width in shapes)
    share = min(_SAMPLE_ROWS, _SAMPLE_CELLS / width) / n_rows

    choices: dict[str, Any] = {"target": target, "columns": columns}
    sample = partial(_sample, options=options, share=share, **choices)
    evenly, examples = cluster.reduce(
        partial(_both_samples, **choices), [task(sample, *each) for each in enumerate(files)]
    )
    table = replace(_stacked(evenly, examples), file=folder, unit="sampled row")
    if len(table) < n_rows:
        tell(f"Planning the columns from {len(table):,} of {n_rows:,} rows.")
    plan = training.from_table(table, target, columns, full_rank, bounds=bounds)

    assert isinstance(plan.encoder, TableEncoder)
    encode = partial(_encode, options=options, encoder=plan.encoder, classes=plan.classes)
    # Not kept: reading a file again is cheaper than holding its rows twice throughout the fit.
    parts = [task(encode, file) for file in files]
    counts = cluster.gather([task(_counts, part) for part in parts])
    if len(table) < n_rows:  # or else the plan has told all this
        _report_gaps(counts)

    def stacked(name: str, like: Any) -> Any:
        return da.concatenate(
            [
                da.from_delayed(task(attrgetter(name), part), (rows, *like.shape[1:]), like.dtype)
                for part, (rows, _, _) in zip(parts, counts, strict=True)
            ]
        )

    features, labels = stacked("features", plan.features), stacked("labels", plan.classes)
    return ClusterTraining(
        folder,
        features,
        labels,
        plan.encoder,
        plan.decisions,
        parts,
        plan.classes,
        baseline=plan.baseline,
    )


def _report_gaps(counts: Sequence[tuple[int, int, Gaps]]) -> None:
    if unlabelled := sum(rows for _, rows, _ in counts):
        warn(f"In all files: left out {counted(unlabelled, 'row')} with no value of the target.")
    sum((gaps for _, _, gaps in counts), Gaps()).report()


# The rest runs on the workers.


def _list_files(folder: str) -> list[str]:
    if not Path(folder).is_dir():
        raise InputError(
            f"With --scheduler, DATA must be a folder that the workers see, and {folder} is none. "
            f"Their working folder is {Path.cwd()}."
        )
    names = [name for name in os.listdir(folder) if not name.startswith((".", "_"))]
    paths = [Path(folder, name) for name in sorted(names)]
    if inner := [path.name for path in paths if path.is_dir()]:
        raise InputError(f"{folder} has subfolders ({some(inner)}), which are not read.")
    if not (files := [str(path) for path in paths if path.suffix.lower() in _SUFFIXES]):
        raise InputError(f"{folder} has no files named *.parquet.")
    return files


def _read(file: str, options: ReadOptions) -> Table:
    table = read_whole(file, options)
    if not (isinstance(table, Table) and isinstance(table.frame, pl.DataFrame)):
        raise InputError(f"{file} is not a Parquet file.")
    return table


def _frame(table: Table) -> pl.DataFrame:
    assert isinstance(table.frame, pl.DataFrame)
    return table.frame


def _sample(
    seed: int, file: str, options: ReadOptions, share: float, target: str | None, columns: Columns
) -> Sample:
    table = _read(file, options)
    texts = [name for name in table.nominal if is_stored_text(table, name)]
    table = replace(table, frame=_frame(table).cast(dict.fromkeys(texts, pl.String)))
    drawn = np.random.default_rng(seed).random(len(table)) < share
    return Sample(select_rows(table, drawn), _examples(select_rows(table, ~drawn), target, columns))


def _examples(table: Table, target: str | None, columns: Columns) -> Table:
    """Two rows of each value, since a class with a single row draws a warning."""
    limits = {
        name: _MOST_LEVELS for name, kind in _frame(table).schema.items() if kind == pl.String
    }
    limits |= dict.fromkeys(
        [*table.nominal, *resolve(table, "category", columns.category)], _MOST_LEVELS
    )
    if target is not None:
        limits[table.resolve(target, "--target")] = _MOST_CLASSES
    kept = np.zeros(len(table), bool)
    for name, limit in limits.items():
        if table.frame[name].n_unique() <= limit:
            rank = pl.int_range(pl.len()).over(pl.selectors.by_name(name))
            kept |= _frame(table).select(rank < 2).to_series().to_numpy()
    return select_rows(table, kept)


def _both_samples(first: Sample, second: Sample, target: str | None, columns: Columns) -> Sample:
    evenly, examples = map(_stacked, first, second)
    return Sample(evenly, _examples(examples, target, columns))


def _stacked(first: Table, second: Table) -> Table:
    frame = pl.concat([_frame(first), _frame(second)], how="diagonal_relaxed")
    return replace(first, frame=frame, lines=numbered(frame.height))


def _encode(
    file: str, options: ReadOptions, encoder: TableEncoder, classes: NDArray[Any]
) -> Encoded:
    table, gaps = _read(file, options), Gaps()
    target = table.resolve(str(encoder.target), "--target")
    known = Levels([str(label) for label in classes], target in table.nominal)
    codes, unseen = known.codes(table, target)
    if unseen:
        raise InputError(f"{file} has classes that the other rows lack: {some(unseen)}.")
    labelled = codes != MISSING
    features = encoder.encode(select_rows(table, labelled), gaps, target)
    return Encoded(features, classes[codes[labelled]], gaps, int((~labelled).sum()))


def _counts(part: Encoded) -> tuple[int, int, Gaps]:
    return len(part.labels), part.unlabelled, part.gaps


def _score(message: bytes, part: Encoded) -> Metrics:
    model, folder = pickle.loads(message)
    return training.Training(folder, part.features, part.labels, model.schema.encoder, []).metrics(
        model
    )
