"""The guard with no branch on the data, for a compiled graph or a device that must not wait.

It gives each method's conditions as arrays, and its terms if they hold. There is no search for a
variant, and no recomputing of lines. A compiler may flush subnormal numbers.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fmm_backends.core.dtypes import Array
from fmm_backends.core.guard import examination, trial
from fmm_backends.core.guard.budget import Variant, variants
from fmm_backends.core.guard.candidate import Candidate, Scanners
from fmm_backends.core.guard.exactness import Grids
from fmm_backends.core.guard.repetition import checksum
from fmm_backends.core.guard.verdict import Context, Verdict
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.routes import Reason
from fmm_backends.core.scaling import Scaled
from fmm_backends.core.scanner import ArrayScanner


class Proviso(NamedTuple):
    """A verdict that stands if all its `conditions` hold. Each is named for its failure."""

    verdict: Verdict
    conditions: dict[Reason, Array]


def provisos(
    plan: Plan, a: Scanners, b: Scanners, context: Context, methods: Sequence[Method]
) -> list[Proviso]:
    start = Scaled.unscaled(a, b)
    is_guarded = plan.policy.is_entrywise and methods[0].needs_guard
    scales = is_guarded or examination.scales(plan)
    pair = examination.scaled(plan, start, traced=True) if scales else start
    ranges = {
        Reason.NOT_FINITE: examination.is_finite(start),
        Reason.OVERFLOW: examination.pair_fits(plan, pair, 1.0),
    }
    if scales or methods[0].needs_guard:
        ranges[Reason.UNDERFLOW] = examination.pair_survives(plan, pair, 1.0)
    if not is_guarded:
        factors = pair.factors if scales else None
        return [Proviso(Verdict(x, None, factors, pair.name), ranges) for x in methods]
    first = Candidate.unscaled(plan, context, a, b)
    first.grids = Grids.read(first.a, first.b)
    candidate = first.under(pair.factors, pair.name)
    candidate.shift = checksum(first.a, first.b)
    grids, survives = (
        first.grids.common(first.a, first.b),
        examination.pair_survives(plan, start, 1.0),
    )

    def proviso(method: Method) -> Proviso:
        is_exact = first.is_exact(method, grids) & survives
        verdict, conditions = _cleared(candidate, method, len(a))
        factors = start.where(is_exact, pair, pair.name).factors
        return Proviso(
            verdict._replace(factors=factors, scaling=pair.name),
            {reason: is_exact | holds for reason, holds in (ranges | conditions).items()},
        )

    return [*map(proviso, methods)]


def _cleared(candidate: Candidate, method: Method, parts: int) -> Proviso:
    plan, variant = candidate.plan, _variant_for_gaussians(candidate.plan, method, parts)
    threshold = candidate.threshold(method, variant)
    verdict = candidate.passed(method, variant, threshold)
    is_clear = candidate.plain.clear(threshold) | candidate.clipped.clear(threshold)
    conditions = {Reason.AT_RISK: is_clear}
    if (
        plan.limits_typical_error or not verdict.proved
    ) and method.tree.leaves <= trial.MOST_LEAVES:
        errors = candidate.tried(verdict)
        if not verdict.proved:
            conditions[Reason.AT_RISK] = is_clear & errors.is_within(
                threshold * candidate.allowance
            )
        if plan.limits_typical_error:
            conditions[Reason.UNTYPICAL] = errors.is_typical()
    return Proviso(verdict, conditions)


@lru_cache(maxsize=256)
def _variant_for_gaussians(plan: Plan, method: Method, parts: int) -> Variant:
    """The cheapest that leaves ordinary data some room."""
    options, lines = variants(plan, method), 16 * max(method.tree.grid)
    x = np.random.default_rng(0).standard_normal((2, parts, lines, plan.problem.k), np.float32)
    a, b = ([ArrayScanner(part) for part in side] for side in x)
    candidate = Candidate.unscaled(plan, Context(lambda *_: ()), a, b)
    candidate.grids = Grids.read(candidate.a, candidate.b)
    for variant in options:
        if candidate.plain.clear(1.5 * candidate.threshold(method, variant, 0.0)):
            return variant
    return options[-1]
