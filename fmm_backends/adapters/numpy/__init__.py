"""NumPy: a hook for plain arrays, `wrap`, and the explicit product."""

import numpy as np

from fmm_backends.adapters.numpy.calls import overrides, read_matmul
from fmm_backends.adapters.numpy.hook import install
from fmm_backends.adapters.numpy.products import call, decline
from fmm_backends.adapters.numpy.wrapped import Wrapped, rewrap, unwrap, wrap
from fmm_backends.core.dtypes import Array
from fmm_backends.scopes.scope import Scope

__all__ = ["install", "matmul", "wrap"]


def matmul(a: Array, b: Array, scope: Scope) -> Array:
    """`numpy.matmul(a, b)` under the scope's policy."""
    operands = unwrap(a), unwrap(b)
    if any(isinstance(x, np.ndarray) and overrides(x, "__array_ufunc__") for x in operands):
        decline(read_matmul(np.asarray(a), np.asarray(b)), scope, "array subclass")
    result = call(np.matmul, operands, {}, scope)
    return rewrap(result) if Wrapped in (type(a), type(b)) else result
