"""The ways to run a method and to judge its noise. Costs are shares of a classical product."""

from typing import NamedTuple

from fmm_backends.core.method import Method
from fmm_backends.core.plan import Plan
from fmm_backends.core.schedule import size
from fmm_backends.core.summation import CHAIN, LIBRARY

_CHAIN_COSTS = {CHAIN: 0.0, 64: 0.025, 32: 0.075}
_PASS_COST = 20  # reading an entry takes as long as this many multiplications and additions
_MOST_COST = 0.05  # a level gains little more
_MOST_MEASURED = 2500  # leaves


class Way(NamedTuple):
    """A chain length, and whether the guard `measures` the leaves' own norms."""

    cost: float
    chain: int
    measures: bool = False


def affords(plan: Plan, cost: float) -> bool:
    """Whether that is better than giving up a level."""
    return plan.is_forced or cost <= _MOST_COST


def ways(plan: Plan, method: Method, may_measure: bool) -> list[Way]:
    """Those that the plan affords, from the cheapest."""
    found = [Way(0.0, LIBRARY)] * (plan.chain != CHAIN)
    if plan.chain == CHAIN or plan.is_forced:
        found += [Way(cost, chain) for chain, cost in _CHAIN_COSTS.items()]
    (m, k, n), (gm, gk, gn) = plan.problem.shape, method.tree.grid
    leaves, a_terms, b_terms, _ = size(method.tree)
    held = plan.problem.batch * leaves * (m / gm + n / gn) * (k / gk) * 2  # bytes, at most
    fits = plan.policy.max_workspace is None or held <= plan.policy.max_workspace
    if may_measure and fits and 1 < leaves <= _MOST_MEASURED:
        passes = 1 + (a_terms / gm + b_terms / gn + 4 * leaves * (1 / gm + 1 / gn)) / gk / 16
        cost = passes * _PASS_COST * (1 / m + 1 / n)
        found += [Way(way.cost + cost, way.chain, True) for way in found]
    return sorted((way for way in found if affords(plan, way.cost)), key=lambda way: way.cost)
