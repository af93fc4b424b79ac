"""The engine's passes for symmetric products and equal lines."""

import numpy as np

from fmm_backends.core.dtypes import DTYPES, Matrix
from fmm_backends.engines.product import has_rows
from fmm_backends.engines.staged.native.calls import engine, type_name
from fmm_backends.machine import library

View = tuple[int, ...]  # an address, rows, columns, and their strides in bytes


def is_unstructured(dtype: str, a: View, b: View) -> bool:
    """Whether the corners of two matrices, which must be in memory, rule out both structures."""
    return library.extension is not None and bool(library.extension.is_unstructured(dtype, a, b))


def agree(
    x: Matrix, y: Matrix, ratio: float, conjugates: bool, tolerance: float, threads: int
) -> float | None:
    """If y is `ratio` times the matrix x, or its conjugate: the largest part of an entry of either.

    The `tolerance` is relative, and an entry near underflow agrees only if it is zero.
    """
    if abs(ratio) < 1:  # a product that underflowed could hide a difference
        x, y, ratio = y, x, 1 / ratio
    dtype = DTYPES[type_name(x.dtype)]
    parts = [(False, ratio)]
    if dtype.kind == "complex":
        parts.append((True, -ratio if conjugates else ratio))
    peaks: list[float] = []
    for imaginary, weight in parts:
        peaks += [
            engine(threads).agree(x, y, dtype.name, imaginary, dtype.working, weight, tolerance)
        ]
        if peaks[-1] < 0:
            return None
    return max(peaks)


def agree_by_columns(
    x: Matrix, y: Matrix, factors: tuple[Matrix, Matrix], tolerance: float, threads: int
) -> float | None:
    """The same for two real matrices, whose columns are first multiplied by their `factors`."""
    name, ones = type_name(x.dtype), np.ones(len(x), x.dtype)
    pairs = ((ones, each) for each in factors)
    peak: float = engine(threads).agree(x, y, name, False, name, 1.0, tolerance, *pairs)
    return None if peak < 0 else peak


def mirror(c: Matrix, conjugates: bool, threads: int) -> None:
    """Copies the lower triangle of a matrix that is contiguous one way to the upper one."""
    turned = not has_rows(c)
    engine(threads).mirror(c.mT if turned else c, type_name(c.dtype), turned, conjugates)


def first_equal(x: Matrix, group: int) -> Matrix:
    """For each row of a stack, numbered through: the first equal one in its `group` of rows."""
    first = np.empty(x.size // x.shape[-1], np.int64)
    engine(1).first_equal(x, type_name(x.dtype), group, first)
    return first


def copy_lines(x: Matrix, first: Matrix, threads: int) -> None:
    """Sets each row of a stack to the one that `first_equal` has named."""
    engine(threads).copy_lines(x, x, type_name(x.dtype), first)
