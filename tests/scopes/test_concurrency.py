"""Many threads at once, with or without a GIL, and forks in the midst of them."""

import sys
import sysconfig
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fmm_backends as fmm
from tests.processes import run_python
from tests.support import gaussian

THREADS = 6


def together(function):
    barrier = threading.Barrier(THREADS, timeout=60)
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(lambda i: (barrier.wait(), function(i))[1], range(THREADS)))


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="there is a GIL")
def test_no_compiled_module_turns_the_gil_on():
    run_python("""
        import sys, fmm_backends as fmm
        from fmm_backends import _compiled

        for name in ("native._fmm_engine", "adapters.numpy._hook", "discovery._flips"):
            assert _compiled.load(name)
        _compiled.load("adapters.jax._ffi")
        with fmm.enable():
            assert not sys._is_gil_enabled()
    """)


def test_threads_that_share_a_report_lose_no_count():
    a = np.ones((2, 2))
    with fmm.enable(workers=True) as report:
        together(lambda _: [a @ a for _ in range(20_000)])
    assert [record.calls for record in report.products] == [THREADS * 20_000]


def test_threads_that_plan_and_check_at_once_get_the_bits_of_one():
    policy = fmm.Policy(levels=1)
    pairs = [gaussian(2, size, size) for size in range(320, 360, 8)]
    with fmm.enable(policy, workers=True) as report:
        results = together(lambda _: [a @ b for a, b in pairs])
    assert [(record.levels, record.calls) for record in report.products] == [(1, THREADS)] * 5
    for products in results:
        assert all(map(np.array_equal, products, (fmm.matmul(*x, policy) for x in pairs)))


def test_policies_come_and_go_while_threads_multiply():
    a, subscripts = np.ones((3, 3)), [0, 1]

    def work(i):
        for _ in range(300):
            if i == 0:
                fmm.set_policy("fast"), fmm.set_policy(None)
                subscripts[:] = [0, 1]
            elif i == 1:
                with fmm.enable(workers=True):
                    assert (a.dot(a) == 3).all()
            else:
                assert (np.einsum(a, subscripts, a @ a, [1, 2]) == 9).all()

    start, finders = threading.Thread.start, len(sys.meta_path)
    together(work)
    assert threading.Thread.start is start
    assert len(sys.meta_path) <= finders + 2  # those that wait for frameworks


@pytest.mark.parametrize("first", ["fmm.matmul(a, b, policy)", "fmm.enable(policy)(np.dot)(a, b)"])
def test_a_fork_at_any_moment_of_another_threads_first_product(first):
    """The thread is paused at one moment after another, for as long as a child takes."""
    run_python(f"""
        import os, signal, sys, threading, numpy as np, fmm_backends as fmm
        from fmm_backends.machine import forks

        a, b = np.sin(np.arange(2 * 320 * 320.0) ** 2).reshape(2, 320, 320)
        policy, calls, statuses = fmm.Policy(levels=1), 0, []
        paused, resumed = threading.Semaphore(0), threading.Semaphore(0)

        def pause(frame, event, _):
            global calls, due
            holds_forks = forks._busy or frame.f_globals.get("__name__") == "logging"
            calls += event == "call" and not holds_forks
            if calls > due:
                due = 2 * calls
                paused.release(), resumed.acquire()

        def multiply():
            global due
            due = 20
            try:
                sys.setprofile(pause)
                {first}
            finally:
                sys.setprofile(None)
                due = None
                paused.release()

        threading.Thread(target=multiply, daemon=True).start()
        while paused.acquire() and due:
            if (child := os.fork()) == 0:
                signal.alarm(30)
                with fmm.enable(policy) as report:
                    a @ b
                os._exit(report.products[0].levels)
            statuses.append(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
            assert statuses[-1] == 1, statuses
            resumed.release()
        assert len(statuses) > 3, statuses
    """)


def test_a_fork_waits_for_another_threads_setting_up():
    run_python("""
        import os, sys, threading, time, numpy as np, fmm_backends as fmm

        class Slow:
            def find_spec(self, name, *_):
                if name == "fmm_backends.adapters.array_api":
                    begun.set()
                    time.sleep(0.2)

        from fmm_backends.scopes import hooks
        begun = threading.Event()
        sys.meta_path.insert(0, Slow())
        threading.Thread(target=hooks.adapter_of, args=["array_api"]).start()
        begun.wait()
        if (child := os.fork()) == 0:
            os._exit("fmm_backends.adapters.array_api" in sys.modules)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 1
    """)
