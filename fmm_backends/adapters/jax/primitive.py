"""Explicit `matmul`: a primitive that is `dot_general` with a policy among its parameters.

Each transformation rule asks JAX what it would do with a `dot_general`, and puts this primitive in
the answer. So promotion, shardings and varying axes are JAX's own, to any order of derivative.
"""

# mypy: allow-untyped-calls

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.extend.core.primitives import dot_general_p
from jax.interpreters import ad, batching, mlir

from fmm_backends.adapters.jax import gpu, listeners, lowering, tags
from fmm_backends.engines.outcome import FallbackError
from fmm_backends.machine.undo import Undo, undoing
from fmm_backends.reports.record import route_of
from fmm_backends.reports.report import Report
from fmm_backends.scopes.imports import when_imported
from fmm_backends.scopes.scope import Scope

# Beside dot_general's parameters it has `tag`, and `ledger`: None, or a report that takes the
# compile-time record in place of the caller's reports.
matmul_p = Primitive("fmm_matmul")


def matmul(a: jax.Array, b: jax.Array, scope: Scope) -> jax.Array:
    """`jax.numpy.matmul` under the policy of `scope`."""
    tag = tags.tag_of(tags.CALL, scope.policy)
    if isinstance(a, jax.core.Tracer) or isinstance(b, jax.core.Tracer) or listeners.is_tracing():
        return _matmul(a, b, tag, None)  # type: ignore[no-any-return]
    ledger = _ledger(tag, jax.typeof(a), jax.typeof(b), a.sharding, b.sharding)

    def multiply(undo: Undo) -> jax.Array:
        listeners.listen(tag, scope, undo)
        c: jax.Array = _matmul(a, b, tag, ledger)
        # With no record yet, the host call has it, and records it as it runs.
        return c if ledger.products else c.block_until_ready()

    try:
        c = undoing(multiply)
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX raises either
        _, found, message = str(error).rpartition(f"{FallbackError.__name__}: ")
        if found:
            raise FallbackError(message.strip()) from None
        raise
    for record in ledger.products:
        scope.record(route_of(record))
    return c


@lru_cache(maxsize=4096)
def _ledger(*signature: object) -> Report:
    """Keeps what compiling one eager product recorded, to be recorded again on every call."""
    return Report()


@partial(jax.jit, static_argnums=(2, 3), inline=True)
def _matmul(a: jax.Array, b: jax.Array, tag: str, ledger: Report | None) -> Any:
    return _rerouted(jnp.matmul, a, b, tag=tag, ledger=ledger)


def _rerouted(function: Callable[..., Any], *arrays: Any, **ours: Any) -> Any:
    """The one result of `function`, with our primitive in place of its `dot_general`."""
    with jax.disable_jit():  # so that the equations are not nested
        closed = jax.make_jaxpr(function)(*arrays)
    equations = [
        e.replace(primitive=matmul_p, params=e.params | ours) if e.primitive is dot_general_p else e
        for e in closed.jaxpr.eqns
    ]
    # Not `jaxpr_as_fun`, which turns `debug_nans` off.
    (result,) = jax.core.eval_jaxpr(closed.jaxpr.replace(eqns=equations), closed.consts, *arrays)
    return result


@lru_cache(maxsize=1024)
def _jitted(**params: Any) -> Callable[..., Any]:
    def product(a: Any, b: Any) -> Any:
        return matmul_p.bind(a, b, **params)

    # Marked as JAX marks its own, so that `debug_nans` names it and does not blame `jit`.
    product.__qualname__, vars(product)["_apply_primitive"] = dot_general_p.name, True
    return jax.jit(product)


def _evaluate(a: Any, b: Any, **params: Any) -> Any:
    with jax.disable_jit(False):
        return _jitted(**params)(a, b)


def _evaluate_abstractly(a: Any, b: Any, *, tag: str, ledger: Report | None, **dot: Any) -> Any:
    return dot_general_p.abstract_eval(a, b, **dot)


def _transpose(
    cotangent: Any, a: Any, b: Any, *, tag: str, ledger: Report | None, **dot: Any
) -> Any:
    if isinstance(cotangent, ad.Zero):
        return None, None
    is_left = ad.is_undefined_primal(a)  # the operand in which the product is linear
    linear, fixed = (a, b) if is_left else (b, a)

    def pull_back(cotangent: Any, fixed: Any) -> Any:
        def product(x: Any) -> Any:
            return dot_general_p.bind(*((x, fixed) if is_left else (fixed, x)), **dot)

        return jax.linear_transpose(product, linear.aval)(cotangent)

    result = _rerouted(pull_back, cotangent, fixed, tag=tag, ledger=ledger)
    return (result, None) if is_left else (None, result)


def _batch(arrays: Any, axes: Any, *, tag: str, ledger: Report | None, **dot: Any) -> Any:
    batched = jax.vmap(partial(dot_general_p.bind, **dot), in_axes=tuple(axes))
    return _rerouted(batched, *arrays, tag=tag, ledger=ledger), 0


def _lower(
    stock: lowering.Rule,
    context: lowering.Context,
    a: Any,
    b: Any,
    *,
    tag: str,
    ledger: Report | None,
    **dot: Any,
) -> Any:
    scope = Scope(tags.policy_of(tag), (ledger,)) if ledger else listeners.while_compiling(tag)
    if lowering.device(context) == gpu.CUDA and lowering.is_single(context):
        dot["precision"] = (jax.lax.Precision.HIGHEST,) * 2  # or what XLA is left would be TF32
    return lowering.lower(
        partial(stock, **dot), context, a, b, dot["dimension_numbers"], tag, scope
    )


def _check_as_dot(module: str) -> None:
    checkify = sys.modules[module]

    def check(*args: Any, **params: Any) -> Any:
        *state, a, b = args  # whose length depends on the version
        c = matmul_p.bind(a, b, **params)
        return checkify.check_nans(dot_general_p, *state, c), c

    with suppress(AttributeError):
        checkify.error_checks[matmul_p] = check


def _expand_as_dot(module: str) -> None:
    """`jet` has one rule for any bilinear primitive, which it takes as its first argument."""
    with suppress(AttributeError):
        rules = sys.modules[module].jet_rules
        rules[matmul_p] = partial(rules[dot_general_p].func, matmul_p)


when_imported("jax._src.checkify", _check_as_dot)
when_imported("jax.experimental.jet", _expand_as_dot)
matmul_p.def_impl(_evaluate)
matmul_p.def_effectful_abstract_eval(_evaluate_abstractly)
ad.defjvp(
    matmul_p,
    lambda tangent, a, b, **params: matmul_p.bind(tangent, b, **params),
    lambda tangent, a, b, **params: matmul_p.bind(a, tangent, **params),
)
ad.primitive_transposes[matmul_p] = _transpose
batching.primitive_batchers[matmul_p] = _batch
for _platform, _stock in lowering.STOCK.items():
    mlir.register_lowering(matmul_p, partial(_lower, _stock), _platform)
