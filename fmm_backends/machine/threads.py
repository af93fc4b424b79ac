"""How many threads a product gets: as many as the framework's own would have had."""

import ctypes
import os
from collections.abc import Iterator
from functools import cache
from typing import Any

import threadpoolctl

from fmm_backends.machine.resources import cgroup_quotas

NAME = "fmm_backends"  # in threadpoolctl
MOST_THREADS = 1024
# With any of these set, an OpenMP runtime pins the main thread as it loads.
_BINDINGS = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")
# We keep to this, but XLA's own float32 product does not, so it is priced on all its threads.
_ONE_XLA_THREAD = "--xla_cpu_multi_thread_eigen=false"

_limit: int | None = None


def thread_limit() -> int:
    """The threads for NumPy's products: its BLAS's count, unless the engine has one of its own."""
    return _own_limit() or _numpy_threads()


def set_thread_limit(threads: int) -> None:
    global _limit
    _limit = min(max(int(threads), 1), cores())


def _own_limit() -> int | None:
    """threadpoolctl sets and restores us along with the BLAS, which is no limit of our own."""
    global _limit
    if _limit and _limit == _numpy_threads():
        _limit = None
    return _limit


def thread_counts(framework: str, setting: int | None) -> tuple[int, int]:
    """Our threads and the framework's. Its `setting` is known to the adapter, or else found."""
    if setting is None and framework != "jax":
        stock = _numpy_threads()
        return _own_limit() or stock, stock
    ours = stock = setting or _asked("PJRT_NPROC", "NPROC") or cores()
    if setting is None and _ONE_XLA_THREAD in os.environ.get("XLA_FLAGS", "").lower():
        ours = 1
    return min(ours, _own_limit() or cores()), min(stock, cores())


def _numpy_threads() -> int:
    blas = _numpy_blas()
    asked = blas.get_num_threads() if blas else _asked("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")
    return min(max(asked or MOST_THREADS, 1), cores())


@cache
def _numpy_blas() -> Any:
    """SciPy's wheels bring a BLAS of their own. NumPy's is in its folder, or was loaded first."""
    found = [x for x in _libraries("blas") if x.internal_api != NAME]
    return min(found, key=lambda library: "numpy" not in library.filepath, default=None)


def _asked(*variables: str) -> int | None:
    """The count in the first of these that has one."""
    texts = (os.environ.get(name, "").partition(",")[0].strip() for name in variables)
    return next((int(text) for text in texts if text.isdecimal() and int(text)), None)


@cache
def cores() -> int:
    """How many the process may keep busy, by its CPU affinity and its cgroups' quotas."""
    if not hasattr(os, "sched_getaffinity"):
        return min(MOST_THREADS, os.cpu_count() or 1)
    return min(
        MOST_THREADS, len(original_cpus() or os.sched_getaffinity(os.getpid())), *cgroup_quotas()
    )


@cache
def original_cpus() -> list[int]:
    """The CPUs that the main thread had before OpenMP could pin it; none if it is not told to."""
    if not hasattr(os, "sched_getaffinity") or not any(map(os.environ.get, _BINDINGS)):
        return []
    places = (cpu for library in _libraries("openmp") for cpu in _places(library.dynlib))
    return sorted({*os.sched_getaffinity(os.getpid()), *places})


def _places(openmp: ctypes.CDLL) -> Iterator[int]:
    for place in range(openmp.omp_get_num_places() if hasattr(openmp, "omp_get_num_places") else 0):
        cpus = (ctypes.c_int * openmp.omp_get_place_num_procs(place))()
        openmp.omp_get_place_proc_ids(place, cpus)
        yield from cpus


def _libraries(kind: str) -> list[Any]:
    return list(threadpoolctl.ThreadpoolController().select(user_api=kind).lib_controllers)


if hasattr(os, "register_at_fork"):  # a child may be given other cores
    os.register_at_fork(after_in_child=cores.cache_clear)
    os.register_at_fork(after_in_child=original_cpus.cache_clear)
