"""A routed call's casts and rearrangements keep to the workspace."""

import tracemalloc

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import fmm_backends as fmm
from fmm_backends.core.routes import Reason
from tests.support import gaussian

CAP = 4 << 20


def whole(*shape, dtype="float64"):
    """Small enough for every order of the sums to be exact."""
    return np.random.default_rng(shape).integers(0, 4, shape).astype(dtype)


def traced(function, policy):
    """The result, its record, and the most memory that NumPy held beside it."""
    with fmm.enable(policy) as report:
        tracemalloc.start()
        try:
            c = function()
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    (record,) = report.products
    return c, record, peak - c.nbytes


CASES = {
    "windows": ("ijkl,klf->ijf", sliding_window_view(whole(130, 130), (12, 12)), whole(12, 12, 16)),
    "cast": ("ik,kj->ij", whole(6000, 300, dtype="uint8"), whole(300, 16)),
    "both cast": ("ki,kj->ji", whole(2000, 500, dtype="int16"), whole(2000, 400, dtype="float32")),
    "result": ("aik,bkj->abij", whole(8, 120, 16), whole(9, 16, 130)),
    "batch": ("bik,bkj->bij", whole(40, 200, 100, dtype="float32"), whole(40, 100, 16)),
    "strided": ("ik,kj->ij", whole(3000, 600)[:, ::2], whole(300, 16)),
    "half": ("ik,kj->ij", whole(9000, 200, dtype="float16"), whole(200, 8, dtype="float16")),
}


@pytest.mark.parametrize("is_default", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_an_einsum_works_in_slabs(name, is_default, monkeypatch):
    if is_default:
        monkeypatch.setattr("fmm_backends.core.planner.workspace.LEAST_LIMIT", CAP)
    policy = fmm.Policy(max_workspace=None if is_default else CAP)
    c, record, extra = traced(lambda: np.einsum(*CASES[name]), policy)
    expected = np.einsum(*CASES[name])
    assert (record.engine != "framework", record.calls, extra < CAP) == (True, 1, True)
    assert record.flops == 2 * expected.size * record.shape[1]
    assert (c.dtype, c.strides, c.flags.owndata) == (expected.dtype, expected.strides, True)
    assert np.array_equal(c, expected)


def test_slabs_keep_a_result_symmetric():
    x = gaussian(1500, 500)
    policy = fmm.Policy("fast", levels=1, max_workspace=2 * CAP)
    c, record, extra = traced(lambda: np.einsum("ki,kj", x, x, dtype=float), policy)
    assert (record.engine, extra < 2 * CAP, np.array_equal(c, c.T)) == ("native", True, True)


def test_an_einsum_with_no_useful_slab_is_left_to_numpy():
    a, b = whole(8, 200_000, dtype="uint8"), whole(200_000, 8, dtype="float32")
    _, record, extra = traced(lambda: np.einsum("ik,kj", a, b), fmm.Policy(max_workspace=CAP))
    assert (record.engine, record.reason, extra < CAP) == ("framework", Reason.NO_ROOM, True)


def test_the_result_of_an_einsum_can_be_resized():
    with fmm.enable() as report:
        c = np.einsum("ik,kj->ji", gaussian(200, 200), gaussian(200, 100))
    c.resize(10, refcheck=False)
    assert (report.products[0].engine != "framework", c.shape) == (True, (10,))


@pytest.mark.parametrize(("cap", "engine"), [(CAP, "framework"), (8 * CAP, "native")])
def test_a_cast_for_matmul_counts(cap, engine):
    a, b = gaussian(1000, 1000), gaussian(1000, 64, dtype="float64")
    _, record, _ = traced(lambda: a @ b, fmm.Policy("fast", levels=1, max_workspace=cap))
    assert record.engine == engine


def test_a_stack_of_small_half_precision_products_is_taken():
    a, b = whole(1000, 32, 32, dtype="float16"), whole(1000, 32, 32, dtype="float16")[::-1]
    c, record, _ = traced(lambda: a @ b, "accurate")
    assert record.engine == "native"
    assert np.array_equal(c, a.astype(float) @ b.astype(float))
