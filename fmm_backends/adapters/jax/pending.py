"""Waits for the CPU computations that this thread has dispatched, their results kept or not.

XLA runs one thread's computations on a device in order, and those that span devices in an order of
their own. So a trivial computation in each queue finishes only after all that came before it.
"""

# mypy: allow-untyped-calls

import os
import threading
from functools import lru_cache

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fmm_backends.adapters.jax import carrier

_ZERO = np.zeros((), np.float32)

# For each kind of computation with a call to the host compiled into it: whether it spans devices.
_queues: set[bool] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_queues.clear)  # XLA's threads are gone


def expect(*, across_devices: bool) -> None:
    """From now on there may be something to wait for."""
    _queues.add(across_devices)


def wait() -> None:
    # A callback on one of XLA's threads would wait for the computation that it is part of.
    if not _queues or isinstance(threading.current_thread(), threading._DummyThread):
        return
    devices = tuple(jax.local_devices(backend="cpu"))
    groups = [(device,) for device in devices] + [devices] * (True in _queues)
    with jax.core.eval_context(), jax.disable_jit(False), jax.transfer_guard("allow"):
        for result in [_marker(group)(_ZERO) for group in groups]:
            result.block_until_ready()


@lru_cache(maxsize=1024)
def _marker(devices: tuple[jax.Device, ...]) -> jax.stages.Compiled:
    mesh = Mesh(np.array(devices), "devices")
    everywhere = NamedSharding(mesh, PartitionSpec())
    with jax.set_mesh(mesh), carrier.tagged(None):
        return jax.jit(jax.lax.neg, in_shardings=everywhere).lower(_ZERO).compile()
