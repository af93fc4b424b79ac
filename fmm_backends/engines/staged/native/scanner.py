"""The engine's passes over an operand, for the data checks."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from fmm_backends.core.dtypes import DTYPES, Matrix
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.schedule import Terms
from fmm_backends.core.scanner import Cut, Indices, Leaves, Limits, Moments, Scale, Totals
from fmm_backends.core.summation import Roundings, ceil_div
from fmm_backends.engines.staged.native import calls
from fmm_backends.engines.staged.native.calls import engine, type_name
from fmm_backends.machine import library


def vectors(stacks: Sequence[Matrix], index: tuple[int, ...]) -> list[Matrix]:
    """The scaling factors of one matrix of a batch, as the engine takes them."""
    return [np.ascontiguousarray(stack[index]) for stack in stacks]


class NativeScanner:
    """A `core.scanner.Scanner` whose passes run in the engine."""

    def __init__(
        self, array: Matrix, imaginary: bool, working: str, threads: int, is_hollow: bool = False
    ) -> None:
        self._array, self._imaginary, self._working = array, imaginary, working
        self._engine, self._is_hollow = engine(threads), is_hollow
        places = product(*map(range, array.shape[:-2]))
        self._batch = {i: calls.operand(array[i], is_hollow) for i in places}
        self._how = (type_name(array.dtype), imaginary, working)
        self._threads, self._checksum = threads, 0

    @property
    def shape(self) -> tuple[int, ...]:
        return self._array.shape

    def peak(self) -> Matrix:
        peaks = [self._engine.peak(x, *self._how) for x in self._batch.values()]
        return np.asarray(peaks[0] if len(peaks) == 1 else np.max(peaks, initial=0), self._working)

    def grids(self, count: int | None) -> Matrix:
        how = self._imaginary, self._working, self._threads, self._is_hollow
        head = self if count is None else NativeScanner(self._array[..., :count], *how)
        return np.asarray(1 / head._moments(None, fineness=True)[0][..., 0, :], self._working)

    def moments(self, scale: Scale) -> tuple[Moments, Moments]:
        by_line, by_inner = self._moments(scale, fineness=False)
        return self._unpacked(by_line), self._unpacked(by_inner)

    def _moments(self, scale: Scale, fineness: bool) -> tuple[Matrix, Matrix]:
        by_line, by_inner = (np.empty((*self.shape[:-2], 3, count)) for count in self.shape[-2:])
        for i, x in self._batch.items():
            out = by_line[i].ravel(), by_inner[i].ravel()
            self._engine.moments(x, *self._how, scale and vectors(scale, i), fineness, *out)
        return by_line, by_inner

    def _unpacked(self, totals: Matrix) -> Moments:
        totals = totals.astype(self._working, copy=False)
        return Moments(*(totals[..., i, :] for i in range(3)))

    def totals(
        self, scale: Scale, cut: Cut, clip: bool = False, leaves: Leaves | None = None
    ) -> Totals:
        assert library.extension
        *batch, lines, inner = self.shape
        if leaves:
            count, lines = len(leaves.terms.start) - 1, ceil_div(lines, leaves.parts)
            segmented = library.extension.Segmented(leaves.terms, lines, *cut)
        else:
            segmented = _in_blocks(count := ceil_div(inner, cut.depth), lines, cut)
        # An odd number of cache lines, so that a line's totals do not meet in a cache's sets.
        shape = count, ceil_div(*cut), (ceil_div(lines, 16) | 1) * 16
        both = [np.empty((*batch, *shape), self._working) for _ in Totals._fields]
        checksum = 0
        for i, x in self._batch.items():
            out = (y[i].reshape(-1, shape[-1]) for y in both)
            checksum += self._engine.measure(
                x, *self._how, scale and vectors(scale, i), segmented, clip, *out
            )
        if scale is None and leaves is None and not clip:
            self._checksum = checksum % 2**23
        return Totals(both[0][..., :lines], both[1][..., :lines])

    def by_line(self, totals: Totals) -> tuple[Matrix, Matrix, Matrix]:
        out = np.empty((*self.shape[:-2], 3, self.shape[-2]), self._working)
        for i in self._batch:
            sizes, energies = (x[i].reshape(-1, x.shape[-1]) for x in totals)
            self._engine.by_lane(sizes, energies, self._working, out[i])
        return out[..., 0, :], out[..., 1, :], out[..., 2, :]

    def norms(self, energies: Matrix, unit: Matrix, roundings: Roundings) -> Matrix:
        out = np.empty((*energies.shape[:-2], 3))
        for i in self._batch:
            rows = energies[i].reshape(-1, energies.shape[-1])
            out[i].flat = self._engine.norms(rows, self._working, float(unit[i]), *roundings)
        return out.astype(self._working)

    def flat(self, totals: Totals, least: float) -> Matrix:
        out = np.empty(self.shape[:-2], self._working)
        for i in self._batch:
            sizes, energies = (x[i].reshape(-1, x.shape[-1]) for x in totals)
            out[i] = self._engine.flat(sizes, energies, self._working, least)
        return out

    def checksum(self, totals: Totals) -> int:
        """The pass's own, of the entries' bits: the totals' last bits depend on the layout."""
        return self._checksum

    def repeats(self, scale: Scale, inner: Indices, limits: Limits) -> Matrix:
        out = np.empty((*self.shape[:-2], 4), self._working)
        for i, x in self._batch.items():
            how = *self._how, scale and vectors(scale, i), inner, *(float(x[i]) for x in limits)
            out[i] = self._engine.repeats(x, *how)
        return out

    def over(self, array: Matrix) -> "NativeScanner":
        return NativeScanner(array, False, self._working, self._threads)

    def take(self, lines: Indices | None, inner: Indices | None) -> Matrix:
        if lines is None:
            x = self._array if inner is None else self._array[..., inner]
        elif inner is None:
            x = self._whole_lines(lines)
        else:
            x = self._array[..., np.array(lines)[:, None], inner]
        if self._is_hollow:
            i, j = (range(self.shape[-1]) if z is None else z for z in (lines, inner))
            x = np.where(np.equal.outer(i, j), 0, x)
        return np.asarray(x.imag if self._imaginary else x.real, dtype=self._working)

    def _whole_lines(self, lines: Indices) -> Matrix:
        """NumPy would read columns one by one, and so each of their cache lines many times."""
        if len(self.shape) > 2 or abs(self._array.strides[-1]) <= abs(self._array.strides[-2]):
            return self._array[..., lines, :]
        out = np.empty((len(lines), self.shape[-1]), self._array.dtype, order="F")
        self._engine.copy_lines(out, self._array, self._how[0], np.array(lines, np.int64))
        return out


@lru_cache(maxsize=256)
def _in_blocks(count: int, lines: int, cut: Cut) -> Any:
    """Each block along the inner axis as a leaf of its own."""
    assert library.extension
    columns = np.arange(count, dtype=np.int32)
    terms = Terms(np.arange(count + 1, dtype=np.int64), 0 * columns, columns, np.ones(count))
    return library.extension.Segmented(terms, lines, *cut)


def operands(
    a: Matrix, b: Matrix, threads: int, hollow: tuple[bool, bool] = (False, False)
) -> tuple[list[NativeScanner], list[NativeScanner]]:
    """Floating-point operands as the guard reads them."""
    dtype = DTYPES[type_name(a.dtype)]
    parts = (False, True) if dtype.kind == "complex" else (False,)
    x, y = (
        [NativeScanner(z, part, dtype.working, threads, is_hollow) for part in parts]
        for z, is_hollow in zip((a, b.mT), hollow, strict=True)
    )
    return x, y


def exact_working_dtype(a: Matrix, b: Matrix, method: Method, threads: int) -> str:
    """The fastest working type in which `method` is exact on these integers.

    A float will do if it holds every block sum and partial result; else integers wrap around.
    """
    peaks = (float(NativeScanner(x, False, "float64", threads).peak()) for x in (a, b))
    a_peak, b_peak = (max(peak, 1.0) for peak in peaks)
    leaf_depth = ceil_div(a.shape[-1], method.tree.grid[1])
    largest = a_peak * b_peak * leaf_depth * method.growth
    for name, digits in (("float32", 24), ("float64", 53)):
        if largest < 2.0**digits:
            return name
    return DTYPES[type_name(a.dtype)].working
