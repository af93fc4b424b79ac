"""The paired kernel on every instruction set."""

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.core.kernels import Paired
from fmm_backends.core.planner.method import Method
from fmm_backends.engines.staged import native
from fmm_backends.engines.staged.boxes import Support
from tests.support import gaussian

pytestmark = pytest.mark.usefixtures("isa")


def method(levels=0, chain=128):
    return Method(fmm.Tree.stationary(fmm.rules()["strassen"], levels), 1, Paired(chain))


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 17, 5), (33, 130, 97), (50, 1100, 180)])
@pytest.mark.parametrize(("levels", "chain"), [(0, 128), (0, 64), (2, 128)])
@pytest.mark.parametrize(("dtype", "order"), [("float32", "C"), ("float64", "F")])
def test_it_is_exact_on_small_integers(shape, levels, chain, dtype, order):
    m, k, n = shape
    a, b = (np.round(2 * gaussian(*x, dtype=dtype)) for x in ((m, k), (k, n)))
    frame = np.full((m + 2, n + 2), np.nan, dtype, order)
    how = {"alpha": -2, "balance": np.array(1.0)}
    native.multiply(method(levels, chain), a, np.array(b, order=order), frame[1:-1, 1:-1], 2, **how)
    assert np.array_equal(frame, np.pad(-2 * a @ b, 1, constant_values=np.nan), equal_nan=True)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("triangle", [-1, 1])
def test_it_writes_only_the_triangle_that_is_wanted(order, triangle):
    a, b = np.round(gaussian(2, 150, 600))
    c, full = np.full((150, 150), np.nan, "f", order), Support.full(150, 600)
    native.multiply(method(), a, b.T, c, 2, pattern=native.Pattern(full, full, triangle))
    is_wanted = np.subtract.outer(range(150), range(150)) * triangle <= 0
    assert np.array_equal(c, np.where(is_wanted, a @ b.T, np.nan), equal_nan=True)


def test_neither_threads_nor_steps_change_the_bits():
    a, b = gaussian(301, 700), gaussian(700, 333)
    results = np.empty((3, 301, 333), "f")
    for c, threads, limit in zip(results, (1, 3, 2), (64, 64, 2), strict=True):
        native.multiply(method(), a, b, c, threads, limit=limit << 20)
    assert (results == results[0]).all()
