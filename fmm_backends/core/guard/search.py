"""Tries ever dearer ways to show that a method keeps the classical entrywise bound.

The threshold is what every entry of |A′||B′| must reach for its promise to cover the noise. It
falls with shorter chains and with the leaves' own norms. The floor rises with a clipped pass, a
look at the result, or a product over some inner indices.
"""

import math
from collections.abc import Sequence
from functools import cached_property

from fmm_backends.core.dtypes import DTYPES, Array
from fmm_backends.core.guard import floors
from fmm_backends.core.guard.budget import FEWEST_SAMPLED, Budget, Variant, variants
from fmm_backends.core.guard.floors import Floors, Lines
from fmm_backends.core.guard.noise import LeafNoise, Noise
from fmm_backends.core.guard.operand import Operand, every
from fmm_backends.core.guard.peek import Peek, peek
from fmm_backends.core.guard.repetition import checksum, of_leaves, repetition
from fmm_backends.core.guard.verdict import Context, Verdict
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.scaling import Factors
from fmm_backends.core.scanner import Cut, Scanner
from fmm_backends.core.summation import ceil_div

Scanners = Sequence[Scanner]

_MOST_SAMPLED = 1024  # inner indices, which keeps that floor's cost quadratic


class Candidate:
    """One scaling of the operands, named `scaling`.

    `are_integers` says that their entries are whole numbers. Under tracing it is a 0-d array.
    """

    def __init__(
        self,
        plan: Plan,
        context: Context,
        a: Operand,
        b: Operand,
        budget: Budget,
        factors: Factors | None = None,
        scaling: str = "none",
    ) -> None:
        self.plan, self.context, self.a, self.b, self.xp = plan, context, a, b, a.xp
        self.factors, self.scaling, self.budget = factors, scaling, budget
        self.are_integers: bool | Array = False
        self._unscaled = a, b
        self._noises: dict[tuple[Method, bool], Noise] = {}
        self._repetitions: dict[object, Array] = {}
        self._glances: dict[Method, Verdict | None] = {}

    @classmethod
    def unscaled(cls, plan: Plan, context: Context, a: Scanners, b: Scanners) -> "Candidate":
        cut = Cut.of(_depth(plan, plan.methods[0]))
        budget = Budget(plan, context.is_rehearsed)
        return cls(plan, context, Operand(a, None, cut), Operand(b, None, cut), budget)

    def under(self, factors: Factors, scaling: str, is_outside: bool = False) -> "Candidate":
        """The unscaled operands under factors. `is_outside` says that the inner ones are 1."""
        a, b = (
            x.outside(scale)
            if is_outside and bool(every(x.in_range))
            else Operand(x.scanners, scale, x.cut)
            for x, scale in ((self.a, factors.for_a()), (self.b, factors.for_b()))
        )
        candidate = Candidate(self.plan, self.context, a, b, self.budget, factors, scaling)
        candidate.are_integers, candidate._unscaled = self.are_integers, self._unscaled
        return candidate

    def _noise(self, method: Method, measures: bool = False) -> Noise:
        if (method, measures) not in self._noises:
            depth, in_order = _depth(self.plan, method), self.plan.engine.is_staged
            self._noises[method, measures] = (
                LeafNoise(self._noise(method))
                if measures
                else Noise(self.a, self.b, method, depth, in_order)
            )
        return self._noises[method, measures]

    def balance(self, method: Method) -> Array | None:
        return self._noise(method).balance

    @cached_property
    def _allowance(self) -> float:
        """The promise in roundoffs of the working type, less what is not noise."""
        dtype = DTYPES[self.plan.problem.dtype]
        spent = self.context.spent + self.plan.policy.scaling_roundings
        return max(dtype.allowance(self.plan.problem.k - spent), 1e-9)

    def _threshold_for(self, noise: Array) -> Array:
        threshold = noise / self._allowance
        if self.are_integers is False:
            return threshold
        raised = self.xp.maximum(threshold, self._inexact)
        return (
            raised
            if self.are_integers is True
            else self.xp.where(self.are_integers, raised, threshold)
        )

    @cached_property
    def _inexact(self) -> Array:
        """From here on, a classical product may round: its terms of one sign fill a significand."""
        least = self.xp.full_like(self.a.top, 4 / float(self.a.info.eps))
        for side in (self.a, self.b):
            if side.scale is not None:
                least = least * self.xp.max(side.scale[0], axis=-1)
        return least

    def is_exact(self, method: Method) -> Array:
        """Whether every sum that `method` forms of whole numbers fits in a significand."""
        alpha, gain = complex(self.context.alpha), abs(self.context.alpha)
        is_power = alpha.imag == 0 and math.frexp(gain)[0] == 0.5
        is_whole = alpha.real.is_integer() and alpha.imag.is_integer()
        most = 2 / float(self.a.info.eps) / (1 if is_power else 2 * gain)
        if not method.tree.is_integral or not (is_power or is_whole):
            most = -1
        return every(self._noise(method).largest_sum() <= most)

    def threshold(self, method: Method, variant: Variant) -> Array:
        """What every entry of |A′||B′| must exceed under the plan's preset."""
        noise = self._noise(method, bool(variant.measuring))
        bound = noise.bound(variant.kernel)
        if self.plan.policy.accuracy != "proved":
            bound = self.xp.minimum(bound, noise.estimate(variant.kernel, self._repetition(method)))
        return self._threshold_for(bound)

    def _repetition(self, method: Method) -> Array:
        known, matmul = self._repetitions, self.context.matmul
        if (is_paired := method.kernel.is_fast) not in known:
            known[is_paired] = repetition(self.a, self.b, self._shift, self.balance(method))
        if not (matmul and method.tree.levels):
            return known[is_paired]
        if method.tree not in known:
            known[method.tree] = of_leaves(self.a, self.b, method.tree, int(self._shift), matmul)
        return self.xp.maximum(known[is_paired], known[method.tree])

    @cached_property
    def _shift(self) -> int | Array:
        return checksum(*self._unscaled)

    @cached_property
    def plain(self) -> Floors:
        return Floors(floors.plain, self.a, self.b)

    @cached_property
    def clipped(self) -> Floors:
        return Floors(floors.clipped, self.a, self.b)

    @cached_property
    def _stretched(self) -> Floors:
        return Floors(lambda side: floors.stretched(side, side.pooled), self.a, self.b)

    @cached_property
    def _ideal(self) -> Array:
        return Floors(floors.ideal, self.a, self.b).reach

    @cached_property
    def peek(self) -> Peek:
        return peek(self.a, self.b, self.context.matmul)

    @property
    def evenness(self) -> float:
        """How large a low entry of |A′||B′| is likely to be beside the noise."""
        return float(self.xp.min(self._ideal / (self.a.top**0.5 * self.b.top**0.5)))

    def at_a_glance(self, method: Method) -> Verdict | None:
        """The terms on which `method` keeps the promise at no further cost, if there are any."""
        if method not in self._glances:
            self._glances[method] = self._glance(method)
        return self._glances[method]

    def _glance(self, method: Method) -> Verdict | None:
        variant = Variant(method.kernel)
        if bool(self.plain.clear(self._threshold_for(self._noise(method).bound(variant.kernel)))):
            return _passed(method, variant, True)
        is_clear = bool(self.plain.clear(self.threshold(method, variant)))
        return _passed(method, variant, False) if is_clear else None

    def clearance(self, method: Method) -> Verdict | None:
        """The cheapest terms on which `method` keeps the promise, if the budget finds any."""
        budget, is_proof = self.budget, self._is_proof
        is_read = self.a.has_energies(_depth(self.plan, method))
        if not is_read and not budget.spend(budget.one_pass):
            return None
        if found := self.at_a_glance(method):
            return found
        hopeful: list[tuple[Variant, Array]] = []
        for variant in variants(self.plan, method, bool(self.context.matmul)):
            if not budget.allows(variant.slowdown):
                continue
            if variant.measuring and not self._measures(method, variant):
                continue
            threshold = self.threshold(method, variant)
            if bool(self.plain.clear(threshold)):
                return _passed(method, variant, is_proof)
            if not budget.allows(budget.one_pass):  # the floors below cost half that with no pass
                continue
            if (lines := self._cover(threshold)) is not None:
                return _passed(method, variant, is_proof, lines)
            if self._result_will_do(variant, threshold):
                return _passed(method, variant, is_proof)._replace(least=threshold)
            if self._sample_may_do(variant, threshold):
                hopeful.append((variant, threshold))
        return self._sampled(method, hopeful) if hopeful else None

    @property
    def _is_proof(self) -> bool:
        return self.plan.policy.accuracy == "proved"

    def _measures(self, method: Method, variant: Variant) -> bool:
        """Whether the leaves' norms are known, or are now paid for."""
        if (method, True) in self._noises:
            return True
        is_worth_it = self.budget.has(variant.cost) and self._would_do_if_unrelated(method, variant)
        return is_worth_it and self.budget.spend(variant.measuring)

    def _would_do_if_unrelated(self, method: Method, variant: Variant) -> bool:
        """The norms of unrelated blocks add in squares."""
        # Over Strassen's leaves, such norms come to about the growth to the power 0.78.
        unrelated = method.growth ** (0.78 - 1)
        if not self._is_proof:
            # Less, as the worst line of a leaf is less extreme than that of a block.
            unrelated = 0.7 * math.sqrt(method.growth) / method.coherent_growth
        threshold = 0.9 * unrelated * self.threshold(method, variant._replace(measuring=0.0))
        if self._result_will_do(variant, threshold) or self._sample_may_do(variant, threshold):
            return True
        return bool(self.plain.clear(threshold)) or self._cover(threshold) is not None

    def _cover(self, threshold: Array) -> Lines | None:
        if not _is_below(threshold, self._ideal):
            return None
        if bool(self._stretched.clear(threshold)):
            return [], []
        # A clipped floor reaches half the ideal on Gaussian data, and helps little on flatter.
        is_hopeful = _is_below(threshold, 0.55 * self._ideal) and _is_below(
            threshold, self.peek.absolute
        )
        if "clipped" in vars(self) or (
            is_hopeful and self.budget.spend(1.5 * self.budget.one_pass)
        ):
            return self.clipped.cover(threshold) or self._stretched.cover(threshold)
        return self._stretched.cover(threshold)

    def _result_will_do(self, variant: Variant, threshold: Array) -> bool:
        """A guess: the product is wasted if many entries are far below those in the peek."""
        may_do = self.context.sees_result and self.budget.allows(
            variant.slowdown + self.budget.judging
        )
        return (
            may_do and _is_below(threshold, self._ideal) and _is_below(threshold, self.peek.signed)
        )

    def _sample_size(self, threshold: Array) -> float:
        """The least of many sums of few terms is well under their mean."""
        return FEWEST_SAMPLED + 2.5 * self.plan.problem.k * float(
            self.xp.max(threshold / self.peek.absolute)
        )

    def _sample_may_do(self, variant: Variant, threshold: Array) -> bool:
        if not self.context.matmul or not _is_below(threshold, self._ideal):
            return False
        cost = variant.slowdown + self._sample_cost(threshold)
        return _is_below(threshold, self.peek.absolute) and self.budget.has(cost)

    def _sample_cost(self, threshold: Array) -> float:
        arithmetic = self._sample_size(threshold) / self.plan.problem.k
        return arithmetic + self.budget.one_pass + self.budget.judging

    def _sampled(self, method: Method, hopeful: list[tuple[Variant, Array]]) -> Verdict | None:
        """Tries the product over some inner indices as a floor, for the cheapest variant."""
        assert self.context.matmul
        k, matmul = self.plan.problem.k, self.context.matmul
        most = max(1, min(k // 2, _MOST_SAMPLED // 2))

        def price(option: tuple[Variant, Array]) -> tuple[float, float]:
            size = self._sample_size(option[1])
            return max(size, most), option[0].slowdown + size / k

        variant, threshold = min(hopeful, key=price)
        count = int(min(self._sample_size(threshold), most))
        if self.plan.is_forced:
            count = int(min(max(self._sample_size(threshold), most), k, _MOST_SAMPLED))
        if not self.budget.spend(self._sample_cost(threshold)):
            return None
        inner = floors.weighty_indices(self.a, self.b, count)
        x, y = self.a.magnitudes(None, inner), self.b.magnitudes(None, inner).mT
        least = threshold[..., None, None] * (1 + (count + 8) * float(self.a.info.eps))
        lines = floors.cover_marks(
            lambda rows: matmul(x[..., rows, :], y) <= least, self.a.live, self.b.live
        )
        return lines and _passed(method, variant, self._is_proof, lines)


def _passed(method: Method, variant: Variant, proved: bool, lines: Lines = ([], [])) -> Verdict:
    return Verdict(
        method.on(variant.kernel), rows=lines[0], columns=lines[1], pinned=True, proved=proved
    )


def _is_below(threshold: Array, guess: Array) -> bool:
    return bool(every(threshold < guess))


def _depth(plan: Plan, method: Method) -> int:
    return ceil_div(plan.problem.k, method.tree.grid[1])
