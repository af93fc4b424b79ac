"""Error bounds of trees, in time that depends on the distinct nodes and not on the leaves.

Every error factor F here means max|Ĉ − C| ≤ F·u·max|A|·max|B| + O(u²), barring overflow and
underflow. An entry of C is a sum of terms w·(u·a)·(v·b), so F is the most roundings that one term
suffers, times the most that the terms' magnitudes add up to: ⌈k/gk⌉·growth.

In sums over leaves, a leaf coarser than `tree.grid` counts once for each grid block of its inner
dimension. Such a sum is exact where the nodes of each level cut C alike and at most
`MOST_PROFILES` positions in C contend for the maximum. Otherwise it is an upper bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from fmm_backends.core.arguments import whole
from fmm_backends.core.brent import Exact, Shape, Table
from fmm_backends.core.rule import Rule
from fmm_backends.core.stock import stock_dot
from fmm_backends.core.summation import ceil_div

_INNER = "k, the inner dimension,"

Floats = NDArray[np.float64]

MOST_PROFILES = 1024


class Node(Protocol):
    """What the bounds read of a `Tree`. Equal subtrees hash alike, and are visited once."""

    @property
    def rule(self) -> Rule | None: ...
    @property
    def children(self) -> Sequence[Node]: ...
    @property
    def levels(self) -> int: ...
    @property
    def grid(self) -> Shape: ...
    @property
    def growth(self) -> float: ...
    def nodes(self) -> Sequence[Node]: ...
    def __hash__(self) -> int: ...


def error_factor(tree: Node, k: int, *, pairwise: bool = False) -> float:
    """The paper's bound, for sequential or divide-and-conquer (`pairwise`) summation.

    It is (k/K₀ᴸ + Q·L)·(k/K₀ᴸ)·Eᴸ for a stationary tree, and the paper's two generalisations of
    that for the others. Quotients are rounded up, as padding with zeros does.
    """
    if pairwise:
        return _recursive_factor(tree, k, lambda n: n and 1 + (n - 1).bit_length(), lambda _: 0)
    return _recursive_factor(tree, k, lambda n: n, lambda _: 0)


def portable_error_factor(tree: Node, k: int) -> float:
    """The bound for an engine that pads at each node, recurses and sums sequentially.

    That is the paper's order of operations, but a coefficient such as 1/3 is itself rounded.
    """
    return _recursive_factor(tree, k, lambda n: n, _has_inexact_entry)


def staged_error_factor(tree: Node, k: int, leaf_roundings: float) -> float:
    """The bound for the staged engine, however it groups the leaves.

    `leaf_roundings` is the most that a term suffers in its leaf's dot product.
    """
    # Follow one term through a leaf with α blocks of A and β of B, into a block of C that N leaves
    # add to. Staging sums the blocks of the walked levels and then those sums; gathering sums the
    # leaves of a group and then the groups. No order of adding n numbers rounds one of them more
    # than n − 1 times, so the term is rounded at most α − 1, β − 1 and N − 1 times there.
    inner = ceil_div(whole(_INNER, k), tree.grid[1])
    roundings = staging_roundings(tree) + leaf_roundings + most_additions(tree) - 1
    return float(roundings * inner * tree.growth)


def staging_roundings(tree: Node, parts: int = 1) -> float:
    """How often a term is rounded in a leaf's two sums of blocks, and by its coefficients.

    A block counts once for each of the `parts` of a complex number that are added.
    """
    # Coefficients that are powers of two multiply exactly. Any other costs, in each of u, v and w,
    # two roundings to apply and at most two per level to form.
    rules = {node.rule for node in tree.nodes() if node.rule is not None}
    is_exact = all(_is_power_of_two(x) for rule in rules for x in rule.coefficients)
    return parts * sum(_widest(tree, 0)) - 2 + (0 if is_exact else 6 * (1 + tree.levels))


def squared_growth(tree: Node, power: int = 1) -> float:
    """`growth`, or `coherent_growth` for power 2, with a² or b² for a·b, whichever gives more."""
    return float(max(_largest_sum(tree, power, side) for side in (0, 1)) ** (1 / power))


def growth(tree: Node) -> float:
    """The largest Σ |w|·a·b over the leaves of one block of C; a and b are 1-norms of u and v."""
    return _largest_sum(tree, 1)


def coherent_growth(tree: Node) -> float:
    """The largest √Σ (|w|·a·b)²: the growth of errors that are independent between leaves."""
    return math.sqrt(_largest_sum(tree, 2))


def most_additions(tree: Node) -> int:
    """The largest number of leaves that are added into one block of C."""
    return math.ceil(_largest_sum(tree, 0))


def operand_growth(tree: Node) -> tuple[float, float]:
    """The largest 1-norm of a leaf's A coefficients, and that of a leaf's B coefficients."""
    return _widest(tree, 1)


def weights(rule: Rule, power: int = 1, side: int | None = None) -> Floats:
    """(|w|·a·b)^power for each block of C and each product, and 0 where it takes no part.

    For `side` 0 or 1, a² or b² stands for a·b.
    """
    *sides, w = map(np.abs, rule.arrays)
    u, v = sides if side is None else [sides[side]] * 2
    return _raised(w * u.sum(0) * v.sum(0), power)


def undominated(rows: Floats) -> Floats:
    """At most `MOST_PROFILES` rows, such that every given row is entrywise at most one of them."""
    rest = rows[np.argsort(-rows.sum(1), kind="stable")]
    kept: list[Floats] = []
    while len(rest):
        kept.append(rest[0] if len(kept) < MOST_PROFILES - 1 else rest.max(0))
        rest = rest[(rest > kept[-1]).any(1)]
    return np.array(kept)


@lru_cache(maxsize=256)
def _largest_sum(tree: Node, power: int, side: int | None = None) -> float:
    """The largest Σ (|w|·a·b)^power over the leaves of one block of C.

    A position in C picks one block at each level. A profile holds the sums of all distinct nodes
    of a level at one position. A parent's sum grows with its children's, so a profile that
    another dominates can be dropped, and few are left.
    """
    layers = [[tree]]
    while any(node.children for node in layers[-1]):
        layers.append(list(dict.fromkeys(x for node in layers[-1] for x in node.children)))
    profiles = np.ones((1, 1))
    for depth in reversed(range(len(layers) - 1)):
        column = {node: i for i, node in enumerate(layers[depth + 1])}
        sums, cuts = [], set()
        for node in layers[depth]:
            if node.rule is None:
                sums.append(np.ones(1))
                continue
            m, k, n = node.rule.shape
            cuts.add((m, n))
            splits = [float(node.grid[1] // (k * x.grid[1])) for x in node.children]
            below = profiles[:, [column[x] for x in node.children]] * splits
            sums.append(stock_dot(below, weights(node.rule, power, side).T).ravel())
        if len(cuts) > 1:  # blocks do not line up, and padding moves them: let the worst coincide
            profiles = np.array([[x.max() for x in sums]])
        else:
            profiles = np.stack(np.broadcast_arrays(*sums), axis=1)
        if len(profiles) > MOST_PROFILES // 4:
            profiles = undominated(profiles)
    return float(profiles.max())


@lru_cache(maxsize=256)
def _widest(tree: Node, power: int) -> tuple[float, float]:
    """The largest Σ |coefficient|^power in a leaf's sum of A blocks, and in one of B blocks."""
    widths: dict[Node, Floats] = {}
    for node in tree.nodes():
        if node.rule is None:
            widths[node] = np.ones(2)
        else:
            own = [_raised(np.abs(x), power).sum(0) for x in node.rule.arrays[:2]]
            widths[node] = (np.transpose(own) * [widths[x] for x in node.children]).max(0)
    return float(widths[tree][0]), float(widths[tree][1])


def _recursive_factor(
    tree: Node, k: int, summing: Callable[[int], int], extra: Callable[[Table], int]
) -> float:
    """`summing(n)` counts the roundings of a sum of n products; `extra`, those a table adds."""
    k = whole(_INNER, k)
    costs: dict[Rule, NDArray[np.int64]] = {}
    # For each node, the most roundings above a leaf, by the factor that divides that leaf's k.
    paths: dict[Node, dict[int, int]] = {}
    for node in tree.nodes():
        rule = node.rule
        if rule is None:
            paths[node] = {1: 0}
            continue
        if rule not in costs:
            u, v, w = (x != 0 for x in rule.arrays)
            alpha, beta, gamma = (
                np.array([summing(n) for n in counts.tolist()])
                for counts in (u.sum(0), v.sum(0), w.sum(1))
            )
            costs[rule] = alpha + beta + (w * gamma[:, None]).max(0)
            costs[rule] += extra(rule.u) + extra(rule.v) + extra(rule.w)
        most = paths[node] = {}
        for cost, child in zip(costs[rule].tolist(), node.children, strict=True):
            for divisor, below in paths[child].items():
                key = divisor * rule.shape[1]
                most[key] = max(most.get(key, 0), cost + below)
    roundings = max(above + summing(ceil_div(k, divisor)) for divisor, above in paths[tree].items())
    return float(roundings * ceil_div(k, tree.grid[1]) * tree.growth)


def _raised(x: Floats, power: int) -> Floats:
    return np.where(x != 0, x**power, 0.0)


def _has_inexact_entry(table: Table) -> bool:
    return any(float(np.float32(x)) != x for x in set().union(*table))


def _is_power_of_two(x: Exact) -> bool:
    return (abs(x.numerator) * x.denominator).bit_count() == 1
