"""The engine as a citizen of torch."""

import numpy as np
import pytest
import torch
from torch.utils.checkpoint import checkpoint

import fmm_backends as fmm
from fmm_backends.adapters.torch import product as adapter
from fmm_backends.core.planner.problem import Device
from fmm_backends.engines.triton import driver, launching, stream
from fmm_backends.reports.remarks import QUEUED
from tests.engines.cards import data
from tests.engines.triton.helpers import DEVICE, TRITON, all_split, counting_reads, get, put
from tests.processes import ROOT, python
from tests.support import gaussian

on_a_card = pytest.mark.skipif(DEVICE != "cuda", reason="it needs a GPU")

A, B = gaussian(20, 128), gaussian(128, 10)


@pytest.fixture(autouse=True)
def _tested_card():
    fmm.matmul(put(A[:1]), put(B), TRITON)


def is_right(c):
    return data.share_of_promise(A, B, get(c)) < 0.2


def test_the_host_reads_nothing_until_the_report_is_read():
    a, b = put(A), put(B)
    a[0] = torch.nan
    with counting_reads() as reads:
        with fmm.enable(TRITON) as report:
            a @ b, a @ a.T, (1j * a) @ (1j * b)
        assert reads == []
        assert [x.redone for x in report.products] == [1, 1, 1]
        assert len(reads) == 3
    assert "100% redone" in str(report)
    assert all(x.seconds > 0 for x in report.products)


def test_redone_is_the_mean_of_the_calls():
    with all_split() as report:
        for a in (A, A, A, A * np.inf):
            put(a) @ put(B)
    assert report.products[0].redone == report.to_dict()["products"][0]["redone"] == 0.25


def test_strict_waits_and_leaves_out_as_it_was():
    a, c = put(A), torch.ones(20, 10, device=DEVICE)
    with all_split(strict := fmm.Policy(engine="triton", strict=True)):
        result = a @ put(B)
    assert is_right(result)
    with fmm.enable(strict), pytest.raises(fmm.FallbackError, match="test failed"):
        torch.mm(a * torch.inf, put(B), out=c)
    assert (c == 1).all()


def test_verify_compares_with_torch_before_an_input_is_overwritten():
    with all_split(fmm.Policy(engine="triton", verify=True)) as report:
        torch.ones(20, 10, device=DEVICE).addmm_(put(A), put(B))
    assert 0 < report.products[0].difference < 1e-5


@pytest.mark.parametrize("backend", [None, "aot_eager", "checkpoint", "reentrant"])
def test_a_training_step(backend):
    torch.manual_seed(0)
    layer, x = torch.nn.Linear(96, 96, device=DEVICE), torch.randn(96, 96, device=DEVICE)
    steps = {
        None: layer,
        "aot_eager": torch.compile(layer, backend="aot_eager") if backend == "aot_eager" else None,
        "checkpoint": lambda x: checkpoint(layer, x, use_reentrant=False),
        "reentrant": lambda x: checkpoint(layer, x, use_reentrant=True),
    }
    layer(x.requires_grad_()).square().sum().backward()
    stock, layer.weight.grad = layer.weight.grad, None
    with all_split(calls=4 if backend == "reentrant" else None) as report:
        steps[backend](x).square().sum().backward()
    assert sum(x.calls for x in report.products) >= 3
    torch.testing.assert_close(layer.weight.grad, stock, rtol=0, atol=96 * 2**-24 * 200)


@pytest.mark.parametrize(
    ("error", "reason"), [(torch.OutOfMemoryError, "too little memory"), (OSError, "no compiler")]
)
def test_if_a_launch_fails_torch_multiplies_the_inputs_as_they_were(monkeypatch, error, reason):
    launch, launches = launching.Launch.__call__, iter(range(2))

    def fail_the_last(*args):
        if next(launches, None) is None:
            raise error("no compiler")
        launch(*args)

    monkeypatch.setattr(launching.Launch, "__call__", fail_the_last)
    with fmm.enable(TRITON) as report:
        c = torch.zeros(20, 10, device=DEVICE).addmm_(put(A), put(B))
    assert [(x.engine, reason in x.reason) for x in report.products] == [("framework", True)]
    assert is_right(c)


def test_the_workspace_keeps_to_its_limit():
    a, b = put(A), put(B)
    needed = fmm.plan(20, 128, 10, "float32", TRITON, device=DEVICE).workspace
    with all_split(fmm.Policy(engine="triton", max_workspace=needed)):
        a @ b
    for most, work in ((needed - 1, lambda: a @ b), (needed, lambda: (a[:, :10] + 0).addmm_(a, b))):
        with fmm.enable(fmm.Policy(engine="triton", max_workspace=most)) as report:
            work()
        assert "too little memory" in report.products[0].reason


def test_half_precision_autocast_and_tf32_are_left_alone():
    a, b, setting = put(A), put(B), torch.backends.cuda.matmul
    before = setting.fp32_precision
    with fmm.enable(TRITON) as report:
        a.half() @ b.half()
        with torch.autocast(DEVICE, torch.bfloat16):
            a @ b
        setting.allow_tf32 = True
        try:
            a @ b, a @ b
        finally:
            setting.allow_tf32 = False
            setting.fp32_precision = before
        a @ b
    assert [(x.engine, x.calls) for x in report.products] == [
        *[("framework", calls) for calls in (1, 1, 2)],
        ("triton", 1),
    ]


def test_a_small_product_tests_no_card_and_the_report_gives_no_share(monkeypatch):
    monkeypatch.setattr(adapter, "device_of", lambda _: Device("cuda", 0))
    monkeypatch.setattr(driver, "run", None)
    with fmm.enable() as report:
        put(A) @ put(B)
    assert report.products[0].reason == "too small to gain"
    assert QUEUED in report.to_dict()["notes"]
    assert "of the scope's time" not in str(report)


def test_a_capture_gets_no_levels_no_wait_and_no_test_of_a_card(monkeypatch, request):
    monkeypatch.setattr(stream, "is_capturing", lambda _: True)
    with (
        counting_reads() as reads,
        all_split(fmm.Policy("fast", levels=1, engine="triton")) as report,
    ):
        c = put(A) @ put(B)
    (record,) = report.products
    assert (reads, record.levels, record.seconds, is_right(c)) == ([], 0, None, True)
    request.getfixturevalue("no_cards"), request.getfixturevalue("own_profile")
    with fmm.enable(TRITON) as report:
        assert is_right(put(A) @ put(B))
    assert report.products[0].reason == driver.UNTESTED


def test_the_example_runs():
    done = python(ROOT / "examples" / "gpu_example.py")
    assert (done.returncode, "our split kernel" in done.stdout) == (0, True), done.stderr


@on_a_card
def test_a_captured_graph_multiplies_new_data():
    a, b, graph = torch.zeros(20, 128, device=DEVICE), put(B), torch.cuda.CUDAGraph()
    with all_split(), torch.cuda.graph(graph):
        c = a @ b
    a.copy_(put(A))
    graph.replay()
    assert is_right(c)


@on_a_card
def test_it_runs_on_the_current_stream_and_never_synchronises():
    a, b, late = put(A), put(B), torch.zeros(20, 128, device=DEVICE)
    torch.cuda.synchronize()
    with all_split(), torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(10**8)
        torch.cuda.set_sync_debug_mode("error")
        try:
            c = late.copy_(a) @ b
        finally:
            torch.cuda.set_sync_debug_mode("default")
    torch.cuda.synchronize()
    assert is_right(c)
