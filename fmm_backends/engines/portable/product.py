"""A tree's product with no write in place.

On a CPU its block additions are separate passes over memory, and cost more than they save.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from functools import partial, reduce
from typing import Any

from array_api_compat import array_namespace, device

from fmm_backends.core import guard
from fmm_backends.core.dtypes import DTYPES, Array
from fmm_backends.core.guard import Context, Verdict
from fmm_backends.core.guard.parts import Parts, operands, working_parts
from fmm_backends.core.kernels import Kernel
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.routes import Reason
from fmm_backends.core.scanner import padded, scaled, take
from fmm_backends.core.tree import Tree
from fmm_backends.engines.portable import duplicates
from fmm_backends.engines.portable.duplicates import Duplicates
from fmm_backends.engines.portable.symmetry import may_mirror, symmetrised
from fmm_backends.engines.product import Cond


def examine(plan: Plan, a: Array, b: Array, alpha: complex) -> Verdict:
    if not _is_checked(plan, a, b):
        return Verdict(plan.methods[0])
    scanners = operands(working_parts(plan, a), working_parts(plan, b))
    context = Context(on_trial, alpha, sees_result=True)
    return guard.examine(plan, *scanners, context)


def on_trial(method: Method, a: Sequence[Array], b: Sequence[Array], _: Array | None) -> Parts:
    """The guard's `Multiply`."""
    return _product(method, tuple(a), tuple(b), fixed_order=True)


def multiply(plan: Plan, verdict: Verdict, a: Array, b: Array) -> tuple[Verdict, Array | None]:
    """The verdict as the result confirms it, and A·B in working precision if it does."""
    x, y = working_parts(plan, a), working_parts(plan, b)
    c = _scaled_product(verdict, x, y)
    if verdict.awaits_result:
        verdict = guard.confirm(plan, verdict, c[0], 1)
        if verdict.method is None:
            return verdict, None
    for axis, lines in verdict.repairs:
        some = tuple(take(p, lines, axis) for p in (x if axis == -2 else y))
        exact = _product(plan.classical, *((some, y) if axis == -2 else (x, some)))
        c = tuple(_replaced(*pair, lines, axis) for pair in zip(c, exact, strict=True))
    result = _joined(c, a.dtype)
    if not _is_checked(plan, a, b):
        return verdict, result
    if may_mirror(x, y):
        result = symmetrised(result, x, y)
    if plan.policy.is_entrywise and not verdict.exact and duplicates.may_have(x, y):
        found = Duplicates.of(x, y)
        if verdict.method and verdict.method.needs_guard and not bool(found.is_complete):
            return Verdict(None, Reason.UNTOLD), None
        result = found.copied(result)
    return verdict, result


def multiply_traced(plan: Plan, a: Array, b: Array, cond: Cond) -> Array:
    """`multiply` for arrays with no values yet: `cond` picks the classical product at run time."""
    x, y = working_parts(plan, a), working_parts(plan, b)
    if not _is_checked(plan, a, b):
        return _joined(_product(plan.methods[0], x, y), a.dtype)
    safe, verdict = guard.examine_traced(plan, *operands(x, y), Context(on_trial))
    found = Duplicates.of(x, y) if plan.policy.is_entrywise else None
    c = cond(
        safe & found.is_complete if found else safe,
        lambda: _joined(_scaled_product(verdict, x, y), a.dtype),
        lambda: a @ b if len(x) == 2 else x[0] @ y[0],
    )
    c = symmetrised(c, x, y)
    return found.copied(c) if found else c


def narrowed(c: Array, dtype: Any) -> Array:
    """A result in working precision, rounded once to the operands' dtype."""
    return array_namespace(c).astype(c, dtype, copy=False)


def _is_checked(plan: Plan, a: Array, b: Array) -> bool:
    return DTYPES[plan.problem.dtype].kind != "integer" and 0 not in (*a.shape, *b.shape)


def _joined(c: Parts, dtype: Any) -> Array:
    if len(c) == 1:
        return c[0]
    xp = array_namespace(*c)
    return xp.astype(c[0], dtype) + xp.astype(c[1], dtype) * 1j


def _scaled_product(verdict: Verdict, a: Parts, b: Parts) -> Parts:
    method, factors, fixed_order = verdict.method, verdict.factors, verdict.fixed_order
    assert method is not None
    if factors is None:
        return _product(method, a, b, fixed_order)
    for_a, for_b = factors.for_a(), factors.for_b()
    a = tuple(scaled(p, for_a) for p in a)
    b = tuple(scaled(p, for_b, by_columns=True) for p in b)
    return tuple(
        _unscaled(p, factors.rows, factors.columns) for p in _product(method, a, b, fixed_order)
    )


def _unscaled(c: Array, rows: Array, columns: Array) -> Array:
    """R·C′·S, given the diagonals of R and S."""
    return c * (rows[..., None] * columns[..., None, :]) + 0.0  # + 0.0 turns −0 into 0


def _product(method: Method, a: Parts, b: Parts, fixed_order: bool = False) -> Parts:
    real = partial(_in_chains, method.kernel) if fixed_order else recurse
    if len(a) == 1:
        return (real(method.tree, a[0], b[0]),)
    products = [
        real(method.tree, _block_sum(u, a), _block_sum(v, b)) for u, v, _ in method.complex_rule
    ]
    weights = zip(*(w for _, _, w in method.complex_rule), strict=True)
    return tuple(_block_sum(w, products) for w in weights)


def _in_chains(kernel: Kernel, tree: Tree, a: Array, b: Array) -> Array:
    """`recurse` with the blocks and the order of additions that the guard has judged."""
    m, k, n = tree.grid
    x, y = padded(padded(a, m, -2), k, -1), padded(padded(b, k, -2), n, -1)
    depth = x.shape[-1] // k

    def total(terms: Iterable[Array]) -> Array:
        return reduce(operator.add, terms)

    def leaf(s: Array, t: Array) -> Array:
        def block(at: int) -> Array:
            pieces = kernel.chains(depth)
            spans = ([slice(at + run.start, at + run.stop) for run in runs] for runs in pieces)
            return total(total(s[..., i] @ t[..., i, :] for i in piece) for piece in spans)

        return total(map(block, range(0, s.shape[-1], depth)))

    return recurse(tree, x, y, leaf)[..., : a.shape[-2], : b.shape[-1]]


def recurse(
    tree: Tree, a: Array, b: Array, leaf: Callable[[Array, Array], Array] = operator.matmul
) -> Array:
    """The product of real matrices, or stacks of them, by `tree`, with no check of the data."""
    rule = tree.rule
    if rule is None or 0 in (*a.shape, *b.shape):
        return leaf(a, b)
    xp, (m0, k0, n0) = array_namespace(a, b), rule.shape
    a_blocks, b_blocks = _blocks(a, m0, k0), _blocks(b, k0, n0)
    columns = zip(zip(*rule.u, strict=True), zip(*rule.v, strict=True), strict=True)
    products = [
        recurse(child, _block_sum(u, a_blocks), _block_sum(v, b_blocks), leaf)
        for child, (u, v) in zip(tree.children, columns, strict=True)
    ]
    c_blocks = [_block_sum(w, products) for w in rule.w]
    c_rows = [xp.concat(c_blocks[i * n0 : (i + 1) * n0], axis=-1) for i in range(m0)]
    return xp.concat(c_rows, axis=-2)[..., : a.shape[-2], : b.shape[-1]]


def _blocks(x: Array, rows: int, columns: int) -> list[Array]:
    """The blocks in row-major order, after padding with zeros to a multiple of the grid."""
    x = padded(padded(x, rows, -2), columns, -1)
    height, width = x.shape[-2] // rows, x.shape[-1] // columns
    return [
        x[..., i * height : (i + 1) * height, j * width : (j + 1) * width]
        for i in range(rows)
        for j in range(columns)
    ]


def _block_sum(coefficients: Sequence[int | Fraction], blocks: Sequence[Array]) -> Array:
    """Σ coefficient·block, from left to right. Signs are subtractions, for unsigned types."""
    xp, total = array_namespace(blocks[0]), None
    for coefficient, block in zip(coefficients, blocks, strict=True):
        if not coefficient:
            continue
        size = coefficient if coefficient > 0 else -coefficient
        if size != 1:
            exact = int(size) if xp.isdtype(block.dtype, "integral") else None
            block = block * (float(size) if exact is None else _wrapped(exact, block))
        if coefficient > 0:
            total = block if total is None else total + block
        else:
            total = (xp.zeros_like(block) if total is None else total) - block
    return xp.zeros_like(blocks[0]) if total is None else total


def _wrapped(value: int, like: Array) -> Array:
    xp = array_namespace(like)
    return xp.astype(xp.asarray(value, device=device(like)), like.dtype)


def _replaced(c: Array, lines: Array, indices: Sequence[int], axis: int) -> Array:
    """`c` with `lines` in place of those at `indices`."""
    count = c.shape[axis]
    source = {index: count + i for i, index in enumerate(indices)}
    both = array_namespace(c).concat([c, lines], axis=axis)
    return take(both, [source.get(i, i) for i in range(count)], axis)
