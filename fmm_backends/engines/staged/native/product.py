"""Runs a method on the staged engine."""

import itertools
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fmm_backends.core.dtypes import DTYPES, Matrix
from fmm_backends.core.kernels import PLAIN
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.schedule import Schedule, Terms, flipped, grouped
from fmm_backends.core.planner.workspace import LEAST_LIMIT
from fmm_backends.core.scaling import Factors
from fmm_backends.core.tree import Tree
from fmm_backends.engines.product import LeafProduct, has_rows, overlap
from fmm_backends.engines.staged import grouping
from fmm_backends.engines.staged.boxes import Support
from fmm_backends.engines.staged.grouping import Grouping
from fmm_backends.engines.staged.native import calls
from fmm_backends.engines.staged.native.calls import type_name
from fmm_backends.engines.staged.native.scanner import vectors
from fmm_backends.machine import library, resources

Result = TypeVar("Result")

_UNCHECKED_BYTES = 8 << 20  # asking the system what is spare costs too much beside so little
_WORTH_THREADS = 1 << 24  # terms


class ShortOfMemory(MemoryError):
    """There is no room for the workspace, and C is untouched. `limit` bytes might be had."""

    def __init__(self, limit: float) -> None:
        super().__init__("there is no room for the workspace")
        self.limit = max(0, int(limit))


def before_writing(function: Callable[..., Result], *args: Any) -> Result:
    """Memory that runs out in this call has cost nothing, so the framework can still multiply."""
    try:
        return function(*args)
    except MemoryError as error:
        raise ShortOfMemory(getattr(error, "limit", 0)) from None


class Pattern(NamedTuple):
    """What a product with no levels may skip: the zeros of finite operands, and a triangle of C.

    `triangle` is the one that is wanted: −1 for the lower, 1 for the upper and 0 for both. The
    other is neither read nor written.
    """

    a: Support
    b: Support
    triangle: int


def multiply(
    method: Method,
    a: Matrix,
    b: Matrix,
    c: Matrix,
    threads: int,
    *,
    alpha: complex = 1,
    beta: float = 0,
    bias: Matrix | None = None,
    factors: Factors | None = None,
    balance: Matrix | None = None,
    conjugate: tuple[bool, bool] = (False, False),
    hollow: tuple[bool, bool] = (False, False),
    working: str | None = None,
    limit: int = LEAST_LIMIT,
    leaves: LeafProduct = np.matmul,
    pattern: Pattern | None = None,
) -> list[int]:
    """Sets c = alpha·a·b + beta·bias on stacks of equal batch shape, with no check of the data.

    Sums are formed in the `working` type, by default that of `c`, and in at most `limit` bytes.
    `leaves` multiplies for a method whose kernel is not ours, and `Verdict` explains `balance`.
    Returns the nanoseconds that our own kernel's products spent staging, multiplying and gathering.
    """
    spent = [0] * 3
    if c.size == 0:
        return spent
    result = DTYPES[type_name(c.dtype)]
    working = working or result.working
    work = grouping.Work(
        (c.shape[-2], a.shape[-1], c.shape[-1]),
        method.products,
        a.itemsize,
        DTYPES[working].itemsize,
        sums_in_c=(result.kind == "complex" or result.name == working)
        and (bias is None or not overlap(bias, c)),
        packed=method.kernel.is_ours,
    )
    pairs = [factors.for_a(), factors.for_b(), (factors.rows, factors.columns)] if factors else []
    bias = bias if bias is None or bias.shape == c.shape else np.broadcast_to(bias, c.shape)
    if transposed := not has_rows(c):  # the engine writes along rows, so this is Cᵀ = Bᵀ·Aᵀ
        a, b, c, bias = b.mT, a.mT, c.mT, None if bias is None else bias.mT
        hollow = hollow[::-1]
        if pattern:
            pattern = Pattern(pattern.b, pattern.a, -pattern.triangle)
        if pairs:
            pairs = [pairs[1], pairs[0], pairs[2][::-1]]
    groups = grouping.choose(method.tree, work, limit, threads, transposed)
    if groups is None:
        raise ShortOfMemory(0)

    assert library.extension
    engine, schedule = (
        calls.engine(threads),
        _schedule(method.running_tree, groups.walked, transposed),
    )
    kernel, types = method.kernel, (type_name(a.dtype), working, result.name)
    blocking = (*groups.step, groups.piece, min(kernel.chain, groups.piece), kernel.is_fast)
    for i in itertools.product(*map(range, c.shape[:-2])):
        scales = [vectors(pair, i) for pair in pairs] if pairs else [None] * 3
        arrays = (
            *map(calls.operand, (a[i], b[i]), hollow),
            c[i],
            None if bias is None else bias[i],
        )
        weights = _weights(method, alpha, conjugate, 0 if balance is None else int(balance[i]))
        weights = [(*x[2:4], *x[:2], *x[4:]) for x in weights] if transposed else weights
        how = blocking, groups.buffered, work.packed, weights, types
        job = library.extension.Multiplication(
            engine, schedule, *how, *arrays, beta, scales, pattern, library.extension.STREAMS_WELL
        )
        if not any(i) and job.workspace_bytes > library.extension.kept_bytes():
            _check_room(groups, c.nbytes)
        times = _run(job, None if work.packed else leaves, not any(i))
        spent = [x + y for x, y in zip(spent, times, strict=True)]
        del job  # which frees its workspace for the next
    return spent


def on_trial(
    threads: int, method: Method, a: Sequence[Matrix], b: Sequence[Matrix], balance: Matrix | None
) -> list[Matrix]:
    """The guard's `Multiply`. NumPy's product would leave its threads spinning on our cores."""
    method = method if method.needs_guard or method.kernel.is_ours else method.on(PLAIN)
    x, y = (parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1] for parts in (a, b))
    c = np.empty((*x.shape[:-1], y.shape[-1]), x.dtype)
    threads = threads if c.size * x.shape[-1] > _WORTH_THREADS else 1
    multiply(method, x, y, c, threads, balance=balance)
    return [c] if len(a) == 1 else [c.real, c.imag]


def _weights(
    method: Method, alpha: complex, conjugate: tuple[bool, bool], balance: int
) -> list[tuple[float, ...]]:
    """Each real product's weights on the two parts of A, of B and of C."""
    x, y = 2.0 ** (balance // 2), 2.0 ** (balance // 2 - balance)
    x_imag, y_imag = -x if conjugate[0] else x, -y if conjugate[1] else y
    weighted = ((u, v, alpha / (x * y) * complex(*w)) for u, v, w in method.complex_rule)
    return [
        (x * u[0], x_imag * u[1], y * v[0], y_imag * v[1], w.real, w.imag) for u, v, w in weighted
    ]


def _check_room(groups: Grouping, result_bytes: int) -> None:
    """Memory is overcommitted, so a workspace that a cgroup cannot hold gets the process killed.

    The result may be yet to be faulted in, and half of what is left is for the rest of the program.
    """
    assert library.extension
    kept = library.extension.kept_bytes()
    if groups.workspace > max(kept, _UNCHECKED_BYTES):
        room = (resources.spare_memory() + kept - result_bytes) / 2
        if groups.workspace > room:
            raise ShortOfMemory(room)


def _run(job: Any, leaves: LeafProduct | None, is_first: bool) -> list[int]:
    try:
        if leaves is None:
            return list(job.run())
        stacks = job.stage(0)
    except MemoryError:
        if not is_first:
            raise
        raise ShortOfMemory(job.workspace_bytes / 4) from None
    for step in range(job.steps):
        leaves(*(job.stage(step) if step else stacks))
        job.gather(step)
    return [0] * 3


@lru_cache(maxsize=32)
def _schedule(tree: Tree, walked: int, transposed: bool) -> Any:
    def sides(schedule: Schedule) -> tuple[Terms, Terms, Terms]:
        a, b, c = schedule.a, flipped(schedule.b), schedule.c
        return (b, a, flipped(c)) if transposed else (a, b, c)

    assert library.extension
    top, subtree_of, subtrees = grouped(tree, walked)
    grid = tree.grid[::-1] if transposed else tree.grid
    return library.extension.Schedule(grid, sides(top), subtree_of, [*map(sides, subtrees)])
