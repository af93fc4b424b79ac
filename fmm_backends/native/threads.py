"""How many threads the engine may use."""

import os
from functools import cache

from fmm_backends.native.resources import cgroup_quotas

_MOST = 1024
_limit: int | None = None


def thread_limit() -> int:
    """The limit set through threadpoolctl, else what the process is allowed."""
    return _limit or default_threads()


def set_thread_limit(threads: int) -> None:
    global _limit
    _limit = min(max(int(threads), 1), _MOST)


@cache
def default_threads() -> int:
    """The least of the CPU affinity, any cgroup quota and OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [_MOST, cores or 1, *cgroup_quotas()]
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min([*limits, int(asked)] if asked.isdecimal() and int(asked) else limits)


if hasattr(os, "register_at_fork"):  # a child may be given other cores
    os.register_at_fork(after_in_child=default_threads.cache_clear)
