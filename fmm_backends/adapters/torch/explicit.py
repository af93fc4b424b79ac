"""`fmm.matmul` on tensors."""

import torch
from torch import Tensor

from fmm_backends.adapters.torch import op, transforms  # noqa: F401 (registers the rules)
from fmm_backends.core.policy import encode
from fmm_backends.machine.undo import Undo, undoing
from fmm_backends.scopes import hooks
from fmm_backends.scopes.scope import Scope, innermost, within


def matmul(a: Tensor, b: Tensor, scope: Scope) -> Tensor:
    """The product under the scope's policy, which its derivatives keep."""
    assert scope.policy is not None
    a, b = promoted(a, b)
    if is_plain(a) and is_plain(b):
        return within(scope, op.matmul, a, b, encode(scope.policy))

    def in_parts(undo: Undo) -> Tensor:
        """torch breaks it into products that the hook sees."""
        hooks.enter(
            Scope(scope.policy, scope.reports, scope.workers, innermost()), undo, ("torch",)
        )
        return torch.matmul(a, b)

    return undoing(in_parts)


def promoted(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    if a.dtype == b.dtype:
        return a, b
    dtype = torch.promote_types(a.dtype, b.dtype)
    return a.to(dtype), b.to(dtype)


def is_plain(x: Tensor) -> bool:
    """Whether `x` is one dense array: not sparse, nested, or made of others as a DTensor is."""
    return x.layout == torch.strided and not x.is_nested and not hasattr(x, "__tensor_flatten__")
