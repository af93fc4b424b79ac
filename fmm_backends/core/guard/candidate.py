"""Tries ever dearer ways to show that a method keeps the classical entrywise bound.

The threshold is what every entry of |A′||B′| must reach for its promise to cover the noise. It
falls with shorter chains and with the leaves' own norms. The floor rises with a clipped pass, a
look at the result, or a product over some inner indices.
"""

import math
from collections.abc import Sequence
from functools import cached_property

from fmm_backends.core.dtypes import DTYPES, Array
from fmm_backends.core.guard import floors, trial
from fmm_backends.core.guard.budget import FEWEST_SAMPLED, Budget, Variant, variants
from fmm_backends.core.guard.exactness import Grids
from fmm_backends.core.guard.floors import Floors, Lines
from fmm_backends.core.guard.noise import LeafNoise, Noise
from fmm_backends.core.guard.operand import Operand, every
from fmm_backends.core.guard.preview import Preview
from fmm_backends.core.guard.repetition import checksum, repetition
from fmm_backends.core.guard.verdict import Context, Verdict
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.routes import Reason
from fmm_backends.core.scaling import Factors
from fmm_backends.core.scanner import Cut, Scanner
from fmm_backends.core.summation import ceil_div

Scanners = Sequence[Scanner]

_MOST_SAMPLED = 1024  # inner indices, which keeps that floor's cost quadratic
_CLIPPED_REACH = 0.55  # of the ideal floor, on Gaussian data; clipping helps little on flatter


class Candidate:
    """One scaling of the operands, named `scaling`. `grids` are the unscaled operands'."""

    grids: Grids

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
        self._unscaled = a, b
        self._noises: dict[tuple[Method, bool], Noise] = {}
        self._plainly_clear: dict[Method, Verdict | None] = {}
        self._biased: set[Method] = set()  # whose trials have belied the estimate

    @classmethod
    def unscaled(cls, plan: Plan, context: Context, a: Scanners, b: Scanners) -> "Candidate":
        cut = Cut.of(min(_depth(plan, method) for method in plan.methods))
        return cls(plan, context, Operand(a, None, cut), Operand(b, None, cut), Budget(plan))

    def under(self, factors: Factors, scaling: str, is_outside: bool = False) -> "Candidate":
        """The unscaled operands under factors. `is_outside` says that the inner ones are 1."""
        sides = []
        for side, scale in ((self.a, factors.for_a()), (self.b, factors.for_b())):
            if is_outside and bool(every(side.in_range)):
                sides.append(side.outside(scale))
            else:
                sides.append(Operand(side.scanners, scale, side.cut))
        candidate = Candidate(
            self.plan, self.context, sides[0], sides[1], self.budget, factors, scaling
        )
        candidate.grids, candidate._unscaled = self.grids, self._unscaled
        return candidate

    def _noise(self, method: Method, measures: bool = False) -> Noise:
        if (method, measures) not in self._noises:
            depth, in_order = _depth(self.plan, method), self.plan.is_staged
            self._noises[method, measures] = (
                LeafNoise(self._noise(method))
                if measures
                else Noise(self.a, self.b, method, depth, in_order)
            )
        return self._noises[method, measures]

    def balance(self, method: Method) -> Array | None:
        return self._noise(method).balance

    def is_exact(self, method: Method, grids: tuple[Array, Array] | None = None) -> Array:
        """Whether every sum that `method` forms fits in a significand.

        A′ and B′ must be multiples of `grids`, or by default whole.
        """
        alpha, gain = complex(self.context.alpha), abs(self.context.alpha)
        is_power = alpha.imag == 0 and math.frexp(gain)[0] == 0.5
        is_whole = alpha.real.is_integer() and alpha.imag.is_integer()
        most = 2 / float(self.a.info.eps) / (1 if is_power else 2 * gain)
        if not method.tree.is_integral or not (is_power or is_whole):
            most = -1
        if method.kernel.splitting:  # of two factors, one must fit in a piece
            most = min(most, 2.0**22)
        return every(self._noise(method).largest_sum(grids) <= most)

    @cached_property
    def allowance(self) -> float:
        """The promise in roundoffs of the working type, less what is not noise."""
        dtype = DTYPES[self.plan.problem.dtype]
        spent = self.context.spent + self.plan.policy.scaling_roundings
        return max(dtype.allowance(self.plan.problem.k - spent), 1e-9)

    @cached_property
    def _least_inexact(self) -> Array:
        return self.grids.least_inexact(self.a, self.b)

    def _threshold_for(self, noise: Array) -> Array:
        return self.xp.maximum(noise / self.allowance, self._least_inexact)

    def _needs_proof(self, method: Method) -> bool:
        return self.plan.policy.accuracy == "proved" or not method.kernel.has_estimate

    def threshold(self, method: Method, variant: Variant, share: float | None = None) -> Array:
        """What every entry of |A′||B′| must exceed, if that `share` of the terms round alike.

        By default the share is found from the data.
        """
        noise = self._noise(method, bool(variant.measuring))
        bound = noise.bound(variant.kernel)
        if self._needs_proof(method):
            return self._threshold_for(bound)
        if method in self._biased or method.tree.leaves > trial.MOST_LEAVES:
            share = 1.0
        estimate = noise.estimate(variant.kernel, self._repetition if share is None else share)
        return self._threshold_for(self.xp.minimum(bound, estimate))

    @cached_property
    def _repetition(self) -> Array:
        return repetition(self.a, self.b, self.shift)

    @cached_property
    def shift(self) -> int | Array:
        """It moves the samples."""
        return int(checksum(*self._unscaled))

    def tried(self, verdict: Verdict) -> trial.Trial:
        return trial.Trial(self.a, self.b, verdict, self.shift, self.context.multiply)

    @cached_property
    def plain(self) -> Floors:
        return Floors(floors.plain, self.a, self.b)

    @cached_property
    def clipped(self) -> Floors:
        return Floors(floors.clipped, self.a, self.b)

    @cached_property
    def _stretched(self) -> Floors:
        return Floors(floors.stretched, self.a, self.b)

    @cached_property
    def _ideal(self) -> Array:
        return floors.ideal(self.a, self.b)

    @cached_property
    def preview(self) -> Preview:
        return Preview(self.a, self.b, self.context.matmul)

    @property
    def evenness(self) -> float:
        """How large a low entry of |A′||B′| is likely to be beside the noise."""
        return float(self.xp.min(self._ideal / (self.a.top**0.5 * self.b.top**0.5)))

    def plainly_clear(self, method: Method) -> Verdict | None:
        """The terms on which the plain floor covers the noise, at no further cost, if it does."""
        if method not in self._plainly_clear:
            self._plainly_clear[method] = self._on_the_plain_floor(method)
        return self._plainly_clear[method]

    def _on_the_plain_floor(self, method: Method) -> Verdict | None:
        variant, plain = Variant(method.kernel), self.plain
        if not bool(plain.clear(self._least_inexact)):
            return None
        threshold = self._threshold_for(self._noise(method).bound(variant.kernel))
        if bool(plain.clear(threshold)):
            return self.passed(method, variant, threshold)._replace(proved=True)
        if self._needs_proof(method) or not bool(plain.clear(self.threshold(method, variant, 0.0))):
            return None
        for share in (1.0, None):  # the worst case spares a look for the real one
            if bool(plain.clear(threshold := self.threshold(method, variant, share))):
                return self.passed(method, variant, threshold)
        return None

    def verdict(self, method: Method) -> Verdict:
        """The cheapest terms on which `method` keeps the promise, if the budget finds any."""
        found = self._cleared(method)
        if found is None:
            return Verdict(None, Reason.WHOLE if self.grids.are_whole else Reason.AT_RISK)
        found = found.repairing(*self.grids.repairs)._replace(balance=self.balance(method))
        is_estimated = not (found.proved or method in self._biased)
        is_limited = self.plan.limits_typical_error
        if not (is_estimated or is_limited) or method.tree.leaves > trial.MOST_LEAVES:
            return found
        errors = self.tried(found)
        if is_limited and not errors.is_typical():
            return Verdict(None, Reason.UNTYPICAL)
        assert found.threshold is not None
        if is_estimated and not errors.is_within(found.threshold * self.allowance):
            self._biased.add(method)
            self._plainly_clear.pop(method, None)
            return self.verdict(method)
        return found

    def _cleared(self, method: Method) -> Verdict | None:
        budget = self.budget
        is_read = self.a.has_energies(_depth(self.plan, method))
        if not is_read and not budget.spend(budget.one_pass):
            return None
        if found := self.plainly_clear(method):
            return found
        hopeful: list[tuple[Variant, Array]] = []
        for variant in variants(self.plan, method):
            if not budget.allows(variant.slowdown):
                continue
            if variant.measuring and not self._measures(method, variant):
                continue
            if not self._is_in_reach(variant, self.threshold(method, variant, 0.0)):
                continue
            threshold = self.threshold(method, variant)
            if bool(self.plain.clear(threshold)):
                return self.passed(method, variant, threshold)
            if (lines := self._cover(method, threshold)) is not None:
                return self.passed(method, variant, threshold).repairing(*lines)
            if self._result_will_do(variant, threshold):
                return self.passed(method, variant, threshold)._replace(awaits_result=True)
            if self._sample_may_do(variant, threshold):
                hopeful.append((variant, threshold))
        return self._sampled(method, hopeful) if hopeful else None

    def _is_in_reach(self, variant: Variant, threshold: Array) -> bool:
        """Whether some floor that the budget allows might cover it."""
        if bool(self.plain.clear(threshold)):
            return True
        if not _is_below(threshold, self._ideal):
            return False
        if self.budget.is_ample or _is_below(threshold, self.preview.clipped):
            return True
        return self._result_will_do(variant, threshold) or self._sample_may_do(variant, threshold)

    def passed(self, method: Method, variant: Variant, threshold: Array) -> Verdict:
        proved = self._needs_proof(method)
        return Verdict(
            method.on(variant.kernel), fixed_order=True, proved=proved, threshold=threshold
        )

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
        if not self._needs_proof(method):
            # Less, as the worst line of a leaf is less extreme than that of a block.
            unrelated = 0.7 * math.sqrt(method.growth) / method.coherent_growth
        threshold = 0.9 * unrelated * self.threshold(method, variant._replace(measuring=0.0))
        if self._result_will_do(variant, threshold) or self._sample_may_do(variant, threshold):
            return True
        return bool(self.plain.clear(threshold)) or self._cover(method, threshold) is not None

    def _cover(self, method: Method, threshold: Array) -> Lines | None:
        """The lines to recompute, if a floor from stretches of the lines covers the rest."""
        if not _is_below(threshold, self._ideal):
            return None
        is_ample = self.budget.is_ample
        if is_ample and bool(self._stretched.clear(threshold)):
            return [], []
        is_clipped = "clipped" in vars(self) or self._clips(method, threshold)
        lines = self.clipped.cover(threshold) if is_clipped else None
        return self._stretched.cover(threshold) if lines is None and is_ample else lines

    def _clips(self, method: Method, threshold: Array) -> bool:
        """Whether a clipped pass is likely to do, and is now paid for."""
        if not _is_below(threshold, _CLIPPED_REACH * self._ideal):
            return False
        guess = self.preview.absolute if self.budget.is_ample else self.preview.clipped
        return _is_below(threshold, guess) and self.budget.spend_on_clipping(method)

    def _result_will_do(self, variant: Variant, threshold: Array) -> bool:
        """A guess: the product is wasted if many entries are far below those in the preview."""
        if not (
            self.context.sees_result and self.budget.allows(variant.slowdown + self.budget.judging)
        ):
            return False
        return _is_below(threshold, self._ideal) and _is_below(threshold, self.preview.signed)

    def _sample_size(self, threshold: Array) -> float:
        """The least of many sums of few terms is well under their mean."""
        share = float(self.xp.max(threshold / self.preview.absolute))
        return FEWEST_SAMPLED + 2.5 * self.plan.problem.k * share

    def _sample_may_do(self, variant: Variant, threshold: Array) -> bool:
        if not self.budget.has(self.budget.sampling(FEWEST_SAMPLED)):
            return False
        if not (_is_below(threshold, self._ideal) and _is_below(threshold, self.preview.absolute)):
            return False
        return self.budget.has(
            variant.slowdown + self.budget.sampling(self._sample_size(threshold))
        )

    def _sampled(self, method: Method, hopeful: list[tuple[Variant, Array]]) -> Verdict | None:
        """Tries the product over some inner indices as a floor, for the cheapest variant."""
        k, matmul = self.plan.problem.k, self.context.matmul
        most = max(1, min(k // 2, _MOST_SAMPLED // 2))

        def price(option: tuple[Variant, Array]) -> tuple[float, float]:
            size = self._sample_size(option[1])
            return max(size, most), option[0].slowdown + size / k

        variant, threshold = min(hopeful, key=price)
        size = self._sample_size(threshold)
        count = int(
            min(max(size, most), k, _MOST_SAMPLED) if self.plan.is_forced else min(size, most)
        )
        if not self.budget.spend(self.budget.sampling(size)):
            return None
        inner = floors.weighty_indices(self.a, self.b, count)
        x, y = self.a.magnitudes(None, inner), self.b.magnitudes(None, inner).mT
        least = threshold[..., None, None] * (1 + (count + 8) * float(self.a.info.eps))
        lines = floors.cover_marks(
            lambda rows: matmul(x[..., rows, :], y) <= least, self.a.live, self.b.live
        )
        return lines and self.passed(method, variant, threshold).repairing(*lines)


def _is_below(threshold: Array, guess: Array) -> bool:
    return bool(every(threshold < guess))


def _depth(plan: Plan, method: Method) -> int:
    return ceil_div(plan.problem.k, method.tree.grid[1])
