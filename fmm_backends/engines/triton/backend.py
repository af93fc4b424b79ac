"""The Triton engine as a `Backend`. Triton is imported at the first product that it may take."""

import importlib.util
import os

from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.planner.problem import HOST, Problem
from fmm_backends.core.policy import Policy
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
    return [TritonPrices(problem, policy, machine, NAME).offer()]


def run(plan: Plan, product: Product) -> Outcome:
    try:
        driver = forks.undisturbed(importlib.import_module, f"{__package__}.driver")
    except ImportError as error:
        return Declined(f"{NO_TRITON} ({error})")
    outcome: Outcome = driver.run(plan, product)
    return outcome
