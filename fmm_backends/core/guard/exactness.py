"""Keeps exact whatever a classical product is sure to get exact.

The entries of a line are whole multiples of some power of two, its *grid*. The terms of entry
(i, j) are then multiples of qᵢ·rⱼ, and no order of adding them rounds as long as those of each sign
add up to at most 2ᵖ·qᵢ·rⱼ, where p counts the significand's bits. So an entry is no concern of ours
if (|A||B|)ᵢⱼ exceeds twice that. Any other needs a method that is exact too, or a classical one.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

from array_api_compat import array_namespace

from fmm_backends.core.dtypes import Array
from fmm_backends.core.guard import floors
from fmm_backends.core.guard.operand import Operand, peak, spread
from fmm_backends.core.scanner import Scanner, moments_of

_HEAD = 32  # entries of each line, whose grid is no finer than the whole line's
_REACH = 8  # a floor is expected to reach the product of two lines' means over this
_FEW, _SAMPLED, _STRIP = 16, 64, 1 << 18  # one line in so many; inner indices; entries


class Grids(NamedTuple):
    """Those of the rows of A and the columns of B, or bounds above them.

    They are 0 for zero lines, and for those in `repairs`, which are to be multiplied classically.
    If the operands `are_whole`, the grids are the true ones, and many entries may be exact.
    """

    rows: Array
    columns: Array
    repairs: floors.Lines = ([], [])
    are_whole: bool = False

    @classmethod
    def read(cls, a: Operand, b: Operand, count: int | None = None) -> "Grids":
        """From all entries, or the first `count` of each line."""
        rows, columns = (x.xp.where(x.total != 0, _grids(x.scanners, count), 0.0) for x in (a, b))
        return cls(rows, columns)

    @classmethod
    def find(cls, a: Operand, b: Operand) -> "Grids":
        """Most data shows in the head of each line that few entries can be exact."""
        k = a.scanners[0].shape[-1]
        for count in (*(x for x in (_HEAD, 8 * _HEAD) if 4 * x <= k), None):
            grids = cls.read(a, b, count)
            if found := grids._with_repairs(a, b):
                return found
        return grids._replace(are_whole=True)

    def _with_repairs(self, a: Operand, b: Operand) -> "Grids | None":
        """None if too many lines are coarse. A few, as of ones for an intercept, are recomputed."""
        xp = a.xp
        x, y = (
            self.rows / xp.where(a.live, a.total, 1.0),
            self.columns / xp.where(b.live, b.total, 1.0),
        )
        most = 1 / (_REACH * a.scanners[0].shape[-1] * _both_signs(x))
        if bool(xp.max(x) * xp.max(y) <= most):
            return self
        rows, columns = ~(x * xp.max(y) <= most), ~(y * xp.max(x) <= most)
        if floors.are_few(lines := floors.indices(rows), rows):
            return Grids(xp.where(rows, 0.0, self.rows), self.columns, (lines, []))
        if floors.are_few(lines := floors.indices(columns), columns):
            return Grids(self.rows, xp.where(columns, 0.0, self.columns), ([], lines))
        return None

    def least_inexact(self, a: Operand, b: Operand) -> Array:
        """From here on in |A′||B′|, a classical product may round an entry."""
        x, y = (
            side.xp.max(grid if side.scale is None else grid * side.scale[0], axis=-1)
            for side, grid in ((a, self.rows), (b, self.columns))
        )
        return _both_signs(x) * x * y

    def common(self, a: Operand, b: Operand) -> tuple[Array, Array]:
        """The grid of each whole matrix of A, and of B."""
        xp = a.xp
        x, y = (
            xp.min(xp.where(side.live, grid, xp.inf), axis=-1)
            for side, grid in ((a, self.rows), (b, self.columns))
        )
        return xp.where(x < xp.inf, x, 1.0), xp.where(y < xp.inf, y, 1.0)


def _grids(parts: Sequence[Scanner], count: int | None = None) -> Array:
    first, *rest = (part.grids(count) for part in parts)
    return array_namespace(first).minimum(first, *rest) if rest else first


def _both_signs(like: Array) -> float:
    """2ᵖ⁺¹."""
    return 4 / float(array_namespace(like).finfo(like.dtype).eps)


def may_mirror(
    a: Sequence[Scanner],
    b: Sequence[Scanner],
    roundings: int,
    matmul: Callable[[Array, Array], Array],
) -> bool:
    """Whether whole numbers stay exact if each entry of one product is taken from its mirror image.

    A term and its image may be `roundings` apart.
    """
    (m, k), (x, q), (y, r) = a[0].shape, _whole_lines(a), _whole_lines(b)
    xp, span = array_namespace(q), _both_signs(q)
    if not (x and y):
        return True
    if x is a and y is b:  # terms that differ by less than their grid are equal
        peaks = float(peak(a)) * float(peak(b))
        if 4 * roundings / span * peaks < float(xp.min(q)) * float(xp.min(r)):
            return True
    q, r = (xp.where(grid < xp.inf, grid, 0.0) for grid in (q, r))
    count = _SAMPLED * m * m // (len(q) * len(r))
    inner = None if count >= k else spread(count, k)
    s, t = (reduce(xp.hypot, (abs(part.take(None, inner)) for part in side)) for side in (x, y))
    height = max(1, _STRIP // len(r))
    for top in range(0, len(q), height):
        floor = matmul(s[top : top + height], t.mT)
        is_safe = floor >= 2 * span * q[top : top + height, None] * r
        if not bool(xp.all(is_safe | (floor == 0) if inner is None else is_safe)):
            return False
    return True


def _whole_lines(parts: Sequence[Scanner]) -> tuple[Sequence[Scanner], Array]:
    """Some lines and their grids: all that are whole, or are whole but for a power of two."""
    grids, (lines, k) = _grids(parts, _HEAD), parts[0].shape
    xp, head, most = array_namespace(grids), [*range(min(k, _HEAD))], lines // _FEW

    def found(grids: Array, peaks: Array) -> list[int]:
        return floors.indices((grids >= 1) | (peaks <= grids * (_both_signs(grids) / 2)), most)

    peaks = reduce(xp.maximum, (xp.max(abs(part.take(None, head)), axis=-1) for part in parts))
    if len(chosen := found(grids, peaks)) > most:
        grids = _grids(parts)
        if len(chosen := found(grids, moments_of(parts, None)[0].peak)) > most:
            return parts, grids
    parts = [part.over(part.take(chosen, None)) for part in parts if chosen]
    return parts, _grids(parts) if parts else grids
