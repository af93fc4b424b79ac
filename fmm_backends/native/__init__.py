"""The staged C++ engine. It runs a method on NumPy arrays, and chooses nothing."""

from fmm_backends.native import spinning
from fmm_backends.native.library import (
    describe,
    extension,
    factoring,
    instruction_set,
    reserve_threads,
)
from fmm_backends.native.openmp import borrowing_openmp
from fmm_backends.native.pages import prefer_huge_pages
from fmm_backends.native.product import (
    Pattern,
    ShortOfMemory,
    before_writing,
    is_writable,
    multiply,
    on_trial,
)
from fmm_backends.native.scanner import exact_working_dtype, operands
from fmm_backends.native.structure import (
    agree,
    agree_by_columns,
    copy_lines,
    first_equal,
    is_unstructured,
    mirror,
)
from fmm_backends.native.threads import cores, thread_counts, thread_limit

__all__ = [
    "Pattern",
    "ShortOfMemory",
    "agree",
    "agree_by_columns",
    "before_writing",
    "borrowing_openmp",
    "copy_lines",
    "cores",
    "describe",
    "exact_working_dtype",
    "extension",
    "factoring",
    "first_equal",
    "instruction_set",
    "is_unstructured",
    "is_writable",
    "mirror",
    "multiply",
    "on_trial",
    "operands",
    "prefer_huge_pages",
    "reserve_threads",
    "spinning",
    "thread_counts",
    "thread_limit",
]
