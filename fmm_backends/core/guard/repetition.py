"""How far the terms of a dot product may round the same way, against the estimate's assumption.

An addition's error is set by the term's bits below the sum's last place. If either line's entries
vary freely in those bits, so do the terms. Only a large share of a line's terms can do harm, so
the totals and a few entries of every line reveal it.
"""

from functools import partial, reduce

from array_api_compat import array_namespace

from fmm_backends.core.dtypes import Array
from fmm_backends.core.guard.operand import Operand, spread
from fmm_backends.core.scanner import Indices, Limits, constant

_ENTRIES = 16
# A chain's last place is some 256 roundoffs of a term. At worst the two lines share that evenly:
# one is nearly tiny, and the other nearly repeats. Both limits are in square roots of a roundoff.
_TINY, _GAP = 22.0, 1.0
_GRID = 256  # last places of a large entry, which is about one of a leaf's chain
# Of each count of `scanner.repeats`, so many turn up in some line of any large matrix.
_BY_CHANCE = (2, 2, 6, 4)
_FLAT = 0.99  # (mean |x|)² over mean x², in a segment whose magnitudes vary by a tenth


def checksum(a: Operand, b: Operand) -> int | Array:
    """Of unscaled operands. It moves the sample, so that no pattern keeps in step with that."""
    sides = (zip(side.scanners, side.totals, strict=True) for side in (a, b))
    return sum(scanner.checksum(totals) for side in sides for scanner, totals in side)


def repetition(a: Operand, b: Operand, shift: int | Array) -> Array:
    """For each product, from 0 for terms that round independently to 1 for those that do alike.

    A line is *regular* where its magnitudes repeat, share their low bits or are nearly constant.
    It is *coarse* where it is regular or has no low bits at all. Terms round alike if one line is
    regular and the other coarse, or if either is tiny. They may also be regular although neither
    line is, as when one undoes the other's grading, and that is left to `trial`.
    """
    xp, k = a.xp, a.scanners[0].shape[-1]
    places = spread(_ENTRIES, k)
    if isinstance(shift, int):
        inner = [(index + shift) % k for index in places]
    else:
        inner = (constant(places, shift) + shift) % k
    share = partial(_share, len(places))
    x, y = _counts(a, inner), _counts(b, inner)
    a_regular, b_regular = (
        xp.maximum(xp.maximum(share(found, 1), share(found, 2)), _flatness(side))
        for found, side in ((x, a), (y, b))
    )
    shares = [
        share(xp.maximum(x, y), 0),
        xp.minimum(a_regular, xp.maximum(b_regular, share(y, 3))),
        xp.minimum(b_regular, share(x, 3)),
    ]
    return _clamped(reduce(xp.maximum, shares))


def _counts(side: Operand, inner: Indices) -> Array:
    unit = (side.top / side.cut.length) ** 0.5  # the entries that set the size of a chain's sum
    root, last_place = (float(side.info.eps) / 2) ** 0.5, side.xp.nextafter(unit, 2 * unit) - unit
    limits = Limits(_TINY * root * unit, _GAP * root * unit, _GRID * last_place)
    return reduce(side.xp.maximum, [x.repeats(side.scale, inner, limits) for x in side.scanners])


def _share(count: int, found: Array, kind: int) -> Array:
    return (found[..., kind] - _BY_CHANCE[kind]) / max(1, count - 1 - _BY_CHANCE[kind])


def _clamped(share: Array) -> Array:
    xp = array_namespace(share)
    return xp.where(share > 0, xp.where(share < 1, share, 1.0), 0.0)


def _flatness(side: Operand) -> Array:
    """The largest share of a line's whole segments that are nearly constant in magnitude."""
    length = side.cut.length
    parts = zip(side.scanners, side.totals, strict=True)
    found = reduce(side.xp.maximum, (x.flat(totals, _FLAT * length) for x, totals in parts))
    return found / max(1, side.pooled.sizes.shape[-3] * (side.cut.depth // length))
