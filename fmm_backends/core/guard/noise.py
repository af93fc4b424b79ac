"""How wrong a method can make an entry of A′·B′, in units of roundoff: a bound, and an estimate.

Every rounding errs by at most one unit of the sum that it rounds. By Cauchy–Schwarz, a sum of
terms s·t is at most the product of the 2-norms of those s and t, whichever way the lines point.
The norms are those of the worst line, so nothing here is sampled. The bound adds up all errors;
docs/proof.md has the theorem.

The estimate makes one assumption: that rounding errors are independent and of zero mean, so that
they add in squares. That is false within a leaf whose terms share their low bits, equal or not, or
are so tiny that all are lost. For the share of terms that may do so (`repetition`), the leaf's
errors are added up as in the bound. Nothing here branches on data.
"""

import math
from functools import cached_property, reduce
from typing import NamedTuple

from fmm_backends.core.dtypes import Array
from fmm_backends.core.guard import ranges
from fmm_backends.core.guard.operand import Operand
from fmm_backends.core.kernels import Kernel
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.schedule import dense, flatten, flipped
from fmm_backends.core.scanner import Leaves, constant
from fmm_backends.core.summation import Roundings
from fmm_backends.core.tree import Tree

# An error is uniform within half a last place: its deviation is 0.43 units of the sum on average.
# The largest of 10⁸ entries is 5.7 deviations out, and a factor of two is kept in hand.
_SPREAD = 2 * 5.7 * 0.43
# Like terms err alike until their sum doubles, so a leaf's error has a deviation of 0.3 of its
# bound. It cannot stray as far as a sum of many errors: 3.5 deviations, and again twice over.
_BIAS = 2 * 3.5 * 0.3


class Sizes(NamedTuple):
    """For the worst entry of each leaf, as (..., leaf): at least the size of its dot product, the
    sum of all that it rounds, and the 2-norm of all that it rounds."""

    dot: Array
    rounded: Array
    running: Array


class Noise:
    """The noise of a method whose leaves have `depth`, from the norms of the operands' blocks.

    The blocks of a leaf are taken to add up in phase. Its chains are added `in_order` or in any.
    Results have one entry for each product.
    """

    def __init__(self, a: Operand, b: Operand, method: Method, depth: int, in_order: bool) -> None:
        self._operands, self._method, self._xp = (a, b), method, a.xp
        self._in_order, self._eps = in_order, float(a.info.eps)
        (self._cut, x), (_, y) = a.energies(depth), b.energies(depth)
        self._energies = [reduce(a.xp.maximum, parts) for parts in (x, y)]
        self._unit = a.xp.where(a.in_range & b.in_range, a.top**0.5 * b.top**0.5, math.inf)
        self.balance, self._tilt = None, 1.0
        if method.kernel.is_fast:  # it sees A′ times a power of two, which C′ is then divided by
            self.balance = ranges.balance(*(a.xp.max(z.squares, axis=-1) ** 0.5 for z in (a, b)))
            self._tilt = (2.0**self.balance * a.top**0.5 / b.top**0.5)[..., None]
        self._known: dict[Kernel, Sizes] = {}
        self._bounds: dict[Kernel, Array] = {}

    def _roundings(self, kernel: Kernel) -> Roundings:
        return kernel.by_segment(*self._cut, self._in_order)

    def _norms(self, energies: list[Array], kernel: Kernel) -> list[Array]:
        sides = zip(self._operands, energies, strict=True)
        return [x.scanners[0].norms(e, x.top, self._roundings(kernel)) for x, e in sides]

    def _sizes(self, kernel: Kernel) -> Sizes:
        if kernel not in self._known:
            x, y = (self._pooled(norms) for norms in self._norms(self._energies, kernel))
            sizes = (
                (x[..., 0], y[..., 0]),
                (x[..., 1], y[..., 1]),
                (x[..., 2] ** 0.5, y[..., 2] ** 0.5),
            )
            self._known[kernel] = Sizes(
                *(kernel.noise(p * self._tilt, q / self._tilt) for p, q in sizes)
            )
        return self._known[kernel]

    def _pooled(self, norms: Array) -> Array:
        """Any block may meet any other, so the worst stands for all."""
        return self._xp.max(norms, axis=-2, keepdims=True)

    def _of_blocks(self, kernel: Kernel) -> Array:
        """The size of a dot product of two blocks' lines."""
        return self._sizes(kernel).dot[..., 0]

    def _added(self, leaves: Array) -> Array:
        """The largest Σ |w|·leaf that goes into a block of C."""
        return self._method.growth * leaves[..., 0]

    def _added_in_squares(self, squares: Array) -> Array:
        """The largest Σ w²·leaf²."""
        return self._method.coherent_growth**2 * squares[..., 0]

    def _slack(self, roundings: float) -> float:
        """The factor that covers errors of second order, and the rounding of these very sums."""
        count = roundings + 80 + self._cut.depth / self._cut.length
        share = count * self._eps
        return 1 + 4 * share if share < 1 / 8 else math.inf

    def largest_sum(self, grids: tuple[Array, Array] | None) -> Array:
        """No sum that the method forms is larger, in units of the operands' grids."""
        largest = self._unit * self._of_blocks(self._method.kernel) * self._slack(0)
        largest = largest / grids[0] / grids[1] if grids else largest
        if self.balance is None:
            return largest * self._method.growth
        growth = max(self._method.growth, max(self._method.operand_growth) ** 2)
        apart = self.balance + self._xp.log2(grids[0] / grids[1]) if grids else self.balance
        return largest * growth * 2 ** (1 + abs(apart))

    def bound(self, kernel: Kernel) -> Array:
        """No error is larger. It is infinite where nothing is known."""
        if kernel not in self._bounds:
            self._bounds[kernel] = self._bound(kernel) if kernel.is_ours else self._unit * math.inf
        return self._bounds[kernel]

    def _bound(self, kernel: Kernel) -> Array:
        method, leaves = self._method, self._sizes(kernel)
        staging, gathering = method.staging_roundings, method.gathering_roundings + 1
        total = self._added(leaves.rounded + gathering * leaves.dot)
        total = total + staging * method.growth * self._of_blocks(kernel)
        slack = self._slack(max(self._roundings(kernel).weights) + staging + gathering)
        return (self._unit * total + self._underflow) * slack

    @cached_property
    def _underflow(self) -> Array:
        """Each product, and each entry as it is scaled, may lose a unit of the least normal."""
        (a, b), lost = self._operands, 1.0
        for side, other in ((a, b), (b, a)):
            if side.scale is not None:
                lost = lost + (1 + self._xp.max(side.scale[1], axis=-1)) * other.top**0.5
        least = float(a.info.smallest_normal)
        return lost * (4 * least * self._method.growth * a.scanners[0].shape[-1])

    def estimate(self, kernel: Kernel, repetition: Array | float) -> Array:
        """No error should come near this; `tools.stress` measures how near they come."""
        method, leaves = self._method, self._sizes(kernel)
        # Sums of leaves stay near a leaf's size, since each subtree's add up to a true product.
        gathering = (method.additions_by_level + 1) * leaves.dot**2
        spread = _SPREAD**2 * self._added_in_squares(leaves.running**2 + gathering)
        bias = (_BIAS * repetition) ** 2 * self._added_in_squares(leaves.rounded**2)
        # Staging rounds each entry by itself. At worst that is like rounding each leaf once.
        staging = (method.coherent_growth * self._of_blocks(kernel)) ** 2
        return self._unit * (spread + bias + staging) ** 0.5


class LeafNoise(Noise):
    """The same from the leaves' own norms, which take another pass.

    For unrelated blocks it is about 1.8 times lower for each level.
    """

    def __init__(self, blocks: Noise) -> None:
        a, b = blocks._operands
        super().__init__(a, b, blocks._method, blocks._cut.depth, blocks._in_order)
        self._blocks = blocks
        xp, schedule, like = self._xp, flatten(self._method.running_tree), self._operands[0].total
        leaves = Leaves(schedule.a, schedule.grid[0]), Leaves(flipped(schedule.b), schedule.grid[2])

        def measured(side: Operand, own: Leaves) -> Array:
            parts = (x.totals(side.scale, self._cut, False, own).energies for x in side.scanners)
            return side.raised(reduce(xp.maximum, parts))

        self._energies = [*map(measured, self._operands, leaves)]
        weights = abs(dense(schedule.c, *schedule.grid[::2]))
        self._weights = constant(weights, like, like.dtype)
        self._parts = Method(Tree.leaf(), self._method.products)

    def _pooled(self, norms: Array) -> Array:
        return norms

    def _of_blocks(self, kernel: Kernel) -> Array:
        return self._blocks._of_blocks(kernel)

    def _largest(self, weights: Array, leaves: Array) -> Array:
        return self._xp.max(self._xp.sum(weights * leaves[..., None, :], axis=-1), axis=-1)

    def _added(self, leaves: Array) -> Array:
        return self._parts.growth * self._largest(self._weights, leaves)

    def _added_in_squares(self, squares: Array) -> Array:
        return self._parts.coherent_growth**2 * self._largest(self._weights**2, squares)
