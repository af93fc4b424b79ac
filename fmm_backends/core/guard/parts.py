"""Arrays of any library as real parts in working precision, and as the guard reads those."""

from array_api_compat import array_namespace

from fmm_backends.core.dtypes import DTYPES, Array
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.scanner import ArrayScanner

Parts = tuple[Array, ...]  # the real part, and the imaginary part if there is one


def operands(a: Parts, b: Parts) -> tuple[list[ArrayScanner], list[ArrayScanner]]:
    """The operands as the guard reads them."""
    xp = array_namespace(*a)
    return [ArrayScanner(p) for p in a], [ArrayScanner(xp.matrix_transpose(p)) for p in b]


def working_parts(plan: Plan, x: Array) -> Parts:
    xp, dtype = array_namespace(x), DTYPES[plan.problem.dtype]
    if dtype.kind == "complex":
        return xp.real(x), xp.imag(x)
    if dtype.kind == "integer" and dtype.name != "bool":
        return (x,)  # wrap-around is arithmetic in a ring, where integer rules are exact
    return (xp.astype(x, getattr(xp, dtype.working), copy=False),)
