"""The engine's passes over an operand, for the data checks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.method import Method
from fmm_backends.core.moments import Moments
from fmm_backends.native.library import engine, type_name

Matrix = NDArray[Any]


def vectors(stacks: Sequence[Matrix], index: tuple[int, ...]) -> list[Matrix]:
    """The scaling factors of one matrix of a batch, as the engine takes them."""
    return [np.ascontiguousarray(stack[index]) for stack in stacks]


class NativePlane:
    """A `core.moments.Plane` whose passes run in the engine."""

    def __init__(self, array: Matrix, imaginary: bool, working: str, threads: int) -> None:
        self._array, self._imaginary, self._working = array, imaginary, working
        self._engine = engine(threads)
        self._how = (type_name(array.dtype), imaginary, working)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._array.shape

    def peak(self) -> Matrix:
        x = self._array
        peaks = [self._engine.peak(x[i], *self._how) for i in np.ndindex(x.shape[:-2])]
        return np.asarray(np.max(peaks, initial=0.0), dtype=self._working)

    def moments(
        self, outer: Matrix | None, inner: Matrix | None, clip: bool, span: slice
    ) -> tuple[Moments, Moments]:
        x = self._array[..., span]
        batch = x.shape[:-2]
        by_line, by_inner = (np.empty((*batch, 4, count)) for count in x.shape[-2:])
        for i in np.ndindex(batch):
            scale = (
                None if outer is None or inner is None else vectors((outer, inner[..., span]), i)
            )
            self._engine.moments(
                x[i], *self._how, scale, clip, by_line[i].ravel(), by_inner[i].ravel()
            )
        return self._unpacked(by_line), self._unpacked(by_inner)

    def _unpacked(self, totals: Matrix) -> Moments:
        totals = totals.astype(self._working, copy=False)
        return Moments(*(totals[..., i, :] for i in range(4)))

    def take(self, lines: Matrix) -> Matrix:
        x = self._array[..., lines, :]
        return np.asarray(x.imag if self._imaginary else x.real, dtype=self._working)


def operands(a: Matrix, b: Matrix, threads: int) -> tuple[list[NativePlane], list[NativePlane]]:
    """Floating-point operands as the guard reads them."""
    dtype = DTYPES[type_name(a.dtype)]
    parts = (False, True) if dtype.kind == "complex" else (False,)
    x, y = ([NativePlane(z, part, dtype.working, threads) for part in parts] for z in (a, b.mT))
    return x, y


def exact_working_dtype(a: Matrix, b: Matrix, method: Method, threads: int) -> str:
    """The fastest working type in which `method` is exact on these integers.

    A float will do if it holds every block sum and partial result; else integers wrap around.
    """
    peaks = (float(NativePlane(x, False, "float64", threads).peak()) for x in (a, b))
    a_peak, b_peak = (max(peak, 1.0) for peak in peaks)
    leaf_depth = -(-a.shape[-1] // method.tree.grid[1])
    largest = a_peak * b_peak * leaf_depth * method.growth
    for name, digits in (("float32", 24), ("float64", 53)):
        if largest < 2.0**digits:
            return name
    return DTYPES[type_name(a.dtype)].working
