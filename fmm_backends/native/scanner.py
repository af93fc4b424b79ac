"""The engine's passes over an operand, for the data checks."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np

from fmm_backends.core.dtypes import DTYPES, Matrix
from fmm_backends.core.guard.floors import CLIP
from fmm_backends.core.guard.glance import Summary, TermSample
from fmm_backends.core.guard.repetition import leaf_weights
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.schedule import Terms
from fmm_backends.core.scanner import Cut, Indices, Leaves, Limits, Moments, Scale, Totals
from fmm_backends.core.summation import Roundings, ceil_div
from fmm_backends.core.tree import Tree
from fmm_backends.native import library
from fmm_backends.native.library import engine, type_name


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
        self._batch = {i: library.operand(array[i], is_hollow) for i in places}
        self._how = (type_name(array.dtype), imaginary, working)
        self._threads, self._checksum = threads, 0
        self._read: dict[Cut, Totals] = {}  # the totals of the entries as they are

    @property
    def shape(self) -> tuple[int, ...]:
        return self._array.shape

    def _peak(self, fractions: bool) -> Matrix:
        peaks = [self._engine.peak(x, *self._how, fractions) for x in self._batch.values()]
        return np.asarray(peaks[0] if len(peaks) == 1 else np.max(peaks, initial=0), self._working)

    def peak(self) -> Matrix:
        return self._peak(fractions=False)

    def is_whole(self) -> Matrix:
        return np.asarray(self._peak(fractions=True) == 0)

    def moments(self, scale: Scale) -> tuple[Moments, Moments]:
        by_line, by_inner = (np.empty((*self.shape[:-2], 3, count)) for count in self.shape[-2:])
        for i, x in self._batch.items():
            out = by_line[i].ravel(), by_inner[i].ravel()
            self._engine.moments(x, *self._how, scale and vectors(scale, i), *out)
        return self._unpacked(by_line), self._unpacked(by_inner)

    def _unpacked(self, totals: Matrix) -> Moments:
        totals = totals.astype(self._working, copy=False)
        return Moments(*(totals[..., i, :] for i in range(3)))

    def totals(
        self, scale: Scale, cut: Cut, clip: bool = False, leaves: Leaves | None = None
    ) -> Totals:
        assert library.extension
        is_bare = scale is None and leaves is None and not clip
        if is_bare and cut in self._read:
            return self._read[cut]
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
        totals = Totals(both[0][..., :lines], both[1][..., :lines])
        if is_bare:
            self._checksum, self._read[cut] = checksum % 2**23, totals
        return totals

    def summary(self, cut: Cut, roundings: Roundings, flat: float) -> Summary:
        return self._summary(self.totals(None, cut), roundings, flat)

    def clipped_summary(self, cut: Cut, roundings: Roundings, flat: float) -> Summary:
        k = self.shape[-1]
        factors = k / CLIP / self.totals(None, cut).sizes.sum((0, 1))
        totals = self.totals((factors, np.ones(k, factors.dtype)), cut, True)
        found = self._summary(totals, roundings, flat)
        return found._replace(least_total=found.least_total / float(factors.max()))

    def _summary(self, totals: Totals, roundings: Roundings, flat: float) -> Summary:
        sizes, energies = (x.reshape(-1, x.shape[-1]) for x in totals)
        *worst, dot, rounded, running = self._engine.summary(
            sizes, energies, self._working, flat, *roundings
        )
        return Summary._make([*worst, [dot, rounded, running], self._checksum])

    def counts(self, inner: Indices, limits: Limits) -> list[float]:
        return list(self._engine.repeats(self._batch[()], *self._how, None, inner, *limits))

    def leaf_counts(
        self, other: "NativeScanner", tree: Tree, sample: TermSample, limits: Limits
    ) -> list[float]:
        sides = zip(
            (self._batch[()], other._batch[()]), leaf_weights(tree), tree.grid[::2], strict=True
        )
        return list(self._engine.leaf_repeats(*sides, self._working, *sample, *limits))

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
        rows: Any = slice(None) if lines is None else lines
        if lines is not None and inner is not None:
            rows = np.array(lines)[:, None]
        x = self._array[..., rows, slice(None) if inner is None else inner]
        if self._is_hollow:
            i, j = (range(self.shape[-1]) if z is None else z for z in (lines, inner))
            x = np.where(np.equal.outer(i, j), 0, x)
        return np.asarray(x.imag if self._imaginary else x.real, dtype=self._working)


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
