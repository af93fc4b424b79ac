"""Huge pages for large results, which NumPy asks for by itself and other frameworks do not."""

import ctypes
import mmap
from functools import cache
from typing import Any

from numpy.typing import NDArray

_LEAST_BYTES = 4 << 20


def prefer_huge_pages(result: NDArray[Any]) -> None:
    """Spares a fresh result, all of which is about to be written, nearly all its page faults."""
    advice = getattr(mmap, "MADV_HUGEPAGE", None)
    if advice and result.nbytes >= _LEAST_BYTES and result.flags.forc:
        skipped = -result.ctypes.data % mmap.PAGESIZE
        length = (result.nbytes - skipped) // mmap.PAGESIZE * mmap.PAGESIZE
        start = ctypes.c_void_p(result.ctypes.data + skipped)
        _libc().madvise(start, ctypes.c_size_t(length), advice)  # a refusal is harmless


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)
