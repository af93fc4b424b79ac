"""Each preset's promise as an array: the most by which each entry of a product may be wrong."""

import math
from collections.abc import Callable

import numpy as np
from array_api_compat import array_namespace

from fmm_backends.core import guard
from fmm_backends.core.dtypes import DTYPES, Array
from fmm_backends.core.guard.parts import operands, working_parts
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.scaling import Scaled


def error_bound(plan_of: Callable[[int, int, int, int], Plan], a: Array, b: Array) -> Array:
    """The bound for stacks, in the working precision's real dtype, given a plan for each shape.

    Products that share an operand may run as one, whose rule adds the lines of them all together.
    """
    xp, batch = array_namespace(a, b), np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    (m, k), n = a.shape[-2:], b.shape[-1]
    plan = plan_of(m, k, n, math.prod(batch))
    a, b = (xp.broadcast_to(x, (*batch, *x.shape[-2:])) for x in (a, b))
    bound = _bound(plan, a, b)
    for axis, count in enumerate(
        () if plan.policy.is_entrywise or 0 in (k, *bound.shape) else batch
    ):
        x, y = xp.moveaxis(a, axis, -3), xp.moveaxis(b, axis, -2)
        if count > 1 and bool(xp.all(y == y[..., :1, :])):
            pair, to = (xp.reshape(x, (*x.shape[:-3], count * m, k)), y[..., 0, :]), -3
        elif count > 1 and bool(xp.all(x == x[..., :1, :, :])):
            pair, to = (x[..., 0, :, :], xp.reshape(y, (*y.shape[:-2], count * n))), -2
        else:
            continue
        merged = xp.reshape(error_bound(plan_of, *pair), xp.moveaxis(bound, axis, to).shape)
        bound = xp.maximum(bound, xp.moveaxis(merged, to, axis))
    return bound


def _bound(plan: Plan, a: Array, b: Array) -> Array:
    xp, dtype, k = array_namespace(a, b), DTYPES[plan.problem.dtype], plan.problem.k
    working = getattr(xp, dtype.working)
    if plan.policy.is_entrywise or 0 in (*a.shape, *b.shape):
        x, y = (xp.astype(xp.abs(z), working) for z in (a, b))
        return (x @ y) * (k * dtype.roundoff)
    scanners = operands(working_parts(plan, a), working_parts(plan, b))
    pair = guard.scaled(plan, Scaled.unscaled(*scanners))
    rows, _, columns = pair.factors
    factor = plan.error_factor + plan.policy.scaling_roundings * k
    if plan.policy.accuracy == "fast" and not plan.policy.named_scaling:  # it seeks no zero lines
        rows, columns = xp.ones_like(rows), xp.ones_like(columns)
    rows = rows * xp.max(pair.a.lines.peak, axis=-1, keepdims=True) * (factor * dtype.roundoff)
    columns = columns * xp.max(pair.b.lines.peak, axis=-1, keepdims=True)
    # A modulus is at most √2 times the larger part, which is what the peaks measure.
    return rows[..., None] * columns[..., None, :] * (2 if dtype.kind == "complex" else 1)
