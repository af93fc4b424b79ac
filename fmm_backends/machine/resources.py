"""What the system and this process's cgroups allow it."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP, _ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def cgroup_quotas(membership: Path = _MEMBERSHIP, root: Path = _ROOT) -> Iterator[int]:
    """The CPU quotas, in whole cores."""
    for folder, is_unified in _cgroups("cpu", membership, root):
        files = ("cpu.max",) if is_unified else ("cpu.cfs_quota_us", "cpu.cfs_period_us")
        words = [word for name in files for word in _words(folder / name)]
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            yield math.ceil(int(words[0]) / int(words[1]))


def spare_memory(
    membership: Path = _MEMBERSHIP, root: Path = _ROOT, system: Path = Path("/proc/meminfo")
) -> float:
    """The bytes that the process can still take without being killed; infinite if unknown."""
    spare = 1024 * _number(system, "MemAvailable:", math.inf)
    for folder, is_unified in _cgroups("memory", membership, root):
        limit, usage, prefix = (
            ("memory.max", "memory.current", "")
            if is_unified
            else ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
        )
        if (most := _number(folder / limit, None, math.inf)) < 2**60:  # above, it means none
            # The kernel reclaims both lists of the page cache before it kills. Neither has tmpfs.
            lists = f"{prefix}active_file", f"{prefix}inactive_file"
            cache = sum(_number(folder / "memory.stat", name, 0) for name in lists)
            used = _number(folder / usage, None, 0) - cache
            spare = min(spare, most - used)
    return spare


def _cgroups(controller: str, membership: Path, root: Path) -> Iterator[tuple[Path, bool]]:
    """The folders of this process's cgroups and of their ancestors, and if each is of version 2."""
    for line in _words(membership):
        _, controllers, path = [*line.split(":", 2), "", ""][:3]
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            # RHEL 7 lists "cpuacct,cpu", but mounts "cpu,cpuacct" and links "cpu" to that.
            names = controllers, ",".join(sorted(controllers.split(","))), controller
            mount = next(filter(os.path.isdir, (root / name for name in names)), root / controllers)
            yield from ((mount / x, not controllers) for x in (group, *group.parents))


def _number(path: Path, name: str | None, default: float) -> float:
    """The number that follows `name` in a file, or that opens it."""
    words = [None, *_words(path)]
    word = words[words.index(name) + 1] if name in words[:-1] else None
    return int(word) if word and word.isdecimal() else default


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []
