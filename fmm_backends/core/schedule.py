"""A tree flattened into a list of leaf products on one uniform grid of blocks."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmm_backends.core.brent import AXES, Shape
from fmm_backends.core.tree import Tree


class Terms(NamedTuple):
    """Leaf r has the terms coef[t]·block(row[t], col[t]) for start[r] ≤ t < start[r + 1]."""

    start: NDArray[np.int64]
    row: NDArray[np.int32]
    col: NDArray[np.int32]
    coef: NDArray[np.float64]


class Schedule(NamedTuple):
    """Each leaf multiplies its sum of `a` terms by its sum of `b` terms, and adds to its `c` terms.

    Leaves are in depth-first order, and no leaf names a block twice. The arrays are read-only.
    """

    grid: Shape
    a: Terms
    b: Terms
    c: Terms


class ScheduleSize(NamedTuple):
    """The lengths of a schedule's arrays."""

    leaves: int
    a_terms: int
    b_terms: int
    c_terms: int


_LARGE = 250_000  # terms, of 16 bytes each


def flatten(tree: Tree) -> Schedule:
    """The schedule of a tree. Ask `size` first if it may be huge.

    A leaf coarser than the grid is split classically, and a product with no terms is dropped.
    """
    return (_small if sum(size(tree)) < _LARGE else _latest_large)(tree)


def _flatten(tree: Tree) -> Schedule:
    zero = np.zeros(1, np.int32)
    whole = Terms(np.arange(2, dtype=np.int64), zero, zero, np.ones(1))
    done: dict[Tree, list[Terms]] = {}
    for node in tree.nodes():
        if node.rule is None:
            done[node] = [whole] * 3
            continue
        done[node] = []
        for side, (i, j) in enumerate(AXES):
            table, shape = node.rule.arrays[side], node.rule.shape
            block = node.grid[i] // shape[i], node.grid[j] // shape[j]
            parts = [
                _spread(
                    _split(done[child][side], splits, i, j),
                    table[:, r].reshape(shape[i], shape[j]),
                    block,
                )
                for r, child, splits in _products(node)
            ]
            done[node].append(_joined(parts))
    for terms in done[tree]:
        for array in terms:
            array.flags.writeable = False
    return Schedule(tree.grid, *done[tree])


_small = lru_cache(maxsize=32)(_flatten)
_latest_large = lru_cache(maxsize=1)(_flatten)


@lru_cache(maxsize=256)
def size(tree: Tree) -> ScheduleSize:
    """The size of `flatten(tree)`, without making it."""
    done: dict[Tree, list[int]] = {}
    for node in tree.nodes():
        if node.rule is None:
            done[node] = [1] * 4
            continue
        counts = [[1] * node.rule.rank, *((x != 0).sum(0).tolist() for x in node.rule.arrays)]
        products = list(_products(node))
        done[node] = [
            sum(count[r] * math.prod(splits) * done[child][i] for r, child, splits in products)
            for i, count in enumerate(counts)
        ]
    return ScheduleSize(*done[tree])


def _products(node: Tree) -> Iterator[tuple[int, Tree, list[int]]]:
    """Each product that has terms, its child, and how much finer than the child's the grid is."""
    assert node.rule is not None
    live = np.all([x.any(0) for x in node.rule.arrays], axis=0)
    for r in np.flatnonzero(live).tolist():
        child = node.children[r]
        yield r, child, [node.grid[d] // (node.rule.shape[d] * child.grid[d]) for d in range(3)]


def _split(terms: Terms, splits: Sequence[int], i: int, j: int) -> Terms:
    """Cuts every leaf classically; i and j are the dimensions that these terms' matrix has."""
    pieces = math.prod(splits)
    if pieces == 1:
        return terms
    offsets = np.indices(splits, dtype=np.int32).reshape(3, -1)
    lengths = np.repeat(np.diff(terms.start), pieces)
    start = np.concatenate([[0], np.cumsum(lengths)])
    new_leaf = np.repeat(np.arange(len(lengths)), lengths)
    old_leaf, piece = np.divmod(new_leaf, pieces)
    old = terms.start[old_leaf] + np.arange(start[-1]) - start[new_leaf]
    row = terms.row[old] * splits[i] + offsets[i, piece]
    col = terms.col[old] * splits[j] + offsets[j, piece]
    return Terms(start, row, col, terms.coef[old])


def _spread(terms: Terms, coefficients: NDArray[np.float64], block: tuple[int, int]) -> Terms:
    """Repeats a child's terms in every block of its parent that has a non-zero coefficient."""
    rows, cols = (x.astype(np.int32) for x in np.nonzero(coefficients))
    return Terms(
        terms.start * len(rows),
        np.add.outer(terms.row, rows * block[0]).ravel(),
        np.add.outer(terms.col, cols * block[1]).ravel(),
        np.multiply.outer(terms.coef, coefficients[rows, cols]).ravel(),
    )


def _joined(parts: Sequence[Terms]) -> Terms:
    lengths = np.concatenate([[0], *(np.diff(part.start) for part in parts)])
    return Terms(
        np.cumsum(lengths, dtype=np.int64),
        np.concatenate([part.row for part in parts]),
        np.concatenate([part.col for part in parts]),
        np.concatenate([part.coef for part in parts]),
    )
