"""The svmlight and LIBSVM format."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from .._tables.data import Matrix, ReadOptions
from .._tables.messages import InputError, quoted
from . import _svmlight, limits
from .text import Lines

_ROW = re.compile(r"\s*(?:[-+.\d][^\s:]*\s+)?(?:qid:\S+\s+)?\d+:[-+.\deE]+(?:\s|$)")


def is_svmlight(file: str, text: str) -> bool:
    if re.search(r"\.(?:svm|libsvm|svmlight)(?:\.(?:gz|bz2|xz|zip))?$", file, re.IGNORECASE):
        return True
    if ":" not in text:
        return False
    rows = [line.partition("#")[0].strip() for line in text.splitlines()]
    with_features = [row for row in rows if row and not re.fullmatch(r"[-+.\d]+", row)]
    # The first row tells, as a table with times of day in it has other text there.
    return bool(
        with_features
        and _ROW.match(with_features[0])
        and all(":" in token for token in with_features[0].split()[1:3])
        and 2 * sum(map(bool, map(_ROW.match, with_features))) >= len(with_features)
    )


def read_svmlight(lines: Lines, options: ReadOptions) -> Iterator[Matrix]:
    import scipy.sparse as sp  # Every text file meets `is_svmlight`, and most need no SciPy.

    while lines.remain():
        first_line = lines.taken + 1
        text = lines.take_block()
        try:
            labels, numbers, values, indices, indptr = _svmlight.parse(
                text, first_line, limits.MAX_FEATURES
            )
        except ValueError as error:
            line, token, reason = error.args
            raise InputError(
                f"{lines.file}, line {line}: {quoted(token.decode())} {reason}."
            ) from None
        shape = (len(labels), int(indices.max(initial=0)) + 1)
        block = Matrix(
            file=lines.file,
            lines=numbers,
            options=options,
            values=sp.csr_array((values, indices, indptr.astype(np.int32)), shape=shape),
            labels=pl.Series("y", labels, nan_to_null=True),
            first_index=None,
        )
        _sort_indices(block)
        yield block


def _sort_indices(block: Matrix) -> None:
    """Any order is clear enough, but an index given twice is not."""
    matrix = block.values
    if matrix.has_canonical_format:
        return
    matrix.sort_indices()
    rows = np.repeat(np.arange(len(block)), np.diff(matrix.indptr))
    repeats = np.flatnonzero((np.diff(matrix.indices) == 0) & (np.diff(rows) == 0))
    if repeats.size:
        index = matrix.indices[repeats[0]]
        raise InputError(f"{block.where(rows[repeats[0]])}: index {index} occurs twice.")
    matrix.has_canonical_format = True
