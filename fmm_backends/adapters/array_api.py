"""`fmm.matmul` for any other array API library. Nothing is hooked."""

import operator

import numpy as np
from array_api_compat import array_namespace, device, is_lazy_array

from fmm_backends import routing
from fmm_backends.core.dtypes import Array
from fmm_backends.core.planner.problem import Device
from fmm_backends.engines.product import Caller, Product
from fmm_backends.machine import frameworks
from fmm_backends.scopes.scope import Scope, run_stock


def matmul(a: Array, b: Array, scope: Scope) -> Array:
    """The product with `numpy.matmul` semantics and the library's own promotion."""
    xp = array_namespace(a, b)
    dtype = xp.result_type(a.dtype, b.dtype)
    x = xp.astype(a[None, :] if a.ndim == 1 else a, dtype, copy=False)
    y = xp.astype(b[:, None] if b.ndim == 1 else b, dtype, copy=False)
    batch = np.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    x, y = (xp.broadcast_to(z, (*batch, *z.shape[-2:])) for z in (x, y))
    framework, where = frameworks.named(type(a).__module__.partition(".")[0]), f"device {device(a)}"
    product = Product(x, y, None, Caller(framework, stock=lambda: x @ y, device=Device(where)))
    if is_lazy_array(a):
        routing.decline(product.problem, scope, "the data checks cannot read a lazy array")
    elif routing.choose(product.problem, scope):
        c = routing.multiply(product, scope)
        if c is not None:
            c = c[..., 0, :] if a.ndim == 1 else c
            return c[..., 0] if b.ndim == 1 else c
    return run_stock(operator.matmul, a, b)
