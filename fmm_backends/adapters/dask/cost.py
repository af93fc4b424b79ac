"""Counts the block products, additions, bytes and tasks of a chunked product, and prices them."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fmm_backends.core.brent import Shape
from fmm_backends.core.tree import Tree

_MEMORY_RATE = 5e9  # bytes read or written per second by one task, fresh pages included
_TASK_SECONDS = 5e-4  # of the scheduler's time


class Cluster(NamedTuple):
    """`slots` tasks run at once in all; each worker receives `bandwidth` bytes per second."""

    workers: int
    slots: int
    bandwidth: float


class Work(NamedTuple):
    """`touched` bytes are read or written outside products; `moved` ones pass between workers."""

    products: float = 0
    touched: float = 0
    moved: float = 0
    tasks: float = 0

    def plus(self, *others: "Work") -> "Work":
        return Work(*map(sum, zip(self, *others, strict=True)))

    def busy_seconds(self, cluster: Cluster, product_seconds: float) -> float:
        """The workers' time if moving bytes were free."""
        rounds = math.ceil(self.products / cluster.slots)
        return rounds * product_seconds + self.touched / _MEMORY_RATE / cluster.slots

    def seconds(self, cluster: Cluster, product_seconds: float) -> float:
        """The workers' time, or the scheduler's if it cannot keep up with them."""
        moving = self.moved / cluster.workers / cluster.bandwidth
        return max(self.busy_seconds(cluster, product_seconds) + moving, self.tasks * _TASK_SECONDS)


class Blocks(NamedTuple):
    """A product cut into a (p, q, r) `grid` of chunk products of shape `chunk`."""

    grid: Shape
    chunk: Shape
    itemsize: int

    @property
    def counts(self) -> tuple[int, int, int]:
        """The number of chunks in A, B and C."""
        p, q, r = self.grid
        return p * q, q * r, p * r

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The bytes in a chunk of A, of B and of C."""
        m, k, n = self.chunk
        return m * k * self.itemsize, k * n * self.itemsize, m * n * self.itemsize


@lru_cache(maxsize=1024)
def multiplying(blocks: Blocks, tree: Tree, across: int, workers: int) -> Work:
    """The top `across` levels of `tree` on chunks, and the classical block formula below them.

    Tasks are taken to land on workers at random, and a worker to keep what it has fetched.
    """
    (p, q, r), rule = blocks.grid, tree.rule
    if across == 0 or rule is None:
        a, b, _ = (n * size for n, size in zip(blocks.counts, blocks.sizes, strict=True))
        fetched = a * _copies(r, workers) + b * _copies(p, workers)
        products = Work(products=p * q * r, moved=fetched, tasks=p * q * r)
        return products.plus(_adding(p * r * (q - 1), blocks.sizes[2], workers))
    m0, k0, n0 = rule.shape
    part = blocks._replace(grid=(p // m0, q // k0, r // n0))
    sums = (rule.rank, rule.rank, m0 * n0)  # and a sum of t terms is t − 1 additions
    additions = (
        _adding((int(np.count_nonzero(table)) - total) * count, size, workers)
        for table, total, count, size in zip(
            rule.arrays, sums, part.counts, part.sizes, strict=True
        )
    )
    return Work().plus(
        *additions, *(multiplying(part, x, across - 1, workers) for x in tree.children)
    )


def surveying(blocks: Blocks, passes: int) -> Work:
    """The global checks of well-scaled data, and the idle tasks of the branch not taken."""
    (a, b, c), (a_size, b_size, _) = blocks.counts, blocks.sizes
    idle = multiplying(blocks, Tree.leaf(), 0, 1).tasks
    return Work(touched=a * a_size + b * b_size, tasks=(a + b) * (passes + 2) + c + idle)


def rechunking(blocks: Blocks, workers: int) -> Work:
    """Cutting both operands and the result anew."""
    sides = zip(blocks.counts, blocks.sizes, strict=True)
    return Work().plus(*(_adding(count, size, workers) for count, size in sides))


def break_even(plain: Work, fast: Work, cluster: Cluster, product_seconds: float) -> float:
    """The bandwidth above which `fast` takes the workers less time than `plain`."""
    before, after = (work.busy_seconds(cluster, product_seconds) for work in (plain, fast))
    if after >= before:
        return math.inf
    return max(0.0, fast.moved - plain.moved) / cluster.workers / (before - after)


def _copies(readers: int, workers: int) -> float:
    """How many workers, other than its own, are expected to need a chunk."""
    return (workers - 1) * (1 - (1 - 1 / workers) ** readers)


def _adding(additions: int, size: int, workers: int) -> Work:
    """Each addition reads two chunks and writes one, where one of the two already lies."""
    total = additions * size
    return Work(touched=3 * total, moved=total * _copies(1, workers), tasks=additions)
