"""A hollow operand gives the bits of a copy whose diagonal is zero, in every pass."""

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.core.kernels import LIBRARY, PAIRED, PLAIN
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.schedule import flatten
from fmm_backends.core.scanner import Cut, Leaves, Limits
from fmm_backends.engines.staged import native
from tests.support import gaussian

pytestmark = pytest.mark.usefixtures("isa")

LAYOUTS = {"C": np.copy, "F": np.asfortranarray, "strided": lambda x: np.repeat(x, 2, 1)[:, ::2]}


def pair(n, dtype, layout):
    """One with NaN on its diagonal, and one with zeros."""
    x = gaussian(n, n, dtype=dtype)
    return [LAYOUTS[layout](np.where(np.eye(n), np.array(y, dtype), x)) for y in (np.nan, 0)]


@pytest.mark.parametrize("kernel", [PLAIN, PAIRED, LIBRARY])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("n", "levels", "dtype"), [(1, 0, "f"), (67, 1, "d"), (133, 2, "f")])
@pytest.mark.parametrize("order", "CF")
def test_a_product(n, levels, dtype, layout, kernel, order):
    method = Method(fmm.Tree.uniform([fmm.rules()["strassen"]] * levels), 1, kernel)
    (x, zeroed), other = pair(n, dtype, layout), gaussian(n, n, dtype=dtype, seed=1)
    for hollow in [(True, False), (False, True), (True, True)]:
        found, expected = (np.empty((n, n), dtype, order) for _ in range(2))
        native.multiply(method, *(x if y else other for y in hollow), found, 2, hollow=hollow)
        native.multiply(method, *(zeroed if y else other for y in hollow), expected, 2)
        assert np.array_equal(found, expected)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("n", "dtype"), [(37, "f"), (1100, "f"), (600, "d")])
def test_the_guards_passes(n, dtype, layout):
    scale = tuple(2.0 ** np.round(gaussian(2, n, dtype=dtype)))
    leaves = Leaves(flatten(fmm.Tree(fmm.rules()["strassen"])).a, 2)
    cut, limits = Cut.of((n + 1) // 2), Limits(*np.array([0.1, 0.01, 2.0**-10]))

    def passes(x, is_hollow):
        (scanner,), _ = native.operands(x, x, 2, (is_hollow, False))
        return [
            *(scanner.peak(), scanner.grids(None), scanner.grids(32), scanner.moments(scale)),
            *(scanner.totals(None, cut), scanner.totals(scale, cut, True, leaves)),
            *(scanner.repeats(scale, [0, 5, n - 1], limits), scanner.take([1, 5], None)),
            *(scanner.take(None, [3, 4]), scanner.take([2, 3], [3, 2, 9])),
        ]

    np.testing.assert_equal(*map(passes, pair(n, dtype, layout), (True, False)))
