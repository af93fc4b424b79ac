"""The engines by name. It imports none of them until it is asked to, so any layer may read it."""

from __future__ import annotations

import importlib
from functools import cache
from typing import TYPE_CHECKING, NamedTuple, Protocol, cast

if TYPE_CHECKING:
    from fmm_backends.core.planner.machine import Machine
    from fmm_backends.core.planner.plan import Plan
    from fmm_backends.core.planner.problem import Problem
    from fmm_backends.core.policy import Policy
    from fmm_backends.engines.outcome import Outcome
    from fmm_backends.engines.product import Product


class Backend(Protocol):
    """An engine's module."""

    def obstacle(self, problem: Problem, machine: Machine) -> str | None:
        """Why it cannot reach such arrays at all, if it cannot."""

    def offers(self, problem: Problem, policy: Policy, machine: Machine) -> list[Plan]:
        """At least one plan with its predicted speed-up. One may leave the product alone."""

    def run(self, plan: Plan, product: Product) -> Outcome:
        """Carries out one of its plans. Unless it has multiplied, no input has changed."""


class Engine(NamedTuple):
    """One name that a policy may ask for and a record may show.

    Attributes:
        module: that of its `Backend`.
        label: what a printed report calls it.
        device: the kind of device whose products it is asked about; None for any. On "cpu" it
            works on NumPy views, with this process's cores.
        stages: whether it sums a tree's blocks in loops of its own, in an order that is known.
            Otherwise it recurses in the framework's operations, and has that one's arithmetic.
        kernels: those of its own.
        framework: the only one whose arrays it takes, as they are; None for any.
    """

    module: str
    label: str
    device: str | None = None
    stages: bool = False
    kernels: tuple[str, ...] = ()
    framework: str | None = None


_STAGED = f"{__package__}.staged.backend"

# A product goes to the first backend that can reach its arrays, unless the policy names an engine.
ENGINES = {
    "native": Engine(_STAGED, "our kernel", "cpu", stages=True, kernels=("plain", "paired")),
    "blas": Engine(_STAGED, "framework's kernel", "cpu", stages=True),
    "triton": Engine(f"{__package__}.triton.backend", "cuBLAS", "cuda", True, ("split",), "torch"),
    "portable": Engine(f"{__package__}.portable.backend", "array API", kernels=("split",)),
}


def serving(device: str, framework: str | None = None) -> list[str]:
    """The engines for a kind of device. No other is imported on its account."""
    rows = ENGINES.items()
    return [
        x for x, row in rows if row.device in (device, None) and row.framework in (framework, None)
    ]


@cache
def backend(engine: str) -> Backend:
    return cast(Backend, importlib.import_module(ENGINES[engine].module))


def with_kernel(kernel: str) -> str:
    """The engine that has it."""
    return next(name for name, engine in ENGINES.items() if kernel in engine.kernels)
