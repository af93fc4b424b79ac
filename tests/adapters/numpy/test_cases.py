"""Faults that users of other fast-multiplication libraries ran into."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import ml_dtypes
import numpy as np
import pytest
import threadpoolctl

import fmm_backends as fmm
from fmm_backends.core.routes import Reason
from fmm_backends.engines.outcome import FallbackError
from fmm_backends.engines.product import Product
from tests.adapters.numpy.helpers import (
    FORCED,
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

every_preset = pytest.mark.parametrize("preset", ["accurate", "balanced", "fast"])
careful_presets = pytest.mark.parametrize("preset", ["accurate", "balanced"])


def ones(dtype="float64"):
    return np.ones((16, 16), dtype)


def forced(compute, preset):
    """The result and the one record of a product that the preset's checks may turn away."""
    with fmm.enable(fmm.Policy(preset, levels=1)) as report:
        result = compute()
    (record,) = report.products
    return result, record


@every_preset
def test_an_inf_stays_in_its_row(preset):
    a, expected = ones(), 16 * ones()
    a[3, 5] = expected[3] = np.inf
    result, record = forced(lambda: a @ ones(), preset)
    assert_same(result, expected)
    assert record.levels == 0
    assert record.reason


@every_preset
@pytest.mark.filterwarnings("error")
def test_block_sums_do_not_overflow(preset):
    a, b = 2.0**127 * ones("float32"), 2.0**-10 * ones("float32")
    with np.errstate(all="raise"):
        result, record = forced(lambda: a @ b, preset)
    assert_same(result, 2.0**121 * ones("float32"))
    if preset == "balanced":
        assert (record.levels, record.scaling) == (1, "outside")
    else:
        assert (record.levels, record.reason) == (0, Reason.OVERFLOW)


@pytest.mark.parametrize(("dtype", "entry"), [("float32", 1e30), ("float16", 300)])
def test_a_true_overflow_is_flagged_as_by_numpy(dtype, entry):
    a, b = entry * ones(dtype), entry * ones(dtype)
    with fmm.enable(FORCED):
        with pytest.warns(RuntimeWarning, match="overflow encountered in matmul"):
            assert np.isposinf(a @ b).all()
        with np.errstate(over="raise"), pytest.raises(FloatingPointError):
            a @ b


def test_small_entries_survive():
    b = np.kron([[1, 1e-9], [1e-9, 1e-18]], np.ones((8, 8)))
    result, _ = forced(lambda: np.eye(16) @ b, "accurate")
    np.testing.assert_allclose(result, b, rtol=16 * 2.0**-53)


@careful_presets
def test_large_rows_do_not_leak_into_small_ones(preset):
    a, b = gaussian(64, 1024, dtype="float32"), gaussian(1024, 64, dtype="float32")
    a[:32] *= 2.0**20
    result = routed(lambda: a @ b, fmm.Policy(preset, levels=1))
    a, b = a.astype(float), b.astype(float)
    assert (abs(result - a @ b) <= 1024 * 2.0**-24 * (abs(a) @ abs(b))).all()


@careful_presets
def test_padding_gives_exact_zeros(preset):
    a, b = gaussian(64, 1024), gaussian(1024, 64)
    a[5], b[:, 40] = 0, 0
    result = routed(lambda: a @ b, fmm.Policy(preset, levels=1))
    assert not result[5].any()
    assert not result[:, 40].any()


@pytest.mark.parametrize("gram", [lambda r: r @ r.T, lambda r: r.T @ r, lambda r: np.inner(r, r)])
def test_a_gram_matrix_is_left_to_numpys_symmetric_routine(gram):
    r = gaussian(16, 16)
    result, record = forced(lambda: gram(r), "fast")
    assert record.engine == "framework"
    assert_same(result, gram(r))
    assert (result == result.T).all()


@every_preset
def test_integers_are_exact_and_wrap_around(preset):
    policy, big = fmm.Policy(preset, levels=1), (2**27 + 1) * ones("int64")
    assert (routed(lambda: big @ big.copy(), policy) == 288230380446679056).all()
    assert_same(routed(lambda: (100 * ones("int8")) @ ones("int8"), policy), 64 * ones("int8"))


def test_half_precision_is_summed_in_single():
    a, b = np.ones((2, 4096), "float16"), np.ones((4096, 2), "float16")
    assert_same(routed(lambda: a @ b), np.full((2, 2), 4096, "float16"))


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "view",
    [
        lambda x: x[15::-1, 15::-1],
        lambda x: x[::2, ::2],
        lambda x: x[:16, :16].T,
        lambda x: np.broadcast_to(x[0, :16], (16, 16)),
        lambda x: read_only(x[:16, :16]),
    ],
    ids=["reversed", "stepped", "transposed", "broadcast", "read-only"],
)
def test_a_view_gives_the_bits_of_its_copy(view):
    a, b = view(gaussian(32, 32)), view(gaussian(32, 32, seed=1))
    assert_same(routed(lambda: a @ b), routed(lambda: a.copy() @ b.copy()))


def test_out_may_overlap_an_input():
    a, b = gaussian(16, 16), gaussian(16, 16, seed=1)
    square, product = routed(lambda: (a @ a, a @ b), count=2)
    x = a.copy()
    assert_same(routed(lambda: np.matmul(x, x, out=x)), square)
    x = a.copy()
    assert_same(routed(lambda: np.dot(x, x, out=x)), square)
    assert routed(lambda: a.__imatmul__(b)) is a
    assert_same(a, product)


def test_a_stale_output_is_overwritten():
    out = np.nan * ones()
    assert (routed(lambda: np.matmul(ones(), ones(), out=out)) == 16).all()
    forced(lambda: np.matmul(np.ones((16, 0)), np.ones((0, 16)), out=out), "fast")
    assert not out.any()


@pytest.mark.parametrize("levels", [1, 2, 3])
def test_odd_edges_are_exact(levels):
    policy = fmm.Policy("fast", levels=levels)
    for m, k, n in itertools.product([0, 1, 2, 3, 7, 17, 33], repeat=3):
        a, b = whole(m, k), whole(k, n, seed=1)
        with fmm.enable(policy) as report:
            result = a @ b
        assert_same(result, a @ b)
        assert calls(report) == 1
        assert fast_calls(report) or 0 in (m, k, n), report


def test_a_forked_child_multiplies():
    run_python("""
        import os, signal, numpy as np, threadpoolctl, fmm_backends as fmm

        a, b = np.ones((2, 512, 512))
        with fmm.enable(fmm.Policy("fast", levels=1)) as report:
            a @ b
            with threadpoolctl.threadpool_limits(2):
                a @ b
                if (child := os.fork()) == 0:
                    signal.alarm(60)
                    right = (a @ b == 512).all()
                    (record,) = report.products
                    os._exit(0 if right and (record.calls, record.levels) == (3, 1) else 1)
        assert os.waitpid(child, 0)[1] == 0
    """)


def test_concurrent_callers_do_not_mix():
    def repeat(t):
        results = routed(lambda: [(t * ones()) @ ones() for _ in range(50)], count=50)
        return set(np.ravel(results))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(repeat, range(1, 5))) == [{16}, {32}, {48}, {64}]


def test_a_thread_limit_changes_no_bit():
    a, b = gaussian(300, 300), gaussian(300, 300, seed=1)
    if fmm.plan(300, 300, 300, "float64", FORCED).engine != "native":
        pytest.skip("the native engine is not compiled")
    free = routed(lambda: a @ b)
    with threadpoolctl.threadpool_limits(1):
        assert_same(routed(lambda: a @ b), free)


def test_the_stock_bits_return_after_a_scope():
    run_python("""
        import contextlib, numpy as np

        a, b = np.random.default_rng(0).standard_normal((2, 64, 64))
        stock = a @ b
        import fmm_backends as fmm

        assert (a @ b == stock).all()
        with contextlib.suppress(KeyError), fmm.enable(fmm.Policy("fast", levels=1)):
            assert (a @ b != stock).any()
            raise KeyError
        assert (a @ b == stock).all()
    """)


def test_no_fallback_is_silent():
    policy = fmm.Policy("fast")
    large = np.ones((512, 512), "int64"), np.ones((512, 512), "int64")
    tiny = np.ones((2, 2)), np.ones((2, 2))
    with fmm.enable(policy) as report:
        np.matmul(*tiny)
        with fmm.enable(FORCED):
            np.matmul(*large)
            (np.nan * ones()) @ ones()
    assert fast_calls(report) == 1
    assert len({record.reason for record in report.products if not record.levels}) == 2

    for _ in range(2):
        with fmm.enable(fmm.Policy("fast", strict=True)), pytest.raises(FallbackError):
            np.matmul(*tiny)
    with fmm.enable(fmm.Policy("fast", levels=1, strict=True)), pytest.raises(FallbackError):
        (np.nan * ones()) @ ones()


@pytest.mark.parametrize("dtype", ["float16", ml_dtypes.bfloat16, "int8"])
def test_verify_times_the_loop_that_numpy_has_for_the_dtype(dtype, monkeypatch):
    monkeypatch.setattr(Product, "by_numpy", None)  # which goes through float32, far faster
    a = (np.arange(256).reshape(16, 16) % 3).astype(dtype)
    with fmm.enable(fmm.Policy("fast", levels=1, verify=True)) as report:
        np.dot(a, a)
    assert [(x.levels, x.difference) for x in report.products] == [(1, 0)]


def test_verify_compares_with_numpy_and_counts_once():
    a, b = gaussian(32, 32), gaussian(32, 32, seed=1)
    result, policy = routed(lambda: a @ b), fmm.Policy("fast", levels=1, verify=True)
    with fmm.enable(policy) as report:
        assert_same(a @ b, result)
    (record,) = report.products
    assert record.calls == 1
    assert record.difference == pytest.approx(abs(result - a @ b).max() / abs(a @ b).max(), abs=0)
