"""Fits and commands on a cluster of two worker processes, which may die."""

import json
import os
import socket
import sys
from functools import partial
from unittest import mock

import numpy as np
import psutil
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from typer.testing import CliRunner

import pianomlr
from pianomlr._cli.app import app
from pianomlr._data import Weights
from pianomlr._fitting.training_data import training_data
from pianomlr._solvers.monitor import Monitor
from tests.distributed.cases import (
    CHUNKINGS,
    IRIS,
    SPECIES,
    Model,
    assert_same_fit,
    chunked,
    csr_chunks,
    iris_frame,
    planted,
)

dask = pytest.importorskip("dask", reason="needs pianomlr[dask]")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")
pd = pytest.importorskip("pandas")
folds = pytest.importorskip("pianomlr._distributed.folds")


def command(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


@pytest.fixture
def folder(tmp_path):
    """Iris with a category and gaps: whole in one file, and one class to a file in a folder."""
    frame = iris_frame()[0].assign(soil=np.resize(["clay", "sand"], 150))
    frame.loc[140, "soil"], frame.loc[7, "b"], frame.loc[60, "species"] = "peat", np.nan, None
    frame.to_parquet(tmp_path / "whole.parquet", index=False)
    (folder := tmp_path / "parts").mkdir()
    for first in (0, 50, 100, 150):  # the last is empty
        frame[first : first + 50].to_parquet(folder / f"{first:03}.parquet", index=False)
    (folder / "_SUCCESS").touch()
    return folder


class TestCommandWithoutCluster:
    @pytest.fixture
    def refusal(self, folder):
        with socket.socket() as reserved:  # a port of our own, on which nothing listens
            reserved.bind(("127.0.0.1", 0))
            options = "-t", "species", "-o", folder / "model"
            options += "--scheduler", f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
            yield lambda *more: command("fit", folder, *options, *more, status=1).stderr

    def test_no_scheduler(self, refusal):
        with dask.config.set({"distributed.comm.timeouts.connect": "0.1s"}):
            assert "--scheduler: cannot reach 'tcp://127.0.0.1:" in refusal()

    def test_a_missing_extra_says_what_to_install(self, refusal, monkeypatch):
        monkeypatch.delitem(sys.modules, "pianomlr._cli.cluster", raising=False)
        monkeypatch.setitem(sys.modules, "distributed", None)
        assert "pip install 'dask[complete]'" in refusal()


class TestCluster:
    @pytest.fixture(scope="class")
    @staticmethod
    def client():
        with (
            mock.patch.dict(os.environ),  # a cluster sets OMP_NUM_THREADS=1 in this process too
            distributed.LocalCluster(
                n_workers=2,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
            ) as cluster,
            distributed.Client(cluster) as client,
        ):
            yield client

    @pytest.mark.parametrize("name", CHUNKINGS)
    def test_any_chunking(self, client, name):
        assert_same_fit(Model().fit(*CHUNKINGS[name]()), Model().fit(IRIS, SPECIES))

    def test_shuffled_frame_with_empty_partitions(self, client):
        frame, lazy = iris_frame()
        frame, lazy = frame[frame.a > 4.5], lazy[lazy.a > 4.5].shuffle("species")
        columns = list("abcd")
        found = Model().fit(lazy[columns], lazy.species, sample_weight=lazy.b)
        expected = Model().fit(frame[columns], frame.species, sample_weight=frame.b)
        assert_same_fit(found, expected)
        assert found.feature_names_in_.tolist() == columns
        predicted = found.predict(lazy[columns]).compute()
        assert sorted(predicted) == sorted(expected.predict(frame[columns]))

    def test_a_cluster_shuffles_arrays_alike(self, client):
        frame = pd.DataFrame({"a": IRIS[:, 2], "y": SPECIES, "k": np.arange(150) % 5})
        lazy = dd.from_pandas(frame, npartitions=8).set_index("k")
        data, _ = training_data(lazy[["a"]].values, lazy.y.values)
        assert_allclose(data.class_sums(), IRIS[:, 2:3].T @ np.eye(3)[SPECIES])

    def test_rows_stay_on_the_workers_and_are_freed(self, client):
        def block(seed):
            assert os.getpid() != driver
            return planted(seed=seed)[0]

        driver, y = os.getpid(), np.concatenate([planted(seed=seed)[1] for seed in (0, 1)])
        parts = [da.from_delayed(dask.delayed(block)(seed), (300, 150), float) for seed in (0, 1)]
        data, _ = training_data(da.concatenate(parts), y)
        keys = [shard.key for shard in data._shards]
        sizes = client.nbytes(keys, summary=False)
        assert len(sizes) == 2
        assert min(sizes.values()) > 300 * 150 * 8
        del data
        for _ in range(200):
            if not any(client.who_has().get(key) for key in keys):
                break
            client.submit(int, pure=False).result()
        else:
            pytest.fail("the shards outlived their data")

    def test_large_weights_pass_among_the_workers(self, client, monkeypatch):
        monkeypatch.setattr("pianomlr._distributed.cluster._SMALL_BYTES", 0)
        X, y = planted()
        model = partial(Model, alpha=6, l1_ratio=1)
        with distributed.get_task_stream(client) as stream:
            assert_same_fit(model().fit(csr_chunks(X, 150), y), model().fit(X, y))
        assert {"bytes", "loads"} <= {dask.utils.key_split(task["key"]) for task in stream.data}

    def test_shards_stay_put_under_weights_larger_than_they_are(self, client):
        X = sparse.random_array((40, 30_000), density=1e-3, format="csr", random_state=0)
        data, _ = training_data(da.from_array(X, (20, -1), asarray=False), np.arange(40) % 4)
        weights = Weights.from_coef(np.ones((4, 30_000)), np.zeros(4))
        shards = client.futures_of(data._shards)
        before = client.who_has(shards)
        data.gradient(weights, np.empty(weights.support.size))
        assert client.who_has(shards) == before

    def test_shards_come_back_from_disk(self, client):
        def spill(dask_worker):
            while dask_worker.data.fast:
                dask_worker.data.evict()
            return len(dask_worker.data.slow)

        X, y = planted(n=301)
        offset = np.random.default_rng(0).normal(size=(301, 4))
        local = training_data(X.astype(np.float32), y, offset=offset, n_jobs=1)[0]
        shards = training_data(csr_chunks(X.astype(np.float32), 151), y, offset=offset)[0]
        assert sum(client.run(spill).values()) >= 2
        weights = Weights.from_coef(X[:4] / 10, np.zeros(4))
        found, expected = np.empty((2, weights.support.size))
        assert shards.gradient(weights, found) == pytest.approx(local.gradient(weights, expected))
        assert_allclose(found, expected, atol=1e-11)

    def test_the_command_gives_the_model_of_one_file(self, client, folder, tmp_path):
        def fit(data, model, *more):
            options = "-t", "species", "--tol", 1e-10, "--json", "-o", tmp_path / model
            return json.loads(command("fit", data, *options, *more).stdout)

        expected = fit(tmp_path / "whole.parquet", "local")
        found = fit(folder, "shared", "--scheduler", client.scheduler.address)
        assert found["rows"] == 149
        assert found["metrics"]["confusion"] == expected["metrics"]["confusion"]
        assert found["metrics"]["log_loss"] == pytest.approx(expected["metrics"]["log_loss"], 1e-4)
        shared, local = (pianomlr.load(tmp_path / model) for model in ("shared", "local"))
        assert_same_fit(shared, local)
        assert_array_equal(shared.feature_names_in_, local.feature_names_in_)

    def test_the_command_cross_validates(self, client, folder, tmp_path):
        def chosen(data, *more):
            options = "-t", "species", "--use", "a", "--folds", 2, "--max-nonzero", 1, "--json"
            printed = command("fit", data, *options, "-o", tmp_path / "model", *more).stdout
            return json.loads(printed)["cross_validation"]

        found = chosen(folder, "--scheduler", client.scheduler.address)
        assert found["folds"] == 2
        assert found["score"] == pytest.approx(chosen(tmp_path / "whole.parquet")["score"], 1e-3)

    def test_the_command_plans_from_a_sample_that_misses_no_level(
        self, client, folder, monkeypatch
    ):
        monkeypatch.setattr("pianomlr._cli.cluster._SAMPLE_ROWS", 5)
        model, address = folder.with_name("model"), client.scheduler.address
        told = command("fit", folder, "-t", "species", "-o", model, "--scheduler", address).stderr
        assert "of 150 rows" in told
        assert "Fitting 149 rows, 7 features, 3 classes" in told
        assert "In all files: left out 1 row" in told
        assert "Filled in 1 missing value: 'b'" in told
        assert "soil=peat" in pianomlr.load(model).feature_names_in_

    @pytest.mark.parametrize(
        ("spoil", "cause"),
        [
            (lambda folder: folder.rename(folder.with_name("gone")), "folder that the workers see"),
            (lambda folder: [file.unlink() for file in folder.iterdir()], "has no files named"),
            (lambda folder: (folder / "year=1").mkdir(), "has subfolders ('year=1')"),
            (
                lambda folder: (folder / "x.parquet").write_text("a,b"),
                "x.parquet is not a readable",
            ),
            (lambda folder: iris_frame()[0].to_parquet(folder / "x.pq"), "x.pq lacks 1 column"),
        ],
    )
    def test_the_command_names_what_is_wrong_with_a_folder(self, client, folder, spoil, cause):
        spoil(folder)
        options = "-t", "species", "-o", folder.with_name("model")
        options += "--scheduler", client.scheduler.address
        assert cause in command("fit", folder, *options, status=1).stderr

    def test_a_killed_worker_costs_nothing_but_time(self, client, monkeypatch):
        X, y = planted()
        expected, killed, record = Model(alpha=6, l1_ratio=1).fit(X, y), [], Monitor.record
        processes = client.run(os.getpid)

        def record_and_kill(monitor, *arguments, **details):
            record(monitor, *arguments, **details)
            if monitor.iterations >= 2 and not killed:
                held = client.has_what()
                killed.append(max(held, key=lambda worker: len(held[worker])))
                assert held[killed[0]]
                psutil.Process(processes[killed[0]]).kill()

        monkeypatch.setattr(Monitor, "record", record_and_kill)
        found = Model(alpha=6, l1_ratio=1).fit(chunked(X, 150), y)
        assert found.n_iter_ > 2
        assert killed[0] not in client.nthreads()
        assert_same_fit(found, expected)

    @pytest.mark.filterwarnings("ignore:A better model")
    def test_a_worker_killed_during_cross_validation(self, client, monkeypatch):
        search = partial(pianomlr.PianoClassifierCV, [30, 10], l1_ratios=0, cv=2, tol=1e-9)
        expected, killed, ask = search().fit(IRIS, SPECIES), [], folds.ShardedRows.ask
        client.wait_for_workers(2)
        processes, first = client.run(os.getpid), iter([True])

        def kill_and_ask(*arguments):
            if next(first, False):
                held = client.has_what()
                killed.append(max(held, key=lambda worker: len(held[worker])))
                psutil.Process(processes[killed[0]]).kill()
            return ask(*arguments)

        monkeypatch.setattr(folds.ShardedRows, "ask", kill_and_ask)
        found = search().fit(chunked(IRIS, 75), chunked(SPECIES, 75))
        assert killed[0] not in client.nthreads()
        for name in ("split0_test_score", "split1_test_score"):
            assert_allclose(found.cv_results_[name], expected.cv_results_[name], rtol=1e-4)
        assert_same_fit(found, expected)
