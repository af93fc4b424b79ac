"""Plans a call of one of NumPy's product functions, and runs it if the plan is ours."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmm_backends import routing
from fmm_backends.adapters.numpy import slabs
from fmm_backends.adapters.numpy.calls import READERS, Call
from fmm_backends.core.dtypes import Array, cached_name_of
from fmm_backends.core.guard.operand import spread
from fmm_backends.core.planner.problem import Problem
from fmm_backends.core.routes import Reason
from fmm_backends.engines.host import is_ruled_out
from fmm_backends.engines.product import Caller, Product, fold_batch
from fmm_backends.machine import frameworks
from fmm_backends.scopes.scope import Scope, run_stock, take_declined, without_policy

DENSE = "NumPy stops at the first true term, which comes early here"
UNDERFLOW = "a term may underflow, and NumPy is set to report that"

_PREFIX = 1024  # inner indices


def attempt(
    function: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    scope: Scope,
    memo: Hashable = None,
) -> Array:
    """`function(*args, **kwargs)` by our engines, or NotImplemented if NumPy is to run it."""
    try:
        product = without_policy(READERS[function], *args, **kwargs)
    except (TypeError, ValueError, OverflowError):
        return NotImplemented
    is_plain = function is not np.inner and "axes" not in kwargs  # as the hook reads the operands
    done = without_policy(
        _multiply, product, scope, memo, ~memo if is_plain and isinstance(memo, int) else None
    )
    return product.result() if done else NotImplemented


def call(
    function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any], scope: Scope
) -> Array:
    """`function(*args, **kwargs)` by our engines, or else by NumPy, past the hook."""
    take_declined()
    result = attempt(function, args, kwargs, scope)
    return run_stock(function, *args, **kwargs) if result is NotImplemented else result


def decline(product: Call, scope: Scope, reason: str, memo: Hashable = None) -> None:
    """Records that `product` is left to NumPy."""
    routing.decline(_problem(product.a, product.b, product.dtype), scope, reason, memo)


def _multiply(product: Call, scope: Scope, memo: Hashable, if_unstructured: Hashable) -> bool:
    if product.refusal:
        decline(product, scope, product.refusal, memo)
        return False
    a, b, out = fold_batch(product.a, product.b, product.out)
    dtype = product.dtype
    plan = routing.choose(_problem(a, b, dtype), scope, memo)
    if plan is None:
        return False
    if plan.needs_structure and a.dtype == b.dtype == dtype and is_ruled_out(a, b):
        routing.decline(plan.problem, scope, plan.reason, if_unstructured)
        return False
    if dtype.kind in "fc" and np.geterr()["under"] != "ignore" and _may_underflow(a, b, dtype):
        routing.decline(plan.problem, scope, UNDERFLOW)
        return False
    if dtype == np.bool_ and not plan.is_forced and _share_read(a, b) * (plan.speedup or 1) < 1.2:
        routing.decline(plan.problem, scope, DENSE)
        return False
    direct = _is_usable(out, dtype) and _distinct(out).shape == out.shape
    copied = sum(_distinct(x).size for x in (a, b) if not _is_usable(x, dtype))
    if not direct:
        copied += out.size
    room = slabs.leaving_room(scope, plan.problem, copied * dtype.itemsize)
    if room is None:
        routing.decline(plan.problem, scope, Reason.NO_ROOM)
        return False
    buffer = out if direct else np.empty(out.shape, dtype)
    a, b = _usable(a, dtype), _usable(b, dtype)
    caller = Caller(
        frameworks.NUMPY, stock=lambda: _stock(a, b), owns_out=direct and product.is_given
    )
    if routing.multiply(Product(a, b, buffer, caller), room) is None:
        return False
    if dtype == np.float16 and _has_infinity(buffer):
        _flag_overflow()
    if not direct:
        np.copyto(out, buffer, casting="unsafe")  # the reader has checked the caller's rule
    return True


def _stock(a: NDArray[Any], b: NDArray[Any]) -> NDArray[Any]:
    c: NDArray[Any] = np.matmul(a, b)
    return c.astype(a.dtype, copy=False)  # for bfloat16, `matmul` widens and `dot` does not


def _share_read(a: NDArray[Any], b: NDArray[Any]) -> float:
    """The share of its terms that NumPy's boolean product reads, from a few entries."""
    k, first = a.shape[-1], (0,) * (a.ndim - 2)
    x, y = (z[first][list(spread(8, z.shape[-2])), :_PREFIX].astype(bool) for z in (a, b.mT))
    terms = x[:, None] & y
    return float(np.where(terms.any(-1), terms.argmax(-1) + 2, k).mean() / k)


def _pieces(x: NDArray[Any]) -> Iterator[Any]:
    """So as to make no temporary of a matrix's size."""
    return np.nditer(x, ["external_loop", "buffered", "zerosize_ok"], buffersize=1 << 16)


def _has_infinity(x: NDArray[Any]) -> bool:
    return any(np.isinf(piece).any() for piece in _pieces(x))


def _may_underflow(a: NDArray[Any], b: NDArray[Any], dtype: np.dtype[Any]) -> bool:
    """Whether the least term has bits below the subnormals, which only NumPy's product reports."""

    def least(x: NDArray[Any]) -> float:
        sizes = (np.abs(part) for y in _pieces(_distinct(x)) for part in (y.real, y.imag))
        return min((float(size[size > 0].min()) for size in sizes if (size > 0).any()), default=1.0)

    info = np.finfo(dtype)
    return least(a) * least(b) < float(info.smallest_normal) / float(info.eps)


def _flag_overflow() -> None:
    """Has NumPy warn, raise or keep quiet as it would when a sum is too large for float16."""
    largest = np.array([np.finfo(np.float16).max])
    np.matmul(largest, largest)


def _problem(a: NDArray[Any], b: NDArray[Any], dtype: np.dtype[Any]) -> Problem:
    *batch, m, k = a.shape
    return Problem(m, k, b.shape[-1], cached_name_of(dtype), frameworks.NUMPY, math.prod(batch))


def _is_usable(array: NDArray[Any], dtype: np.dtype[Any]) -> bool:
    return array.dtype == dtype and array.flags.aligned


def _usable(array: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """`array` in `dtype`, aligned and in native byte order. What was broadcast stays so."""
    if _is_usable(array, dtype):
        return array
    return np.broadcast_to(_distinct(array).astype(dtype), array.shape)


def _distinct(array: NDArray[Any]) -> NDArray[Any]:
    """`array` with each broadcast axis cut to length one."""
    return array[tuple(slice(None if stride else 1) for stride in array.strides)]
