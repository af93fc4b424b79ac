"""Decides from shapes alone which engine and which tree a product gets."""

from dataclasses import dataclass
from functools import lru_cache

from fmm_backends.core import cost
from fmm_backends.core.catalogue import rules
from fmm_backends.core.cost import Problem
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.machine import Machine
from fmm_backends.core.method import Method
from fmm_backends.core.policy import Policy
from fmm_backends.core.tree import Tree

__all__ = ["Plan", "Problem", "make_plan"]

NO_ENGINE = "the compiled engine is not installed"
_BLAS_CHAIN = 512  # the guard's guess at the longest run that a library's product accumulates


@dataclass(frozen=True)
class Plan:
    """How a product of a given shape and dtype will run, before its data is seen.

    Attributes:
        engine: "native", "portable", or "framework" for a product that is left alone.
        reason: why it runs that way.
    """

    problem: Problem
    policy: Policy
    engine: str
    reason: str
    methods: tuple[Method, ...] = (Method(Tree.leaf()),)  # the first, then ever shallower ones
    chain: int = _BLAS_CHAIN
    classical_pays: bool = False  # whether our own classical product beats the framework's

    @property
    def tree(self) -> Tree:
        return self.methods[0].tree

    @property
    def levels(self) -> int:
        return self.tree.levels

    @property
    def error_factor(self) -> float:
        """F in max|Ĉ − C| ≤ F·u·max|A|·max|B|, for the engine's own order of operations."""
        k, dtype = self.problem.k, DTYPES.get(self.problem.dtype, DTYPES["float64"])
        return self.methods[0].error_factor(
            k, dtype, self.chain if self.engine == "native" else None
        )

    def __repr__(self) -> str:
        m, k, n, dtype = self.problem[:4]
        three = ", three real products" if self.methods[0].products == 3 else ""
        lines = {
            "engine": self.engine,
            "levels": f"{self.levels}{three}",
            "tree": self.tree,
            "error factor": f"{self.error_factor:.3g}",
            "reason": self.reason,
        }
        table = (f"  {name:<14}{value}" for name, value in lines.items())
        return "\n".join([f"Plan for {m}×{k}×{n} {dtype} under {self.policy}", *table])


@lru_cache(maxsize=2048)
def make_plan(problem: Problem, policy: Policy, machine: Machine) -> Plan:
    """The plan for `problem`, whose `threads` must be known."""

    def left_alone(reason: str) -> Plan:
        dtype = DTYPES.get(problem.dtype, DTYPES["float64"])
        return Plan(problem, policy, "framework", reason, (Method.classical(dtype),))

    if problem.dtype not in DTYPES:
        return left_alone(f"dtype {problem.dtype} is not supported")
    obstacle = _obstacle_to_native(problem, machine)
    if obstacle and policy.engine == "native":
        return left_alone(obstacle)
    engine = "portable" if obstacle or policy.engine == "portable" else "native"
    chain = machine.chain if engine == "native" else _BLAS_CHAIN
    timing = cost.Timing(problem, policy, machine, engine)

    def is_allowed(method: Method) -> bool:
        return _is_within_growth(method, problem, policy, chain if engine == "native" else None)

    forced = _forced_method(problem, policy)
    if forced:
        if DTYPES[problem.dtype].kind == "integer" and not forced.tree.is_integral:
            return left_alone("the tree has fractions, which are not exact on integers")
        methods = tuple(filter(is_allowed, _ladder(forced)))
        if not methods:
            return left_alone("max_growth admits no level of the forced tree")
        reason = "forced by the policy" if methods[0] == forced else "depth lowered by max_growth"
    else:
        if policy.engine == "auto" and timing.why_not:
            return left_alone(_with(timing.why_not, obstacle))
        best = next(filter(is_allowed, timing.ranked()))
        if policy.engine == "auto" and not timing.pays(best):
            return left_alone(_with("the framework is predicted to be as fast", obstacle))
        methods = (best, *filter(timing.pays, _ladder(best)[1:]))
        reason = _why_chosen(best)
    classical_pays = engine == "native" and timing.pays(Method.classical(DTYPES[problem.dtype]))
    reason = _with(reason, obstacle if policy.engine == "auto" else None)
    return Plan(problem, policy, engine, reason, methods, chain, classical_pays)


def _with(reason: str, obstacle: str | None) -> str:
    return f"{reason}; {obstacle}" if obstacle else reason


def _obstacle_to_native(problem: Problem, machine: Machine) -> str | None:
    if not machine.native:
        return NO_ENGINE
    return None if problem.device == "cpu" else "the native engine cannot reach these arrays"


def _why_chosen(method: Method) -> str:
    if method.is_classical:
        return "a classical product is predicted to be fastest"
    return "predicted to be fastest" + ", with three real products" * (method.products == 3)


def _forced_method(problem: Problem, policy: Policy) -> Method | None:
    tree = policy.tree
    if tree is None and policy.levels is not None:
        tree = _strassen(policy.levels)
    if tree is None:
        return None
    dtype = DTYPES[problem.dtype]
    if tree.levels == 0:
        return Method.classical(dtype)
    return Method(tree, 3 if dtype.kind == "complex" else 1)


@lru_cache
def _strassen(levels: int) -> Tree:
    return Tree.balanced(rules()["strassen"], levels)


@lru_cache(maxsize=256)
def _ladder(method: Method) -> tuple[Method, ...]:
    below = method.shallower()
    return (method, *(_ladder(below) if below else ()))


def _is_within_growth(method: Method, problem: Problem, policy: Policy, chain: int | None) -> bool:
    dtype = DTYPES[problem.dtype]
    if policy.max_growth is None or method.is_classical or dtype.kind == "integer":
        return True
    classical = Method.classical(dtype).error_factor(problem.k, dtype, None)
    return method.error_factor(problem.k, dtype, chain) <= policy.max_growth * classical
