"""An array that routes its own products, through NumPy's two override protocols."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fmm_backends.adapters.numpy import contractions
from fmm_backends.adapters.numpy.calls import READERS
from fmm_backends.adapters.numpy.products import call
from fmm_backends.core.dtypes import DTYPES, Array
from fmm_backends.core.policy import Policy
from fmm_backends.scopes.scope import Scope, default, innermost

_ACCURATE = Scope(Policy("accurate"))


def wrap(array: NDArray[Any]) -> NDArray[Any]:
    """A view of `array` whose products are routed, under the active policy or else "accurate".

    That covers `@`, matmul, dot, inner, tensordot, einsum, linalg.multi_dot and
    linalg.matrix_power. Everything else acts as on a plain array.

    Parameters
    ----------
    array : numpy.ndarray

    Returns
    -------
    numpy.ndarray
        A subclass that shares the memory. Its views, and arrays computed from it, are wrapped too.

    Raises
    ------
    TypeError
        If `array` is anything but a plain or memory-mapped array.

    Examples
    --------
    >>> import numpy as np, fmm_backends as fmm
    >>> w = fmm.wrap(np.ones((2, 2)))
    >>> np.asarray(w @ w)
    array([[2., 2.],
           [2., 2.]])
    """
    if type(array) not in (np.ndarray, np.memmap, Wrapped):
        raise TypeError(
            f"array must be a plain NumPy array, not {type(array).__name__}; "
            "convert it with numpy.asarray, or use fmm_backends.matmul"
        )
    return array.view(Wrapped)


class Wrapped(np.ndarray[Any, np.dtype[Any]]):
    """What `wrap` returns. Its views, and arrays computed from it, are wrapped too."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        result = _on_plain(
            ufunc if method == "__call__" else getattr(ufunc, method), inputs, kwargs
        )
        results = result if isinstance(result, tuple) else (result,)
        fresh = map(rewrap, results) if kwargs.get("subok", True) else results
        outs = kwargs.get("out", [None] * len(results))
        results = tuple(new if out is None else out for new, out in zip(fresh, outs, strict=True))
        return results if isinstance(result, tuple) else results[0]

    def __array_function__(
        self,
        func: Callable[..., Any],
        types: Iterable[type],
        args: Iterable[Any],
        kwargs: Mapping[str, Any],
    ) -> Any:
        if func in _FUNCTIONS and all(issubclass(kind, np.ndarray) for kind in types):
            return _FUNCTIONS[func](*args, **kwargs)
        return super().__array_function__(func, types, args, kwargs)

    def dot(self, b: Any, out: Any = None) -> Any:
        return np.dot(self, b, out)


def rewrap(value: Array) -> Array:
    """`value` wrapped if it is a plain array, else as it is."""
    return value.view(Wrapped) if type(value) is np.ndarray else value


def unwrap(value: Any) -> Any:
    """The inverse of `rewrap`, which also looks into a tuple such as a ufunc's `out`."""
    if type(value) is tuple:
        return tuple(map(unwrap, value))
    return value.view(np.ndarray) if isinstance(value, Wrapped) else value


def _scope() -> Scope:
    return innermost() or (default[0] if default[0].policy else _ACCURATE)


def _on_plain(function: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """Calls `function` on the plain arrays, and routes it if it is a product."""
    args, kwargs = unwrap(tuple(args)), {name: unwrap(value) for name, value in kwargs.items()}
    if function in READERS and _scope().policy:
        return call(function, args, kwargs, _scope())
    return function(*args, **kwargs)


def _dot(a: Array, b: Array, out: Array = None) -> Array:
    result = _on_plain(np.dot, (a, b, out), {})
    return out if out is not None and out.ndim else rewrap(result)


def _inner(a: Array, b: Array, /) -> Array:
    return rewrap(_on_plain(np.inner, (a, b), {}))


def _tensordot(a: Array, b: Array, axes: Any = 2) -> Array:
    return contractions.tensordot(_dot, np.asarray(a), np.asarray(b), axes)


def _einsum(*operands: Any, out: Array = None, optimize: Any = None, **options: Any) -> Array:
    operands = unwrap(operands)
    if optimize is None:
        optimize = _scope().policy is not None and not options and _may_reorder(operands)
    if optimize is False or options:
        result = np.einsum(*operands, out=unwrap(out), optimize=optimize, **options)
    else:
        result = contractions.einsum(_matmul, operands, optimize, unwrap(out))
    return rewrap(result) if out is None else out


def _may_reorder(operands: tuple[Any, ...]) -> bool:
    """With mixed dtypes, going pair by pair would form some sums in too narrow a type."""
    arrays = operands[1:] if isinstance(operands[0], str) else operands[:-1:2]
    dtypes = {x.dtype.name if isinstance(x, np.ndarray) else None for x in arrays}
    return len(arrays) > 1 and len(dtypes) == 1 and dtypes <= DTYPES.keys()


def _matmul(a: Array, b: Array) -> Array:
    return _on_plain(np.matmul, (a, b), {})


def _multi_dot(arrays: Iterable[Array], *, out: Array = None) -> Array:
    """NumPy's own code, with every operand wrapped so that every product comes back here."""
    args = ([rewrap(array) for array in arrays],)
    return np.empty(0).__array_function__(np.linalg.multi_dot, (np.ndarray,), args, {"out": out})


# matrix_power needs no entry: its one operand stays wrapped through NumPy's own code.
_FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {
    np.dot: _dot,
    np.inner: _inner,
    np.tensordot: _tensordot,
    np.einsum: _einsum,
    np.linalg.multi_dot: _multi_dot,
}
