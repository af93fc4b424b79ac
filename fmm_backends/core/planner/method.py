"""A tree, the way in which complex products become real ones, and the kernel for the leaves."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache

from fmm_backends.core import bounds
from fmm_backends.core.dtypes import DTYPES, DType
from fmm_backends.core.kernels import BLAS_CHAIN, PLAIN, Kernel
from fmm_backends.core.rule import Rule
from fmm_backends.core.summation import ceil_div, chained_variance
from fmm_backends.core.tree import Tree

MOST_TYPICAL_ERROR = 4  # under an entrywise promise: a root mean square, over that of a BLAS

# Each real product as (u, v, w): its weights on the real and imaginary parts of A, B and C.
ComplexRule = tuple[tuple[tuple[int, int], tuple[int, int], tuple[int, int]], ...]

_REAL: ComplexRule = (((1, 0), (1, 0), (1, 0)),)
_THREE_PRODUCTS: ComplexRule = (
    ((1, 0), (1, 0), (1, -1)),
    ((0, 1), (0, 1), (-1, -1)),
    ((1, 1), (1, 1), (0, 1)),
)
_FOUR_PRODUCTS: ComplexRule = (
    ((1, 0), (1, 0), (1, 0)),
    ((0, 1), (0, 1), (-1, 0)),
    ((1, 0), (0, 1), (0, 1)),
    ((0, 1), (1, 0), (0, 1)),
)
_RULES = {len(rule): rule for rule in (_REAL, _THREE_PRODUCTS, _FOUR_PRODUCTS)}


@dataclass(frozen=True)
class Method:
    """`products` is 1 for real operands. For complex ones it is 4, or 3: one more fast level."""

    tree: Tree
    products: int = 1
    kernel: Kernel = PLAIN

    @classmethod
    def classical(cls, dtype: DType, kernel: Kernel = PLAIN) -> "Method":
        return cls(Tree.leaf(), 4 if dtype.kind == "complex" else 1, kernel)

    @property
    def needs_guard(self) -> bool:
        """Whether it lacks the classical entrywise bound."""
        return self.tree.levels > 0 or self.products == 3 or self.kernel.is_fast

    @property
    def tests_itself(self) -> bool:
        """Whether it is the split kernel alone, which needs no guard as it tests each entry."""
        return bool(self.kernel.splitting) and not self.needs_guard

    @lru_cache(maxsize=256)  # noqa: B019, so that what a method has worked out is kept
    def on(self, kernel: Kernel) -> "Method":
        return replace(self, kernel=kernel)

    @property
    def complex_rule(self) -> ComplexRule:
        return _RULES[self.products]

    def _weights(self, part: int) -> list[int]:
        """|w|·‖u‖₁·‖v‖₁ of each real product that is added into one part of C."""
        return [abs(w[part]) * sum(u) * sum(v) for u, v, w in self.complex_rule if w[part]]

    @cached_property
    def running_tree(self) -> Tree:
        """The tree as the engine runs it. A fast kernel wants a leaf's operands alike in size."""
        if not self.kernel.is_fast:
            return self.tree
        done: dict[Tree, Tree] = {}
        for node in self.tree.nodes():
            done[node] = (
                Tree(_evened(node.rule), [done[x] for x in node.children]) if node.rule else node
            )
        return done[self.tree]

    @cached_property
    def _tree_growth(self) -> float:
        """A fast kernel's error follows the squares of its operands."""
        return bounds.squared_growth(self.running_tree) if self.kernel.is_fast else self.tree.growth

    @cached_property
    def growth(self) -> float:
        return self._tree_growth * max(sum(self._weights(part)) for part in (0, 1))

    @cached_property
    def coherent_growth(self) -> float:
        own = max(math.hypot(*self._weights(part)) for part in (0, 1))
        if self.kernel.is_fast:
            return bounds.squared_growth(self.running_tree, 2) * own
        return bounds.coherent_growth(self.tree) * own

    @cached_property
    def operand_growth(self) -> tuple[float, float]:
        a, b = bounds.operand_growth(self.running_tree)
        return (2 * a, 2 * b) if self.products == 3 else (a, b)

    @cached_property
    def staging_roundings(self) -> float:
        """The most that a term suffers before its leaf's dot product."""
        own = bounds.staging_roundings(self.tree, 2 if self.products == 3 else 1)
        return own + self._tiny_roundings

    @property
    def _tiny_roundings(self) -> int:
        """What a leaf's tiny entries lose to pieces, in roundoffs of the blocks' largest."""
        return 16 if self.kernel.splitting else 0

    @cached_property
    def gathering_roundings(self) -> int:
        """And the most after it, those of alpha included."""
        return bounds.most_additions(self.tree) * self.products + 1

    @cached_property
    def additions_by_level(self) -> float:
        """About how many sums a leaf enters on its way to C, if each node adds its own children."""
        levels = max(1, self.tree.levels)
        children: float = bounds.most_additions(self.tree) ** (1 / levels)
        return levels * (children - 1) + self.products - 1

    def error_factor(self, k: int, dtype: DType, is_staged: bool) -> float:
        """F in max|Ĉ − C| ≤ F·u·max|A|·max|B| on an engine that stages the leaves or recurses.

        It is never below the paper's bound, although short chains would allow that.
        """
        if dtype.kind == "integer":
            return 0.0
        factor = bounds.portable_error_factor(self.tree, k)
        if is_staged or self.kernel.splitting:
            depth = ceil_div(k, self.tree.grid[1])
            roundings = self.kernel.roundings(depth) + self._tiny_roundings
            staged = bounds.staged_error_factor(self.tree, k, roundings)
            if self.kernel.is_fast:  # whose operands' peaks are within √2 of each other
                staged *= self._tree_growth / self.tree.growth * self.kernel.noise(1.42, 1 / 1.42)
            factor = max(factor, staged)
        if dtype.kind == "complex":
            # Each part of C grows by its own weights. Operand sums and sums into C are longer
            # by at most the number of products that meet in one part.
            meeting = max(len(self._weights(part)) for part in (0, 1))
            return factor * meeting * math.hypot(*(sum(self._weights(part)) for part in (0, 1)))
        if dtype.name != dtype.working:  # summed in float32, then |cᵢⱼ| ≤ k is rounded once
            return factor * DTYPES[dtype.working].roundoff / dtype.roundoff + k
        return factor

    def typical_error(self, k: int) -> float:
        """The root mean square error of the worst block on Gaussian data, over a BLAS's.

        The leaves' variances add. For coefficients of ±1, their weights are those of `growth`.
        """
        depth, sums = ceil_div(max(k, 1), self.tree.grid[1]), 2 + 2 * self.tree.levels
        growth = self.tree.growth / self.tree.grid[1] * (3 if self.products == 3 else 1)
        theirs = chained_variance(k, BLAS_CHAIN) + 2
        return math.sqrt(growth * (self.kernel.variance(depth) + sums) / theirs)

    def shallower(self) -> "Method | None":
        """The same without its deepest level, or None if that leaves nothing fast."""
        if self.tree.levels == 0:
            return None
        method = replace(self, tree=_pruned(self.tree, self.tree.levels - 1, {}))
        return method if method.needs_guard else None


@lru_cache(maxsize=256)
def _evened(rule: Rule) -> Rule:
    """Each product's smaller factor times the power of two that evens the two, and w over it."""
    a, b = (abs(x).sum(0).tolist() for x in rule.arrays[:2])
    steps = [round(math.log2(y / x)) if x and y else 0 for x, y in zip(a, b, strict=True)]
    exponents = [max(x, 0) for x in steps], [max(-x, 0) for x in steps], [-abs(x) for x in steps]
    u, v, w = (
        [[x * Fraction(2) ** e for x, e in zip(row, powers, strict=True)] for row in table]
        for table, powers in zip((rule.u, rule.v, rule.w), exponents, strict=True)
    )
    return Rule(u, v, w, shape=rule.shape)


def _pruned(tree: Tree, levels: int, done: dict[tuple[Tree, int], Tree]) -> Tree:
    if levels == 0 or tree.rule is None:
        return Tree.leaf()
    if (tree, levels) not in done:
        done[tree, levels] = Tree(tree.rule, [_pruned(x, levels - 1, done) for x in tree.children])
    return done[tree, levels]
