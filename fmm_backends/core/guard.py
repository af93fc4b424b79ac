"""Looks at the data and decides how a planned product can keep its preset's promise."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import tee
from typing import NamedTuple

from array_api_compat import array_namespace

from fmm_backends.core import estimate, scaling
from fmm_backends.core.dtypes import DTYPES, Array
from fmm_backends.core.estimate import Floor
from fmm_backends.core.method import Method
from fmm_backends.core.moments import Plane
from fmm_backends.core.plan import Plan
from fmm_backends.core.scaling import Factors, Scaled

NOT_FINITE = "an operand is non-finite (NaN or Inf)"
OVERFLOW = "block sums could overflow"
AT_RISK = "small entries would put the accuracy promise at risk"
LOWERED = "depth lowered to keep the accuracy promise"
REPAIRED = "a few rows or columns recomputed classically"

_OUTLIER_SHARE = 64  # one line in this many may be recomputed


class Verdict(NamedTuple):
    """How to multiply. `method` is None if only a classical product keeps the promise."""

    method: Method | None
    reason: str
    factors: Factors | None = None
    scaling: str = "none"
    rows: Sequence[int] = ()  # of the result, to be recomputed classically
    columns: Sequence[int] = ()


def examine(plan: Plan, a: Sequence[Plane], b: Sequence[Plane], gain: float = 1.0) -> Verdict:
    """The verdict on floating-point operands, whose product is to be multiplied by `gain`."""
    method, policy = plan.methods[0], plan.policy
    if not _reads_moments(plan):
        if method.is_classical:
            return Verdict(method, plan.reason)
        peaks = _peak(a), _peak(b)
        if not all(math.isfinite(peak) for peak in peaks):
            return Verdict(None, NOT_FINITE)
        fits = bool(_fits(plan, *peaks, 0.0, gain))
        return Verdict(method, plan.reason) if fits else Verdict(None, OVERFLOW)

    start = Scaled.unscaled(a, b)
    if not bool(_is_finite(start)):
        return Verdict(None, NOT_FINITE)
    guarded = policy.accuracy == "accurate" and not method.is_classical
    if guarded and policy.scaling == "auto":
        return _guard(plan, scaling.candidates(start), gain)
    pair = scaled(plan, start)
    if guarded:
        return _guard(plan, [pair], gain)
    if not bool(_pair_fits(plan, pair, gain)):
        return Verdict(None, OVERFLOW)
    return Verdict(method, plan.reason, _needed_factors(pair), pair.name)


def examine_traced(
    plan: Plan, a: Sequence[Plane], b: Sequence[Plane]
) -> tuple[Array, Factors | None]:
    """`examine` with no branch on data: whether the first method may run, and under what factors.

    There is no lowering of the depth and no recomputing of lines.
    """
    method = plan.methods[0]
    if not _reads_moments(plan):
        return _fits(plan, _peak(a), _peak(b), 0.0, 1.0), None
    start = Scaled.unscaled(a, b)
    pair = scaled(plan, start, traced=True)
    safe = _is_finite(start) & _pair_fits(plan, pair, 1.0)
    if plan.policy.accuracy == "accurate" and not method.is_classical:
        trial = _Trial(plan, pair)
        need = trial.need(method)
        safe = safe & (trial.clears(trial.plain, need) | trial.clears(trial.clipped, need))
    return safe, pair.factors


def scaled(plan: Plan, start: Scaled, traced: bool = False) -> Scaled:
    """The operands under the policy's scaling, or under the best one if it leaves that open."""
    policy = plan.policy
    if policy.named_scaling:
        return scaling.named(start, policy.named_scaling, traced)
    if policy.scaling == "auto" and policy.accuracy != "fast":
        return scaling.best(start, traced)
    return start


def _reads_moments(plan: Plan) -> bool:
    checked = plan.policy.accuracy != "fast" and not plan.methods[0].is_classical
    return checked or plan.policy.named_scaling is not None


def _peak(planes: Sequence[Plane]) -> Array:
    first, *rest = (plane.peak() for plane in planes)
    return array_namespace(first).maximum(first, rest[0]) if rest else first


def _is_finite(pair: Scaled) -> Array:
    xp, a, b = pair.xp, pair.a.lines, pair.b.lines
    finite = xp.all(xp.isfinite(a.peak)) & xp.all(xp.isfinite(b.peak))
    return finite & ~xp.any(xp.isnan(a.total)) & ~xp.any(xp.isnan(b.total))


def _fits(plan: Plan, a: Array, b: Array, unscaling: Array, gain: float) -> Array:
    """Whether nothing overflows, given the operands' peaks and log₂ of the largest rᵢ·sⱼ.

    That goes for the classical product too, so it has no Inf that ours would lack.
    """
    xp, method = array_namespace(a), plan.methods[0]
    room = math.log2(float(xp.finfo(a.dtype).max)) - 1
    a, b = xp.log2(a), xp.log2(b)
    product = a + b + math.log2(method.growth * plan.problem.k) + max(0.0, math.log2(gain))
    a_sums, b_sums = map(math.log2, method.operand_growth)
    sums_fit = (a + a_sums < room) & (b + b_sums < room)
    return sums_fit & (product < room) & (product + unscaling < room) & (unscaling < room)


def _pair_fits(plan: Plan, pair: Scaled, gain: float) -> Array:
    xp, (rows, _, columns) = pair.xp, pair.factors
    unscaling = xp.log2(xp.max(rows)) + xp.log2(xp.max(columns))
    return _fits(plan, xp.max(pair.a.lines.peak), xp.max(pair.b.lines.peak), unscaling, gain)


def _needed_factors(pair: Scaled) -> Factors | None:
    ones = all(bool(pair.xp.all(factor == 1)) for factor in pair.factors)
    return None if ones else pair.factors


def _guard(plan: Plan, pairs: Iterable[Scaled], gain: float) -> Verdict:
    """The deepest method that keeps the `accurate` promise, under the first scaling that will."""
    trials = (_Trial(plan, pair) for pair in pairs if bool(_pair_fits(plan, pair, gain)))
    reason = OVERFLOW
    for method, tries in zip(plan.methods, tee(trials, len(plan.methods)), strict=True):
        for trial in tries:
            reason = AT_RISK
            if (outliers := trial.outliers(method)) is not None:
                notes = [LOWERED] * (method != plan.methods[0]) + [REPAIRED] * any(outliers)
                factors, name = _needed_factors(trial.pair), trial.pair.name
                return Verdict(method, "; ".join(notes) or plan.reason, factors, name, *outliers)
    return Verdict(None, reason)


_Floors = tuple[list[Floor], list[Floor]]


class _Trial:
    """One scaling of the operands, held against the `accurate` promise."""

    def __init__(self, plan: Plan, pair: Scaled) -> None:
        self.plan, self.pair, self.xp = plan, pair, pair.xp
        self.rows, self.columns = pair.factors.rows > 0, pair.factors.columns > 0
        self.plain = estimate.plain_floors(pair.a), estimate.plain_floors(pair.b)

    @cached_property
    def clipped(self) -> _Floors:
        a, b, ones = self.pair.a, self.pair.b, self.pair.factors.inner
        return estimate.clipped_floors(a, ones), estimate.clipped_floors(b, ones)

    def need(self, method: Method) -> Array:
        """The least that an entry of |A′||B′| must be for its promise to cover the noise."""
        dtype, named = DTYPES[self.plan.problem.dtype], self.plan.policy.named_scaling
        # Inexact factors round each term six times. Half precision is held to half a roundoff
        # of its own, since K of them would promise next to nothing.
        allowance = self.plan.problem.k - (6 if named and named.exact else 0)
        if dtype.kind == "float" and dtype.name != dtype.working and allowance > 1:
            allowance = max(allowance, int(dtype.roundoff / DTYPES[dtype.working].roundoff) // 2)
        return estimate.noise(self.pair, method, self.plan.chain) / max(allowance, 1e-9)

    def _short(self, floors: _Floors, need: Array, columns: Array) -> Array:
        """The rows that are not known to clear `need` with each of `columns`."""
        cleared = estimate.least_products(*floors, columns) >= need
        return self.rows & ~cleared & self.xp.any(columns, axis=-1, keepdims=True)

    def clears(self, floors: _Floors, need: Array) -> Array:
        """Whether every entry clears `need`."""
        return ~self.xp.any(self._short(floors, need, self.columns))

    def outliers(self, method: Method) -> tuple[list[int], list[int]] | None:
        """The rows and columns to recompute for `method` to do; None if they are too many."""
        need = self.need(method)
        if bool(self.clears(self.plain, need)):
            return [], []
        ideal = estimate.ideal_floors(self.pair.a), estimate.ideal_floors(self.pair.b)
        if self._cover(ideal, 2 * need) is None:  # clipped floors reach about half of the ideal
            return None
        return self._cover(self.clipped, need)

    def _cover(self, floors: _Floors, need: Array) -> tuple[list[int], list[int]] | None:
        """A few rows and columns that cover every entry not known to clear `need`."""
        xp, (a, b) = self.xp, floors
        if bool(self.clears(floors, need)):
            return [], []
        most_rows, most_columns = (x.shape[-1] // _OUTLIER_SHARE for x in (self.rows, self.columns))
        merit = xp.where(self.columns, b[0].along / (1 + b[0].slope), xp.inf)
        trusted = self.columns & (merit >= xp.sort(merit, axis=-1)[..., most_columns, None])
        short_rows = self._short(floors, need, trusted)
        if len(rows := _indices(short_rows)) > most_rows:
            return None
        cleared = estimate.least_products(b, a, self.rows & ~short_rows) >= need
        columns = _indices(self.columns & ~trusted & ~cleared)
        return (rows, columns) if len(columns) <= most_columns else None


def _indices(marks: Array) -> list[int]:
    """The positions along the last axis that are marked in any matrix of the batch."""
    xp = array_namespace(marks)
    (found,) = xp.nonzero(xp.any(xp.reshape(marks, (-1, marks.shape[-1])), axis=0))
    count = min(found.shape[0], marks.shape[-1] // _OUTLIER_SHARE + 1)  # one past any allowance
    return [int(found[i]) for i in range(count)]
