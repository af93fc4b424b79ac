"""Routes JAX's `dot_general`, by replacing the rule that lowers it.

tags       takes a scope's policy into traced code, as a tag
switching  gives each thread and task the tag of its own scope
lowering   decides, at compile time, between XLA, the portable engine and a call to the host
handler    runs that call, on XLA's buffers
gpu        has a card tested, and lends the portable engine its tensor cores
solves     does both for `cholesky`, `lu` and `triangular_solve`
listeners  finds the reports that a product belongs in
"""

import jax

from fmm_backends.adapters.jax import gpu, handler, listeners, lowering, solves, switching, tags
from fmm_backends.adapters.jax.primitive import matmul
from fmm_backends.core.planner.problem import HOST, Device
from fmm_backends.engines.cards import registry
from fmm_backends.machine import forks
from fmm_backends.machine.undo import Undo
from fmm_backends.scopes.scope import Scope

__all__ = ["device_of", "follow", "follow_default", "install", "matmul"]


@forks.once
def install() -> str | None:
    """Hooks JAX once, without starting its backends, which a script may yet configure."""
    if not tags.reaches_lowering():
        raise RuntimeError(f"JAX {jax.__version__} cannot carry a policy; 0.10.1 to 0.12.2 can")
    lowering.hook_dot_general()
    return solves.hook() if handler.is_ready() else "portable engine only"


def device_of(x: jax.Array) -> Device:
    """Where its products are planned for. A tracer's is the default device."""
    platform = (
        jax.default_backend()
        if isinstance(x, jax.core.Tracer)
        else next(iter(x.devices())).platform
    )
    if platform == "gpu" and (rig := gpu.rig()):
        registry.recall(rig)
        return gpu.CUDA
    return HOST if platform == HOST.kind else Device(platform)


def follow(scope: Scope, undo: Undo) -> None:
    """Routes this thread's or task's products as `scope` says, and reports them to it."""
    listeners.follow(switching.follow(scope, undo), scope, undo)


def follow_default(scope: Scope) -> None:
    """Routes the products of all threads outside any scope as `scope` says."""
    listeners.set_default(tags.set_default(scope), scope)


handler.is_ready()  # now, as an executable that calls it may be loaded before any is compiled
