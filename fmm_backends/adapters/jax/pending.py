"""Waits for the CPU computations that this thread has dispatched, their results kept or not.

XLA runs one thread's computations on a device in order, and those that span devices in an order of
their own. So a marker, a trivial computation in such a queue, ends after all that came before it.
"""

# mypy: allow-untyped-calls

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Queue = tuple[jax.Device, ...]

_ZERO = np.zeros((), np.float32)
_markers: dict[Queue, jax.stages.Compiled] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_markers.clear)  # XLA's threads are gone


def expect(*, across_devices: bool) -> None:
    """Gets ready to wait for a computation that is being compiled."""
    devices = tuple(jax.local_devices(backend="cpu"))
    for queue in [devices] if across_devices else [(device,) for device in devices]:
        if queue not in _markers:
            # A new thread has none of the caller's trace, mesh or metadata.
            with ThreadPoolExecutor(1) as pool:
                _markers[queue] = pool.submit(_compile_marker, queue).result()


def wait() -> None:
    # A callback on one of XLA's threads would wait for the computation that it is part of.
    if not _markers or isinstance(threading.current_thread(), threading._DummyThread):
        return
    with jax.core.eval_context(), jax.disable_jit(False), jax.transfer_guard("allow"):
        for result in [marker(_ZERO) for marker in list(_markers.values())]:
            result.block_until_ready()


def _compile_marker(queue: Queue) -> jax.stages.Compiled:
    everywhere = NamedSharding(Mesh(np.array(queue), "devices"), PartitionSpec())
    return jax.jit(jax.lax.neg, in_shardings=everywhere).lower(_ZERO).compile()
