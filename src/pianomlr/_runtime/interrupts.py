"""Ending long work from outside. It checks in now and then, and a check ends it by raising."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .kernels import native

_CHECKS: ContextVar[tuple[Callable[[], None], ...]] = ContextVar("checks", default=())


@contextmanager
def checking(check: Callable[[], None]) -> Iterator[None]:
    """For the work of this thread."""
    token = _CHECKS.set((*_CHECKS.get(), check))
    try:
        yield
    finally:
        _CHECKS.reset(token)


def check_in() -> None:
    for check in _CHECKS.get():
        check()


native.poll_with(check_in)
