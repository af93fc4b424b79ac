"""The two sides of the `accurate` promise: the rounding noise, and a floor under |A′||B′|.

The floor is proved. The noise is a statistical model, whose constants are set by searching
families of matrices for the worst ratio of error to promise (`fmm_backends.experiments.stress`).
Nothing here branches on data.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from array_api_compat import array_namespace, device

from fmm_backends.core.dtypes import Array
from fmm_backends.core.method import Method
from fmm_backends.core.moments import moments_of, take
from fmm_backends.core.scaling import Scaled, Side, squares_hold, two_norm

_ISOLATED, _TYPICAL, _ONE_SIGNED, _REPEATED = 0.35, 1.7, 0.2, 0.6

_CLIP = 2.0  # times a line's mean magnitude
_SEGMENTS = 4
_SAMPLED_LINES = 12
_WINDOW = 64
_NEIGHBOURS = 16
_GOLDEN = (math.sqrt(5) - 1) / 2


class Floor(NamedTuple):
    """A vector x ≥ 0 under each line's magnitudes, split along and across the all-ones direction.

    By Cauchy–Schwarz on the parts across, x·y ≥ along(x)·along(y)·(1 − slope(x)·slope(y)).
    """

    along: Array
    slope: Array

    @classmethod
    def of(cls, total: Array, squares: Array, count: int) -> "Floor":
        xp, along = array_namespace(total), total / math.sqrt(count)
        across = xp.sqrt(xp.abs(1.001 * squares - along * along))  # 1.001 covers the sums' rounding
        return cls(along, across / xp.where(along > 0, along, 1.0))


def _count(side: Side) -> int:
    return len(side.planes) * side.planes[0].shape[-1]


def plain_floors(side: Side) -> list[Floor]:
    """From the moments at hand. They settle data whose magnitudes vary little."""
    return [Floor.of(side.lines.total, side.lines.squares, _count(side))]


def ideal_floors(side: Side) -> list[Floor]:
    """More than any floor can reach, which tells whether `clipped_floors` is worth its pass."""
    along = side.lines.total / math.sqrt(_count(side))
    return [Floor(along, 0 * along)]


def clipped_floors(side: Side, inner: Array) -> list[Floor]:
    """From one more pass: a floor for whole lines, then one for each segment of them.

    Cutting off the large magnitudes takes the outliers out of the slope, and segments do the
    same for lines that are large in one stretch and small in another.
    """
    xp, k = array_namespace(inner), side.planes[0].shape[-1]
    level = xp.where(side.lines.total > 0, side.lines.total * (_CLIP / _count(side)), 1.0)
    outer = (1.0 if side.outer is None else side.outer) / level
    inner = inner if side.inner is None else side.inner
    cuts = sorted({k * i // _SEGMENTS for i in range(_SEGMENTS + 1)})
    sums = []
    for start, stop in pairwise(cuts):
        part = moments_of(side.planes, outer, inner, True, slice(start, stop))[0].times(level)
        sums.append((part.total, part.squares, len(side.planes) * (stop - start)))
    whole = (sum(column) for column in zip(*sums, strict=True))
    return [Floor.of(*whole), *(Floor.of(*part) for part in sums)]


def least_products(mine: Sequence[Floor], theirs: Sequence[Floor], among: Array) -> Array:
    """For each of my lines, a lower bound on its |A′||B′| with every line of theirs in `among`."""
    xp, bounds = array_namespace(among), []
    for x, y in zip(mine, theirs, strict=True):
        along = xp.min(xp.where(among, y.along, xp.inf), axis=-1, keepdims=True)
        slope = xp.max(xp.where(among, y.slope, 0.0), axis=-1, keepdims=True)
        bound = x.along * along * (1 - x.slope * slope)
        bounds.append(xp.where(bound > 0, bound, 0.0))
    return xp.maximum(bounds[0], sum(bounds[1:])) if bounds[1:] else bounds[0]


def noise(pair: Scaled, method: Method, chain: int) -> Array:
    """The largest error to expect in A′·B′, in units of roundoff; infinite if it is out of range.

    Nearly all of it arises as a leaf accumulates: each of `chain` additions in a row rounds a
    partial sum, which is at most the product of two lines' 2-norms, and much less unless the
    lines point the same way. Three kinds of data set three levels:

    - isolated: one pair of lines may be aligned, share a spike, or be constant (`drift` is then
      1, and only then near it), and no sample would see it;
    - typical: lines are as aligned as a sample shows, and all blocks add up in phase;
    - biased: adding the same term again and again rounds the same way each time, which
      happens where the sample shows aligned lines that repeat their values.
    """
    xp, blocks = pair.xp, method.tree.grid[1]
    k_leaf = -(-pair.a.planes[0].shape[-1] // blocks)
    chain, blocks = min(chain, k_leaf), blocks * len(pair.a.planes)
    others = method.other_roundings * (1 + k_leaf / chain) / 2
    norms, drift = 1.0, 1.0
    for side in (pair.a, pair.b):
        largest = xp.max(two_norm(side.lines), axis=-1, keepdims=True)
        held = xp.all(squares_hold(side.lines), axis=-1, keepdims=True)
        norms = norms * xp.where(held, largest, xp.inf)
        mean = xp.max(xp.abs(side.lines.signed), axis=-1, keepdims=True) / math.sqrt(_count(side))
        drift = drift * mean / xp.where(largest > 0, largest, 1.0)

    run = chain + others
    isolated = (
        math.sqrt(method.growth) / blocks * (_ISOLATED * run**0.5 + _ONE_SIGNED * run * drift**6)
    )
    a, b = _Sample(pair.a, k_leaf, 0.3), _Sample(pair.b, k_leaf, 0.7)
    full = min(_WINDOW, k_leaf) / _count(pair.a)  # the window sum of two constant unit lines
    usual, most = a.alignment(b, full)
    partial_sum = usual * max(1.0, chain / _WINDOW / math.sqrt(3))
    typical = _TYPICAL * math.sqrt(k_leaf + others) * method.coherent_growth * partial_sum
    repeated = a.repetition() * b.repetition() * most / full
    biased = _REPEATED * run * method.coherent_growth / blocks * repeated
    return norms * xp.sqrt(isolated**2 + typical**2 + biased**2)


class _Sample:
    """A few lines, at unit norm, as (..., block, window, line, entry).

    Most are evenly spread. Two are the likeliest to be constant, up to sign or outright.
    """

    def __init__(self, side: Side, k_leaf: int, phase: float) -> None:
        count, norms = side.planes[0].shape[-2], two_norm(side.lines)
        xp = self.xp = array_namespace(norms)
        suspects = [
            xp.argmax(xp.reshape(xp.abs(sums) / xp.where(norms > 0, norms, 1.0), (-1,))) % count
            for sums in (side.lines.total, side.lines.signed)
        ]
        spread = [int((phase + i * _GOLDEN) % 1 * count) for i in range(_SAMPLED_LINES)]
        lines = xp.asarray(spread, dtype=suspects[0].dtype, device=device(norms))
        lines = xp.concat([lines, xp.stack(suspects)])
        norms = take(norms, lines, axis=-1)
        parts = []
        for plane in side.planes:
            x = plane.take(lines)
            if side.outer is not None and side.inner is not None:
                x = x * take(side.outer, lines, axis=-1)[..., None] * side.inner[..., None, :]
            parts.append(_folded(x / xp.where(norms > 0, norms, 1.0)[..., None], k_leaf))
        windows = _folded(xp.concat(parts, axis=-2), min(_WINDOW, k_leaf))
        self.windows = xp.moveaxis(windows, -4, -2)
        self.live = xp.sum(xp.astype(norms > 0, norms.dtype), axis=-1, keepdims=True)

    def alignment(self, other: "_Sample", unknown: float) -> tuple[Array, Array]:
        """The size of a dot product over one window, when any block may meet any other.

        The first is for the usual pair of lines, and the second for the most aligned.
        """
        xp, mine, theirs = self.xp, self.windows, self.xp.matrix_transpose(other.windows)
        sums = mine[..., :, None, :, :, :] @ theirs[..., None, :, :, :, :]
        power, pairs = xp.mean(sums * sums, axis=(-5, -4, -3)), self.live * other.live
        # A fourth-power mean over pairs of lines, so that an aligned minority counts.
        fourth = xp.sum(power * power, axis=(-2, -1))[..., None] / xp.where(pairs > 0, pairs, 1.0)
        most = xp.sqrt(xp.max(power, axis=(-2, -1)))[..., None]
        return xp.where(pairs > 0, fourth**0.25, unknown), xp.where(pairs > 0, most, unknown)

    def repetition(self) -> Array:
        """About the largest share of a line's entries that have one same magnitude, near enough.

        Neighbours are compared after sorting short windows, which sees through any pattern.
        """
        xp = self.xp
        sizes = xp.sort(xp.abs(self.windows[..., :_NEIGHBOURS]), axis=-1, stable=False)
        alike = xp.astype(sizes[..., :-1] > (1 - 2**-10) * sizes[..., 1:], sizes.dtype)
        present = xp.sum(xp.astype(sizes[..., :-1] > 0, sizes.dtype), axis=(-4, -3, -1))
        share = xp.sum(alike, axis=(-4, -3, -1)) / xp.where(present > 0, present, 1.0)
        return xp.where(self.live > 0, xp.max(share, axis=-1, keepdims=True), 1.0)


def _folded(x: Array, width: int) -> Array:
    """The last axis cut into rows of `width`, padded with zeros."""
    xp, (*rest, length) = array_namespace(x), x.shape
    if length % width:
        zeros = xp.zeros((*rest, -length % width), dtype=x.dtype, device=device(x))
        x = xp.concat([x, zeros], axis=-1)
    return xp.reshape(x, (*rest, -(-length // width), width))
