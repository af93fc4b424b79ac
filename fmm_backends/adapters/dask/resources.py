"""What a graph will run on, and how many threads one of its tasks may use."""

import sys
from contextlib import suppress
from typing import Any, NamedTuple

import dask
from dask.system import CPU_COUNT

from fmm_backends.machine.threads import thread_limit

_SERIAL = ("sync", "synchronous", "single-threaded")


class Cluster(NamedTuple):
    """Distributed workers, or else a local scheduler that runs `slots` tasks at once."""

    is_distributed: bool
    slots: int


def cluster() -> Cluster:
    """The scheduler that Dask would use now."""
    serial = dask.config.get("scheduler", None) in _SERIAL
    slots = 1 if serial else dask.config.get("num_workers", None) or CPU_COUNT
    return Cluster(_client() is not None, slots)


def share(cluster: Cluster, products: int) -> int:
    """The threads for each of `products` tasks, such that those running at once fit the machine."""
    if cluster.is_distributed:
        return 1
    return max(1, thread_limit() // min(cluster.slots, products))


def allowance(threads: int) -> int:
    """`threads`, but one on a distributed worker, which runs a task on each thread that it has.

    A graph may well be built before there is a client.
    """
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            distributed.get_worker()
            return 1
    return threads


def _client() -> Any:
    """The default client, unless the configuration names another scheduler."""
    named = dask.config.get("scheduler", None)
    if named in (None, "distributed", "dask.distributed") and "distributed" in sys.modules:
        with suppress(ValueError):
            return sys.modules["distributed"].default_client()
    return None
