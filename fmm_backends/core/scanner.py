"""The passes that scaling and the guard make over an operand.

An operand is seen as (..., lines, inner): A as it is, B transposed. A complex operand has a
scanner for its real part and one for its imaginary part. Where a pass takes `scale`, it reads the
entries times a factor for their line and then one for their inner index.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from array_api_compat import array_namespace, device, is_torch_array

from fmm_backends.core.dtypes import Array
from fmm_backends.core.planner.schedule import Terms
from fmm_backends.core.summation import Roundings

Scale = tuple[Array, Array] | None
Indices = Sequence[int]


class Moments(NamedTuple):
    """Of the entries x of each line: max|x|, Σ|x| and Σx²."""

    peak: Array
    total: Array
    squares: Array

    def times(self, factor: Array) -> "Moments":
        """The moments after each line is multiplied by its non-negative factor."""
        return Moments(self.peak * factor, self.total * factor, self.squares * factor * factor)


class Cut(NamedTuple):
    """The inner axis in blocks of `depth`, and each block in segments of `length`."""

    depth: int
    length: int

    @classmethod
    def of(cls, depth: int) -> "Cut":
        if depth >= 512:
            return cls(depth, 64)
        return cls(depth, 32 if depth >= 256 else 16)

    @property
    def lengths(self) -> list[int]:
        return [min(self.length, self.depth - x) for x in range(0, self.depth, self.length)]


class Leaves(NamedTuple):
    """The sums of blocks that a tree multiplies, if it cuts the lines into `parts`."""

    terms: Terms
    parts: int


class Totals(NamedTuple):
    """Σ|x| and Σx² over each segment, as (..., block or leaf, segment, line)."""

    sizes: Array
    energies: Array


class Limits(NamedTuple):
    """The sizes that `repeats` goes by, for each matrix. The grid's step is a power of two."""

    tiny: Array
    gap: Array
    grid: Array


class Scanner(Protocol):
    """The passes over a real operand. Each engine has its own; results are in working precision."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def peak(self) -> Array:
        """The largest magnitude, as a 0-d array; NaN or Inf if any entry is."""

    def grids(self, count: int | None) -> Array:
        """For each line, the largest power of two that divides its entries, or the first `count`.

        It is Inf if they are all zero, and may be 0 near underflow.
        """

    def moments(self, scale: Scale) -> tuple[Moments, Moments]:
        """The moments of each line and of each inner index."""

    def totals(
        self, scale: Scale, cut: Cut, clip: bool = False, leaves: Leaves | None = None
    ) -> Totals:
        """Those of the blocks, or else of `leaves`; with magnitudes cut off at 1 if `clip`."""

    def by_line(self, totals: Totals) -> tuple[Array, Array, Array]:
        """Each line's largest Σx² of a segment, and its whole Σ|x| and Σx²."""

    def norms(self, energies: Array, unit: Array, roundings: Roundings) -> Array:
        """`norms` below, at the engine's speed."""

    def flat(self, totals: Totals, least: float) -> Array:
        """`flat` below, at the engine's speed."""

    def checksum(self, totals: Totals) -> int | Array:
        """A whole number below 2²³ that depends on every entry, given their unscaled totals."""

    def repeats(self, scale: Scale, inner: Indices, limits: Limits) -> Array:
        """`repeats` below, of every line's entries at up to 16 inner indices."""

    def take(self, lines: Indices | None, inner: Indices | None) -> Array:
        """A copy of the entries of some lines at some inner indices. None means all."""

    def over(self, array: Array) -> "Scanner":
        """This engine's scanner for a small array in working precision."""


class ArrayScanner:
    """A `Scanner` over any array API array."""

    def __init__(self, array: Array) -> None:
        self._array = array
        self._xp = array_namespace(array)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._array.shape)

    def peak(self) -> Array:
        xp, x = self._xp, self._array
        return xp.max(xp.where(xp.isnan(x), xp.inf, xp.abs(x)))  # not every max spreads NaN

    def grids(self, count: int | None) -> Array:
        x = self._array[..., : min(count or self.shape[-1], self.shape[-1])]
        return self._xp.min(lowest_bits(x), axis=-1)

    def moments(self, scale: Scale) -> tuple[Moments, Moments]:
        xp, size = self._xp, self._xp.abs(scaled(self._array, scale))
        by_line, by_inner = (
            Moments(xp.max(size, axis=axis), *(xp.sum(x, axis=axis) for x in (size, size * size)))
            for axis in (-1, -2)
        )
        return by_line, by_inner

    def totals(
        self, scale: Scale, cut: Cut, clip: bool = False, leaves: Leaves | None = None
    ) -> Totals:
        xp, x = self._xp, scaled(self._array, scale)

        def totals_of(blocks: Array) -> list[Array]:
            size = xp.abs(folded(blocks, cut.length))
            size = xp.where(size > 1, 1.0, size) if clip else size
            return [xp.moveaxis(xp.sum(y, axis=-1), -3, -1) for y in (size, size * size)]

        if leaves is None:
            return Totals(*totals_of(folded(x, cut.depth)))
        start, row, column, weight = (part.tolist() for part in leaves.terms)
        x = folded(
            padded(padded(x, leaves.parts, -2), (max(column) + 1) * cut.depth, -1), cut.depth
        )
        lines = x.shape[-3] // leaves.parts

        def term(t: int) -> Array:
            block = x[..., row[t] * lines : (row[t] + 1) * lines, column[t] : column[t] + 1, :]
            return weight[t] * block

        each = [totals_of(sum(map(term, range(*ends)))) for ends in pairwise(start)]
        return Totals(*(xp.concat(part, axis=-3) for part in zip(*each, strict=True)))

    def by_line(self, totals: Totals) -> tuple[Array, Array, Array]:
        xp, axes = self._xp, (-3, -2)
        total, squares = (xp.sum(x, axis=axes) for x in totals)
        return xp.max(totals.energies, axis=axes), total, squares

    def norms(self, energies: Array, unit: Array, roundings: Roundings) -> Array:
        return norms(energies, unit, roundings)

    def flat(self, totals: Totals, least: float) -> Array:
        return flat(totals, least)

    def checksum(self, totals: Totals) -> int | Array:
        return checksum(totals)

    def repeats(self, scale: Scale, inner: Indices, limits: Limits) -> Array:
        return repeats(scaled_take(self, scale, None, inner), limits)

    def take(self, lines: Indices | None, inner: Indices | None) -> Array:
        return take(take(self._array, lines, -2), inner, -1)

    def over(self, array: Array) -> "ArrayScanner":
        return ArrayScanner(array)


def norms(energies: Array, unit: Array, roundings: Roundings) -> Array:
    """Three sums of e = energies / unit for each leaf's worst line, as (..., leaf, 3).

    They are Σe, Σ weight·e, and Σ count·(Σe over the segments of a rounded sum)².
    """
    xp, e = array_namespace(energies), energies / unit[..., None, None, None]

    def weighted(x: Array, weights: list[float]) -> Array:
        return xp.sum(x * constant(weights, x, x.dtype)[:, None], axis=-2)

    before = xp.cumulative_sum(e, axis=-2, include_initial=True)
    sums = take(before, roundings.stops, -2) - take(before, roundings.starts, -2)
    found = before[..., -1, :], weighted(e, roundings.weights), weighted(sums**2, roundings.counts)
    return xp.stack([xp.max(x, axis=-1) for x in found], axis=-1)


def flat(totals: Totals, least: float) -> Array:
    """The most segments of one line that have (Σ|x|)² > least·Σx²."""
    xp, (sizes, energies) = array_namespace(*totals), totals
    is_flat = xp.astype(sizes * sizes > least * energies, sizes.dtype)
    return xp.max(xp.sum(is_flat, axis=(-3, -2)), axis=-1)


def digits(x: Array) -> tuple[Array, Array]:
    """Magnitudes as integers times powers of two, as the array API cannot read bits.

    The integer is 0 for NaN and Inf, and wherever the power is flushed to zero.
    """
    xp, size = array_namespace(x), abs(x)
    last_place = size - xp.nextafter(size, xp.zeros_like(size))
    whole = size / xp.where(last_place > 0, last_place, xp.inf)
    integer = xp.int32 if x.dtype == xp.float32 else xp.int64
    return xp.astype(xp.where(xp.isfinite(whole), whole, 0.0), integer), last_place


def checksum(totals: Totals) -> int | Array:
    """The sum of the last digits of every segment's Σ|x|."""
    xp = array_namespace(*totals)
    return xp.sum(digits(totals.sizes)[0] % 8191) % 2**23


def repeats(x: Array, limits: Limits) -> Array:
    """Four counts as (..., 4), each for the line that has most. Zeros do not count.

    They are of the magnitudes that are tiny, that are within the gap of a later one, that are as
    far past a point of the grid as a later one, and that are on the grid.
    """
    xp, size = array_namespace(x), abs(x)
    tiny, gap, grid = (limit[..., None, None] for limit in limits)
    low = size / grid - xp.floor(size / grid)
    is_near = xp.abs(size[..., None] - size[..., None, :]) < gap[..., None]
    has_twin, ends_alike = (
        xp.any(xp.triu(pairs, k=1), axis=-1)
        for pairs in (is_near, low[..., None] == low[..., None, :])
    )
    marks = size < tiny, has_twin, ends_alike & (low > 0), low == 0
    counts = (xp.sum(xp.astype(mark & (size > 0), x.dtype), axis=-1) for mark in marks)
    return xp.stack([xp.max(count, axis=-1) for count in counts], axis=-1)


def scaled_take(
    scanner: Scanner, scale: Scale, lines: Indices | None, inner: Indices | None
) -> Array:
    """`Scanner.take` of the scaled entries."""
    x = scanner.take(lines, inner)
    return scaled(x, scale and (take(scale[0], lines, -1), take(scale[1], inner, -1)))


def scaled(x: Array, scale: Scale, by_columns: bool = False) -> Array:
    """`x` times its lines' factors, then its inner ones. B's lines are read `by_columns`."""
    if scale is None:
        return x
    outer, inner = scale
    if by_columns:
        return x * outer[..., None, :] * inner[..., None]
    return x * outer[..., None] * inner[..., None, :]


def take(x: Array, indices: Indices | None, axis: int) -> Array:
    """`xp.take` along a negative axis, for indices that may be plain integers. None means all."""
    if indices is None:
        return x
    places = constant(indices, x) if isinstance(indices, Sequence) else indices
    return array_namespace(x).take(x, places, axis=x.ndim + axis)


def constant(values: Any, like: Array, dtype: Any = None) -> Array:
    """The host's numbers, on the device of `like`. torch's plain copy would wait for that."""
    xp, numbers = array_namespace(like), np.asarray(values)
    if is_torch_array(like):
        return xp.asarray(numbers, dtype=dtype, device="cpu").to(like.device, non_blocking=True)
    return xp.asarray(numbers, dtype=dtype, device=device(like))


def padded(x: Array, multiple: int, axis: int) -> Array:
    """`x` with zeros after it, up to a multiple along one axis."""
    xp, shape = array_namespace(x), list(x.shape)
    shape[axis] = -shape[axis] % multiple
    if not shape[axis]:
        return x
    return xp.concat([x, xp.zeros(tuple(shape), dtype=x.dtype, device=device(x))], axis=axis)


def lowest_bits(x: Array) -> Array:
    """The largest power of two that divides each entry; Inf for zero."""
    xp, (whole, last_place) = array_namespace(x), digits(x)
    return xp.where(x != 0, xp.astype(whole & -whole, x.dtype) * last_place, xp.inf)


def folded(x: Array, width: int) -> Array:
    """The last axis cut into rows of `width`, padded with zeros."""
    x = padded(x, width, -1)
    return array_namespace(x).reshape(x, (*x.shape[:-1], x.shape[-1] // width, width))


def moments_of(scanners: Sequence[Scanner], scale: Scale) -> tuple[Moments, Moments]:
    """`Scanner.moments` of an operand, its real and imaginary parts counted as separate entries."""
    first, *rest = (scanner.moments(scale) for scanner in scanners)
    for other in rest:
        first = _pooled(first[0], other[0]), _pooled(first[1], other[1])
    return first


def _pooled(x: Moments, y: Moments) -> Moments:
    peak = array_namespace(x.peak).maximum(x.peak, y.peak)
    return Moments(peak, x.total + y.total, x.squares + y.squares)
