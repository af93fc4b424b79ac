"""The compiled library: which kernels it runs, and its entry in threadpoolctl."""

import os
import threading
import warnings
from functools import cache, lru_cache
from typing import Any

import numpy as np
import threadpoolctl

from fmm_backends import _compiled
from fmm_backends.native.openmp import borrows
from fmm_backends.native.threads import NAME, set_thread_limit, thread_limit, unpinned

# Loaded at import, so that a `threadpool_limits` entered before the first product finds it.
extension = _compiled.load("native._fmm_engine")

_ALIASES = {"sse2": "baseline", "neon": "baseline"}


@cache
def instruction_set() -> str:
    """The best that this processor has, unless FMM_ISA names another of them."""
    available = list(extension.TILES) if extension else ["none"]
    asked = os.environ.get("FMM_ISA", "").strip().lower()
    asked = _ALIASES.get(asked, asked)
    if extension and asked and asked not in available:
        warnings.warn(
            f"FMM_ISA={asked!r} is not one of {', '.join(available)}, which this processor runs; "
            f"using {available[0]}",
            stacklevel=2,
        )
    return asked if asked in available else str(available[0])


def engine(threads: int) -> Any:
    """The compiled engine, set up for a call from this thread."""
    assert extension, "only a plan for the staged engine leads here"
    if unpinned():  # or the pool would start its threads on the caller's one CPU
        reserve_threads(threads)
    extension.borrow_openmp(borrows.get())  # for every call, so that nothing needs restoring
    on_main_thread = threading.get_ident() == threading.main_thread().ident
    return extension.Engine(instruction_set(), threads, on_main_thread)


def factoring(dtype: str, threads: int) -> Any:
    """The copies, row swaps and small blocks of a factorisation; see `loops/blocks.hpp`."""
    assert extension
    return extension.Factoring(engine(threads), dtype)


def operand(x: Any, is_hollow: bool) -> Any:
    """A matrix as the engine takes it. It reads the diagonal of a hollow one as zeros."""
    assert extension
    return extension.Hollow(x) if is_hollow else x


def reserve_threads(wanted: int) -> int:
    """Starts the threads of a team, and returns its size: less if the system refuses some."""
    assert extension
    return int(extension.reserve_threads(wanted, unpinned()))


@lru_cache(maxsize=64)
def type_name(dtype: np.dtype[Any]) -> str:
    """What the engine calls a dtype."""
    if not dtype.isnative:
        raise ValueError(f"the engine needs native byte order, not {dtype}")
    return dtype.name


def describe() -> dict[str, str]:
    """The engine's state, for people to read."""
    if not extension:
        return {"engine": "portable only: the compiled engine is not installed"}
    return {
        "engine": "native",
        "instruction set": f"{instruction_set()} (available: {', '.join(extension.TILES)})",
        "threads": str(thread_limit()),
    }


class _Controller(threadpoolctl.LibController):  # type: ignore[misc]
    user_api = "blas"
    internal_api = NAME
    filename_prefixes = ("_fmm_engine",)
    check_symbols = ("PyInit__fmm_engine",)

    def get_num_threads(self) -> int:
        return thread_limit()

    def set_num_threads(self, num_threads: int) -> None:
        set_thread_limit(num_threads)

    def get_version(self) -> None:
        return None

    def set_additional_attributes(self) -> None:
        self.architecture = instruction_set()


threadpoolctl.register(_Controller)
