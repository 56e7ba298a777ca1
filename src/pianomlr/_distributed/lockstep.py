"""Several fits that share their rounds, so that they wait for the scheduler once and not each."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from functools import partial
from itertools import islice
from threading import Lock
from typing import Any, NamedTuple

from .._runtime.concurrent import run_together
from .cluster import Cluster

# Seconds that a fit waits for the others: about the cost of a round. Without a limit it could wait
# for ever, since Python 3.11 lets only one instance at a time compute a cached property.
_PATIENCE = 0.1


class _Request(NamedTuple):
    action: Callable[..., Any]
    collections: Sequence[Any]
    answer: Future[list[Any]]


def in_lockstep(cluster: Cluster, fits: Sequence[Callable[[Cluster], Any]]) -> list[Any]:
    """Runs each fit on a thread. A round starts once every unfinished fit has asked for one,
    or one has lost patience. Which fits share a round changes no result."""
    shared = _Lockstep(cluster, len(fits))
    return run_together([partial(shared.join, fit) for fit in fits], len(fits))


class _Lockstep(Cluster):
    def __init__(self, cluster: Cluster, n_fits: int) -> None:
        vars(self).update(vars(cluster))  # the same scheduler, whatever a thread's default is
        self.own_threads = max(1, cluster.own_threads // n_fits)
        self._sample_room = cluster.sample_room() / n_fits
        self._lock, self._running = Lock(), 0
        self._requests: list[_Request] = []

    def join(self, fit: Callable[[Cluster], Any]) -> Any:
        # Fits are counted as they start, for after an error some never do.
        with self._lock:
            self._running += 1
        try:
            return fit(self)
        finally:
            with self._lock:
                self._running -= 1
                self._answer_if_all_wait()

    def _run(self, action: Callable[..., Any], collections: Sequence[Any]) -> list[Any]:
        request = _Request(action, collections, Future())
        with self._lock:
            self._requests.append(request)
            self._answer_if_all_wait()
        if not wait([request.answer], _PATIENCE).done:
            with self._lock:
                if not request.answer.done():
                    self._answer()
        return request.answer.result()

    def _answer_if_all_wait(self) -> None:
        if len(self._requests) == self._running:
            self._answer()

    def _answer(self) -> None:
        requests, self._requests = self._requests, []
        try:
            for action in dict.fromkeys(request.action for request in requests):
                alike = [request for request in requests if request.action is action]
                answers = iter(super()._run(action, [c for r in alike for c in r.collections]))
                for request in alike:
                    request.answer.set_result(list(islice(answers, len(request.collections))))
        except BaseException as error:
            for request in requests:
                if not request.answer.done():
                    request.answer.set_exception(error)
