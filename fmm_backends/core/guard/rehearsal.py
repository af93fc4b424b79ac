"""Judges from a few lines of two real matrices which of the guard's tries are worth their time.

Activations and gradients have magnitudes too uneven for the plain floor, and need the clipped one.
That takes a second pass, which a product of middle size can afford only if it is likely to succeed,
and on the right method at once. A rehearsal clears nothing.
"""

from dataclasses import replace

import numpy as np

from fmm_backends.core.dtypes import DTYPES, Matrix
from fmm_backends.core.guard import floors, glance
from fmm_backends.core.guard.budget import Budget
from fmm_backends.core.guard.examination import examine, range_refusal
from fmm_backends.core.guard.glance import Summariser
from fmm_backends.core.guard.search import Scanners
from fmm_backends.core.guard.verdict import Context, Verdict
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.routes import Reason

_MARGIN = 1.25  # the worst of all lines, and their scaling by powers of two, are so much worse
_USUAL_REPETITION = 0.1
_SPARSE = 0.9  # two lines' shares of zeros together, from which only a sampled floor can do


def examine_matrices(
    plan: Plan, a: Summariser, b: Summariser, context: Context, scanners: tuple[Scanners, Scanners]
) -> Verdict:
    """`examine`, by the quickest way. Lines with no floor in reach are refused unread."""
    if not glance.applies(plan, context):
        return glance.by_peaks(plan, a, b, context) or examine(plan, *scanners, context)
    budget, how = Budget(plan), glance.reading(plan, plan.methods[0])
    if budget.affords_a_search and budget.affords_a_sample:
        return glance.glance(plan, a, b, context) or examine(plan, *scanners, context)
    lines = [glance.few_lines(x) for x in (a, b)]
    x, y = (a.over(z).summary(*how) for z in lines)
    is_uneven = glance.plain_floor(x, y, plan, how[0]) <= 0
    if not is_uneven and (found := glance.glance(plan, a, b, context)):
        return found
    # Among uneven lines some are always far worse, and scaling seldom repays the search for it.
    may_scale = not is_uneven or budget.affords_a_floor
    if not budget.affords_a_search and (methods := rehearse(plan, a, lines, may_scale)):
        plan, context = replace(plan, methods=methods), context._replace(is_rehearsed=True)
        found = glance.glance(plan, a, b, context)
        if found and (found.method or not may_scale):
            return found
        return examine(plan, *scanners, context)
    if may_scale and (budget.affords_a_sample or not (is_uneven and _cancel(*lines))):
        return examine(plan, *scanners, context)
    # Our classical product may not stand in for one that raises flags, on data that is unread.
    must_read = plan.classical_pays and plan.problem.framework.raises_flags
    reason = range_refusal(plan, *scanners, abs(context.alpha)) if must_read else None
    return Verdict(None, reason or Reason.AT_RISK)


def rehearse(
    plan: Plan, reader: Summariser, lines: list[Matrix], may_scale: bool
) -> tuple[Method, ...]:
    """The plan's methods from the first that is likely to pass and to pay, if there is one."""
    methods = [x for x in plan.methods if x in plan.worth_two_passes]
    if not methods or plan.policy.accuracy != "accurate" or plan.policy.scaling != "auto":
        return ()
    levelled, how = [_levelled(z, True) for z in lines], glance.reading(plan, methods[0])
    x, y = (reader.over(np.minimum(np.abs(z), floors.CLIP)).summary(*how) for z in levelled)
    floor = glance.plain_floor(x, y, plan, how[0])
    lines = levelled if may_scale else [_levelled(z, False) for z in lines]
    for method in methods if floor > 0 else ():
        how = glance.reading(plan, method)
        x, y = (reader.over(z).summary(*how) for z in lines)
        noise = glance.ScalarNoise(x, y, method, how[0], 2 * DTYPES[plan.problem.dtype].roundoff)
        if _MARGIN * noise.estimate(method.kernel, _USUAL_REPETITION) < floor * plan.problem.k:
            return plan.methods[plan.methods.index(method) :]
    return ()


def _levelled(lines: Matrix, each: bool) -> Matrix:
    """Those that are not zero, over the mean magnitude of each or of the least; or one of NaN."""
    lines = np.ascontiguousarray(lines)
    means = np.abs(lines).mean(1, keepdims=True)
    live = means[:, 0] != 0 if means.any() else slice(1)
    return np.asarray(lines[live] / (means[live] if each else means[live].min()))


def _cancel(a: Matrix, b: Matrix) -> bool:
    """Whether the lines are too sparse for a floor of their own, and their result too mixed."""
    is_mixed = any(x.min() < 0 < x.max() for x in (a, b))
    return is_mixed and sum(np.median((x == 0).mean(1)) for x in (a, b)) >= _SPARSE
