"""Decides, when a product is compiled, between XLA, the portable engine and the host call."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core.primitives import dot_general_p
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from fmm_backends import routing
from fmm_backends.adapters.jax import gpu, handler, listeners, pending, sharding, tags
from fmm_backends.adapters.jax.contraction import Contraction, types_in
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.kernels import SPLIT
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.planner.problem import HOST, Device, Problem
from fmm_backends.engines.product import Product
from fmm_backends.machine import frameworks
from fmm_backends.scopes.scope import Scope

PRECISION = "the precision asks for XLA's own product"
RESULT_TYPE = "preferred_element_type is narrower than the operands, or of another kind"
TF32 = "on a GPU this precision is TF32, which asks for less than we give; HIGHEST is taken"
HALF = "half precision runs on the matrix units already"
SYMBOLIC = "the shape is symbolic"

Context = mlir.LoweringRuleContext
Rule = Callable[..., Any]

# JAX's own rules by platform; None stands for the platforms that have no rule of their own.
STOCK: dict[str | None, Rule] = {None: mlir._lowerings[dot_general_p].rule} | {
    platform: rules[dot_general_p].rule
    for platform, rules in mlir._platform_specific_lowerings.items()
    if dot_general_p in rules
}


def hook_dot_general() -> None:
    for platform, stock in STOCK.items():
        mlir.register_lowering(dot_general_p, partial(_lower_dot_general, stock), platform)


def _lower_dot_general(stock: Rule, context: Context, a: Any, b: Any, **params: Any) -> Any:
    tag = tags.tag_in(context)
    if tag == tags.OFF:
        return stock(context, a, b, **params)
    precision, scope = params["precision"], listeners.while_compiling(tag)
    where, refusal = device(context), None
    if type(precision) is tuple and lax.Precision.HIGHEST in precision:
        scope = scope.entrywise(True)  # it asks for the classical bound, and no more
        refusal = None if where in (HOST, gpu.CUDA) else PRECISION
    elif type(precision) is not tuple and precision not in (None, lax.DotAlgorithmPreset.DEFAULT):
        refusal = PRECISION
    elif where == gpu.CUDA and is_single(context):
        refusal = TF32
    how = params["dimension_numbers"], tag, scope, refusal
    return lower(partial(stock, **params), context, a, b, *how)


def lower(
    stock: Rule,
    context: Context,
    x: Any,
    y: Any,
    dimension_numbers: Any,
    tag: str,
    scope: Scope,
    refusal: str | None = None,
) -> Any:
    """Our lowering of this product; or that of `stock`, after recording why it is left to XLA."""
    a, b, out = types_in(context)
    contraction = Contraction.of(a.shape, b.shape, dimension_numbers, out.dtype.name)
    if any(map(jax.export.is_symbolic_dim, (*a.shape, *b.shape))):
        routing.decline(Problem(0, 0, 0, contraction.dtype, frameworks.JAX), scope, SYMBOLIC)
        return stock(context, x, y)

    is_local = sharding.is_local(context)
    refusal = refusal or _type_refusal(a.dtype.name, b.dtype.name, contraction.dtype)
    if not is_local and not refusal:
        refusal = sharding.refusal(context, contraction)
        contraction = contraction if refusal else sharding.shard_of(context, contraction)
    problem = contraction.problem(device(context))
    is_half = any(x.dtype.name in ("float16", "bfloat16") for x in (a, b))
    if is_half and problem.device.kind in ("cuda", "rocm", "tpu"):
        refusal = HALF
    if refusal:
        routing.decline(problem, scope, refusal)
    elif problem.device == gpu.CUDA and scope.policy:
        gpu.meet(problem, scope.policy)
    plan = None if refusal else routing.choose(problem, scope, by_shape=True)
    if plan is None:
        listeners.remember_uncounted(tag, scope, problem, "left to XLA")
        return stock(context, x, y)

    multiply: sharding.Multiply
    if plan.is_on_host:
        pending.expect(across_devices=sharding.spans_devices(context))
        multiply = partial(handler.call, tag, contraction, plan.policy.is_entrywise)
    else:
        listeners.remember_uncounted(tag, scope, problem, plan.engine)
        multiply = partial(_multiply_in_graph, plan, scope, contraction)
    if not is_local:
        multiply = sharding.on_each_shard(context, multiply)

    def product(*operands: jax.Array) -> jax.Array:
        with tags.tagged(tags.OFF):
            return multiply(*(lax.convert_element_type(z, out.dtype) for z in operands))

    ours = mlir.lower_fun(product, multiple_results=False)
    if tag.startswith(tags.WORKERS) and problem.device == HOST:
        # No other thread can take a worker's tag away, so the code asks whether it still holds.
        pending.expect(across_devices=sharding.spans_devices(context))
        return _either(_staleness(context, tag), ours, stock, context, x, y)
    if not plan.is_on_host:
        return ours(context, x, y)
    # XLA knows no cost for a custom call, but gives a conditional that of its dearest branch. The
    # barrier keeps it from seeing that the first branch always runs.
    (zero,) = stablehlo.OptimizationBarrierOp([mlir.ir_constant(np.int32(0))]).results
    return _either(zero, ours, stock, context, x, y)


def _staleness(context: Context, tag: str) -> Any:
    scalar = replace(context, avals_in=[], avals_out=[jax.core.ShapedArray((), np.dtype("int32"))])
    (index,) = mlir.lower_fun(partial(handler.is_stale, tag), multiple_results=False)(scalar)
    return index


def _either(index: Any, ours: Rule, stock: Rule, context: Context, x: Any, y: Any) -> Any:
    """`ours` if `index` is 0 when the code runs, and else `stock`."""
    result = mlir.aval_to_ir_type(context.module_context, context.avals_out[0])
    case = stablehlo.CaseOp([result], index=index, num_branches=2)
    for region, rule in zip(case.regions, (ours, stock), strict=True):
        with ir.InsertionPoint(region.blocks.append()):
            stablehlo.return_(list(rule(context, x, y)))
    return case.results


def _type_refusal(a: str, b: str, out: str) -> str | None:
    """We convert both operands to the result's type, as JAX itself does when theirs differ."""
    for name in (a, b):
        if name not in DTYPES:
            return f"dtype {name} is not supported"
    if a != b or a == out or out not in DTYPES:
        return None
    widens = DTYPES[a].kind == DTYPES[out].kind and DTYPES[a].itemsize < DTYPES[out].itemsize
    return None if widens else RESULT_TYPE


def is_single(context: Context) -> bool:
    return types_in(context)[-1].dtype.name in SPLIT.dtypes


def device(context: Context) -> Device:
    """Where this runs. It is the host only if the call to the host can be made there."""
    module = context.module_context
    if module.lowering_parameters.for_export:  # it may be loaded where this package is not
        return Device("exported")
    platform = "+".join(context.platforms or module.platforms)
    return Device("xla" if platform == HOST.kind and not handler.is_ready() else platform)


def _multiply_in_graph(
    plan: Plan, scope: Scope, contraction: Contraction, a: jax.Array, b: jax.Array
) -> jax.Array:
    with (
        jax.default_matmul_precision("highest"),  # the bounds do not hold for TF32 or bfloat16
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        caller = gpu.caller(plan.problem.device)
        c = routing.multiply(Product(*contraction.stacks(a, b), None, caller), scope)
    assert c is not None
    return lax.reshape(c, contraction.out_shape)
