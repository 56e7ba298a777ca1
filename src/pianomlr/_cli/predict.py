"""`pianomlr predict`: a block of rows in, a block of CSV out."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from .._inference.scores import softmax, top_classes
from .._readers.reading import read_blocks
from .._runtime.types import Floats
from .._tables.cells import spellings
from .._tables.data import Data, Table
from .._tables.messages import InputError, quoted
from .applying import Encoding, Predictor
from .inputs import read_options, resolve
from .options import Reading
from .output import check_outputs, csv_cell, csv_cells, csv_output


def predict_file(
    path: Path,
    data: str,
    proba: bool,
    top_k: int | None,
    keep: list[str] | None,
    output: Path | None,
    reading: Reading,
) -> None:
    if proba and top_k:
        raise InputError("Give --proba or --top-k, not both: --top-k has probabilities too.")
    output = None if str(output) == "-" else output
    check_outputs({"--output": output}, path, data)
    model = Predictor.load(path)
    answers = _Answers(model.labels, proba, top_k)
    encoding = Encoding(model, None, reading.first_index)
    options = replace(model.read_options(read_options(reading)), keep_blank=True)
    with csv_output(output) as writer:
        for block in read_blocks(data, options):
            kept = _kept(block, keep, answers.header) if keep else {}
            for rows, scores in model.scores(encoding.features(block)):
                columns = [column[rows] for column in kept.values()] + answers.columns(scores)
                writer.write([*kept, *answers.header], columns)
    encoding.gaps.report()


def _kept(block: Data, keep: list[str], taken: list[str]) -> dict[str, pl.Series]:
    """As they were written."""
    if not isinstance(block, Table):
        raise InputError(f"--keep: {block.file} is a sparse matrix, and has no columns to keep.")
    kept = {}
    for name in resolve(block, "keep", keep):
        if name in taken:
            raise InputError(f"--keep: the output has a column {quoted(name)} of its own.")
        texts, places = spellings(block, name)
        kept[name] = csv_cells(texts).gather(places)
    return kept


class _Answers:
    """The columns that are asked for."""

    def __init__(self, labels: list[str], proba: bool, top_k: int | None) -> None:
        self._proba, self._top_k = proba, min(top_k or 0, len(labels))
        self._cells = pl.Series([csv_cell(label) for label in labels])
        self.header = ["prediction"]
        if proba:
            self.header += [f"probability_{label}" for label in labels]
        if top_k:
            ranks = range(1, self._top_k + 1)
            self.header = [f"{what}_{at}" for at in ranks for what in ("prediction", "probability")]

    def columns(self, scores: Floats) -> list[pl.Series]:
        if self._top_k:
            best, shares = np.split(top_classes(scores, self._top_k).T, 2)
            pairs = zip(map(self._cells.gather, best.astype(np.intp)), shares, strict=True)
            return [column for labels, share in pairs for column in (labels, pl.Series(share))]
        columns = [self._cells.gather(scores.argmax(axis=1))]
        return [*columns, *map(pl.Series, softmax(scores).T)] if self._proba else columns
