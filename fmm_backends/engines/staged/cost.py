"""Predicts how long a product takes: staging, multiplying and gathering against the framework."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property
from typing import Self

from fmm_backends.core.kernels import KERNELS, LIBRARY, PAIRED, PLAIN, Kernel, Plain
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan, limits_typical_error
from fmm_backends.core.planner.prices import AS_FAST, Prices, strassen
from fmm_backends.core.planner.problem import BOUND_BY_MEMORY, THIN, TOO_SMALL, Problem
from fmm_backends.core.planner.schedule import size
from fmm_backends.core.planner.workspace import workspace_limit
from fmm_backends.core.policy import Policy
from fmm_backends.core.rule import Rule
from fmm_backends.core.rules.catalogue import rules
from fmm_backends.core.summation import ceil_div
from fmm_backends.core.tree import Tree
from fmm_backends.engines.staged import grouping
from fmm_backends.engines.staged.grouping import Grouping

NATIVE, BLAS = "native", "blas"  # with our kernel for the leaves, and with the framework's

_MOST_LEVELS = 5
_MARGIN = 1.02  # we take a product only if predicted to be this much faster
_UNMEASURED = 0.04  # and this much more for each doubling of the threads that were measured
_OTHER_RULE_MARGIN = 1.03  # and leave Strassen's rule, the most stable, only for this much
_BLAS_MARGIN = 1.05  # a framework runs a leaf less well than a whole product, in ways not modelled
_UNKNOWN_BLAS_MARGIN = 1.15  # as MKL does on Ice Lake
_SHORT, _BEST_SHORT = 0.03, 0.75  # under so many seconds, no method needs less of the plain time
_SPIN, _CROWDING = 0.13, 0.3  # for so many seconds after its call, a BLAS slows us by this much
_FRESH = 32 << 20  # the allocator maps a result of this many bytes afresh every time


class Timing(Prices):
    """Predicted times for one pair of a problem's matrices."""

    def __init__(self, problem: Problem, policy: Policy, machine: Machine, engine: str) -> None:
        super().__init__(problem, policy, machine, engine, PLAIN if engine == NATIVE else LIBRARY)
        self._rates, self._threads = machine.rates, problem.threads or 1

    def rounded(self) -> Self:
        """That of sides rounded down to one of eight in each octave, from 1024 up.

        A ragged edge costs every depth a percent or two, and the choice should not flicker with it.
        """
        m, k, n = (
            x if x < 1024 else x >> x.bit_length() - 4 << x.bit_length() - 4
            for x in self.problem.shape
        )
        return type(self)(
            self.problem._replace(m=m, k=k, n=n), self.policy, self.machine, self.engine
        )

    @property
    def kernels(self) -> list[Kernel]:
        if self.engine != NATIVE or self.dtype.kind == "integer":
            return [self.kernel]
        if isinstance(asked := KERNELS.get(self.policy.kernel), Plain):
            return [asked]
        return [x for x in (PLAIN, PAIRED) if not x.is_fast or self.gain_of(x) > _MARGIN]

    def gain_of(self, kernel: Kernel) -> float:
        """Its speed over that of the plain one."""
        return self._rates.get(kernel.name or "", 1.0)

    @property
    def stock_rate(self) -> float:
        """The framework's rate for this dtype or else its kind; failing that, its stand-in's."""
        whose, which = self.problem.framework[:2], (self.dtype.name, self.dtype.kind)
        keys = (f"stock.{who}.{what}" for who in whose for what in which)
        return next(self._rates[key] for key in keys if key in self._rates)

    @cached_property
    def stock(self) -> float:
        """Seconds for the framework's own product."""
        (m, k, n), dtype, framework = self.problem.shape, self.dtype, self.problem.framework
        flops = 2 * m * k * n * (4 if dtype.kind == "complex" else 1)
        if self._is_loop:
            return flops / self.stock_rate
        seconds = self._library(flops, self.stock_rate, (m * k + k * n + m * n) * dtype.itemsize)
        if framework.small_pages and m * n * dtype.itemsize >= _FRESH:
            seconds += self._moving(m * n * dtype.itemsize, "fault")
        return seconds

    def _library(self, flops: float, rate: float, traffic: float) -> float:
        threads = self.problem.stock_threads or self._threads
        return flops / rate / threads + self._moving(traffic, "gather")

    def _moving(self, traffic: float, rate: str) -> float:
        return traffic / min(self._rates[rate] * self._threads, self._rates["bandwidth"])

    @property
    def _has_blas(self) -> bool:
        return self.dtype.kind != "integer" and self.dtype.itemsize > 2

    @property
    def refusal(self) -> str:
        is_thin = min(self.problem.shape) <= (THIN if self._has_blas else 1)
        if self.stock < 1.5 * self._calling:
            return TOO_SMALL
        if is_thin:
            return BOUND_BY_MEMORY
        return AS_FAST if self._is_hopeless else ""

    @property
    def _is_hopeless(self) -> bool:
        """Whether it is so short that no method can pay. Ranking them would take a millisecond."""
        if self.stock > _SHORT or self.dtype.kind == "complex" or not self._has_blas:
            return False
        plain, most = self.at_least(self.classical), self.stock / self._margin
        fast = Method(strassen(1), 1, self.kernel)
        least = _BEST_SHORT * self._multiplying(self.classical) + self._overhead(fast)
        return (plain >= most or not self._is_known) and least + self._wasted_checks(fast) >= most

    @property
    def _is_known(self) -> bool:
        """Whether the rates were measured on such a core."""
        return "threads" in self._rates

    @cached_property
    def _margin(self) -> float:
        doublings = math.log2(self._threads / self._rates.get("threads", 2))
        return _MARGIN + _UNMEASURED * max(0.0, doublings)

    def pays(self, method: Method) -> bool:
        if self._has_blas and not (method.needs_guard or self._is_known):
            return False  # kernel against kernel, which only a measurement can settle
        most = self.stock / self._margin - self._wasted_checks(method)
        return self.at_least(method) < most and self.seconds(method) < most

    def still_paying(self, methods: list[Method]) -> list[Method]:
        """The checks are paid for by then."""
        most = self._rival / self._margin
        paying = (x for x in methods if self.seconds(x) - self._checking(x) < most)
        return sorted(filter(self._is_plausible, paying), key=self.seconds)

    def priced(self, plan: Plan) -> Plan:
        return replace(
            plan,
            classical_pays=self.kernel not in self.kernels or self.pays(self.classical),
            speedup=self.stock / self.seconds(plan.methods[0]),
            worth_two_passes=tuple(filter(self._repays_two_passes, plan.methods)),
        )

    def _repays_two_passes(self, method: Method) -> bool:
        """Whether it is still the best if the checks take twice as long."""
        is_guarded = self._wasted_checks(method) > 0 and self.engine == NATIVE
        return is_guarded and self.seconds(method) + self._checking(method) < self._rival

    def pays_on_a_triangle(self, method: Method) -> bool:
        """Whether it beats our classical product on half the work, for the whole of the checks."""
        checks = self._checking(method)
        gain = self.seconds(self.classical) - self.seconds(method) + checks
        return gain / 2 > checks + self._wasted_checks(method)

    @cached_property
    def _rival(self) -> float:
        return min(self.stock, self.seconds(self.classical))

    def _wasted_checks(self, method: Method) -> float:
        """The checks are lost if they refuse the data, so a method must gain half that again."""
        is_guarded = self.policy.is_entrywise and self.dtype.kind != "integer"
        return self._checking(method) / 2 if is_guarded and method.needs_guard else 0.0

    def _is_plausible(self, method: Method) -> bool:
        """Whether the guard passes dense data of level magnitudes, at little cost.

        These are its formulas in `guard/noise.py`, for Gaussian data under the estimate and uniform
        data under the proof. Real Gaussian data must pass on the plain floor: the others would
        reach a quarter further, but take as long as seven passes over the operands.
        """
        is_asked = not method.tree.levels and self.kernels == [method.kernel] != [PLAIN]
        if is_asked or not self._wasted_checks(method):
            return True
        k, depth = self.problem.k, self._leaf(method.tree)[1]
        allowance = k * self.dtype.allowance(k)
        if method.kernel.is_fast or self.policy.accuracy == "proved":
            own, size = (120, 5) if method.kernel.is_fast else (64, 1.5)
            roundings = own + method.staging_roundings + method.gathering_roundings
            return roundings * method.growth * depth * size <= allowance
        floor = 0.5 if self.dtype.kind == "complex" else 0.195
        chain, sums = min(depth, method.kernel.chain), method.additions_by_level + 3
        rounded = depth * (0.6 * chain**2 + sums * depth)
        return 6 * method.coherent_growth * math.sqrt(rounded) <= floor * allowance

    def grouping(self, method: Method) -> Grouping | None:
        """How the staged engine would run `method`; None if it has too little room."""
        dtype = self.dtype
        sums_in_c = dtype.kind != "integer" and dtype.itemsize > 2
        how = method.products, dtype.itemsize, self.width, sums_in_c, method.kernel.is_ours
        limit = workspace_limit(self.problem, self.policy)
        work = grouping.Work(self.problem.shape, *how)
        return grouping.choose(method.tree, work, limit, self._threads)

    def workspace(self, method: Method) -> int | None:
        groups = self.grouping(method)
        return groups.workspace if groups else None

    def seconds(self, method: Method) -> float:
        """The staged engine's time; infinite if it has too little room."""
        groups = self.grouping(method)
        if groups is None:
            return math.inf
        meetings = groups.steps * (1 + math.log2(self._threads)) / self._rates["step"]
        moving = self._moving(groups.staged, "stage") + self._moving(groups.gathered, "gather")
        seconds = self._multiplying(method) + moving + meetings + self._overhead(method)
        is_crowded = self.machine.spins and self._threads > 1 and self.engine == NATIVE
        return seconds + _CROWDING * min(seconds, _SPIN) if is_crowded else seconds

    def _leaf(self, tree: Tree) -> list[int]:
        return [ceil_div(x, y) for x, y in zip(self.problem.shape, tree.grid, strict=True)]

    def _multiplying(self, method: Method) -> float:
        (m, k, n), working = self._leaf(method.tree), self.dtype.working
        leaves = size(method.tree).leaves * method.products
        if not isinstance(method.kernel, Plain):
            framework = self.problem.framework
            whose = framework.name if framework.multiplies_leaves else framework.stand_in
            rate, traffic = self._rates[f"stock.{whose}.{working}"], m * k + k * n + m * n
            call = (1 + math.log2(self._threads)) / self._rates["step"]
            seconds = self._library(2 * m * k * n, rate, traffic * self.width) + call
            return leaves * seconds * (_BLAS_MARGIN if self._is_known else _UNKNOWN_BLAS_MARGIN)
        return leaves * method.kernel.seconds((m, k, n), working, self.machine) / self._threads

    def _overhead(self, method: Method) -> float:
        return self._calling + self._checking(method)

    @property
    def _calling(self) -> float:
        """Against a plain loop, a stack of small matrices pays: they share one call's cost."""
        batch = max(1, self.problem.batch) if self._is_loop else 1
        return (1 / self._rates["call"] + (batch - 1) * 2 / self._rates["step"]) / batch

    @property
    def _is_loop(self) -> bool:
        return not {self.dtype.kind, self.dtype.name}.isdisjoint(self.problem.framework.loops)

    def _checking(self, method: Method) -> float:
        """Well-scaled operands are read once."""
        (m, k, n), seconds = self.problem.shape, 0.0
        is_scanned = self.dtype.kind == "integer" or self.problem.framework.raises_flags
        if method.needs_guard or is_scanned:
            seconds += self._moving((m + n) * k * self.dtype.itemsize, "scan")
        if method.needs_guard and self.policy.accuracy != "fast":
            has_trial = limits_typical_error(self.problem, self.policy)
            seconds += (2 if has_trial else 1) / self._rates["checks"]
        return seconds

    def at_least(self, method: Method) -> float:
        """A floor under `seconds` that needs no grouping: everything is moved just once."""
        (m, k, n), (gm, gk, gn) = self._leaf(method.tree), method.tree.grid
        leaves, width = size(method.tree).leaves, self.width
        read = (gm * m + gn * n) * gk * k * self.dtype.itemsize
        staged = method.products * (read + leaves * (m + n) * k * width)
        gathered = method.products * leaves * m * n * width if leaves > 1 else 0
        moving = self._moving(staged, "stage") + self._moving(gathered, "gather")
        return self._multiplying(method) + moving + self._overhead(method)

    def ranked(self) -> Iterator[Method]:
        products = 3 if self.dtype.kind == "complex" else 1
        # The guard of `accurate` would often refuse the less stable rules.
        is_exact = self.dtype.kind == "integer"
        stacks = _stacks(is_exact, is_exact or not self.policy.is_entrywise)
        # Each is priced in full only when its floor comes to the top of the heap.
        methods = [Method(tree, products, x) for x in self.kernels for _, tree, _ in stacks]
        stacks = stacks * len(self.kernels)
        heap = [(self.at_least(x) * stacks[i][2], i, False) for i, x in enumerate(methods)]
        heapq.heapify(heap)
        plain = self.seconds(self.classical) if self.kernel in self.kernels else math.inf
        if not self.policy.forced_engine:
            plain = min(plain, self.stock)
        while heap and heap[0][0] < plain:
            _, i, is_priced = heapq.heappop(heap)
            stack, _, handicap = stacks[i]
            if is_priced:
                method = self.typical(replace(methods[i], tree=_balanced(stack)))
                if method and self._is_plausible(method):
                    yield method
            else:
                price = self.seconds(methods[i]) + self._wasted_checks(methods[i])
                heapq.heappush(heap, (price * handicap, i, True))
        yield self.classical


@cache
def _balanced(stack: tuple[Rule, ...]) -> Tree:
    return Tree.balanced(stack) if stack else Tree.leaf()


@cache
def _stacks(integral: bool, others: bool) -> list[tuple[tuple[Rule, ...], Tree, float]]:
    """Stacks of Strassen's rule with at most one other, a tree of each, and its handicap.

    The trees are uniform: they cost what the balanced ones do, and are quick to make.
    """
    first = rules()["strassen"]
    known = rules().values() if others else ()  # orienting them all takes a tenth of a second
    fast = (rule for rule in known if rule.rank < math.prod(rule.shape))
    sparsest: dict[tuple[int, ...], Rule] = {}
    for rule in sorted(fast, key=lambda rule: (rule.rank, rule.nnz, rule.E)):
        if rule.shape != first.shape and (rule.is_integral or not integral):
            sparsest.setdefault(rule.shape, rule)
    plain = [(first,) * levels for levels in range(_MOST_LEVELS + 1)]
    mixed = [(rule, *stack) for rule in sparsest.values() for stack in plain[:3]]
    return [
        (stack, Tree.uniform(stack), handicap)
        for stacks, handicap in ((plain, 1.0), (mixed, _OTHER_RULE_MARGIN))
        for stack in stacks
    ]
