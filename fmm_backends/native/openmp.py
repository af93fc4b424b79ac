"""Lets the engine work on a framework's OpenMP threads; `runtime/openmp.hpp` says why."""

from collections.abc import Iterator
from contextlib import contextmanager

from fmm_backends.native.library import extension


@contextmanager
def borrowing_openmp() -> Iterator[None]:
    """Within this, the calling thread's products use the process's OpenMP threads, if any."""
    before = extension and extension.borrow_openmp(True)
    try:
        yield
    finally:
        if extension:
            extension.borrow_openmp(before)
