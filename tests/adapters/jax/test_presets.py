"""The presets keep their promises under `jit`, on both engines."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmm_backends as fmm
from tests.adapters.jax.helpers import gaussians, needs_native

PRESETS = ["proved", "accurate", "balanced", "fast"]
ONES = np.ones((16, 16), "float32")
# The portable engine's checks are slow to compile, so the float32 cases share one shape.
WIDE, TALL = np.ones((32, 1024), "float32"), np.ones((1024, 32), "float32")


@cache
def compiled(policy, a_type, b_type):
    """A jitted product, and the records that compiling it made."""
    with fmm.enable(policy) as report:
        return jax.jit(lambda a, b: a @ b).lower(a_type, b_type).compile(), report.products


@pytest.fixture(params=[pytest.param("native", marks=needs_native), "portable"])
def multiply(request):
    def multiply(preset, a, b, *, is_fast=False):
        policy = fmm.Policy(preset, levels=1, engine=request.param)
        product, records = compiled(
            policy, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (a, b))
        )
        with fmm.enable(policy) as report:
            c = product(a, b)
        (record,) = records + report.products
        assert record.engine == request.param
        assert record.levels == 1 or not is_fast
        return np.asarray(c)

    return multiply


def assert_within_the_classical_bound(c, a, b):
    a, b = np.asarray(a, "float64"), np.asarray(b, "float64")
    assert (abs(c - a @ b) <= a.shape[1] * 2.0**-24 * (abs(a) @ abs(b))).all()


@pytest.mark.parametrize("preset", PRESETS)
def test_infinities_stay_in_their_row_and_block_sums_do_not_overflow(multiply, preset):
    a, expected = WIDE.copy(), WIDE @ TALL
    a[3, 5] = expected[3] = np.inf
    assert np.array_equal(multiply(preset, a, TALL), expected)
    assert (multiply(preset, 2.0**127 * WIDE, 2.0**-16 * TALL) == 2.0**121).all()


def test_small_entries_survive(multiply):
    a = np.kron(np.eye(2), np.eye(16, 512)).astype("float32")
    b = np.kron([[1, 1e-9], [1e-9, 1e-18]], TALL[:512, :16]).astype("float32")
    assert_within_the_classical_bound(multiply("accurate", a, b), a, b)


@pytest.mark.parametrize("preset", ["accurate", "balanced"])
def test_rows_do_not_leak_and_padding_stays_zero(multiply, preset):
    a, b = gaussians((32, 1024), (1024, 32))
    a, b = a.at[16:].multiply(2.0**20).at[3].set(0), b.at[:, 20].set(0)
    assert_within_the_classical_bound(multiply(preset, a, b, is_fast=True), a, b)


def test_ordinary_data_goes_fast_under_accurate(multiply):
    a, b = gaussians((32, 1024), (1024, 32))
    c = multiply("accurate", a, b, is_fast=True)
    assert_within_the_classical_bound(c, a, b)
    assert not np.array_equal(c, a @ b)


def test_integers_wrap_around(multiply):
    with jax.enable_x64():
        large = np.full((16, 16), 2**27 + 1, "int64")
        assert (multiply("accurate", large, large.copy(), is_fast=True) == 288230380446679056).all()
    small = ONES.astype("int8")
    assert (multiply("accurate", 100 * small, small, is_fast=True) == 64).all()


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_half_precision_is_summed_in_single(multiply, dtype):
    c = multiply("fast", jnp.ones((2, 4096), dtype), jnp.ones((4096, 2), dtype), is_fast=True)
    assert c.dtype == dtype
    assert (c == 4096).all()
