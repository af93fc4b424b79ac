"""ATen's matrix products, with their checks, `out=` and in-place forms, on our engines."""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from fmm_backends import routing
from fmm_backends.adapters.torch.product import (
    Operands,
    asks_for_less,
    can_multiply,
    is_unstructured,
)
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.planner.problem import HOST
from fmm_backends.machine import signals
from fmm_backends.reports.remarks import QUEUED
from fmm_backends.scopes.scope import Scope

# Paired with a memo, these stand for products that are declined only on a condition.
IF_UNSTRUCTURED, IF_REDUCED = "if unstructured", "if reduced"


class Operator(NamedTuple):
    """One overload. It takes (a, b), or (bias, a, b) if it adds; a and b have `dims` axes."""

    name: str
    dims: int
    adds: bool = False

    @property
    def overload(self) -> Any:
        packet, _, overload = self.name.partition(".")
        return getattr(getattr(torch.ops.aten, packet), overload or "default")

    @property
    def in_place(self) -> bool:
        return self.name.endswith("_")

    @property
    def activates(self) -> bool:
        return self.name.startswith("_addmm_activation")


OPERATORS = (
    Operator("mm", 2),
    Operator("mm.out", 2),
    Operator("bmm", 3),
    Operator("bmm.out", 3),
    Operator("addmm", 2, adds=True),
    Operator("addmm.out", 2, adds=True),
    Operator("addmm_", 2, adds=True),
    Operator("baddbmm", 3, adds=True),
    Operator("baddbmm.out", 3, adds=True),
    Operator("baddbmm_", 3, adds=True),
    Operator("_addmm_activation", 2, adds=True),
    Operator("_addmm_activation.out", 2, adds=True),
)


def route(
    operator: Operator,
    scope: Scope,
    memo: Hashable,
    tensors: tuple[Tensor, ...],
    *,
    alpha: complex = 1,
    beta: complex = 1,
    use_gelu: bool = False,
    out: Tensor | None = None,
) -> Tensor | None:
    """The operator's result, or None if PyTorch is to compute it, or to raise its own error."""
    a, b = tensors[-2:]
    product = Operands(a, b, tensors[0], alpha, beta) if operator.adds else Operands(a, b)
    out = tensors[0] if operator.in_place else out
    operands = tensors if out is None else (*tensors, out)
    if not (can_multiply(*operands) and _shapes_fit(operator, product)):
        return None
    problem = product.problem()
    if any(x.layout != torch.strided for x in operands):
        routing.decline(problem, scope, "not a dense tensor")
        return None
    if problem.device != HOST:
        scope.note(QUEUED)
        if reason := asks_for_less(a):
            routing.decline(problem, scope, reason, (memo, IF_REDUCED))
            return None
    plan = routing.choose(problem, scope, memo)
    if plan is None:
        return None
    if plan.needs_structure and is_unstructured(a, b):
        routing.decline(problem, scope, plan.reason, (memo, IF_UNSTRUCTURED))
        return None
    if reason := _unusual_scalars(product, problem.dtype) or _unusual_output(product, out):
        routing.decline(problem, scope, reason)
        return None

    def finish() -> Tensor | None:
        result = _write(
            product, out, lambda target: product.run(plan, scope, target, target is out)
        )
        if result is None or not operator.activates:
            return result
        if not use_gelu:
            return torch.relu_(result)
        form = "tanh" if problem.device.kind == "cuda" else "none"  # as torch's own kernels have it
        activated: Tensor = torch.ops.aten.gelu_(result, approximate=form)
        return activated

    return signals.held_back(finish) if operator.activates and out is not None else finish()


def _write(product: Operands, out: Tensor | None, fill: Callable[[Tensor], bool]) -> Tensor | None:
    """Has `fill` compute the product, and delivers it in `out` or a new tensor."""
    direct = out is not None and out.shape == product.shape and not out.is_conj()
    target = out if out is not None and direct else product.a.new_empty(product.shape)
    if not fill(target):
        if out is None or not (_share_storage(out, product.a) or _share_storage(out, product.b)):
            return None
        target = product.stock()  # PyTorch would overwrite the operand while still reading it
    if out is None or out is target:
        return target
    torch.ops.aten.clone.out(target, out=out)  # resizes, and warns of it, as every `out=` does
    return out


def _shapes_fit(operator: Operator, product: Operands) -> bool:
    a, b, bias = product.a, product.b, product.bias
    if not a.dim() == b.dim() == operator.dims or b.shape[:-1] != (*a.shape[:-2], a.shape[-1]):
        return False
    if bias is None:
        return True
    if operator.in_place:
        return bias.shape == product.shape
    sizes = zip(reversed(bias.shape), reversed(product.shape), strict=False)
    return bias.dim() <= operator.dims and all(size in (1, full) for size, full in sizes)


def _unusual_scalars(product: Operands, dtype: str) -> str | None:
    """PyTorch truncates or refuses a factor that the dtype cannot hold, and skips a zero's term."""
    if product.alpha == 0:
        return "alpha is zero"
    if all(_holds(product.a.dtype, DTYPES[dtype].kind, x) for x in (product.alpha, product.beta)):
        return None
    return "alpha or beta does not fit the dtype"


@lru_cache(maxsize=64, typed=True)
def _holds(dtype: torch.dtype, kind: str, value: complex) -> bool:
    if kind == "integer":
        return isinstance(value, int) and torch.iinfo(dtype).min <= value <= torch.iinfo(dtype).max
    if kind == "float" and isinstance(value, complex):
        return False
    return all(abs(part) <= torch.finfo(dtype).max for part in (value.real, value.imag))


def _unusual_output(product: Operands, out: Tensor | None) -> str | None:
    """Overlaps that PyTorch may refuse."""
    if out is None:
        return None
    fits = out.shape == product.shape
    steps = zip(out.shape, out.stride(), strict=True)
    if fits and out.numel() and any(size > 1 and stride == 0 for size, stride in steps):
        return "the output overlaps itself"
    bias = product.bias
    if bias is not None and _share_storage(out, bias) and not (fits and out.is_set_to(bias)):
        return "the output shares memory with the bias"
    return None


def _share_storage(x: Tensor, y: Tensor) -> bool:
    return x.untyped_storage() is y.untyped_storage()
