"""The operator `fmm::matmul`: `torch.matmul` under a policy that travels with the graph."""

import math
import sys
from typing import Any

import torch
from torch import Tensor

from fmm_backends import routing
from fmm_backends.adapters.torch import _dispatcher, backward
from fmm_backends.adapters.torch.product import Operands, can_multiply
from fmm_backends.core.planner.problem import HOST
from fmm_backends.core.policy import as_policy, decode, encode
from fmm_backends.reports.remarks import QUEUED
from fmm_backends.scopes.imports import when_imported
from fmm_backends.scopes.scope import (
    Scope,
    default,
    living,
    local,
    run_stock,
    take_declined,
    without_policy,
)

library: Any = torch.library.Library("fmm", "DEF")  # type: ignore[no-untyped-call]

# `policy` is a preset's name or an encoded Policy. None is the one in force when the kernel runs.
library.define(
    "matmul(Tensor a, Tensor b, str? policy=None) -> Tensor",
    tags=(torch.Tag.pt2_compliant_tag, torch.Tag.flexible_layout),
)


def matmul(a: Tensor, b: Tensor, policy: str | None) -> Tensor:
    result: Tensor = torch.ops.fmm.matmul.default(a, b, policy)
    return result


def as_rows(a: Tensor) -> Tensor:
    """A vector on the left is one row."""
    return a.unsqueeze(0) if a.dim() == 1 else a


def as_columns(b: Tensor) -> Tensor:
    """A vector on the right is one column."""
    return b.unsqueeze(1) if b.dim() == 1 else b


def _as_product(a: Tensor, b: Tensor) -> Operands:
    """The operands at one batch shape, or with no batch if all of a's rows meet one matrix."""
    a, b = as_rows(a), as_columns(b)
    if b.dim() == 2 and (a.dim() == 2 or a.is_contiguous()):
        return Operands(a.flatten(end_dim=-2), b)
    batch = _batch_shape(a, b)
    return Operands(a.expand(*batch, -1, -1), b.expand(*batch, -1, -1))


def _batch_shape(a: Tensor, b: Tensor) -> torch.Size:
    # Not `torch.broadcast_shapes`, whose first call imports SymPy.
    left, right = (torch.empty(*x.shape[:-2], 0, device="cpu") for x in (a, b))
    return (left + right).shape[:-1]


def _result_shape(a: Tensor, b: Tensor) -> tuple[int, ...] | None:
    """None if the shapes cannot be multiplied."""
    if a.dim() == 0 or b.dim() == 0 or a.shape[-1] != b.shape[max(b.dim() - 2, 0)]:
        return None
    try:
        batch = _batch_shape(a, b)
    except RuntimeError:
        return None
    return (*batch, *a.shape[-2:-1], *(b.shape[-1:] if b.dim() > 1 else ()))


def _scope_under(policy: str | None) -> Scope:
    scope = living(local.get() or backward.inherited()) or default[0]
    if scope.policy is not None and policy in (None, encode(scope.policy)):
        return scope
    text = "accurate" if policy is None else policy
    # Decoding a tree checks its rules, with NumPy's products.
    chosen = without_policy(decode, text) if text.startswith("{") else as_policy(text)
    return Scope(chosen, scope.reports, scope.workers)


def _route(a: Tensor, b: Tensor, scope: Scope) -> Tensor | None:
    shape = _result_shape(a, b)
    if shape is None or not can_multiply(a, b) or not a.layout == b.layout == torch.strided:
        return None
    product = _as_product(a, b)
    if (problem := product.problem()).device != HOST:
        scope.note(QUEUED)
    plan = routing.choose(problem, scope)
    if plan is None:
        return None
    out = a.new_empty(shape)
    if not product.run(plan, scope, out.view(product.shape)):
        return None
    if torch._C._autograd._profiler_enabled():
        _show_flops(product)
    return out


def _show_flops(product: Operands) -> None:
    """The profiler knows the flops of a few operators by name, so it gets an event of one."""
    rows = product.a.new_empty(()).expand(math.prod(product.shape[:-1]), product.a.shape[-1])
    columns = rows.new_empty(()).expand(product.b.shape[-2:])
    with torch._C._profiler._RecordFunctionFast("aten::mm", [rows, columns]):
        pass


@_dispatcher.hidden_from_dynamo
def _kernel(a: Tensor, b: Tensor, policy: str | None = None) -> Tensor:
    scope = _scope_under(policy)
    return without_policy(lambda: _dispatcher.unobserved(_multiply, a, b, scope))


def _multiply(a: Tensor, b: Tensor, scope: Scope) -> Tensor:
    take_declined()
    result = _route(a, b, scope)
    return run_stock(torch.matmul, a, b).contiguous() if result is None else result


def _fake(a: Tensor, b: Tensor, policy: str | None = None) -> Tensor:
    shape = _result_shape(a, b)
    if shape is None:
        raise RuntimeError(f"shapes {tuple(a.shape)} and {tuple(b.shape)} cannot be multiplied")
    if a.dtype != b.dtype:
        raise RuntimeError(f"a and b must have the same dtype, not {a.dtype} and {b.dtype}")
    return a.new_empty(shape)


def _flops(a: torch.Size, b: torch.Size, *_: object, out_shape: torch.Size, **__: object) -> int:
    return 2 * math.prod(out_shape) * a[-1]


def _count_flops(module: str) -> None:
    sys.modules[module].register_flop_formula(torch.ops.fmm.matmul)(_flops)


library.impl("matmul", _kernel, "CompositeExplicitAutograd")
torch.library.register_fake("fmm::matmul", _fake, lib=library)
when_imported("torch.utils.flop_counter", _count_flops)

# The engines read lazily conjugated and negated views as they are, which saves a copy.
library.impl("matmul", torch.library.fallthrough_kernel, "Conjugate")
library.impl("matmul", torch.library.fallthrough_kernel, "Negative")
