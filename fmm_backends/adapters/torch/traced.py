"""`fmm.matmul` as Dynamo traces it. Only Dynamo imports this module."""

import dataclasses
from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import guard_scalar

from fmm_backends.adapters.torch import op
from fmm_backends.adapters.torch.explicit import is_plain, promoted
from fmm_backends.core.policy import Policy, Scaling, as_policy, encode


def covers(a: object, b: object) -> bool:
    """Whether the product can be part of a graph."""
    return all(isinstance(x, Tensor) and is_plain(x) for x in (a, b))


def matmul(a: Tensor, b: Tensor, policy: Policy | str | None) -> Tensor:
    """One graph node. With no policy, it looks up the one in force each time the graph runs."""
    text = None if policy is None else _encoded(**_contents(as_policy(policy)))
    return op.matmul(*promoted(a, b), text)


def _contents(value: Any) -> Any:
    """A policy as constants, on each of which Dynamo puts a guard.

    The object will not do: one made inside the compiled function is only a blank to Dynamo.
    """
    if isinstance(value, (Policy, Scaling)):
        return {f.name: _contents(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return guard_scalar(value) if isinstance(value, (int, float)) else value


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _encoded(**fields: Any) -> str:
    if isinstance(fields["scaling"], dict):
        fields["scaling"] = Scaling(**fields["scaling"])
    return encode(Policy(**fields))
