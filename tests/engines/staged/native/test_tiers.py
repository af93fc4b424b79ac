"""A classical product on either kernel, over many tiers, strips and pieces."""

import numpy as np
import pytest

from fmm_backends import Tree
from fmm_backends.core.kernels import PAIRED, PLAIN
from fmm_backends.core.planner.method import Method
from fmm_backends.core.scaling import Factors
from fmm_backends.engines.staged import native
from fmm_backends.engines.staged.boxes import Support
from tests.support import gaussian

pytestmark = pytest.mark.usefixtures("isa")

KERNELS = pytest.mark.parametrize("kernel", [PLAIN, PAIRED], ids=lambda x: x.name)


def product(kernel, a, b, threads=2, **options):
    c = np.full((a.shape[0], b.shape[1]), np.nan, a.dtype)
    native.multiply(Method(Tree.leaf(), 1, kernel), a, b, c, threads, **options)
    return c


def integers(*shape, dtype="float32"):
    return np.round(2 * gaussian(*shape, dtype=dtype))


@KERNELS
@pytest.mark.parametrize("k", [40, 600])
@pytest.mark.parametrize("bias", [None, (), (176,), (208, 1), (208, 176)])
def test_whole_tiles_get_alpha_and_the_bias(kernel, k, bias):
    a, b = integers(208, k), integers(k, 176)
    bias = None if bias is None else np.asarray(integers(*bias))
    c = product(kernel, a, b, alpha=-2, beta=3, bias=bias)
    assert np.array_equal(c, -2 * a @ b + (0 if bias is None else 3 * bias))


@KERNELS
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("k", [40, 600])
def test_an_entry_has_the_same_bits_in_a_whole_tile_and_at_an_edge(kernel, dtype, k):
    """The kernel itself writes the first to C, and the gather writes the second."""
    a, b, bias = (gaussian(*x, dtype=dtype) for x in ((32, k), (k, 32), (32, 32)))
    whole = product(kernel, a, b, 1, alpha=0.3, beta=0.7, bias=bias)
    cut = product(kernel, a, b[:, :-1], 1, alpha=0.3, beta=0.7, bias=bias[:, :-1])
    assert np.array_equal(whole[:, :-1], cut)


@KERNELS
@pytest.mark.parametrize("k", [40, 600])
def test_whole_tiles_are_added_in_place(kernel, k):
    a, b, c = integers(208, k), integers(k, 176), integers(208, 176)
    expected = c - a @ b
    native.multiply(Method(Tree.leaf(), 1, kernel), a, b, c, 2, alpha=-1, beta=1, bias=c)
    assert np.array_equal(c, expected)


@KERNELS
@pytest.mark.parametrize("shape", [(1610, 530, 45), (21, 530, 3200)])
def test_many_tiers_and_many_blocks_of_panels(kernel, shape):
    m, k, n = shape
    a, b = integers(m, k), integers(k, n)
    assert np.array_equal(product(kernel, a, b, 3), a @ b)


@pytest.mark.parametrize("triangle", [-1, 0, 1])
def test_tiles_that_a_pattern_skips_are_zero(triangle):
    """Two bands of one width miss each other in most tiles, and in whole pieces."""
    n, half = 656, 40
    lines = np.arange(n)
    band = Support(np.maximum(lines - half, 0), np.minimum(lines + half + 1, n))
    a, b = np.triu(np.tril(integers(2, n, n), half), -half)
    c = product(PLAIN, a, b, pattern=native.Pattern(band, band, triangle))
    is_wanted = np.subtract.outer(lines, lines) * triangle <= 0
    assert np.array_equal(c, np.where(is_wanted, a @ b, np.nan), equal_nan=True)


@KERNELS
@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
def test_a_tier_that_is_staged_on_demand_gives_the_same_bits(kernel, dtype):
    """A tall A is staged so if its rows are contiguous, and else beforehand."""
    a, b = gaussian(1601, 700, dtype=dtype), gaussian(700, 50, dtype=dtype)
    working = np.promote_types(dtype, "float32")
    factors = Factors(*(2 ** np.round(gaussian(x, dtype=working)) for x in (1601, 700, 50)))
    for how in ({}, {"factors": factors}):
        first, second = (product(kernel, x, b, **how) for x in (a, np.asfortranarray(a)))
        assert np.array_equal(first, second)
