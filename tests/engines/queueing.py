"""An engine made by the recipe in docs/architecture.md. A thread is its device.

Its kernel multiplies float32 from two float16 pieces, in chains whose sums are chopped.
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import ClassVar

import array_api_strict as xp
import numpy as np

from fmm_backends.core.guard import Verdict
from fmm_backends.core.kernels import Plain
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.tree import Tree
from fmm_backends.engines.outcome import Declined, Done, Queued
from fmm_backends.engines.table import Engine

NAME, SECONDS = "queueing", 0.25
DEVICE, HOST = xp.Device("device1"), xp.Device("CPU_DEVICE")
ROW = Engine(__name__, "a thread", f"device {DEVICE}", stages=True, kernels=("pieces",))

may_work = threading.Event()
_device = ThreadPoolExecutor(1)


@dataclass(frozen=True)
class Pieces(Plain):
    name: ClassVar[str] = "pieces"
    splitting: ClassVar[int] = 12  # 4 for each operand's 22 bits, and 4 for the dropped lo·lo
    truncation: ClassVar[int] = 2
    chain: int = 64

    def multiply(self, a, b):
        """For entries of ordinary size, which need no scaling."""
        (a_hi, a_lo), (b_hi, b_lo), total = _split(a), _split(b), np.float32(0)
        for chains in self.chains(len(b)):
            piece = np.float32(0)
            for chain in chains:
                running = 0
                for i in chain:
                    term = a_hi[:, [i]] * (b_hi[i] + b_lo[i]) + a_lo[:, [i]] * b_hi[i]
                    running = _chopped(running + term)
                piece = piece + running.astype("f")
            total = total + piece
        return total


def _split(x):
    hi = x.astype("e").astype("d")
    return hi, ((x - hi) * 2048).astype("e").astype("d") / 2048


def _chopped(x):
    return (x.view("u8") >> 29 << 29).view("d")


def obstacle(problem, machine):
    return None if problem.device.kind == ROW.device else "it is on another device"


def offers(problem, policy, machine):
    if problem.dtype != "float32" or problem.batch > 1:
        return [Plan.left_alone(problem, policy, "it has one float32 product")]
    return [Plan(problem, policy, NAME, "offered", (Method(Tree.leaf(), 1, Pieces()),), speedup=3)]


def run(plan, product):
    if plan.problem.k < 16:
        return Declined("it is out of memory")
    a, b = (np.from_dlpack(x.to_device(HOST)) for x in (product.a, product.b))
    c, (method,) = np.full((len(a), b.shape[1]), np.nan, "f"), plan.methods
    result = xp.asarray(c, device=DEVICE)

    def work():
        assert may_work.wait(60)
        c[...] = method.kernel.multiply(a, b)
        return Done(result, NAME, Verdict(method), "done later", 2 * SECONDS), SECONDS

    return Queued(result, _device.submit(work).result)
