"""Routes the products of plain arrays, through the compiled hook in hook.cpp."""

import atexit
import sys
import threading
import warnings
from collections.abc import Callable, Hashable
from functools import cache, partial
from typing import Any

import numpy as np

from fmm_backends import _compiled
from fmm_backends.adapters.numpy.calls import READERS
from fmm_backends.adapters.numpy.products import attempt
from fmm_backends.core.dtypes import Array
from fmm_backends.core.policy import Policy
from fmm_backends.core.report import Report
from fmm_backends.core.scope import Scope, default, entered, local

INSTALLED = "installed"

_lock = threading.Lock()


def install() -> str:
    """Hooks NumPy once, and returns the state of the hook."""
    with _lock:
        return _install()


@cache
def _install() -> str:
    compiled = _compiled.load("adapters.numpy._hook")
    if compiled is None:
        return "not compiled"
    compiled.watch(local, default)
    try:
        for function in READERS:
            compiled.attach(function, partial(_route, function))
        _test()
    except Exception as error:
        compiled.detach()
        state = f"unusable with NumPy {np.__version__}: {error}"
        warnings.warn(f"fmm_backends leaves NumPy alone; its hook is {state}", stacklevel=2)
        return state
    atexit.register(compiled.detach)  # finalisers may multiply after our modules are torn down
    return INSTALLED


def _route(
    function: Callable[..., Any],
    scope: Scope,
    memo: Hashable,
    values: tuple[Any, ...],
    keywords: tuple[str, ...] | None,
) -> Array:
    """Answers a call that the hook does not remember. The keywords name the last of `values`."""
    if _is_our_own_call():
        return NotImplemented
    positional = len(values) - len(keywords or ())
    kwargs = dict(zip(keywords or (), values[positional:], strict=True))
    return attempt(function, values[:positional], kwargs, scope, memo)


def _is_our_own_call() -> bool:
    """The core multiplies to check rules and to plan, and relies on NumPy's exact answers."""
    caller = sys._getframe(1).f_back
    return caller is not None and caller.f_globals.get("__package__") == "fmm_backends.core"


def _test() -> None:
    """Each way in must be counted once and be right, whether it is new or remembered."""
    a, b, report = np.full((2, 2), 2.0), np.full((2, 2), 3.0), Report()
    with entered(Scope(Policy(), (report,))):
        results = [a @ b, *(function(a, b) for function in READERS)]
    if sum(record.calls for record in report.products) != len(results):
        raise RuntimeError("it does not see every product")
    if not np.all(np.equal(results, 12)):
        raise RuntimeError("it changes results")
