"""A kernel to put in front of each of ATen's matrix products, factorisations and solves.

Replacing the CPU kernel would not do, since `get_kernel(...).call_boxed`, the only way back to it,
holds the GIL for the whole product.
"""

# mypy: allow-untyped-calls

import threading
from collections.abc import Callable, Hashable
from functools import partial
from time import perf_counter
from typing import Any

import torch
from torch import Tensor

from fmm_backends.adapters.torch import _dispatcher, aten, solves
from fmm_backends.adapters.torch._dispatcher import Keyset, unobserved
from fmm_backends.adapters.torch.backward import inherited
from fmm_backends.adapters.torch.product import asks_for_less, is_unstructured
from fmm_backends.reports.tally import CALLS, SECONDS, Tally
from fmm_backends.scopes.scope import (
    Scope,
    active,
    default,
    local,
    run_composite,
    run_stock,
    take_declined,
    within,
    without_policy,
)

# By a keyset's bits: the keys below the hook, and whether such tensors have data and one shape.
_backends: dict[int, tuple[Keyset, bool]] = {}

unhooked: set[str] = set()  # the factorisations and solves that have failed their test
planners: set[int] = set()  # the threads that have had a product planned


def register(key: str, on_idle_call: Callable[[], None]) -> torch.library.Library:
    """The kernels at a dispatch key. They call `on_idle_call` where no policy is in force."""
    library = torch.library.Library("aten", "IMPL")
    try:
        for operator in aten.OPERATORS:
            library.impl(operator.name, _kernel(operator, on_idle_call), key, with_keyset=True)
        for name in solves.OPERATORS:
            library.impl(name, _solving_kernel(name, on_idle_call), key, with_keyset=True)
    except BaseException:
        library._destroy()
        raise
    return library


def _kernel(operator: aten.Operator, on_idle_call: Callable[[], None]) -> Callable[..., Tensor]:
    stock = _dispatcher.redispatcher(operator.overload)
    own_scope, threads, thread = local.get, torch.get_num_threads, threading.get_ident

    # Every product in a scope passes through here, so the common way out calls no helper.
    @_dispatcher.hidden_from_dynamo
    def kernel(keyset: Keyset, *tensors: Tensor, **options: Any) -> Tensor:
        bits = keyset.raw_repr()
        below, concrete = _backends.get(bits) or _learn_backend(keyset)
        scope = own_scope()
        if scope is None and (scope := inherited()):
            return within(scope, kernel, keyset, *tensors, **options)
        scope = scope or default[0]
        if scope.policy is None or not concrete:
            on_idle_call()
            return stock(below, *tensors, **options)
        a = tensors[-2]
        memo = (bits, a.shape, tensors[-1].shape, a.dtype, threads(), thread())
        tallies = scope.declined.get(memo)
        if tallies is None:
            tallies = _declines_again(scope, memo, a, tensors[-1])
            if tallies is None:
                return plan(below, memo, tensors, options)
        began = perf_counter()
        result = stock(below, *tensors, **options)
        seconds = perf_counter() - began
        for tally in tallies:
            tally[CALLS] += 1
            tally[SECONDS] += seconds
        return result

    def plan(below: Keyset, memo: Hashable, tensors: tuple[Tensor, ...], options: Any) -> Tensor:
        planners.add(thread())
        take_declined()
        result, scope = None, active()
        if scope.policy is None:  # it has been ended from elsewhere
            on_idle_call()
        else:  # our own products are not the user's
            result = without_policy(
                unobserved, aten.route, operator, scope, memo, tensors, **options
            )
        return run_stock(stock, below, *tensors, **options) if result is None else result

    return kernel


@_dispatcher.hidden_from_dynamo
def _declines_again(scope: Scope, memo: Hashable, a: Tensor, b: Tensor) -> tuple[Tally, ...] | None:
    """The tallies of such a product, if it was declined on a condition that holds again."""
    if (tallies := scope.declined.get((memo, aten.IF_UNSTRUCTURED))) is not None:
        return tallies if unobserved(is_unstructured, a, b) else None
    tallies = scope.declined.get((memo, aten.IF_REDUCED))
    return tallies if tallies is not None and asks_for_less(a) else None


def _solving_kernel(name: str, on_idle_call: Callable[[], None]) -> Callable[..., Any]:
    stock = _dispatcher.redispatcher(getattr(torch.ops.aten, name).default)

    @_dispatcher.hidden_from_dynamo
    def kernel(keyset: Keyset, *args: Any, **options: Any) -> Any:
        if local.get() is None and (outer := inherited()):
            return within(outer, kernel, keyset, *args, **options)
        bits, scope = keyset.raw_repr(), active()
        below, concrete = _backends.get(bits) or _learn_backend(keyset)
        theirs = partial(stock, below, *args, **options)
        if scope.policy is None or not concrete or name in unhooked:
            on_idle_call()
            return theirs()
        planners.add(thread := threading.get_ident())
        take_declined()
        shapes = (x.shape if isinstance(x, Tensor) else x for x in args)
        memo = name, bits, args[0].dtype, thread, *shapes, *options.items()
        run = run_composite if name == "linalg_matrix_exp" else run_stock
        if scope.declines_again(memo):
            return run(theirs)
        result = without_policy(unobserved, solves.route, name, scope, memo, args, options, theirs)
        return run(theirs) if result is None else result

    return kernel


def overloads() -> list[Any]:
    """Those that have our kernels."""
    products = [operator.overload for operator in aten.OPERATORS]
    return [*products, *(getattr(torch.ops.aten, name).default for name in solves.OPERATORS)]


def _learn_backend(keyset: Keyset) -> tuple[Keyset, bool]:
    below = _dispatcher.below_backend_select(keyset)
    backend = _dispatcher.backend_name(below)
    concrete = "Meta" not in backend and "Nested" not in backend
    return _backends.setdefault(keyset.raw_repr(), (below, concrete))
