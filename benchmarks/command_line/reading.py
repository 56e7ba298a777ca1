"""How fast the command line reads, predicts and starts, and how much memory it takes.

Run `python -m benchmarks.command_line.reading`. The data is seeded; the output is Markdown.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from benchmarks.harness.pages import print_table
from benchmarks.harness.timing import best_times
from pianomlr._cli.options import Columns
from pianomlr._cli.training import from_table
from pianomlr._readers.reading import read_whole
from pianomlr._tables.cells import numbers
from pianomlr._tables.data import ReadOptions

COMMAND = [sys.executable, "-m", "pianomlr"]
# A process starts with its parent's peak memory, so a small one stands between.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
POLARS = """
import sys, time, polars as pl
start = time.perf_counter()
pl.read_csv(sys.argv[1])
reading = time.perf_counter() - start
result = pl.read_csv(sys.argv[2])
start = time.perf_counter()
result.write_csv(sys.argv[3])
print(reading + time.perf_counter() - start)
"""


def megabytes(path: Path) -> str:
    return f"{path.stat().st_size / 1e6:.0f}"


def svmlight(folder: Path, n_rows: int) -> None:
    rng = np.random.default_rng(0)
    X = sp.random_array((n_rows, 1_000_000), density=1e-4, format="csr", random_state=rng)
    y = rng.integers(10, size=n_rows)

    def row(name: str, values: np.ndarray) -> list[str]:
        path = folder / "data.svm"
        dump_svmlight_file(sp.csr_array((values, X.indices, X.indptr), X.shape), y, str(path))
        ours = read_whole(str(path), ReadOptions()).values
        if (ours != load_svmlight_file(path, zero_based=True)[0]).nnz:
            raise SystemExit("The two readers disagree.")
        mine, theirs = best_times(
            lambda: read_whole(str(path), ReadOptions()), lambda: load_svmlight_file(path), rounds=3
        )
        return [name, megabytes(path), f"{mine:.2f}", f"{theirs:.2f}", f"{theirs / mine:.1f}x"]

    print_table(
        [f"svmlight, {X.nnz:,} values", "MB", "pianomlr (s)", "scikit-learn (s)", "speed-up"],
        [row("counts", np.ceil(5 * X.data)), row("16-digit fractions", X.data)],
    )


def make_table(n_rows: int, n_numbers: int) -> pl.DataFrame:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_numbers)).round(4)
    y = (X[:, :5] + rng.gumbel(size=(n_rows, 5))).argmax(axis=1)
    town = rng.choice(["Lund", "New York", "Rome, Italy"], n_rows)
    return pl.DataFrame(X).with_columns(town=town, y=y)


def tables(folder: Path, n_rows: int) -> None:
    def row(n_rows: int, n_numbers: int) -> list[str]:
        path = folder / "table.csv"
        make_table(n_rows, n_numbers).write_csv(path)
        seconds = best_times(
            lambda: from_table(read_whole(str(path), ReadOptions()), "y", Columns(), False),
            lambda: pd.read_csv(path),
            lambda: pl.read_csv(path),
            rounds=3,
        )
        return [f"{n_rows:,} x {n_numbers + 2:,}", megabytes(path), *(f"{s:.2f}" for s in seconds)]

    print_table(
        ["CSV", "MB", "read, judge and encode (s)", "pandas reads (s)", "polars reads (s)"],
        [row(n_rows, 20), row(100, n_rows // 10)],
    )


def parsers(folder: Path, n_rows: int) -> None:
    """Processor time from bytes to numbers. As text, polars keeps each cell's spelling too."""
    path = folder / "table.csv"

    def ours() -> object:
        table = read_whole(str(path), ReadOptions())
        return [numbers(table, name) for name in table.names[:-2]]

    def polars(typed: bool) -> object:
        frame = pl.read_csv(path, infer_schema=typed).drop("town", "y")
        return frame.cast(pl.Float64, strict=False).to_numpy()

    def row(n_rows: int, n_numbers: int) -> list[str]:
        make_table(n_rows, n_numbers).write_csv(path)
        calls = ours, lambda: polars(False), lambda: polars(True)
        seconds = (min(timeit.repeat(c, timer=time.process_time, number=1)) for c in calls)
        return [f"{n_rows:,} x {n_numbers + 2:,}", *(f"{s:.2f}" for s in seconds)]

    print_table(
        ["CSV to numbers, processor time", "pianomlr (s)", "polars, text (s)", "polars, typed (s)"],
        [row(n_rows, 20), row(100, n_rows // 10)],
    )


def measured(*arguments: object) -> tuple[float, float]:
    """The seconds and the peak megabytes of one command."""
    command = [sys.executable, "-c", LAUNCHER, *COMMAND, *map(str, arguments)]
    start = time.perf_counter()
    peak = int(subprocess.check_output(command, stderr=subprocess.DEVNULL))
    return time.perf_counter() - start, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def fit(folder: Path, n_rows: int) -> None:
    data = folder / "rows.csv"
    make_table(n_rows, 19).write_csv(data)
    seconds, peak = measured("fit", data, "-t", "y", "-o", folder / "model.piano")
    row = [f"{n_rows:,} x 21", megabytes(data), f"{seconds:.1f}", f"{peak:.0f}"]
    print_table(["`fit`", "MB", "seconds", "peak memory (MB)"], [row])


def predict(folder: Path, n_rows: int) -> None:
    data, model, output = folder / "rows.csv", folder / "model.piano", folder / "output.csv"
    table = make_table(n_rows // 16, 20)
    table.write_csv(data)
    measured("fit", data, "-t", "y", "-o", model)

    rows = []
    for copies in (4, 16):
        with data.open("wb") as file:
            for copy in range(copies):
                table.write_csv(file, include_header=copy == 0)
        seconds, peak = measured("predict", model, data, "--proba", "-o", output)
        command = [sys.executable, "-c", POLARS, data, output, folder / "copy.csv"]
        theirs = float(subprocess.check_output(command))
        sizes = [f"{copies * len(table):,}", megabytes(data)]
        rows.append([*sizes, f"{seconds:.1f}", f"{theirs:.1f}", f"{peak:.0f}"])
    headers = ["MB", "seconds", "polars reads and writes (s)", "peak memory (MB)"]
    print_table(["rows for `predict --proba`", *headers], rows)


def start_up(folder: Path, n_rows: int) -> None:
    data, model = folder / "few.csv", folder / "few.piano"
    make_table(n_rows, 20).write_csv(data)
    measured("fit", data, "-t", "y", "-o", model)
    commands = {
        "`pianomlr --help`": [*COMMAND, "--help"],
        f"`predict` on {n_rows} rows": [*COMMAND, "predict", model, data],
        "`import sklearn.base`, for scale": [sys.executable, "-c", "import sklearn.base"],
    }
    calls = [partial(subprocess.run, c, check=True, capture_output=True) for c in commands.values()]
    rows = [[name, f"{s:.2f}"] for name, s in zip(commands, best_times(*calls), strict=True)]
    print_table(["start-up", "seconds"], rows)


# Each with its number of rows.
PARTS = {
    svmlight: 12_000,
    tables: 200_000,
    parsers: 200_000,
    fit: 1_000_000,
    predict: 1_600_000,
    start_up: 60,
}


def main() -> None:
    names = [part.__name__ for part in PARTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every number of rows")
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    arguments = parser.parse_args()
    # Without compiled bytecode, every start would take three times as long.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    print(f"{os.cpu_count()} cores; the best of several runs, but one of `fit` and `predict`.\n")
    with tempfile.TemporaryDirectory() as folder:
        os.environ.setdefault("PYTHONPYCACHEPREFIX", str(Path(folder, "bytecode")))
        for part, n_rows in PARTS.items():
            if part.__name__ in arguments.only:
                part(Path(folder), max(60, int(n_rows * arguments.scale)))


if __name__ == "__main__":
    main()
