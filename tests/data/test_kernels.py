"""Every native kernel against NumPy, with sizes around each vector width and tile."""

import os
import subprocess
import sys
from copy import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import sparse

from pianomlr._data import Blocks, Scan, Support, Targets, Weights, local_data
from pianomlr._runtime.kernels import AVAILABLE, INSTRUCTION_SET, native

EDGES = [1, 2, 3, 4, 5, 6, 7, 8, 9, 15, 16, 17, 23, 24, 25, 31, 32, 33, 47, 48, 49, 63, 64, 65]
# (rows, features, scores). The last few are large enough to be split among three threads.
SHAPES = [
    *((n, 5, m) for n in [*EDGES, 95, 96, 97, 255, 256, 257, 513] for m in (1, 3)),
    *((19, d, m) for d in [*EDGES, 255, 256, 257] for m in (1, 4)),
    *((11, d, m) for m in [*EDGES, 96, 97, 129, 193, 257] for d in (3, 3 * m + 1) if d < 110),
    *[(1500, 70, 1), (700, 33, 9), (100, 17, 260), (70, 1300, 3)],
]
FEW_SHAPES = SHAPES[:-4:7] + SHAPES[-4:]
GRAM_SHAPES = [
    *zip(
        [1, 31, 95, 96, 97, 193, 257, 33],
        [1, 7, 8, 15, 16, 17, 33, 100],
        [1, 2, 3, 9] * 2,
        strict=True,
    ),
    *[(700, 33, 9), (1500, 70, 1), (20, 3, 130)],
]
LENGTHS = [*EDGES, 1023, 1024, 1025, 150_003]


def spaced(X):
    """The values, with NaN between them for a kernel that reads too far."""
    wide = np.full((2 * len(X), 3 * X.shape[1]), np.nan, X.dtype)
    wide[::2, ::3] = X
    return wide[::2, ::3]


def padded(X):
    return np.pad(X, ((0, 0), (0, 3)), constant_values=np.nan)[:, :-3]


LAYOUTS = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "spaced": spaced,
    "padded": padded,
    "reversed": lambda X: X[::-1, ::-1].copy()[::-1, ::-1],
    "sparse": sparse.csr_array,
}
layouts = pytest.mark.parametrize("layout", LAYOUTS)
main_layouts = pytest.mark.parametrize("layout", ["rows", "spaced", "sparse"])
dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])
precisions = pytest.mark.parametrize("single", [False, True], ids=["double", "single"])


class Example:
    """Random data and weights, and what NumPy makes of them. The seed varies everything else."""

    def __init__(self, shape, dtype, seed):
        n, d, m = self.shape = shape
        rng = np.random.default_rng([seed, *shape])
        X = (rng.normal(size=(n, d)) * (rng.random((n, d)) < 0.6)).astype(dtype)
        counts = np.eye(max(m, 2))[rng.integers(max(m, 2), size=n)]
        if rng.random() < 0.5:  # several classes in a row, or none
            counts[1:] = rng.exponential(size=counts[1:].shape) * (
                rng.random(counts[1:].shape) < 0.4
            )
        self.offset = rng.normal(size=(n, m)) if rng.random() < 0.5 else None
        self.targets = replace(Targets.from_table(counts), n_scores=m, offset=self.offset)
        self.stored = {layout: store(X) for layout, store in LAYOUTS.items()}
        self.X, self.counts, self.mass = X.astype(np.float64), counts, counts.sum(axis=1)
        share = rng.choice([1, 0.5, 0.02])
        self.support = Support(d, m, np.flatnonzero(rng.random(d * m) < share))
        self.use(rng.normal(size=self.support.size) / np.sqrt(d))

    def use(self, values):
        n, d, m = self.shape
        self.weights, coef = Weights(self.support, values), np.zeros(d * m)
        coef[self.support.keys] = values[:-m]
        self.scores = self.X @ coef.reshape(d, m) + values[-m:]
        z = self.scores if self.offset is None else self.scores + self.offset
        z = np.column_stack([np.zeros(n), z]) if m == 1 else z
        self.normalisers = np.logaddexp.reduce(z, axis=1)
        log_p = z - self.normalisers[:, None]
        self.loss, self.p = -np.vdot(self.counts, log_p), np.exp(log_p[:, -m:])
        self.residuals = self.mass[:, None] * self.p - self.counts[:, -m:]
        self.curvatures = self.mass[:, None] * self.p * (1 - self.p)

    def over_support(self, X, table):
        return np.concatenate([(X.T @ table).ravel()[self.support.keys], table.sum(axis=0)])

    def hessian(self, centre):
        """Over the support, and the class of each coordinate."""
        n, _, m = self.shape
        score = np.concatenate([self.support.score, np.arange(m)])
        x = np.column_stack([(self.X - centre)[:, self.support.feature], np.ones((n, m))])
        xp = x * self.p[:, score] * self.mass[:, None]
        return (score[:, None] == score) * (xp.T @ x) - xp.T @ (x * self.p[:, score]), score

    def blocks(self, dtype, quota=None):
        """A request for the Gram blocks of each class's features in play, and their coordinates."""
        n, d, m = self.shape
        members = self.support.score.argsort(kind="stable")
        start = self.support.score[members].searchsorted(np.arange(m + 1))
        features = self.support.feature[members].astype(np.int32)
        centre = np.zeros(d) if self.data.is_sparse else self.rng.normal(size=d) / 4
        quotas = np.full(m, quota or n)
        return Blocks(start, features, quotas, centre, self.rng.random(), dtype), members

    def check(self, actual, expected, single=False):
        close(actual, expected, single, f"shape {self.shape}")


shared_example = cache(Example)


def example(shape, layout="rows", dtype=np.float64, seed=0):
    e = copy(shared_example(shape, dtype, seed))
    e.data = local_data(e.stored[layout], e.targets, 3 - seed % 3)
    e.rng = np.random.default_rng(seed)
    return e


def examples(shapes, *arguments):
    return (example(shape, *arguments, seed=seed) for seed, shape in enumerate(shapes))


def close(actual, expected, single=False, context=""):
    assert np.shape(actual) == np.shape(expected), context
    allowed = (2e-5 if single else 1e-12) * np.abs(expected).max(initial=1)
    assert np.abs(actual - expected).max(initial=0) <= allowed, context


def garbage(size, dtype=np.float64):
    return np.full(size, np.nan, dtype)


def split_blocks(grams, start):
    for k, size in enumerate(np.diff(start)):
        block = grams[native.block_values(start[: k + 1]) : native.block_values(start[: k + 2])]
        yield block.reshape(size + 1, -1)[:, : size + 1]


@precisions
@dtypes
@layouts
def test_gradient(layout, dtype, single):
    shapes = SHAPES if layout in ("rows", "sparse") else FEW_SHAPES
    for e in examples(shapes, layout, dtype):
        gradient, normalisers = garbage(e.support.size), garbage(len(e.X))
        e.check(e.data.gradient(e.weights, gradient, single, normalisers), e.loss, single)
        e.check(gradient, e.over_support(e.X, e.residuals), single)
        e.check(normalisers, e.normalisers, single)


@precisions
@layouts
def test_whole_gradient_from_few_weights(layout, single):
    # The last has a table of weights that no cache holds.
    shapes = [*FEW_SHAPES, (40, 300, 40), (300, 130, 33), *[(9, 70_000, 9)] * (layout == "sparse")]
    for e in examples(shapes, layout):
        _, d, m = e.shape
        e.support = Support(d, m, np.flatnonzero(e.rng.random(d * m) < 0.01))
        e.use(e.rng.normal(size=e.support.size) / np.sqrt(d))
        scan = e.data.whole_gradient(e.weights, single)
        e.check(scan.loss, e.loss, single)
        e.check(scan.gradient.values, np.append(e.X.T @ e.residuals, e.residuals.sum(0)), single)


def test_entries_exceeding_a_threshold():
    for e in examples(FEW_SHAPES):
        sizes = np.abs(e.weights.values[: e.support.n_weights])
        threshold = e.rng.choice([0, *sizes[:3], np.inf], e.shape[1])
        keys, found = Scan(0.0, e.weights).exceeding(threshold)
        above = sizes > threshold[e.support.feature]
        np.testing.assert_array_equal(keys, e.support.keys[above])
        np.testing.assert_array_equal(found, sizes[above])


@precisions
@main_layouts
def test_scores_far_beyond_the_range_of_exp(layout, single):
    for e in examples([(40, 5, 1), (40, 5, 3), (40, 5, 17)], layout):
        e.use(e.weights.values * 1e6)
        gradient = garbage(e.support.size)
        e.check(e.data.gradient(e.weights, gradient, single), e.loss, single)
        np.testing.assert_allclose(gradient, e.over_support(e.X, e.residuals), atol=1e-5)


@precisions
@main_layouts
@pytest.mark.parametrize("scores", [1, 2])
def test_a_tiny_loss_keeps_its_digits(scores, layout, single):
    targets = replace(Targets.from_table(np.array([[0.0, 1.0]])), n_scores=scores)
    data, gradient = local_data(LAYOUTS[layout](np.ones((1, 1))), targets, 1), garbage(2 * scores)
    for lead in np.arange(-40, 45 if single else 500, 3.25):
        values = np.zeros(2 * scores)
        values[scores - 1] = lead
        loss = data.gradient(Weights(Support(1, scores), values), gradient, single)
        expected = [np.logaddexp(0, -lead), -1 / (1 + np.exp(lead))]
        np.testing.assert_allclose([loss, gradient[-1]], expected, rtol=1e-6 if single else 1e-14)


@main_layouts
def test_a_weight_of_nan_gives_no_finite_loss(layout):
    for e in examples([(20, 5, 1), (20, 5, 3), (20, 5, 17)], layout):
        weights = Weights(e.support, np.append(e.weights.values[:-1], np.nan))
        assert not np.isfinite(e.data.gradient(weights, garbage(e.support.size)))


@main_layouts
def test_passes_leave_nothing_behind_in_a_workspace(layout):
    workspace = native.Workspace(3)
    for e in examples(FEW_SHAPES[::-2], layout):
        e.data.workspace, gradient = workspace, garbage(e.support.size)
        for single in (True, False):
            e.data.gradient(Weights(e.support, garbage(e.support.size)), gradient, not single)
            e.check(e.data.gradient(e.weights, gradient, single), e.loss, single)
            e.check(gradient, e.over_support(e.X, e.residuals), single)


@precisions
@dtypes
@main_layouts
def test_curvature_moments_and_gram_blocks(layout, dtype, single):
    for e in examples(GRAM_SHAPES, layout, dtype):
        blocks, _ = e.blocks(np.float32 if single else np.float64)
        moments = e.data.curvature(e.weights, blocks, single)
        e.check(moments.sums, e.over_support(e.X, e.curvatures), single)
        e.check(
            moments.squares[: -e.shape[2]],
            e.over_support(e.X**2, e.curvatures)[: -e.shape[2]],
            single,
        )
        for k, gram in enumerate(split_blocks(moments.grams, blocks.start)):
            features = blocks.features[blocks.start[k] : blocks.start[k + 1]]
            x = np.column_stack([(e.X - blocks.centre)[:, features], np.ones(len(e.X))])
            e.check(np.triu(gram), np.triu((x.T * e.curvatures[:, k]) @ x), single)


@pytest.mark.parametrize("layout", ["rows", "sparse"])
def test_sampled_gram_blocks_are_right_on_average(layout):
    e = example((6000, 6, 3), layout)
    whole, _ = e.blocks(np.float64)

    def grams(blocks):
        values = e.data.curvature(e.weights, blocks).grams
        return np.concatenate([np.triu(g).ravel() for g in split_blocks(values, blocks.start)])

    exact, phases = grams(whole), np.arange(30) / 30
    samples = [grams(replace(whole, quota=np.full(3, 200), phase=phase)) for phase in phases]
    assert np.abs(samples[0] - exact).max() > 1e-3 * exact.max()
    assert np.abs(np.mean(samples, axis=0) - exact).max() < 0.02 * exact.max()


@main_layouts
def test_hessian(layout):
    for e in examples([(1, 1, 1), (30, 7, 1), (17, 4, 3), (33, 9, 5), (4500, 9, 6)], layout):
        centre = e.rng.normal(size=e.shape[1])
        e.check(e.data.hessian(e.weights, centre), e.hessian(centre)[0])


@dtypes
@main_layouts
def test_class_sums_summary_and_spread(layout, dtype):
    for e in examples([*FEW_SHAPES[::2], (5300, 40, 2)], layout, dtype):
        e.check(e.data.class_sums(), e.X.T @ e.counts[:, -e.shape[2] :])
        summary, seen = e.data.summary, e.X[e.mass > 0]
        mean = np.average(e.X, axis=0, weights=e.mass)
        e.check(summary.mean, mean)
        e.check(summary.variance, np.average((e.X - mean) ** 2, axis=0, weights=e.mass))
        assert (summary.low == seen.min(axis=0)).all()
        assert (summary.high == seen.max(axis=0)).all()
        spreads = np.abs(e.scores[:, 0]) if e.shape[2] == 1 else np.ptp(e.scores, axis=1)
        e.check(e.data.score_spread(e.weights), spreads[e.mass > 0].max())


@main_layouts
def test_summary_loses_no_digits_to_an_offset(layout):
    X = np.random.default_rng(0).normal(size=(50, 3)) + 1e9
    data = local_data(LAYOUTS[layout](X), Targets.from_labels(np.arange(50) % 2, np.ones(50), 2), 1)
    np.testing.assert_allclose(data.summary.variance, (X - 1e9).var(axis=0), rtol=1e-12)


@dtypes
@main_layouts
def test_column_selection(layout, dtype):
    for e in examples([*FEW_SHAPES[::2], (2500, 40, 2)], layout, dtype):
        for share in (0, 0.3, 1):
            features = np.flatnonzero(e.rng.random(e.shape[1]) < share)
            chosen = e.data.columns(features)
            assert chosen.X.dtype == dtype
            assert np.array_equal(chosen.dense_rows(slice(None)), e.X[:, features])


@precisions
@dtypes
@pytest.mark.parametrize("layout", ["rows", "sparse"])
def test_scan_lists_the_largest_entries_and_bounds_the_rest(layout, dtype, single):
    for e in examples([(40, 21, m) for m in (1, 2, 7, 8, 9, 15, 16, 17, 33, 49)], layout, dtype):
        _, d, m = e.shape
        threshold, quota = e.rng.uniform(0.05, 1, d), e.rng.integers(1, 8, m)
        scan, whole = e.data.scan(e.weights, threshold, quota, single), e.X.T @ e.residuals
        keys = scan.gradient.support.keys
        e.check(scan.loss, e.loss, single)
        e.check(scan.gradient.values, np.append(whole.ravel()[keys], e.residuals.sum(0)), single)
        unbounded = e.data.scan(e.weights, np.full(d, np.inf), quota, single)
        e.check(unbounded.norms, np.linalg.norm(whole, axis=1), single)

        excess = np.abs(whole) / threshold[:, None]
        excess.flat[e.support.keys] = 0
        rank = (-excess).argsort(axis=0).argsort(axis=0)
        wanted = np.flatnonzero((excess > 1) & (rank < quota))
        assert np.array_equal(keys, np.union1d(wanted, e.support.keys))
        unlisted = np.abs(whole)
        unlisted.flat[keys] = 0
        assert (unlisted.max(axis=1) <= scan.largest + (1e-4 if single else 1e-12)).all()
        assert (scan.largest <= np.maximum(unlisted.max(axis=1), threshold) + 1e-4).all()


MODEL_SHAPES = [(90, d, m) for d in (1, 7, 15, 16, 17, 33, 81) for m in (1, 3)] + [(90, 4, 17)]


def model_of(e, dtype, intercept=True):
    """The model from all rows, and what it should be: each class's block of the Hessian."""
    (_, d, m), support, workspace = e.shape, e.support.native, e.data.workspace
    blocks, members = e.blocks(dtype)
    blocks = replace(blocks, centre=blocks.centre * intercept)
    sums, squares, grams = e.data.curvature(e.weights, blocks)
    native.centre(support, sums, squares, blocks.start, grams, intercept, workspace)
    model = native.Model(support, sums, squares, blocks.start, members, grams, workspace)
    ridge = e.rng.uniform(0.5, 1, d)
    model.regularise(ridge, np.ones(d), np.zeros(e.support.size), intercept, 0.0, 3.0, 1.0)
    hessian, score = e.hessian(np.zeros(d))
    own = np.append(ridge[e.support.feature], np.zeros(m))
    return model, hessian * (score[:, None] == score) + np.diag(own)


@dtypes
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("layout", ["rows", "sparse"])
def test_model_multiplies_and_solves(layout, intercept, dtype):
    for e in examples(MODEL_SHAPES, layout):
        model, matrix = model_of(e, dtype, intercept)
        moving = slice(None if intercept else e.support.n_weights)
        vectors, products = np.zeros((3, len(matrix))), garbage((3, len(matrix)))
        vectors[:, moving] = e.rng.normal(size=vectors[:, moving].shape)
        for vector, product in zip(vectors, products, strict=True):
            model.multiply(vector, product)
        e.check(products[:, moving], (vectors @ matrix)[:, moving], dtype == np.float32)
        model.factorise()
        model.solve(products[0], -2.0, False)
        np.testing.assert_allclose(
            products[0], -2 * vectors[0], atol=1e-3 if dtype == np.float32 else 1e-9
        )
        if intercept and e.support.is_full and (m := e.shape[2]) > 1:
            model.solve(products[1], 1.0, True)
            rows = vectors[1].reshape(-1, m)
            np.testing.assert_allclose(
                products[1].reshape(-1, m), rows - rows.mean(1)[:, None], atol=1e-3
            )


@pytest.mark.parametrize("rank", [0, 8, 16])
@pytest.mark.parametrize("grouped", [False, True])
def test_model_descends_to_the_minimum_under_a_lasso(grouped, rank):
    for e in examples(MODEL_SHAPES):
        (model, matrix), (_, d, m) = model_of(e, np.float64), e.shape
        gradient, weights = e.rng.normal(size=(2, len(matrix)))
        low_rank, l1 = e.rng.normal(size=(len(matrix), rank)) / 5, e.rng.uniform(0.5, 4, d)
        matrix, step = matrix + low_rank @ low_rank.T, garbage(len(matrix))
        model.descend(gradient, weights, l1, grouped, low_rank, np.ones(rank), 1e12, step)
        # The minimum is a fixed point of the proximal gradient step.
        moved, feature = weights + step - (gradient + matrix @ step), e.support.feature
        w = moved[:-m]
        size = np.sqrt(np.bincount(feature, w**2, d))[feature] if grouped else np.abs(w)
        w *= np.maximum(1 - l1[feature] / size, 0)
        np.testing.assert_allclose(moved, weights + step, atol=1e-5)


@dtypes
@pytest.mark.parametrize("threads", [1, 2, 3])
def test_vector_kernels(threads, dtype):
    rng, workspace = np.random.default_rng(0), native.Workspace(threads)
    for size in LENGTHS:
        x, y = rng.normal(size=(2, size))
        rows, coefficients = rng.normal(size=(3, size)).astype(dtype), rng.normal(size=3)
        out, products = garbage(size, dtype), garbage(3)
        native.add_scaled(out, x, -0.3, y, workspace)
        close(out, x - 0.3 * y, dtype == np.float32)
        native.project(rows, out, products, workspace)
        close(products, rows.astype(np.float64) @ out)
        expected = 0.7 * x + coefficients @ rows
        native.combine(x, 0.7, x, coefficients, rows, workspace)
        close(x, expected)


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("share", [1, 0.3])
def test_ridge(share, threads):
    rng, workspace = np.random.default_rng(0), native.Workspace(threads)
    for d in LENGTHS:
        support = Support(d, 3, np.flatnonzero(rng.random(3 * d) < share))
        ridge, (w, gradient) = (
            np.sort(rng.integers(0, 3, d)) / 2,
            rng.normal(size=(2, support.size)),
        )
        pull = np.append(ridge[support.feature], np.zeros(3)) * w
        expected = gradient + pull
        close(native.add_ridge(support.native, ridge, w, gradient, workspace), pull @ w / 2)
        close(gradient, expected)


def test_arrays_of_the_wrong_size_are_refused():
    e = example((9, 4, 3))
    with pytest.raises(ValueError, match="support"):
        e.data.gradient(e.weights, garbage(e.support.size - 1))
    with pytest.raises(ValueError, match="support"):
        e.data.gradient(Weights(Support(5, 3), np.zeros(18)), garbage(18))
    with pytest.raises(ValueError, match="length"):
        native.add_scaled(garbage(3), np.zeros(3), 1.0, np.zeros(2), e.data.workspace)


def run_python(instruction_set, *arguments):
    environment = {**os.environ, "PIANOMLR_ISA": instruction_set}
    return subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True
    )


def test_the_kernels_are_those_asked_for():
    wanted = os.environ.get("PIANOMLR_ISA", "").strip().lower() or AVAILABLE[-1]
    assert native.__name__.endswith(f"._{wanted}")


def test_an_unknown_instruction_set_is_refused():
    errors = run_python("mmx", "-c", "import pianomlr._runtime.kernels").stderr
    assert "PIANOMLR_ISA='mmx' cannot run here" in errors


@pytest.mark.parametrize("name", [name for name in AVAILABLE if name != INSTRUCTION_SET])
def test_another_instruction_set(name):
    options = ["-q", "-x", "-p", "no:cacheprovider", "-k", "not instruction_set"]
    run = run_python(name, "-m", "pytest", __file__, *options)
    assert run.returncode == 0, run.stdout + run.stderr
