"""The guard's first try on well-scaled real matrices, in plain floats.

Most products pass it. The search makes some 300 small calls to say the same, and each is slow when
the last product has pushed its code out of the caches. This uses the same noise, with the plain
floor of the worst two lines. What it does not settle goes to the search.
"""

import math
from typing import NamedTuple, Protocol, Self

import numpy as np

from fmm_backends.core.dtypes import DTYPES, Matrix
from fmm_backends.core.guard import repetition
from fmm_backends.core.guard.noise import Noise, Sizes
from fmm_backends.core.guard.operand import spread
from fmm_backends.core.guard.verdict import Context, Verdict
from fmm_backends.core.kernels import Kernel
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.routes import Reason
from fmm_backends.core.scanner import Cut, Indices, Limits, Scanner
from fmm_backends.core.summation import Roundings, ceil_div
from fmm_backends.core.tree import Tree

_EDGES = {"float32": 2.0**40, "float64": 2.0**300}  # of Σx², far from either end of the range
_MOST_GAIN, _MOST_TERMS, _FEW_LINES = 2.0**10, 2.0**28, 8
_CLIPPED_SHARE = 0.5  # the most that a clipped floor reaches of the product of two lines' means


class Summary(NamedTuple):
    """The worst of an operand's lines in each respect.

    Attributes:
        top: the largest Σx² of a segment.
        unevenness: the largest Σx²/(Σ|x|)².
        is_whole: whether each line's first segment has a whole number for its Σ|x|.
        flat, norms: as `Scanner.flat`, and the largest of `Scanner.norms` in units of `top`.
    """

    top: float
    least_squares: float
    most_squares: float
    least_total: float
    unevenness: float
    is_whole: float
    flat: float
    norms: list[float]
    checksum: int


class TermSample(NamedTuple):
    """Places within a block. Terms below `least` do no harm, and count as zero.

    Unless `tilt` is zero, the paired kernel's terms are taken too, with A multiplied by that.
    """

    lines: Indices
    inner: Indices
    tilt: float
    least: float


class Summariser(Scanner, Protocol):
    """One real matrix, as (line, inner), which is its own working type."""

    def summary(self, cut: Cut, roundings: Roundings, flat: float) -> Summary: ...

    def clipped_summary(self, cut: Cut, roundings: Roundings, flat: float) -> Summary:
        """After each line is cut off at `floors.CLIP` times its mean magnitude, which is not zero.

        `least_total` is in the entries' units, and the other sizes in those of each line's cut.
        """

    def over(self, array: Matrix) -> "Summariser": ...

    def counts(self, inner: Indices, limits: Limits) -> list[float]:
        """`Scanner.repeats`, unscaled."""

    def leaf_counts(
        self, other: Self, tree: Tree, sample: TermSample, limits: Limits
    ) -> list[float]:
        """The same of some terms of every leaf, weighted as in `repetition.leaf_weights`."""


class ScalarNoise(Noise):
    def __init__(self, a: Summary, b: Summary, method: Method, cut: Cut, eps: float) -> None:
        self._method, self._cut, self._eps = method, cut, eps
        self._in_order = True
        self._unit, self._underflow = math.sqrt(a.top * b.top), 0.0  # which the slack covers here
        self.balance, tilt = None, 1.0
        if method.kernel.is_fast:
            self.balance = round(math.log2(b.most_squares / a.most_squares) / 2)
            tilt = 2.0**self.balance * math.sqrt(a.top / b.top)
        x, y = ([z.norms[0], z.norms[1], math.sqrt(z.norms[2])] for z in (a, b))
        sizes = (method.kernel.noise(p * tilt, q / tilt) for p, q in zip(x, y, strict=True))
        self._known, self._bounds = {method.kernel: Sizes(*sizes)}, {}

    def _of_blocks(self, kernel: Kernel) -> float:
        return float(self._known[kernel].dot)

    def _added(self, leaves: float) -> float:
        return self._method.growth * leaves

    def _added_in_squares(self, squares: float) -> float:
        return self._method.coherent_growth**2 * squares


def _is_usual(plan: Plan, context: Context) -> bool:
    """Whether entries of a middling size keep every sum far from both ends of the range."""
    method = plan.methods[0]
    terms = plan.problem.k * max(method.growth, math.prod(method.operand_growth))
    is_middling = 1 / _MOST_GAIN < abs(context.alpha) < _MOST_GAIN and terms < _MOST_TERMS
    return bool(is_middling and method.kernel.name and not plan.policy.named_scaling)


def applies(plan: Plan, context: Context) -> bool:
    return plan.policy.is_entrywise and plan.methods[0].needs_guard and _is_usual(plan, context)


def by_peaks(plan: Plan, a: Summariser, b: Summariser, context: Context) -> Verdict | None:
    """The verdict of `fast` on middling entries."""
    method, edge = plan.methods[0], _EDGES[plan.problem.dtype] ** 0.5
    if not (plan.policy.accuracy == "fast" and method.needs_guard and _is_usual(plan, context)):
        return None
    x, y = float(a.peak()), float(b.peak())
    if not (1 / edge < x < edge and 1 / edge < y < edge):
        return None
    balance = np.array(round(math.log2(y / x))) if method.kernel.is_fast else None
    return Verdict(method, balance=balance)


def glance(plan: Plan, a: Summariser, b: Summariser, context: Context) -> Verdict | None:
    """The plan's first method with no scaling, if that plainly keeps the entrywise promise.

    After a rehearsal, lines that are too uneven for the plain floor are clipped. The verdict is
    then a refusal if no floor could reach the noise of these operands, unless they were scaled.
    """
    if not applies(plan, context):
        return None
    method, k, dtype = plan.methods[0], plan.problem.k, DTYPES[plan.problem.dtype]
    cut = (how := reading(plan, method))[0]
    x, y = a.summary(*how), b.summary(*how)
    floor = plain_floor(x, y, plan, cut)
    if math.isnan(floor) or not (floor > 0 or context.is_rehearsed):
        return None
    noise, room = ScalarNoise(x, y, method, cut, 2 * dtype.roundoff), k - context.spent
    verdict = Verdict(
        method, pinned=True, balance=None if noise.balance is None else np.array(noise.balance)
    )
    if noise.bound(method.kernel) < floor * room:
        return verdict._replace(proved=True)
    reach = _CLIPPED_SHARE * x.least_total * y.least_total / k if context.is_rehearsed else floor
    if plan.policy.accuracy == "proved" or not noise.estimate(method.kernel, 0.0) < reach * room:
        return Verdict(None, Reason.AT_RISK) if context.is_rehearsed else None
    if noise.estimate(method.kernel, 1.0) < floor * room:
        return verdict
    estimate = noise.estimate(
        method.kernel, _repetition((a, b), (x, y), method, cut, 2 * dtype.roundoff, noise.balance)
    )
    if floor * room <= estimate < reach * room:
        floor = plain_floor(a.clipped_summary(*how), b.clipped_summary(*how), plan, cut)
    return verdict if estimate < floor * room else None


def reading(plan: Plan, method: Method) -> tuple[Cut, Roundings, float]:
    """The arguments of `summary` for a method."""
    cut = Cut.of(ceil_div(plan.problem.k, method.tree.grid[1]))
    return cut, method.kernel.by_segment(*cut, True), repetition.FLAT * cut.length


def few_lines(x: Summariser) -> Matrix:
    lines: Matrix = x.take([*range(0, x.shape[0], ceil_div(x.shape[0], _FEW_LINES))], None)
    return lines


def plain_floor(x: Summary, y: Summary, plan: Plan, cut: Cut) -> float:
    """As `floors.plain`. It is NaN for whole numbers, and for lines that are zero or extreme."""
    dtype, blocks = DTYPES[plan.problem.dtype], ceil_div(plan.problem.k, cut.depth)
    edge, count = _EDGES[dtype.name], blocks * cut.depth
    is_in_range = all(1 / edge < z.least_squares <= z.most_squares < edge for z in (x, y))
    if not is_in_range or (x.is_whole and y.is_whole):
        return math.nan
    slack = 1 + (96 + count / cut.length + blocks) * 2 * dtype.roundoff
    slopes = math.prod(math.sqrt(abs(slack**3 * count * z.unevenness - 1)) for z in (x, y))
    return x.least_total * y.least_total / (count * slack**2) * (1 - slopes)


def _repetition(
    sides: tuple[Summariser, Summariser],
    summaries: tuple[Summary, Summary],
    method: Method,
    cut: Cut,
    eps: float,
    balance: int | None,
) -> float:
    """The largest of all the shares that `repetition` weighs, whatever the other operand does."""
    k, grid = sides[0].shape[1], method.tree.grid
    fewest = min(x.shape[0] // parts for x, parts in zip(sides, grid[::2], strict=True))
    if method.tree.leaves > repetition.MOST_LEAVES or not fewest or cut.depth < 64:
        return 1.0
    shift = sum(x.checksum for x in summaries)
    units = [math.sqrt(x.top / cut.length) for x in summaries]

    def places(count: int, among: int) -> list[int]:
        return [(index + shift) % among for index in spread(count, among)]

    def limits(unit: float) -> Limits:
        return repetition.limits(unit, 2.0 ** math.frexp(unit)[1] * eps / 2, eps)

    inner, unit = places(repetition.ENTRIES, cut.depth), units[0] * units[1]
    tilt, least = 0.0 if balance is None else 2.0**balance, unit / 8 * bool(method.tree.levels)
    sample = TermSample(places(repetition.PAIRS, fewest), inner, tilt, least)
    counts = [sides[0].leaf_counts(sides[1], method.running_tree, sample, limits(unit))[:3]]
    at = places(len(inner), k)
    counts += [side.counts(at, limits(own)) for side, own in zip(sides, units, strict=True)]
    shares = [x.flat * cut.length / k for x in summaries]
    for found, count in zip(counts, (len(inner), len(at), len(at)), strict=True):
        shares += [
            (x - by) / (count - 1 - by) for x, by in zip(found, repetition.BY_CHANCE, strict=False)
        ]
    return min(1.0, max(shares))
