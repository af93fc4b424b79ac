"""Integers, half precision and complex numbers."""

import numpy as np

from . import timing
from .common import checked, needs, operands, policy, relative, stock

SHAPES = ["1024x1024x1024", "2048x2048x2048"]


class Integers:
    """Against torch, and JAX for int32. JAX's int64 product and all of NumPy's take minutes."""

    params = (["small int64", "int64", "int32"], SHAPES)
    param_names = ("entries", "shape")
    unit = "of stock time"

    def setup(self, *_):
        needs("torch")

    def track_relative(self, entries, shape):
        a, b = operands(shape, entries.split()[-1])
        if not entries.startswith("small"):
            rng, info = np.random.default_rng(0), np.iinfo(a.dtype)
            a, b = (rng.integers(info.min, info.max, x.shape, x.dtype) for x in (a, b))
        ours = checked(policy("accurate"), lambda: a @ b, levels=0)
        return relative(ours, *stock(a, b, ("torch", "jax") if entries == "int32" else ("torch",)))


class Half:
    """Against casting to float32 and back by hand."""

    params = (SHAPES,)
    param_names = ("shape",)
    unit = "of stock time"

    def track_relative(self, shape):
        a, b = operands(shape, "float16")
        ours = checked(policy("accurate"), lambda: a @ b, levels=0)
        return relative(ours, lambda: (a.astype("f4") @ b.astype("f4")).astype("f2"))


class Complex:
    """Against NumPy."""

    params = (["complex64", "complex128"], ["accurate", "fast"])
    param_names = ("dtype", "preset")
    unit = "of stock time"

    def track_relative(self, dtype, preset):
        work = timing.product("numpy", *operands(SHAPES[1], dtype))
        return relative(checked(policy(preset), work, levels=0), work)
