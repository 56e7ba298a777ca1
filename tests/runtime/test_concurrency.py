"""Threads, processes, interrupts and leaks. Time limits here only tell a hang from slowness."""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext

import joblib
import numpy as np
import psutil
import pytest
from scipy import sparse
from threadpoolctl import threadpool_info, threadpool_limits

from pianomlr import PianoClassifier, path
from pianomlr._data import Targets, Weights, local_data
from pianomlr._runtime.concurrent import run_together
from pianomlr._runtime.threads import one_blas_thread, thread_count
from pianomlr._solvers.monitor import Monitor

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork")
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
PATIENCE = 120
rng = np.random.default_rng(0)
X = rng.normal(size=(1500, 60)) * (rng.random((1500, 60)) < 0.4)
y = (X[:, :10] + rng.gumbel(size=(1500, 10))).argmax(axis=1)
# Each is large enough for its passes to be split among threads.
KINDS = [
    (X, {}),
    (sparse.csr_array(X), {"l1_ratio": 1.0}),
    (X.astype(np.float32), {"l1_ratio": 0.5, "grouped": True}),
    (sparse.csr_array(X), {}),
]


def fit(kind, n_jobs=2):
    data, options = KINDS[kind]
    return PianoClassifier(20.0, n_jobs=n_jobs, **options).fit(data, y)


def bits(model):
    return np.concatenate(
        [model.coef_.ravel(), model.intercept_, model.history_.objective]
    ).tobytes()


@pytest.fixture(scope="module")
def single_threaded_blas():
    """Lifts the suite's limit, which would hide that of a fit."""


def blas_threads():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


@pytest.fixture(scope="module")
def expected():
    return [bits(fit(kind)) for kind in range(len(KINDS))]


@pytest.mark.parametrize("kind", range(len(KINDS)))
def test_the_bits_depend_on_the_input_and_the_thread_count_alone(kind):
    alone, *shared = (fit(kind, n_jobs) for n_jobs in (1, 3, 3))
    assert bits(shared[0]) == bits(shared[1])
    assert shared[0].objective_ == pytest.approx(alone.objective_, rel=1e-6)


def test_eight_threads_fit_at_once(expected):
    before = blas_threads()
    with ThreadPoolExecutor(8) as pool:
        models = list(pool.map(fit, [0, 1, 2, 3] * 2, timeout=PATIENCE))
    assert [bits(model) for model in models] == expected * 2
    assert blas_threads() == before


def test_worker_threads_end_with_the_thread_that_used_them():
    def running():  # by identity, since the workers of earlier tests may still be ending
        return {thread.id for thread in psutil.Process().threads()}

    before, deadline = running(), time.monotonic() + PATIENCE
    with ThreadPoolExecutor(1) as pool:
        pool.submit(fit, 0, 3).result(PATIENCE)
        started = running() - before
        assert len(started) > 1
    while started & running():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@needs_fork
def test_a_child_of_fork_fits_although_the_parent_was_fitting(expected):
    with ThreadPoolExecutor(1) as threads:
        busy = threads.map(fit, range(len(KINDS)), timeout=PATIENCE)
        with multiprocessing.get_context("fork").Pool(2) as children:
            models = children.map_async(fit, range(len(KINDS))).get(PATIENCE)
        assert [bits(model) for model in [*models, *busy]] == expected * 2


@needs_fork
def test_a_fork_waits_while_the_threads_of_blas_are_set(monkeypatch):
    inside, setting = threading.Event(), []

    def slowly(*_):
        setting.append(True)
        inside.set()
        time.sleep(0.05)
        setting.pop()

    monkeypatch.setattr("pianomlr._runtime.blas._set_threads", slowly)
    with ThreadPoolExecutor(1) as threads:
        threads.submit(one_blas_thread()(lambda: None))
        assert inside.wait(PATIENCE)
        if not (child := os.fork()):
            os._exit(len(setting))
    assert os.waitpid(child, 0)[1] == 0


@needs_fork
def test_a_child_of_fork_fits_although_the_parent_was_in_a_cached_property(expected):
    inside, forked = threading.Event(), threading.Event()

    class Slow(Targets):
        def __getattribute__(self, name):
            if name == "start":
                inside.set()
                forked.wait(PATIENCE)
            return super().__getattribute__(name)

    targets = Slow.from_labels(y, np.ones(len(y)), 10)
    with ThreadPoolExecutor(1) as threads:
        threads.submit(Targets.mass.__get__, targets)
        assert inside.wait(PATIENCE)
        with multiprocessing.get_context("fork").Pool(1) as child:
            forked.set()
            assert bits(child.apply_async(fit, [0]).get(PATIENCE)) == expected[0]


def test_joblib_workers_fit_within_their_share_of_threads(expected):
    tasks = [
        joblib.delayed(PianoClassifier(20.0, n_jobs=2).fit)(X, y),
        joblib.delayed(thread_count)(None),
    ]
    with joblib.parallel_config("loky", inner_max_num_threads=1):
        model, threads = joblib.Parallel(2, timeout=PATIENCE, max_nbytes=1000)(tasks)
    assert bits(model) == expected[0]
    assert threads == 1


def test_thread_counts(monkeypatch):
    cores = joblib.cpu_count()
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert [thread_count(n_jobs) for n_jobs in (1, 2, -1, -2, -999)] == [
        1,
        2,
        cores,
        max(cores - 1, 1),
        1,
    ]
    with threadpool_limits(2):
        assert thread_count(None) == min(2, cores)
        with one_blas_thread():  # another thread's fit is no limit
            assert thread_count(None) == min(2, cores)
        for api in ("blas", "openmp"):
            with threadpool_limits(1, api):
                assert (thread_count(None), thread_count(2)) == (1, 2)
        for setting in ("1", "1,4"):
            monkeypatch.setenv("OMP_NUM_THREADS", setting)
            assert thread_count(None) == 1


def test_the_jobs_that_joblib_is_configured_for_are_a_limit():
    unlimited = thread_count(None)
    with joblib.parallel_config(n_jobs=1):
        assert (thread_count(None), thread_count(2)) == (1, 2)
    for settings in ({"n_jobs": -1}, {"n_jobs": 999}, {"prefer": "threads"}, {"backend": "loky"}):
        with joblib.parallel_config(**settings):
            assert thread_count(None) == unlimited


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs processor affinity")
def test_a_change_of_affinity_is_followed():
    allowed, before = os.sched_getaffinity(0), (thread_count(None), thread_count(-1))
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert (thread_count(None), thread_count(-1)) == (1, 1)
    finally:
        os.sched_setaffinity(0, allowed)
    assert (thread_count(None), thread_count(-1)) == before


def test_more_threads_than_anything_could_use():
    assert PianoClassifier(n_jobs=10**12).fit(X[:100, :3], y[:100]).converged_


def test_blas_has_one_thread_during_a_fit_and_its_own_number_after(tmp_path, monkeypatch):
    during = []

    def interrupt(*_):
        during.extend(blas_threads())
        raise KeyboardInterrupt

    monkeypatch.setattr("pianomlr._storage.checkpoint.Checkpoint.observe", interrupt)
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with pytest.raises(KeyboardInterrupt):
            PianoClassifier(checkpoint=tmp_path / "file").fit(X, y)
        assert set(during) == {1} and blas_threads() == before


def test_blas_keeps_one_thread_until_the_last_fit_ends():
    with threadpool_limits(2, "blas"), one_blas_thread():
        fit(0)
        assert set(blas_threads()) == {1}


def hold_in_turn(look):
    """The first of two live threads takes the limit, and the second gives it up last.

    Returns what `look` sees on each thread, during its hold and at the end.
    """
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        holds = [(first, one_blas_thread()), (second, one_blas_thread())]
        for thread, hold in holds:
            thread.submit(hold.__enter__).result()
        during = [thread.submit(look).result() for thread, _ in holds]
        for thread, hold in holds:
            thread.submit(hold.__exit__, None, None, None).result()
        return during, [thread.submit(look).result() for thread, _ in holds]


@pytest.mark.parametrize("is_users", [False, True], ids=["default", "set by the user"])
def test_blas_gets_its_threads_back_whichever_thread_ends_last(is_users):
    with threadpool_limits(2, "blas") if is_users else nullcontext():
        before = blas_threads()
        during, after = hold_in_turn(blas_threads)
        assert during == [[1] * len(before)] * 2 and after == [before] * 2


def test_a_blas_with_a_setting_for_each_thread_is_limited_and_restored_on_each(monkeypatch):
    class Mkl(threading.local):
        user_api, internal_api, num_threads = "blas", "mkl", 4

        def set_num_threads(self, threads):
            self.num_threads = threads

    pool = Mkl()
    monkeypatch.setattr("pianomlr._runtime.blas._libraries", lambda: [pool])
    monkeypatch.setattr("pianomlr._runtime.blas._HAS_THREAD_LIMITS", True)
    assert hold_in_turn(lambda: pool.num_threads) == ([1, 1], [4, 4])


@contextmanager
def ctrl_c_after(seconds):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(seconds, signal.raise_signal, [signal.SIGINT])
    began = time.monotonic()
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            yield
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)
    assert time.monotonic() - began < PATIENCE / 4


def test_ctrl_c_ends_a_fit_and_leaves_the_last_one(expected):
    model = fit(0).set_params(solver="piano", tol=0, max_iter=10**9, max_time=PATIENCE)
    with ctrl_c_after(0.2):
        model.fit(X * np.logspace(-3, 3, X.shape[1]), y)
    assert bits(model) == bits(fit(0)) == expected[0]


def endless_pass(threads):
    # These rows overlap in memory. A pass over them is 10^13 multiply-adds: minutes on any core.
    n, d, m = 2_000_000, 5000, 500
    rows = np.lib.stride_tricks.sliding_window_view(np.ones(n + d - 1), d)
    data = local_data(rows, Targets.from_labels(np.arange(n) % m, np.ones(n), m), threads)
    return lambda: data.gradient(Weights.empty(d, np.zeros(m)), np.empty(m))


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_reaches_into_one_long_pass(threads):
    run = endless_pass(threads)
    with ctrl_c_after(0.2):
        run()


def test_a_failure_on_one_thread_reaches_into_a_pass_on_another():
    def fail():
        time.sleep(0.2)
        raise ZeroDivisionError

    began = time.monotonic()
    with pytest.raises(ZeroDivisionError):
        run_together([endless_pass(1), fail], 2)
    assert time.monotonic() - began < PATIENCE / 4


@pytest.mark.parametrize("threads", [1, 2])
def test_max_time_reaches_into_one_long_pass(threads):
    monitor, kept = Monitor(max_time=0.1), Weights.empty(3, np.zeros(2))
    monitor.keep(7.0, kept)
    found = monitor.in_time(endless_pass(threads))
    assert (found.weights, found.objective, found.status) == (kept, 7.0, "max_time")


def test_ctrl_c_reaches_into_a_whole_path_in_one_call():
    rows = np.random.default_rng(0).normal(size=(100_000, 4))
    with ctrl_c_after(0.5):  # from another thread, so the call has released the GIL
        path(rows, np.arange(100_000) % 3, alphas=200_000, l1_ratio=0, n_jobs=1)


def test_a_thousand_fits_do_not_grow_memory():
    small = [(data[:30, :3], {**options, "tol": 0.1}) for data, options in KINDS]

    def footprint_after(rounds):
        for data, options in small * rounds:
            PianoClassifier(n_jobs=2, **options).fit(data, y[:30] % 3)
        gc.collect()
        process = psutil.Process()
        return process.memory_info().rss, sys.getallocatedblocks(), process.num_threads()

    before = footprint_after(25)
    resident, objects, threads = np.subtract(footprint_after(250), before)
    assert resident < 2**20
    assert objects < 500
    assert threads <= 0
