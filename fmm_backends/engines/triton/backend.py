"""The Triton engine as a `Backend`. Triton is imported at the first product that it may take."""

import importlib.util
import os
from contextlib import suppress
from functools import cache
from types import ModuleType

from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.planner.problem import HOST, Problem
from fmm_backends.core.policy import Policy
from fmm_backends.engines.cards import registry
from fmm_backends.engines.cards.prices import is_worth_a_card
from fmm_backends.engines.outcome import Declined, Outcome
from fmm_backends.engines.product import Product
from fmm_backends.engines.triton.prices import TritonPrices
from fmm_backends.machine import forks

NAME = "triton"
NO_TRITON = 'the GPU engine needs Triton 3.6 or newer: pip install "fmm_backends[gpu]"'


def obstacle(problem: Problem, machine: Machine) -> str | None:
    is_simulated = problem.device == HOST and os.environ.get("TRITON_INTERPRET") == "1"
    if problem.framework.name != "torch" or not (problem.device.kind == "cuda" or is_simulated):
        return "the GPU engine takes only torch's tensors on a CUDA device"
    dtype = DTYPES[problem.dtype]
    if dtype.kind == "integer" or dtype.itemsize == 2:
        return f"the GPU engine has nothing for {dtype.name}"
    return None if importlib.util.find_spec("triton") else NO_TRITON


def offers(problem: Problem, policy: Policy, machine: Machine) -> list[Plan]:
    if is_worth_a_card(problem) and not registry.known(NAME, problem) and registry.stored():
        with suppress(ImportError):
            _load("card").recall(problem.device)
    return [TritonPrices(problem, policy, machine, NAME).offer()]


def run(plan: Plan, product: Product) -> Outcome:
    try:
        driver = _load("driver")
    except ImportError as error:
        return Declined(f"{NO_TRITON} ({error})")
    outcome: Outcome = driver.run(plan, product)
    return outcome


@cache
def _load(name: str) -> ModuleType:
    return forks.undisturbed(importlib.import_module, f"{__package__}.{name}")
