"""Fits the cost model's rates to this machine."""

import importlib
import math
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import fmm_backends as fmm
from fmm_backends import native
from fmm_backends.core.cost import Problem, Timing
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.machine import Machine
from fmm_backends.tuning import profile, timing

_ROUNDS = 3
_SHAPES = ((2, 2, 2), (3, 0.5, 3), (0.5, 4, 0.5))  # in units of the base size
_SLOW_DTYPES = ("int32", "int64", "float16", "bfloat16")
_COMPLEX = {"float32": "complex64", "float64": "complex128"}
_PULL = 0.15  # towards the defaults, which keeps noise out of the rates that a run barely shows

Task = tuple[str, Callable[[], None]]


class Calibration:
    """Run every one of `tasks()`, then read `rates()`."""

    def __init__(self, size: int | None = None) -> None:
        self._machine = profile.untuned()
        self._threads = native.thread_limit()
        # Every thread gets as much work as it would on a machine of two.
        self._size = size or 64 * round(16 * (self._threads / 2) ** (1 / 3))
        self._runs: list[tuple[dict[str, float], float]] = []  # predicted costs, and seconds
        self._stock: dict[str, tuple[Problem, float]] = {}  # our classical time over theirs
        self._portable: dict[str, float] = {}

    def tasks(self) -> Iterator[Task]:
        if self._machine.native:
            for dtype in ("float32", "float64"):
                for shape in _SHAPES:
                    m, k, n = (int(x * self._size) for x in shape)
                    yield f"{m}×{k}×{n} {dtype}", partial(self._time_depths, m, k, n, dtype)
            for dtype in ("float32", "float64", *_SLOW_DTYPES):
                yield f"the frameworks in {dtype}", partial(self._time_frameworks, dtype)
        for framework, device, make in _devices(self._machine):
            yield f"{framework} on {device}", partial(self._time_portable, framework, device, make)

    def _timing(self, problem: Problem, machine: Machine) -> Timing:
        return Timing(
            problem._replace(threads=self._threads), fmm.Policy("fast"), machine, "native"
        )

    def _time_depths(self, m: int, k: int, n: int, dtype: str) -> None:
        a, b = timing.operands(m, k, n, dtype)
        policies = [fmm.Policy("fast", levels=levels) for levels in range(4)]
        seconds = timing.interleaved({x: partial(fmm.matmul, a, b, x) for x in policies}, _ROUNDS)
        model = self._timing(Problem(m, k, n, dtype), self._machine)
        for policy, measured in seconds.items():
            self._runs.append((model.costs(fmm.plan(m, k, n, dtype, policy).methods[0]), measured))

    def _time_frameworks(self, dtype: str) -> None:
        size = self._size // 2 if dtype in _SLOW_DTYPES else 2 * self._size
        a, b = timing.operands(size, size, size, dtype)
        if DTYPES[dtype].kind == "integer":  # too large for any float kernel
            a, b = (x * (np.iinfo(dtype).max // 9) for x in (a, b))
        # NumPy has no fast product of these types on any machine.
        frameworks = [x for x in timing.installed() if x != "numpy" or dtype not in _SLOW_DTYPES]
        contestants = {name: timing.product(name, a, b) for name in frameworks}
        contestants["ours"] = partial(fmm.matmul, a, b, fmm.Policy("fast", levels=0))
        seconds = timing.interleaved(contestants, _ROUNDS)
        for name in frameworks:
            problem = Problem(size, size, size, dtype, name)
            self._stock[f"stock.{name}.{dtype}"] = problem, seconds["ours"] / seconds[name]

    def _time_portable(self, framework: str, device: str, make: "_Maker") -> None:
        """Finds the least size at which one portable level pays, while a product is quick."""
        policy = fmm.Policy("accurate", levels=1, engine="portable")
        for size in (self._size << doublings for doublings in range(1, 5)):
            a, b = map(make, timing.operands(size, size, size, "float32"))
            products = {"stock": a.__matmul__, "ours": partial(fmm.matmul, a, policy=policy)}
            waits = {name: partial(_wait_for, product, b) for name, product in products.items()}
            seconds = timing.interleaved(waits, _ROUNDS)
            if 1.05 * seconds["ours"] < seconds["stock"]:
                self._portable[f"portable.{framework}.{device}"] = float(size)
                return
            if seconds["stock"] > 0.05:
                return

    def rates(self) -> dict[str, float]:
        """Every rate, fitted to what was measured."""
        machine = profile.untuned()
        slowdowns = _fit(self._runs)
        for name in machine.rates:  # what was not timed is taken to go as the float32 kernel does
            machine.rates[name] /= slowdowns.get(name, slowdowns.get("kernel.float32", 1.0))
        # A framework's rate is set beside our own, measured in the same moment.
        for name, (problem, speed) in self._stock.items():
            model = self._timing(problem, machine)
            wanted = model.seconds(fmm.plan(*problem[:4], fmm.Policy(levels=0)).methods[0]) / speed
            machine.rates[name] = model.stock_rate * model.stock / wanted
            if twin := _COMPLEX.get(problem.dtype):
                machine.rates[f"stock.{problem.framework}.{twin}"] = machine.rates[name]
        return {**machine.rates, **self._portable}


def _fit(runs: list[tuple[dict[str, float], float]]) -> dict[str, float]:
    """By how much to multiply each cost, for the least relative error in the runs' times."""
    if not runs:
        return {}
    names = sorted({name for costs, _ in runs for name in costs})
    shares = np.array([[costs.get(name, 0) / seconds for name in names] for costs, seconds in runs])
    prior = -math.log(statistics.median(shares.sum(1)))
    logs, pull = np.full(len(names), prior), _PULL * np.eye(len(names))
    for _ in range(20):  # Gauss–Newton in the logarithms, which keeps every rate positive
        slopes = shares * np.exp(logs)
        residuals = np.concatenate([1 - slopes.sum(1), _PULL * (prior - logs)])
        logs += np.clip(np.linalg.lstsq(np.vstack([slopes, pull]), residuals)[0], -0.5, 0.5)
    return dict(zip(names, np.exp(logs).tolist(), strict=True))


_Maker = Callable[[Any], Any]


def _wait_for(product: Callable[[Any], Any], b: Any) -> float:
    return float(product(b)[0, 0])  # reading an entry waits for the device


def _devices(machine: Machine) -> Iterator[tuple[str, str, _Maker]]:
    """Each framework's devices that only the portable engine serves, and how to put data there."""
    for name in timing.installed():
        library = importlib.import_module(name)
        if not machine.native:
            yield name, "xla" if name == "jax" else "cpu", partial(timing.to_framework, name)
        if name == "torch" and library.accelerator.is_available():
            device = library.accelerator.current_accelerator().type
            yield name, device, partial(library.as_tensor, device=device)
        if name == "jax" and library.default_backend() != "cpu":
            # As JAX names them when it lowers: "gpu" is "cuda" or "rocm" there.
            yield (
                name,
                importlib.import_module("jax.export").default_export_platform(),
                library.device_put,
            )
