"""Both ends of the custom call by which compiled code reaches the engines on the host."""

# mypy: allow-untyped-calls

import atexit
import json
import warnings
from collections.abc import Callable
from functools import lru_cache

import jax
import jaxlib
import numpy as np

from fmm_backends import _compiled, routing
from fmm_backends.adapters.jax import listeners, pending
from fmm_backends.adapters.jax.contraction import Contraction, Side
from fmm_backends.engines.product import Caller, Product
from fmm_backends.machine import forks, frameworks
from fmm_backends.scopes.scope import quietly

TARGET = "fmm_matmul"
REMEDY = (
    "Build it against this jaxlib: in a clone, run `pip install scikit-build-core nanobind cmake "
    "ninja` and then `pip install --no-build-isolation --no-deps --force-reinstall .`"
)

_ASKS = "stale?"

_ffi = _compiled.load("adapters.jax._ffi")


def call(
    tag: str, contraction: Contraction, entrywise: bool, a: jax.Array, b: jax.Array
) -> jax.Array:
    """Traces the custom call. It holds values only, so it is valid in a persistent cache.

    An `entrywise` product has the classical bound, whatever the preset of `tag`.
    """
    result = jax.ShapeDtypeStruct(contraction.out_shape, a.dtype)
    return jax.ffi.ffi_call(TARGET, result)(a, b, call=json.dumps([tag, *contraction, entrywise]))


def is_stale(tag: str) -> jax.Array:
    """Traces a call that gives 1 if the scopes of `tag` have ended when it runs, and else 0."""
    result, nothing = jax.ShapeDtypeStruct((), "int32"), np.int32(0)
    return jax.ffi.ffi_call(TARGET, result)(nothing, nothing, call=f"{_ASKS} {tag}")


@forks.once
def is_ready() -> bool:
    """Whether XLA has the handler, which is offered to it on the first call."""
    if _ffi is None:
        return False
    try:
        _offer(_ffi.handler(_run))
    except jax.errors.JaxRuntimeError as error:
        warnings.warn(
            f"JAX {jax.__version__} refuses the FFI handler of fmm_backends, so only the portable "
            f"engine is left: {error}. {REMEDY}",
            stacklevel=2,
        )
        return False
    atexit.register(_ffi.close)
    atexit.register(pending.wait)  # runs first
    return True


def _offer(capsule: object) -> None:
    """`register_ffi_target` defers to the backend's start, which a refusal would then break."""
    try:
        jaxlib._jax.register_custom_call_target(TARGET, capsule, "cpu", 1)
    except (AttributeError, TypeError):
        jax.devices("cpu")
        jax.ffi.register_ffi_target(TARGET, capsule, platform="cpu")


@lru_cache(maxsize=1024)
def _parse(call: str) -> tuple[str, Contraction, bool]:
    tag, a, b, dtype, *entrywise = json.loads(call)  # which earlier releases' programs lack
    return tag, Contraction(Side(*a), Side(*b), dtype), any(entrywise)


def _run(call: str, *buffers: memoryview) -> None:
    """XLA's buffers last only for this call.

    It may run on any thread and must not use JAX, which may be waiting for it.
    """
    kind, _, text = call.partition(" ")
    if kind in answers:
        answers[kind](text, *buffers)
    else:
        _multiply(call, *buffers)


def _tell_staleness(tag: str, *buffers: memoryview) -> None:
    buffers[-1].cast("i")[0] = listeners.is_stale(tag)


answers: dict[str, Callable[..., None]] = {_ASKS: _tell_staleness}  # by a call's first word


def _multiply(call: str, a_bytes: memoryview, b_bytes: memoryview, out_bytes: memoryview) -> None:
    tag, contraction, entrywise = _parse(call)
    scope, problem = listeners.while_running(tag).entrywise(entrywise), contraction.problem()
    a, b = contraction.stacks(
        np.frombuffer(a_bytes, problem.dtype).reshape(contraction.a.shape),
        np.frombuffer(b_bytes, problem.dtype).reshape(contraction.b.shape),
    )
    out = np.frombuffer(out_bytes, problem.dtype).reshape(*a.shape[:-1], problem.n)
    product = Product(a, b, out, Caller(frameworks.JAX, can_multiply=False))
    if scope.policy and routing.choose(problem, scope, by_shape=True):
        routing.multiply(product, scope)
    else:  # the scope has ended, or the threads or the profile have changed since compiling
        quietly(product.by_numpy)
