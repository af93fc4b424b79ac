"""Replaces the private names through which `scipy.linalg` reaches LAPACK.

Its checks, conversions, loops over stacks, errors and warnings all stay its own. The wrappers that
users get from `scipy.linalg.lapack` are left as they are.
"""

import importlib
import itertools
import sys
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any

import numpy as np
import scipy
import scipy.linalg as sla

from fmm_backends.adapters.scipy import batched, lapack, missed, tall
from fmm_backends.linalg import self_test
from fmm_backends.machine import forks
from fmm_backends.scopes import hooks
from fmm_backends.scopes.scope import active, run_stock, take_declined

_MODULES = ("_basic", "_decomp", "_decomp_cholesky", "_decomp_lu", "_decomp_svd")
_FIRST_KNOWN, _FIRST_UNKNOWN = "1.17.1", "1.19.0.dev0"  # of the loops' flags and warnings
_PIVOTS = np.array([1, 2, 2], np.int32)

# A public call, and the stand-ins that it reaches in one release of SciPy or another.
_SELF_TESTS: dict[tuple[str, ...], Callable[..., Any]] = {
    ("potrf", "_cholesky"): lambda a, _: sla.cho_factor(a, overwrite_a=True)[0],
    ("potrs",): lambda a, b: sla.cho_solve((a, True), b, overwrite_b=True),
    ("trtrs",): lambda a, b: sla.solve_triangular(a, b, trans=1),
    ("getrf",): lambda a, _: sla.lu_factor(a),
    ("getrs",): lambda a, b: sla.lu_solve((a, _PIVOTS), b),
    ("_solve",): lambda a, b: sla.solve(a, b, overwrite_a=True),
    ("_inv",): lambda a, _: sla.inv(a, assume_a="pos"),
}
# The same on a tall matrix.
_TALL_TESTS: dict[tuple[str, ...], Callable[..., Any]] = {
    ("qr", "_qr"): lambda a, _: sla.qr(a, mode="economic"),
    ("_svd", "gesdd", "gesvd"): lambda a, _: sla.svd(a, full_matrices=False),
    ("_lstsq", "gelsd"): sla.lstsq,
}

_stand_ins: dict[str, Callable[..., Any]] = {}  # those that are on


@forks.once
def install() -> str | None:
    """Hooks SciPy once, and keeps each stand-in that passes its test."""
    for name in _MODULES:
        module: Any = importlib.import_module(f"scipy.linalg.{name}")
        module.get_lapack_funcs = _fetching(module.get_lapack_funcs)
    _stand_ins.update(lapack.STAND_INS | tall.WRAPPERS | missed.WRAPPERS)
    for name, stand_ins in missed.GLOBALS.items():
        _replace(name, stand_ins)
    if _FIRST_KNOWN <= np.lib.NumpyVersion(scipy.__version__) < _FIRST_UNKNOWN:
        _replace("_batched_linalg", batched.STAND_INS | tall.LOOPS)
    _replace_qr()
    failed = [x for x, call in _SELF_TESTS.items() if not self_test.agrees(call)]
    failed += [x for x, call in _TALL_TESTS.items() if not self_test.agrees(call, tall=True)]
    for name in itertools.chain(*failed):
        _stand_ins.pop(name, None)
    return hooks.all_but([names[0].lstrip("_") for names in failed])


def _replace(module: str, stand_ins: Mapping[str, Callable[..., Any]]) -> None:
    """Those names that this release has. Importing `scipy.linalg` has loaded all its modules."""
    names = getattr(sys.modules.get(f"scipy.linalg.{module}"), "__dict__", {})
    for name in names.keys() & stand_ins.keys():
        names[name], _stand_ins[name] = partial(_offer, name, names[name]), stand_ins[name]


def _replace_qr() -> None:
    """In 1.16 and 1.17, `qr` is a loop over stacks around the function of one matrix."""
    stock = getattr(sla.qr, "__wrapped__", None)
    for cell in sla.qr.__closure__ or ():
        if stock and cell.cell_contents is stock:
            cell.cell_contents, _stand_ins["qr"] = (
                wraps(stock)(partial(_offer, "qr", stock)),
                tall.qr,
            )


def _fetching(stock: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(stock)
    def get_lapack_funcs(names: Any, *args: Any, **kwargs: Any) -> Any:
        found = stock(names, *args, **kwargs)
        name = names[0] if isinstance(names, tuple) and names else names
        if not (isinstance(name, str) and name in _stand_ins and active().policy):
            return found
        if name is names:
            return _standing_in(name, found)
        return [_standing_in(name, found[0]), *found[1:]]

    return get_lapack_funcs


def _standing_in(name: str, stock: Any) -> Callable[..., Any]:
    """With the wrapper's attributes, such as its `dtype`."""
    stand_in = partial(_offer, name, stock)
    vars(stand_in).update(vars(stock))
    return stand_in


def _offer(name: str, stock: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    scope, stand_in = active(), _stand_ins.get(name)
    if scope.policy is None or stand_in is None:
        return stock(*args, **kwargs)
    take_declined()
    result = stand_in(scope, stock, *args, **kwargs)
    return run_stock(stock, *args, **kwargs) if result is None else result
