"""The compiled engine's objects, set up for a call."""

import threading
from functools import lru_cache
from typing import Any

import numpy as np

from fmm_backends.machine import library
from fmm_backends.machine.openmp import borrows
from fmm_backends.machine.threads import original_cpus


def engine(threads: int) -> Any:
    """The compiled engine, set up for a call from this thread."""
    assert library.extension, "only a plan for the staged engine leads here"
    if original_cpus():  # or the pool would start its threads on the caller's one CPU
        reserve_threads(threads)
    library.extension.borrow_openmp(
        borrows.get()
    )  # for every call, so that nothing needs restoring
    on_main_thread = threading.get_ident() == threading.main_thread().ident
    return library.extension.Engine(library.instruction_set(), threads, on_main_thread)


def factoring(dtype: str, threads: int) -> Any:
    """The copies, row swaps and small blocks of a factorisation; see `loops/blocks.hpp`."""
    assert library.extension
    return library.extension.Factoring(engine(threads), dtype)


def operand(x: Any, is_hollow: bool) -> Any:
    """A matrix as the engine takes it. It reads the diagonal of a hollow one as zeros."""
    assert library.extension
    return library.extension.Hollow(x) if is_hollow else x


def reserve_threads(wanted: int) -> int:
    """Starts the threads of a team, and returns its size: less if the system refuses some."""
    assert library.extension
    return int(library.extension.reserve_threads(wanted, original_cpus()))


@lru_cache(maxsize=64)
def type_name(dtype: np.dtype[Any]) -> str:
    """What the engine calls a dtype."""
    if not dtype.isnative:
        raise ValueError(f"the engine needs native byte order, not {dtype}")
    return dtype.name
