"""Lowers JAX's `cholesky`, `lu` and `triangular_solve` to a call to the host, and answers it.

Compiled code cannot hand a call back. So whatever we do not take at run time goes to the routine of
SciPy's LAPACK that XLA itself calls.
"""

# mypy: allow-untyped-calls

import json
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.interpreters import mlir
from jax.lax import linalg as primitives
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from fmm_backends import linalg
from fmm_backends.adapters.jax import handler, listeners, lowering, pending, sharding, tags
from fmm_backends.adapters.jax.lowering import Context, Rule
from fmm_backends.core.dtypes import Matrix
from fmm_backends.core.routes import Engine
from fmm_backends.linalg import Solver, each
from fmm_backends.runtime import frameworks, hooks
from fmm_backends.runtime.scope import run_stock, take_declined, unrouted

_KIND = "linalg"
_ELSEWHERE = "it is sharded, or is not compiled for this process's CPU"
_FLAGS = {"left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"}

# Each primitive's operation, and the parameters that we know it by.
_PRIMITIVES = {
    primitives.cholesky_p: ("cholesky", set()),
    primitives.lu_p: ("lu", set()),
    primitives.triangular_solve_p: ("solve_triangular", _FLAGS),
}


class _Request(NamedTuple):
    """What the compiled code tells the host."""

    tag: str
    operation: str
    dtype: str
    shapes: list[tuple[int, ...]]
    flags: dict[str, bool]

    @property
    def call(self) -> linalg.Call:
        (*batch, m, n), axis = self.shapes[0], -1 if self.flags.get("left_side") else -2
        shape = m, n, *(x[axis] for x in self.shapes[1:])
        return linalg.Call(self.operation, shape, self.dtype, frameworks.JAX, math.prod(batch))


def hook() -> str | None:
    """Returns a remark if some primitive is not as we know it."""
    rules = mlir._platform_specific_lowerings["cpu"]
    for primitive in filter(rules.get, _PRIMITIVES):
        lower = partial(_lower, *_PRIMITIVES[primitive], rules[primitive].rule)
        mlir.register_lowering(primitive, lower, "cpu")
    return hooks.all_but([name for x, (name, _) in _PRIMITIVES.items() if x not in rules])


def _lower(
    operation: str, known: set[str], stock: Rule, context: Context, *operands: Any, **flags: Any
) -> Any:
    tag, types = tags.tag_in(context), cast(list[Any], context.avals_in)
    shapes = [x.shape for x in types]
    is_symbolic = any(jax.export.is_symbolic_dim(n) for shape in shapes for n in shape)
    if tag == tags.OFF or flags.keys() != known or is_symbolic:
        return stock(context, *operands, **flags)
    request = _Request(
        tag, operation, types[0].dtype.name, shapes, {x: bool(flags[x]) for x in flags}
    )
    is_here = sharding.is_local(context) and lowering.device(context) == "cpu"
    call = request.call._replace(refusal=None if is_here else _ELSEWHERE)
    if reason := linalg.refusal(call, tags.policy_of(tag)):
        (scope := listeners.while_compiling(tag)).record(call.route(Engine.FRAMEWORK, reason))
        scope.note(listeners.ONCE)
        return stock(context, *operands, **flags)
    pending.expect(across_devices=sharding.spans_devices(context))
    return mlir.lower_fun(partial(_call, request), multiple_results=True)(context, *operands)


def _call(request: _Request, *operands: jax.Array) -> list[jax.Array]:
    *batch, m, n = shape = request.shapes[-1]
    results = [jax.ShapeDtypeStruct(shape, request.dtype)]
    if request.operation == "lu":
        results += [jax.ShapeDtypeStruct((*batch, x), "int32") for x in (min(m, n), m)]
    with tags.tagged(tags.OFF):
        call = jax.ffi.ffi_call(handler.TARGET, results)
        return list(call(*operands, call=f"{_KIND} {json.dumps(request)}"))


def _answer(text: str, *buffers: memoryview) -> None:
    request = _Request(*json.loads(text))
    shapes, scope = [*request.shapes, request.shapes[-1]], listeners.while_running(request.tag)
    *inputs, out = (
        np.frombuffer(x, request.dtype).reshape(shape)
        for x, shape in zip(buffers, shapes, strict=False)
    )
    rows = [np.frombuffer(x, np.int32).reshape(*out.shape[:-2], -1) for x in buffers[len(shapes) :]]
    ours, theirs = _routines(request.operation, **request.flags)

    def fill(routine: Callable[..., object], out: Matrix, rows: list[Matrix]) -> Matrix:
        stacks = (x if request.flags.get("left_side", True) else x.mT for x in (out, *inputs))
        each(routine, *stacks, *rows[:1])
        return out

    def stock() -> Matrix:
        return fill(theirs, np.empty_like(out), [x.copy() for x in rows])

    def run(solver: Solver) -> Matrix:
        return fill(partial(ours, solver), out, rows)

    take_declined()
    if scope.policy is None or unrouted(linalg.attempt, request.call, scope, run, stock) is None:
        run_stock(fill, theirs, out, rows)
    if rows:
        for i in np.ndindex(out.shape[:-2]):
            rows[1][i] = _permutation(rows[0][i].tolist(), out.shape[-2])


def _routines(operation: str, **flags: bool) -> tuple[Callable[..., None], Callable[..., None]]:
    """A solver's method, and LAPACK's equal. A right-hand solve is a left-hand one, transposed."""
    if operation == "cholesky":
        return Solver.cholesky, _potrf
    if operation == "lu":
        return Solver.lu, _getrf
    turns, unit = flags["transpose_a"], flags["unit_diagonal"]
    lower = flags["lower"] == (flags["left_side"] != turns)

    def ours(solver: Solver, out: Matrix, a: Matrix, b: Matrix) -> None:
        solver.solve_triangular(out, a.T if turns else a, b, lower, unit)

    def theirs(out: Matrix, a: Matrix, b: Matrix) -> None:
        """With XLA's own flags, since an equivalent call would put NaN in other places."""
        out, a, b = (x if flags["left_side"] else x.T for x in (out, a, b))
        how = not flags["left_side"], flags["lower"], turns, unit
        out[...] = get_blas_funcs("trsm", (a,))(1, a, b, *how)

    return ours, theirs


def _potrf(out: Matrix, a: Matrix) -> None:
    factor, info = get_lapack_funcs("potrf", (a,))(a, lower=True)
    out[...] = np.nan if info else factor


def _getrf(out: Matrix, a: Matrix, pivots: Matrix) -> None:
    out[...], pivots[...], _ = get_lapack_funcs("getrf", (a,))(a)


def _permutation(pivots: list[int], rows: int) -> list[int]:
    order = list(range(rows))
    for i, j in enumerate(pivots):
        order[i], order[j] = order[j], order[i]
    return order


handler.answers[_KIND] = _answer
