"""Predicts how long a product takes: staging, multiplying and gathering against the framework."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

from fmm_backends.core.brent import Shape
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.kernels import KERNELS, LIBRARY, PLAIN, Kernel, Plain
from fmm_backends.core.planner import grouping
from fmm_backends.core.planner.grouping import Grouping
from fmm_backends.core.planner.machine import Framework, Machine
from fmm_backends.core.planner.method import MOST_TYPICAL_ERROR, Method
from fmm_backends.core.planner.schedule import size
from fmm_backends.core.policy import Policy
from fmm_backends.core.routes import Engine
from fmm_backends.core.rule import Rule
from fmm_backends.core.rules.catalogue import rules
from fmm_backends.core.summation import ceil_div
from fmm_backends.core.tree import Tree

TOO_SMALL = "too small to gain"

_MOST_LEVELS = 5
_MOST_PORTABLE_LEVELS = 4
_PLANNED_ERROR = 0.8 * MOST_TYPICAL_ERROR  # the rest is for data less even than Gaussian
_MARGIN = 1.02  # we take a product only if predicted to be this much faster
_OTHER_RULE_MARGIN = 1.03  # and leave Strassen's rule, the most stable, only for this much
_BLAS_MARGIN = 1.05  # a framework runs a leaf less well than a whole product, in ways not modelled
_SPIN, _CROWDING = 0.13, 0.3  # for so many seconds after its call, a BLAS slows us by this much
THIN = 16  # up to this side, libraries have special kernels that are not modelled
_FRESH = 32 << 20  # the allocator maps a result of this many bytes afresh every time


class Problem(NamedTuple):
    """`batch` products of m×k by k×n. On `device` "cpu" they can be seen as NumPy arrays.

    `threads` is our count, and `stock_threads` the framework's, should it differ.
    """

    m: int
    k: int
    n: int
    dtype: str
    framework: Framework
    batch: int = 1
    threads: int | None = None
    device: str = "cpu"
    stock_threads: int | None = None

    @property
    def shape(self) -> Shape:
        return self.m, self.k, self.n


def workspace_limit(problem: Problem, policy: Policy) -> int:
    """The most bytes that the staged engine may use."""
    limit = grouping.default_limit(problem.shape, DTYPES[problem.dtype].itemsize)
    return limit if policy.max_workspace is None else min(limit, policy.max_workspace)


def limits_typical_error(problem: Problem, policy: Policy) -> bool:
    """Whether the error must stay near a BLAS's. In half precision the last rounding swamps it."""
    dtype = DTYPES[problem.dtype]
    is_wide = dtype.kind != "integer" and dtype.itemsize > 2
    return is_wide and policy.is_entrywise and not policy.has_forced_tree


class Timing:
    """Predicted times for one pair of a problem's matrices, under a policy, on one engine."""

    def __init__(self, problem: Problem, policy: Policy, machine: Machine, engine: Engine) -> None:
        self.engine, self.kernel = engine, PLAIN if engine is Engine.NATIVE else LIBRARY
        self._problem, self._policy, self._machine = problem, policy, machine
        self._dtype, self._rates = DTYPES[problem.dtype], machine.rates
        self._threads = problem.threads or 1
        self.classical = Method.classical(self._dtype, self.kernel)
        # Integers may be multiplied in float64, whatever their own size.
        self._width = 8 if self._dtype.kind == "integer" else DTYPES[self._dtype.working].itemsize

    def rounded(self) -> "Timing":
        """That of sides rounded down to one of eight in each octave, from 1024 up.

        A ragged edge costs every depth a percent or two, and the choice should not flicker with it.
        """
        m, k, n = (
            x if x < 1024 else x >> x.bit_length() - 4 << x.bit_length() - 4
            for x in self._problem.shape
        )
        return Timing(
            self._problem._replace(m=m, k=k, n=n), self._policy, self._machine, self.engine
        )

    @property
    def kernels(self) -> list[Kernel]:
        """Those that the policy leaves to choose from; without a choice, the first one stands."""
        if self.engine is not Engine.NATIVE or self._dtype.kind == "integer":
            return [self.kernel]
        if asked := KERNELS.get(self._policy.kernel):
            return [asked]
        return [x for x in KERNELS.values() if self._rates.get(x.name, math.inf) > _MARGIN]

    @property
    def stock_rate(self) -> float:
        """The framework's rate for this dtype or else its kind; failing that, its stand-in's."""
        whose, which = self._problem.framework[:2], (self._dtype.name, self._dtype.kind)
        keys = (f"stock.{who}.{what}" for who in whose for what in which)
        return next(self._rates[key] for key in keys if key in self._rates)

    @cached_property
    def stock(self) -> float:
        """Seconds for the framework's own product."""
        (m, k, n), dtype, framework = self._problem.shape, self._dtype, self._problem.framework
        flops = 2 * m * k * n * (4 if dtype.kind == "complex" else 1)
        if self._is_loop:
            return flops / self.stock_rate
        seconds = self._library(flops, self.stock_rate, (m * k + k * n + m * n) * dtype.itemsize)
        if framework.small_pages and m * n * dtype.itemsize >= _FRESH:
            seconds += self._moving(m * n * dtype.itemsize, "fault")
        return seconds

    def _library(self, flops: float, rate: float, traffic: float) -> float:
        threads = self._problem.stock_threads or self._threads
        return flops / rate / threads + self._moving(traffic, "gather")

    def _moving(self, traffic: float, rate: str) -> float:
        return traffic / min(self._rates[rate] * self._threads, self._rates["bandwidth"])

    @property
    def refusal(self) -> str:
        """Why no tree need be considered, or "" if some should be."""
        if self.engine is Engine.PORTABLE:
            return "" if self._portable_levels else "the portable engine would not be faster"
        has_blas = self._dtype.kind != "integer" and self._dtype.itemsize > 2
        is_thin = min(self._problem.shape) <= (THIN if has_blas else 1)
        is_small = is_thin or self.stock < 1.5 * self._calling
        return TOO_SMALL if is_small else ""

    @property
    def _portable_levels(self) -> int:
        problem, side = self._problem, min(self._problem.shape)
        least = self._rates.get(f"portable.{problem.framework.name}.{problem.device}", math.inf)
        if self._dtype.kind == "integer" or side < least:
            return 0
        return min(_MOST_PORTABLE_LEVELS, 1 + int(math.log2(side / least)))

    def pays(self, method: Method) -> bool:
        """Whether `method` is predicted to beat the framework clearly."""
        if self.engine is Engine.PORTABLE:
            return 0 < method.tree.levels <= self._portable_levels
        most = self.stock / _MARGIN - self._stake(method)
        return self._at_least(method) < most and self.seconds(method) < most

    def still_pays(self, method: Method) -> bool:
        """Whether it is the best that is left, once the checks have refused deeper methods."""
        if self.engine is Engine.PORTABLE:
            return self.pays(method)
        return self.seconds(method) - self._checking(method) < self._rival / _MARGIN

    def repays_two_passes(self, method: Method) -> bool:
        """Whether it is still the best if the checks take twice as long."""
        is_guarded = self._stake(method) > 0 and self.engine is Engine.NATIVE
        return is_guarded and self.seconds(method) + self._checking(method) < self._rival

    def pays_on_a_triangle(self, method: Method) -> bool:
        """Whether it beats our classical product on half the work, for the whole of the checks."""
        checks = self._checking(method)
        gain = self.seconds(self.classical) - self.seconds(method) + checks
        return gain / 2 > checks + self._stake(method)

    @cached_property
    def _rival(self) -> float:
        return min(self.stock, self.seconds(self.classical))

    def _stake(self, method: Method) -> float:
        """The checks are lost if they refuse the data, so a method must gain half that again."""
        is_guarded = self._policy.is_entrywise and self._dtype.kind != "integer"
        return self._checking(method) / 2 if is_guarded and method.needs_guard else 0.0

    def typical(self, method: Method) -> Method | None:
        """It with the longest chains that keep its error near enough to a BLAS's, if any do."""
        if not (method.needs_guard and limits_typical_error(self._problem, self._policy)):
            return method
        options = map(method.on, method.kernel.variants())
        return next(
            (x for x in options if x.typical_error(self._problem.k) <= _PLANNED_ERROR), None
        )

    def is_plausible(self, method: Method) -> bool:
        """Whether the guard passes dense data of level magnitudes, at little cost.

        These are its formulas in `guard/noise.py`, for Gaussian data under the estimate and uniform
        data under the proof. Real Gaussian data must pass on the plain floor: the others would
        reach a quarter further, but take as long as seven passes over the operands.
        """
        is_asked = not method.tree.levels and self.kernels == [method.kernel] != [PLAIN]
        if is_asked or not self._stake(method):
            return True
        k, depth = self._problem.k, self._leaf(method.tree)[1]
        allowance = k * self._dtype.allowance(k)
        if method.kernel.is_fast or self._policy.accuracy == "proved":
            own, size = (120, 5) if method.kernel.is_fast else (64, 1.5)
            roundings = own + method.staging_roundings + method.gathering_roundings
            return roundings * method.growth * depth * size <= allowance
        floor = 0.5 if self._dtype.kind == "complex" else 0.195
        chain, sums = min(depth, method.kernel.chain), method.additions_by_level + 3
        rounded = depth * (0.6 * chain**2 + sums * depth)
        return 6 * method.coherent_growth * math.sqrt(rounded) <= floor * allowance

    def grouping(self, method: Method) -> Grouping | None:
        """How the staged engine would run `method`; None if it has too little room."""
        dtype = self._dtype
        sums_in_c = dtype.kind != "integer" and dtype.itemsize > 2
        how = method.products, dtype.itemsize, self._width, sums_in_c, bool(method.kernel.name)
        limit = workspace_limit(self._problem, self._policy)
        work = grouping.Work(self._problem.shape, *how)
        return grouping.choose(method.tree, work, limit, self._threads)

    def workspace(self, method: Method) -> int | None:
        """The bytes needed beyond the operands and the result; None if the policy forbids them."""
        if self.engine.is_staged:
            groups = self.grouping(method)
            return groups and groups.workspace
        # Widened, scaled and padded operands, their sums, and the products that await joining.
        (m, k, n), parts = self._problem.shape, min(method.products, 2)
        needed = self._problem.batch * (4 * (m + n) * k + 6 * m * n) * parts * self._width
        most = self._policy.max_workspace
        return needed if most is None or needed <= most else None

    def seconds(self, method: Method) -> float:
        """The staged engine's time; infinite if it has too little room."""
        groups = self.grouping(method)
        if groups is None:
            return math.inf
        meetings = groups.steps * (1 + math.log2(self._threads)) / self._rates["step"]
        moving = self._moving(groups.staged, "stage") + self._moving(groups.gathered, "gather")
        seconds = self._multiplying(method) + moving + meetings + self._overhead(method)
        is_crowded = self._machine.spins and self._threads > 1 and self.engine is Engine.NATIVE
        return seconds + is_crowded * _CROWDING * min(seconds, _SPIN)

    def _leaf(self, tree: Tree) -> list[int]:
        return [ceil_div(x, y) for x, y in zip(self._problem.shape, tree.grid, strict=True)]

    def _multiplying(self, method: Method) -> float:
        (m, k, n), working = self._leaf(method.tree), self._dtype.working
        leaves = size(method.tree).leaves * method.products
        if not isinstance(method.kernel, Plain):
            framework = self._problem.framework
            whose = framework.name if framework.multiplies_leaves else framework.stand_in
            rate, traffic = self._rates[f"stock.{whose}.{working}"], m * k + k * n + m * n
            call = (1 + math.log2(self._threads)) / self._rates["step"]
            seconds = self._library(2 * m * k * n, rate, traffic * self._width) + call
            return leaves * seconds * _BLAS_MARGIN
        return leaves * method.kernel.seconds((m, k, n), working, self._machine) / self._threads

    def _overhead(self, method: Method) -> float:
        return self._calling + self._checking(method)

    @property
    def _calling(self) -> float:
        """Against a plain loop, a stack of small matrices pays: they share one call's cost."""
        batch = max(1, self._problem.batch) if self._is_loop else 1
        return (1 / self._rates["call"] + (batch - 1) * 2 / self._rates["step"]) / batch

    @property
    def _is_loop(self) -> bool:
        return not {self._dtype.kind, self._dtype.name}.isdisjoint(self._problem.framework.loops)

    def _checking(self, method: Method) -> float:
        """Well-scaled operands are read once."""
        (m, k, n), seconds = self._problem.shape, 0.0
        is_scanned = self._dtype.kind == "integer" or self._problem.framework.raises_flags
        if method.needs_guard or is_scanned:
            seconds += self._moving((m + n) * k * self._dtype.itemsize, "scan")
        if method.needs_guard and self._policy.accuracy != "fast":
            has_trial = limits_typical_error(self._problem, self._policy)
            seconds += (2 if has_trial else 1) / self._rates["checks"]
        return seconds

    def _at_least(self, method: Method) -> float:
        """A floor under `seconds` that needs no grouping: everything is moved just once."""
        (m, k, n), (gm, gk, gn) = self._leaf(method.tree), method.tree.grid
        leaves, width = size(method.tree).leaves, self._width
        read = (gm * m + gn * n) * gk * k * self._dtype.itemsize
        staged = method.products * (read + leaves * (m + n) * k * width)
        gathered = method.products * (leaves > 1) * leaves * m * n * width
        moving = self._moving(staged, "stage") + self._moving(gathered, "gather")
        return self._multiplying(method) + moving + self._overhead(method)

    def ranked(self) -> Iterator[Method]:
        """Methods from the fastest to the slowest, as far as they can be of use; then classical."""
        products = 3 if self._dtype.kind == "complex" else 1
        if self.engine is Engine.PORTABLE:
            for levels in range(max(1, self._portable_levels), 0, -1):
                tree = _balanced((rules()["strassen"],) * levels)
                if levels == 1 or self.typical(Method(tree, products, self.kernel)):
                    yield Method(tree, products, self.kernel)
            yield self.classical
            return
        # The guard of `accurate` would often refuse the less stable rules.
        is_exact = self._dtype.kind == "integer"
        stacks = _stacks(is_exact, is_exact or not self._policy.is_entrywise)
        # Each is priced in full only when its floor comes to the top of the heap.
        methods = [Method(tree, products, x) for x in self.kernels for _, tree, _ in stacks]
        stacks = stacks * len(self.kernels)
        heap = [(self._at_least(x) * stacks[i][2], i, False) for i, x in enumerate(methods)]
        heapq.heapify(heap)
        plain = self.seconds(self.classical) if self.kernel in self.kernels else math.inf
        if not self._policy.forced_engine:
            plain = min(plain, self.stock)
        while heap and heap[0][0] < plain:
            _, i, is_priced = heapq.heappop(heap)
            stack, _, handicap = stacks[i]
            if is_priced:
                method = self.typical(replace(methods[i], tree=_balanced(stack)))
                if method and self.is_plausible(method):
                    yield method
            else:
                price = self.seconds(methods[i]) + self._stake(methods[i])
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
    strassen = rules()["strassen"]
    known = rules().values() if others else ()  # orienting them all takes a tenth of a second
    fast = (rule for rule in known if rule.rank < math.prod(rule.shape))
    sparsest: dict[tuple[int, ...], Rule] = {}
    for rule in sorted(fast, key=lambda rule: (rule.rank, rule.nnz, rule.E)):
        if rule.shape != strassen.shape and (rule.is_integral or not integral):
            sparsest.setdefault(rule.shape, rule)
    plain = [(strassen,) * levels for levels in range(_MOST_LEVELS + 1)]
    mixed = [(rule, *stack) for rule in sparsest.values() for stack in plain[:3]]
    return [
        (stack, Tree.uniform(stack), handicap)
        for stacks, handicap in ((plain, 1.0), (mixed, _OTHER_RULE_MARGIN))
        for stack in stacks
    ]
