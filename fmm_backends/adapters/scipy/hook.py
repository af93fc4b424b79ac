"""Replaces the private names through which `scipy.linalg` reaches LAPACK.

Its checks, conversions, loops over stacks, errors and warnings all stay its own. The wrappers that
users get from `scipy.linalg.lapack` are left as they are.
"""

import importlib
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np
import scipy
import scipy.linalg as sla

from fmm_backends.adapters.scipy import batched, lapack
from fmm_backends.linalg import self_test
from fmm_backends.machine import forks
from fmm_backends.scopes import hooks
from fmm_backends.scopes.scope import active, run_stock, take_declined

_MODULES = ("_basic", "_decomp_cholesky", "_decomp_lu")
_FIRST_KNOWN, _FIRST_UNKNOWN = "1.17.1", "1.19.0.dev0"  # of the loops' flags and warnings
_PIVOTS = np.array([1, 2, 2], np.int32)

# For each stand-in: a public call that should reach it.
_SELF_TESTS: dict[str, Callable[..., Any]] = {
    "potrf": lambda a, _: sla.cho_factor(a, overwrite_a=True)[0],
    "potrs": lambda a, b: sla.cho_solve((a, True), b, overwrite_b=True),
    "trtrs": lambda a, b: sla.solve_triangular(a, b, trans=1),
    "getrf": lambda a, _: sla.lu_factor(a),
    "getrs": lambda a, b: sla.lu_solve((a, _PIVOTS), b),
    "_solve": lambda a, b: sla.solve(a, b, overwrite_a=True),
    "_inv": lambda a, _: sla.inv(a, assume_a="pos"),
}

_stand_ins: dict[str, Callable[..., Any]] = {}  # those that are on


@forks.once
def install() -> str | None:
    """Hooks SciPy once, and keeps each stand-in that passes its test."""
    for name in _MODULES:
        module: Any = importlib.import_module(f"scipy.linalg.{name}")
        module.get_lapack_funcs = _fetching(module.get_lapack_funcs)
    _stand_ins.update(lapack.STAND_INS)
    if _FIRST_KNOWN <= np.lib.NumpyVersion(scipy.__version__) < _FIRST_UNKNOWN:
        loops = importlib.import_module("scipy.linalg._batched_linalg")
        for name in filter(vars(loops).get, batched.STAND_INS):
            setattr(loops, name, partial(_offer, name, getattr(loops, name)))
            _stand_ins[name] = batched.STAND_INS[name]
    failed = [name for name, call in _SELF_TESTS.items() if not self_test.agrees(call)]
    for name in failed:
        _stand_ins.pop(name, None)
    if "potrf" in failed:
        _stand_ins.pop("_cholesky", None)  # which the same test reaches, from SciPy 1.18 on
    return hooks.all_but([name.lstrip("_") for name in failed])


def _fetching(stock: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(stock)
    def get_lapack_funcs(names: Any, *args: Any, **kwargs: Any) -> Any:
        found = stock(names, *args, **kwargs)
        is_ours = isinstance(names, tuple) and len(names) == 1 and names[0] in _stand_ins
        return [partial(_offer, names[0], *found)] if is_ours and active().policy else found

    return get_lapack_funcs


def _offer(name: str, stock: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    scope, stand_in = active(), _stand_ins.get(name)
    if scope.policy is None or stand_in is None:
        return stock(*args, **kwargs)
    take_declined()
    result = stand_in(scope, stock, *args, **kwargs)
    return run_stock(stock, *args, **kwargs) if result is None else result
