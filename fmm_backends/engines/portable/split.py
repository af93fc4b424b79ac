"""The split kernel's twin on the array API. docs/proof.md has its theorem.

Pieces are float32 arrays of float16 values, as not every library has that type. They are rounded
by hand, which no compiler can take for a cast that it may drop.
"""

import operator
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import NamedTuple

from array_api_compat import array_namespace

from fmm_backends.core.dtypes import Array, DType
from fmm_backends.core.guard.parts import Parts
from fmm_backends.core.kernels import LEAST_PEAK, SPLIT, TINY, Limits, Split
from fmm_backends.core.scanner import folded, lowest_bits, padded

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
    def of(cls, x: Array, axis: int) -> "Lines":
        """Of the lines along an axis, which all fields keep. XLA would carry out a transpose."""
        xp = array_namespace(x)
        most, fewest, total, every = (
            partial(f, axis=axis, keepdims=True) for f in (xp.max, xp.min, xp.sum, xp.all)
        )
        peak = most(xp.where(xp.isnan(x), xp.inf, abs(x)))
        is_in_range = (peak >= LEAST_PEAK) & (peak < 2.0**127)
        unit = _last_place(xp.where(is_in_range, peak, 1.0)) * 2.0**9
        y = x * (1 / unit)
        hi = _rounded_to_half(y)
        tiny, count = (
            total(xp.astype(marks, x.dtype)) for marks in ((x != 0) & (abs(y) < TINY), x != 0)
        )
        grid = xp.where(peak > 0, fewest(lowest_bits(y)), 1.0)
        least = fewest(xp.where(y != 0, abs(y), xp.inf)) / grid
        return cls(
            hi,
            _rounded_to_half((y - hi) * 2048.0),
            xp.where(is_in_range, unit, xp.where(peak == 0, peak, xp.inf)),
            tiny,
            count,
            grid,
            xp.where(tiny > 0, 1.0, least),
            every(y == hi) & (tiny == 0),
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
    total = reduce(operator.add, _chains(kernel, a.hi, b.hi, half_product))
    return total + (half_product(a.lo, b.hi) + half_product(a.hi, b.lo)) * (1 / 2048)


def _chains(kernel: Split, a: Array, b: Array, half_product: HalfProduct) -> Iterable[Array]:
    """Long ones are few. They are multiplied as one stack, which a compiler tunes only once."""
    xp, (chains,) = array_namespace(a), kernel.chains(a.shape[-1])
    if len(chains) == 1 or kernel.chain == SPLIT.chain:
        spans = (slice(run.start, run.stop) for run in chains)
        return (half_product(a[..., i], b[..., i, :]) for i in spans)
    x = xp.moveaxis(folded(a, kernel.chain), -2, -3)
    y = xp.reshape(padded(b, kernel.chain, -2), (*b.shape[:-2], -1, kernel.chain, b.shape[-1]))
    return tuple(xp.unstack(half_product(x, y), axis=-3))


def holds(kernel: Split, limits: Limits, size: Array, x: Lines, y: Lines) -> Array:
    """The entries that keep the promise, given the magnitudes of their scaled sums."""
    xp, depth = array_namespace(size), x.hi.shape[-1]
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
    rows, columns = [Lines.of(x, -1) for x in a], [Lines.of(y, -2) for y in b]
    limits, products, marks = kernel.limits(a[0].shape[-1], dtype), [], []
    for x in rows:
        for y in columns:
            total = _sums(kernel, x, y, half_product)
            products.append(total * (x.unit * y.unit))
            marks.append(holds(kernel, limits, abs(total), x, y))
    if len(products) > 1:
        products = [products[0] - products[3], products[1] + products[2]]
    return tuple(products), reduce(operator.and_, marks)


def leaf(kernel: Split, half_product: HalfProduct, a: Array, b: Array) -> Array:
    """A product with no test, for operands that the guard has passed.

    Its bound is in the largest lines, so a line that is too small to scale is dropped.
    """
    xp, (x, y) = array_namespace(a), (Lines.of(a, -1), Lines.of(b, -2))
    rows, columns = (xp.where(z.unit < xp.inf, z.unit, 0.0) for z in (x, y))
    return _sums(kernel, x, y, half_product) * (rows * columns)
