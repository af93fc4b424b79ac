"""Reads a call of numpy.matmul, dot, inner or ndarray.dot as one stack of matrix products.

A reader raises TypeError or ValueError for a call that NumPy must answer itself: one that is
invalid, is no matrix product, or has an operand that overrides the function. Nobody sees these
errors, since NumPy is called next.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fmm_backends.core.dtypes import Array

# Any other may want to see NumPy's own call, or have an older signature.
_KNOWN_WRAPS = (np.ndarray.__array_wrap__, np.memmap.__array_wrap__)


_TAKES_ELLIPSIS = np.lib.NumpyVersion(np.__version__) >= "2.3.0"


class Call(NamedTuple):
    """Views a (*batch, m, k), b (*batch, k, n) and out (*batch, m, n), each of its own dtype.

    Attributes:
        dtype: the type in which NumPy would multiply.
        result: gives what the call returns, once `out` is filled.
        refusal: why the product must be left to NumPy, if it must.
        is_given: whether `out` is the caller's own array.
    """

    a: NDArray[Any]
    b: NDArray[Any]
    out: NDArray[Any]
    dtype: np.dtype[Any]
    result: Callable[[], Array]
    refusal: str | None
    is_given: bool = False


def read_matmul(
    x1: Array,
    x2: Array,
    /,
    out: Array = None,
    *,
    axes: list[Any] | None = None,
    casting: Any = "same_kind",
    dtype: DTypeLike | None = None,
    order: Any = "K",
    signature: Any = None,
    subok: bool = True,
) -> Call:
    wants_array = out is ... and _TAKES_ELLIPSIS
    out = None if wants_array else out
    (out,) = out if isinstance(out, tuple) else (out,)
    x1, x2 = _operand(x1, "__array_ufunc__"), _operand(x2, "__array_ufunc__")
    target = None if out is None else _output(out, "__array_ufunc__")
    working = _loop_dtype(x1, x2, out, casting, dtype, signature)
    if order is None:
        order = "K"
    elif isinstance(order, bytes):
        order = order.decode()
    require(isinstance(subok, bool) and isinstance(order, str))
    require((order := order.upper()) in ("K", "A", "C", "F"))
    if order == "A":
        order = "F" if x1.flags.f_contiguous and x2.flags.f_contiguous else "C"

    a, b = np.asarray(x1), np.asarray(x2)
    core = a.ndim > 1, b.ndim > 1  # which of m and n the result has
    if axes is not None:
        require(isinstance(axes, list) and len(axes) == 3)
        a, b = _to_end(a, axes[0], 1 + core[0]), _to_end(b, axes[1], 1 + core[1])
        target = None if target is None else _to_end(target, axes[2], sum(core))
    a, b = _stacks(a, b, () if target is None else target.shape[: target.ndim - sum(core)])
    shape = a.shape[:-2] + a.shape[-2:-1] * core[0] + b.shape[-1:] * core[1]
    if target is None:
        fresh = target = _allocate(shape, working, order, a, b)
        if axes is not None:
            fresh = np.moveaxis(target, range(-sum(core), 0), axes[2])
    require(target.shape == shape)

    def result() -> Array:
        if out is not None:
            return out
        leader = max(x1, x2, key=lambda x: (x.__array_priority__, type(x) is not np.ndarray))
        if subok and type(leader) is not np.ndarray:
            return leader.__array_wrap__(
                fresh, (np.matmul, (x1, x2), 0), not (fresh.ndim or wants_array)
            )
        return fresh if fresh.ndim or wants_array else fresh[()]

    return Call(
        a, b, _as_matrices(target, *core), working, result, _refusal(x1, x2, out), out is not None
    )


def read_dot(a: Array, b: Array, out: Array = None) -> Call:
    x1, x2 = _operand(a, "__array_function__"), _operand(b, "__array_function__")
    a, b = np.asarray(x1), np.asarray(x2)
    working = np.promote_types(a.dtype, b.dtype)
    shape = a.shape[:-1] + (b.shape[:-2] + b.shape[-1:] if b.ndim > 1 else ())
    core, extra = (a.ndim > 1, b.ndim > 1), max(b.ndim - 2, 0)

    # Every matrix of a meets every matrix of b, and the result has a's rows before b's batch.
    a, b = _stacks(a[(..., *[None] * extra, slice(None), slice(None))] if core[0] else a, b)
    target = np.empty(shape, working) if out is None else _output(out, "__array_function__")
    require(target.shape == shape and target.dtype == working and target.flags.carray)
    stack = np.moveaxis(target, x1.ndim - 2, -2) if core[0] and extra else target

    def result() -> Array:
        if not shape:
            return target[()]
        if out is not None:
            return out
        leader = max(x1, x2, key=lambda x: x.__array_priority__)
        return np.ndarray.__array_wrap__(leader, target)

    return Call(
        a, b, _as_matrices(stack, *core), working, result, _refusal(x1, x2, out), out is not None
    )


def read_inner(a: Array, b: Array, /) -> Call:
    b = _operand(b, "__array_function__")
    return read_dot(a, b.mT if b.ndim > 1 else b)


READERS: dict[Callable[..., Any], Callable[..., Call]] = {
    np.matmul: read_matmul,
    np.dot: read_dot,
    np.ndarray.dot: read_dot,
    np.inner: read_inner,
}


def overrides(value: object, protocol: str) -> bool:
    """Whether `value` is anything but an array that leaves `protocol` as NumPy defines it."""
    stock = getattr(np.ndarray, protocol)
    return not isinstance(value, np.ndarray) or getattr(type(value), protocol) is not stock


def require(condition: bool) -> None:
    """Leaves the call to NumPy unless `condition` holds."""
    if not condition:
        raise ValueError("a call for NumPy")


def _operand(value: object, protocol: str) -> Array:
    array: Array = np.asarray(value) if type(value) in (list, tuple) else value
    require(not overrides(array, protocol) and array.ndim > 0)
    return array


def _output(out: Array, protocol: str) -> NDArray[Any]:
    require(not overrides(out, protocol) and out.flags.writeable)
    return np.asarray(out)


def _refusal(*arrays: Array) -> str | None:
    for array in arrays:
        if array is not None and type(array).__array_wrap__ not in _KNOWN_WRAPS:
            return "masked array" if isinstance(array, np.ma.MaskedArray) else "array subclass"
    return None


def _loop_dtype(
    a: Array, b: Array, out: Array, casting: Any, dtype: DTypeLike | None, signature: Any
) -> np.dtype[Any]:
    """The dtype of the loop that matmul would pick."""
    if dtype is not None:
        require(signature is None)
        signature = (None, None, dtype)
    options = {} if signature is None else {"signature": signature}
    dtypes = (a.dtype, b.dtype, None if out is None else out.dtype)
    return np.matmul.resolve_dtypes(dtypes, casting=casting, **options)[2]


def _to_end(array: NDArray[Any], axes: tuple[int, ...] | int, count: int) -> NDArray[Any]:
    require(not isinstance(axes, list))
    return np.moveaxis(array, axes, range(-count, 0))


def _stacks(a: NDArray[Any], b: NDArray[Any], batch: Sequence[int] = ()) -> tuple[Array, Array]:
    """Both operands as stacks of matrices of one batch shape, with nothing copied."""
    a, b = _as_matrices(a, a.ndim > 1, True), _as_matrices(b, True, b.ndim > 1)
    require(a.shape[-1] == b.shape[-2])
    if a.shape[:-2] == b.shape[:-2] and batch in ((), a.shape[:-2]):
        return a, b
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2], batch)
    return np.broadcast_to(a, batch + a.shape[-2:]), np.broadcast_to(b, batch + b.shape[-2:])


def _as_matrices(array: NDArray[Any], has_rows: bool, has_columns: bool) -> NDArray[Any]:
    return array[..., slice(None) if has_rows else None, slice(None) if has_columns else None]


def _allocate(
    shape: tuple[int, ...], dtype: np.dtype[Any], order: Any, a: NDArray[Any], b: NDArray[Any]
) -> NDArray[Any]:
    """A result laid out as matmul's is: under "K", its batch axes follow those of the operands."""
    if order != "K":
        return np.empty(shape, dtype, order)
    if a.ndim > 3 and a.size and b.size:
        corners = [a[..., 0, 0], b[..., 0, 0], None]
        model = np.nditer(corners, ["refs_ok"], op_dtypes=[None, None, "u1"]).operands[2]
        if not model.flags.c_contiguous:
            axes = sorted(range(model.ndim), key=lambda axis: -model.strides[axis])
            axes += range(model.ndim, len(shape))
            return np.empty([shape[axis] for axis in axes], dtype).transpose(np.argsort(axes))
    return np.empty(shape, dtype)
