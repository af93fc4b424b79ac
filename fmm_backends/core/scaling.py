"""Diagonal scaling: C = R·(A′·B′)·S with A′ = R⁻¹·A·D and B′ = D⁻¹·B·S⁻¹.

Nothing here forms A′ or B′: the engines apply the factors. Only `candidates` and the early exit
of `named` branch on data, so the rest can be traced.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from array_api_compat import array_namespace

from fmm_backends.core.dtypes import Array
from fmm_backends.core.policy import Scaling
from fmm_backends.core.scanner import Moments, Scale, Scanner, constant, moments_of

Norm = Callable[[Moments], Array]

_MOST_ROUNDS = 4
_IDLE_SPREAD = 2.0  # a step whose factors differ by less than this is not worth its pass
_POOR_OVERLAP = 1 / 8  # below 1/_IDLE_SPREAD², so that the inside step is never idle then


class Factors(NamedTuple):
    """The diagonals of R, D and S. A zero marks a line that adds nothing to the product."""

    rows: Array
    inner: Array
    columns: Array

    def if_needed(self) -> "Factors | None":
        """None if they are all 1."""
        xp = array_namespace(*self)
        return None if all(bool(xp.all(factor == 1)) for factor in self) else self

    def for_a(self) -> tuple[Array, Array]:
        """What A's rows and then its columns are multiplied by, in that order."""
        return _reciprocal(self.rows), self.inner

    def for_b(self) -> tuple[Array, Array]:
        """What B's columns and then its rows are multiplied by, in that order."""
        return _reciprocal(self.columns), _reciprocal(self.inner)


def _reciprocal(x: Array) -> Array:
    xp = array_namespace(x)
    return xp.where(x > 0, 1 / xp.where(x > 0, x, 1.0), 0.0)


@cache
def _exponent_limits(bits: int) -> tuple[int, int]:
    """The largest exponents of outer and inner factors.

    Outer factors and their reciprocals stay normal. Inner ones leave room for a significand, so
    that what underflows between the two multiplications is below the roundoff of A′ or B′.
    """
    info = np.finfo(f"float{bits}")
    return -info.minexp, -info.minexp - info.nmant - 3


@cache
def _powers_of_two(limit: int) -> Array:
    return np.ldexp(1.0, np.arange(-limit, limit + 1))


def _settled(x: Array, *, inner: bool, exact: bool) -> Array:
    """Positive `x` brought within the limits, and to the nearest power of two unless `exact`."""
    xp = array_namespace(x)
    limit = _exponent_limits(xp.finfo(x.dtype).bits)[inner]
    x = xp.where(x > 2.0**-limit, xp.where(x < 2.0**limit, x, 2.0**limit), 2.0**-limit)
    if exact:
        return x
    # From a table, because no library promises that pow or exp2 is exact.
    table = constant(_powers_of_two(limit), x, x.dtype)
    index = xp.astype(xp.round(xp.log2(x)) + limit, xp.int32)
    return xp.reshape(xp.take(table, xp.reshape(index, (-1,)), axis=0), x.shape)


def _updated(factor: Array, step: Array, *, inner: bool, exact: bool, least: Array = None) -> Array:
    xp, wanted = array_namespace(factor), factor * step
    wanted = wanted if least is None else xp.where(wanted > least, wanted, least)
    return xp.where(factor > 0, _settled(wanted, inner=inner, exact=exact), 0.0)


def squares_hold(moments: Moments) -> Array:
    """Whether each line's sum of squares is far from overflow and underflow."""
    xp = array_namespace(moments.peak)
    edge = float(xp.finfo(moments.peak.dtype).max) ** (1 / 3)
    return (moments.peak == 0) | ((moments.peak > 1 / edge) & (moments.peak < edge))


def max_norm(moments: Moments) -> Array:
    """The paper's norm of each line."""
    return moments.peak


def two_norm(moments: Moments) -> Array:
    """The 2-norm of each line; its peak where the squares are out of range."""
    xp = array_namespace(moments.peak)
    return xp.where(squares_hold(moments), xp.sqrt(moments.squares), moments.peak)


class Side:
    """A′ or B′, as an operand and its factors. Its moments are read when first needed."""

    def __init__(self, scanners: Sequence[Scanner], scale: Scale = None) -> None:
        self.scanners, self.scale = scanners, scale

    @cached_property
    def _moments(self) -> tuple[Moments, Moments]:
        return moments_of(self.scanners, self.scale)

    @cached_property
    def lines(self) -> Moments:
        """Of the rows of A′ or the columns of B′."""
        return self._moments[0]

    @property
    def across(self) -> Moments:
        """Of the columns of A′ or the rows of B′."""
        return self._moments[1]


class Scaled:
    """A pair of operands under some factors. Steps return a new pair."""

    def __init__(
        self,
        a: Side,
        b: Side,
        factors: Factors,
        name: str,
        shared: Array,
        peaks: tuple[Array, Array],
    ) -> None:
        self.a, self.b, self.factors, self.name = a, b, factors, name
        self._peaks = peaks  # of the unscaled lines
        self._shared = shared  # the inner indices at which neither A nor B is all zero
        self.xp = array_namespace(shared)

    @classmethod
    def unscaled(cls, a_scanners: Sequence[Scanner], b_scanners: Sequence[Scanner]) -> "Scaled":
        """Factors of one, and of zero for zero lines, whose products must be exact zeros."""
        a, b = Side(a_scanners), Side(b_scanners)
        xp = array_namespace(a.lines.peak)
        rows, columns = (xp.astype(s.lines.peak != 0, s.lines.peak.dtype) for s in (a, b))
        shared = (a.across.peak != 0) & (b.across.peak != 0)
        inner = xp.ones_like(xp.astype(shared, rows.dtype))
        return cls(
            a, b, Factors(rows, inner, columns), "none", shared, (a.lines.peak, b.lines.peak)
        )

    def under(self, factors: Factors, name: str) -> "Scaled":
        """The same operands under other factors."""
        a, b = Side(self.a.scanners, factors.for_a()), Side(self.b.scanners, factors.for_b())
        return Scaled(a, b, factors, name, self._shared, self._peaks)

    def outside_step(self, norm: Norm) -> tuple[Array, Array]:
        """The factors r′ and s′ that give the rows of A′ and the columns of B′ norm one."""
        rows, columns = norm(self.a.lines), norm(self.b.lines)
        return self.xp.where(rows > 0, rows, 1.0), self.xp.where(columns > 0, columns, 1.0)

    def inside_step(self, norm: Norm) -> Array:
        """The factors p′ that give column k of A′ and row k of B′ the same norm."""
        xp, a, b = self.xp, norm(self.a.across), norm(self.b.across)
        both = (a > 0) & (b > 0)
        return xp.sqrt(xp.where(both, b, 1.0)) / xp.sqrt(xp.where(both, a, 1.0))

    def outside(self, step: tuple[Array, Array], name: str, exact: bool = False) -> "Scaled":
        """The pair after an outside step."""
        # An entry must stay finite under its outer factor, even if its inner one is then zero.
        share = 4 * float(self.xp.finfo(step[0].dtype).smallest_normal)
        sides = zip((self.factors.rows, self.factors.columns), step, self._peaks, strict=True)
        rows, columns = (
            _updated(factor, by, inner=False, exact=exact, least=share * peak)
            for factor, by, peak in sides
        )
        return self.under(self.factors._replace(rows=rows, columns=columns), name)

    def inside(self, step: Array, name: str, exact: bool = False) -> "Scaled":
        """The pair after an inside step, which also drops the inner indices that add nothing."""
        inner = _updated(self.factors.inner, step, inner=True, exact=exact)
        inner = self.xp.where(self._shared, inner, 0.0)
        return self.under(self.factors._replace(inner=inner), name)

    def rounded(self) -> "Scaled":
        """The pair with every factor rounded to a power of two."""
        rows, inner, columns = (
            _updated(factor, 1.0, inner=i == 1, exact=False)
            for i, factor in enumerate(self.factors)
        )
        return self.under(Factors(rows, inner, columns), self.name)

    def where(self, condition: Array, other: "Scaled", name: str) -> "Scaled":
        """This pair's factors if `condition` holds, else the other's, with no branch."""
        pairs = zip(self.factors, other.factors, strict=True)
        return self.under(Factors(*(self.xp.where(condition, x, y) for x, y in pairs)), name)

    @cached_property
    def evenness(self) -> Array:
        """How small the least of |A′||B′| can be expected to be beside the rounding noise.

        The noise goes with the largest 2-norms of any lines, and an entry with its own lines'
        1-norms. The result is in [0, 1]; scaling helps when it makes this larger.
        """
        xp, score = self.xp, 1.0 / (len(self.a.scanners) * self.a.scanners[0].shape[-1])
        for side, factor in ((self.a, self.factors.rows), (self.b, self.factors.columns)):
            largest = xp.max(two_norm(side.lines), axis=-1)
            least = xp.min(xp.where(factor > 0, side.lines.total, xp.inf), axis=-1)
            score = score * xp.where(xp.all(squares_hold(side.lines)), least / largest, 0.0)
        return xp.min(xp.where(score < 1, score, 1.0))

    @property
    def overlap(self) -> Array:
        """mean(a·b) / (mean a · mean b), of the norms of the columns of A′ and the rows of B′.

        It is 1 if either is level, and small if each is large only where the other is small.
        """
        xp, shares = self.xp, []
        for side in (self.a, self.b):
            norms = xp.where(self._shared, two_norm(side.across), 0.0)
            for whole in (xp.max, xp.sum):  # in two steps, so that the sum cannot overflow
                divisor = whole(norms, axis=-1, keepdims=True)
                norms = norms / xp.where(divisor > 0, divisor, 1.0)
            shares.append(norms)
        count = xp.sum(xp.astype(self._shared, norms.dtype), axis=-1)
        return xp.max(xp.where(count > 0, count * xp.sum(shares[0] * shares[1], axis=-1), 1.0))


def named(start: Scaled, scaling: Scaling, traced: bool = False) -> Scaled:
    """The paper's alternating scaling by maxima, with its stopping test."""
    xp, name, tau = start.xp, str(scaling), scaling.tau
    # Rounding at every step could keep the test from ever passing, so then it waits to the end.
    exact = scaling.exact or tau is not None
    pair, outside, tested, done = start, scaling.first == "outside", False, None
    for _ in range(scaling.steps or _most_steps(start, tau or 1.0)):
        slack = 1 + (tau or 0.0)
        if outside:
            rows, columns = pair.outside_step(max_norm)
            after = pair.outside((rows, columns), name, exact)
            close = xp.all(rows >= slack**-0.5) & xp.all(columns >= slack**-0.5)
        else:
            step = pair.inside_step(max_norm)
            after = pair.inside(step, name, exact)
            close = xp.all((step >= slack**-0.25) & (step <= slack**0.25))
        pair = pair.where(done, after, name) if traced and done is not None else after
        if tested and tau is not None:
            done = close if done is None else done | close
            if not traced and bool(done):
                break
        tested, outside = tested or outside, not outside  # the test starts after an outside step
    return pair.rounded() if exact and not scaling.exact else pair


def _most_steps(start: Scaled, tau: float) -> int:
    """The logarithms of the steps' factors halve each round, from at most the dtype's range."""
    info = start.xp.finfo(start.factors.rows.dtype)
    wanted = max(math.log1p(min(tau, 1.0)) / 4, float(info.eps))
    return 2 * math.ceil(math.log2(math.log(float(info.max)) / wanted)) + 3


def candidates(start: Scaled) -> Iterator[Scaled]:
    """The unscaled pair, then ever more scaled ones for as long as that is predicted to help.

    They scale by 2-norms, which the rounding noise follows more closely than it does maxima.
    """
    yield (pair := start)
    is_even = all(map(_is_idle, start.outside_step(two_norm), (start.a, start.b)))
    # An outside step cannot cure a poor overlap, and starting inside then saves two passes.
    if not is_even and not bool(start.overlap < _POOR_OVERLAP):
        yield (pair := _after_outside(start, "outside"))
    for _ in range(_MOST_ROUNDS):
        step = pair.inside_step(two_norm)
        if bool(pair.xp.max(step) < _IDLE_SPREAD * pair.xp.min(step)):
            return
        before, pair = pair, _after_outside(pair.inside(_centred(step), "repeated"), "repeated")
        yield pair
        if not bool(pair.evenness >= 2 * before.evenness):
            return


def _centred(step: Array) -> Array:
    """`step` times the constant that keeps most of it clear of the midpoints between powers of two.

    Lines that are alike would otherwise round two ways, and end up a factor of two apart.
    """
    xp = array_namespace(step)
    angles = xp.log2(step) * (2 * math.pi)
    sine, cosine = (xp.sum(f(angles), axis=-1, keepdims=True) for f in (xp.sin, xp.cos))
    return step * 2.0 ** (xp.atan2(sine, cosine) / (-2 * math.pi))


def _outside(pair: Scaled, name: str) -> Scaled:
    rows, columns = pair.outside_step(two_norm)
    return pair.outside((_centred(rows), _centred(columns)), name)


def levelling(norms: Array) -> Array | None:
    """Powers of two near these lines' norms, and 0 for zero lines; None if they are alike."""
    xp = array_namespace(norms)
    if bool(xp.max(norms) < _IDLE_SPREAD * xp.min(xp.where(norms > 0, norms, xp.inf))):
        return None
    step = _settled(_centred(xp.where(norms > 0, norms, 1.0)), inner=False, exact=False)
    return xp.where(norms > 0, step, 0.0)


def _is_idle(step: Array, side: Side) -> bool:
    xp, live = array_namespace(step), side.lines.peak > 0
    largest, least = xp.max(xp.where(live, step, 0.0)), xp.min(xp.where(live, step, xp.inf))
    return bool(xp.all(squares_hold(side.lines)) & (largest < _IDLE_SPREAD * least))


def _after_outside(pair: Scaled, name: str) -> Scaled:
    """An outside step only multiplies each line's moments, so it needs no pass to know them."""
    after, xp = _outside(pair, name), pair.xp
    for old, new, was, now in (
        (pair.a, after.a, pair.factors.rows, after.factors.rows),
        (pair.b, after.b, pair.factors.columns, after.factors.columns),
    ):
        if bool(xp.all(squares_hold(old.lines))):
            new.lines = old.lines.times(was / xp.where(now > 0, now, 1.0))
    return after


def best(start: Scaled, traced: bool = False, is_forced: bool = True) -> Scaled:
    """The candidate predicted to be the most accurate; an earlier one unless clearly beaten.

    A traced one cannot stop early, so it has only an outside step unless it `is_forced`.
    """
    if not traced:
        chosen, *others = candidates(start)
        for pair in others:
            chosen = pair if bool(pair.evenness > 1.25 * chosen.evenness) else chosen
        return chosen
    chosen, pair = start, _outside(start, "auto")
    for turn in range(_MOST_ROUNDS if is_forced else 1):
        if turn:
            pair = _outside(pair.inside(_centred(pair.inside_step(two_norm)), "auto"), "auto")
        chosen = pair.where(pair.evenness > 1.25 * chosen.evenness, chosen, "auto")
    return chosen
