"""Which of a plan's methods are worth the guard's dearer floors, judged from a few lines.

Activations and gradients have magnitudes too uneven for the plain floor, and need the clipped one.
That takes a second pass, which a product of middle size can afford only if it is likely to succeed,
and on the right method at once. A rehearsal clears nothing.
"""

import numpy as np

from fmm_backends.core.dtypes import DTYPES, Matrix
from fmm_backends.core.guard import floors, glance
from fmm_backends.core.guard.budget import Budget
from fmm_backends.core.guard.glance import Summariser
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan

_MARGIN = 1.5  # the worst of all lines, and their scaling by powers of two, are so much worse
_USUAL_REPETITION = 0.15


def rehearse(plan: Plan, a: Summariser, b: Summariser) -> tuple[Method, ...]:
    """The plan's methods from the first that is likely to pass and to pay, if there is one."""
    if plan.policy.accuracy != "accurate" or plan.policy.scaling != "auto":
        return ()
    methods = [x for x in plan.methods if x in plan.worth_two_passes]
    if not methods or Budget(plan).affords_a_search:
        return ()
    lines = [_levelled(glance.few_lines(x.array)) for x in (a, b)]
    clipped = [np.minimum(np.abs(x), floors.CLIP) for x in lines]
    how = glance.reading(plan, methods[0])
    x, y = (a.over(z).summary(*how) for z in clipped)
    floor = glance.plain_floor(x, y, plan, how[0])
    for method in methods if floor > 0 else ():
        how = glance.reading(plan, method)
        x, y = (a.over(z).summary(*how) for z in lines)
        noise = glance.ScalarNoise(x, y, method, how[0], 2 * DTYPES[plan.problem.dtype].roundoff)
        if _MARGIN * noise.estimate(method.kernel, _USUAL_REPETITION) < floor * plan.problem.k:
            return plan.methods[plan.methods.index(method) :]
    return ()


def _levelled(lines: Matrix) -> Matrix:
    """Those that are not zero, each over its mean magnitude; or one of NaN."""
    lines = np.ascontiguousarray(lines)
    means = np.abs(lines).mean(1, keepdims=True)
    return np.asarray(lines / means)[means[:, 0] != 0 if means.any() else slice(1)]
