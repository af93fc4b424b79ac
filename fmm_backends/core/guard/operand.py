"""A′ or B′ as the guard sees it."""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce

from array_api_compat import array_namespace, device

from fmm_backends.core.dtypes import Array
from fmm_backends.core.scanner import Cut, Indices, Scale, Scanner, Totals, scaled_take

_GOLDEN = (math.sqrt(5) - 1) / 2
_LONGEST = 64  # entries in a segment, of each of up to two parts


@lru_cache(maxsize=256)
def spread(count: int, among: int) -> tuple[int, ...]:
    """Up to `count` indices that cover a range evenly, and fall in step with no period."""
    return tuple(sorted({int(i * _GOLDEN % 1 * among) for i in range(1, count + 1)}))


class Operand:
    """An operand with its totals under `cut`. Real and imaginary parts count as one longer line.

    Attributes:
        total, squares: Σ|x| and Σx² of each line.
        live: the lines that are not all zero.
        top: the largest Σx² of any segment, for each matrix; 1 for a zero one.
        in_range: whether each matrix is finite, with squares far from overflow and underflow.
    """

    def __init__(
        self, scanners: Sequence[Scanner], scale: Scale, cut: Cut, totals: Sequence[Totals] = ()
    ) -> None:
        self.scanners, self.scale, self.cut = scanners, scale, cut
        self.totals = totals or [scanner.totals(scale, cut) for scanner in scanners]
        self.pooled = pooled(self.totals)
        xp = self.xp = array_namespace(self.pooled.sizes)
        tops, self.total, self.squares = scanners[0].by_line(self.pooled)
        self.live = self.total != 0 if scale is None else scale[0] > 0
        top = xp.max(tops, axis=-1)
        self.top, self.info = xp.where(top == 0, 1.0, top), xp.finfo(top.dtype)
        edge = float(self.info.max) ** (2 / 3)
        is_normal = (self.total == 0) | (self.squares > 1 / edge)
        self.in_range = xp.all(is_normal, axis=-1) & (top < edge)

    def outside(self, scale: tuple[Array, Array]) -> "Operand":
        """An unscaled operand under powers of two outside and ones inside, with no new pass."""
        f = scale[0][..., None, None, :]
        totals = [
            Totals(sizes * f, self.raised(energies) * f * f) for sizes, energies in self.totals
        ]
        return Operand(self.scanners, scale, self.cut, totals)

    def raised(self, energies: Array) -> Array:
        """Segments' Σx² with what underflow may have taken, which a factor would magnify."""
        return energies + 2 * _LONGEST * float(self.info.smallest_normal)

    def ones(self) -> Array:
        """Inner factors that change nothing."""
        shape = (*self.total.shape[:-1], self.scanners[0].shape[-1])
        return self.xp.ones(shape, dtype=self.total.dtype, device=device(self.total))

    def has_energies(self, depth: int) -> bool:
        """Whether blocks of `depth` are made of the segments that were read."""
        old, blocks = self.cut, self.pooled.sizes.shape[-3]
        ratio, rest = divmod(depth, old.depth)
        return depth == old.depth or not (rest or old.depth % old.length or blocks % ratio)

    def energies(self, depth: int) -> tuple[Cut, list[Array]]:
        """Each part's Σx² by segment in blocks of `depth`, by a new pass if need be."""
        if not self.has_energies(depth):
            cut = Cut.of(depth)
            return cut, [scanner.totals(self.scale, cut).energies for scanner in self.scanners]
        old, have = self.cut, [x.energies for x in self.totals]
        (*batch, blocks, segments, lines), ratio = have[0].shape, depth // old.depth
        shape = (*batch, blocks // ratio, segments * ratio, lines)
        return Cut(depth, old.length), [self.xp.reshape(x, shape) for x in have]

    def take(self, lines: Indices | None, inner: Indices | None) -> list[Array]:
        """Some entries of each part."""
        return [scaled_take(scanner, self.scale, lines, inner) for scanner in self.scanners]

    def magnitudes(self, lines: Indices | None, inner: Indices | None) -> Array:
        """The moduli of the same."""
        return reduce(self.xp.hypot, map(abs, self.take(lines, inner)))


def peak(parts: Sequence[Scanner]) -> Array:
    """The largest magnitude of any part of any entry."""
    first, *rest = (scanner.peak() for scanner in parts)
    return array_namespace(first).maximum(first, rest[0]) if rest else first


def every(condition: Array) -> Array:
    """`xp.all`, which is slow to say so of a single product's condition."""
    return array_namespace(condition).all(condition) if condition.ndim else condition


def pooled(totals: Sequence[Totals]) -> Totals:
    """The totals of a real operand, or the sum of those of a complex one's two parts."""
    return reduce(lambda x, y: Totals(x.sizes + y.sizes, x.energies + y.energies), totals)
