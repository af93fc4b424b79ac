"""`enable(workers=True)`. Pools run in a fresh interpreter, as this one has threads and JAX."""

import multiprocessing.pool
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.scopes.scope import active
from tests.processes import python, run_python
from tests.support import gaussian

FAST = fmm.Policy("fast", levels=1)

JOBS = """
import os, signal, time
import numpy as np

def work(size):
    from fmm_backends.scopes.scope import active
    assert (np.ones((size, 6)) @ np.ones((6, 8)) == 6).all()
    return active().policy is not None

def die(size):
    work(size)
    os.kill(os.getpid(), signal.SIGKILL)

def serve(pipe):
    while size := pipe.recv():
        pipe.send(work(size))

def interval(_):
    import fmm_backends as fmm
    from fmm_backends.engines.staged import native
    from fmm_backends.machine import threads

    def multiply(*args, **kwargs):
        times.append(time.monotonic())
        time.sleep(0.3)
        times.append(time.monotonic())

    times, native.multiply = [], multiply
    threads.thread_counts = lambda *_: (threads.cores(),) * 2
    np.ones((8, 6)) @ np.ones((6, 8))
    return times
"""

PRELUDE = """
import concurrent.futures as futures, multiprocessing, os, tempfile
import fmm_backends as fmm
from jobs import *

FAST = fmm.Policy("fast", levels=1)

def seen(report):
    assert all(record.levels == 1 and record.seconds > 0 for record in report.products), report
    return {record.shape[0]: record.calls for record in report.products}

if __name__ == "__main__":
"""


@pytest.fixture
def run(tmp_path, temporary):
    def run(code):
        (tmp_path / "jobs.py").write_text(JOBS)
        (tmp_path / "main.py").write_text(PRELUDE + textwrap.indent(textwrap.dedent(code), "    "))
        done = python("main.py", cwd=tmp_path, TMPDIR=temporary)
        assert done.returncode == 0, done.stderr
        assert not list(temporary.glob("fmm*"))

    return run


def work(size):
    np.ones((size, 6)) @ np.ones((6, 8))
    return active().policy


def calls(report):
    return sum(record.calls for record in report.products if record.levels)


@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
@pytest.mark.parametrize("pool", ["context.Pool(2)", "futures.ProcessPoolExecutor(2, context)"])
def test_process_pools_old_and_new(run, method, pool):
    run(f"""
        context = multiprocessing.get_context({method!r})
        old = {pool}
        assert not any(old.map(work, [2] * 4))
        with fmm.enable(FAST) as outer, fmm.enable(FAST, workers=True) as report:
            new = {pool}
            assert all(old.map(work, [4] * 5)) and all(new.map(work, [10] * 7))
            assert seen(report) == {{4: 5, 10: 7}}
            with fmm.disable():
                assert not any(new.map(work, [2] * 4))
        with old, new:
            assert not any([*old.map(work, [2] * 8), *new.map(work, [2] * 8)])
        assert seen(report) == seen(outer) == {{4: 5, 10: 7}}
    """)


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_joblib(run, backend):
    run(f"""
        with fmm.enable(FAST, workers=True) as report:
            from joblib import Parallel, delayed

            parallel = Parallel(n_jobs=2, backend={backend!r})
            assert all(parallel(delayed(work)(4) for _ in range(30)))
        assert not any(parallel(delayed(work)(2) for _ in range(8)))
        with fmm.enable(FAST, workers=True) as again:
            assert all(parallel([delayed(work)(10)] * 9))
        assert (seen(report), seen(again)) == ({{4: 30}}, {{10: 9}})
    """)


def test_scikit_learn_in_threads_and_in_processes(run):
    run("""
        import sys
        import numpy as np
        from sklearn.linear_model import Ridge
        from sklearn.metrics import pairwise_kernels
        from sklearn.model_selection import cross_val_score

        x, y = np.random.default_rng(0).standard_normal((2, 60, 12))
        threads_inherit = getattr(sys.flags, "thread_inherit_context", False)
        for job, is_seen_anyway in (
            (lambda: pairwise_kernels(x, y, n_jobs=2), threads_inherit),
            (lambda: cross_val_score(Ridge(), x, y, n_jobs=2), False),
        ):
            with fmm.enable(FAST) as alone:
                expected = job()
            with fmm.enable(FAST, workers=True) as report:
                assert np.allclose(job(), expected)
            assert alone.products if is_seen_anyway else "workers=True" in str(alone)
            assert any(record.levels for record in report.products), report
    """)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_process_of_ones_own_is_covered_until_the_scope_ends(run, method):
    run(f"""
        context = multiprocessing.get_context({method!r})
        ours, theirs = context.Pipe()
        with fmm.enable(FAST, workers=True) as report:
            (process := context.Process(target=serve, args=[theirs], daemon=True)).start()
            assert ours.send(4) or ours.recv()
        assert not (ours.send(2) or ours.recv())
        assert seen(report) == {{4: 1}}
    """)


def test_a_killed_worker_and_a_bare_fork_keep_their_records(run):
    run("""
        with fmm.enable(FAST, workers=True) as report:
            work(2)
            (process := multiprocessing.Process(target=die, args=[4])).start()
            process.join()
            if (child := os.fork()) == 0:
                die(10)
            os.waitpid(child, 0)
        assert process.exitcode < 0
        assert seen(report) == {2: 1, 4: 1, 10: 1}
    """)


def test_a_killed_worker_gives_up_its_turn_though_its_child_lives(run):
    run("""
        import signal
        from fmm_backends.engines.staged import native
        from fmm_backends.machine import threads
        threads.thread_counts = lambda *_: (threads.cores(),) * 2
        held, holding = os.pipe()

        def fork_and_die(*args, **kwargs):
            if os.fork() == 0:
                os.close(holding)
                os.read(held, 1)  # until the test is over
            os.kill(os.getpid(), signal.SIGKILL)

        with fmm.enable(FAST, workers=True) as report:
            if (worker := os.fork()) == 0:
                native.multiply = fork_and_die
                work(2)
            assert os.waitpid(worker, 0)[1] == signal.SIGKILL
            signal.alarm(60)
            work(4)
        assert seen(report) == {4: 1}
    """)


@pytest.mark.parametrize("pool", ["context.Pool(1)", "futures.ProcessPoolExecutor(1, context)"])
def test_a_forked_pool_does_not_keep_a_plain_scope(run, pool):
    run(f"""
        context = multiprocessing.get_context("fork")
        with fmm.enable(FAST), fmm.enable("balanced"):
            pool = {pool}
            assert not any(pool.map(work, [2]))
            if (child := os.fork()) == 0:  # this one goes on with the block
                os._exit(work(2))
            assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 1
        with pool:
            assert not any(pool.map(work, [2]))
    """)


def test_a_scope_with_workers_after_the_main_thread_has_ended():
    done = run_python("""
        import threading, numpy as np, fmm_backends as fmm

        def late():
            threading.main_thread().join()
            with fmm.enable(fmm.Policy("fast", levels=1), workers=True) as report:
                (worker := threading.Thread(target=np.matmul, args=np.ones((2, 4, 4)))).start()
                worker.join()
            print([record.levels for record in report.products])

        threading.Thread(target=late).start()
    """)
    assert done.stdout == "[1]\n", done.stderr


@pytest.mark.skipif(sys.version_info < (3, 14), reason="it came with Python 3.14")
def test_a_pool_of_interpreters_works_and_is_said_not_to_be_covered(run):
    run("""
        with fmm.enable(FAST, workers=True) as report, futures.InterpreterPoolExecutor(1) as pool:
            assert list(pool.map(abs, [-1, -2])) == [1, 2]
        assert "InterpreterPoolExecutor" in str(report)
    """)


def test_the_arguments_of_joblibs_tasks_are_covered():
    joblib = pytest.importorskip("joblib")
    with fmm.enable(FAST, workers=True) as report:
        joblib.Parallel(2, backend="threading")(joblib.delayed(str)(work(4)) for _ in range(9))
    assert calls(report) == 9


def test_processes_take_turns_where_their_threads_would_not_fit(run):
    run("""
        with fmm.enable(FAST, workers=True), multiprocessing.Pool(2) as pool:
            first, second = sorted(pool.map(interval, range(2), chunksize=1))
        assert first[1] <= second[0]
    """)


@pytest.mark.parametrize(
    "method", ["apply", "map", "starmap", "imap", "imap_unordered", "map_async", "starmap_async"]
)
def test_every_way_into_a_pool(method):
    arguments = [(4,)] if "star" in method else [4]
    with multiprocessing.pool.ThreadPool(1) as pool, fmm.enable(FAST, workers=True) as report:
        keywords = {"func": work, "args" if method == "apply" else "iterable": arguments}
        result = getattr(pool, method)(**keywords)
        result.get() if "async" in method else list(result) if "imap" in method else None
    assert calls(report) == 1


def test_thread_pools_are_left_as_they_were():
    stock = ThreadPoolExecutor.submit, threading.Thread.start
    with ThreadPoolExecutor(2) as pool, ThreadPoolExecutor(1) as stranger:
        stranger.submit(int).result()
        go = threading.Event()
        theirs = stranger.submit(lambda: go.wait() and pool.submit(work, 2).result())
        with fmm.enable(FAST, workers=True) as report:
            assert list(pool.map(work, [4] * 6)) == [FAST] * 6
            go.set()
            assert theirs.result() is None
            with fmm.enable("balanced"):
                assert pool.submit(work, 4).result() == fmm.Policy("balanced")
        assert list(pool.map(work, [4] * 6)) == [None] * 6
    assert calls(report) == 6
    assert (ThreadPoolExecutor.submit, threading.Thread.start) == stock


def test_a_thread_of_ones_own_is_covered_until_the_scope_ends():
    (a, b), results, barrier = gaussian(2, 32, 32), [], threading.Barrier(2, timeout=60)
    small = np.ones((0, 0))  # empty, so it is declined and remembered

    class Worker(threading.Thread):
        def run(self):
            results.append(a @ b), np.einsum("ij,jk", small, small)
            barrier.wait(), barrier.wait()
            results.append(a @ b), np.einsum("ij,jk", small, small)

    with fmm.enable(FAST, workers=True) as report:
        (worker := Worker()).start()
        barrier.wait()
    barrier.wait()
    worker.join()
    assert np.array_equal(results, [fmm.matmul(a, b, FAST), a @ b])
    assert [(record.levels, record.calls) for record in report.products] == [(1, 1), (0, 1)]
    assert "run" not in vars(worker)


def test_a_tasks_error_is_its_own():
    with fmm.enable(workers=True), ThreadPoolExecutor(1) as pool:
        assert isinstance(pool.submit(divmod, 1, 0).exception(), ZeroDivisionError)
        assert pool.submit(dict, fn=1, self=2).result() == {"fn": 1, "self": 2}
    with pytest.raises(TypeError, match="workers must be True or False"):
        fmm.enable(workers="yes")
