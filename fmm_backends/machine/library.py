"""The compiled library: which instruction set it runs, and its entry in threadpoolctl."""

import os
import warnings
from functools import cache

import threadpoolctl

from fmm_backends import _compiled
from fmm_backends.machine.threads import NAME, set_thread_limit, thread_limit

NO_ENGINE = "the compiled engine is not installed"

# Loaded at import, so that a `threadpool_limits` entered before the first product finds it.
extension = _compiled.load("engines.staged.cpp._fmm_engine")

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


def describe() -> dict[str, str]:
    """The engine's state, for people to read."""
    if not extension:
        return {"engine": f"portable only: {NO_ENGINE}"}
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
