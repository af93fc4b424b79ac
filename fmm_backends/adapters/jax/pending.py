"""Waits for the CPU computations that this thread has dispatched, their results kept or not.

XLA runs one thread's computations on a device in order, and those that span devices in an order of
their own. So a marker, a trivial computation in such a queue, ends after all that came before it.
"""

# mypy: allow-untyped-calls

import threading
from contextlib import suppress

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from fmm_backends.machine import forks
from fmm_backends.scopes.scope import within

Queue = tuple[jax.Device, ...]

_ZERO = np.zeros((), np.float32)
_markers: dict[Queue, jax.stages.Compiled] = {}
forks.in_child(_markers.clear)  # XLA's threads are gone


def expect(*, across_devices: bool) -> None:
    """Gets ready to wait for a computation that is being compiled."""
    devices = tuple(jax.local_devices(backend="cpu"))
    for queue in [devices] if across_devices else [(device,) for device in devices]:
        if queue not in _markers:
            # A new thread has none of the caller's trace, mesh or metadata. An executor's will not
            # do, since none takes work after the main thread has ended.
            thread = threading.Thread(target=_compile_marker, args=[queue])
            with suppress(RuntimeError):  # no thread is to be had; the next compilation tries again
                within(None, thread.start)  # or a scope would take it for one of its workers
                thread.join()


def wait() -> None:
    # A callback on one of XLA's threads would wait for the computation that it is part of.
    if not _markers or isinstance(threading.current_thread(), threading._DummyThread):
        return
    with jax.core.eval_context(), jax.disable_jit(False), jax.transfer_guard("allow"):
        for result in [marker(_ZERO) for marker in list(_markers.values())]:
            result.block_until_ready()


def _compile_marker(queue: Queue) -> None:
    everywhere = NamedSharding(Mesh(np.array(queue), "devices"), PartitionSpec())
    _markers[queue] = jax.jit(jax.lax.neg, in_shardings=everywhere).lower(_ZERO).compile()
