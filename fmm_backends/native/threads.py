"""How many threads the engine may use."""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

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
    limits = [_MOST, cores or 1, *cgroup_quotas(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))]
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min([*limits, int(asked)] if asked.isdecimal() and int(asked) else limits)


def cgroup_quotas(membership: Path, root: Path) -> Iterator[int]:
    """The CPU quotas, in whole cores, of this process's cgroups and of their ancestors."""
    for line in _words(membership):
        _, controllers, path = [*line.split(":", 2), "", ""][:3]
        if controllers and "cpu" not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        for folder in (root / controllers / part for part in (group, *group.parents)):
            files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
            words = [word for name in files for word in _words(folder / name)]
            if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
                yield math.ceil(int(words[0]) / int(words[1]))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []


if hasattr(os, "register_at_fork"):  # a child may be given other cores
    os.register_at_fork(after_in_child=default_threads.cache_clear)
