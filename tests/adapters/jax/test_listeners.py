"""Products reach the reports of the scopes that dispatched them."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.adapters.jax import listeners
from fmm_backends.reports.remarks import UNCOUNTED
from fmm_backends.scopes.hooks import set_default
from fmm_backends.scopes.scope import Scope
from tests.adapters.jax.helpers import FAST, fast_calls, gaussians, needs_native, slow_product

pytestmark = needs_native
slow = jax.jit(slow_product)


def test_results_that_are_dropped_or_awaited_later_are_counted():
    a, b = gaussians((16, 16), (16, 16))
    for _ in range(2):
        with fmm.enable(FAST) as report:
            slow(a, b)
            c = slow(a, b)
        assert fast_calls(report) == 2
        assert c.is_ready()


def test_nested_equal_scopes_count_only_their_own_span():
    a, b = gaussians((16, 16), (16, 16))
    with fmm.enable(FAST) as outer:
        slow(a, b)
        with fmm.enable(FAST) as inner:
            slow(a, b)
        slow(a, b)
    assert (fast_calls(outer), fast_calls(inner)) == (3, 1)
    assert listeners.SHARED not in str(outer)


def _side_by_side(*policies):
    a, b = gaussians((16, 16), (16, 16))
    barrier = threading.Barrier(len(policies), timeout=60)

    def work(policy):
        with fmm.enable(policy) as report:
            barrier.wait()
            slow(a, b).block_until_ready()
            barrier.wait()
        return report

    with ThreadPoolExecutor(len(policies)) as pool:
        return list(pool.map(work, policies))


def test_threads_with_different_policies_keep_apart():
    reports = _side_by_side(FAST, fmm.Policy("fast", levels=2))
    assert [[(r.levels, r.calls) for r in x.products] for x in reports] == [[(1, 1)], [(2, 1)]]


def test_threads_with_equal_policies_are_warned():
    for report in _side_by_side(FAST, FAST):
        assert fast_calls(report) == 2
        assert listeners.SHARED in str(report)


def test_the_default_has_its_own_report():
    a, b = gaussians((16, 16), (16, 16))
    set_default(Scope(FAST, (everything := fmm.Report(),)))
    with fmm.enable(FAST) as scoped, ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: slow(a, b).block_until_ready()).result()
    slow(a, b)
    fmm.set_policy(None)
    assert (fast_calls(everything), fast_calls(scoped)) == (2, 0)


def test_a_scope_inside_a_jitted_function_hears_of_later_runs():
    a, b = gaussians((16, 16), (16, 16))
    inner = []

    @jax.jit
    def function(a, b):
        with fmm.enable(fmm.Policy("fast", levels=2)) as report:
            inner.append(report)
            return slow_product(a, b)

    for _ in range(2):
        with fmm.enable("accurate") as outer:
            function(a, b)
        assert fast_calls(outer) == 1
    assert [fast_calls(report) for report in inner] == [2]


def test_a_later_scope_is_told_of_products_that_it_cannot_count():
    a, b = gaussians((3, 5), (5, 7))
    reports = []
    for _ in range(2):
        with fmm.enable(fmm.Policy("fast", max_growth=357)) as report:
            a @ b
        reports.append(report)
    first, second = reports
    assert [r.shape for r in first.products] == [(3, 5, 7)]
    assert listeners.ONCE in str(first)
    assert str(second).startswith(UNCOUNTED)
    assert "3×5×7 float32 (left to XLA)" in " ".join(str(second).split())
    for words in ("No products", "elsewhere", "of the scope's time"):
        assert words not in f"{first}{second}"
    with fmm.enable(fmm.Policy("fast", max_growth=357)) as third:
        np.ones((3, 5)) @ np.ones((5, 7))
    assert (third.to_dict()["notes"], "JAX" in str(third)) == ([], False)


@pytest.mark.parametrize("is_inside", [False, True])
def test_listening_for_earlier_code_hides_no_nan(is_inside):
    policy, ones = fmm.Policy("fast", max_growth=359), jax.numpy.ones((3, 3))
    function = jax.jit(lambda x: x @ x / x)
    with fmm.enable(policy), jax.debug_nans(True):
        function(ones), function(ones)
    zeros, managers = 0 * ones, [jax.debug_nans(True), fmm.enable(policy)]
    outer, inner = reversed(managers) if is_inside else managers
    with outer, inner, pytest.raises(FloatingPointError):
        function(zeros)


def test_no_fallback_is_silent():
    a, b = gaussians((24, 24), (24, 24))
    with fmm.enable(FAST) as report:
        a @ b
        a.at[0, 0].set(jnp.nan) @ b
        with fmm.enable(fmm.Policy("fast", max_growth=358)):
            a[:2] @ b
    assert fast_calls(report) == 1
    assert len({r.reason for r in report.products if not r.levels}) == 2


def test_waiting_works_whatever_jax_is_told():
    a, b = gaussians((16, 16), (16, 16))
    with fmm.enable(FAST):
        slow(a, b)
    with jax.transfer_guard("disallow_explicit"), jax.disable_jit(), fmm.enable(FAST) as report:
        a @ b
    assert fast_calls(report) == 1


def test_a_scope_inside_a_callback_does_not_wait_for_itself():
    a, b = gaussians((16, 16), (16, 16))

    @fmm.enable(FAST)
    def square(x):
        return np.asarray(x) @ np.ones((16, 16), "float32")

    called_back = jax.jit(lambda x: jax.pure_callback(square, x, x))
    with fmm.enable(FAST):
        c = called_back(slow(a, b))
        d = called_back(c.block_until_ready())
    assert np.array_equal(d, square(c))
