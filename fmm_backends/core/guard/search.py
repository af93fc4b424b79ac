"""Tries ever dearer ways to show that a method keeps the classical entrywise bound.

The need is what every entry of |A′||B′| must reach for its promise to cover the noise. It falls
with shorter chains and with the leaves' own norms. The floor rises with a clipped pass, a look at
the result, or a product over some inner indices.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from fmm_backends.core.dtypes import DTYPES, Array
from fmm_backends.core.guard import floors
from fmm_backends.core.guard.floors import Floors, Lines
from fmm_backends.core.guard.noise import LeafNoise, Noise
from fmm_backends.core.guard.operand import Operand, every
from fmm_backends.core.guard.peek import Peek, peek
from fmm_backends.core.guard.repetition import repetition
from fmm_backends.core.guard.verdict import Setting
from fmm_backends.core.guard.ways import Way, affords, ways
from fmm_backends.core.method import Method
from fmm_backends.core.plan import Plan
from fmm_backends.core.planes import Cut, Plane
from fmm_backends.core.scaling import Factors

Planes = Sequence[Plane]

_MOST_SAMPLED = 512  # inner indices, which keeps that floor's cost quadratic
_HOPE = 0.7  # the worst line of a leaf is less extreme than that of a block


class Clearance(NamedTuple):
    """The terms on which a method may run; `Verdict` explains them."""

    chain: int
    proved: bool
    lines: Lines = ([], [])
    least: Array | None = None


class Trial:
    """One scaling of the operands, named `scaling`. `whole` says that they are whole."""

    def __init__(
        self,
        plan: Plan,
        setting: Setting,
        a: Operand,
        b: Operand,
        factors: Factors | None = None,
        scaling: str = "none",
    ) -> None:
        self.plan, self.setting, self.a, self.b, self.xp = plan, setting, a, b, a.xp
        self.factors, self.scaling, self.whole = factors, scaling, False
        self._noises: dict[tuple[Method, bool], Noise] = {}

    @classmethod
    def unscaled(cls, plan: Plan, setting: Setting, a: Planes, b: Planes) -> "Trial":
        cut = Cut.of(_depth(plan, setting, plan.methods[0]))
        return cls(plan, setting, Operand(a, None, cut), Operand(b, None, cut))

    def under(self, factors: Factors, scaling: str, is_outside: bool = False) -> "Trial":
        """The unscaled operands under factors. `is_outside` says that the inner ones are 1."""
        a, b = (
            x.outside(scale)
            if is_outside and bool(every(x.in_range))
            else Operand(x.planes, scale, x.cut)
            for x, scale in ((self.a, factors.for_a()), (self.b, factors.for_b()))
        )
        trial = Trial(self.plan, self.setting, a, b, factors, scaling)
        trial.whole = self.whole
        return trial

    def _noise(self, method: Method, measures: bool = False) -> Noise:
        if (method, measures) not in self._noises:
            plan, setting, k = self.plan, self.setting, self.plan.problem.k
            how = _depth(plan, setting, method), k // (setting.chunk or k) // setting.across
            self._noises[method, measures] = (
                LeafNoise(self._noise(method))
                if measures
                else Noise(self.a, self.b, method, *how, in_order=plan.engine != "portable")
            )
        return self._noises[method, measures]

    @cached_property
    def _allowance(self) -> float:
        """The promise in roundoffs of the working type, less what is not noise."""
        dtype, named = DTYPES[self.plan.problem.dtype], self.plan.policy.named_scaling
        # Inexact factors round each term seven times. Half precision is held to half a roundoff
        # of its own, since K of them would promise next to nothing.
        allowance: float = (
            self.plan.problem.k - self.setting.spent - (7 if named and named.exact else 0)
        )
        if dtype.kind == "float" and dtype.name != dtype.working and allowance > 1:
            allowance = max(allowance, dtype.roundoff / DTYPES[dtype.working].roundoff / 2)
        return max(allowance, 1e-9) / math.sqrt(len(self.a.planes))  # a modulus has two parts

    def _needing(self, noise: Array) -> Array:
        need = noise / self._allowance
        return self.xp.maximum(need, self.inexact) if self.whole else need

    @cached_property
    def inexact(self) -> Array:
        """From here on, a classical product may round: its terms of one sign fill a significand."""
        least = self.xp.full_like(self.a.top, 4 / float(self.a.info.eps))
        for side in (self.a, self.b):
            if side.scale is not None:
                least = least * self.xp.max(side.scale[0], axis=-1)
        return least

    def is_exact(self, method: Method) -> Array:
        """Whether every sum that `method` forms of whole numbers fits in a significand."""
        alpha, gain = complex(self.setting.alpha), abs(self.setting.alpha)
        is_power = alpha.imag == 0 and math.frexp(gain)[0] == 0.5
        is_whole = alpha.real.is_integer() and alpha.imag.is_integer()
        most = 2 / float(self.a.info.eps) / (1 if is_power else 2 * gain)
        if not method.tree.is_integral or not (is_power or is_whole):
            most = -1
        return every(self._noise(method).largest_sum() <= most)

    def need(self, method: Method, way: Way) -> Array:
        """What every entry of |A′||B′| must exceed under the plan's preset."""
        noise = self._noise(method, way.measures)
        bound = noise.bound(way.chain)
        if self.plan.policy.accuracy != "proved":
            bound = self.xp.minimum(bound, noise.estimate(way.chain, self._repetition))
        return self._needing(bound)

    @cached_property
    def _repetition(self) -> Array:
        return repetition(self.a, self.b)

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
        return peek(self.a, self.b, self.setting.matmul)

    def clearance(self, method: Method) -> Clearance | None:
        """The cheapest terms on which `method` keeps the promise, if there are any."""
        options, is_proof = ways(self.plan, method, bool(self.setting.matmul)), self._is_proof
        first = options[0].chain
        if bool(self.plain.clear(self._needing(self._noise(method).bound(first)))):
            return Clearance(first, True)
        hopeful: list[tuple[Way, Array]] = []
        for way in options:
            if way.measures and not self._is_worth_measuring(method, way):
                continue
            need = self.need(method, way)
            if bool(self.plain.clear(need)):
                return Clearance(way.chain, is_proof)
            if (lines := self._cover(need)) is not None:
                return Clearance(way.chain, is_proof, lines)
            if self._result_will_do(need):
                return Clearance(way.chain, is_proof, least=need)
            if self._sample_may_do(way, need):
                hopeful.append((way, need))
        return self._sampled(hopeful) if hopeful else None

    @property
    def _is_proof(self) -> bool:
        return self.plan.policy.accuracy == "proved"

    def _is_worth_measuring(self, method: Method, way: Way) -> bool:
        """Whether the way would do if the blocks were unrelated, whose norms add in squares."""
        # Over Strassen's leaves, such norms come to about the growth to the power 0.78.
        unrelated = method.growth ** (0.78 - 1)
        if not self._is_proof:
            unrelated = math.sqrt(method.growth) / method.coherent_growth
        need = _HOPE * unrelated * self.need(method, way._replace(measures=False))
        if self._result_will_do(need) or self._sample_may_do(way, need):
            return True
        return bool(self.plain.clear(need)) or self._cover(need) is not None

    def _cover(self, need: Array) -> Lines | None:
        if not _is_below(need, self._ideal):
            return None
        if bool(self._stretched.clear(need)):
            return [], []
        # A clipped floor reaches half the ideal on Gaussian data, and helps little on flatter.
        if _is_below(need, 0.55 * self._ideal) and _is_below(need, self.peek.absolute):
            return self.clipped.cover(need) or self._stretched.cover(need)
        return self._stretched.cover(need)

    def _result_will_do(self, need: Array) -> bool:
        """A guess: the product is wasted if many entries are far below those in the peek."""
        may_do = self.setting.sees_result and _is_below(need, self._ideal)
        return may_do and _is_below(1.5 * need, self.peek.signed)

    def _sample_size(self, need: Array) -> float:
        """The least of many sums of few terms is well under their mean."""
        return 48 + 2.5 * self.plan.problem.k * float(self.xp.max(need / self.peek.absolute))

    def _sample_may_do(self, way: Way, need: Array) -> bool:
        if not self.setting.matmul or not _is_below(need, self._ideal):
            return False
        share = self._sample_size(need) / self.plan.problem.k
        return _is_below(need, self.peek.absolute) and affords(self.plan, way.cost + share)

    def _sampled(self, hopeful: list[tuple[Way, Array]]) -> Clearance | None:
        """Tries the product over some inner indices as a floor, in the way that costs least."""
        assert self.setting.matmul
        k, matmul = self.plan.problem.k, self.setting.matmul
        most = max(1, min(k // 2, _MOST_SAMPLED))

        def price(option: tuple[Way, Array]) -> tuple[float, float]:
            size = self._sample_size(option[1])
            return max(size, most), option[0].cost + size / k

        way, need = min(hopeful, key=price)
        count = most if self.plan.is_forced else int(min(self._sample_size(need), most))
        inner = floors.weighty_indices(self.a, self.b, count)
        x, y = self.a.magnitudes(None, inner), self.b.magnitudes(None, inner).mT
        least = need[..., None, None] * (1 + (count + 8) * float(self.a.info.eps))
        lines = floors.cover_marks(
            lambda rows: matmul(x[..., rows, :], y) <= least, self.a.live, self.b.live
        )
        return lines and Clearance(way.chain, self._is_proof, lines)


def _is_below(need: Array, guess: Array) -> bool:
    return bool(every(need < guess))


def _depth(plan: Plan, setting: Setting, method: Method) -> int:
    return -(-(setting.chunk or plan.problem.k) // (method.tree.grid[1] // setting.across))
