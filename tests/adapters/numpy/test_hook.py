"""What the hook sees, what it remembers, and that it cannot be noticed otherwise."""

import pickle
import sys

import numpy as np
import pytest
from numpy import dot, matmul

import fmm_backends as fmm
from fmm_backends import routing
from fmm_backends.adapters.numpy import hook
from tests.adapters.numpy.helpers import (
    FORCED,
    assert_routed_like_stock,
    assert_same,
    calls,
    fast_calls,
    gaussian,
    needs_hook,
    routed,
    whole,
)
from tests.processes import run_python

pytestmark = needs_hook

A, B, C = (whole(16, 16, seed=seed) for seed in range(3))
BOUND = A.dot
NEW_NUMPY = np.lib.NumpyVersion(np.__version__) >= "2.3.0"

WAYS_IN = {
    "@": (lambda: A @ B, 1),
    "@=": (lambda: A.copy().__imatmul__(B), 1),
    "matmul": (lambda: matmul(A, B), 1),
    "out": (lambda: matmul(A, B, out=np.empty((16, 16))), 1),
    "batch": (lambda: whole(2, 1, 4, 16) @ whole(3, 16, 4), 1),
    "linalg.matmul": (lambda: np.linalg.matmul(A, B), 1),
    "dot": (lambda: dot(A, B), 1),
    "inner": (lambda: np.inner(A, B), 1),
    "tensordot": (lambda: np.tensordot(A.reshape(16, 4, 4), B.reshape(4, 4, 16)), 1),
    "dot method": (lambda: A.dot(B).dot(b=C), 2),
    "bound dot method": (lambda: BOUND(B), 1),
    "dot method in a hot loop": (lambda: [A.dot(B) for _ in range(40)][-1], 40),
    "matmul to an array": (lambda: np.matmul(A, B, out=... if NEW_NUMPY else None), 1),
    "matmul in no order": (lambda: np.matmul(A, B, order=None), 1),
    "matmul in lower case": (lambda: np.matmul(A, B, order="f"), 1),
    "einsum": (lambda: np.einsum("ij,jk,kl", A, B, C, optimize=True), 2),
    "multi_dot": (lambda: np.linalg.multi_dot([A, B, C]), 2),
    "matrix_power": (lambda: np.linalg.matrix_power(A, 3), 2),
}


@pytest.mark.parametrize("way", WAYS_IN)
def test_each_way_in_is_routed(way):
    compute, count = WAYS_IN[way]
    assert_routed_like_stock(compute, count=count)


@pytest.mark.parametrize("way", WAYS_IN)
def test_a_declined_call_is_counted_again_without_python(way, monkeypatch):
    compute, count = WAYS_IN[way]
    with fmm.enable() as outer, fmm.enable() as inner:
        compute()
        monkeypatch.setattr(hook, "attempt", None)
        for _ in range(300):
            compute()
    assert calls(outer) == calls(inner) == 301 * count
    assert {record.engine for record in inner.products} == {"framework"}


def test_the_documented_gaps_are_not_seen():
    assert_routed_like_stock(lambda: np.einsum("ij,jk,kl", A, B, C), count=0)
    assert_routed_like_stock(lambda: np.vecdot(A, A), count=0)


def test_remembered_calls_are_told_apart():
    with fmm.enable() as report:
        for _ in range(2):
            A @ B, A[:4] @ B, A.astype("f4") @ B.astype("f4"), matmul(A, B, dtype="complex128")
            np.inner(A[:3], B[:5]), dot(A[:3], B[:, :7])
    assert [(r.shape, r.dtype, r.calls) for r in report.products] == [
        ((16, 16, 16), "float64", 2),
        ((4, 16, 16), "float64", 2),
        ((16, 16, 16), "float32", 2),
        ((16, 16, 16), "complex128", 2),
        ((3, 16, 5), "float64", 2),
        ((3, 16, 7), "float64", 2),
    ]


def test_a_call_too_long_to_remember_is_still_counted():
    row = [1.0] * 500
    with fmm.enable() as report:
        assert [dot(row, row) for _ in range(3)] == [500] * 3
    assert calls(report) == 3


def test_a_decline_because_of_the_data_is_not_remembered():
    with fmm.enable(FORCED) as report:
        np.full((16, 16), np.nan) @ B
        A @ B
    assert (calls(report), fast_calls(report)) == (2, 1)


def test_no_reference_is_kept():
    a = A.copy()
    before = sys.getrefcount(a)
    for policy in ("accurate", FORCED):
        with fmm.enable(policy):
            a @ B, a @ B, dot(B, a)
    assert sys.getrefcount(a) == before


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError, ValueError])
@pytest.mark.parametrize("way", ["@", "@=", "dot"])
def test_an_exception_surfaces(error, way, monkeypatch):
    def fail(*args, **kwargs):
        raise error

    with fmm.enable(FORCED) as report:
        with monkeypatch.context() as patch:
            patch.setattr(routing, "multiply", fail)
            with pytest.raises(error):
                WAYS_IN[way][0]()
        A @ B
    assert fast_calls(report) == 1


def test_the_functions_keep_their_identity():
    with fmm.enable():
        assert (np.matmul, np.dot) == (matmul, dot)
        assert pickle.loads(pickle.dumps(np.dot)) is dot


def test_a_declined_product_has_the_stock_bits():
    a, b = gaussian(33, 40), gaussian(40, 17)
    with fmm.enable():
        ours = [a @ b, a @ b]
    assert_same(np.array(ours), np.array([a @ b] * 2))


def test_the_packages_own_arithmetic_is_not_routed():
    run_python("""
        import fmm_backends as fmm

        with fmm.enable(fmm.Policy("fast", levels=2, strict=True)) as report:
            assert all(rule.E for rule in fmm.rules().values())
            print(fmm.plan(999, 999, 999, "float32"), fmm.plan(4096, 4096, 4096, "int64", "fast"))
        assert not report.products, report
    """)


def test_torch_compile_does_not_trace_the_router():
    torch = pytest.importorskip("torch")
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    @torch.compiler.disable(recursive=False)  # as Dynamo treats SciPy's code, say
    def library_code():
        return A @ B

    def step():
        return library_code()

    assert_same(routed(torch.compile(step, backend=backend)), A @ B)
    assert not graphs


def test_exit_is_clean_with_threads_and_finalisers_multiplying():
    done = run_python("""
        import threading, numpy as np, fmm_backends as fmm

        class Last:
            def __del__(self):
                print((self.a @ self.b)[0, 0])

        def spin(a, b, started):
            while True:
                a @ b
                started.set()

        fmm.set_policy(fmm.Policy("fast", levels=1))
        last = Last()
        last.a, last.b = np.ones((2, 64, 64))
        started = threading.Event()
        long = np.ones((64, 64), np.longdouble)
        threading.Thread(target=spin, args=(long, long, threading.Event()), daemon=True).start()
        threading.Thread(target=spin, args=(last.a, last.b, started), daemon=True).start()
        started.wait()
        np.last = last
        del last
    """)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_hook_that_fails_its_test_warns_once_and_leaves_numpy_alone():
    done = run_python("""
        import numpy as np, fmm_backends as fmm
        from fmm_backends.adapters.numpy import hook

        hook.attempt = lambda *args: np.zeros((2, 2))
        for _ in range(2):
            with fmm.enable() as report:
                assert (np.ones(2) @ np.ones(2)) == 2
        print(report)
    """)
    assert done.stderr.count("leaves numpy alone") == 1
    assert "reached numpy, whose hook is not installed" in done.stdout


@pytest.mark.parametrize(
    ("share", "engine"), [(0.9, "framework"), (0.5, "framework"), (0.01, "native")]
)
def test_booleans_are_left_to_numpy_where_it_stops_early(share, engine):
    a, b = np.random.default_rng(0).random((2, 1024, 1024)) < share
    with fmm.enable() as report:
        c = a @ b
    assert [record.engine for record in report.products] == [engine]
    assert_same(c, a.astype("f") @ b.astype("f") > 0)
