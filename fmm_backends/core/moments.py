"""The statistics that scaling and the guard read from an operand.

An operand is seen as (..., lines, inner): A as it is, B transposed. A complex operand is two
real planes.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from array_api_compat import array_namespace, device

from fmm_backends.core.dtypes import Array

EVERYTHING = slice(None)


class Moments(NamedTuple):
    """Of the entries x of each line: max|x|, Σx, Σ|x| and Σx²."""

    peak: Array
    signed: Array
    total: Array
    squares: Array

    def times(self, factor: Array) -> "Moments":
        """The moments after each line is multiplied by its non-negative factor."""
        peak, signed, total, squares = (moment * factor for moment in self)
        return Moments(peak, signed, total, squares * factor)


class Plane(Protocol):
    """The passes over a real operand. Each engine has its own; results are in working precision."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def peak(self) -> Array:
        """The largest magnitude, as a 0-d array; NaN or Inf if any entry is."""

    def moments(
        self, outer: Array | None, inner: Array | None, clip: bool, span: slice
    ) -> tuple[Moments, Moments]:
        """The moments of each line and of each inner index, over the inner indices in `span`.

        They are those of the entries times `outer` (by line) times `inner` (by inner index),
        with magnitudes cut off at 1 if `clip`. The signed sums of a clipped pass mean nothing.
        """

    def take(self, lines: Array) -> Array:
        """A copy of a few lines."""


class ArrayPlane:
    """A `Plane` over any array API array."""

    def __init__(self, array: Array) -> None:
        self._array = array
        self._xp = array_namespace(array)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._array.shape)

    def peak(self) -> Array:
        xp, x = self._xp, self._array
        return xp.max(xp.where(xp.isnan(x), xp.inf, xp.abs(x)))  # not every max spreads NaN

    def moments(
        self, outer: Array | None, inner: Array | None, clip: bool, span: slice
    ) -> tuple[Moments, Moments]:
        xp, x = self._xp, self._array[..., span]
        if outer is not None and inner is not None:
            x = x * outer[..., None] * inner[..., None, span]
        size = xp.abs(x)
        if clip:
            size = xp.where(size > 1, 1.0, size)
        sums = (x, size, size * size)
        by_line, by_inner = (
            Moments(xp.max(size, axis=axis), *(xp.sum(term, axis=axis) for term in sums))
            for axis in (-1, -2)
        )
        return by_line, by_inner

    def take(self, lines: Array) -> Array:
        return take(self._array, lines, axis=-2)


def take(x: Array, indices: Sequence[int] | Array, axis: int) -> Array:
    """`xp.take` along a negative axis, for indices that may be plain integers."""
    xp = array_namespace(x)
    if isinstance(indices, Sequence):
        indices = xp.asarray(indices, device=device(x))
    return xp.take(x, indices, axis=x.ndim + axis)


def moments_of(
    planes: Sequence[Plane],
    outer: Array | None = None,
    inner: Array | None = None,
    clip: bool = False,
    span: slice = EVERYTHING,
) -> tuple[Moments, Moments]:
    """`Plane.moments` of an operand, its real and imaginary parts counted as separate entries."""
    first, *rest = (plane.moments(outer, inner, clip, span) for plane in planes)
    for other in rest:
        xp = array_namespace(first[0].peak)
        first = _pooled(xp, first[0], other[0]), _pooled(xp, first[1], other[1])
    return first


def _pooled(xp: Any, x: Moments, y: Moments) -> Moments:
    signed = xp.abs(x.signed) + xp.abs(y.signed)
    return Moments(xp.maximum(x.peak, y.peak), signed, x.total + y.total, x.squares + y.squares)
