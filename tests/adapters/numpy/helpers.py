"""Operands whose products are exact, and checks of the route that a product took."""

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends import _compiled

FORCED = fmm.Policy("fast", levels=1)

needs_hook = pytest.mark.skipif(
    _compiled.load("adapters.numpy._hook") is None, reason="the NumPy hook is not compiled"
)


def whole(*shape, dtype="float64", seed=0):
    """Small integers, so that every order of summation gives the same result."""
    return np.random.default_rng([seed, *shape]).integers(-3, 4, shape).astype(dtype)


def gaussian(*shape, dtype="float64", seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape).astype(dtype)


def calls(report):
    return sum(record.calls for record in report.products)


def fast_calls(report):
    return sum(r.calls for r in report.products if r.engine != "framework" and r.levels)


def routed(compute, policy=FORCED, count=1):
    """The result of `compute()`, which must make `count` products, all of them fast."""
    with fmm.enable(policy) as report:
        result = compute()
    assert calls(report) == fast_calls(report) == count, report
    return result


def assert_same(ours, stock):
    """Equal in type, dtype, shape, layout and entries."""
    assert type(ours) is type(stock)
    np.testing.assert_array_equal(np.asarray(ours), np.asarray(stock), strict=True)
    if stock.size:
        long_axes = [axis for axis, length in enumerate(stock.shape) if length > 1]
        assert [ours.strides[i] for i in long_axes] == [stock.strides[i] for i in long_axes]


def assert_routed_like_stock(compute, policy=FORCED, count=1):
    assert_same(routed(compute, policy, count), compute())
