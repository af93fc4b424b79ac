"""JAX's GPU as `engines.cards` tests it, when the first large product is lowered for it."""

import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from fmm_backends import routing
from fmm_backends.adapters.jax import tags
from fmm_backends.core.dtypes import Matrix
from fmm_backends.core.kernels import Split
from fmm_backends.core.planner.problem import Device, Problem
from fmm_backends.core.policy import Policy
from fmm_backends.engines.cards import registry, vetting
from fmm_backends.engines.cards.prices import is_worth_a_card
from fmm_backends.engines.outcome import Done
from fmm_backends.engines.product import Caller, Product
from fmm_backends.machine import frameworks
from fmm_backends.scopes.scope import within, without_policy

CUDA = Device("cuda")

_LEAST_MEMORY = 8 << 30


def caller(device: Device) -> Caller:
    """JAX, as it traces a product for the portable engine."""
    return Caller(frameworks.JAX, device=device, cond=lax.cond, half_product=_half_product)


def _half_product(a: jax.Array, b: jax.Array) -> jax.Array:
    x, y = a.astype(jnp.float16), b.astype(jnp.float16)
    return jnp.matmul(x, y, precision="default", preferred_element_type=jnp.float32)


def _split_product(a: jax.Array, b: jax.Array) -> jax.Array:
    product = Product(a, b, None, caller(CUDA))
    done = routing.run(routing.plan_for(product.problem, Policy(kernel="split")), product)
    assert isinstance(done, Done)
    return jnp.asarray(done.result)


def _compiled(product: Callable[[jax.Array, jax.Array], jax.Array]) -> Callable[..., jax.Array]:
    """At full precision, and unseen by any policy."""
    jitted = jax.jit(product)

    def call(a: jax.Array, b: jax.Array) -> jax.Array:
        with tags.tagged(tags.OFF), jax.default_matmul_precision("highest"), jax.debug_nans(False):
            c: jax.Array = without_policy(jitted, a, b)
        return c

    return call


class Rig:
    """A `vetting.Rig`."""

    def __init__(self, card: jax.Device) -> None:
        self.place, self._card = ("portable", "jax", CUDA), card
        self.name = vetting.name_of(card.device_kind, f"JAX {jax.__version__}")
        self.obstacle = ""
        self.units = int(getattr(card, "core_count", 1))
        self.memory = int((card.memory_stats() or {}).get("bytes_limit", _LEAST_MEMORY))
        self.chain = _compiled(lambda x, y: _half_product(x, y.T))
        self.ours, self.stock = _compiled(_split_product), _compiled(jnp.matmul)

    def put(self, x: Matrix) -> jax.Array:
        return jax.device_put(x, self._card)  # type: ignore[no-any-return]

    def get(self, x: jax.Array) -> Matrix:
        return np.asarray(x)

    def wait(self, x: jax.Array) -> None:
        x.block_until_ready()

    def is_out_of_memory(self, error: Exception) -> bool:
        return "RESOURCE_EXHAUSTED" in str(error)


@cache
def rig() -> Rig | None:
    """That of the first card. There may be none, as code can be lowered for any platform."""
    with suppress(RuntimeError):
        return Rig(jax.local_devices(backend=CUDA.kind)[0])
    return None


def meet(problem: Problem, policy: Policy) -> None:
    """Lets the planner know the card, if the product might gain on it."""
    if not (is_worth_a_card(problem) or policy.splits(problem.dtype)) or not (found := rig()):
        return
    if registry.recall(found) or problem.dtype not in Split.dtypes:
        return

    def test() -> None:
        with suppress(jax.errors.JaxRuntimeError):  # out of memory; the next product tries again
            registry.meet(found)

    thread = threading.Thread(target=test)  # which has none of the caller's trace or mesh
    within(None, thread.start)
    thread.join()
