"""Lowers JAX's `cholesky`, `lu` and `triangular_solve` to a call to the host, and answers it.

The call also says whether it has declined. XLA's own routine stands behind it, and then runs.
"""

# mypy: allow-untyped-calls

import json
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.lax import linalg as primitives

from fmm_backends import linalg
from fmm_backends.adapters.jax import handler, listeners, lowering, pending, sharding, tags
from fmm_backends.adapters.jax.lowering import Context, Rule
from fmm_backends.core.dtypes import Matrix
from fmm_backends.core.planner.problem import HOST
from fmm_backends.core.routes import LEFT_ALONE
from fmm_backends.linalg import Solver, each
from fmm_backends.machine import frameworks
from fmm_backends.reports.verification import Stock
from fmm_backends.scopes import hooks
from fmm_backends.scopes.scope import without_policy

_KIND, _CLOCK = "solve", "clock"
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
        lower = partial(_lower, primitive, rules[primitive].rule)
        mlir.register_lowering(primitive, lower, "cpu")
    return hooks.all_but([name for x, (name, _) in _PRIMITIVES.items() if x not in rules])


def _lower(
    primitive: Primitive, stock: Rule, context: Context, *operands: Any, **flags: Any
) -> Any:
    operation, known = _PRIMITIVES[primitive]
    tag, types = tags.tag_in(context), cast(list[Any], context.avals_in)
    shapes = [x.shape for x in types]
    is_symbolic = any(jax.export.is_symbolic_dim(n) for shape in shapes for n in shape)
    if tag == tags.OFF or flags.keys() != known or is_symbolic:
        return stock(context, *operands, **flags)
    request = _Request(
        tag, operation, types[0].dtype.name, shapes, {x: bool(flags[x]) for x in flags}
    )
    is_here = sharding.is_local(context) and lowering.device(context) == HOST
    call = request.call._replace(refusal=None if is_here else _ELSEWHERE)
    if reason := linalg.refusal(call, tags.policy_of(tag)):
        (scope := listeners.while_compiling(tag)).record(call.route(LEFT_ALONE, reason))
        scope.note(listeners.ONCE)
        return stock(context, *operands, **flags)
    pending.expect(across_devices=sharding.spans_devices(context))
    ours = partial(_call, request, partial(primitive.bind, **flags))
    return mlir.lower_fun(ours, multiple_results=True)(context, *operands)


def _call(request: _Request, stock: Callable[..., Any], *operands: jax.Array) -> list[jax.Array]:
    *batch, m, n = shape = request.shapes[-1]
    types = [jax.ShapeDtypeStruct((), "int32"), jax.ShapeDtypeStruct(shape, request.dtype)]
    if request.operation == "lu":
        types += [jax.ShapeDtypeStruct((*batch, x), "int32") for x in (min(m, n), m)]

    def theirs(after: jax.Array) -> list[jax.Array]:
        """The barrier keeps XLA from running it any earlier."""
        return list(jax.tree.leaves(stock(*lax.optimization_barrier((after, operands))[1])))

    with tags.tagged(tags.OFF):
        compared = []
        if tags.policy_of(request.tag).verify:
            clock = jax.ffi.ffi_call(handler.TARGET, jax.ShapeDtypeStruct((2,), "int32"))
            compared = [began := clock(*operands, call=f"{_CLOCK} "), theirs(began)[0]]
        call = jax.ffi.ffi_call(handler.TARGET, types)
        state = list(call(*operands, *compared, call=f"{_KIND} {json.dumps(request)}"))
        # A loop that runs once or never, since a conditional would copy our results.
        state = lax.while_loop(lambda x: x[0] != 0, lambda x: [x[0] * 0, *theirs(x[0])], state)
    return state[1:]


def _read_clock(_: str, *buffers: memoryview) -> None:
    buffers[-1].cast("d")[0] = time.perf_counter()


def _answer(text: str, *buffers: memoryview) -> None:
    """The buffers are the operands, under `verify` the clock and XLA's result, and then ours."""
    now, request = time.perf_counter(), _Request(*json.loads(text))
    scope, count = listeners.while_running(request.tag), len(request.shapes)
    declined, result, *pivots = buffers[-4 if request.operation == "lu" else -2 :]

    def stack(buffer: memoryview, shape: tuple[int, ...] = request.shapes[-1]) -> Matrix:
        return np.frombuffer(buffer, request.dtype).reshape(shape)

    out, inputs = stack(result), [*map(stack, buffers, request.shapes)]
    rows = [np.frombuffer(x, np.int32).reshape(*out.shape[:-2], -1) for x in pivots]

    def stock() -> Stock:
        return Stock(stack(buffers[count + 1]), now - buffers[count].cast("d")[0])

    def run(solver: Solver) -> Matrix:
        stacks = (x if request.flags.get("left_side", True) else x.mT for x in (out, *inputs))
        each(partial(_routine(request.operation, **request.flags), solver), *stacks, *rows[:1])
        for i in np.ndindex(out.shape[:-2]) if rows else ():
            rows[1][i] = _permutation(rows[0][i].tolist(), out.shape[-2])
        return out

    is_done = (
        scope.policy and without_policy(linalg.attempt, request.call, scope, run, stock) is not None
    )
    declined.cast("i")[0] = not is_done


def _routine(operation: str, **flags: bool) -> Callable[..., None]:
    """A solver's method. A right-hand solve is a left-hand one, transposed."""
    if operation != "solve_triangular":
        return Solver.cholesky if operation == "cholesky" else Solver.lu
    turns, unit = flags["transpose_a"], flags["unit_diagonal"]
    lower = flags["lower"] == (flags["left_side"] != turns)

    def solve(solver: Solver, out: Matrix, a: Matrix, b: Matrix) -> None:
        solver.solve_triangular(out, a.T if turns else a, b, lower, unit)

    return solve


def _permutation(pivots: list[int], rows: int) -> list[int]:
    order = list(range(rows))
    for i, j in enumerate(pivots):
        order[i], order[j] = order[j], order[i]
    return order


handler.answers |= {_KIND: _answer, _CLOCK: _read_clock}
