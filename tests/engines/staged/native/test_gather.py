"""Corners of the way from the leaves' products to C. Small integers make every route exact."""

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.engines.staged import native
from tests.support import gaussian, routed

pytestmark = pytest.mark.usefixtures("isa")


@pytest.mark.parametrize("k", [40, 1100])
def test_a_lone_leaf_keeps_its_coefficient(k):
    a, b = np.round(4 * gaussian(19, k)), np.round(4 * gaussian(k, 50))
    c, record = routed(a, b, tree=fmm.Tree(fmm.Rule([[-1]], [[1]], [[-1]])))
    assert (record.engine, record.levels) == ("native", 1)
    assert np.array_equal(c, a @ b)


@pytest.mark.parametrize("levels", [0, 1])
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_long_rows_of_complex_sums_are_held_apart_from_a_bias_in_place(dtype, levels):
    shapes = (9, 40), (40, 4500), (9, 4500)
    a, b, c = (np.round(4 * gaussian(*shape, dtype=dtype)) for shape in shapes)
    exact = a @ b + c
    plan = fmm.plan(9, 40, 4500, dtype, fmm.Policy("fast", levels=levels))
    native.multiply(plan.methods[0], a, b, c, 1, beta=1, bias=c)
    assert np.array_equal(c, exact)
