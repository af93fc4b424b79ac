"""A tree's product with no write in place.

On a CPU its block additions are separate passes over memory, and cost more than they save.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from functools import partial, reduce
from typing import Any, cast

from array_api_compat import array_namespace, device

from fmm_backends.core import guard
from fmm_backends.core.dtypes import DTYPES, Array
from fmm_backends.core.guard import Context, Verdict
from fmm_backends.core.guard.parts import Parts, operands, working_parts
from fmm_backends.core.kernels import BLAS_CHAIN, Kernel, Split
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.routes import Reason
from fmm_backends.core.scanner import folded, padded, scaled, take
from fmm_backends.core.tree import Tree
from fmm_backends.engines.portable import duplicates, split
from fmm_backends.engines.portable.duplicates import Duplicates
from fmm_backends.engines.portable.symmetry import may_mirror, symmetrised
from fmm_backends.engines.product import Caller, Cond


def examine(plan: Plan, a: Array, b: Array, alpha: complex) -> Verdict:
    if not _is_checked(plan, a, b):
        return Verdict(plan.methods[0])
    scanners = operands(working_parts(plan, a), working_parts(plan, b))
    if not plan.methods[0].tests_itself:
        return guard.examine(plan, *scanners, Context(on_trial, alpha, sees_result=True))
    raises = plan.problem.framework.raises_flags
    reason = guard.range_refusal(plan, *scanners, abs(alpha)) if raises else None
    return Verdict(None, reason) if reason else Verdict(plan.methods[0])


def on_trial(method: Method, a: Sequence[Array], b: Sequence[Array], _: Array | None) -> Parts:
    """The guard's `Multiply`."""
    return _product(method, tuple(a), tuple(b), fixed_order=True)


def _on_trial_traced(
    caller: Caller, method: Method, a: Sequence[Array], b: Sequence[Array], _: Array | None
) -> Parts:
    if not method.needs_guard:
        return by_chains(method, a, b)
    return _product(method, tuple(a), tuple(b), True, caller.half_product)


def by_chains(method: Method, a: Sequence[Array], b: Sequence[Array]) -> Parts:
    """A classical product for a trial, in few operations: all its chains are one stack.

    What stands for a BLAS's is the library's own.
    """
    if method.kernel.chain == BLAS_CHAIN:
        return _product(method, tuple(a), tuple(b))
    xp, chain = array_namespace(*a), method.kernel.chain
    x, y = (
        tuple(xp.moveaxis(folded(z, chain), -2, 0) for z in side) for side in (a, (z.mT for z in b))
    )
    return tuple(xp.sum(c, axis=0) for c in _product(method, x, tuple(z.mT for z in y)))


def multiply(
    plan: Plan, verdict: Verdict, a: Array, b: Array, caller: Caller
) -> tuple[Verdict, Array | None]:
    """The verdict as the result confirms it, and A·B in working precision if it does."""
    x, y = working_parts(plan, a), working_parts(plan, b)
    if plan.methods[0].tests_itself:
        result, redone = _redone(*_split_product(plan, x, y, a.dtype, caller), a, b)
        verdict = verdict._replace(redone=redone)
    else:
        c = _scaled_product(verdict, x, y, caller)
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


def multiply_traced(plan: Plan, a: Array, b: Array, caller: Caller) -> Array:
    """`multiply` for arrays with no values yet: a `cond` picks a classical product at run time."""
    cond, is_checked = caller.cond, _is_checked(plan, a, b)
    assert cond is not None
    if is_checked and plan.methods[0].tests_itself:
        return _split_traced(plan, a, b, caller, cond)
    x, y = working_parts(plan, a), working_parts(plan, b)
    if not is_checked:
        return _joined(_product(plan.methods[0], x, y), a.dtype)
    context = Context(partial(_on_trial_traced, caller))
    ((verdict, conditions),) = guard.provisos(plan, *operands(x, y), context, plan.methods[:1])
    safe = reduce(operator.and_, conditions.values())
    found = Duplicates.of(x, y) if plan.policy.is_entrywise else None
    c = cond(
        safe & found.is_complete if found else safe,
        lambda: _joined(_scaled_product(verdict, x, y, caller), a.dtype),
        lambda: a @ b if len(x) == 2 else x[0] @ y[0],
    )
    c = symmetrised(c, x, y)
    return found.copied(c) if found else c


def _split_traced(plan: Plan, a: Array, b: Array, caller: Caller, cond: Cond) -> Array:
    """A GPU's host waits at each `cond`, so ordinary data meets only one."""
    xp, x, y = array_namespace(a), working_parts(plan, a), working_parts(plan, b)
    ours, holds = _split_product(plan, x, y, a.dtype, caller)
    all_hold = xp.all(holds)

    def mended() -> Array:
        return symmetrised(cond(all_hold, lambda: ours, lambda: xp.where(holds, ours, a @ b)), x, y)

    c = cond(all_hold & ~may_mirror(x, y), lambda: ours, mended)
    is_alike = plan.problem.device.kind == "cuda"  # as its test has shown of equal lines
    return Duplicates.of(x, y).copied(c) if plan.policy.is_entrywise and not is_alike else c


def _split_product(
    plan: Plan, a: Parts, b: Parts, dtype: Any, caller: Caller
) -> tuple[Array, Array]:
    kernel = plan.methods[0].kernel
    assert isinstance(kernel, Split)
    c, holds = split.multiply(kernel, DTYPES[plan.problem.dtype], a, b, caller.half_product)
    return _joined(c, dtype), holds


def _redone(c: Array, holds: Array, a: Array, b: Array) -> tuple[Array, float]:
    """With classical entries where it fails, and the share of it in their rows and columns."""
    xp, (m, n) = array_namespace(c), c.shape[-2:]
    if bool(xp.all(holds)):
        return c, 0.0
    fails = xp.any(xp.reshape(~holds, (-1, m, n)), axis=0)
    marks = xp.any(fails, axis=1), xp.any(fails, axis=0)
    rows, columns = (xp.nonzero(x)[0] for x in marks)
    block = take(a, rows, -2) @ take(b, columns, -1)
    for axis, marked in zip((-2, -1), marks, strict=True):
        places = xp.cumulative_sum(xp.astype(marked, rows.dtype)) - 1
        block = take(block, xp.where(marked, places, 0), axis)
    return xp.where(holds, c, block), rows.shape[0] * columns.shape[0] / (m * n)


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


def _scaled_product(verdict: Verdict, a: Parts, b: Parts, caller: Caller) -> Parts:
    method, factors, fixed_order = verdict.method, verdict.factors, verdict.fixed_order
    assert method is not None
    if factors is None:
        return _product(method, a, b, fixed_order, caller.half_product)
    for_a, for_b = factors.for_a(), factors.for_b()
    a = tuple(scaled(p, for_a) for p in a)
    b = tuple(scaled(p, for_b, by_columns=True) for p in b)
    c = _product(method, a, b, fixed_order, caller.half_product)
    return tuple(_unscaled(p, factors.rows, factors.columns) for p in c)


def _unscaled(c: Array, rows: Array, columns: Array) -> Array:
    """R·C′·S, given the diagonals of R and S."""
    return c * (rows[..., None] * columns[..., None, :]) + 0.0  # + 0.0 turns −0 into 0


def _product(
    method: Method,
    a: Parts,
    b: Parts,
    fixed_order: bool = False,
    half_product: split.HalfProduct = operator.matmul,
) -> Parts:
    kernel, real = method.kernel, cast(Callable[[Tree, Array, Array], Array], recurse)
    if isinstance(kernel, Split):
        real = partial(_on_the_grid, partial(split.leaf, kernel, half_product))
    elif fixed_order:
        real = partial(_on_the_grid, partial(_in_chains, kernel))
    if len(a) == 1:
        return (real(method.tree, a[0], b[0]),)
    products = [
        real(method.tree, _block_sum(u, a), _block_sum(v, b)) for u, v, _ in method.complex_rule
    ]
    weights = zip(*(w for _, _, w in method.complex_rule), strict=True)
    return tuple(_block_sum(w, products) for w in weights)


def _on_the_grid(dot: Callable[[Array, Array], Array], tree: Tree, a: Array, b: Array) -> Array:
    """`recurse` with the blocks that the guard has judged. A `dot` gets one block's depth."""
    m, k, n = tree.grid
    x, y = padded(padded(a, m, -2), k, -1), padded(padded(b, k, -2), n, -1)
    depth = x.shape[-1] // k

    def leaf(s: Array, t: Array) -> Array:
        spans = (slice(at, at + depth) for at in range(0, s.shape[-1], depth))
        return _total(dot(s[..., i], t[..., i, :]) for i in spans)

    return recurse(tree, x, y, leaf)[..., : a.shape[-2], : b.shape[-1]]


def _in_chains(kernel: Kernel, a: Array, b: Array) -> Array:
    pieces = ([slice(run.start, run.stop) for run in runs] for runs in kernel.chains(a.shape[-1]))
    return _total(_total(a[..., i] @ b[..., i, :] for i in piece) for piece in pieces)


def _total(terms: Iterable[Array]) -> Array:
    return reduce(operator.add, terms)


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
