"""What workers do to chunks."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from fmm_backends import routing
from fmm_backends.adapters.dask import resources
from fmm_backends.core.dtypes import Array
from fmm_backends.core.policy import Policy, decode
from fmm_backends.engines.product import Caller, Product, fold_batch
from fmm_backends.machine import frameworks
from fmm_backends.scopes import hooks
from fmm_backends.scopes.scope import Scope, within, without_policy


def run_under(
    policy: str | None, function: Callable[..., Array], /, *args: Any, **kwargs: Any
) -> Array:
    """Routes a task's NumPy products. A ragged edge is no reason for `strict` to raise.

    With no policy they stay NumPy's, whatever scope the graph is computed in.
    """
    if policy is None:
        return without_policy(function, *args, **kwargs)
    hooks.hook_frameworks(("numpy",))
    return within(Scope(replace(decode(policy), strict=False)), function, *args, **kwargs)


def multiply(policy: Policy, threads: int, a: Array, b: Array) -> Array:
    """The product of two chunks, planned and checked here."""
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    c = np.empty((*batch, a.shape[-2], b.shape[-1]), a.dtype)
    x, y = (np.broadcast_to(np.require(z, c.dtype, "A"), (*batch, *z.shape[-2:])) for z in (a, b))
    product = Product(*fold_batch(x, y, c), Caller(frameworks.NUMPY, resources.allowance(threads)))
    # Not `choose`: a ragged edge that is too thin to gain is no reason for `strict` to raise.
    is_ours = routing.plan_for(product.problem, policy).is_taken
    if is_ours and routing.multiply(product, Scope(policy)) is not None:
        return c
    return without_policy(np.matmul, a, b)


def add(*chunks: Array) -> Array:
    return reduce(np.add, chunks)
