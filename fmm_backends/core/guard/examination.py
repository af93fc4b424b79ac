"""The checks that each preset makes, from the operands to a verdict."""

import math
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import chain, islice, tee

import numpy as np
from array_api_compat import array_namespace

from fmm_backends.core import scaling
from fmm_backends.core.dtypes import DTYPES, Array
from fmm_backends.core.guard import floors, ranges
from fmm_backends.core.guard.budget import Variant, variants
from fmm_backends.core.guard.operand import every
from fmm_backends.core.guard.search import Candidate, Scanners
from fmm_backends.core.guard.verdict import Context, Verdict
from fmm_backends.core.kernels import PLAIN
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.routes import Reason
from fmm_backends.core.scaling import Factors, Scaled
from fmm_backends.core.scanner import ArrayScanner


def examine(plan: Plan, a: Scanners, b: Scanners, context: Context) -> Verdict:
    """The verdict on floating-point operands."""
    method, gain = plan.methods[0], abs(context.alpha)
    if plan.policy.is_entrywise and method.needs_guard:
        return _guard(plan, a, b, context)
    if _scales(plan):
        start = Scaled.unscaled(a, b)
        if not bool(_is_finite(start)):
            return Verdict(None, Reason.NOT_FINITE)
        pair = scaled(plan, start)
        if not bool(_pair_fits(plan, pair, gain)):
            return Verdict(None, Reason.OVERFLOW)
        if _underflows(plan, lambda: pair, pair.factors.rows, gain):
            return Verdict(None, Reason.UNDERFLOW)
        return _balanced(Verdict(method, None, _needed(pair.factors), pair.name), *_peaks(pair))
    if not method.needs_guard and not plan.problem.framework.raises_flags:
        return Verdict(method)
    peaks = _peak(a), _peak(b)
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
    return _range_refusal(plan, _peak(a), _peak(b), gain)


def _range_refusal(plan: Plan, a: Array, b: Array, gain: float) -> Reason | None:
    if not (math.isfinite(a) and math.isfinite(b)):
        return Reason.NOT_FINITE
    return None if bool(ranges.fits(plan, a, b, None, gain)) else Reason.OVERFLOW


def confirm(plan: Plan, verdict: Verdict, c: Array, alpha: complex) -> Verdict:
    """The verdict once its real result, alpha·A·B, is known: |C| less the noise is a floor."""
    assert verdict.least is not None
    xp, least, dtype = array_namespace(c), verdict.least, DTYPES[plan.problem.dtype]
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
    return verdict._replace(rows=lines[0], columns=lines[1], least=None)


def examine_traced(plan: Plan, a: Scanners, b: Scanners) -> tuple[Array, Verdict]:
    """`examine` with no branch on data: whether the first method may run, and how.

    There is no lowering of the depth and no recomputing of lines. A compiler may flush subnormals.
    """
    method, verdict = plan.methods[0], Verdict(plan.methods[0])
    is_guarded = plan.policy.is_entrywise and method.needs_guard
    if not is_guarded and not _scales(plan):
        safe = ranges.fits(plan, _peak(a), _peak(b), None, 1.0)
        if method.needs_guard:
            safe = safe & _pair_survives(plan, Scaled.unscaled(a, b), 1.0)
        return safe, verdict
    start = Scaled.unscaled(a, b)
    xp, pair = start.xp, scaled(plan, start, traced=True)
    safe = _is_finite(start) & _pair_fits(plan, pair, 1.0) & _pair_survives(plan, pair, 1.0)
    if not is_guarded:
        return safe, verdict._replace(factors=pair.factors)
    first, variant = Candidate.unscaled(plan, Context(), a, b), _variant_for_gaussians(plan, len(a))
    first.are_integers = reduce(xp.logical_and, (scanner.is_whole() for scanner in (*a, *b)))
    is_exact, candidate = (
        first.are_integers & first.is_exact(method),
        first.under(pair.factors, pair.name),
    )
    threshold = candidate.threshold(method, variant)
    safe = is_exact | (
        safe & (candidate.plain.clear(threshold) | candidate.clipped.clear(threshold))
    )
    factors = start.where(is_exact, pair, pair.name).factors
    return safe, verdict._replace(method=method.on(variant.kernel), factors=factors, pinned=True)


def _variant_for_gaussians(plan: Plan, parts: int) -> Variant:
    """A graph cannot search. It takes the cheapest variant that leaves ordinary data some room."""
    method, k = plan.methods[0], plan.problem.k
    lines = 16 * max(method.tree.grid)
    x = np.random.default_rng(0).standard_normal((2, parts, lines, k), np.float32)
    a, b = ([ArrayScanner(part) for part in side] for side in x)
    candidate, options = (
        Candidate.unscaled(plan, Context(), a, b),
        variants(plan, method, may_measure=True),
    )
    return next(
        (x for x in options if candidate.plain.clear(1.5 * candidate.threshold(method, x))),
        options[-1],
    )


def scaled(plan: Plan, start: Scaled, traced: bool = False) -> Scaled:
    """The operands under the policy's scaling, or under the best one if it leaves that open."""
    policy = plan.policy
    if policy.named_scaling:
        return scaling.named(start, policy.named_scaling, traced)
    if policy.scaling == "auto" and policy.accuracy != "fast":
        return scaling.best(start, traced)
    return start


def _scales(plan: Plan) -> bool:
    policy = plan.policy
    if plan.methods[0].needs_guard:
        return policy.accuracy != "fast" or policy.named_scaling is not None
    # A classical product may use up an entrywise promise, and leave no room to round factors.
    is_barred = policy.is_entrywise and policy.scaling_roundings
    return policy.named_scaling is not None and not is_barred


def _peak(scanners: Scanners) -> Array:
    first, *rest = (scanner.peak() for scanner in scanners)
    return array_namespace(first).maximum(first, rest[0]) if rest else first


def _is_finite(pair: Scaled) -> Array:
    xp, a, b = pair.xp, pair.a.lines, pair.b.lines
    finite = xp.all(xp.isfinite(a.peak)) & xp.all(xp.isfinite(b.peak))
    return finite & ~xp.any(xp.isnan(a.total)) & ~xp.any(xp.isnan(b.total))


def _pair_fits(plan: Plan, pair: Scaled, gain: float) -> Array:
    a, b = (pair.xp.max(side.lines.peak) for side in (pair.a, pair.b))
    return _is_finite(pair) & ranges.fits(plan, a, b, pair.factors, gain)


def _pair_survives(plan: Plan, pair: Scaled, gain: float) -> Array:
    return ranges.survives_flushing(plan, *_peaks(pair), pair.factors, gain)


def _underflows(plan: Plan, pair: Callable[[], Scaled], like: Array, gain: float) -> bool:
    """Gradual underflow costs a fast method no more than the bounds leave out. Flushing may."""
    if not plan.methods[0].needs_guard and not _scales(plan):
        return False
    if gain and not ranges.keeps_digits(gain, like):
        return True
    return ranges.flushes(plan) and not bool(_pair_survives(plan, pair(), gain or 1.0))


def _candidate_refusal(candidate: Candidate) -> Reason | None:
    """Why its sums might leave the range, if they might."""
    plan, factors, gain = candidate.plan, candidate.factors, abs(candidate.context.alpha)
    a, b = candidate.a.top**0.5, candidate.b.top**0.5
    a_peak, b_peak = (candidate.xp.max(x) if x.ndim else x for x in (a, b))
    if not bool(ranges.fits(plan, a_peak, b_peak, factors, gain)):
        return Reason.OVERFLOW
    if gain != 1 and not ranges.keeps_digits(gain, a):
        return Reason.UNDERFLOW
    is_lost = ranges.flushes(plan) and not bool(ranges.survives_flushing(plan, a, b, factors, gain))
    return Reason.UNDERFLOW if is_lost else None


def _needed(factors: Factors) -> Factors | None:
    xp = array_namespace(*factors)
    return None if all(bool(xp.all(factor == 1)) for factor in factors) else factors


def _guard(plan: Plan, a: Scanners, b: Scanners, context: Context) -> Verdict:
    """The deepest method that keeps the entrywise promise, under the first scaling that will."""
    first = Candidate.unscaled(plan, context, a, b)
    is_in_range = bool(every(first.a.in_range & first.b.in_range))
    if not is_in_range and not all(math.isfinite(_peak(x)) for x in (a, b)):
        return Verdict(None, Reason.NOT_FINITE)
    first.are_integers = first.a.is_whole() and first.b.is_whole()
    reason, refusals = None, [Reason.OVERFLOW]

    def is_sound(candidate: Candidate) -> bool:
        if found := _candidate_refusal(candidate):
            refusals.append(found)
        return not found

    for method, candidate in _tries(first, is_in_range, is_sound):
        if reason and not first.budget.spend(first.budget.one_try):
            break
        reason = Reason.WHOLE if first.are_integers else Reason.AT_RISK
        if first.are_integers and bool(first.is_exact(method)) and is_sound(first):
            return Verdict(method, proved=True, balance=first.balance(method))
        if found := candidate.clearance(method):
            return found._replace(
                factors=_factors(candidate),
                scaling=candidate.scaling,
                balance=candidate.balance(method),
            )
    return Verdict(None, reason or refusals[-1])


def _tries(
    first: Candidate, is_in_range: bool, is_sound: Callable[[Candidate], bool]
) -> Iterator[tuple[Method, Candidate]]:
    """A forced depth is worth any scaling. Otherwise those that take passes come last."""
    methods, policy = first.plan.methods, first.plan.policy
    if policy.named_scaling:
        pair = scaled(first.plan, Scaled.unscaled(first.a.scanners, first.b.scanners))
        groups = [iter([first.under(pair.factors, pair.name)])]
    elif policy.scaling == "none":
        groups = [iter([first])]
    else:
        groups = [_unscaled_or_outside(first, is_in_range), _rescaled(first, is_in_range)]
    for group in [chain(*groups)] if first.plan.is_forced else groups:
        copies = tee(filter(is_sound, group), len(methods))
        for method, candidates in zip(methods, copies, strict=True):
            yield from ((method, candidate) for candidate in candidates)


def _unscaled_or_outside(first: Candidate, is_in_range: bool) -> Iterator[Candidate]:
    """An outside step needs only the lines' norms, which are known. The likelier comes first."""
    if not is_in_range:
        return
    if first.context.is_rehearsed or not first.at_a_glance(first.plan.methods[0]):
        sides = first.a, first.b
        steps = [scaling.levelling(side.squares**0.5) for side in sides]
        if any(x is not None for x in steps) and first.budget.spend(first.budget.one_pass / 2):
            rows, columns = (
                first.xp.astype(side.live, side.top.dtype) if step is None else step
                for side, step in zip(sides, steps, strict=True)
            )
            outside = first.under(Factors(rows, first.a.ones(), columns), "outside", True)
            if outside.evenness > 1.25 * first.evenness:
                yield outside
                return
    yield first


def _rescaled(first: Candidate, is_in_range: bool) -> Iterator[Candidate]:
    """The scalings that take passes of their own, for as long as they might help."""
    budget = first.budget
    if not budget.has(3 * budget.one_pass):
        return
    if is_in_range and not bool(every(first.peek.absolute > 0)):
        return  # no scaling helps entries that have no terms
    pairs = islice(scaling.candidates(Scaled.unscaled(first.a.scanners, first.b.scanners)), 1, None)
    for pair in pairs:
        if pair.name != "outside" or not is_in_range:
            budget.spend(3 * budget.one_pass)
            yield first.under(pair.factors, pair.name)
            if not budget.has(3 * budget.one_pass):
                return


def _factors(candidate: Candidate) -> Factors | None:
    """The candidate's; for unscaled operands, those that keep the products of zero lines exact."""
    xp, rows, columns = candidate.xp, candidate.a.live, candidate.b.live
    if candidate.factors:
        return _needed(candidate.factors)
    if bool(xp.all(rows)) and bool(xp.all(columns)):
        return None
    rows, columns = (xp.astype(x, candidate.a.top.dtype) for x in (rows, columns))
    return Factors(rows, candidate.a.ones(), columns)
