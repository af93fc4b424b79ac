"""Whether a method's sums stay inside the range of the working type.

Sizes are compared by their logarithms, which neither overflow nor underflow. Every test is so
written that NaN fails it, and none branches on data.
"""

import math
import sys

from array_api_compat import array_namespace

from fmm_backends.core.dtypes import Array
from fmm_backends.core.guard.operand import every
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.scaling import Factors


def fits(plan: Plan, a: Array, b: Array, factors: Factors | None, gain: float) -> Array:
    """Whether nothing overflows, given the scaled operands' peaks and the size of alpha.

    That goes for the classical product too, so it has no Inf that ours would lack.
    """
    xp, method = array_namespace(a), plan.methods[0]
    room = math.log2(float(xp.finfo(a.dtype).max)) - 1
    a, b, unscaling = xp.log2(a), xp.log2(b), 0.0
    if factors is not None:
        unscaling = xp.log2(xp.max(factors.rows)) + xp.log2(xp.max(factors.columns))
    weights = math.log2(method.growth * max(1.0, gain))
    product = a + b + weights + math.log2(plan.problem.k)
    a_sums, b_sums = map(math.log2, method.operand_growth)
    sums_fit = (a + a_sums < room) & (b + b_sums < room) & (weights < room)
    sums_fit = sums_fit & (a + a_sums + b + b_sums + math.log2(plan.problem.k) < room)
    return sums_fit & (product < room) & (product + unscaling < room) & (unscaling < room)


def balance(a: Array, b: Array) -> Array:
    """log₂ of the power of two nearest to b/a, for two sizes; 0 if they have no ratio."""
    xp = array_namespace(a)
    exponent = xp.round(xp.log2(b) - xp.log2(a))
    return xp.where(xp.isfinite(exponent), exponent, 0.0)


def squares_fit(a: Array, b: Array) -> bool:
    """Whether two peaks are far enough from both ends of the range for a fast kernel."""
    xp = array_namespace(a)
    edge = float(xp.finfo(a.dtype).max) ** (1 / 3)
    return bool(every((1 / edge < a) & (a < edge) & (1 / edge < b) & (b < edge)))


def keeps_digits(gain: float, like: Array) -> bool:
    """Whether alpha times any coefficient of a rule is a normal number of `like`'s type."""
    info = array_namespace(like).finfo(like.dtype)
    return gain >= float(info.smallest_normal) / float(info.eps)


def flushes(plan: Plan, least: float = sys.float_info.min) -> bool:
    """Whether subnormal numbers count as zero: in the framework, or in this thread's mode.

    The split kernel has as little range under a tree, where it does not test itself.
    """
    if plan.methods[0].kernel.splitting:
        return True
    return (plan.problem.framework.flushes and not plan.is_staged) or least / 2 * 2 != least


def survives_flushing(
    plan: Plan, a: Array, b: Array, factors: Factors | None, gain: float
) -> Array:
    """Whether it is an error of second order if every operation loses the least normal number.

    The noise of each matrix of a batch goes with a·b: the scaled operands' peaks, or their norms.
    """
    xp = array_namespace(a)
    info = xp.finfo(a.dtype)
    least = math.log2(plan.problem.k * float(info.smallest_normal) / (float(info.eps) / 2) ** 2)
    is_zero, a, b = (a == 0) | (b == 0), xp.log2(a), xp.log2(b)
    product = a + b
    if factors is None:
        is_safe = (a > least) & (b > least)
    else:
        rows, inner, columns = (
            xp.log2(xp.min(xp.where(x > 0, x, float(info.max)), axis=-1)) for x in factors
        )
        # What an entry loses under its outer factor is then multiplied by its inner one.
        is_safe = (a > least) & (a - xp.log2(xp.max(factors.inner, axis=-1)) > least)
        is_safe = is_safe & (b > least) & (b + inner > least) & (product > least)
        is_safe = is_safe & (rows + columns > math.log2(float(info.smallest_normal)))
        product = product + rows + columns
    return xp.all(is_zero | (is_safe & (product + math.log2(min(1.0, gain)) > least)))
