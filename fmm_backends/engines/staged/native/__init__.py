"""The Python face of the C++. It runs a method on NumPy arrays, and chooses nothing."""

from fmm_backends.engines.staged.native.calls import factoring, reserve_threads
from fmm_backends.engines.staged.native.pages import prefer_huge_pages
from fmm_backends.engines.staged.native.product import (
    Pattern,
    ShortOfMemory,
    before_writing,
    multiply,
    on_trial,
)
from fmm_backends.engines.staged.native.scanner import exact_working_dtype, operands
from fmm_backends.engines.staged.native.structure import (
    agree,
    agree_by_columns,
    copy_lines,
    first_equal,
    is_unstructured,
    mirror,
)

__all__ = [
    "Pattern",
    "ShortOfMemory",
    "agree",
    "agree_by_columns",
    "before_writing",
    "copy_lines",
    "exact_working_dtype",
    "factoring",
    "first_equal",
    "is_unstructured",
    "mirror",
    "multiply",
    "on_trial",
    "operands",
    "prefer_huge_pages",
    "reserve_threads",
]
