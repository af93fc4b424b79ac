"""The split kernel's twin on the array API. docs/proof.md has its theorem.

Pieces are float32 arrays of float16 values, as not every library has that type. They are rounded
by hand, which no compiler can take for a cast that it may drop.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from array_api_compat import array_namespace

from fmm_backends.core.dtypes import Array, DType
from fmm_backends.core.guard.parts import Parts
from fmm_backends.core.kernels import LEAST_PEAK, TINY, Limits, Split
from fmm_backends.core.scanner import ArrayScanner

HalfProduct = Callable[[Array, Array], Array]

_NORMAL = 2.0**-126
_INEXACT = 2.0**25  # grids, from which no classical sum is sure to be exact


class Lines(NamedTuple):
    """Each line as `unit`·(`hi` + `lo`/2048), and what `holds` needs of its scaled entries.

    Attributes:
        unit: 0 for a zero line, and Inf for one that is not finite or is too small to scale.
        tiny, count: how many entries are under `TINY` but not zero, and how many are not zero.
        grid: the largest power of two that divides them all.
        least: the smallest that is not zero, in grids; or less.
        is_short: whether `hi` is all of it.
    """

    hi: Array
    lo: Array
    unit: Array
    tiny: Array
    count: Array
    grid: Array
    least: Array
    is_short: Array

    @classmethod
    def of(cls, x: Array) -> "Lines":
        xp = array_namespace(x)
        peak = xp.max(xp.where(xp.isnan(x), xp.inf, abs(x)), axis=-1)
        is_in_range = (peak >= LEAST_PEAK) & (peak < 2.0**127)
        unit = _last_place(xp.where(is_in_range, peak, 1.0)) * 2.0**9
        y = x * (1 / unit)[..., None]
        hi = _rounded_to_half(y)
        tiny, count = (
            xp.sum(xp.astype(marks, x.dtype), axis=-1)
            for marks in ((x != 0) & (abs(y) < TINY), x != 0)
        )
        grid = xp.where(peak > 0, ArrayScanner(y).grids(None), 1.0)
        least = xp.min(xp.where(y != 0, abs(y), xp.inf), axis=-1) / grid
        return cls(
            hi,
            _rounded_to_half((y - hi) * 2048.0),
            xp.where(is_in_range, unit, xp.where(peak == 0, peak, xp.inf)),
            tiny,
            count,
            grid,
            xp.where(tiny > 0, 1.0, least),
            xp.all(y == hi, axis=-1) & (tiny == 0),
        )


def _last_place(size: Array) -> Array:
    xp = array_namespace(size)
    return xp.nextafter(size, xp.full_like(size, xp.inf)) - size


def _rounded_to_half(x: Array) -> Array:
    xp = array_namespace(x)
    step = _last_place(xp.where(abs(x) > 2.0**-14, abs(x), 2.0**-14)) * 2.0**13
    return xp.round(x / step) * step


def _sums(kernel: Split, a: Lines, b: Lines, half_product: HalfProduct) -> Array:
    """The cross terms have two sums, which change places in the mirror image."""
    (chains,) = kernel.chains(a.hi.shape[-1])
    spans = (slice(run.start, run.stop) for run in chains)
    total = reduce(operator.add, (half_product(a.hi[..., i], b.hi[..., i].mT) for i in spans))
    return total + (half_product(a.lo, b.hi.mT) + half_product(a.hi, b.lo.mT)) * (1 / 2048)


def holds(kernel: Split, limits: Limits, size: Array, a: Lines, b: Lines) -> Array:
    """The entries that keep the promise, given the magnitudes of their scaled sums."""
    xp, depth = array_namespace(size), a.hi.shape[-1]
    x = Lines(a.hi, a.lo, *(note[..., :, None] for note in a[2:]))
    y = Lines(b.hi, b.lo, *(note[..., None, :] for note in b[2:]))
    is_sound = x.unit * y.unit >= _NORMAL
    if kernel.is_chained:
        # A size is a floor under |A||B|, and so are the terms that two full lines must share.
        shared = x.count + y.count - depth
        floor = xp.where(shared > 1, shared, 1.0) * (x.least * y.least)
        may_be_exact = (size <= _INEXACT * (x.grid * y.grid)) & (floor <= _INEXACT)
        for one, other in ((x, y), (y, x)):  # a single term is exact if it has under 26 bits
            may_be_exact = may_be_exact | ((one.count == 1) & ((one.least < 8192) | other.is_short))
        is_sound = is_sound & (size >= limits.toll * (x.tiny + y.tiny))
        is_sound = is_sound & ((x.is_short & y.is_short) | ~may_be_exact)
    return (x.unit * y.unit < limits.room) & (is_sound | (x.count == 0) | (y.count == 0))


def multiply(
    kernel: Split, dtype: DType, a: Parts, b: Parts, half_product: HalfProduct
) -> tuple[Parts, Array]:
    """The parts of the product, and the entries that keep the promise."""
    rows, columns = [Lines.of(x) for x in a], [Lines.of(y.mT) for y in b]
    limits, products, marks = kernel.limits(a[0].shape[-1], dtype), [], []
    for x in rows:
        for y in columns:
            total = _sums(kernel, x, y, half_product)
            products.append(total * (x.unit[..., :, None] * y.unit[..., None, :]))
            marks.append(holds(kernel, limits, abs(total), x, y))
    if len(products) > 1:
        products = [products[0] - products[3], products[1] + products[2]]
    return tuple(products), reduce(operator.and_, marks)


def leaf(kernel: Split, half_product: HalfProduct, a: Array, b: Array) -> Array:
    """A product with no test, for operands that the guard has passed.

    Its bound is in the largest lines, so a line that is too small to scale is dropped.
    """
    xp, (x, y) = array_namespace(a), (Lines.of(a), Lines.of(b.mT))
    rows, columns = (xp.where(z.unit < xp.inf, z.unit, 0.0) for z in (x, y))
    return _sums(kernel, x, y, half_product) * (rows[..., :, None] * columns[..., None, :])
