"""The compiled routines behind the heavy calls of `scipy.linalg` that we only time."""

from collections.abc import Callable
from functools import partial
from typing import Any

from fmm_backends import linalg
from fmm_backends.core.dtypes import Matrix
from fmm_backends.scopes.scope import Scope


def _miss(operation: str, scope: Scope, _: Any, /, *args: Any, **kwargs: Any) -> None:
    linalg.miss(linalg.Call.of(operation, args[0] if args else kwargs["a"]), scope)


def _pade(scope: Scope, _: Any, powers: Matrix, *order: int) -> None:
    """`expm` in two steps, of which the second adds only its time."""
    linalg.miss(linalg.Call.of("expm", powers[0]), scope, is_new=not order)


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
