"""Fits the cost model's rates to this machine."""

import importlib
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import fmm_backends as fmm
from fmm_backends.core.dtypes import DTYPES, Matrix
from fmm_backends.core.kernels import PAIRED, PLAIN
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.planner.problem import Problem
from fmm_backends.core.planner.workspace import workspace_limit
from fmm_backends.engines.choice import make_plan
from fmm_backends.engines.staged import native
from fmm_backends.engines.staged.cost import Timing
from fmm_backends.machine import frameworks, profile
from fmm_backends.machine.rates import MEASURED_THREADS
from fmm_backends.machine.threads import thread_limit
from fmm_backends.tuning import racing, timing

_ROUNDS = 8
_SLOW_DTYPES = ("int32", "int64", "float16", "bfloat16")
_COMPLEX = {"float32": "complex64", "float64": "complex128"}
_TRIALS = ((1.5, 1.5, 1.5), (2, 2, 2), (3, 0.75, 3), (3, 3, 3), (4, 4, 4))  # times the base size
_WIDEST_CONTROL = 1.35  # the ratio of its interval's ends
_SATURATED = 0.75  # threads that move less than this share of their own rates have met a limit


class Disturbed(Exception):
    """The control, a product raced against itself, did not tie. So no figure can be trusted."""


Task = tuple[str, Callable[[], None]]


def time_phases(plan: fmm.Plan, a: Matrix, b: Matrix) -> list[float]:
    """The seconds that a plan for our kernel spends staging, multiplying and gathering."""
    c, threads = np.empty((len(a), b.shape[1]), a.dtype), plan.problem.threads or 1
    limit = workspace_limit(plan.problem, plan.policy)
    spent = native.multiply(plan.methods[0], a, b, c, threads, limit=limit)
    return [nanoseconds / 1e9 for nanoseconds in spent]


class Calibration:
    """Run every one of `tasks()` in order, then read `rates()`. `notes` tells what was measured."""

    def __init__(self, size: int | None = None) -> None:
        self._default, self._fitted = profile.untuned(), profile.untuned()
        self._threads = thread_limit()
        # Every thread gets as much work as it would on a machine of two.
        self._size = size or 64 * round(16 * (self._threads / 2) ** (1 / 3))
        self._stock: dict[str, tuple[Problem, float]] = {}  # their speed over our classical one
        self._portable: dict[str, float] = {}
        self._paired: dict[str, float] = {}
        self.notes: list[str] = []

    def tasks(self) -> Iterator[Task]:
        if self._default.native:
            yield "the engine's phases", self._time_phases
            yield "the paired kernel", self._time_paired
            for shape in _TRIALS:
                m, k, n = (int(x * self._size) for x in shape)
                yield f"the choice at {m}×{k}×{n}", partial(self._try_choice, m, k, n)
            for dtype in ("float32", "float64", *_SLOW_DTYPES):
                yield f"the frameworks in {dtype}", partial(self._time_frameworks, dtype)
        for framework, device, make in _devices(self._default):
            yield f"{framework} on {device}", partial(self._time_portable, framework, device, make)

    def _plan(self, problem: Problem, machine: Machine, levels: int | None) -> Plan:
        problem = problem._replace(threads=problem.threads or self._threads)
        policy = fmm.Policy("fast", levels=levels, engine="native", kernel="plain")
        return make_plan(problem, policy, machine)

    def _phase_rates(self, size: int, threads: int) -> list[float]:
        """What all threads stage, multiply and gather in a second, as the engine's clock has it."""
        plan = self._plan(
            Problem(size, size, size, "float32", frameworks.NUMPY, 1, threads), self._default, 2
        )
        groups = _timing(plan, self._default).grouping(plan.methods[0])
        assert groups
        a, b = timing.operands(size, size, size, "float32")
        _, *runs = (time_phases(plan, a, b) for _ in range(1 + _ROUNDS))
        amounts = groups.staged, 2 * size**3 * plan.tree.flop_fraction, groups.gathered
        phases = zip(amounts, zip(*runs, strict=True), strict=True)
        return [amount / statistics.median(seconds) for amount, seconds in phases]

    def _time_phases(self) -> None:
        rates = self._fitted.rates
        staged, flops, _ = self._phase_rates(2 * self._size, self._threads)
        rates["stage"], _, rates["gather"] = self._phase_rates(min(2 * self._size, 2048), 1)
        rates["scan"] = rates["gather"]
        is_saturated = staged < _SATURATED * self._threads * rates["stage"]
        rates["bandwidth"] = staged if is_saturated else max(rates["bandwidth"], 2 * staged)
        pace = flops / self._threads / rates["kernel.float32"]
        rates.update({x: rates[x] * pace for x in rates if x.startswith(("kernel.", "stock."))})

    def _time_paired(self) -> None:
        """Beside the plain one, in the phase that multiplies. An unclear gain counts as none."""
        size = self._size
        a, b = timing.operands(size, size, size, "float32")
        plans = [
            fmm.plan(size, size, size, "float32", fmm.Policy("fast", levels=0, kernel=x))
            for x in (PLAIN.name, PAIRED.name)
        ]
        rounds = ([time_phases(x, a, b)[1] for x in plans] for _ in range(8 * _ROUNDS))
        speed = racing.Ratio.of(plain / paired for plain, paired in rounds)
        self.notes.append(f"the paired kernel runs at {speed} of the plain one")
        self._paired = {"paired": speed.median if speed.low > 1 else min(speed.median, 1.0)}

    def _try_choice(self, m: int, k: int, n: int) -> None:
        """Goes back to the built-in rates for the engine if the fitted ones choose worse."""
        problem = Problem(m, k, n, "float32", frameworks.NUMPY)
        old, new = (self._plan(problem, x, None).tree for x in (self._default, self._fitted))
        if old == new:
            return
        a, b = timing.operands(m, k, n, "float32")
        run = {x: partial(fmm.matmul, a, b, fmm.Policy("fast", tree=x)) for x in (old, new)}
        speed = racing.race({old: run[old]}, {new: run[new]}, seconds=20).speed(new)
        self.notes.append(f"{m}×{k}×{n}: the fitted choice runs at {speed} of the built-in one")
        if speed.median < 1 - racing.PRECISION / 2:
            self._fitted = profile.untuned()
            self.notes.append("so the engine keeps its built-in rates")

    def _time_frameworks(self, dtype: str) -> None:
        size = self._size // 2 if dtype in _SLOW_DTYPES else 2 * self._size
        a, b = timing.operands(size, size, size, dtype)
        if DTYPES[dtype].kind == "integer":  # too large for any float kernel
            a, b = (x * (np.iinfo(dtype).max // 9) for x in (a, b))
        # NumPy has no fast product of these types on any machine.
        names = [x for x in timing.installed() if x != "numpy" or dtype not in _SLOW_DTYPES]
        theirs = {name: timing.product(name, a, b) for name in names}
        ours = {"ours": partial(fmm.matmul, a, b, fmm.Policy("fast", levels=0))}
        rounds = _ROUNDS if dtype in _SLOW_DTYPES else 2 * _ROUNDS
        race = self._steady_race(ours, theirs, rounds)
        for name in names:
            speed, problem = (
                race.speed(name),
                Problem(size, size, size, dtype, frameworks.named(name)),
            )
            self.notes.append(f"{name} {dtype} runs at {speed} of our classical product")
            self._stock[f"stock.{name}.{dtype}"] = problem, speed.median
        self.notes.append(f"  control: {race.control}")

    def _steady_race(
        self, ours: dict[str, Any], theirs: dict[str, Any], rounds: int
    ) -> racing.Race:
        """One in twenty fails by chance, so there are further tries, each longer."""
        for tries in (1, 2, 3):
            race = racing.race(ours, theirs, tries * rounds)
            if race.counts and race.control.high <= _WIDEST_CONTROL * race.control.low:
                return race
        raise Disturbed(f"the control ran at {race.control}")

    def _time_portable(self, framework: str, device: str, make: "_Maker") -> None:
        """Finds the least size at which one portable level pays, while a product is quick."""
        policy = fmm.Policy("accurate", levels=1, engine="portable")
        for size in (self._size << doublings for doublings in range(1, 5)):
            a, b = map(make, timing.operands(size, size, size, "float32"))
            stock = partial(_wait_for, a.__matmul__, b)
            ours = partial(_wait_for, partial(fmm.matmul, a, policy=policy), b)
            race = racing.race({"stock": stock}, {"ours": ours}, _ROUNDS)
            if race.counts and race.speed("ours").low > 1:
                self._portable[f"portable.{framework}.{device}"] = float(size)
                return
            if race.seconds("stock") > 0.05:
                return

    def rates(self) -> dict[str, float]:
        """Every rate, fitted to what was measured."""
        rates = dict(self._fitted.rates)
        # A framework's rate is set beside our own, measured in the same rounds.
        for name, (problem, speed) in self._stock.items():
            plan = self._plan(problem, self._fitted, 0)
            model = _timing(plan, self._fitted)
            wanted = model.seconds(plan.methods[0]) / speed
            rates[name] = model.stock_rate * model.stock / wanted
            if twin := _COMPLEX.get(problem.dtype):
                rates[f"stock.{problem.framework.name}.{twin}"] = rates[name]
        if self._default.native:
            rates["threads"] = max(MEASURED_THREADS, float(self._threads))
        return rates | self._paired | self._portable


def _timing(plan: Plan, machine: Machine) -> Timing:
    return Timing(plan.problem, plan.policy, machine, plan.engine)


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
            if device != "cuda":
                yield name, device, partial(library.as_tensor, device=device)
        if name == "jax" and library.default_backend() != "cpu":
            # As JAX names them when it lowers: "gpu" is "cuda" or "rocm" there.
            platform = importlib.import_module("jax.export").default_export_platform()
            if platform != "cuda":
                yield name, platform, library.device_put
