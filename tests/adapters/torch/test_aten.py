"""The hooked operators give PyTorch's results, side effects and errors."""

import pytest
import torch
import torch.nn.functional as F

import fmm_backends as fmm
from tests import support
from tests.adapters.torch.helpers import FAST, all_calls, all_fast, assert_same, whole

CALLS = {
    "operator": (lambda a, b: a @ b, (9, 12), (12, 7)),
    "transposed": (lambda a, b: torch.mm(a.T, b.T), (12, 9), (7, 12)),
    "matmul folded": (torch.matmul, (3, 8, 12), (12, 7)),
    "matmul broadcast": (torch.matmul, (3, 1, 8, 12), (2, 12, 7)),
    "bmm": (torch.bmm, (3, 8, 12), (3, 12, 7)),
    "addmm": (lambda *x: torch.addmm(*x, alpha=2, beta=-3), (7,), (8, 12), (12, 7)),
    "addmm_": (lambda c, a, b: c.clone().addmm_(a, b, beta=2), (8, 7), (8, 12), (12, 7)),
    "baddbmm": (lambda *x: torch.baddbmm(*x, alpha=-1), (8, 1), (3, 8, 12), (3, 12, 7)),
    "baddbmm_": (lambda c, a, b: c.clone().baddbmm_(a, b), (3, 8, 7), (3, 8, 12), (3, 12, 7)),
    "addbmm": (torch.addbmm, (8, 7), (3, 8, 12), (3, 12, 7)),
    "linear": (F.linear, (8, 12), (7, 12), (7,)),
    "linear 3-D": (F.linear, (3, 8, 12), (7, 12), (7,)),
    "linear strided": (lambda x, w: F.linear(x.transpose(0, 1), w), (8, 3, 12), (7, 12)),
    "einsum": (lambda a, b: torch.einsum("ibk,jkb->bij", a, b), (8, 3, 12), (7, 12, 3)),
    "tensordot": (torch.tensordot, (8, 3, 4), (3, 4, 7)),
}
WITH_OUT = {
    "mm": (torch.mm, (8, 8), (8, 8)),
    "bmm": (torch.bmm, (2, 8, 8), (2, 8, 8)),
    "addmm": (torch.addmm, (8,), (8, 8), (8, 8)),
    "baddbmm": (torch.baddbmm, (8,), (2, 8, 8), (2, 8, 8)),
    "relu": (torch._addmm_activation, (8,), (8, 8), (8, 8)),
}
DTYPES = "uint8 int8 int16 int32 int64 float16 bfloat16 float32 float64 complex64 complex128"


@pytest.fixture(params=WITH_OUT)
def call(request):
    """A function that takes `out=`, its operands and its stock result."""
    function, *shapes = WITH_OUT[request.param]
    operands = [whole(*shape) for shape in shapes]
    return function, operands, function(*operands)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_results_and_gradients_are_stock(name, dtype, forced):
    function, *shapes = CALLS[name]
    operands = [whole(*shape, dtype=dtype).requires_grad_() for shape in shapes]
    expected = function(*operands)
    weights = whole(*expected.shape, dtype=dtype)
    with all_fast(forced):
        result = function(*operands)
    with all_fast(forced):
        gradients = torch.autograd.grad(result, operands, weights)
    assert_same(result, expected)
    assert_same(gradients, torch.autograd.grad(expected, operands, weights))


@pytest.mark.parametrize("name", DTYPES.split())
def test_every_dtype(name, forced):
    bias, a, b = (whole(16, 16, dtype=getattr(torch, name)) for _ in range(3))
    with all_fast(forced, calls=2) as report:
        results = a @ b, torch.addmm(bias, a, b, alpha=2, beta=3)
    assert_same(results, (a @ b, torch.addmm(bias, a, b, alpha=2, beta=3)))
    assert report.products[0].dtype == name


@pytest.mark.parametrize("use_gelu", [False, True])
def test_fused_activation(use_gelu):
    operands = whole(8), whole(8, 8), whole(8, 8)
    with all_fast():
        result = torch._addmm_activation(*operands, use_gelu=use_gelu)
    assert_same(result, torch._addmm_activation(*operands, use_gelu=use_gelu))


@pytest.mark.parametrize("view", [torch.conj, torch._neg_view, lambda x: x.conj().mT])
@pytest.mark.parametrize("position", range(4), ids=["bias", "a", "b", "out"])
def test_lazy_views(view, position, forced):
    tensors = [whole(8, 8, dtype=torch.complex64) for _ in range(4)]
    tensors[position] = view(tensors[position])
    *operands, out = tensors
    with all_fast(forced):
        torch.addmm(*operands, alpha=1j, beta=2 - 1j, out=out)
    assert torch.equal(out, torch.addmm(*operands, alpha=1j, beta=2 - 1j))


def test_out_keeps_its_strides_and_counts_one_version(call):
    function, operands, expected = call
    out = torch.full_like(expected, torch.nan).mT
    strides = out.stride()
    with all_fast():
        assert function(*operands, out=out) is out
    assert torch.equal(out, expected)
    assert (out.stride(), out._version) == (strides, 1)
    assert all(x._version == 0 for x in operands)


def test_out_is_resized(call):
    function, operands, expected = call
    empty, wrong = expected.new_empty(0), expected.new_empty(3)
    with all_fast(calls=2):
        function(*operands, out=empty)
        with pytest.warns(UserWarning, match="was resized since it had shape"):
            function(*operands, out=wrong)
    assert_same((empty, wrong), (expected, expected))
    assert empty._version == wrong._version == 1


@pytest.mark.parametrize("position", [-2, -1])
@pytest.mark.parametrize("poison", [False, True])
def test_out_may_be_an_operand(call, position, poison, forced):
    function, operands, _ = call
    if poison:  # so that the data checks hand the product back
        operands[-1][..., 0, 0] = torch.nan
    expected = function(*operands)
    with fmm.enable(forced) as report:
        function(*operands, out=operands[position])
    assert_same(operands[position], expected)
    assert [record.levels for record in report.products] == [0 if poison else 1]


def test_storages_stay_resizable(call):
    function, operands, expected = call
    with all_fast():
        result = function(*operands)
    assert all(x.untyped_storage().resizable() for x in (*operands, result))
    assert result._version == expected._version


def test_an_in_place_product_invalidates_a_saved_tensor():
    saved = whole(8, 8).requires_grad_().exp()
    with all_fast(), torch.no_grad():
        saved.addmm_(whole(8, 8), whole(8, 8))
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        saved.sum().backward()


INVALID = {
    "inner sizes": lambda x: torch.mm(x, x[:4]),
    "a vector": lambda x: torch.mm(x, x[0]),
    "a scalar": lambda x: torch.mm(x[0, 0], x),
    "batch sizes": lambda x: torch.bmm(x.expand(2, 8, 8), x.expand(3, 8, 8)),
    "no batch": lambda x: torch.bmm(x, x),
    "mixed dtypes": lambda x: x @ x.float(),
    "bool": lambda x: x.bool() @ x.bool(),
    "uint32": lambda x: x.to(torch.uint32) @ x.to(torch.uint32),
    "bias shape": lambda x: torch.addmm(x[0, :3], x, x, beta=0),
    "bias axes": lambda x: torch.addmm(x[None], x, x),
    "bias dtype": lambda x: torch.addmm(x.float(), x, x),
    "in-place shape": lambda x: x[0].clone().addmm_(x, x),
    "complex alpha": lambda x: torch.addmm(x, x, x, alpha=1j),
    "large alpha": lambda x: torch.addmm(x.char(), x.char(), x.char(), alpha=300),
    "large beta": lambda x: torch.addmm(x.float(), x.float(), x.float(), beta=1e60),
    "out dtype": lambda x: torch.mm(x, x, out=x.float()),
    "out expanded": lambda x: torch.mm(x, x, out=x.new_empty(8).expand(8, 8)),
    "out on the bias": lambda x: torch.addmm((y := x.repeat(2, 1))[:8], x, x, out=y[1:9]),
    "out with grad": lambda x: torch.mm(x.clone().requires_grad_(), x, out=x.clone()),
}


@pytest.mark.parametrize("name", INVALID)
def test_errors_are_stock(name):
    x = whole(8, 8)
    with pytest.raises((RuntimeError, IndexError)) as stock:
        INVALID[name](x)
    with fmm.enable(FAST), pytest.raises(stock.type) as routed:
        INVALID[name](x)
    assert str(routed.value) == str(stock.value)


def unaligned(x):
    return torch.from_numpy(support.unaligned(x.numpy()))


@pytest.mark.parametrize("preset", ["fast", "accurate"])
def test_weights_at_an_odd_address_are_routed(preset):
    """A safetensors file maps them so if its header has an odd length."""
    x, weight, bias = whole(32, 1024), whole(24, 1024), whole(24)
    with all_fast(fmm.Policy(preset, levels=1)):
        result = F.linear(x, unaligned(weight), unaligned(bias))
    assert_same(result, F.linear(x, weight, bias))


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x.to_sparse() @ x, "not a dense tensor"),
        (lambda x: torch.addmm(x, x * torch.nan, x, alpha=0), "alpha is zero"),
        (lambda x: torch.addmm(*[x.long()] * 3, alpha=1.5), "does not fit the dtype"),
        (lambda x: torch.mm(x, x, out=unaligned(x)), "out is unaligned"),
        (lambda x: torch.mm(*[x.to(torch.float8_e4m3fn)] * 2).double(), "float8_e4m3fn|dtype"),
    ],
)
def test_what_is_left_to_torch_is_recorded_once(function, reason):
    x = whole(16, 16)
    with fmm.enable(FAST) as report:
        result = function(x)
    assert_same(result, function(x))
    assert (all_calls(report), report.products[0].engine) == (1, "framework")
    with (
        fmm.enable(fmm.Policy("fast", levels=1, strict=True)),
        pytest.raises(fmm.FallbackError, match=reason),
    ):
        function(x)
