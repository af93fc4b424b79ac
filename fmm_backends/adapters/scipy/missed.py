"""The compiled routines behind the heavy calls of `scipy.linalg` that we only time."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

from fmm_backends import linalg
from fmm_backends.core.dtypes import Matrix
from fmm_backends.scopes.scope import Scope


def _miss(operation: str, scope: Scope, _: Any, /, *args: Any, **kwargs: Any) -> None:
    _count(operation, scope, args[0] if args else kwargs["a"])


def _pade(scope: Scope, _: Any, powers: Matrix, *order: int) -> None:
    """`expm` in two steps, of which the second adds only its time."""
    _count("expm", scope, powers[0], 0 if order else 1)


def _count(operation: str, scope: Scope, a: Matrix, calls: int = 1) -> None:
    memo = __name__, operation, a.shape, a.dtype, threading.get_ident()
    if not scope.declines_again(memo, calls):
        linalg.miss(linalg.Call.of(operation, a), scope, memo)


def _rows(operation: str, names: str) -> dict[str, Callable[..., None]]:
    return dict.fromkeys(names.split(), partial(_miss, operation))


_DRIVERS = "ev", "evd", "evr", "evx", "gv", "gvd", "gvx"

# LAPACK's wrappers, by the names that SciPy fetches them under.
WRAPPERS = (
    _rows("eigh", " ".join(kind + driver for kind in ("sy", "he") for driver in _DRIVERS))
    | _rows("eig", "geev ggev")
    | _rows("lstsq", "gelsy gelss")
)
# The others by module. Each release of SciPy has some of them.
GLOBALS = {
    "_batched_linalg": _rows("eig", "_eig"),
    "_decomp_lu": _rows("lu", "lu_dispatcher _linalg_lu"),
    "_matfuncs": _rows("expm", "matrix_exponential")
    | dict.fromkeys(("pick_pade_structure", "pade_UV_calc"), _pade),
}
