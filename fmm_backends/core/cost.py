"""Predicts how long a product takes: arithmetic, packing and write-back against the framework."""

import math
from collections.abc import Collection, Iterator
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmm_backends.core.catalogue import rules
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.machine import Machine
from fmm_backends.core.method import Method
from fmm_backends.core.policy import Policy
from fmm_backends.core.rule import Rule
from fmm_backends.core.schedule import size
from fmm_backends.core.tree import Tree

Floats = NDArray[np.float64]

_MOST_LEVELS = 4
_MARGIN = 1.03  # we take a product only if predicted to be this much faster
_OTHER_RULE_MARGIN = 1.02  # and leave Strassen's rule, the most stable, only for this much
_HELD = 0.25  # what adding a piece to its leaf's held sum costs, beside adding it to C
_FRESH = 32 << 20  # the allocator maps a result of this many bytes afresh every time

# Fitted on a Zen 3 and on a Skylake server core.
_ZEN = {"read": 16e9, "pack": 9e9, "write": 10e9, "scan": 22e9, "call": 800.0, "checks": 500.0}
_XEON = {"read": 6e9, "pack": 12e9, "write": 12e9, "scan": 14e9, "call": 1.5e3, "checks": 300.0}


class Problem(NamedTuple):
    """`batch` products of m×k by k×n. On `device` "cpu" they can be seen as NumPy arrays."""

    m: int
    k: int
    n: int
    dtype: str
    framework: str = "numpy"
    batch: int = 1
    threads: int | None = None
    device: str = "cpu"


def default_rates(vector_bytes: int, amd: bool, half_units: Collection[str]) -> dict[str, float]:
    """The model's constants for a machine that has not been tuned, per thread.

    - `kernel.<working dtype>`: the micro-kernel's operations per second;
    - `stock.<framework>.<dtype or kind>`: a framework's, on large products;
    - `read`, `pack`, `write`, `scan`: bytes per second of operand blocks summed, of panels filled,
      of blocks of C updated, and of operands checked;
    - `fault`: bytes per second of fresh memory in small pages, which torch's and JAX's results get;
    - `step`, `call`, `checks`: how many empty steps, products and guards would fit in a second;
    - `portable.<framework>.<device>`: from what size one level pays there. No default.

    `half_units` names the half-precision dtypes that the processor multiplies directly.
    """
    # A core that runs wider vectors runs them at a lower clock, or in two halves.
    single = 92e9 if vector_bytes >= 32 else 23e9
    rates = {
        "kernel.float32": single,
        "kernel.float64": single / 2,
        "kernel.int32": single / 3,
        "kernel.int64": single / 8,
        **(_ZEN if amd else _XEON),
        "fault": 2e9,
        "step": 100e3,
        "stock.numpy.integer": 1e9,
        "stock.numpy.float16": 0.3e9,
        "stock.torch.integer": 5e9,
        "stock.jax.integer": 8e9,
    }
    shares = {"numpy": 0.89, "torch": 0.72 if amd else 0.93, "jax": 0.85}
    if vector_bytes == 32:  # the libraries' AVX2 kernels come closer to the peak, on any make
        shares = {"numpy": 0.96, "torch": 0.9, "jax": 0.85}
    for framework, share in shares.items():
        for dtype in ("float32", "float64", "complex64", "complex128", "bfloat16", "float16"):
            rate = share * rates[f"kernel.{DTYPES[dtype].working}"]
            if dtype in half_units and framework != "numpy":
                rate *= 2
            elif DTYPES[dtype].itemsize == 2 and framework == "torch":
                rate /= 3  # it emulates them, where JAX converts the operands
            rates.setdefault(f"stock.{framework}.{dtype}", rate)
    return rates


class Timing:
    """Predicted times for one problem, under one policy's checks, on one engine."""

    def __init__(self, problem: Problem, policy: Policy, machine: Machine, engine: str) -> None:
        self._problem, self._policy, self._machine = problem, policy, machine
        self._engine, self._rates = engine, machine.rates
        self._dtype = DTYPES[problem.dtype]
        self._threads = problem.threads or 1

    @property
    def stock_rate(self) -> float:
        """The framework's rate for this dtype or else its kind; NumPy's for other libraries."""
        whose, which = (self._problem.framework, "numpy"), (self._dtype.name, self._dtype.kind)
        keys = (f"stock.{who}.{what}" for who in whose for what in which)
        return next(self._rates[key] for key in keys if key in self._rates)

    @cached_property
    def stock(self) -> float:
        """Seconds for the framework's own product of one pair of matrices."""
        (m, k, n, name, framework), rates = self._problem[:5], self._rates
        flops = 2 * m * k * n * (4 if self._dtype.kind == "complex" else 1)
        serial = framework == "numpy" and (self._dtype.kind == "integer" or name == "float16")
        operands, result = self._dtype.itemsize * (m + n) * k, self._dtype.itemsize * m * n
        traffic = operands / rates["pack"] + result / rates["write"]
        if framework in ("torch", "jax") and result >= _FRESH:
            traffic += result / rates["fault"]
        return (flops / self.stock_rate + traffic) / (1 if serial else self._threads)

    @property
    def why_not(self) -> str:
        """Why no tree need be considered, or "" if some should be."""
        if self._engine == "portable":
            return "" if self._portable_levels else "the portable engine would not be faster"
        is_small = self.stock < 1.5 / self._rates["call"] or 1 in self._problem[:3]
        return "too small to gain" if is_small else ""

    @property
    def _portable_levels(self) -> int:
        m, k, n, _, framework, _, _, device = self._problem
        least = self._rates.get(f"portable.{framework}.{device}", math.inf)
        if self._dtype.kind == "integer" or min(m, k, n) < least:
            return 0
        return min(_MOST_LEVELS, 1 + int(math.log2(min(m, k, n) / least)))

    def pays(self, method: Method) -> bool:
        """Whether `method` is predicted to beat the framework clearly."""
        if self._engine == "portable":
            return 0 < method.tree.levels <= self._portable_levels
        return self.seconds(method) * _MARGIN < self.stock

    def seconds(self, method: Method) -> float:
        """The native engine's time for one pair of matrices."""
        return sum(self.costs(method).values())

    def costs(self, method: Method) -> dict[str, float]:
        """That time, split by the rate that governs each part."""
        counts = np.array([*method.tree.grid, *size(method.tree)], dtype=float)
        return {name: float(x) for name, x in self._costs(counts, method.products).items()}

    def ranked(self) -> Iterator[Method]:
        """Methods from the fastest to the slowest. The classical one is among them."""
        products = 3 if self._dtype.kind == "complex" else 1
        classical = Method.classical(self._dtype)
        if self._engine == "portable":
            for levels in range(max(1, self._portable_levels), 0, -1):
                yield Method(_tree((rules()["strassen"],) * levels), products)
            yield classical
            return
        stacks, counts, handicap = _candidates(self._dtype.kind == "integer")
        times = sum(self._costs(counts, products).values()) * handicap
        plain = self.seconds(classical)
        for index in np.argsort(times, kind="stable"):
            if times[index] >= plain:
                break
            yield Method(_tree(stacks[index]), products)
        yield classical

    def _costs(self, counts: Floats, products: int) -> dict[str, Floats]:
        (m, k, n), machine, dtype = self._problem[:3], self._machine, self._dtype
        gm, gk, gn, leaves, a_terms, b_terms, c_terms = counts.T
        working = DTYPES[dtype.working].itemsize
        rows, lanes = machine.tile[0], machine.tile[1] // working
        depth = np.ceil(k / gk)
        height, width = np.ceil(m / gm / rows) * rows, np.ceil(n / gn / lanes) * lanes
        pieces = np.ceil(depth / machine.depth)
        a_size = height * depth * np.ceil(width / machine.side)
        b_size = width * depth * np.ceil(height / machine.side)
        visits = c_terms + _HELD * leaves * (pieces - 1)
        share, is_fast = products / self._threads, (leaves > 1) | (products == 3)
        # Every preset reads the operands once. Moments are slower, and real data needs more passes.
        guarded = self._policy.accuracy != "fast" and dtype.kind != "integer"
        amounts = {
            f"kernel.{dtype.working}": share * leaves * 2 * height * depth * width,
            "read": share * (a_terms * a_size + b_terms * b_size) * dtype.itemsize,
            "pack": share * leaves * (a_size + b_size) * working,
            "write": share * visits * height * width * working * min(products, 2),
            "step": products * leaves * pieces * (1 + math.log2(self._threads)),
            "scan": is_fast * (1 + guarded) * (m + n) * k * dtype.itemsize / self._threads,
            "checks": is_fast * guarded,
            "call": 1,
        }
        return {name: amount / self._rates[name] for name, amount in amounts.items()}


@cache
def _tree(stack: tuple[Rule, ...]) -> Tree:
    return Tree.balanced(stack) if stack else Tree.leaf()


@cache
def _candidates(integral: bool) -> tuple[list[tuple[Rule, ...]], Floats, Floats]:
    """Stacks of Strassen's rule with at most one other, their grids and sizes, and handicaps."""
    strassen = rules()["strassen"]
    fast = (rule for rule in rules().values() if rule.rank < math.prod(rule.shape))
    sparsest: dict[tuple[int, ...], Rule] = {}
    for rule in sorted(fast, key=lambda rule: (rule.rank, rule.nnz, rule.E)):
        if rule.shape != strassen.shape and (rule.is_integral or not integral):
            sparsest.setdefault(rule.shape, rule)
    own = {
        rule: np.array([*rule.shape, *size(Tree(rule))]) for rule in (strassen, *sparsest.values())
    }
    stacks = [(strassen,) * levels for levels in range(_MOST_LEVELS + 1)]
    handicap = [1.0] * len(stacks)
    stacks += [(rule, *stack) for rule in sparsest.values() for stack in stacks[: _MOST_LEVELS - 1]]
    handicap += [_OTHER_RULE_MARGIN] * (len(stacks) - len(handicap))
    counts = [math.prod((own[rule] for rule in stack), start=np.ones(7)) for stack in stacks]
    return stacks, np.array(counts), np.array(handicap)
