"""How far the terms of a dot product may round the same way, against the estimate's assumption.

An addition's error is set by the term's bits below the sum's last place. If either line's entries
vary freely in those bits, so do the terms. Only a large share of a line's terms can do harm, so
the totals and a few entries of every line reveal it.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce

import numpy as np
from array_api_compat import array_namespace, device

from fmm_backends.core.dtypes import Array, Matrix
from fmm_backends.core.guard.operand import Operand, spread
from fmm_backends.core.planner.schedule import dense, flatten, flipped
from fmm_backends.core.scanner import Indices, Limits, Scale, Scanner
from fmm_backends.core.summation import ceil_div
from fmm_backends.core.tree import Tree

ENTRIES, PAIRS, _LEAF_LINES, MOST_LEAVES = 16, 8, 4, 2500
# A chain's last place is some 256 roundoffs of a term. At worst the two lines share that evenly:
# one is nearly tiny, and the other nearly repeats. Both limits are in square roots of a roundoff.
_TINY, _GAP = 22.0, 1.0
_GRID = 256  # last places of a large entry, which is about one of a leaf's chain
# Of each count of `scanner.repeats`, so many turn up in some line of any large matrix.
BY_CHANCE = (2, 2, 6, 4)
FLAT = 0.99  # (mean |x|)² over mean x², in a segment whose magnitudes vary by a tenth


def checksum(a: Operand, b: Operand) -> int | Array:
    """Of unscaled operands. It moves the sample, so that no pattern keeps in step with that."""
    sides = (zip(side.scanners, side.totals, strict=True) for side in (a, b))
    return sum(scanner.checksum(totals) for side in sides for scanner, totals in side)


def repetition(a: Operand, b: Operand, shift: int | Array, balance: Array | None = None) -> Array:
    """For each product, from 0 for terms that round independently to 1 for those that do alike.

    A line is *regular* where its magnitudes repeat, share their low bits or are nearly constant.
    It is *coarse* where it is regular or has no low bits at all. Terms round alike if one line is
    regular and the other coarse, or if either is tiny. A few pairs of lines show whether the terms
    are regular although neither line is, as when one undoes the other's grading.

    The paired kernel, which has a `balance`, multiplies each line by itself too. There one regular
    line is enough, and the pairs of lines also show its own terms, as where B is 1 − Aᵀ.
    """
    xp, k = a.xp, a.scanners[0].shape[-1]
    inner = _sample(ENTRIES, k, shift, a)
    lines = _sample(PAIRS, min(a.total.shape[-1], b.total.shape[-1]), shift, a)
    count = len(spread(ENTRIES, k))
    share = partial(_share, count)

    a_unit, b_unit = _unit(a), _unit(b)
    x, y = (
        _counts(a, a.scanners, a.scale, inner, a_unit),
        _counts(a, b.scanners, b.scale, inner, b_unit),
    )
    terms = a.scanners[0].over(a.magnitudes(lines, inner) * b.magnitudes(lines, inner))
    of_terms = _counts(a, [terms], None, [*range(count)], a_unit * b_unit)
    a_regular, b_regular = (
        xp.maximum(xp.maximum(share(found, 1), share(found, 2)), _flatness(side))
        for found, side in ((x, a), (y, b))
    )
    shares = [
        share(xp.maximum(x, y), 0),
        xp.minimum(a_regular, xp.maximum(b_regular, share(y, 3))),
        xp.minimum(b_regular, share(x, 3)),
        share(of_terms, 1),
        share(of_terms, 2),
    ]
    if balance is not None:
        both = [*inner, *((index + 1) % k for index in inner)]
        tilt = (2.0 ** (balance / 2))[..., None, None]
        p, q = a.take(lines, both)[0] * tilt, b.take(lines, both)[0] / tilt
        own = (p[..., :count] + q[..., count:]) * (p[..., count:] + q[..., :count])
        found = _counts(a, [a.scanners[0].over(own)], None, [*range(count)], a_unit * b_unit)
        shares += [a_regular, b_regular, *(share(found, kind) for kind in range(3))]
    return _clamped(reduce(xp.maximum, shares))


def of_leaves(
    a: Operand, b: Operand, tree: Tree, shift: int, matmul: Callable[[Array, Array], Array]
) -> Array:
    """The same from a few terms of every leaf, as sums of blocks may repeat where no line does."""
    xp, schedule, k = a.xp, flatten(tree), a.scanners[0].shape[-1]
    if len(schedule.a.start) > MOST_LEAVES:
        return xp.ones_like(a.top)
    fewest = min(
        x.total.shape[-1] // parts for x, parts in zip((a, b), tree.grid[::2], strict=True)
    )
    inner = _sample(ENTRIES, ceil_div(k, tree.grid[1]), shift, a)
    lines, terms = _sample(_LEAF_LINES, max(1, fewest), shift, a), 1.0
    for side, parts, weights in zip((a, b), tree.grid[::2], leaf_weights(tree), strict=True):
        i, j = in_blocks(lines, side.total.shape[-1], parts), in_blocks(inner, k, tree.grid[1])
        x = side.take(i, j)[0]
        batch = x.shape[:-2]
        x = xp.moveaxis(xp.reshape(x, (*batch, parts, len(lines), -1, len(inner))), -2, -3)
        sums = xp.broadcast_to(
            xp.asarray(weights, dtype=x.dtype, device=device(x)), (*batch, *weights.shape)
        )
        terms = terms * matmul(sums, xp.reshape(x, (*batch, weights.shape[1], -1)))
    terms, unit = xp.reshape(terms, (*batch, -1, len(inner))), _unit(a) * _unit(b)
    terms = xp.where(abs(terms) > unit[..., None, None] / 8, terms, 0.0)  # small leaves do no harm
    found = _counts(a, [a.scanners[0].over(terms)], None, [*range(len(inner))], unit)
    return _clamped(xp.maximum(*(_share(len(inner), found, kind) for kind in (1, 2))))


@lru_cache(maxsize=16)
def leaf_weights(tree: Tree) -> list[Matrix]:
    """The coefficient of each block of A, and of Bᵀ, in each leaf.

    A power of two brings each leaf's terms to the size of a block's, whose limits then apply.
    """
    (m, k, n), a, b, _ = flatten(tree)
    u, v = dense(a, m, k).T, dense(flipped(b), n, k).T
    size = 2.0 ** np.round(np.log2(np.square(u).sum(1) * np.square(v).sum(1)) / 4)[:, None]
    return [np.ascontiguousarray(x / size) for x in (u, v)]


def in_blocks(places: Indices, length: int, parts: int) -> list[int]:
    """The same places in each block of an axis. The last entry stands in for padding."""
    size = ceil_div(length, parts)
    return [min(start + x, length - 1) for start in range(0, parts * size, size) for x in places]


def _unit(side: Operand) -> Array:
    """The entries that set the size of a chain's sum, and so of its last place."""
    return (side.top / side.cut.length) ** 0.5


def _counts(
    like: Operand, scanners: Sequence[Scanner], scale: Scale, at: Indices, unit: Array
) -> Array:
    bounds = limits(unit, like.xp.nextafter(unit, unit + unit) - unit, float(like.info.eps))
    return reduce(like.xp.maximum, [x.repeats(scale, at, bounds) for x in scanners])


def limits(unit: Array, last_place: Array, eps: float) -> Limits:
    root = (eps / 2) ** 0.5
    return Limits(_TINY * root * unit, _GAP * root * unit, _GRID * last_place)


def _share(count: int, found: Array, kind: int) -> Array:
    return (found[..., kind] - BY_CHANCE[kind]) / max(1, count - 1 - BY_CHANCE[kind])


def _clamped(share: Array) -> Array:
    xp = array_namespace(share)
    return xp.where(share > 0, xp.where(share < 1, share, 1.0), 0.0)


def _sample(count: int, among: int, shift: int | Array, side: Operand) -> Indices:
    if isinstance(shift, int):
        return [(index + shift) % among for index in spread(count, among)]
    return (side.xp.asarray(spread(count, among), device=device(shift)) + shift) % among


def _flatness(side: Operand) -> Array:
    """The largest share of a line's whole segments that are nearly constant in magnitude."""
    length = side.cut.length
    parts = zip(side.scanners, side.totals, strict=True)
    found = reduce(side.xp.maximum, (x.flat(totals, FLAT * length) for x, totals in parts))
    return found / max(1, side.pooled.sizes.shape[-3] * (side.cut.depth // length))
