"""Dask data gives the fit and the predictions of the same data in memory."""

import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning, NotFittedError

import pianomlr
from pianomlr._data import Support, Tangent, Weights
from pianomlr._fitting.training_data import training_data
from pianomlr._runtime.kernels import native
from tests.distributed.cases import (
    CHUNKINGS,
    IRIS,
    NAMES,
    SPECIES,
    Model,
    assert_same_fit,
    chunked,
    csr_chunks,
    iris_frame,
    of_unknown_size,
    planted,
)

dask = pytest.importorskip("dask", reason="needs pianomlr[dask]")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
pd = pytest.importorskip("pandas")
sharded = pytest.importorskip("pianomlr._distributed.sharded")

MORE_CHUNKINGS = {
    "one chunk": lambda: (chunked(IRIS, 150), SPECIES.tolist()),
    "single rows": lambda: (chunked(IRIS, (1, 1, 147, 1)), chunked(SPECIES, 7)),
    "split columns": lambda: (da.from_array(IRIS, chunks=(60, 3)), chunked(SPECIES)),
    "split csr": lambda: (da.from_array(IRIS, (60, 3)).map_blocks(sparse.csr_matrix), SPECIES),
    "coo": lambda: (chunked(IRIS).map_blocks(sparse.coo_array), pd.Series(SPECIES)),
    "dense and csr": lambda: (
        chunked(IRIS).map_blocks(lambda x: sparse.csr_array(x) if len(x) < 40 else x, meta=IRIS),
        SPECIES,
    ),
    "labels alone": lambda: (IRIS, chunked(SPECIES)),
}
PENALTIES = {
    "ridge": {},
    "lasso": {"alpha": 2, "l1_ratio": 1},
    "net": {"alpha": 4, "l1_ratio": 0.5, "standardize": True, "sparse_coef": True},
    "groups": {"alpha": 5, "l1_ratio": 1, "grouped": True},
    "no intercept": {"fit_intercept": False},
    "size": {"max_nonzero": 4},
    "price": {"l0_alpha": 12, "grouped": True},
}


class TestLocalScheduler:
    @pytest.mark.parametrize("name", CHUNKINGS | MORE_CHUNKINGS)
    def test_any_chunking(self, name):
        X, y = (CHUNKINGS | MORE_CHUNKINGS)[name]()
        assert_same_fit(Model().fit(X, y), Model().fit(IRIS, SPECIES))

    @pytest.mark.parametrize("name", PENALTIES)
    @pytest.mark.parametrize(("chunks", "classes"), [(chunked, 4), (csr_chunks, 2)])
    def test_every_penalty(self, name, chunks, classes):
        X, y = planted(m=classes)
        found = Model(**PENALTIES[name]).fit(chunks(X, 100), y)
        assert_same_fit(found, Model(**PENALTIES[name]).fit(X, y))
        if name not in ("size", "price"):
            assert 0 <= found.dual_gap_ < 1e-3 * found.objective_

    @pytest.mark.parametrize("columns", [4, 3])
    def test_chunks_of_the_sparse_package(self, columns):
        pydata = pytest.importorskip("sparse")
        X = da.from_array(IRIS, (60, columns)).map_blocks(pydata.COO)
        counts = chunked(np.eye(3)[SPECIES]).map_blocks(pydata.COO)
        found, expected = Model().fit(X, counts), Model().fit(IRIS, SPECIES)
        assert training_data(X, SPECIES)[0].is_sparse
        assert_same_fit(found, expected)
        assert_array_equal(found.predict(X).compute(), expected.predict(IRIS))

    def test_an_executor_as_the_scheduler(self):
        with ThreadPoolExecutor(2) as executor, dask.config.set(scheduler=executor):
            found = Model().fit(chunked(IRIS), SPECIES)
            assert found.score(chunked(IRIS), SPECIES) > 0.9
        assert_same_fit(found, Model().fit(IRIS, SPECIES))

    def test_weights_and_offsets_with_a_weightless_shard(self):
        rng = np.random.default_rng(0)
        weight, offset = rng.integers(0, 3, 150) * (SPECIES > 0), rng.normal(size=(150, 3))
        model = partial(Model, class_weight="balanced", standardize=True)
        found = model().fit(chunked(IRIS, 50), SPECIES, chunked(weight, 33), chunked(offset, 70))
        assert found.classes_.tolist() == [0, 1, 2]
        assert_same_fit(found, model().fit(IRIS, SPECIES, weight, offset))

    @pytest.mark.parametrize("chunks", [chunked, csr_chunks])
    def test_table_of_counts(self, chunks):
        counts = np.random.default_rng(0).poisson(0.2 + np.eye(3)[SPECIES])
        assert_same_fit(Model().fit(chunked(IRIS), chunks(counts, 33)), Model().fit(IRIS, counts))

    def test_a_table_keeps_the_order_of_its_columns(self):
        table = pd.DataFrame(np.eye(3)[SPECIES], columns=["z", "a", "m"])
        found = Model().fit(chunked(IRIS), dd.from_pandas(table, npartitions=4))
        assert_same_fit(found, Model().fit(IRIS, table))

    def test_scaled_shifted_constant_and_float32_columns(self):
        X = np.column_stack([IRIS * [1e4, 1, 1, 1] + [0, 1e4, 0, 0], np.full(150, 0.1)])
        for dtype in (np.float64, np.float32):
            found = Model().fit(chunked(X.astype(dtype)), SPECIES)
            assert found.objective_ == pytest.approx(
                Model().fit(X.astype(dtype), SPECIES).objective_, rel=1e-9
            )
            assert not found.coef_[:, -1].any()

    def test_separable_classes_are_reported(self):
        with pytest.warns(ConvergenceWarning, match="no optimum exists"):
            Model(alpha=0, tol=1e-6).fit(chunked(IRIS), SPECIES)

    def test_a_table_of_counts_keeps_its_names(self):
        table = pytest.importorskip("polars").DataFrame(np.eye(3)[SPECIES], schema=NAMES.tolist())
        assert_array_equal(Model().fit(chunked(IRIS), table).classes_, NAMES)

    def test_the_summary_notes_fractional_weights(self):
        model = Model(alpha=0).fit(chunked(IRIS[50:]), SPECIES[50:], sample_weight=0.5)
        assert "fractions" in model.summary().notes[0]

    def test_solve_and_path(self):
        X, y = IRIS[50:], SPECIES[50:]
        solve = partial(pianomlr.solve, alpha=1, tol=1e-10, n_jobs=2)
        assert_allclose(solve(chunked(X), y).coef, solve(X, y).coef, atol=1e-5)
        path = partial(pianomlr.path, alphas=3, tol=1e-10, n_jobs=2)
        assert_allclose(path(chunked(X), y).objectives, path(X, y).objectives, rtol=1e-9)

    def test_what_needs_memory_refuses(self):
        with pytest.raises(ValueError, match="Dask data; solver='auto' can"):
            Model(solver="piano").fit(chunked(IRIS), SPECIES)

    @pytest.mark.parametrize(
        ("change", "cause"),
        [
            ({"X": chunked(np.where(IRIS > 7.8, np.nan, IRIS))}, "NaN.*column 0"),
            (
                {"X": chunked(np.where(IRIS < 0.2, np.inf, IRIS), 50), "sample_weight": SPECIES},
                "infinity.*column 3",
            ),
            ({"X": chunked(IRIS)[:0], "y": SPECIES[:0]}, "X has no rows"),
            ({"X": chunked(IRIS)[:, :0]}, "X has no columns"),
            ({"X": chunked(IRIS[:, 0])}, "two dimensions"),
            ({"X": chunked(IRIS).map_blocks(lambda x: x[:35])}, "35 rows here.*declare 40"),
            ({"y": None}, "y is None"),
            ({"y": [*NAMES[SPECIES[1:]].tolist(), np.nan]}, "missing label.*row 149"),
            ({"y": of_unknown_size(SPECIES[1:])}, "X has 150 rows, but y has 149"),
            ({"y": chunked(0 * SPECIES)}, "only one class"),
            ({"y": chunked(np.r_[SPECIES[1:], np.nan])}, "row 120: y contains NaN.*row 29"),
            ({"sample_weight": chunked(np.r_[np.ones(149), -1])}, "row 120: sample_weight is neg"),
            ({"sample_weight": np.zeros(150)}, "no class with any weight"),
            ({"offset": np.zeros((150, 2))}, "offset has shape"),
        ],
    )
    def test_bad_input_names_its_cause(self, change, cause):
        with pytest.raises(ValueError, match=cause):
            Model().fit(**{"X": chunked(IRIS), "y": SPECIES} | change)

    def test_importing_and_fitting_leave_dask_alone(self):
        code = (
            "import sys, pianomlr; X = [[0.0], [1.0]];"
            "pianomlr.PianoClassifier().fit(X, [0, 1]).predict(X); print('dask' in sys.modules)"
        )
        assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


class TestShuffles:
    """Rows with equal keys come out of each run of a local shuffle in another order."""

    @pytest.fixture(params=["set_index", "sort_values", "shuffle", "merge"])
    def shuffled(self, request):
        frame = pd.DataFrame({"a": IRIS[:, 2], "y": SPECIES, "k": np.arange(150) % 5})
        lazy = dd.from_pandas(frame, npartitions=4)
        if request.param == "merge":
            keys = dd.from_pandas(pd.DataFrame({"k": range(5)}), npartitions=3)
            return lazy.merge(keys, on="k", broadcast=False)
        return getattr(lazy, request.param)("k")

    def test_arguments_of_different_runs_are_refused(self, shuffled):
        X, y, model = shuffled[["a"]], shuffled.y, Model().fit(IRIS[:, 2:3], SPECIES == 1)
        for pair in (X.values, y.values), (X, y.values), (X, y.compute()), (X.persist(), y):
            with pytest.raises(ValueError, match=r"X and y .* shuffle .* columns of that frame"):
                Model().fit(*pair)
        with pytest.raises(ValueError, match=r"X and y .* shuffle"):
            model.score(X.values, y.values)
        with pytest.raises(ValueError, match=r"X and offset .* shuffle"):
            model.predict(X.values, offset=shuffled.a)

    def test_arguments_of_one_run_give_the_right_fit(self, shuffled):
        both, kept = shuffled[["a", "y"]].values, shuffled.persist()
        expected = Model(tol=1e-7).fit(IRIS[:, 2:3], SPECIES).objective_
        for X, y in [
            (shuffled[["a"]], shuffled.y),
            (both[:, :1], both[:, 1]),
            (kept[["a"]].values, kept.y.values),
        ]:
            assert Model(tol=1e-3).fit(X, y).objective_ == pytest.approx(expected, rel=1e-3)


class TestShards:
    def test_small_chunks_are_joined_and_many_shards_reduce_in_a_tree(self, monkeypatch):
        joined, _ = training_data(chunked(IRIS, 5), SPECIES, n_jobs=2)
        monkeypatch.setattr("pianomlr._distributed.inputs._SHARD_BYTES", IRIS.nbytes // 20)
        many, _ = training_data(chunked(IRIS, 5), SPECIES, n_jobs=2)
        assert (len(joined._shards), len(many._shards)) == (2, 20)
        assert_allclose(many.class_sums(), IRIS.T @ np.eye(3)[SPECIES])

    def test_arrays_that_arrive_misaligned_are_copied(self):
        shard, buffers = training_data(chunked(IRIS), SPECIES, n_jobs=1)[0]._shards[0].compute(), []
        message = pickle.dumps(shard, protocol=5, buffer_callback=buffers.append)
        shifted = [memoryview(b"." + bytes(buffer))[1:] for buffer in buffers]
        received = pickle.loads(message, buffers=shifted)
        assert shifted
        assert received.X.flags.aligned
        assert received.targets.count.flags.aligned
        assert_array_equal(received.X, IRIS)

    def test_summary_loses_no_digits_to_an_offset(self):
        weight = np.r_[np.zeros(50), np.arange(100)]
        summary = training_data(chunked(IRIS + 1e8, 25), SPECIES, weight, n_jobs=6)[0].summary
        mean = np.average(IRIS, axis=0, weights=weight)
        assert_allclose(summary.mean - 1e8, mean, rtol=1e-6)
        assert_allclose(summary.variance, np.average((IRIS - mean) ** 2, 0, weight), rtol=1e-6)
        assert_array_equal(summary.low, IRIS[51:].min(axis=0) + 1e8)

    @pytest.mark.parametrize("chunks", [chunked, csr_chunks])
    def test_shards_linearise_as_the_whole_does(self, chunks):
        X, y = planted(n=1200, d=6, m=3)
        local, shards = (training_data(x, y, n_jobs=4)[0] for x in (X, chunks(X, 300)))
        weights = Weights.from_coef(np.full((3, 6), 0.1) * [[1], [0], [-1]], np.zeros(3))
        features, start = np.tile(np.arange(6, dtype=np.int32), 3), np.arange(4) * 6

        def linearised(data, factor=1, limited=False, leverage=None):
            """The figures that are sums over all rows, the sample's Gram blocks, and its size."""
            tangent = Tangent(limited, 0.01, leverage, 1.0, np.zeros(6), 0)
            at, gradient = Weights(weights.support, factor * weights.values), np.empty(21)
            *figures, sample = data.linearise(at, tangent, gradient)
            grams, blocks = np.zeros((3, 7, 7)), (weights.support.native, start, features)
            native.class_grams(sample.weighted, *blocks, np.zeros(6), grams, data.workspace)
            return np.append(figures, gradient), grams, len(sample.row)

        for arguments in [(1, False), (10, True), (-5, True), (1, False)]:
            figures, exact, _ = linearised(local, *arguments)
            summed, grams, rows = linearised(shards, *arguments)
            assert_allclose(summed, figures, atol=1e-9)
            assert_allclose(grams, exact, atol=1e-9)
            assert rows == 1200
        summed, grams, rows = linearised(shards, leverage=np.full(21, 0.4))
        assert_allclose(summed, figures, atol=1e-9)
        assert 200 < rows < 800
        assert np.linalg.norm(grams - exact) < 0.25 * np.linalg.norm(exact)

    def test_shards_sum_what_their_samples_of_wide_rows_lack(self):
        X, y = np.random.default_rng(0).random((600, 2)), np.arange(600) % 300
        shards = training_data(csr_chunks(X, 150), y, n_jobs=4)[0]
        at = Weights.from_coef(np.zeros((300, 2)), np.zeros(300))
        tangent = Tangent(
            False, 0.0, np.zeros(900), 1.0, np.zeros(2), 0, wide=True, finds_lacking=True
        )
        sample = shards.linearise(at, tangent, np.empty(900)).sample
        assert len(sample.row) == 0
        assert_allclose(sample.lacking[:600], (X**2).sum(axis=0).repeat(300) / 300, rtol=0.01)

    @pytest.mark.parametrize("chunks", [chunked, csr_chunks])
    def test_a_scan_in_blocks_of_classes_bounds_what_it_leaves_out(self, chunks, monkeypatch):
        monkeypatch.setattr("pianomlr._distributed.sharded._SCAN_VALUES", 60)
        (X, y), rng = planted(n=90, d=20, m=7), np.random.default_rng(1)
        mass, offset = rng.random(90), rng.normal(size=(90, 7))
        support = Support(20, 7, np.sort(rng.choice(140, 25, replace=False)))
        weights = Weights(support, rng.normal(size=support.size))
        scores = np.exp(X @ weights.dense_coef().T + weights.intercepts + offset)
        shares = scores / scores.sum(axis=1, keepdims=True)
        gradient = X.T @ (mass[:, None] * (shares - np.eye(7)[y]))

        data, _ = training_data(chunks(X, 30), y, mass, offset, n_jobs=2)
        scan = data.scan(weights, np.full(20, 0.1), np.full(7, 3), single=False)
        listed = scan.gradient.support
        assert scan.loss == pytest.approx(-mass @ np.log(shares[np.arange(90), y]))
        assert_allclose(scan.gradient.values[:-7], gradient.flat[listed.keys])
        assert_allclose(scan.norms, np.linalg.norm(gradient, axis=1))
        rest = np.abs(gradient)
        rest.flat[support.keys] = 0
        best = np.argsort(-rest, axis=0)[:3] * 7 + np.arange(7)
        assert_array_equal(listed.keys, np.union1d(support.keys, best))
        rest.flat[listed.keys] = 0
        assert_allclose(scan.largest, rest.max(axis=1))

    def test_a_lasso_that_streams_its_classes(self, monkeypatch):
        monkeypatch.setattr(sharded, "_SCAN_VALUES", 4000)
        monkeypatch.setattr(sharded, "_most_excessive", Mock(wraps=sharded._most_excessive))
        rng, y = np.random.default_rng(0), np.arange(600) % 300
        X = (rng.random((300, 30)) < 0.1)[y] * 1.0
        model = partial(Model, alpha=1.5, l1_ratio=1, sparse_coef=True, n_jobs=2)
        found, expected = model().fit(csr_chunks(X, 300), y), model().fit(sparse.csr_array(X), y)
        assert expected.coef_.nnz > 100 and sharded._most_excessive.called
        assert found.objective_ == pytest.approx(expected.objective_, rel=1e-9)


class TestPredictions:
    @pytest.fixture(scope="class")
    @staticmethod
    def model():
        return Model().fit(IRIS, NAMES[SPECIES])

    @pytest.mark.parametrize("name", [*CHUNKINGS, "split csr"])
    def test_equal_those_in_memory(self, model, name):
        X, _ = (CHUNKINGS | MORE_CHUNKINGS)[name]()
        for method in (model.predict_proba, model.predict_log_proba, model.decision_function):
            assert_allclose(method(X).compute(), method(IRIS))
        assert_array_equal(model.predict(X).compute(), model.predict(IRIS))
        labels, shares = dask.compute(*model.predict_top_k(X, 2))
        assert_array_equal(labels, model.predict_top_k(IRIS, 2)[0])
        assert_allclose(shares, model.predict_top_k(IRIS, 2)[1])

    def test_are_lazy_and_outlast_a_refit(self):
        seen, model = [], Model().fit(IRIS, SPECIES)
        X = chunked(IRIS).map_blocks(lambda x: seen.append(len(x)) or x, meta=IRIS)
        expected, lazy = model.predict(IRIS), model.predict(X)
        assert (seen, lazy.chunks, lazy.dtype) == ([], X.chunks[:1], SPECIES.dtype)
        model.fit(IRIS, 9 - SPECIES)
        assert_array_equal(lazy.compute(), expected)

    @pytest.mark.parametrize("rows", [chunked, of_unknown_size])
    @pytest.mark.parametrize("own", [np.asarray, of_unknown_size, partial(chunked, rows=33)])
    def test_offsets_of_two_classes(self, rows, own):
        model, offset = Model().fit(IRIS, SPECIES == 1), np.linspace(-1, 1, 150)
        lazy = model.decision_function(rows(IRIS), own(offset))
        assert_allclose(lazy.compute(), model.decision_function(IRIS, offset))

    def test_score(self, model):
        y, weight = NAMES[SPECIES], np.r_[np.zeros(40), np.arange(110)]
        assert model.score(of_unknown_size(IRIS), chunked(y, 33)) == model.score(IRIS, y) < 1
        found = model.score(chunked(IRIS), y, chunked(weight))
        assert found == pytest.approx(model.score(IRIS, y, weight))

    def test_columns_are_checked_at_once(self, model):
        with pytest.raises(NotFittedError):
            Model().predict(chunked(IRIS))
        with pytest.raises(ValueError, match="X has 3 features"):
            model.predict(chunked(IRIS[:, :3]))
        frame, lazy = iris_frame()
        with pytest.raises(ValueError, match="feature names should match"):
            Model().fit(frame[list("abcd")], SPECIES).predict(lazy[list("bacd")])
