"""`torch.compile`: hooked products, `fmm.matmul` in one graph, and scopes in compiled code."""

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend

import fmm_backends as fmm
from fmm_backends.core.policy import Scaling
from tests.adapters.torch.helpers import (
    FAST,
    all_calls,
    all_fast,
    assert_same,
    fast_calls,
    run_python,
    whole,
)


@pytest.fixture
def backend():
    torch.compiler.reset()
    return CompileCounterWithBackend("aot_eager")


def test_inductor_code_is_routed_only_inside_a_scope():
    def function(x, w, bias):
        y = torch.addmm(bias, x, w).view(2, 8, 16)
        return torch.bmm(y, w.view(2, 16, 8))

    backend = CompileCounterWithBackend("inductor")
    compiled = torch.compile(function, backend=backend, fullgraph=True, dynamic=True)
    operands = whole(16, 16), whole(16, 16), whole(16)
    with all_fast(calls=2) as report:
        inside = compiled(*operands)
    outside = compiled(*operands)
    with all_fast(fmm.Policy("fast", levels=2), calls=2):
        compiled(*operands)
    assert_same((inside, outside), (function(*operands),) * 2)
    assert all_calls(report) == 2
    assert backend.frame_count <= 2  # for scopes, and for outside them


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
def test_inductor_compiles_explicit_products_and_their_gradients(dtype):
    torch.compiler.reset()
    compiled = torch.compile(lambda a, b: fmm.matmul(a.T, b, FAST), fullgraph=True)
    a, b, weights = (whole(8, 8, dtype=dtype).requires_grad_() for _ in range(3))
    with fmm.enable("accurate") as report:
        result = compiled(a, b)
        gradients = torch.autograd.grad(result, (a, b), weights)
    assert fast_calls(report) == all_calls(report) == 3
    expected = a.T @ b, torch.autograd.grad(a.T @ b, (a, b), weights)
    torch.testing.assert_close((result, gradients), expected, rtol=0, atol=0)


def test_a_graph_follows_its_policy_argument(backend):
    compiled = torch.compile(lambda a, b, p: fmm.matmul(a, b, p), backend=backend, fullgraph=True)
    a, b = torch.randn(2, 32, 32)
    strassen, winograd = (fmm.rules()[name] for name in ("strassen", "winograd"))
    policies = [
        "fast",
        FAST,
        fmm.Policy("fast", levels=2, max_growth=1e6),
        fmm.Policy("fast", levels=3, max_growth=1e7),
        fmm.Policy("fast", levels=1, scaling=Scaling("inside", steps=3, exact=True)),
        fmm.Policy("fast", tree=fmm.Tree.stationary(strassen, 2)),
        fmm.Policy("fast", tree=fmm.Tree.stationary(winograd, 2)),
    ]
    if torch.__version__ < "2.13":  # whose Dynamo cannot take a tree for a constant
        policies = [x for x in policies if not getattr(x, "tree", None)]
    for stance in ("default", "fail_on_recompile"):
        for policy in policies:
            with torch.compiler.set_stance(stance):
                assert_same(compiled(a, b, policy), fmm.matmul(a, b, policy))


def test_policies_may_be_made_in_the_graph(backend):
    def function(a, b):
        return [fmm.matmul(a, b, fmm.Policy("fast", levels=levels)) for levels in (1, 2)]

    a, b = torch.randn(2, 32, 32)
    with all_fast() as report:
        result = torch.compile(function, backend=backend, fullgraph=True)(a, b)
    assert [record.levels for record in report.products] == [1, 2]
    assert_same(result, function(a, b))


def test_no_policy_is_the_one_in_force_at_each_call(backend):
    compiled = torch.compile(fmm.matmul, backend=backend, fullgraph=True, dynamic=True)
    for size in (16, 24):
        a, b = torch.randn(2, size, size + 1), torch.randn(size + 1, size)
        with all_fast(calls=1):
            inside = compiled(a, b)
        assert_same(inside, fmm.matmul(a, b, FAST))
        assert_same(compiled(a, b), a @ b)
    assert backend.frame_count <= 2  # for scopes, and for outside them


def test_a_scope_inside_compiled_code_covers_only_its_block(backend):
    def function(a, b):
        before = a @ b
        with fmm.enable(FAST) as report:
            inside = a @ b
        return (before, inside, a @ b), report

    a, b = torch.randn(2, 32, 32)
    compiled = torch.compile(function, backend=backend)
    for _ in range(2):
        results, report = compiled(a, b)
        assert_same(results, (a @ b, fmm.matmul(a, b, FAST), a @ b))
        assert fast_calls(report) == all_calls(report) == 1


def test_numpy_operands_break_the_graph(backend):
    a, b = torch.randn(2, 32, 32).numpy()
    result = torch.compile(lambda a, b: fmm.matmul(a, b, FAST), backend=backend)(a, b)
    assert (result == fmm.matmul(a, b, FAST)).all()
    assert backend.frame_count == 0


def test_dynamo_does_not_compile_the_kernels(backend):
    eager = torch.compiler.disable(lambda a, b: a @ b, recursive=False)
    a, b = whole(2, 16, 16)
    with all_fast(calls=1):
        torch.compile(lambda a, b: eager(a, b), backend=backend)(a, b)
    assert backend.frame_count == 0


@pytest.mark.parametrize("strict", [False, True])
def test_export_keeps_the_policy(strict):
    class Model(torch.nn.Module):
        def forward(self, a, b):
            return fmm.matmul(a, b, FAST)

    a, b = torch.randn(32, 32), torch.randn(32, 32)
    exported = torch.export.export(Model(), (a, b), strict=strict).module()
    assert_same(exported(a, b), fmm.matmul(a, b, FAST))


def test_the_first_use_may_be_in_a_graph():
    run_python("""if True:
        import torch, fmm_backends as fmm
        compiled = torch.compile(lambda x: fmm.matmul(x, x), backend="eager", fullgraph=True)
        assert (compiled(torch.ones(16, 16)) == 16).all()
    """)
