"""Limits on memory that hold on any machine."""

import tracemalloc
from contextlib import contextmanager


@contextmanager
def at_most(limit):
    """Bytes of NumPy's arrays. The kernels' own scratch is in the benchmark's resident size."""
    tracemalloc.start()
    try:
        yield
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < limit, f"{peak:,} bytes at the peak, and {limit:,.0f} allowed"
