"""A dominant diagonal is split off."""

import tracemalloc

import numpy as np
import pytest
import torch

import fmm_backends as fmm
from fmm_backends.core.routes import Reason
from tests.support import errors, gaussian, routed

pytestmark = pytest.mark.filterwarnings("error")

N = 520


def near_identity(dtype="float32", seed=0):
    return (0.9 * np.eye(N) + 0.1 * gaussian(N, N, seed=seed) / N**0.5).astype(dtype)


def transitions(dtype):
    p = np.random.default_rng(0).uniform(1, 2, (N, N)) + 1e4 * np.eye(N)
    p[7] = np.eye(N)[7]  # an absorbing state
    return (p / p.sum(1, keepdims=True)).astype(dtype)


PAIRS = {
    "left": lambda dtype: (near_identity(dtype), gaussian(N, 301, dtype=dtype)),
    "right": lambda dtype: (gaussian(301, N, dtype=dtype), near_identity(dtype).T),
    "both": lambda dtype: (near_identity(dtype), near_identity(dtype, 1).T),
    "square": lambda dtype: [transitions(dtype)] * 2,
    "reversed": lambda dtype: (
        near_identity(dtype)[::-1, ::-1],
        gaussian(N, 602, dtype=dtype)[:, ::2],
    ),
}


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("how", [{"levels": 1}, {"levels": 0, "kernel": "paired"}])
@pytest.mark.parametrize("pair", PAIRS)
def test_it_is_fast_and_within_the_promise(pair, how, dtype, order):
    (a, b), policy = PAIRS[pair](dtype), fmm.Policy(**how)
    before = a.copy(), b.copy()
    with fmm.enable(policy) as report:
        c = np.matmul(a, b, order=order)
    (record,) = report.products
    assert (record.is_fast, Reason.DIAGONAL in record.reason) == (True, True)
    assert (errors(a, b, c) <= fmm.error_bound(a, b, policy)).all()
    np.testing.assert_equal((a, b), before)


@pytest.mark.usefixtures("two_zen_cores")
def test_the_planner_splits_a_large_product():
    a = 0.9 * np.eye(2560, dtype="f") + gaussian(2560, 2560) / 500
    _, record = routed(a, gaussian(2560, 2560, seed=1), "accurate")
    assert (record.is_fast, Reason.DIAGONAL in record.reason) == (True, True)


def test_it_can_be_proved():
    a = np.random.default_rng(0).uniform(1, 2, (1500, 1500)).astype("f") + 1e4 * np.eye(
        1500, dtype="f"
    )
    b = np.random.default_rng(1).uniform(1, 2, (1500, 64)).astype("f")
    c, record = routed(a, b, "proved", levels=1)
    assert (record.levels, record.proved, Reason.DIAGONAL in record.reason) == (1, True, True)
    assert (errors(a, b, c) <= fmm.error_bound(a, b, "proved")).all()


@pytest.mark.parametrize("in_place", [False, True])
def test_with_alpha_and_a_bias(in_place):
    a, b, bias = near_identity(), near_identity(seed=1), gaussian(N, N, seed=2) / 1000
    x, y, z = (torch.from_numpy(w.copy()) for w in (a, b, bias))
    with fmm.enable(fmm.Policy(levels=1)) as report:
        c = (z.addmm_ if in_place else z.addmm)(x, y, alpha=-0.3, beta=2).numpy()
    assert (Reason.DIAGONAL in report.products[0].reason) != in_place
    a, b, bias = (w.astype(float) for w in (a, b, bias))
    bound = 2**-24 * ((N + 5) * 0.3 * abs(a) @ abs(b) + 10 * abs(bias))
    assert (abs(c - (2 * bias - 0.3 * a @ b)) <= bound).all()


@pytest.mark.parametrize("value", [np.nan, np.inf, 3e38])
def test_a_diagonal_entry_out_of_range_gives_numpys_result_and_flags(value):
    a, b = near_identity(), 4 * gaussian(N, 64)
    a[100, 100] = value
    with np.errstate(all="ignore"):
        (c, record), expected = routed(a, b, "accurate", levels=1), a @ b
    assert record.engine == "framework"
    np.testing.assert_equal(c, expected)


def test_whole_numbers_stay_exact():
    a = np.round(2 * gaussian(N, N)) + 1000 * np.eye(N, dtype="f")
    c, record = routed(a, b := np.round(3 * gaussian(N, 200)), "accurate", levels=1)
    assert Reason.DIAGONAL in record.reason
    assert np.array_equal(c, a.astype(float) @ b)


def test_nothing_is_copied():
    a, b, out = near_identity("float64"), near_identity("float64", 1), np.empty((N, N))
    with fmm.enable(fmm.Policy(levels=1)) as report:
        np.matmul(a, b, out=out)
        tracemalloc.start()
        try:
            np.matmul(a, b, out=out)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert (Reason.DIAGONAL in report.products[0].reason, peak < a.nbytes) == (True, True)


def test_ordinary_data_is_not_split():
    _, record = routed(gaussian(N, N), gaussian(N, N, seed=1), "accurate", levels=1)
    assert (record.levels, Reason.DIAGONAL in record.reason) == (1, False)


def test_recomputed_lines_get_their_diagonal_once():
    a, b = near_identity(), near_identity(seed=1)
    a[3, ::2], b[1::2, 200] = 0, 0
    c, record = routed(a, b, "accurate", levels=1)
    assert (Reason.DIAGONAL in record.reason, Reason.REPAIRED in record.reason) == (True, True)
    assert (errors(a, b, c) <= fmm.error_bound(a, b, "accurate")).all()
