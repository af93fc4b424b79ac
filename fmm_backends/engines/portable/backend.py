"""The portable engine as a `Backend`."""

import math
from collections.abc import Iterator

from fmm_backends.core import guard
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.guard import Verdict
from fmm_backends.core.kernels import LIBRARY, SPLIT, Kernel, Split
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.planner.prices import Prices, forced_tree, strassen
from fmm_backends.core.planner.problem import Problem
from fmm_backends.core.policy import Policy
from fmm_backends.core.routes import Reason
from fmm_backends.core.summation import ceil_div
from fmm_backends.engines.cards.prices import CardPrices
from fmm_backends.engines.outcome import Declined, Done, Outcome
from fmm_backends.engines.portable import product as portable
from fmm_backends.engines.product import Product, finished

NAME = "portable"
TRACED = "the data checks run inside the compiled graph, which may fall back with no record"

_MOST_LEVELS = 4
_SHARE_OF_MEMORY = 1 / 8
_LONG_CHAIN, _MOST_CHAINS = 1024, 16


class _Prices(Prices):
    """All that is known is the side from which a level pays on a device, if `tune` found one.

    That says nothing of half precision, for which the device may have far faster units.
    """

    @property
    def _levels(self) -> int:
        problem, side = self.problem, min(self.problem.shape)
        key = f"{NAME}.{problem.framework.name}.{problem.device.kind}"
        least = self.machine.rates.get(key, math.inf)
        if self.dtype.kind == "integer" or self.dtype.itemsize == 2 or side < least:
            return 0
        return min(_MOST_LEVELS, 1 + int(math.log2(side / least)))

    @property
    def refusal(self) -> str:
        return "" if self._levels else "the portable engine would not be faster"

    def ranked(self) -> Iterator[Method]:
        for levels in range(max(1, self._levels), 0, -1):
            method = Method(strassen(levels), 3 if self.dtype.kind == "complex" else 1, self.kernel)
            if levels == 1 or self.typical(method):
                yield method
        yield self.classical

    def pays(self, method: Method) -> bool:
        return 0 < method.tree.levels <= self._levels

    def workspace(self, method: Method) -> int | None:
        return _workspace(self, method)


class _OnACard(CardPrices):
    """The split kernel's twin. It cannot test a card as it runs, so an adapter has done that."""

    @property
    def refusal(self) -> str:
        return super().refusal or ("" if self.card else "no card was there to be tested")

    def chained(self) -> Kernel:
        """A compiler gets a few long chains, which leave a quarter of the promise."""
        k, unit = self.problem.k, SPLIT.chain
        if not self.problem.framework.compiles:
            return SPLIT
        depth = k // (tree.grid[1] if (tree := forced_tree(self.policy)) else 1)
        longest = max(_LONG_CHAIN, ceil_div(depth, _MOST_CHAINS * unit) * unit)
        count = ceil_div(depth, max(unit, min(longest, depth // (2 * unit) * unit))) or 1
        return Split(max(unit, ceil_div(depth, count * unit) * unit))  # with little to pad

    def workspace(self, method: Method) -> int | None:
        """A compiled graph cannot fall back if memory is short, so it gets only a share of that."""
        needed, rates = _workspace(self, method), self.card.rates if self.card else {}
        is_forced = self.policy.forces(self.dtype.name)
        is_modest = needed and needed <= _SHARE_OF_MEMORY * rates.get("memory", math.inf)
        return needed if is_forced or is_modest else None


def _workspace(prices: Prices, method: Method) -> int | None:
    """Widened, scaled and padded operands, their sums, and the products that await joining."""
    (m, k, n), parts = prices.problem.shape, min(method.products, 2)
    needed = prices.problem.batch * (4 * (m + n) * k + 6 * m * n) * parts * prices.width
    most = prices.policy.max_workspace
    return needed if most is None or needed <= most else None


def obstacle(problem: Problem, machine: Machine) -> None:
    return None


def offers(problem: Problem, policy: Policy, machine: Machine) -> list[Plan]:
    is_on_a_card = problem.framework.compiles and problem.device.kind == "cuda"
    is_chosen = not (policy.has_forced_tree or policy.forced_engine)
    is_wide = DTYPES[problem.dtype].kind != "integer" and DTYPES[problem.dtype].itemsize > 2
    if policy.splits(problem.dtype) or (is_on_a_card and is_chosen and is_wide):
        return [_OnACard(problem, policy, machine, NAME).offer()]
    return [_Prices(problem, policy, machine, NAME, LIBRARY).offer()]


def run(plan: Plan, product: Product) -> Outcome:
    (a, b), caller = product.operands(), product.caller
    if caller.cond:  # the arrays have no values yet, and so are never declined
        c = portable.narrowed(portable.multiply_traced(plan, a, b, caller), a.dtype)
        return Done(c, NAME, Verdict.as_planned(plan), f"{plan.reason}; {TRACED}", None)
    reason, c = guard.refusal(plan, product.alpha), None
    verdict = Verdict(None, reason) if reason else portable.examine(plan, a, b, product.alpha)
    if verdict.method:
        verdict, c = portable.multiply(plan, verdict, a, b, caller)
    if c is None:
        return Declined(verdict.text(plan), verdict.refusal)
    if verdict.redone and plan.policy.strict:
        return Declined(Reason.REDONE)
    if product.out is None:
        c = portable.narrowed(finished(c, product.alpha, product.beta, product.bias), a.dtype)
        return Done(c, NAME, verdict, verdict.text(plan))
    product.finish(c)
    return Done(product.out, NAME, verdict, verdict.text(plan))
