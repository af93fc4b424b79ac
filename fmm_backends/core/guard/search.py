"""Looks for the deepest method that keeps the entrywise promise, and for a scaling that lets it."""

import math
from collections.abc import Callable, Iterator
from itertools import chain, islice, tee

from fmm_backends.core import scaling
from fmm_backends.core.guard import ranges
from fmm_backends.core.guard.candidate import Candidate, Scanners
from fmm_backends.core.guard.exactness import Grids
from fmm_backends.core.guard.operand import every, peak
from fmm_backends.core.guard.verdict import Context, Verdict
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.routes import Reason
from fmm_backends.core.scaling import Factors, Scaled


def search(plan: Plan, a: Scanners, b: Scanners, context: Context) -> Verdict:
    first = Candidate.unscaled(plan, context, a, b)
    is_in_range = bool(every(first.a.in_range & first.b.in_range))
    if not is_in_range and not all(math.isfinite(peak(x)) for x in (a, b)):
        return Verdict(None, Reason.NOT_FINITE)
    first.grids = Grids.find(first.a, first.b)
    whole = _as_whole_numbers(first) if first.grids.are_whole else None
    reason, refusals = None, [Reason.OVERFLOW]

    def is_sound(candidate: Candidate) -> bool:
        if found := _refusal(candidate):
            refusals.append(found)
        return not found

    for method, candidate in _tries(first, is_in_range, is_sound):
        if reason and not first.budget.spend_on_a_try(method):
            break
        if first.grids.are_whole and (exact := _exact(first, whole, method)):
            found = Verdict(method, proved=True, exact=True, balance=exact.balance(method))
            return found._replace(factors=_factors(exact), scaling=exact.scaling)
        found = candidate.verdict(method)
        if found.method:
            return found._replace(factors=_factors(candidate), scaling=candidate.scaling)
        reason = found.refusal
    return Verdict(None, reason or refusals[-1])


def _as_whole_numbers(first: Candidate) -> Candidate | None:
    """Each line over its own grid, if the policy leaves the scaling to us."""
    if first.plan.policy.scaling != "auto":
        return None
    factors = Factors(first.grids.rows, first.a.ones(), first.grids.columns)
    least = float(first.a.info.smallest_normal)
    for side, grids in ((first.a, factors.rows), (first.b, factors.columns)):
        if not bool(first.xp.all(~side.live | ((grids >= least) & (grids <= 1 / least)))):
            return None
    return first.under(factors, "outside", True)


def _exact(first: Candidate, whole: Candidate | None, method: Method) -> Candidate | None:
    """The scaling under which the method rounds nothing, if there is one."""
    if bool(first.is_exact(method, first.grids.common(first.a, first.b))) and not _refusal(first):
        return first
    return whole if whole and bool(whole.is_exact(method)) and not _refusal(whole) else None


def _tries(
    first: Candidate, is_in_range: bool, is_sound: Callable[[Candidate], bool]
) -> Iterator[tuple[Method, Candidate]]:
    """A forced depth is worth any scaling. Otherwise those that take passes come last."""
    methods, policy = first.plan.methods, first.plan.policy
    if policy.named_scaling:
        pair = scaling.named(
            Scaled.unscaled(first.a.scanners, first.b.scanners), policy.named_scaling
        )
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
    if not first.plainly_clear(first.plan.methods[0]):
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
    if is_in_range and not bool(every(first.preview.absolute > 0)):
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
        return candidate.factors.if_needed()
    if bool(xp.all(rows)) and bool(xp.all(columns)):
        return None
    rows, columns = (xp.astype(x, candidate.a.top.dtype) for x in (rows, columns))
    return Factors(rows, candidate.a.ones(), columns)


def _refusal(candidate: Candidate) -> Reason | None:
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
