"""Hands a product of dense tensors to an engine. Callers switch the scope off meanwhile."""

import math
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from ml_dtypes import bfloat16
from numpy.typing import NDArray
from torch import Tensor

from fmm_backends import routing
from fmm_backends.core.dtypes import cached_name_of
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.planner.problem import HOST, Device, Problem
from fmm_backends.engines import host
from fmm_backends.engines.product import Caller, Product
from fmm_backends.engines.table import ENGINES
from fmm_backends.machine import frameworks
from fmm_backends.machine.openmp import borrowing_openmp
from fmm_backends.scopes.scope import Scope

# The engines have these types, but PyTorch refuses to multiply them, and its error stands.
_REFUSED = (torch.bool, torch.uint16, torch.uint32, torch.uint64)

REDUCED = "torch may multiply float32 in TF32 or bfloat16, which asks for less than we give"
HALF = "half precision runs on the tensor cores already"
MATRIX_UNITS = "torch is set to round float32 operands for this CPU's faster matrix units"

# For each reduced precision of float32 products: the CPU's units that oneDNN then runs them on.
_UNITS = {"bf16": ("amx_bf16", "bf16"), "tf32": ("amx_fp16",)}


class Operands(NamedTuple):
    """alpha·a@b + beta·bias, for a (*batch, m, k) and b (*batch, k, n) of equal batch shapes."""

    a: Tensor
    b: Tensor
    bias: Tensor | None = None
    alpha: complex = 1
    beta: complex = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.a.shape[:-1], self.b.shape[-1])

    def problem(self) -> Problem:
        *batch, m, k = self.a.shape
        n, dtype, threads = self.b.shape[-1], cached_name_of(self.a.dtype), torch.get_num_threads()
        return Problem(
            m, k, n, dtype, frameworks.TORCH, math.prod(batch), threads, device_of(self.a)
        )

    def stock(self) -> Tensor:
        """PyTorch's own result, in a new tensor."""
        if self.bias is None:
            return torch.matmul(self.a, self.b)
        add = torch.addmm if self.a.dim() == 2 else torch.baddbmm
        return add(self.bias, self.a, self.b, alpha=self.alpha, beta=self.beta)

    def run(self, plan: Plan, scope: Scope, out: Tensor, is_given: bool = False) -> bool:
        """Fills `out`, which may be the user's, or records why not and leaves it untouched."""
        if plan.problem.device != HOST or ENGINES[plan.engine].framework:
            return self._run_on_device(plan, scope, out, is_given)
        if self.a.dtype == torch.float32 and not plan.is_forced and _has_faster_units():
            routing.decline(plan.problem, scope, MATRIX_UNITS)
            return False
        with borrowing_openmp():
            return self._run_on_host(plan, scope, out, is_given)

    def _run_on_host(self, plan: Plan, scope: Scope, out: Tensor, is_given: bool) -> bool:
        a, b, target = memory(self.a), memory(self.b), memory(out)
        if not target.flags.aligned:
            routing.decline(plan.problem, scope, "out is unaligned")
            return False
        threads, conjugate = torch.get_num_threads(), (self.a.is_conj(), self.b.is_conj())
        caller = Caller(frameworks.TORCH, threads, _multiply_leaves, lambda: memory(self.stock()))
        alpha = self.alpha if self.a.is_neg() == self.b.is_neg() else -self.alpha
        product = Product(
            a, b, target, caller._replace(owns_out=is_given), alpha, conjugate=conjugate
        )
        if self.bias is not None and self.beta:
            bias = np.broadcast_to(memory(self.bias.resolve_conj()), target.shape)
            product = product._replace(beta=self.beta, bias=bias)
        return routing.multiply(product, scope) is not None

    def _run_on_device(self, plan: Plan, scope: Scope, out: Tensor, is_given: bool) -> bool:
        if reason := asks_for_less(self.a):
            routing.decline(plan.problem, scope, reason)
            return False
        if plan.policy.verify:  # or earlier work would count as this product's
            _wait_for(out)
        caller = Caller(
            frameworks.TORCH,
            torch.get_num_threads(),
            stock=lambda: _wait_for(self.stock()),
            owns_out=is_given,
            device=plan.problem.device,
        )
        a, b, target, conjugate = _plain(self.a), _plain(self.b), None, (False, False)
        if ENGINES[plan.engine].framework:  # it reads and writes what is stored
            target, conjugate = _detached(out), (a.is_conj(), b.is_conj())
            a, b = a.conj() if conjugate[0] else a, b.conj() if conjugate[1] else b
        beta, bias = self.beta, None
        if self.bias is not None and beta:
            bias = _plain(self.bias).resolve_conj().expand(out.shape)
        product = Product(a, b, target, caller, self.alpha, beta, bias, conjugate)
        result = routing.multiply(product, scope)
        if result is not None and product.out is None:
            out.copy_(result)
        return result is not None


def _detached(x: Tensor) -> Tensor:
    return x.detach() if x.requires_grad else x


def _plain(x: Tensor) -> Tensor:
    """With no gradient and no lazy negation. Asking is far cheaper than an idle operator."""
    return _detached(x.resolve_neg() if x.is_neg() else x)


def asks_for_less(a: Tensor) -> str | None:
    """Why the user wants a rougher product than ours of such tensors on a device, if so."""
    if a.dtype in (torch.float32, torch.complex64):
        return REDUCED if _drops_bits("cuda", "mkldnn") else None
    return (
        HALF if a.dtype in (torch.float16, torch.bfloat16) and device_of(a).kind == "cuda" else None
    )


def _wait_for(x: Tensor) -> Tensor:
    if not x.is_cpu:
        torch.accelerator.synchronize(x.device)
    return x


def is_unstructured(a: Tensor, b: Tensor) -> bool:
    """Whether the corners of two single dense matrices on the CPU rule out both structures."""
    size = a.element_size()
    x, y = ((z.data_ptr(), *z.shape[-2:], size * z.stride(-2), size * z.stride(-1)) for z in (a, b))
    is_readable = a.dtype == b.dtype and x[0] and y[0] and a.numel() == x[1] * x[2]
    return bool(is_readable) and host.is_unstructured(cached_name_of(a.dtype), x, y)


def can_multiply(a: Tensor, *others: Tensor) -> bool:
    """Whether the tensors share a device and a dtype that PyTorch itself would accept."""
    return a.dtype not in _REFUSED and all(
        x.dtype == a.dtype and x.device == a.device for x in others
    )


def _drops_bits(*backends: str) -> bool:
    """Whether the settings let any of these backends round the operands of a float32 product."""
    setting = torch._C._get_fp32_precision_getter  # `torch.backends` takes ten times as long
    return any(setting(name, "matmul") not in ("none", "ieee") for name in backends)


def _has_faster_units() -> bool:
    onednn: Any = torch.backends.mkldnn
    units = _UNITS.get(onednn.matmul.fp32_precision, ())
    is_on = onednn.enabled and onednn.is_available()
    return bool(units and is_on and any(map(torch.cpu.get_capabilities().get, units)))


def _multiply_leaves(a: NDArray[Any], b: NDArray[Any], out: NDArray[Any]) -> None:
    """Torch's own product, if that keeps every bit."""
    if a.dtype == np.float32 and _drops_bits("mkldnn"):
        np.matmul(a, b, out)
        return
    for x, y, z in zip(*map(torch.from_numpy, (a, b, out)), strict=True):
        torch.mm(x, y, out=z)


def device_of(tensor: Tensor) -> Device:
    return HOST if tensor.is_cpu else _named(tensor.device)


@cache
def _named(device: torch.device) -> Device:
    return Device(device.type, device.index)


def memory(tensor: Tensor) -> NDArray[Any]:
    """A view of what is stored, which is before any lazy negation or conjugation.

    It goes through DLPack because `Tensor.numpy` forbids resizing the storage ever after.
    """
    tensor = tensor.detach()
    if tensor.is_conj():
        tensor = tensor.conj()
    if tensor.is_neg():
        tensor = torch._neg_view(tensor)
    if tensor.dtype == torch.bfloat16:
        return np.asarray(memory(tensor.view(torch.uint16)).view(bfloat16))
    view = np.from_dlpack(tensor)
    if view.flags.writeable:
        return view
    # Before 2.2.5, NumPy takes whatever comes through DLPack to be read-only.
    interface = view.__array_interface__ | {"data": (view.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=view))
