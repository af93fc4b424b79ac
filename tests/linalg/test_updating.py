"""`update`, on blocks of one array."""

import tracemalloc

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.engines.staged import decision
from fmm_backends.linalg.updating import update
from tests.support import gaussian

pytestmark = pytest.mark.filterwarnings("error")

K = 1024


def blocks(x):
    return x[K:, K:], x[K:, :K], x[:K, K:]


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("levels", [0, 1, 2])
@pytest.mark.parametrize(("m", "n", "lower"), [(301, 170, False), (301, 301, True)])
def test_it_adds_the_product_and_touches_nothing_else(order, dtype, levels, m, n, lower):
    x = np.array(gaussian(K + m, K + n, dtype=dtype), order=order)
    wanted = np.zeros(x.shape, bool)
    wanted[K:, K:] = np.tri(m, n) if lower else True
    x[K:, K:][~wanted[K:, K:]] = np.nan
    before = x.copy()
    with fmm.enable() as report:
        verdict = update(*blocks(x), -1, fmm.Policy(levels=levels), 2, lower)
    assert (verdict.levels, report.products) == (levels, [])
    assert np.array_equal(x[~wanted], before[~wanted], equal_nan=True)
    c, a, b = blocks(before.astype(np.longdouble))
    bound = np.finfo(dtype).eps / 2 * ((K + 1) * abs(a) @ abs(b) + abs(c))
    assert (abs(x[K:, K:] - (c - a @ b)) <= bound)[wanted[K:, K:]].all()


@pytest.mark.parametrize("lower", [False, True])
def test_it_makes_no_copy_of_c(lower):
    x, policy = gaussian(K + 2048, K + 2048), fmm.Policy("fast", levels=2)
    tracemalloc.start()
    try:
        verdict = update(*blocks(x), -1, policy, 2, lower)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert verdict.levels == 2
    assert peak < blocks(x)[0].nbytes / 16


@pytest.mark.parametrize("lower", [False, True])
def test_nothing_is_written_until_every_part_has_been_examined(lower, monkeypatch):
    x, examine, untouched = gaussian(K + 512, K + 512), decision._examine, []
    before = x.copy()
    monkeypatch.setattr(
        decision,
        "_examine",
        lambda *how, **more: untouched.append((x == before).all()) or examine(*how, **more),
    )
    update(*blocks(x), 1, fmm.Policy(levels=1), 2, lower)
    assert untouched
    assert all(untouched)


def test_data_that_the_guard_refuses_is_added_classically():
    x = np.round(gaussian(K + 200, K + 200)) * (gaussian(K + 200, K + 200, seed=1) > 2)
    x[0] = x[-1] = x[:, 0] = x[:, -1] = 2**10 + 1  # too large for a rule to stay exact
    c, a, b = blocks(x)
    expected = c + 2 * (a @ b)
    assert update(c, a, b, 2, fmm.Policy(levels=2, strict=True), 2).levels == 0
    assert np.array_equal(c, expected)


@pytest.mark.parametrize("cut", [lambda x: x[:8, 4:12], lambda x: x[8:, ::2][::-1]])
def test_a_block_that_overlaps_an_operand_or_is_strided_is_refused(cut):
    x = gaussian(16, 16)
    with pytest.raises(ValueError, match="apart"):
        update(cut(x), x[:8, :8], gaussian(8, 8), 1, fmm.Policy(), 2)
