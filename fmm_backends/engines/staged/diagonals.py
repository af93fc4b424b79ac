"""Splits a dominant diagonal off a square operand, so that the rest can pass the guard.

With A = D + E and B = F + G, the product is E·G + D·B + E·F. The last two cost n² each, and have
the classical bound. Every term is in just one of the three, so |A||B| is the sum of their own.
E and G are never formed: the engine reads the diagonals as zeros.
"""

from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from fmm_backends.core.dtypes import Matrix
from fmm_backends.core.guard.operand import spread
from fmm_backends.core.planner.plan import Plan
from fmm_backends.engines.product import Product
from fmm_backends.engines.staged import native

ROUNDINGS = 3  # that the two additions cost each term of E·G, with one for the second order

_DOMINANT = 1 / 16  # a diagonal entry's square, over the sum of those of the rest of its row
_SPREAD = 1.6  # mean x² over (mean |x|)², for Gaussian entries
_ROWS, _ENTRIES = 4, 16  # that are sampled
_ADDITION = 60  # of a diagonal's share to an entry of the result, in multiplications


def split(product: Product, plan: Plan) -> Product | None:
    """One real product under an entrywise promise, made hollow if that is needed and pays."""
    if plan.problem.batch != 1 or product.a.dtype.char not in "fd":
        return None
    if not (plan.policy.is_entrywise and plan.methods[0].needs_guard):
        return None
    a, b, _ = _matrices(product)
    hollow = _is_dominant(a, product.alpha), _is_dominant(b, product.alpha)
    if not any(hollow) or not product.is_apart:
        return None
    time = 1 / (plan.speedup or 1) + _ADDITION * sum(hollow) / plan.problem.k
    pays = plan.is_forced or time < 1 / max(1.0, plan.kernel_speedup)
    return product._replace(hollow=hollow) if pays else None


def _matrices(product: Product) -> list[Matrix]:
    return [x[(0,) * (x.ndim - 2)] for x in product[:3]]


def _is_dominant(x: Matrix, alpha: complex) -> bool:
    """Whether it is so in some sampled row, of a matrix that is not mostly zeros.

    Alpha must also leave each diagonal entry its digits.
    """
    n = len(x)
    if n != x.shape[1] or n < 2:
        return False
    steps, least = spread(_ENTRIES, n - 1), (_SPREAD * _DOMINANT * n) ** 0.5

    def sizes(i: int) -> Iterator[float]:
        return (abs(x.item(i, (i + j + 1) % n)) for j in steps)

    def stands_out(i: int) -> bool:
        most = abs(x.item(i, i)) * len(steps) / least
        return all(total < most for total in accumulate(sizes(i)))

    if not any(map(stands_out, rows := spread(_ROWS, n))):
        return False
    if 2 * sum(not size for i in rows for size in sizes(i)) > len(rows) * len(steps):
        return False
    least = float(np.finfo(x.dtype).smallest_normal)
    return alpha == 1 or not x.diagonal()[np.abs(_factors(x, alpha)) < least].any()


def _factors(x: Matrix, alpha: complex) -> Matrix:
    return np.asarray(x.dtype.type(alpha.real) * x.diagonal())


def add(product: Product, threads: int) -> bool:
    """Adds the diagonals' shares to the result of the rest. Returns whether that is finite."""
    (a, b, out), (in_a, in_b) = _matrices(product), product.hollow
    add_scaled = native.factoring(out.dtype.name, threads).add_scaled
    is_finite = not in_a or add_scaled(out, _factors(a, product.alpha), b)
    finished = out.diagonal().copy()
    is_finite &= not in_b or add_scaled(out.T, _factors(b, product.alpha), a.T)
    if in_a:  # A·F has brought D·F a second time
        np.fill_diagonal(out, finished)
    return is_finite
