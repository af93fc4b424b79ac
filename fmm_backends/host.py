"""Runs a plan on NumPy views of any framework's memory, on either engine."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmm_backends import native
from fmm_backends.core import guard, portable
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.guard import Verdict
from fmm_backends.core.method import Method
from fmm_backends.core.plan import Plan

Matrix = NDArray[Any]

GRAM = "a matrix times its own transpose must stay exactly symmetric"
ODD_ALPHA = "alpha is zero or not finite"


class Product(NamedTuple):
    """out = alpha·a·b + beta·bias, on stacks of equal batch shape. Operands may be conjugated."""

    a: Matrix
    b: Matrix
    out: Matrix
    alpha: complex = 1
    beta: complex = 0
    bias: Matrix | None = None
    conjugate: tuple[bool, bool] = (False, False)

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
        if c.dtype.kind == "f" and self.out.dtype.kind in "iu":
            c = c.astype(np.int64)  # exact; only a cast between integers is sure to wrap
        if self.alpha != 1:
            c = c * np.array(self.alpha).astype(c.dtype)
        if self.bias is not None:
            c = c + self.bias.astype(c.dtype) * np.array(self.beta).astype(c.dtype)
        np.copyto(self.out, c, casting="unsafe")

    def by_numpy(self) -> None:
        """The classical product, by NumPy."""
        a, b = self.operands()
        is_half = a.dtype.itemsize == 2 and a.dtype.kind not in "iu"
        self.finish(np.matmul(a, b, dtype=np.float32 if is_half else None))


def run(plan: Plan, product: Product) -> Verdict:
    """Checks the data, and multiplies unless the verdict is against it."""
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
        verdict = guard.examine(plan, *planes, abs(product.alpha))
    if verdict.method is not None:
        _run_native(plan, product, verdict.method, verdict)
    return verdict


def run_classical(plan: Plan, product: Product) -> str:
    """The classical product, whatever the data. Returns the name of the engine that ran."""
    dtype = DTYPES[plan.problem.dtype]
    # Our complex products weigh a part by zero where they skip it, which would spread NaN.
    if plan.engine != "native" or dtype.kind == "complex":
        product.by_numpy()
        return "portable"
    _run_native(plan, product, Method.classical(dtype), Verdict(None, ""))
    return "native"


def _is_gram(a: Matrix, b: Matrix) -> bool:
    if a.shape != b.mT.shape or a.strides != b.mT.strides or 0 in a.strides[-2:]:
        return False
    return bool(a.shape[-2] > 1 and a.ctypes.data == b.ctypes.data)


def _run_native(plan: Plan, product: Product, method: Method, verdict: Verdict) -> None:
    a, b, out = product[:3]
    threads, dtype = plan.problem.threads or 1, DTYPES[plan.problem.dtype]
    if dtype.kind == "integer":
        c = np.empty(out.shape, native.exact_working_dtype(a, b, method, threads))
        native.multiply(method, a, b, c, threads)
        product.finish(c)
        return
    # The bias may be `out` itself, so the lines to recompute come first.
    rows, columns, bias = list(verdict.rows), list(verdict.columns), product.bias
    everything = slice(None)
    repairs = []
    for i, j in [(rows, everything)] * bool(rows) + [(everything, columns)] * bool(columns):
        part = product._replace(
            a=a[..., i, :],
            b=b[..., :, j],
            out=np.empty_like(out[..., i, j], order="C"),
            bias=None if bias is None else np.broadcast_to(bias, out.shape)[..., i, j],
        )
        run_classical(plan, part)
        repairs.append(((..., i, j), part.out))

    if plan.problem.framework != "numpy":
        native.prefer_huge_pages(out)
    multiply = partial(
        native.multiply, method, a, b, factors=verdict.factors, conjugate=product.conjugate
    )
    if _can_write_in_place(product):
        multiply(out, threads, alpha=product.alpha, beta=product.beta.real, bias=bias)
    else:
        c = np.empty(out.shape, np.float32 if dtype.itemsize == 2 else out.dtype)
        multiply(c, threads)
        product.finish(c)
    for where, values in repairs:
        out[where] = values


def _can_write_in_place(product: Product) -> bool:
    """Leaves are added into `out` while the operands and the bias are still being read."""
    a, b, out, _, beta, bias, _ = product
    if out.itemsize == 2 or beta.imag or not native.is_writable(out):
        return False
    read = [a, b]
    if bias is not None:
        bias = np.broadcast_to(bias, out.shape)
        if (bias.ctypes.data, bias.strides) != (out.ctypes.data, out.strides):
            read.append(bias)
    return not any(np.may_share_memory(out, x) for x in read)
