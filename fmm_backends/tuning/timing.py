"""Contestants for a race: operands, and their product in each framework.

The benchmarks link to this file and run it against every release, so it uses the public API alone.
"""

import importlib
import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ml_dtypes  # noqa: F401, as it teaches NumPy the name "bfloat16"
import numpy as np
from numpy.typing import NDArray

import fmm_backends as fmm

from .racing import Contestant

FRAMEWORKS = ("numpy", "torch", "jax")
QUEUED = 10


def installed() -> list[str]:
    """The frameworks that can be imported."""
    return [name for name in FRAMEWORKS if importlib.util.find_spec(name)]


def operands(
    m: int, k: int, n: int, dtype: str, seed: int = 0
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Gaussian matrices, or for an integer dtype, entries from 0 to 9."""
    rng, kind = np.random.default_rng(seed), np.dtype(dtype).kind

    def draw(*shape: int) -> NDArray[Any]:
        if kind in "iub":
            return rng.integers(10, size=shape).astype(dtype)
        x = rng.standard_normal(shape)
        return (x + 1j * rng.standard_normal(shape) if kind == "c" else x).astype(dtype)

    return draw(m, k), draw(k, n)


def to_framework(framework: str, x: NDArray[Any]) -> Any:
    """The same values on the framework's CPU device, and the same strides where it has any."""
    if framework == "numpy":
        return x
    library = importlib.import_module(framework)
    if framework == "jax":
        with library.enable_x64(True):
            return library.device_put(x, library.devices("cpu")[0])
    if x.dtype.name == "bfloat16":
        return library.from_numpy(x.view(np.int16)).view(library.bfloat16)
    return library.from_numpy(x)


def product(framework: str, a: NDArray[Any], b: NDArray[Any]) -> Contestant:
    """A call that computes `a @ b` in a framework, under whatever scope is then in force."""
    x, y = to_framework(framework, a), to_framework(framework, b)
    return awaited(framework, lambda: x @ y)


def awaited(framework: str, work: Contestant) -> Contestant:
    """The same call, which in JAX keeps float64 and waits for its result."""
    if framework != "jax":
        return work
    jax = importlib.import_module("jax")

    def wait() -> Any:
        with jax.enable_x64(True):
            return jax.block_until_ready(work())

    return wait


def queued(work: Contestant, device: str, calls: int = QUEUED) -> Contestant:
    """So many calls on one of torch's devices, and then a wait, so that Python's share counts."""
    torch = importlib.import_module("torch")

    def run() -> Any:
        for _ in range(calls):
            result = work()
        if device != "cpu":
            torch.accelerator.synchronize(device)
        return result

    return run


def under(policy: fmm.Policy | str, contestant: Contestant) -> Contestant:
    """The contestant, run inside a scope."""
    return fmm.enable(policy)(contestant)


@contextmanager
def expecting(policy: fmm.Policy | str, levels: int = 1) -> Iterator[fmm.Report]:
    """A scope that fails unless some call in it ran on our engines with at least `levels`."""
    with fmm.enable(policy) as report:
        yield report
    records = [*report.products, *getattr(report, "linalg", ())]
    if not any(x.engine != "framework" and x.levels >= levels for x in records):
        raise RuntimeError(f"the fast path did not run:\n{report}")
