"""Side-by-side timing that holds up on a noisy machine."""

import importlib
import importlib.util
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

import fmm_backends as fmm
from fmm_backends.adapters import FRAMEWORKS
from fmm_backends.core.dtypes import DTYPES, Array
from fmm_backends.host import Matrix

SETTLE = 0.15  # seconds, for the spinning threads of the last contestant to go to sleep

Contestant = Callable[[], object]


def installed() -> list[str]:
    """The frameworks that can be imported."""
    return [name for name in FRAMEWORKS if importlib.util.find_spec(name)]


def interleaved(contestants: Mapping[Any, Contestant], rounds: int = 5) -> dict[Any, float]:
    """Each contestant's median time, after one untimed round. They take turns in every round."""
    times: dict[Any, list[float]] = {name: [] for name in contestants}
    for _ in range(1 + rounds):
        for name, contestant in contestants.items():
            time.sleep(SETTLE)
            began = time.perf_counter()
            result = contestant()
            times[name].append(time.perf_counter() - began)
            del result  # allocating it is timed, and freeing it is not
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def operands(m: int, k: int, n: int, dtype: str, seed: int = 0) -> tuple[Matrix, Matrix]:
    """Gaussian matrices, or for an integer dtype, entries from 0 to 9."""
    rng, kind = np.random.default_rng(seed), DTYPES[dtype].kind
    if dtype == "bfloat16":
        importlib.import_module("ml_dtypes")  # which teaches NumPy the name

    def draw(*shape: int) -> Matrix:
        if kind == "integer":
            return rng.integers(10, size=shape).astype(dtype)
        x = rng.standard_normal(shape)
        return (x + 1j * rng.standard_normal(shape) if kind == "complex" else x).astype(dtype)

    return draw(m, k), draw(k, n)


def to_framework(framework: str, x: Matrix) -> Array:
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


def product(framework: str, a: Matrix, b: Matrix) -> Contestant:
    """A call that computes `a @ b` in a framework, under whatever scope is then in force."""
    x, y = to_framework(framework, a), to_framework(framework, b)
    if framework != "jax":
        return lambda: x @ y
    jax = importlib.import_module("jax")

    def wait_for_product() -> Array:
        with jax.enable_x64(True):
            return (x @ y).block_until_ready()

    return wait_for_product


def under(policy: fmm.Policy | str, contestant: Contestant) -> Contestant:
    """The contestant, run inside a scope."""
    return fmm.enable(policy)(contestant)


@contextmanager
def expecting(policy: fmm.Policy | str, levels: int = 1) -> Iterator[fmm.Report]:
    """A scope that fails unless some product in it ran on our engines with at least `levels`."""
    with fmm.enable(policy) as report:
        yield report
    if not any(x.engine != "framework" and x.levels >= levels for x in report.products):
        raise RuntimeError(f"the fast path did not run:\n{report}")
