"""Offers for a GPU. A route is taken only where that card has measured a gain."""

import math
from collections.abc import Iterator
from dataclasses import replace

from fmm_backends.core.kernels import DEEPEST_SPLIT, LIBRARY, SPLIT, UNCHAINED, Kernel, Split
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan, limits_typical_error
from fmm_backends.core.planner.prices import PLANNED_ERROR, Prices, strassen
from fmm_backends.core.planner.problem import BOUND_BY_MEMORY, THIN, TOO_SMALL, Problem
from fmm_backends.core.policy import Policy
from fmm_backends.core.summation import ceil_div
from fmm_backends.engines.cards import registry

MOST_LEVELS = 3
TILE = 128

_MARGIN = 1.1
_ROUTING = 2.5  # the way to the engine and the record take so many times a product's launches
_LEAST_FLOPS = 2 * 1024**3  # launching our kernels takes longer than a smaller product
_LARGE_MATRIX = 2048**2
_LEAST_DEPTH = 192  # the split kernel's bound is then well under the classical one


def rate_of_levels(dtype: str, levels: int) -> str:
    """The name of a card's least side from which they gain."""
    return f"levels.{dtype}.{levels}"


def is_worth_a_card(problem: Problem) -> bool:
    """Whether it might gain on any card. No other makes us test one."""
    is_large = 2 * problem.batch * math.prod(problem.shape) >= _LEAST_FLOPS
    return is_large and problem.k >= _LEAST_DEPTH and min(problem.shape) > THIN


class CardPrices(Prices):
    """For an engine that splits float32, and gives leaves in double precision to the framework.

    A card that we have yet to meet is offered the split kernel, and the engine then tests it.
    """

    why_classical = "float32 from float16 pieces"

    def __init__(self, problem: Problem, policy: Policy, machine: Machine, engine: str) -> None:
        super().__init__(problem, policy, machine, engine, LIBRARY)
        self.card = registry.known(engine, problem)
        if problem.dtype in Split.dtypes:
            self.kernel = self.chained()
            is_loose = policy.accuracy == "fast" and not (policy.is_scaled or policy.max_growth)
            is_loose = is_loose and not problem.framework.compiles  # whose chains are long anyway
            self.classical = Method.classical(self.dtype, UNCHAINED if is_loose else self.kernel)

    def chained(self) -> Kernel:
        return SPLIT

    @property
    def refusal(self) -> str:
        if not is_worth_a_card(self.problem):
            is_large = math.prod(sorted(self.problem.shape)[1:]) >= _LARGE_MATRIX
            return BOUND_BY_MEMORY if is_large else TOO_SMALL
        if self.kernel == LIBRARY and not self._measured():
            return "no level is known to gain on this card; `fmm tune --device` tries them"
        if self.card and self.card.rates and self.kernel != LIBRARY:
            speed = self.card.rates["kernel"] / self.card.rates["stock"]
            return "" if speed > _MARGIN else f"our kernel runs at only {speed:.2f}× on this card"
        return ""

    def _measured(self) -> list[Method]:
        rates, side = self.card.rates if self.card else {}, min(self.problem.shape)
        if self.kernel == LIBRARY and self.policy.accuracy == "proved":  # of no known order
            return []
        products = 3 if self.dtype.kind == "complex" else 1
        return [
            Method(strassen(levels), products, self.kernel)
            for levels in range(MOST_LEVELS, 0, -1)
            if side >= rates.get(rate_of_levels(self.dtype.name, levels), math.inf)
        ]

    def typical(self, method: Method) -> Method | None:
        """A GPU's BLAS adds the whole depth in a row, so its shorter leaves round less."""
        if method.kernel != LIBRARY or not limits_typical_error(self.problem, self.policy):
            return super().typical(method)
        growth = method.tree.growth * (3 if method.products == 3 else 1)
        return method if growth <= (PLANNED_ERROR * method.tree.grid[1]) ** 2 else None

    def ranked(self) -> Iterator[Method]:
        yield from (x for x in self._measured() if self.typical(x) and self.workspace(x))
        yield self.classical

    def pays(self, method: Method) -> bool:
        if method.needs_guard:
            return method in self._measured()
        return self.kernel != LIBRARY and (self._speedup() or math.inf) > _MARGIN

    def _speedup(self) -> float | None:
        """The split kernel's. It fills whole tiles and waves; the framework runs at its best.

        The passes count half, as each of the two rates has some of the other's time.
        """
        if not (self.card and self.card.rates) or self.kernel == LIBRARY:
            return None
        rates, (m, k, n), products = self.card.rates, self.problem.shape, self.classical.products
        tiles = self.problem.batch * ceil_div(m, TILE) * ceil_div(n, TILE)
        tiles = math.ceil(tiles / rates["units"]) * math.ceil(rates["units"])
        multiplying = tiles * 2 * TILE * TILE * k / rates["kernel"]
        passes = self.problem.batch * (m * k + k * n + m * n) / rates["entries"]
        ours = max((products + _ROUTING) / rates["calls"], products * (multiplying + passes / 2))
        return products * self.problem.batch * 2 * m * k * n / rates["stock"] / ours

    def offer(self) -> Plan:
        problem, reason = self.problem, self.card.fault if self.card else ""
        if problem.k > DEEPEST_SPLIT:
            reason = "K is too large for our bound"
        if 0 in (problem.batch, *problem.shape):
            reason = TOO_SMALL
        return Plan.left_alone(problem, self.policy, reason) if reason else super().offer()

    def priced(self, plan: Plan) -> Plan:
        if plan.methods[0].needs_guard or self.kernel != LIBRARY:
            methods = (x if x.needs_guard else self.classical for x in plan.methods)
            return replace(plan, methods=tuple(methods), speedup=self._speedup())
        return Plan.left_alone(self.problem, self.policy, "in double precision we have only levels")
