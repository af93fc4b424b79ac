"""The checks that each preset makes, from the operands to a verdict."""

import math
from collections.abc import Callable

from array_api_compat import array_namespace

from fmm_backends.core import scaling
from fmm_backends.core.dtypes import DTYPES, Array
from fmm_backends.core.guard import floors, ranges
from fmm_backends.core.guard.candidate import Scanners
from fmm_backends.core.guard.operand import peak
from fmm_backends.core.guard.search import search
from fmm_backends.core.guard.verdict import Context, Verdict
from fmm_backends.core.kernels import PLAIN
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.routes import Reason
from fmm_backends.core.scaling import Scaled


def examine(plan: Plan, a: Scanners, b: Scanners, context: Context) -> Verdict:
    """The verdict on floating-point operands."""
    method, gain = plan.methods[0], abs(context.alpha)
    if plan.policy.is_entrywise and method.needs_guard:
        return search(plan, a, b, context)
    if scales(plan):
        start = Scaled.unscaled(a, b)
        if not bool(is_finite(start)):
            return Verdict(None, Reason.NOT_FINITE)
        pair = scaled(plan, start)
        if not bool(pair_fits(plan, pair, gain)):
            return Verdict(None, Reason.OVERFLOW)
        if _underflows(plan, lambda: pair, pair.factors.rows, gain):
            return Verdict(None, Reason.UNDERFLOW)
        return _balanced(Verdict(method, None, pair.factors.if_needed(), pair.name), *_peaks(pair))
    if not method.needs_guard and not plan.problem.framework.raises_flags:
        return Verdict(method)
    peaks = peak(a), peak(b)
    if reason := _range_refusal(plan, *peaks, gain):
        return Verdict(None, reason)
    if _underflows(plan, lambda: Scaled.unscaled(a, b), peaks[0], gain):
        return Verdict(None, Reason.UNDERFLOW)
    if method.kernel.is_fast and len(a[0].shape) > 2:  # each product is promised by its own peaks
        peaks = _peaks(Scaled.unscaled(a, b))
    return _balanced(Verdict(method), *peaks)


def _balanced(verdict: Verdict, a: Array, b: Array) -> Verdict:
    """A fast kernel keeps a bound in max|A′|·max|B′| only if it is given those two alike."""
    if not (verdict.method and verdict.method.kernel.is_fast):
        return verdict
    if not ranges.squares_fit(a, b):
        return verdict._replace(method=verdict.method.on(PLAIN))
    return verdict._replace(balance=ranges.balance(a, b))


def _peaks(pair: Scaled) -> tuple[Array, Array]:
    return pair.xp.max(pair.a.lines.peak, axis=-1), pair.xp.max(pair.b.lines.peak, axis=-1)


def range_refusal(plan: Plan, a: Scanners, b: Scanners, gain: float) -> Reason | None:
    """Why the unscaled product might not be finite, if it might."""
    return _range_refusal(plan, peak(a), peak(b), gain)


def _range_refusal(plan: Plan, a: Array, b: Array, gain: float) -> Reason | None:
    if not (math.isfinite(a) and math.isfinite(b)):
        return Reason.NOT_FINITE
    return None if bool(ranges.fits(plan, a, b, None, gain)) else Reason.OVERFLOW


def confirm(plan: Plan, verdict: Verdict, c: Array, alpha: complex) -> Verdict:
    """The verdict once its real result, alpha·A·B, is known: |C| less the noise is a floor."""
    assert verdict.threshold is not None
    xp, least, dtype = array_namespace(c), verdict.threshold, DTYPES[plan.problem.dtype]
    slack = 1 + 2 * plan.problem.k * DTYPES[dtype.working].roundoff + 4 * dtype.roundoff
    # A result near underflow is no floor, and a threshold must not underflow on its way.
    tiny = float(xp.finfo(least.dtype).smallest_normal)
    least = least[..., None, None] * (slack * abs(alpha)) + tiny
    lowest, highest = (2.0**-14, 65504.0) if dtype.name == "float16" else (tiny, math.inf)
    if verdict.factors:
        rows, _, columns = verdict.factors
    else:
        rows, columns = (xp.ones_like(x, dtype=least.dtype) for x in (c[..., 0], c[..., 0, :]))

    def marks(some: slice) -> Array:
        size = xp.abs(xp.astype(c[..., some, :], least.dtype, copy=False))
        needed = least
        if verdict.factors:
            needed = least * (rows[..., some, None] * columns[..., None, :])
        is_large = size > needed + lowest
        return ~is_large if highest == math.inf else ~(is_large & (needed < highest))

    lines = floors.cover_marks(marks, rows > 0, columns > 0)
    if lines is None:
        return Verdict(None, Reason.AT_RISK)
    return verdict.repairing(*lines)._replace(awaits_result=False)


def scaled(plan: Plan, start: Scaled, traced: bool = False) -> Scaled:
    """The operands under the policy's scaling, or under the best one if it leaves that open."""
    policy = plan.policy
    if policy.named_scaling:
        return scaling.named(start, policy.named_scaling, traced)
    if policy.scaling == "auto" and policy.accuracy != "fast":
        return scaling.best(start, traced, plan.is_forced)
    return start


def scales(plan: Plan) -> bool:
    """Whether a plan that has no search scales its operands."""
    policy = plan.policy
    if plan.methods[0].needs_guard:
        return policy.accuracy != "fast" or policy.named_scaling is not None
    # A classical product may use up an entrywise promise, and leave no room to round factors.
    is_barred = policy.is_entrywise and policy.scaling_roundings
    return policy.named_scaling is not None and not is_barred


def is_finite(pair: Scaled) -> Array:
    xp, a, b = pair.xp, pair.a.lines, pair.b.lines
    finite = xp.all(xp.isfinite(a.peak)) & xp.all(xp.isfinite(b.peak))
    return finite & ~xp.any(xp.isnan(a.total)) & ~xp.any(xp.isnan(b.total))


def pair_fits(plan: Plan, pair: Scaled, gain: float) -> Array:
    a, b = (pair.xp.max(side.lines.peak) for side in (pair.a, pair.b))
    return is_finite(pair) & ranges.fits(plan, a, b, pair.factors, gain)


def pair_survives(plan: Plan, pair: Scaled, gain: float) -> Array:
    return ranges.survives_flushing(plan, *_peaks(pair), pair.factors, gain)


def _underflows(plan: Plan, pair: Callable[[], Scaled], like: Array, gain: float) -> bool:
    """Gradual underflow costs a fast method no more than the bounds leave out. Flushing may."""
    if not plan.methods[0].needs_guard and not scales(plan):
        return False
    if gain and not ranges.keeps_digits(gain, like):
        return True
    return ranges.flushes(plan) and not bool(pair_survives(plan, pair(), gain or 1.0))
