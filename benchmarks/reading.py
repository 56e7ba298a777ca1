"""How fast the command line reads, how little memory `predict` takes, and how quick help is.

Run `python -m benchmarks.reading`. All data is synthetic and seeded; the output is Markdown.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from pianomlr._cli.options import Columns
from pianomlr._cli.training import from_table
from pianomlr._readers.reading import read_whole
from pianomlr._tables.data import ReadOptions

from .scaling import print_table
from .timing import best_times

COMMAND = [sys.executable, "-m", "pianomlr"]
# A process starts with its parent's peak memory, so a small one stands between.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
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
        ours, theirs = best_times(
            lambda: from_table(read_whole(str(path), ReadOptions()), "y", Columns(), False),
            lambda: pd.read_csv(path),
            rounds=3,
        )
        return [f"{n_rows:,} x {n_numbers + 2:,}", megabytes(path), f"{ours:.2f}", f"{theirs:.2f}"]

    print_table(
        ["CSV", "MB", "pianomlr: read, judge and encode (s)", "pandas: read only (s)"],
        [row(n_rows, 20), row(n_rows // 250, 5000), row(100, 20_000)],
    )


def predict(folder: Path, n_rows: int) -> None:
    data, model = folder / "rows.csv", folder / "model.piano"
    table = make_table(n_rows, 20)
    table.write_csv(data)
    subprocess.run([*COMMAND, "fit", data, "-t", "y", "-o", model], check=True, capture_output=True)

    rows = []
    for copies in (1, 4, 16):
        with data.open("wb") as file:
            for copy in range(copies):
                table.write_csv(file, include_header=copy == 0)
        start = time.perf_counter()
        command = [sys.executable, "-c", LAUNCHER, *COMMAND, "predict", model, data, "--proba"]
        peak = int(subprocess.check_output(command)) / (
            2**20 if sys.platform == "darwin" else 2**10
        )
        seconds = time.perf_counter() - start
        rows.append([f"{copies * n_rows:,}", megabytes(data), f"{seconds:.1f}", f"{peak:.0f}"])
    print_table(["rows for `predict --proba`", "MB", "seconds", "peak memory (MiB)"], rows)


def start_up() -> None:
    commands = {
        "`pianomlr --help`": [*COMMAND, "--help"],
        "`import sklearn.base`, for scale": [sys.executable, "-c", "import sklearn.base"],
    }

    def seconds(command: list[str]) -> str:
        (best,) = best_times(
            lambda: subprocess.run(command, check=True, capture_output=True), rounds=3
        )
        return f"{best:.2f}"

    print_table(["start-up", "seconds"], [[name, seconds(c)] for name, c in commands.items()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every number of rows")
    scale = parser.parse_args().scale
    print(f"{os.cpu_count()} cores; the best of three runs, but one run for `predict`.\n")
    with tempfile.TemporaryDirectory() as name:
        svmlight(Path(name), int(30_000 * scale))
        tables(Path(name), int(500_000 * scale))
        predict(Path(name), int(250_000 * scale))
    start_up()


if __name__ == "__main__":
    main()
