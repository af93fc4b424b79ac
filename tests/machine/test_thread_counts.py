"""We use as many threads as the call that we replace would have used."""

import os

import pytest

from fmm_backends.engines.staged import backend, native
from fmm_backends.machine import threads
from tests.processes import run_python
from tests.support import gaussian, routed

pytestmark = pytest.mark.skipif(threads.cores() < 2, reason="it takes two cores")

UNSET = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NPROC"])
SPY = """
        import fmm_backends as fmm
        from fmm_backends.engines.staged import native
        from fmm_backends.machine import threads

        def threads(library):
            seen, multiply = [], native.multiply
            native.multiply = lambda *args, **more: seen.append(args[4]) or multiply(*args, **more)
            with fmm.enable(fmm.Policy("fast", levels=1)):
                float((library.ones((8, 6)) @ library.ones((6, 4))).sum())
            native.multiply = multiply
            return seen[-1]  # the hooks test themselves first
"""


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"OPENBLAS_NUM_THREADS": 1}, {"numpy": False, "jax.numpy": True}),
        ({"OMP_NUM_THREADS": 1}, {"numpy": False, "torch": False, "jax.numpy": True}),
        ({"OMP_NUM_THREADS": 1, "OPENBLAS_NUM_THREADS": 2}, {"numpy": True}),
        ({"NPROC": 1}, {"numpy": True, "jax.numpy": False}),
        ({"XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}, {"jax.numpy": False}),
    ],
    ids=str,
)
def test_each_framework_has_its_own_variables(variables, expected):
    code = f"""{SPY}
        from importlib import import_module

        print({{name: threads(import_module(name)) > 1 for name in {list(expected)}}})
    """
    assert run_python(code, **UNSET | variables).stdout == f"{expected}\n"


def test_later_settings_count_and_do_not_stick():
    code = f"""{SPY}
        import numpy, threadpoolctl, torch

        torch.set_num_threads(2)
        assert (threads(numpy), threads(torch)) == (1, 2)
        with threadpoolctl.threadpool_limits(2, "blas"):
            assert threads(numpy) == 2
        assert (threads(numpy), threads(torch)) == (1, 2)
    """
    run_python(code, **UNSET | {"OMP_NUM_THREADS": 1})


def test_a_pinned_main_thread_neither_shrinks_nor_pins_the_pool():
    code = f"""
        import os, torch
        assert len(os.sched_getaffinity(0)) < {len(os.sched_getaffinity(0))}
        {SPY}
        torch.set_num_threads(2)
        torch.ones(1 << 20).sum()  # which starts OpenMP's threads
        before = set(os.listdir("/proc/self/task"))
        assert threads(torch) == 2
        ours = set(os.listdir("/proc/self/task")) - before
        assert [os.sched_getaffinity(int(x)) for x in ours] == [{os.sched_getaffinity(0)}]
    """
    run_python(code, **UNSET | {"OMP_PROC_BIND": "CLOSE"})


def test_without_the_threads_a_product_is_left_alone(monkeypatch):
    monkeypatch.setattr(threads, "thread_counts", lambda framework, setting: (2, 2))
    a, b = gaussian(4096, 4096), gaussian(4096, 4096, seed=1)
    assert routed(a, b)[1].engine != "framework"
    monkeypatch.setattr(native, "reserve_threads", lambda wanted: 1)
    _, record = routed(a, b)
    assert (record.engine, record.reason) == ("framework", backend.NO_THREADS)
