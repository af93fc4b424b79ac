"""What the engine for NumPy's memory lends to the hooks and to the factorisations."""

from fmm_backends.engines.staged.backend import stand_in
from fmm_backends.engines.staged.native import (
    agree,
    factoring,
    is_unstructured,
    mirror,
    operands,
    prefer_huge_pages,
    reserve_threads,
)
from fmm_backends.engines.staged.recognition import is_ruled_out

ENGINE = "native"

__all__ = [
    "agree",
    "factoring",
    "is_ruled_out",
    "is_unstructured",
    "mirror",
    "operands",
    "prefer_huge_pages",
    "reserve_threads",
    "stand_in",
]
