"""The small blocks of a factorisation, on every instruction set and in either order."""

import numpy as np
import pytest

from fmm_backends.machine import library
from tests.support import gaussian

pytestmark = [
    pytest.mark.parametrize("instruction_set", library.extension.TILES),
    pytest.mark.parametrize("dtype", ["float32", "float64"]),
]
SIDES = [1, 2, 7, 8, 25, 49, 130]


@pytest.fixture
def blocks(instruction_set, dtype):
    return library.extension.Factoring(library.extension.Engine(instruction_set, 2, False), dtype)


def is_product(a, b, c):
    a, b, eps = a.astype(np.longdouble), b.astype(np.longdouble), np.finfo(c.dtype).eps
    return abs(a @ b - c) <= (len(b) + 1) * eps / 2 * (abs(a) @ abs(b))


@pytest.mark.parametrize("order", "CF")
def test_copies_and_swaps(blocks, dtype, order):
    for n in [*SIDES, 300]:
        x, out = gaussian(n, n), np.empty((n, n), dtype, order)
        for source in (x, x.T, x[::-1], x[:, ::-1], np.repeat(x, 2, 1)[:, ::2]):
            for lower in (True, False):
                blocks.copy(out, source, "float32", lower)
                assert np.array_equal(out, np.tril(source) if lower else source)
        pivots, expected = np.random.default_rng(n).integers(n, size=n, dtype=np.int32), x.copy()
        for i, j in enumerate(pivots):
            expected[[i, j]] = expected[[j, i]]
        blocks.swap_rows(out, pivots, False)
        assert np.array_equal(out, expected)
        blocks.swap_rows(out, pivots, True)
        assert np.array_equal(out, x)


@pytest.mark.parametrize("order", "CF")
def test_factors_and_solutions_for_any_callers(blocks, dtype, order):
    for n in SIDES:
        x = gaussian(n, 2 * n + 1, dtype=dtype)
        a = x @ x.T
        factor = np.array(np.where(np.tri(n), a, np.nan), order=order)
        assert blocks.cholesky(factor)
        assert np.isnan(factor).sum() == n * (n - 1) // 2
        clean = np.tril(factor)
        assert is_product(clean, clean.T, a)[np.tri(n, dtype=bool)].all()
        for t, read, lower in ((clean, factor, True), (clean.T, factor.T, False)):
            assert blocks.solve(read, y := np.array(x, order=order), lower, False)
            assert is_product(t, y, x).all()
        tall, pivots = gaussian(7 * n, n, dtype=dtype), np.empty(n, np.int32)
        assert blocks.lu(lu := np.array(tall, order=order), pivots)
        blocks.swap_rows(tall, pivots, False)
        assert is_product(np.tril(lu, -1) + np.eye(7 * n, n), np.triu(lu[:n]), tall).all()


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_an_entry_that_is_not_finite_is_noticed_wherever_it_is(blocks, dtype, value):
    n = 19
    for i, j in np.ndindex(n, n):
        a, b = np.eye(n, dtype=dtype), np.zeros((n, n), dtype)
        a[i, j] = value
        assert not blocks.lu(a.copy(), np.empty(n, np.int32))
        assert blocks.cholesky(a.copy()) == (j > i)
        assert blocks.solve(a, b, True, True) == (j >= i)
        assert not blocks.solve(np.eye(n, dtype=dtype), a, False, False)


def test_bad_arguments_are_refused(blocks, dtype):
    x, pivots = np.ones((4, 4), dtype), np.int32([0, 4])
    for name, call in {
        "pivots": lambda: blocks.swap_rows(x, pivots, False),
        "one shape": lambda: blocks.copy(x, x[:3], dtype, False),
        "contiguous": lambda: blocks.cholesky(x[::2, ::2]),
        "square": lambda: blocks.solve(x[:3], x, True, False),
        "wider": lambda: blocks.lu(x[:2], pivots),
        "length": lambda: blocks.lu(x, pivots),
    }.items():
        with pytest.raises(ValueError, match=name):
            call()
