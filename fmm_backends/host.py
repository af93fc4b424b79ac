"""Runs a plan on NumPy views of any framework's memory, on either engine."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmm_backends import native
from fmm_backends.core import cost, guard, portable
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.guard import Verdict
from fmm_backends.core.method import STAGED, Method
from fmm_backends.core.plan import Plan
from fmm_backends.native.product import Leaves

Matrix = NDArray[Any]

GRAM = "a matrix times its own transpose must stay exactly symmetric"
ODD_ALPHA = "alpha is zero or not finite"
_HALVES = ("float16", "bfloat16")


class Product(NamedTuple):
    """out = alpha·a·b + beta·bias, on stacks of equal batch shape. Operands may be conjugated."""

    a: Matrix
    b: Matrix
    out: Matrix
    alpha: complex = 1
    beta: complex = 0
    bias: Matrix | None = None
    conjugate: tuple[bool, bool] = (False, False)
    leaves: Leaves = np.matmul  # the framework's own product, for a plan that wants it

    def as_dtype(self, name: str) -> "Product":
        """The same with real bfloat16 views, which some frameworks can only give as uint16."""
        if name != "bfloat16":
            return self
        from ml_dtypes import bfloat16

        a, b, out = (x.view(bfloat16) for x in self[:3])
        bias = None if self.bias is None else self.bias.view(bfloat16)
        return self._replace(a=a, b=b, out=out, bias=bias)

    def operands(self) -> tuple[Matrix, Matrix]:
        """`a` and `b`, with their conjugation carried out."""
        a, b = (x.conj() if flag else x for x, flag in zip(self[:2], self.conjugate, strict=True))
        return a, b

    def finish(self, c: Matrix) -> None:
        """Stores a bare product, held in working precision, with alpha and the bias applied."""
        if self.alpha != 1:
            c = c * np.array(self.alpha).astype(c.dtype)
        if self.bias is not None:
            c = c + self.bias.astype(c.dtype) * np.array(self.beta).astype(c.dtype)
        np.copyto(self.out, c, casting="unsafe")

    def by_numpy(self) -> None:
        """The classical product, by NumPy."""
        a, b = self.operands()
        self.finish(np.matmul(a, b, dtype=np.float32 if a.dtype.name in _HALVES else None))


def run(plan: Plan, product: Product) -> Verdict:
    """Checks the data, and multiplies unless the verdict is against it.

    Raises `native.ShortOfMemory`, with `out` untouched.
    """
    if DTYPES[plan.problem.dtype].kind != "integer" and not plan.methods[0].is_classical:
        if product.alpha == 0 or not np.isfinite(product.alpha):
            return Verdict(None, ODD_ALPHA)
        if _is_gram(product.a, product.b):
            return Verdict(None, GRAM)
    if plan.engine == "portable":
        verdict, c = portable.multiply(plan, *product.operands(), abs(product.alpha))
        if c is not None:
            product.finish(c)
        return verdict
    verdict = Verdict(plan.methods[0], plan.reason)
    if DTYPES[plan.problem.dtype].kind != "integer" and product.a.size and product.b.size:
        planes = native.operands(product.a, product.b, plan.problem.threads or 1)
        with _before_writing():
            verdict = guard.examine(plan, *planes, abs(product.alpha))
    if verdict.method is not None:
        _run_staged(plan, product, verdict.method, verdict)
    return verdict


def run_classical(plan: Plan, product: Product) -> str:
    """The classical product, whatever the data. Returns the name of the engine that ran."""
    dtype = DTYPES[plan.problem.dtype]
    # Our complex products weigh a part by zero where they skip it, which would spread NaN.
    if plan.engine not in STAGED or dtype.kind == "complex":
        product.by_numpy()
        return "portable"
    _run_staged(plan, product, Method.classical(dtype), Verdict(None, ""))
    return plan.engine


def _is_gram(a: Matrix, b: Matrix) -> bool:
    if a.shape != b.mT.shape or a.strides != b.mT.strides or 0 in a.strides[-2:]:
        return False
    return bool(a.shape[-2] > 1 and a.ctypes.data == b.ctypes.data)


@contextmanager
def _before_writing() -> Iterator[None]:
    """Memory that runs out in here has cost nothing, so the framework can still multiply."""
    try:
        yield
    except native.ShortOfMemory:
        raise
    except MemoryError:
        raise native.ShortOfMemory(0) from None


def _run_staged(plan: Plan, product: Product, method: Method, verdict: Verdict) -> None:
    a, b, out = product.a, product.b, product.out
    threads, dtype = plan.problem.threads or 1, DTYPES[plan.problem.dtype]
    limit, working = cost.workspace_limit(plan.problem, plan.policy), dtype.working
    with _before_writing():
        if dtype.kind == "integer":
            working = native.exact_working_dtype(a, b, method, threads)
        repairs = list(_repairs(plan, product, verdict))  # first, as the bias may be `out` itself
        c = out
        if not _can_write_in_place(product):
            c = np.empty(out.shape, np.float32 if dtype.name in _HALVES else out.dtype)
    if plan.policy.max_workspace is not None:
        limit -= sum(x.nbytes for _, x in repairs) + (0 if c is out else c.nbytes)
    if plan.problem.framework != "numpy":
        native.prefer_huge_pages(out)
    alpha, beta, bias = (product.alpha, product.beta, product.bias) if c is out else (1, 0, None)
    native.multiply(
        method,
        a,
        b,
        c,
        threads,
        alpha=alpha,
        beta=beta.real,
        bias=bias,
        factors=verdict.factors,
        conjugate=product.conjugate,
        working=working,
        limit=limit,
        chain=plan.chain,
        leaves=product.leaves if plan.engine == "blas" else None,
    )
    if c is not out:
        product.finish(c)
    for where, values in repairs:
        out[where] = values


def _repairs(plan: Plan, product: Product, verdict: Verdict) -> Iterator[tuple[Any, Matrix]]:
    """The lines that the verdict wants recomputed: where in the result, and their values."""
    rows, columns, everything = list(verdict.rows), list(verdict.columns), slice(None)
    out, bias = product.out, product.bias
    for i, j in [(rows, everything)] * bool(rows) + [(everything, columns)] * bool(columns):
        part = product._replace(
            a=product.a[..., i, :],
            b=product.b[..., :, j],
            out=np.empty_like(out[..., i, j], order="C"),
            bias=None if bias is None else np.broadcast_to(bias, out.shape)[..., i, j],
        )
        run_classical(plan, part)
        yield (..., i, j), part.out


def _can_write_in_place(product: Product) -> bool:
    """Groups are added into `out` while the operands and the bias are still being read."""
    out, bias, read = product.out, product.bias, [product.a, product.b]
    if product.beta.imag or not native.is_writable(out):
        return False
    if out.dtype.kind in "iub" and (product.alpha != 1 or bias is not None):
        return False
    if bias is not None:
        bias = np.broadcast_to(bias, out.shape)
        if (bias.ctypes.data, bias.strides) != (out.ctypes.data, out.strides):
            read.append(bias)
    return not any(np.may_share_memory(out, x) for x in read)
