"""Routes the products of plain arrays, through the compiled hook in hook.cpp."""

import atexit
import sys
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from fmm_backends import _compiled
from fmm_backends.adapters.numpy import einsum, solves, tall
from fmm_backends.adapters.numpy.calls import READERS
from fmm_backends.adapters.numpy.products import attempt
from fmm_backends.core.dtypes import Array
from fmm_backends.core.policy import Policy
from fmm_backends.core.stock import stock_dot
from fmm_backends.linalg import self_test
from fmm_backends.machine import forks
from fmm_backends.reports.report import Report
from fmm_backends.scopes import hooks
from fmm_backends.scopes.imports import when_imported
from fmm_backends.scopes.scope import Scope, active, default, local, take_declined, within


@forks.once
def install() -> str | None:
    """Hooks NumPy, once."""
    compiled = _compiled.load("adapters.numpy._hook")
    if compiled is None:
        raise ImportError("it is not compiled; fmm.wrap works without it")
    compiled.watch(local, default)
    try:
        _attach(compiled, _route)
        _test()
        failed = [x for x, call in solves.SELF_TESTS.items() if not self_test.agrees(call)]
        unfit = [x for x, call in tall.SELF_TESTS.items() if not self_test.agrees(call, tall=True)]
    except BaseException:
        compiled.detach()
        raise
    atexit.register(compiled.detach)  # finalisers may multiply after our modules are torn down
    _hide_from_dynamo(compiled)
    names = [solves.ROUTINES.pop(function)[0] for function in failed]
    return hooks.all_but([*names, *map(tall.leave_out, unfit)])


def _attach(compiled: ModuleType, route: Callable[..., Array]) -> None:
    for function in (*READERS, np.einsum, *solves.ROUTINES, *tall.ROUTINES):
        compiled.attach(function, partial(route, function))


def _hide_from_dynamo(compiled: ModuleType) -> None:
    """Under torch.compile, any Python that a NumPy call runs would be traced, our engine too."""

    def hide(name: str) -> None:
        with suppress(AttributeError, ImportError):  # a torch too old to have it
            _attach(compiled, sys.modules["torch"].compiler.disable(_route))

    when_imported("torch._dynamo", hide)


def _route(
    function: Callable[..., Any],
    memo: Hashable,
    values: tuple[Any, ...],
    keywords: tuple[str, ...] | None,
) -> Array:
    """Answers a call that the hook does not remember. The keywords name the last of `values`.

    A list holds the result. A tuple leaves the call to NumPy, and holds the tallies for its time.
    """
    positional = len(values) - len(keywords or ())
    args, kwargs = values[:positional], dict(zip(keywords or (), values[positional:], strict=True))
    if (scope := active()).policy is None:  # it has been ended from elsewhere
        return ()
    take_declined()
    if function is np.einsum:
        result = einsum.attempt(args, kwargs, scope, memo)
    elif function in READERS:
        result = attempt(function, args, kwargs, scope, memo)
    else:
        module = tall if function in tall.ROUTINES else solves
        result = module.attempt(function, args, kwargs, scope, memo)
    return take_declined() if result is NotImplemented else [result]


def _test() -> None:
    """Each way in must be counted once and be right, whether it is new or remembered."""
    a, b, report = np.full((2, 2), 2.0), np.full((2, 2), 3.0), Report()

    def products() -> list[Array]:
        stock_dot(a, b)  # our own, which it must not see
        return [a @ b, a.dot(b), np.einsum("ij,jk", a, b), *(f(a, b) for f in READERS)]

    results = within(Scope(Policy(), (report,)), products)
    if sum(record.calls for record in report.products) != len(results):
        raise RuntimeError(f"it miscounts the products of NumPy {np.__version__}")
    if not np.all(np.equal(results, 12)):
        raise RuntimeError(f"it changes the results of NumPy {np.__version__}")
