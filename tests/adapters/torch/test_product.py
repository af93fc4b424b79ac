"""Data on which a plain Strassen product goes wrong, threads, and other devices."""

import itertools

import numpy as np
import pytest
import torch

import fmm_backends as fmm
from fmm_backends.adapters.torch import product
from fmm_backends.core.planner.problem import Device
from fmm_backends.engines.staged import backend
from fmm_backends.reports.remarks import QUEUED
from tests.adapters.torch.helpers import FAST, all_fast, assert_same, fast_calls, whole


def ones(*shape, dtype=torch.float32):
    return torch.ones(shape or (16, 16), dtype=dtype)


@pytest.mark.parametrize("preset", ["accurate", "balanced", "fast"])
def test_an_infinity_stays_in_its_row(preset):
    a, expected = ones(16, 512), 512 * ones()
    a[3, 5] = expected[3] = torch.inf
    with fmm.enable(fmm.Policy(preset, levels=1)) as report:
        assert_same(a @ ones(512, 16), expected)
    assert [record.levels for record in report.products] == [0]


def test_block_sums_do_not_overflow(forced):
    with fmm.enable(forced) as report:
        assert_same((2.0**127 * ones()) @ (2.0**-10 * ones()), 2.0**121 * ones())
    assert len(report.products) == 1


def test_small_entries_survive():
    sizes = torch.tensor([[1, 1e-9], [1e-9, 1e-18]], dtype=torch.float64)
    b = torch.kron(sizes, 1 + torch.rand(8, 8, dtype=torch.float64))
    with fmm.enable(fmm.Policy("accurate", levels=1)) as report:
        result = torch.eye(16, dtype=torch.float64) @ b
    torch.testing.assert_close(result, b, rtol=16 * 2.0**-53, atol=0)
    assert len(report.products) == 1


@pytest.mark.parametrize("preset", ["accurate", "balanced"])
def test_rows_keep_their_accuracy_and_padding_stays_zero(preset):
    a, b = torch.randn(16, 1024), torch.randn(1024, 16)
    a[:8] *= 2.0**20
    a[11] = b[:, 2] = 0
    with all_fast(fmm.Policy(preset, levels=1)):
        result = a @ b
    a, b = a.double(), b.double()
    assert ((result - a @ b).abs() <= 1024 * 2.0**-24 * (a.abs() @ b.abs())).all()


@pytest.mark.parametrize(
    ("left", "right", "dtype", "expected"),
    [(2**27 + 1, 2**27 + 1, torch.int64, 288230380446679056), (100, 1, torch.int8, 64)],
)
def test_integers_are_exact_and_wrap(left, right, dtype, expected, forced):
    j = ones(dtype=dtype)
    with all_fast(forced):
        assert_same((left * j) @ (right * j), expected * j)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_sums_in_float32(dtype, forced):
    with all_fast(forced):
        result = ones(2, 4096, dtype=dtype) @ ones(4096, 2, dtype=dtype)
    assert_same(result, 4096 * ones(2, 2, dtype=dtype))


def test_views(forced):
    x = whole(33, 32)
    views = [x[1::2, ::2], x[:16, :16].T, x[0, :16].expand(16, 16), x[17:, 16:]]
    for a, b in itertools.product(views, repeat=2):
        with all_fast(forced):
            result = a @ b if a is not b else a @ b.clone()
        assert_same(result, a.contiguous() @ b.contiguous())


def test_stale_output_is_never_read(forced):
    stale = torch.nan * ones()
    with all_fast(forced):
        assert_same(torch.mm(ones(), ones(), out=stale.clone()), 16 * ones())
        assert_same(torch.addmm(stale, ones(), ones(), beta=0), 16 * ones())
        assert_same(stale.clone().addmm_(ones(), ones(), beta=0), 16 * ones())
    with fmm.enable(forced):
        assert_same(torch.mm(ones(16, 0), ones(0, 16), out=stale), 0 * ones())


@pytest.mark.parametrize("shape", [(), (16,), (16, 1), (16, 16)])
def test_bias_broadcasts(shape, forced):
    with all_fast(forced):
        result = torch.addmm(torch.ones(shape), ones(), ones(), alpha=2, beta=3)
    assert_same(result, 35 * ones())


@pytest.mark.parametrize("levels", [0, 1, 2])
def test_odd_edges(levels):
    for m, k, n in itertools.product([0, 1, 2, 3, 7, 17, 33], repeat=3):
        a, b = whole(m, k), whole(k, n)
        with fmm.enable(fmm.Policy("fast", levels=levels)) as report:
            result = a @ b
        assert_same(result, a @ b)
        if min(m, k, n) >= 7:
            (record,) = report.products
            assert record.engine != "framework"
            assert record.levels == levels


def test_the_bits_are_those_of_numpy_under_the_same_tree(forced):
    a, b = torch.randn(40, 50), torch.randn(50, 30)
    with all_fast(forced, calls=2):
        result, expected = a @ b, fmm.matmul(a.numpy(), b.numpy())
    assert np.array_equal(result.numpy(), expected)
    assert not torch.equal(result, a @ b)


def test_verify_compares_with_torch():
    c, a, b = (whole(16, 16, dtype=torch.bfloat16) for _ in range(3))
    expected = torch.addmm(c, a, b, beta=2)
    with all_fast(fmm.Policy("fast", levels=1, verify=True), calls=1) as report:
        c.addmm_(a, b, beta=2)
    assert_same(c, expected)
    assert report.products[0].difference == 0


def test_the_engine_is_given_torchs_thread_count(monkeypatch):
    seen, run, before = [], backend.execute, torch.get_num_threads()

    def spy(decision):
        seen.append(decision.plan.problem.threads)
        return run(decision)

    monkeypatch.setattr(backend, "execute", spy)
    try:
        with all_fast():
            for threads in (1, 2):
                torch.set_num_threads(threads)
                ones() @ ones()
    finally:
        torch.set_num_threads(before)
    assert seen == [1, 2]


def test_other_devices_run_portably_only_when_forced(monkeypatch):
    monkeypatch.setattr(product, "device_of", lambda tensor: Device("xpu"))
    c, a, b = (whole(2, 16, 16, dtype=torch.complex64) for _ in range(3))
    calls = [
        lambda: torch.baddbmm(c, a.conj(), b, alpha=2, beta=3),
        lambda: fmm.matmul(a, torch._neg_view(b[0])),
    ]
    for call in calls:
        with all_fast(FAST, calls=1) as report:
            result = call()
        assert report.products[0].engine == "portable"
        assert QUEUED in report.to_dict()["notes"]
        with fmm.enable("fast") as report:
            assert_same(result, call())
        assert fast_calls(report) == 0


@pytest.fixture
def tf32():
    before = torch.backends.cuda.matmul.fp32_precision
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    yield
    torch.backends.cuda.matmul.fp32_precision = before


def test_tf32_is_not_multiplied_by_a_fast_rule(monkeypatch, tf32):
    monkeypatch.setattr(product, "device_of", lambda tensor: Device("xpu"))
    with fmm.enable(fmm.Policy("fast", levels=1)) as report:
        for dtype in (torch.float32, torch.float64):
            whole(16, 16, dtype=dtype) @ whole(16, 16, dtype=dtype)
    single, double = report.products
    assert (single.engine, single.reason) == ("framework", product.REDUCED)
    assert double.engine == "portable"


def test_alpha_shrinks_a_half_precision_product_before_it_is_rounded(monkeypatch):
    monkeypatch.setattr(product, "device_of", lambda tensor: Device("xpu"))
    a, b, bias = (torch.full((2, 16, 16), x, dtype=torch.float16) for x in (256, 128, 1))
    with all_fast(FAST, calls=1) as report:
        c = torch.baddbmm(bias, a, b, alpha=2**-10, beta=3)
    assert report.products[0].engine == "portable"
    assert (c == 515).all()


@pytest.mark.parametrize(
    ("precision", "unit", "is_left"),
    [("medium", "amx_bf16", True), ("high", "amx_bf16", False), ("medium", "avx2", False)],
)
def test_a_reduced_precision_is_left_to_the_matrix_units(monkeypatch, precision, unit, is_left):
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: {unit: True})
    a, b = torch.randn(2, 1024, 1024)
    torch.set_float32_matmul_precision(precision)
    try:
        with fmm.enable() as report:
            a.tril() @ b
        with all_fast():
            a[:16, :16] @ b[:16, :16]
    finally:
        torch.set_float32_matmul_precision("highest")
    (record,) = report.products
    assert (record.engine == "framework", "matrix units" in record.reason) == (is_left, is_left)
