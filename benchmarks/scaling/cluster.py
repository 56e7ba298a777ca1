"""Synthetic fits on two one-thread Dask workers: against memory, beyond memory, against dask-ml."""

import argparse
import json
import logging
import subprocess
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import dask
import dask.array as da
import numpy as np
from dask.utils import format_bytes
from distributed import Client, LocalCluster, wait
from sklearn.base import clone

from benchmarks.harness.cases import objective
from benchmarks.harness.environments import ROOT, interpreter
from benchmarks.harness.pages import print_table
from benchmarks.harness.timing import timed
from benchmarks.scaling.measures import peak_gib

_TARGET = 1e-6  # relative distance from the optimum
_PEER_SECONDS = 15  # after which no longer fit of a dask-ml solver is started


@dataclass(frozen=True)
class Synthetic:
    """Correlated Gaussian columns, and classes drawn from the model. Each chunk has its seed."""

    rows: int
    features: int
    classes: int
    chunks: int

    def chunk(self, seed: int) -> tuple[Any, Any]:
        n, d, m = self.rows // self.chunks, self.features, self.classes
        truth, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
        W = truth.normal(size=(d, m)) * 2 / np.sqrt(d)
        loadings = truth.normal(size=(10, d)) / np.sqrt(10)
        X = rng.standard_normal((n, d))
        for rows in np.array_split(X, 16):
            rows += rng.standard_normal((len(rows), 10)) @ loadings
        return X, (X @ W + rng.gumbel(size=(n, m))).argmax(axis=1)

    def in_memory(self) -> tuple[Any, Any]:
        X, y = zip(*map(self.chunk, range(self.chunks)), strict=True)
        return np.concatenate(X), np.concatenate(y)

    def lazy(self) -> tuple[Any, Any]:
        n = self.rows // self.chunks
        parts = [dask.delayed(self.chunk)(seed) for seed in range(self.chunks)]
        X = da.concatenate([da.from_delayed(p[0], (n, self.features), float) for p in parts])
        return X, da.concatenate([da.from_delayed(p[1], (n,), int) for p in parts])

    def on_workers(self) -> tuple[Any, Any]:
        X, y = dask.persist(*self.lazy())
        wait([X, y])
        return X, y

    def __str__(self) -> str:
        gib = self.rows * self.features * 8 / 2**30
        return f"synthetic {self.rows:,} x {self.features} ({gib:.1f} GiB), {self.classes} classes"


@contextmanager
def two_workers(memory_limit: int | str = "auto") -> Iterator[Client]:
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit=memory_limit,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def _model(**settings: Any) -> Any:
    from pianomlr import PianoClassifier  # which the peers' environment lacks

    return PianoClassifier(**settings)


def _warm_up(model: Any) -> None:
    """Imports on the workers are outside the clock."""
    model.fit(*Synthetic(400, 3, 2, chunks=4).on_workers())


def _beside_memory(data: Synthetic, models: dict[str, Any]) -> None:
    """Each model's fit on two threads and on two workers, with what travelled."""
    from pianomlr._distributed.cluster import Traffic

    arrays, rows = data.in_memory(), []
    local = [timed(clone(model).fit, *arrays) for model in models.values()]
    del arrays
    with two_workers():
        _warm_up(_model())
        X, y = data.on_workers()
        for (name, model), (expected, alone) in zip(models.items(), local, strict=True):
            traffic = Traffic()
            with mock.patch("pianomlr._distributed.cluster.Traffic", return_value=traffic):
                found, seconds = timed(model.fit, X, y)
            times = f"{alone:.1f} s", f"{seconds:.1f} s", f"{seconds / alone:.2f}"
            sizes = map(format_bytes, (traffic.sent, traffic.received, traffic.largest))
            apart = f"{abs(found.objective_ / expected.objective_ - 1):.0e}"
            rows.append((name, *times, traffic.rounds, *sizes, apart))
    header = "in memory", "on Dask", "ratio", "rounds", "sent", "received", "largest round"
    print_table((str(data), *header, "objectives differ by"), rows)


def against_memory(scale: float) -> None:
    _beside_memory(Synthetic(round(600_000 * scale), 300, 200, chunks=4), {"L2": _model()})


def cross_validation(scale: float) -> None:
    from pianomlr import PianoClassifierCV

    models = {
        "L2": _model(),
        "L1": _model(l1_ratio=1),
        "L2, 5 folds, 10 alphas": PianoClassifierCV(10, l1_ratios=0, cv=5),
    }
    _beside_memory(Synthetic(round(200_000 * scale), 50, 10, chunks=4), models)


def beyond_memory(scale: float) -> None:
    data, limit = (
        Synthetic(round(2_800_000 * scale), 100, 3, max(4, round(70 * scale))),
        850 * 2**20,
    )
    with two_workers(limit) as client:
        _warm_up(_model())
        workers = set(client.nthreads())
        model = _model().fit(*data.lazy())
        peak, lost = max(client.run(peak_gib).values()), len(workers - set(client.nthreads()))
    local = _model().fit(*data.in_memory())
    print_table(
        (f"{data}, L2", ""),
        [
            ("memory limit of both workers together", f"{2 * limit / 2**30:.2f} GiB"),
            ("peak memory of the larger worker", f"{peak:.2f} GiB"),
            ("workers restarted", lost),
            ("objective", f"{model.objective_:,.2f}"),
            ("objective of the fit in memory", f"{local.objective_:,.2f}"),
        ],
    )


def _binary(scale: float) -> Synthetic:
    return Synthetic(round(1_000_000 * scale), 50, 2, chunks=4)


def against_dask_ml(scale: float) -> None:
    """No penalty and no intercept: the one objective that all of dask-ml's solvers can share."""
    data, settings = _binary(scale), {"alpha": 0, "fit_intercept": False}
    X, y = data.in_memory()
    optimum = objective(X, y, _model(tol=1e-12, **settings).fit(X, y).coef_, 0, alpha=0)
    with two_workers():
        _warm_up(_model())
        model, seconds = timed(_model(**settings).fit, *data.on_workers())
    rows = [["pianomlr", seconds, objective(X, y, model.coef_, 0, alpha=0) / optimum - 1]]
    del X, y
    command = [interpreter("peers"), "-m", __spec__.name, "--scale", str(scale), "--peer"]
    peer = subprocess.run([*command, repr(optimum)], cwd=ROOT, stdout=subprocess.PIPE, check=True)
    rows += map(json.loads, peer.stdout.splitlines())
    print_table(
        (f"{data}, no penalty", "fit on two workers", "distance from the optimum"),
        [
            (name, f"{'> ' * (distance > _TARGET)}{seconds:.1f} s", f"{max(distance, 0):.0e}")
            for name, seconds, distance in rows
        ],
    )


def run_dask_ml(scale: float, optimum: float) -> None:
    """Prints, for each solver, its shortest fit that reaches the target, or else its longest."""
    try:
        from dask_ml.linear_model import LogisticRegression
    except ImportError as error:
        sys.exit(f"{error}. Run: {sys.executable} -m pip install dask-ml")
    warnings.simplefilter("ignore")

    def peer(solver: str, iterations: int) -> Any:
        # The columns share one scale, so normalising them would only cost it time.
        options = {"normalize": False, "abstol": 1e-12, "reltol": 1e-12}
        settings = {"C": 1e12, "fit_intercept": False, "tol": 1e-12, "solver_kwargs": options}
        return LogisticRegression(solver=solver, max_iter=iterations, **settings)

    ladders = {
        "newton": range(3, 20),
        "lbfgs": (10, 14, 18, 24, 32, 42, 55, 70, 100),
        "admm": (1, 2, 4, 8, 16, 32),
    }
    data = _binary(scale)
    local = data.in_memory()
    with two_workers():
        X, y = data.on_workers()
        for solver, ladder in ladders.items():
            _warm_up(peer(solver, 1))
            spent = 0.0
            for iterations in ladder:
                model, seconds = timed(peer(solver, iterations).fit, X, y)
                distance = objective(*local, model.coef_, 0, alpha=0) / optimum - 1
                spent += seconds
                if distance <= _TARGET or spent > _PEER_SECONDS:
                    break
            print(json.dumps([f"dask-ml {solver}, max_iter={iterations}", seconds, distance]))


def main() -> None:
    figures = {
        "speed": against_memory,
        "cv": cross_validation,
        "spill": beyond_memory,
        "dask-ml": against_dask_ml,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", nargs="?", choices=figures, help="by default all")
    parser.add_argument("--scale", type=float, default=1, help="of the rows")
    parser.add_argument("--peer", type=float, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.peer is not None:
        return run_dask_ml(arguments.scale, arguments.peer)
    for name in [arguments.figure] if arguments.figure else figures:
        figures[name](arguments.scale)


if __name__ == "__main__":
    main()
