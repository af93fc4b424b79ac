"""Splits a dominant diagonal off a square operand, so that the rest can pass the guard.

With A = D + E and B = F + G, the product is E·G + D·B + E·F. The last two cost n² each, and have
the classical bound. Every term is in just one of the three, so |A||B| is the sum of their own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fmm_backends import native
from fmm_backends.core.dtypes import Matrix
from fmm_backends.core.guard.operand import spread
from fmm_backends.core.planner import cost
from fmm_backends.core.planner.plan import Plan
from fmm_backends.runtime.product import Product, is_same_view

ROUNDINGS = 3  # that the two additions cost each term of E·G, with one for the second order

_DOMINANT = 1 / 16  # a diagonal entry's square, over the sum of those of the rest of its row
_SPREAD = 1.6  # mean x² over (mean |x|)², for Gaussian entries
_ROWS, _ENTRIES = 4, 16  # that are sampled
_PASSES = {"float32": 100, "float64": 50}  # an entry's copy or its addition, in multiplications


class Term(NamedTuple):
    """out += diag(factors)·x"""

    out: Matrix
    factors: Matrix
    x: Matrix


class Split(NamedTuple):
    """The product without its diagonals, a plan for the room that is left, and what to add."""

    product: Product
    plan: Plan
    terms: tuple[Term, ...]


def split(product: Product, plan: Plan) -> Split | None:
    """For one real product under an entrywise promise, if it has such a diagonal and that pays."""
    if plan.problem.batch != 1 or product.a.dtype.char not in "fd" or product.caller.cleared:
        return None
    if not (plan.policy.is_entrywise and plan.engine.is_staged and plan.methods[0].needs_guard):
        return None
    first = (0,) * (product.a.ndim - 2)
    a, b, out = product.a[first], product.b[first], product.out[first]
    in_a, in_b = _is_dominant(a), _is_dominant(b)
    if not (in_a or in_b):
        return None
    is_square = in_a and in_b and is_same_view(a, b)
    copied = a.size * in_a + b.size * (in_b and not is_square)
    room = cost.workspace_limit(plan.problem, plan.policy) - copied * a.itemsize
    if room <= 0 or not (product.is_apart and _pays(plan, copied + out.size * (in_a + in_b))):
        return None
    threads, alpha = plan.problem.threads or 1, a.dtype.type(product.alpha.real)
    e = _hollow(a, threads) if in_a else a
    g = e if is_square else _hollow(b, threads) if in_b else b
    terms = [Term(out, alpha * a.diagonal(), b)] if in_a else []
    terms += [Term(out.T, alpha * b.diagonal(), e.T)] if in_b else []
    if alpha != 1 and not all(
        _is_normal(x.factors, y) for x, y in zip(terms, (a, b)[not in_a :], strict=False)
    ):
        return None
    rest = product._replace(a=e.reshape(product.a.shape), b=g.reshape(product.b.shape))
    return Split(rest, replace(plan, policy=replace(plan.policy, max_workspace=room)), (*terms,))


def _is_dominant(x: Matrix) -> bool:
    """Whether it is so in some sampled row, of a matrix that is not mostly zeros."""
    n = len(x)
    if n != x.shape[1] or n < 2:
        return False
    rows = np.array(spread(_ROWS, n))[:, None]
    sizes = np.abs(x[rows, (rows + np.array((0, *(i + 1 for i in spread(_ENTRIES, n - 1))))) % n])
    least = sizes[:, 1:].mean(1) * (_SPREAD * _DOMINANT * n) ** 0.5
    return bool((sizes[:, 0] > least).any() and np.median(sizes[:, 1:]))


def _pays(plan: Plan, entries: int) -> bool:
    m, k, n = plan.problem.shape
    time = 1 / (plan.speedup or 1) + _PASSES[plan.problem.dtype] * entries / (m * k * n)
    return plan.is_forced or time < 1 / max(1.0, plan.kernel_speedup)


def _hollow(x: Matrix, threads: int) -> Matrix:
    copy = np.empty_like(
        x, order="C" if abs(x.strides[0]) >= abs(x.strides[1]) else "F", subok=False
    )
    native.factoring(x.dtype.name, threads).copy(copy, x, x.dtype.name, False)
    np.fill_diagonal(copy, 0)
    return copy


def _is_normal(factors: Matrix, x: Matrix) -> bool:
    """Whether alpha has left each diagonal entry its digits."""
    return bool(
        ((np.abs(factors) >= np.finfo(x.dtype).smallest_normal) | (x.diagonal() == 0)).all()
    )


def add(terms: tuple[Term, ...], threads: int) -> bool:
    """Returns whether the result is finite."""
    return all(native.factoring(x.out.dtype.name, threads).add_scaled(*x) for x in terms)
