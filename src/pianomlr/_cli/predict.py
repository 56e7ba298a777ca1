"""`pianomlr predict`: a block of rows in, a block of CSV out."""

import re
import sys
from pathlib import Path

import numpy as np
import polars as pl

from .._estimators.file_model import FileModel, options_for
from .._estimators.load import load_file_model
from .._inference.text import visible
from .._readers.reading import read_blocks
from .._tables.columns import Features
from .._tables.messages import InputError
from .applying import Encoding, row_slices
from .inputs import read_options
from .options import Reading

_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20].", re.DOTALL)
_NUMBER = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


def predict_file(path: Path, data: str, proba: bool, top_k: int | None, reading: Reading) -> None:
    if proba and top_k:
        raise InputError("Give --proba or --top-k, not both: --top-k has probabilities too.")
    model = load_file_model(path)
    writer = _Writer(model, proba, top_k)
    encoding = Encoding(model, None, reading.first_index)
    for block in read_blocks(data, options_for(model, read_options(reading))):
        features = encoding.features(block)
        for rows in row_slices(len(block), len(model.classes_)):
            writer.write(features[rows])
    encoding.gaps.report()


def csv_cell(text: str) -> str:
    """`text` as a cell that a spreadsheet will not run and a terminal will not obey."""
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = f"'{text}"
    text = "\n".join("\t".join(map(visible, line.split("\t"))) for line in text.split("\n"))
    # Semicolons and tabs are quoted too, as other spreadsheets split on them.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;\t"\n]|^$', text) else text


class _Writer:
    def __init__(self, model: FileModel, proba: bool, top_k: int | None) -> None:
        self._classifier, self._proba = model.classifier, proba
        self._classes = model.classes_
        self._order = self._classes.argsort()  # The columns of a table y come in any order.
        self._top_k = min(top_k or 0, len(self._classes))
        self._cells = pl.Series([csv_cell(str(label)) for label in self._classes])
        header = ["prediction"]
        if proba:
            header += [f"probability_{label}" for label in self._classes]
        if top_k:
            ranks = range(1, self._top_k + 1)
            header = [f"{what}_{rank}" for rank in ranks for what in ("prediction", "probability")]
        # It waits for the first rows, so that a refused file prints nothing.
        self._unwritten = ",".join(map(csv_cell, header)) + "\n"

    def _labels(self, labels: np.ndarray) -> pl.Series:
        ranks = self._classes.searchsorted(labels, sorter=self._order)
        return self._cells.gather(self._order[ranks])

    def write(self, features: Features) -> None:
        if self._top_k:
            labels, probabilities = self._classifier.predict_top_k(features, self._top_k)
            pairs = zip(map(self._labels, labels.T), map(pl.Series, probabilities.T), strict=True)
            columns = [column for pair in pairs for column in pair]
        else:
            columns = [self._labels(self._classifier.predict(features))]
            if self._proba:
                columns += map(pl.Series, self._classifier.predict_proba(features).T)
        frame = pl.DataFrame({str(at): column for at, column in enumerate(columns)})
        text = self._unwritten + frame.write_csv(include_header=False, quote_style="never")
        sys.stdout.buffer.write(text.encode())
        self._unwritten = ""
