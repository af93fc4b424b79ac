"""The frameworks, and their ways to ask for a product."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import jax
import jax.numpy as jnp
import ml_dtypes
import numpy as np
import torch

import fmm_backends as fmm
from tests.crossed.memory import FORWARD
from tests.engines.triton.helpers import DEVICE

_SIGNED = ["int8", "int16", "int32", "int64"]
_FLOATS = ["float16", "float32", "float64", "complex64", "complex128"]
_NUMPY_DTYPES = [*_FLOATS, *_SIGNED, *(f"u{name}" for name in _SIGNED), "bool"]


class Framework(NamedTuple):
    """`only` lists the rows that it allows of some axes. Runs of `sharing` seeds differ in their
    data alone, and so share a compilation."""

    view: Callable
    to_numpy: Callable
    only: dict
    sharing: int = 1
    context: Callable = nullcontext


class Call(NamedTuple):
    """`run` takes `trial.Arguments`, and returns the result, which is the one that it `writes`.

    It may be `entrywise` under every preset.
    """

    run: Callable
    only: dict = {}  # noqa: RUF012
    writes: str | None = None
    adds: bool = False
    entrywise: bool = False


def _tensor(x):
    if x.dtype == ml_dtypes.bfloat16:
        return torch.from_numpy(x.view(np.int16)).view(torch.bfloat16)
    return torch.from_numpy(x)


def _array(tensor):
    if tensor.dtype == torch.bfloat16:
        return tensor.view(torch.int16).numpy().view(ml_dtypes.bfloat16)
    return tensor.resolve_conj().numpy()


def _lazily_conjugated(tensor):
    return tensor.conj().resolve_conj().conj()


_mirrors = {}  # by the address of a buffer: it, and its copy on the GPU engine's device


def _mirrored(x):
    """The same view of a copy of its whole buffer, so that stray writes come back with that."""
    at = x.base.ctypes.data
    _, copy = _mirrors.setdefault(at, (x.base, torch.from_numpy(x.base).to(DEVICE, copy=True)))
    steps, start = [step // x.itemsize for step in x.strides], (x.ctypes.data - at) // x.itemsize
    return copy.view(_tensor(x).dtype).as_strided(x.shape, steps, start)


def _brought_back(tensor):
    for buffer, copy in _mirrors.values():
        buffer[...] = copy.cpu().numpy()
    _mirrors.clear()
    return _array(tensor.cpu())


def _laid_out(names):
    return dict.fromkeys(["a_layout", "b_layout", "out_layout", "bias_layout"], names)


FRAMEWORKS = {
    "numpy": Framework(np.asarray, np.asarray, {"dtype": _NUMPY_DTYPES}),
    "torch": Framework(
        _tensor, _array, {"dtype": [*_FLOATS, *_SIGNED, "bfloat16", "uint8"], **_laid_out(FORWARD)}
    ),
    "jax": Framework(jax.device_put, np.asarray, _laid_out(["C"]), 4, lambda: jax.enable_x64(True)),
    "triton": Framework(_mirrored, _brought_back, {"dtype": _FLOATS[1:], **_laid_out(FORWARD)}),
}

_MATRICES, _STACKS = {"batch": [((), ())]}, {"batch": [((2,), (2,))]}
_DOT = _MATRICES | {"dtype": [*_NUMPY_DTYPES, "bfloat16"]}  # only `dot` keeps bfloat16
_SPEC = "...ij,...jk->...ik"


def _scalars(x):
    return {"alpha": x.alpha, "beta": x.beta}


def _adding(name, only):
    """The three forms of one of torch's operators."""
    function, method = getattr(torch, name), getattr(torch.Tensor, f"{name}_")
    forms = {
        name: Call(lambda x: function(x.bias, x.a, x.b, **_scalars(x))),
        f"{name} out=": Call(
            lambda x: function(x.bias, x.a, x.b, out=x.out, **_scalars(x)), writes="out"
        ),
        f"{name}_": Call(lambda x: method(x.bias, x.a, x.b, **_scalars(x)), writes="bias"),
    }
    return {name: call._replace(only=only, adds=True) for name, call in forms.items()}


def _jitted(function):
    compiled = jax.jit(function)
    return lambda x: compiled(x.a, x.b)


def _highest(a, b):
    return jnp.matmul(a, b, precision="highest")


CALLS = {
    "numpy": {
        "@": Call(lambda x: x.a @ x.b),
        "@=": Call(
            lambda x: x.a.__imatmul__(x.b),
            {"sides": ["k = n"], "batch": [((), ()), ((2,), (2,)), ((3,), ())]},
            writes="a",
        ),
        "out=": Call(lambda x: np.matmul(x.a, x.b, out=x.out), writes="out"),
        "order=": Call(lambda x: np.matmul(x.a, x.b, order="F")),
        "dot": Call(lambda x: np.dot(x.a, x.b), _DOT),
        "inner": Call(lambda x: np.inner(x.a, x.b.T), _MATRICES),
        "tensordot": Call(lambda x: np.tensordot(x.b, x.a, (0, 1)).T, _MATRICES),
        "einsum": Call(lambda x: np.einsum(_SPEC, x.a, x.b)),
        "einsum out=": Call(lambda x: np.einsum(_SPEC, x.a, x.b, out=x.out), writes="out"),
        "einsum optimize=": Call(
            lambda x: np.einsum("...ij,...jk->...ki", x.a, x.b, optimize=True).mT
        ),
        "wrap": Call(lambda x: fmm.wrap(x.a) @ x.b),
        "fmm.matmul": Call(lambda x: fmm.matmul(x.a, x.b)),
    },
    "torch": {
        "@": Call(lambda x: x.a @ x.b),
        "conjugated": Call(lambda x: _lazily_conjugated(x.a) @ x.b, {"dtype": _FLOATS[3:]}),
        "mm out=": Call(lambda x: torch.mm(x.a, x.b, out=x.out), _MATRICES, "out"),
        "bmm out=": Call(lambda x: torch.bmm(x.a, x.b, out=x.out), _STACKS, "out"),
        "einsum": Call(lambda x: torch.einsum(_SPEC, x.a, x.b)),
        "fmm.matmul": Call(lambda x: fmm.matmul(x.a, x.b)),
        **_adding("addmm", _MATRICES),
        **_adding("baddbmm", _STACKS),
    },
    "jax": {
        "@": Call(lambda x: x.a @ x.b),
        "fmm.matmul": Call(lambda x: fmm.matmul(x.a, x.b)),
        "jit @": Call(_jitted(lambda a, b: a @ b)),
        "jit einsum": Call(_jitted(lambda a, b: jnp.einsum("...ji,...kj->...ki", a.mT, b.mT).mT)),
        "HIGHEST": Call(lambda x: _highest(x.a, x.b), entrywise=True),
        "jit HIGHEST": Call(_jitted(_highest), entrywise=True),
        "jit vmap": Call(_jitted(jax.vmap(fmm.matmul)), _STACKS),
    },
}
CALLS["triton"] = CALLS["torch"]
