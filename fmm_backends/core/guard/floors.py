"""Proved floors under the entries of |A′||B′|, and the few lines that hold those too small."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace, device

from fmm_backends.core.dtypes import Array
from fmm_backends.core.guard.operand import Operand, every, pooled
from fmm_backends.core.scanner import Totals, constant, moments_of

Lines = tuple[list[int], list[int]]  # rows and columns of the result
Marks = Callable[[slice], Array]  # the entries in some rows that fall short

CLIP = 2.0  # times a line's mean magnitude
_STRETCHES = 8
_OUTLIER_SHARE = 64  # one line in this many may be recomputed
_STRIP = 1 << 18  # entries


class Floor(NamedTuple):
    """A vector x ≥ 0 under each line's magnitudes, split along and across the all-ones direction.

    By Cauchy–Schwarz on the parts across, x·y ≥ along(x)·along(y)·(1 − slope(x)·slope(y)).
    Both are (..., stretch, line), since that holds for each stretch of the lines by itself.
    """

    along: Array
    slope: Array

    @classmethod
    def of(cls, side: Operand, total: Array, squares: Array, count: Array) -> "Floor":
        xp, (blocks, segments) = side.xp, side.pooled.sizes.shape[-3:-1]
        info = side.info
        slack = 1 + (80 + blocks * segments) * float(info.eps)  # for the rounding of all these sums
        along = total / (count**0.5 * slack)
        across = xp.sqrt(abs(slack * squares + count * float(info.smallest_normal) - along * along))
        return cls(along, across / xp.where(along > 0, along, 1.0))


def _counts(side: Operand) -> list[int]:
    """The entries in each segment of a line. Counting padding as zeros only lowers a floor."""
    return [len(side.scanners) * x for x in side.cut.lengths] * int(side.pooled.sizes.shape[-3])


def plain(side: Operand) -> list[Floor]:
    """From whole lines. It settles data whose magnitudes vary little."""
    total, squares = side.total[..., None, :], side.squares[..., None, :]
    return [Floor.of(side, total, squares, sum(_counts(side)))]


def ideal(a: Operand, b: Operand) -> Array:
    """No floor, but what unrelated lines would give: it tells whether a dearer one may do."""
    x, y = (_past_outliers(side.xp.where(side.live, side.total, side.xp.inf)) for side in (a, b))
    return x * y / sum(_counts(a))


def stretched(side: Operand) -> list[Floor]:
    """From whole lines, and from stretches, as a line may be large in one and small in another."""
    return _floors(side, *_by_stretch(side, side.pooled))


def clipped(side: Operand) -> list[Floor]:
    """From one more pass. Cutting off the large magnitudes takes the outliers out of the slope."""
    xp, total, least = side.xp, side.total, float(side.info.smallest_normal)
    level = xp.where(total > 0, total * (CLIP / sum(_counts(side))), 1.0)
    outer, inner = side.scale or (1.0, side.ones())
    factor, level = outer / level, level[..., None, :]
    scans = [scanner.totals((factor, inner), side.cut, True) for scanner in side.scanners]
    sizes, energies, counts = _by_stretch(side, pooled(scans))
    # A factor that has overflowed makes a line look flat, and a subnormal one has lost its digits.
    # An entry that overflows before its inner factor is cut off like any other, unless that is 0.
    is_sound = (factor >= least) & (factor <= float(side.info.max))
    is_known = is_sound[..., None, :] & xp.isfinite(sizes)
    totals = sizes * level, (energies + counts * least) * level * level
    sizes, energies = (xp.where(is_known, x, 0.0) for x in totals)
    return _floors(side, sizes, energies, counts)


def _by_stretch(side: Operand, totals: Totals) -> tuple[Array, Array, Array]:
    """Σ|x| and Σx² as (..., stretch, line), and the entries in each stretch."""
    xp, counts = side.xp, _counts(side)
    flat = [xp.reshape(x, (*x.shape[:-3], len(counts), x.shape[-1])) for x in totals]
    spans = [*pairwise(sorted({len(counts) * i // _STRETCHES for i in range(_STRETCHES + 1)}))]
    sizes, energies = (
        xp.stack([xp.sum(x[..., i:j, :], axis=-2) for i, j in spans], axis=-2) for x in flat
    )
    each = [[sum(counts[i:j])] for i, j in spans]
    return sizes, energies, constant(each, sizes, sizes.dtype)


def _floors(side: Operand, sizes: Array, energies: Array, counts: Array) -> list[Floor]:
    total, squares = (side.xp.sum(x, axis=-2, keepdims=True) for x in (sizes, energies))
    whole = Floor.of(side, total, squares, sum(_counts(side)))
    return [whole, Floor.of(side, sizes, energies, counts)]


def _least_products(mine: Sequence[Floor], theirs: Sequence[Floor], among: Array) -> Array:
    """For each of my lines, a lower bound on its |A′||B′| with every line of theirs in `among`."""
    xp, best, among = array_namespace(among), None, among[..., None, :]
    most = float(xp.finfo(mine[0].along.dtype).max)  # not Inf, which a zero would turn into NaN
    for x, y in zip(mine, theirs, strict=True):
        along = xp.min(xp.where(among, y.along, most), axis=-1, keepdims=True)
        slope = xp.max(xp.where(among, y.slope, 0.0), axis=-1, keepdims=True)
        bound = x.along * (1 - x.slope * slope) * along
        bound = xp.sum(xp.where(bound > 0, bound, 0.0), axis=-2)
        best = bound if best is None else xp.maximum(best, bound)
    return best


class Floors:
    """The floors of a pair of operands, made by one function of this module.

    A `threshold` has one entry for each product of a batch. Zero lines always reach it.
    """

    def __init__(self, make: Callable[[Operand], list[Floor]], a: Operand, b: Operand) -> None:
        self._a, self._b, self._xp = make(a), make(b), a.xp
        self._rows, self._columns = a.live, b.live

    def _of_rows(self, columns: Array) -> Array:
        return self._xp.where(self._rows, _least_products(self._a, self._b, columns), self._xp.inf)

    @cached_property
    def _least(self) -> Array:
        return self._xp.min(self._of_rows(self._columns), axis=-1)

    def clear(self, threshold: Array) -> Array:
        """Whether every entry of |A′||B′| is known to reach `threshold`."""
        return every(self._least > threshold)

    @cached_property
    def _trusted(self) -> tuple[Array, Array]:
        """All but the worst few columns, and each row's floor with them."""
        xp, (along, slope) = self._xp, self._b[0]
        merit = xp.where(self._columns, (along / (1 + slope))[..., 0, :], xp.inf)
        columns = self._columns & (merit >= _past_outliers(merit)[..., None])
        return columns, self._of_rows(columns)

    @cached_property
    def _reach(self) -> Array:
        """No greater threshold can be covered."""
        return _past_outliers(self._trusted[1])

    def cover(self, threshold: Array) -> Lines | None:
        """A few lines that hold every entry not known to reach `threshold`, if there are such."""
        if bool(self.clear(threshold)):
            return [], []
        if not bool(every(self._reach > threshold)):
            return None
        trusted, least = self._trusted
        short = ~(least > threshold[..., None])
        cleared = _least_products(self._b, self._a, self._rows & ~short) > threshold[..., None]
        rows, columns = indices(short), indices(self._columns & ~trusted & ~cleared)
        return (rows, columns) if are_few(rows, short) and are_few(columns, trusted) else None


def _past_outliers(x: Array) -> Array:
    return array_namespace(x).sort(x, axis=-1, stable=False)[..., x.shape[-1] // _OUTLIER_SHARE]


def weighty_indices(a: Operand, b: Operand, count: int) -> list[int]:
    """Of each of `count` stretches of the inner axis, the index that adds most to |A′||B′|.

    The product over any indices is a floor, even for sparse lines. Ties are broken at random.
    """
    xp, k = a.xp, a.scanners[0].shape[-1]
    x, y = (moments_of(side.scanners, side.scale)[1].total for side in (a, b))
    weight = xp.sum(xp.reshape(x * y, (-1, k)), axis=0)
    order = xp.argsort(weight * _jitter(k, weight), descending=True)
    found: dict[int, int] = {}
    for index in (int(order[i]) for i in range(k)):
        found.setdefault(index * count // k, index)
    return sorted(found.values())


def _jitter(count: int, like: Array) -> Array:
    return constant(np.random.default_rng(0).uniform(1, 1.01, count), like, like.dtype)


def cover_marks(marks: Marks, rows: Array, columns: Array) -> Lines | None:
    """A few lines that hold every marked entry of the live `rows` and `columns`, if there are."""
    xp, (m, n) = array_namespace(rows), (rows.shape[-1], columns.shape[-1])
    most_rows, most_columns = m // _OUTLIER_SHARE, n // _OUTLIER_SHARE

    def strips() -> Iterator[tuple[int, Array]]:
        height = max(1, _STRIP // n)
        for top in range(0, m, height):
            some = slice(top, min(m, top + height))
            if bool(xp.any(marked := marks(some))):
                marked = marked & rows[..., some, None] & columns[..., None, :]
                yield top, xp.any(xp.reshape(marked, (-1, *marked.shape[-2:])), axis=0)

    counts = xp.zeros(n, dtype=xp.int32, device=device(rows))
    for _, marked in strips():
        counts = counts + xp.sum(xp.astype(marked, xp.int32), axis=0, dtype=xp.int32)
        if int(xp.sum(counts)) > most_rows * n + most_columns * m:
            return None
    if not bool(xp.any(counts > 0)):
        return [], []
    worst = counts > xp.sort(counts)[n - 1 - most_columns]
    found: list[int] = []
    for top, marked in strips():
        found += [top + i for i in indices(xp.any(marked & ~worst, axis=-1), most_rows)]
        if len(found) > most_rows:
            return None
    return found, indices(worst)


def are_few(lines: list[int], among: Array) -> bool:
    """Whether so many of an operand's lines may be recomputed."""
    return bool(len(lines) <= among.shape[-1] // _OUTLIER_SHARE)


def indices(marks: Array, most: int | None = None) -> list[int]:
    """The places on the last axis that are marked in any matrix; at most one past the allowance."""
    xp = array_namespace(marks)
    (found,) = xp.nonzero(xp.any(xp.reshape(marks, (-1, marks.shape[-1])), axis=0))
    most = marks.shape[-1] // _OUTLIER_SHARE if most is None else most
    return [int(found[i]) for i in range(min(found.shape[0], most + 1))]
