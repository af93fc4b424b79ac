"""Lets the engine work on a framework's OpenMP threads; `runtime/openmp.hpp` says why."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

borrows = ContextVar("fmm_backends.borrows_openmp", default=False)


@contextmanager
def borrowing_openmp() -> Iterator[None]:
    """Within this, products use the process's OpenMP threads, if it has any.

    A product runs in a copy of the context, so this ends with it even if an interrupt falls here.
    """
    borrows.set(True)
    try:
        yield
    finally:
        borrows.set(False)
