"""Whole numbers, times any power of two in each line, are as exact as in a classical product."""

import numpy as np
import pytest
import torch

import fmm_backends as fmm
from fmm_backends.core.routes import Reason
from tests.support import gaussian, routed

pytestmark = pytest.mark.filterwarnings("error")

METHODS = pytest.mark.parametrize(
    "method",
    [
        {"levels": 2},
        {"levels": 2, "engine": "blas"},
        {"levels": 1, "engine": "portable"},
        {"levels": 0, "kernel": "paired"},
        {"levels": 1, "kernel": "paired"},
    ],
    ids=str,
)
K = 4096


def integers(most, *shape, seed=0):
    return np.random.default_rng([seed, *shape]).integers(most, size=shape).astype(float)


def powers(*shape):
    return 2.0 ** (integers(40, *shape, seed=9) - 20)


GRIDS = {
    "large": (256, 1),
    "small": (1 / 64, 1),
    "both": (2.0**40, 2.0**-45),
    "far out": (2.0**-60, 2.0**70),
    "each line": (powers(96, 1), powers(80)),
}


def exactly(a, b, dtype, **method):
    c, record = routed(a.astype(dtype), b.astype(dtype), "accurate", **method)
    assert np.array_equal(c, a @ b)
    return record


@METHODS
@pytest.mark.parametrize("grids", GRIDS)
@pytest.mark.parametrize(("dtype", "most"), [("float32", 64), ("float64", 2**20)])
def test_numbers_that_just_fit_a_classical_product_are_exact(method, grids, dtype, most):
    x, y = GRIDS[grids]
    exactly(integers(most, 96, K) * x, integers(most, K, 80) * y, dtype, **method)


@METHODS
@pytest.mark.parametrize("grids", GRIDS)
def test_smaller_ones_are_fast_too(method, grids):
    x, y = GRIDS[grids]
    record = exactly(integers(3, 96, K) * x, integers(3, K, 80) * y, "float32", **method)
    assert (record.levels, record.is_fast, record.proved) == (method["levels"], True, True)


@METHODS
@pytest.mark.parametrize("count", [1, 60])
def test_whole_lines_among_others_are_exact(method, count):
    a, b = (20 * gaussian(*shape, dtype="float64") for shape in ((128, K), (K, 192)))
    a[:count], b[:, -count:] = np.round(a[:count]), np.round(b[:, -count:])
    c, record = routed(a.astype("f"), b.astype("f"), "accurate", **method)
    assert np.array_equal(c[:count, -count:], a[:count] @ b[:, -count:])
    assert record.reason == (Reason.WHOLE if count > 1 else Reason.REPAIRED)
    assert record.is_fast == (count == 1)


@pytest.mark.parametrize("grid", [1, 2.0**-9, 256])
@pytest.mark.parametrize("most", [3, 100])
def test_a_split_diagonal_keeps_them(grid, most):
    a = (integers(most, 1024, 1024) + 40 * most * np.eye(1024)) * grid
    record = exactly(a, integers(most, 1024, 300), "float32", levels=2)
    assert (Reason.DIAGONAL in record.reason) == (most == 3)


def test_a_compiled_graph_keeps_them():
    jax = pytest.importorskip("jax")
    policy = fmm.Policy(levels=1, engine="portable")
    multiply = jax.jit(lambda a, b: fmm.matmul(a, b, policy))
    for most in (4, 240):
        a, b = integers(most, 32, 256) / 64, 256 * integers(most, 256, 48)
        assert np.array_equal(multiply(a.astype("f"), b.astype("f")), a @ b)


@pytest.mark.parametrize("grid", [1, 2.0**-30])
@pytest.mark.parametrize(("dtype", "large"), [("float32", 5_000_000), ("float64", 2 * 10**15)])
@pytest.mark.parametrize("rows", [slice(None), slice(3)])
def test_what_is_nearly_a_weighted_gram_matrix_is_not_mirrored(grid, dtype, large, rows):
    b = np.zeros((1024, 512))
    b[integers(24, 3, 512).astype(int), np.arange(512)] = 1
    a = b.T * (large * grid)
    a[rows] += b.T[rows] * integers(2, 512, 1)[rows] * grid
    a[1] = b.T[1] * (large + 1) * grid
    x, y = (torch.from_numpy(z.astype(dtype)) for z in (a, b))
    with fmm.enable(fmm.Policy(levels=1)) as report:
        assert np.array_equal(x @ y, a @ b)
    assert "symmetric" not in report.products[0].reason


@pytest.mark.parametrize("kind", ["counts", "intercept", "dummies"])
def test_true_weighted_gram_matrices_with_whole_lines_are_still_mirrored(kind):
    x, weights = gaussian(2048, 256), np.linspace(1, 2, 2048, dtype="f")
    x[:, 0] = 1
    if kind == "dummies":
        x[:, 1:9] = integers(8, 2048, 1) == np.arange(8)
    if kind == "counts":
        x, weights = integers(9, 2048, 256).astype("f"), 1 + integers(9, 2048).astype("f")
    c, record = routed(x.T * weights, x, "accurate", levels=1)
    assert Reason.SYMMETRIC in record.reason
    assert kind != "counts" or np.array_equal(c, x.T.astype(float) * weights @ x)
