"""A factorisation or a solve as the planner sees it, and the sizes from which one is taken."""

import math
from typing import Any, NamedTuple

from fmm_backends.core.dtypes import Matrix, cached_name_of
from fmm_backends.core.planner.machine import Framework
from fmm_backends.core.planner.problem import TOO_SMALL
from fmm_backends.core.policy import Policy
from fmm_backends.core.routes import Reason
from fmm_backends.engines import host
from fmm_backends.machine import frameworks, library, profile
from fmm_backends.machine.library import NO_ENGINE
from fmm_backends.reports.record import Route

OPTED_OUT = "the policy has linalg=False"
_SLOWER = "the framework's kernel is much faster than ours here"
_LEAST_SHARE = 0.75  # our kernel's speed over the framework's
_LEVEL_SHARE = 0.9  # below that, MKL's factorisations lead ours for twice as long
_WITH_FACTORS = ("solve_triangular", "cholesky_solve", "lu_solve")
OF_TALL = ("qr", "svd", "lstsq")
# The sides from which a call gains: one with many right-hand sides, and a float64 factorisation.
_LEAST_WIDE, _MANY_COLUMNS, _LEAST_FACTORED = 512, 256, 1200
_LATER = {"float32": 4 / 3, "torch": 1.5, "jax": 1.25}  # these raise the last by so much
_LATER_LU = 1.8  # and so does an LU without AVX-512, where LAPACK's runs near its product's rate
# A solve with factors gains from a shorter side, given so many multiplications.
_LEAST_SHORT, _LEAST_WORK = 192, {"float64": 1 << 27, "float32": 1 << 29}
# A tall matrix gains once it has outgrown the cache: its least columns and entries.
_LEAST_TALL, _LEAST_TALL_IN_MKL = (48, 3 << 19), (128, 4 << 20)
# Rows over columns, as planned and as forced. From 11/6, LAPACK's SVD begins with QR as ours does.
_ASPECT, _FORCED_ASPECT = 8, 2


class Call(NamedTuple):
    """`batch` like operations. `shape` is the matrix's, and then the right-hand side's columns.

    `refusal` is why the adapter cannot take the call, if it cannot. A solve `is_definite` if its
    caller says so.
    """

    operation: str
    shape: tuple[int, ...]
    dtype: str
    framework: Framework
    batch: int = 1
    threads: int | None = None
    refusal: str | None = None
    is_definite: bool = False

    @classmethod
    def of(cls, operation: str, a: Matrix, *columns: int, **rest: Any) -> "Call":
        """That of NumPy or SciPy on the stack `a`."""
        shape, batch = (*a.shape[-2:], *columns), math.prod(a.shape[:-2])
        return cls(operation, shape, cached_name_of(a.dtype), frameworks.NUMPY, batch, **rest)

    def route(self, engine: str, reason: str) -> Route:
        how = engine, 0, "none", str(reason), self.batch
        return Route(self.shape, self.dtype, *how, operation=self.operation)

    @property
    def aspect(self) -> float:
        """Rows over columns. A wide matrix's SVD is its transpose's."""
        m, n = sorted(self.shape[:2], reverse=True) if self.operation == "svd" else self.shape[:2]
        return m / max(n, 1)


def refusal(call: Call, policy: Policy) -> str | None:
    """Why the call is left to the framework, whatever its arrays hold."""
    if call.operation in OF_TALL:
        least = _FORCED_ASPECT if policy.engine == host.ENGINE else _ASPECT
        if call.aspect < least:
            return Reason.MISSED
    if not policy.linalg:
        return OPTED_OUT
    if call.dtype not in ("float32", "float64"):
        return f"dtype {call.dtype} is not supported"
    if not library.extension:
        return NO_ENGINE
    if policy.engine not in ("auto", host.ENGINE):
        return f'the engine "{policy.engine}" has only products'
    if not (call.batch and min(call.shape)):
        return TOO_SMALL
    if policy.engine == host.ENGINE:
        return call.refusal
    rates = profile.machine().rates
    share = rates[f"kernel.{call.dtype}"] / rates[f"stock.{call.framework.name}.{call.dtype}"]
    if not _is_large(call, share):
        return TOO_SMALL
    return _SLOWER if share < _LEAST_SHARE else call.refusal


def _is_large(call: Call, share: float) -> bool:
    side, columns, is_mkl = min(call.shape[:2]), sum(call.shape[2:]), call.framework.name == "torch"
    if call.operation in OF_TALL:
        least, entries = _LEAST_TALL_IN_MKL if is_mkl else _LEAST_TALL
        return side >= least and math.prod(call.shape[:2]) >= entries and columns <= side
    later = 2.0 if is_mkl and share < _LEVEL_SHARE else 1.0
    is_long = columns >= 4 * side and columns * side**2 >= _LEAST_WORK[call.dtype]
    if call.operation in _WITH_FACTORS and is_long:
        return side >= _LEAST_SHORT * later
    if call.operation == "inv" or columns >= _MANY_COLUMNS:
        return side >= _LEAST_WIDE * later
    if call.operation in _WITH_FACTORS:  # it is bound by memory
        return False
    later *= _LATER.get(call.dtype, 1) * _LATER.get(call.framework.name, 1)
    is_lu = call.operation != "cholesky" and not call.is_definite
    if is_lu and profile.machine().tile[1] < 64:
        later *= _LATER_LU
    return side >= _LEAST_FACTORED * later
