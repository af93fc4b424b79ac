"""Routes the chunk products of Dask's own `@`, `matmul`, `dot` and `tensordot`.

All of them build their graph through one call of `blockwise`. In a scope, the function that it is
given for each pair of chunks is wrapped in the policy, so chunks, dtypes and errors stay Dask's.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from dask.array import routines

from fmm_backends import routing
from fmm_backends.adapters.dask import product
from fmm_backends.core.dtypes import Array, name_of
from fmm_backends.core.planner.problem import Problem
from fmm_backends.core.policy import encode
from fmm_backends.machine import frameworks
from fmm_backends.scopes.scope import Scope, active, without_policy

IN_TASKS = "in the tasks of Dask's own graph"


@cache
def install() -> None:
    """Hooks Dask once. A version that lacks one of these names raises AttributeError."""
    stock = routines.blockwise  # type: ignore[attr-defined]
    products = routines._matmul, routines._tensordot
    routines.blockwise = partial(_blockwise, stock, products)  # type: ignore[attr-defined]


def _blockwise(
    stock: Callable[..., Array], products: tuple[Any, ...], function: Any, *args: Any, **kwargs: Any
) -> Array:
    scope = active()
    if not any(function is x for x in products):
        return stock(function, *args, **kwargs)
    if scope.policy is None:
        return stock(
            _under(None, function) if scope is product.SYMMETRIC else function, *args, **kwargs
        )

    def build() -> Array:
        _, a, left, b, right = args
        inner = {left[-1]} if function is products[0] else {*left} & {*right}

        def problem(x: Sequence[float], y: Sequence[float]) -> Problem:
            lengths = (dict(zip(*pair, strict=True)) for pair in ((left, x), (right, y)))
            return _problem(inner, kwargs["dtype"], *lengths)

        whole, chunk = problem(a.shape, b.shape), problem(a.chunksize, b.chunksize)
        return stock(_for_chunks(function, scope, (a, b), whole, chunk), *args, **kwargs)

    return without_policy(build)  # Dask also tries the function on empty arrays


def _problem(inner: set[int], dtype: Any, a: dict[int, float], b: dict[int, float]) -> Problem:
    """From the length of each labelled axis. Unknown lengths count as zero."""

    def size(lengths: dict[int, float], labels: Any) -> int:
        return int(np.nan_to_num(math.prod(lengths[x] for x in labels)))

    m, k, n = size(a, a.keys() - b), size(a, inner), size(b, b.keys() - a)
    batch = max(size(x, (a.keys() & b) - inner) for x in (a, b))
    return Problem(m, k, n, name_of(dtype), frameworks.NUMPY, batch)


def _for_chunks(
    function: Callable[..., Array],
    scope: Scope,
    operands: tuple[Array, Array],
    whole: Problem,
    chunk: Problem,
) -> Callable[..., Array]:
    """Records the product, and returns what is to multiply its chunks."""
    assert scope.policy is not None
    if reason := product.refusal(*operands, whole):
        routing.decline(whole, scope, reason)
        return _under(None, function) if product.may_be_transposes(*operands) else function
    policy = product.for_tasks(scope.policy).for_parts()
    plan = routing.plan_for(chunk, policy)
    if not plan.is_taken:
        routing.decline(whole, scope, f"for its chunks, {plan.reason}")
        return function
    product.record(whole, plan, f"{plan.reason}; {IN_TASKS}", scope)
    return _under(encode(policy), function)


def _under(policy: str | None, function: Callable[..., Array]) -> Callable[..., Array]:
    """A closure travels by value, so a worker that lacks this package can still run it."""

    def multiply(*args: Any, **kwargs: Any) -> Array:
        try:
            from fmm_backends.adapters.dask.tasks import run_under
        except ImportError:
            return function(*args, **kwargs)
        return run_under(policy, function, *args, **kwargs)

    multiply.__name__ = function.__name__  # which names the tasks
    return multiply
