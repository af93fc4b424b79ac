"""Recognises a symmetric result and zero blocks by value. Other data costs a few entries."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from fmm_backends.core.dtypes import DTYPES, Matrix
from fmm_backends.core.guard import Context, exactness
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.scanner import Cut
from fmm_backends.engines.product import Product, is_same_view
from fmm_backends.engines.staged import duplicates, native
from fmm_backends.engines.staged.boxes import GRAIN, Support
from fmm_backends.engines.staged.native.calls import type_name

# c·A is rounded, and so are our guess at c and our own product: four roundoffs. Two entries that
# far apart in each operand put this many between a term and its mirror image.
_TOLERANCE, MIRROR_ROUNDINGS = 4, 12
_CLOSER_LOOK = 16  # steps across a corner, which scattered zeros seldom fill
_SAMPLED = 1 << 16  # entries at a time
_LEAST_INEXACT = 256  # from this K on, our classical product has that many roundings to spare


class Mirror(NamedTuple):
    """The result at one `place` in the batch is symmetric, or Hermitian if it `conjugates`.

    No term is above the square of `peak`.
    """

    place: tuple[int, ...]
    conjugates: bool
    is_exact: bool
    peak: float = math.inf
    is_weighted: bool = False


def is_ruled_out(a: Matrix, b: Matrix) -> bool:
    """Whether the corners of two single matrices rule out both structures."""
    x, y = ((z.__array_interface__["data"][0], *z.shape[-2:], *z.strides[-2:]) for z in (a, b))
    return a.size == x[1] * x[2] and native.is_unstructured(type_name(a.dtype), x, y)


def corners(x: Matrix) -> Matrix:
    """Nine entries from each corner, as (..., 6, 6)."""
    return _grid(x, 2).astype(np.complex128 if x.dtype.kind == "c" else np.float64)


def _grid(x: Matrix, steps: int) -> Matrix:
    """Evenly spaced entries from the outer eighths of the rows and the columns."""
    near = (np.arange(steps + 1) * n // (8 * steps) for n in x.shape[-2:])
    rows, columns = (np.concatenate([z, -1 - z[::-1]]) for z in near)
    return x[..., rows[:, None], columns]


def _has_empty_corner(grid: Matrix) -> bool:
    side = grid.shape[-1] // 2
    return not grid.reshape(-1, 2, side, 2, side).any(axis=(0, 2, 4)).all()


def support(x: Matrix, sample: Matrix, threads: int) -> Support:
    """Where the lines of a stack may be non-zero. They are read only if a corner is all zero."""
    *_, lines, k = x.shape
    steps = min(_CLOSER_LOOK, 1 + min(lines, k) // 32)
    if not (_has_empty_corner(sample) and _has_empty_corner(_grid(x, steps))):
        return Support.full(lines, k)
    scanners, _ = native.operands(x, x.mT, threads)
    used = [scanner.totals(None, Cut(k, GRAIN)).sizes != 0 for scanner in scanners]
    return Support.of(np.reshape(used, (-1, *used[0].shape[-2:])).max(0), k)


def mirrors(plan: Plan, product: Product, x: Matrix, y: Matrix) -> list[Mirror]:
    """The products of the batch in which B is a real multiple of Aᵀ or Aᴴ, or has its rows
    weighted.

    `x` and `y` are the corners of A and of Bᵀ.
    """
    a, b, dtype = product.a, product.b.mT, DTYPES[plan.problem.dtype]
    if a.shape != b.shape or a.shape[-2] < 2:
        return []
    if not (is_likely := _are_alike(x, y, -2)).any():
        return []
    is_multiple = _are_alike(x, y, (-2, -1))
    found = (
        (is_multiple[i] and _mirror(plan, i, a[i], b[i], x[i], y[i]))
        or _weighted(plan, i, a[i], b[i])
        for i in np.ndindex(is_likely.shape)
        if is_likely[i]
    )
    flips = dtype.kind == "complex" and product.conjugate[0] != product.conjugate[1]
    usable = (x for x in found if x and (x.is_exact or _may_round(plan, a[x.place], b[x.place])))
    return [x._replace(conjugates=x.conjugates != flips) for x in usable]


def _may_round(plan: Plan, a: Matrix, b: Matrix) -> bool:
    """Whether whole numbers and equal lines can bear a mirror that is only nearly one."""
    if not plan.policy.is_entrywise:
        return True
    threads = plan.problem.threads or 1
    matmul = Context(partial(native.on_trial, threads)).matmul
    is_spared = exactness.may_mirror(*native.operands(a, b.mT, threads), MIRROR_ROUNDINGS, matmul)
    return is_spared and duplicates.are_alike(a, b)


def _are_alike(x: Matrix, y: Matrix, axis: int | tuple[int, int]) -> Matrix:
    """Whether corners' magnitudes are in proportion along `axis`. A NaN rules out nothing."""
    p, q = (np.abs(z) / np.abs(z).max(axis, keepdims=True) for z in (x, y))
    return np.asarray(~(np.abs(p - q) > 1e-5).any((-2, -1)))


def _weighted(plan: Plan, index: tuple[int, ...], a: Matrix, b: Matrix) -> Mirror | None:
    """Whether, for each inner index, one operand's column is a multiple of the other's.

    The smaller is multiplied up, as underflow could hide a difference. If it is zero, the other is
    multiplied by zero.
    """
    dtype = DTYPES[plan.problem.dtype]
    if a.dtype.char not in "fd" or (samples := _samples(a, b)) is None:
        return None
    x, y = samples
    a_is_less, has_zero = np.abs(x) < np.abs(y), (x == 0) | (y == 0)
    ratio = np.where(has_zero, 1, np.where(a_is_less, y / x, x / y))
    rest = ((x == 0) == (y == 0)).astype(a.dtype)
    factors = np.where(a_is_less, ratio, rest), np.where(a_is_less, rest, ratio)
    is_exact = bool((np.abs(np.frexp(ratio)[0]) == 0.5).all())
    tolerances = [0.0] if is_exact else []
    if a.shape[1] >= _LEAST_INEXACT:
        tolerances.append(_TOLERANCE * dtype.roundoff)
    for tolerance in tolerances:
        peak = native.agree_by_columns(a, b, factors, tolerance, plan.problem.threads or 1)
        if peak is not None and peak < math.inf:  # which a factor may have made
            return Mirror(index, False, not tolerance, peak, is_weighted=True)
    return None


def _samples(a: Matrix, b: Matrix) -> Matrix | None:
    """A pair of entries from each column, not both zero unless all are; or None on a mismatch."""
    m, k = a.shape
    found, columns, top = np.zeros((2, k), a.dtype), np.arange(k), 0
    rows = np.array([0, m // 2, m - 1])
    while rows.size and columns.size:
        x, y = (z[rows[:, None], columns] for z in (a, b))
        if (((x == 0) != (y == 0)).any(0) & x.any(0) & y.any(0)).any():
            return None
        best = (np.abs(x) + np.abs(y)).argmax(0), np.arange(len(columns))
        found[:, columns] = x[best], y[best]
        columns = columns[~found[:, columns].any(0)]
        rows = np.arange(top, top := min(m, top + max(1, _SAMPLED // max(1, len(columns)))))
    return found


def _mirror(
    plan: Plan, index: tuple[int, ...], a: Matrix, b: Matrix, x: Matrix, y: Matrix
) -> Mirror | None:
    dtype, threads = DTYPES[plan.problem.dtype], plan.problem.threads or 1
    if is_same_view(a, b):
        return Mirror(index, False, True)
    x, y = (np.stack([z.real, z.imag]) for z in (x, y))
    largest = np.unravel_index(np.abs(x).argmax(), x.shape)
    above, below = float(y[largest]), float(x[largest])
    if not below:  # sparse operands show their ratio only in their peaks
        if any(((a[i] == 0) != (b[i] == 0)).any() for i in (0, len(a) // 2, -1)):
            return None
        below, above = (
            max(float(z.peak()) for z in side) for side in native.operands(a, b.mT, threads)
        )
    ratio = abs(above / below) if below else 0.0
    is_exact = math.frexp(ratio)[0] == 0.5
    may_round = dtype.itemsize > 2 and plan.problem.k >= _LEAST_INEXACT
    least = float(np.finfo(dtype.working).smallest_normal)
    if not least <= ratio <= 1 / least or not (is_exact or may_round):
        return None
    tolerance = 0 if is_exact else _TOLERANCE * dtype.roundoff
    for conjugates in (False, True) if dtype.kind == "complex" else (False,):
        for signed in (ratio, -ratio):
            if (peak := native.agree(a, b, signed, conjugates, tolerance, threads)) is not None:
                return Mirror(index, conjugates, is_exact, peak)
    return None
