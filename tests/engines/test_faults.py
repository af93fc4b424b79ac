"""The process survives forks, signals, exits and scarce memory, and holds steady."""

import gc
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
import torch

import fmm_backends as fmm
from fmm_backends.core.planner.method import Method
from fmm_backends.engines.staged import native
from tests.processes import run_python
from tests.support import random_case

PRELUDE = """
        import os, signal, threading, time
        import numpy as np, threadpoolctl
        import fmm_backends as fmm
        from fmm_backends.machine.threads import set_thread_limit

        set_thread_limit(2)

        def multiply(size=400):
            ones = np.ones((size, size))
            with fmm.enable(fmm.Policy("fast", levels=1, engine="native", strict=True)):
                assert (ones @ ones.copy() == size).all()

        def forever():
            while True:
                multiply()

        def tasks():
            return len(os.listdir("/proc/self/task"))
"""


def run(code):
    return run_python(PRELUDE + code)


@pytest.mark.parametrize("xp", [torch, jnp], ids=lambda xp: xp.__name__)
def test_random_products_match_the_framework(xp):
    dtypes = ["float32", "complex64", "float16", "int32", "int8", "uint8"]
    for seed in range(200 if xp is torch else 40):
        *operands, policy = random_case(seed, dtypes)
        # Neither library has negative strides or a byte order; the order of the axes survives.
        a, b = (xp.asarray(x.astype(x.dtype.newbyteorder("="))) for x in operands)
        with fmm.enable(policy) as report:
            c = a @ b
        assert (c.dtype, c.shape) == ((a @ b).dtype, (a @ b).shape), seed
        assert np.array_equal(c, a @ b), seed
        if policy.accuracy != "accurate" and min(*a.shape[-2:], b.shape[-1]) > 1:
            assert [record.engine for record in report.products] == ["native"], seed


def test_a_child_multiplies_whenever_it_was_forked():
    run("""
        multiply()
        threading.Thread(target=forever, daemon=True).start()
        for _ in range(20):
            if (child := os.fork()) == 0:
                signal.alarm(60)
                multiply()
                os._exit(0)
            assert os.waitpid(child, 0)[1] == 0
    """)


@pytest.mark.parametrize("openmp_threads", [1, 2, 3])
def test_torch_lends_its_threads_only_where_it_can(openmp_threads):
    run(f"""
        os.environ["OMP_THREAD_LIMIT"] = "{openmp_threads}"  # one is fewer than our team needs
        import torch

        torch.set_num_threads(3)
        a, b = torch.randn(2, 1100, 1100)
        policy = fmm.Policy("fast", levels=1, engine="native", strict=True)
        expected = fmm.matmul(a.numpy(), b.numpy(), policy)
        assert np.array_equal(fmm.matmul(a, b, policy), expected)
        if (child := os.fork()) == 0:
            signal.alarm(60)
            os._exit(not np.array_equal(fmm.matmul(a, b, policy), expected))
        assert os.waitpid(child, 0)[1] == 0
    """)


@pytest.mark.parametrize("delay", [0.2, 0.23, 0.27])
def test_the_interpreter_exits_while_a_daemon_thread_multiplies(delay):
    done = run(f"""
        multiply()
        for _ in range(3):
            threading.Thread(target=forever, daemon=True).start()
        time.sleep({delay})
    """)
    assert not done.stderr


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_stops_a_product_and_leaves_the_library_usable(threads):
    run(f"""
        set_thread_limit({threads})
        a = np.broadcast_to(1.0, (2048, 2**26))  # hours of work in no memory
        threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            fmm.matmul(a, np.broadcast_to(2.0, a.T.shape), fmm.Policy("fast", levels=0))
        except KeyboardInterrupt:
            multiply()
        else:
            raise SystemExit("it was not interrupted")
    """)


def test_a_signal_handler_may_multiply_too():
    run("""
        handled = []
        signal.signal(signal.SIGALRM, lambda *_: handled.append(multiply()))
        multiply()
        signal.setitimer(signal.ITIMER_REAL, 0.1)
        multiply(3000)
        assert handled
    """)


@pytest.mark.parametrize(("spare", "engine"), [(1, "framework"), (32, "native")])
def test_a_failed_allocation_takes_less_room_or_leaves_the_product(spare, engine):
    run(f"""
        import resource
        multiply()
        a, b, c = np.ones((3, 2048, 2048))
        np.matmul(a, b, out=c)  # BLAS takes its own buffers
        c[...] = 1
        policy = fmm.Policy("fast", levels=2)
        assert fmm.plan(2048, 2048, 2048, "float64", policy).workspace > {spare} << 20
        limits = resource.getrlimit(resource.RLIMIT_AS)
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        kept = fmm.machine.library.extension.kept_bytes()
        resource.setrlimit(resource.RLIMIT_AS, (used - kept + ({spare} << 20), limits[1]))
        with fmm.enable(policy) as report:
            np.matmul(a, b, out=c)
        resource.setrlimit(resource.RLIMIT_AS, limits)
        assert [x.engine for x in report.products] == ["{engine}"], report
        assert (c == 2048).all()
        multiply()
    """)


def test_threads_keep_to_the_limit_and_sleep_when_idle():
    run("""
        before = tasks()
        with threadpoolctl.threadpool_limits(1):
            multiply()
        assert tasks() == before

        callers = [threading.Thread(target=multiply) for _ in range(8)]
        [caller.start() for caller in callers]
        [caller.join() for caller in callers]
        time.sleep(0.5)
        assert tasks() == before + 1  # one worker serves them all
        spent = time.process_time()
        time.sleep(0.5)
        assert time.process_time() - spent < 0.01
    """)


@pytest.mark.parametrize(("library", "threads"), [("numpy", 1), ("numpy", 2), ("torch", 2)])
def test_an_idle_process_gives_the_workspace_back(library, threads):
    run(f"""
        import {library} as xp

        set_thread_limit({threads})

        def resident():
            return int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGESIZE")

        a, b, c = (xp.ones((2048, 2048), dtype=xp.float64) for _ in range(3))
        with fmm.enable(fmm.Policy("fast", levels=0, strict=True)):
            for _ in range(2):  # the second time, the watcher has ended
                xp.matmul(a, b, out=c)
                busy, deadline = resident(), time.monotonic() + 60
                while resident() > busy - 2**24:
                    assert time.monotonic() < deadline
                    time.sleep(0.1)
    """)


def test_offsets_are_64_bit(tmp_path):
    """The rows of a sparse file lie 2³⁴ bytes apart, which is 2³² entries."""
    memory = np.memmap(tmp_path / "sparse", np.float32, "w+", shape=(3, 2**32))
    a, b, c = (memory[:, 64 * i : 64 * i + 3] for i in range(3))
    a[...], b[...] = np.arange(18).reshape(2, 3, 3)
    for x, y, z in ((a, b, c), (a.T, b.T, c.T)):
        native.multiply(Method(fmm.Tree(fmm.rules()["strassen"])), x, y, z, 2)
        assert np.array_equal(z, np.array(x) @ np.array(y))
    (tmp_path / "sparse").unlink()


def test_memory_holds_steady_over_ever_changing_shapes():
    ones = np.ones((200, 200))

    def held_after(rows):
        for m in rows:
            for n in range(2, 130):
                ones[:m, :2] @ ones[:2, :n]
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        with fmm.enable() as report:
            early, late = held_after(range(2, 34)), held_after(range(34, 98))
    finally:
        tracemalloc.stop()
    assert sum(record.calls for record in report.products) == 96 * 128
    assert late < 1.25 * early
