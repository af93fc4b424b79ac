"""What multiplies a leaf: the order in which it adds, and so what it rounds and what it costs."""

from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, NamedTuple

from fmm_backends.core.brent import Shape
from fmm_backends.core.dtypes import DTYPES, Array, DType
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.summation import (
    Roundings,
    by_segment,
    ceil_div,
    chained_variance,
    piece,
    runs,
)

BLAS_CHAIN = 256  # the products that a BLAS adds in a row; from 192 to 512 have been seen
_LONGEST_BLAS_CHAIN = 512

# For the split kernel. A line is scaled to a peak in [2¹⁴, 2¹⁵), unless that is under LEAST_PEAK.
# Entries that are then under TINY have an absolute error, and each costs a sum under _TINY_COST.
LEAST_PEAK, TINY, _TINY_COST = 2.0**-100, 2.0**-13, 2.0**-18
DEEPEST_SPLIT = 1 << 22  # so that K·u ≤ 1/4
_BLOCK = 32  # products: a whole number of a tensor core's blocks

_SLOWDOWNS = {128: 0.0, 64: 0.025, 32: 0.075}  # shorter chains round less, and take this much more


@dataclass(frozen=True)
class Kernel:
    """Another library's product, which adds the whole depth in an order of its own.

    Ours are its subclasses, and have a `name`.

    Attributes:
        is_fast: whether it lacks the classical bound.
        splitting: the roundoffs that a term loses if the operands are split into narrower pieces.
        truncation: those that one addition within a chain may lose: 2 if it chops, and 1 if it
            rounds to nearest.
    """

    name: ClassVar[str | None] = None
    label: ClassVar[str | None] = None  # what a report calls it, if not its engine's name
    is_fast: ClassVar[bool] = False
    splitting: ClassVar[int] = 0
    truncation: ClassVar[float] = 1
    chain: int = 1 << 40

    @property
    def is_ours(self) -> bool:
        """Whether its order of additions is known, and is the same for every entry."""
        return self.name is not None

    @property
    def has_estimate(self) -> bool:
        """Whether its errors may be taken as independent and of zero mean.

        Chopping errs one way. A fast kernel lets one line steer its roundings.
        """
        return self.truncation == 1 and not self.is_fast

    def chains(self, depth: int) -> list[list[range]]:
        """The inner indices of each chain of each piece."""
        return [[range(depth)]]

    def roundings(self, depth: int) -> float:
        """How often it may round a term."""
        return depth

    @lru_cache(maxsize=256)  # noqa: B019, as there are only a few kernels
    def by_segment(self, depth: int, length: int, in_order: bool) -> Roundings:
        """The same for each segment of the depth. In order is the worst that a library can do."""
        return by_segment(
            self.chains(depth),
            length,
            in_order or not self.is_ours,
            own=1 + self.splitting,
            added=self.truncation,
        )

    def noise(self, x: Array, y: Array) -> Array:
        """A bound on the sum of the magnitudes that it adds, given two lines' squared norms."""
        return (x * y) ** 0.5

    def variance(self, depth: int) -> float:
        """The mean square of its error for each term, if those are independent and of zero mean.

        Each addition errs in proportion to the running sum, whose square grows with its terms.
        """
        return chained_variance(depth, _LONGEST_BLAS_CHAIN)

    def variants(self) -> dict["Kernel", float]:
        """Itself and its versions that round less, with the share of time that each adds."""
        return {self: 0.0}


@dataclass(frozen=True)
class Plain(Kernel):
    """Adds `chain` products in a row, the chains to make a piece, and the pieces."""

    name: ClassVar[str] = "plain"
    chain: int = 128

    def chains(self, depth: int) -> list[list[range]]:
        return [runs(whole, self.chain) for whole in runs(range(depth), piece(depth))]

    def roundings(self, depth: int) -> float:
        chain, length = self.chain, piece(depth)
        sums = ceil_div(min(depth, length), chain) + ceil_div(depth, length) - 2
        return self.splitting + self.truncation * min(depth, chain) + sums

    def variants(self) -> dict[Kernel, float]:
        own = _SLOWDOWNS[self.chain]
        return {
            type(self)(chain): x - own for chain, x in _SLOWDOWNS.items() if chain <= self.chain
        }

    def variance(self, depth: int) -> float:
        length = min(depth, piece(depth))
        return chained_variance(length, self.chain) + depth / length / 2

    def tile(self, working: str, machine: Machine) -> tuple[int, int]:
        """What a leaf's rows and columns are padded to."""
        return machine.tile[0], machine.tile[1] // DTYPES[working].itemsize

    def seconds(self, leaf: Shape, working: str, machine: Machine) -> float:
        """On one thread. Ending a chain takes as long as two steps, and a piece as eight."""
        (m, k, n), (rows, lanes) = leaf, self.tile(working, machine)
        steps = k + 2 * ceil_div(k, self.chain) + 8 * ceil_div(k, piece(k))
        flops = 2 * ceil_div(m, rows) * rows * steps * ceil_div(n, lanes) * lanes
        return flops / machine.rates[f"kernel.{working}"]


@dataclass(frozen=True)
class Paired(Plain):
    """Takes two terms of every three as a pair: a₀b₀ + a₁b₁ = (a₀ + b₁)(a₁ + b₀) − a₀a₁ − b₀b₁.

    A chain starts from minus the sums of a₀a₁ and b₀b₁. So each of its running sums is made of the
    terms so far and of those corrections to come, and is at most (‖a‖² + ‖b‖²)/2 over the chain.
    Roundings are counted in that unit; docs/proof.md derives each count.
    """

    name: ClassVar[str] = "paired"
    label: ClassVar[str] = "our paired kernel"
    is_fast: ClassVar[bool] = True

    def _counts(self, depth: int) -> tuple[int, int]:
        """A chain's roundings of its running sum, and those of its products and their parts."""
        steps = ceil_div(min(depth, self.chain), 16) * 16
        products, factors, corrections = 2, 13, ceil_div(steps // 3, 4) + 3
        return steps - steps // 3 + 1, products + factors + corrections

    def roundings(self, depth: int) -> float:
        return super().roundings(depth) - min(depth, self.chain) + sum(self._counts(depth))

    @lru_cache(maxsize=256)  # noqa: B019
    def by_segment(self, depth: int, length: int, in_order: bool) -> Roundings:
        return by_segment(self.chains(depth), length, in_order, each=sum(self._counts(depth)))

    def noise(self, x: Array, y: Array) -> Array:
        return (x + y) / 2

    def variants(self) -> dict[Kernel, float]:
        return {self: 0.0, Paired(64): 0.03 if self.chain > 64 else 0.0}

    def variance(self, depth: int) -> float:
        return 1.4 * super().variance(depth)  # measured; a pair's product has twice the variance

    def seconds(self, leaf: Shape, working: str, machine: Machine) -> float:
        """The corrections cost as much as a few more rows and columns."""
        m, k, n = leaf
        padded = m + 4, ceil_div(k, 16) * 16, n + 12
        return super().seconds(padded, working, machine) / machine.rates["paired"]


class Limits(NamedTuple):
    """For the split kernel's test: the size that an entry needs for each tiny entry of its lines,
    and a bound on the product of those lines' scales."""

    toll: float
    room: float


@dataclass(frozen=True)
class Split(Kernel):
    """Multiplies float32 as hi·hi + (hi·lo + lo·hi)/2048, from float16 pieces, on tensor cores.

    They truncate as they add, so hi·hi is summed in chains that are added outside them. Unchained,
    it lacks the classical bound. docs/proof.md derives each count.
    """

    name: ClassVar[str] = "split"
    label: ClassVar[str] = "our split kernel"
    splitting: ClassVar[int] = 9
    truncation: ClassVar[float] = 1.25
    dtypes: ClassVar[tuple[str, ...]] = ("float32", "complex64")
    chain: int = 64

    @property
    def is_chained(self) -> bool:
        return self.chain < DEEPEST_SPLIT

    def chains(self, depth: int) -> list[list[range]]:
        return [runs(range(depth), self.chain)]

    def roundings(self, depth: int) -> float:
        longest = ceil_div(min(depth, self.chain), _BLOCK) * _BLOCK
        return (
            self.splitting + depth / 128 + self.truncation * longest + ceil_div(depth, self.chain)
        )

    @lru_cache(maxsize=256)  # noqa: B019
    def by_segment(self, depth: int, length: int, in_order: bool) -> Roundings:
        """A tensor core may add a chain in any order. Zeros fill its last block."""
        own = self.splitting + depth / 128 + self.truncation * (-depth % _BLOCK)
        return by_segment(self.chains(depth), length, False, own=own, added=self.truncation)

    def variance(self, depth: int) -> float:
        return chained_variance(depth, self.chain)

    def limits(self, depth: int, dtype: DType) -> Limits:
        """Tiny entries may use half of what the promise has to spare. With none, nothing fits."""
        spare = dtype.allowance(depth) - self.roundings(depth) - (dtype.kind == "complex")
        room = 2.0**96 / depth  # a classical sum then stays under 2¹²⁶
        if not self.is_chained:
            return Limits(0.0, room)
        return (
            Limits(2 * _TINY_COST / (spare * dtype.roundoff), room)
            if spare > 0
            else Limits(0.0, 0.0)
        )


LIBRARY, PLAIN, PAIRED, SPLIT = Kernel(), Plain(), Paired(), Split()
UNCHAINED = Split(DEEPEST_SPLIT)
KERNELS: dict[str, Kernel] = {kernel.name: kernel for kernel in (PLAIN, PAIRED, SPLIT)}
