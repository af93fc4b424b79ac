from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

import fmm_backends as fmm
from fmm_backends.machine import library, resources, threads
from tests.support import routed


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text + "\n")


def test_concurrent_callers_get_their_own_results(monkeypatch):
    monkeypatch.setattr(threads, "_limit", 2)  # whatever NumPy's BLAS has
    ones = np.ones((400, 400))

    def caller(t):
        results = [routed(t * ones, ones, levels=1) for _ in range(5)]
        return {(record.engine, value) for c, record in results for value in np.unique(c)}

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(caller, range(1, 7))) == [{("native", 400 * t)} for t in range(1, 7)]


def test_threadpoolctl_sees_and_limits_the_engine():
    (entry,) = (x for x in threadpoolctl.threadpool_info() if x["internal_api"] == "fmm_backends")
    assert (entry["user_api"], entry["num_threads"]) == ("blas", threads.thread_limit())
    with threadpoolctl.threadpool_limits(1, user_api="blas"):
        assert threads.thread_limit() == 1
    assert threads.thread_limit() == entry["num_threads"]


def test_a_limit_above_the_cores_adds_no_thread():
    before = threads.thread_limit()
    with threadpoolctl.threadpool_limits(threads.cores()):
        plan = fmm.plan(4096, 4096, 4096, "float32")
    with threadpoolctl.threadpool_limits(4 * threads.cores()):
        assert threads.thread_limit() == threads.cores()
        assert fmm.plan(4096, 4096, 4096, "float32") == plan
    assert threads.thread_limit() == before


@pytest.mark.parametrize(
    ("text", "expected"), [("3", 3), ("2,4", 2), ("99", 8), ("0", 8), ("x", 8)]
)
def test_with_an_unknown_blas_the_variable_counts(monkeypatch, text, expected):
    monkeypatch.setattr(threads, "cores", lambda: 8)
    monkeypatch.setattr(threads, "_numpy_blas", lambda: None)
    monkeypatch.setenv("OMP_NUM_THREADS", text)
    assert threads.thread_counts("numpy", None) == (expected, expected)


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "max 100000"}, [3]),
        ("0::/", {"cpu.max": "50000 100000"}, [1]),
        (
            "4:memory:/x\n3:cpu,cpuacct:/x",
            {"cpu,cpuacct/cpu.cfs_quota_us": "200000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            [2],
        ),
        (
            "3:cpuacct,cpu:/",  # RHEL 7
            {"cpu,cpuacct/cpu.cfs_quota_us": "200000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            [2],
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, []),
    ],
)
def test_cgroup_quotas(tmp_path, membership, files, expected):
    write(tmp_path, {"membership": membership, **files})
    assert list(resources.cgroup_quotas(tmp_path / "membership", tmp_path)) == expected


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {}, 5000 * 1024),
        ("0::/a", {"a/memory.max": "max", "a/memory.current": "7"}, 5000 * 1024),
        (
            "0::/a/b",
            {"a/memory.max": "900", "a/memory.current": "700", "a/memory.stat": "inactive_file 50"},
            250,
        ),
        (
            "4:memory:/x",
            {"memory/x/memory.limit_in_bytes": "900", "memory/x/memory.usage_in_bytes": "100"},
            800,
        ),
        (
            "0::/",
            {
                "memory.max": "900",
                "memory.current": "900",
                "memory.stat": "file 800\nshmem 100\ninactive_file 50\nactive_file 650",
            },
            700,
        ),
        (
            "4:memory:/",
            {
                "memory/memory.limit_in_bytes": "900",
                "memory/memory.usage_in_bytes": "900",
                "memory/memory.stat": "total_inactive_file 50\ntotal_active_file 650",
            },
            700,
        ),
    ],
)
def test_spare_memory(tmp_path, membership, files, expected):
    write(tmp_path, {"membership": membership, "meminfo": "MemAvailable: 5000 kB", **files})
    assert (
        resources.spare_memory(tmp_path / "membership", tmp_path, tmp_path / "meminfo") == expected
    )


def test_an_unknown_instruction_set_warns_and_falls_back(monkeypatch):
    monkeypatch.setenv("FMM_ISA", "mmx")
    with pytest.warns(UserWarning, match="FMM_ISA='mmx'"):
        assert library.instruction_set.__wrapped__() == next(iter(library.extension.TILES))
