"""Decides from shapes alone which engine and which tree a product gets."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.kernels import LIBRARY, PLAIN
from fmm_backends.core.planner import cost
from fmm_backends.core.planner.cost import Problem
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.planner.method import Method
from fmm_backends.core.policy import Policy
from fmm_backends.core.routes import Engine, Reason
from fmm_backends.core.rules.catalogue import rules
from fmm_backends.core.text import printable
from fmm_backends.core.tree import Tree

__all__ = ["Plan", "Problem", "make_plan"]

NO_ENGINE = "the compiled engine is not installed"
_AS_FAST = "the framework is predicted to be as fast"
_WORTH_A_LOOK, _SHORTEST_STRUCTURED = 5e-3, 64  # seconds for the framework; entries in a side
_FRACTIONS = "the tree has fractions, which are not exact on integers"


@dataclass(frozen=True)
class Plan:
    """How a product of a given shape and dtype will run, before its data is seen.

    `fmm.plan` makes one. Print it for a table.

    Attributes
    ----------
    engine : str
        "native" for the staged engine with our kernel, "blas" for it with the framework's,
        "portable", or "framework" for a product that is left alone.
    kernel : str or None
        Which of our kernels multiplies the leaves, if one does: "plain" or "paired".
    reason : str
        Why it runs that way.
    tree : Tree
    levels : int
        The recursion tree, and its depth.
    speedup : float or None
        The framework's predicted time over ours, where there is a prediction.
    workspace : int
        The bytes that it needs beyond its operands and result.
    error_factor : float
        F in max|Ĉ − C| ≤ F·u·max|A|·max|B|, for the engine's own order of operations.

    Examples
    --------
    >>> import fmm_backends as fmm
    >>> plan = fmm.plan(512, 512, 512, "float32", fmm.Policy(levels=1))
    >>> plan.levels, plan.reason
    (1, 'forced by the policy')
    """

    problem: Problem
    policy: Policy
    engine: Engine
    reason: str
    methods: tuple[Method, ...] = (Method(Tree.leaf()),)  # the first, then those to fall back on
    classical_pays: bool = False  # whether our own classical product beats the framework's
    speedup: float | None = None
    workspace: int = 0
    kernel_speedup: float = 0.0  # that of our classical product, if structure is worth a look
    worth_two_passes: tuple[Method, ...] = ()  # of the guard

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, engine=(engine := Engine(state["engine"])))
        if engine is not Engine.NATIVE:  # stored methods may lack a kernel
            vars(self).update(methods=tuple(x.on(LIBRARY) for x in self.methods))

    @property
    def kernel(self) -> str | None:
        return self.methods[0].kernel.name

    @property
    def classical(self) -> Method:
        """The classical product on this engine."""
        return Method.classical(DTYPES[self.problem.dtype], PLAIN if self.kernel else LIBRARY)

    @property
    def tree(self) -> Tree:
        return self.methods[0].tree

    @property
    def levels(self) -> int:
        return self.tree.levels

    @property
    def has_forced_tree(self) -> bool:
        return self.policy.has_forced_tree

    @property
    def is_forced(self) -> bool:
        """Whether the policy asks for this tree or engine, whatever it costs."""
        return self.has_forced_tree or self.policy.forced_engine is not None

    @property
    def limits_typical_error(self) -> bool:
        return cost.limits_typical_error(self.problem, self.policy)

    @property
    def error_factor(self) -> float:
        k, dtype = self.problem.k, DTYPES.get(self.problem.dtype, DTYPES["float64"])
        return self.methods[0].error_factor(k, dtype, self.engine)

    def __repr__(self) -> str:
        (m, k, n), dtype = self.problem.shape, self.problem.dtype
        three = ", three real products" if self.methods[0].products == 3 else ""
        lines = {
            "engine": self.engine,
            "levels": f"{self.levels}{three}",
            "tree": self.tree,
            "kernel": self.kernel or "not ours",
            "error factor": f"{self.error_factor:.3g}",
            "speed-up": "unknown" if self.speedup is None else f"{self.speedup:.2f}×, predicted",
            "workspace": f"{self.workspace / 2**20:.0f} MiB",
            "reason": self.reason,
        }
        table = (f"  {name:<14}{value}" for name, value in lines.items())
        return printable("\n".join([f"Plan for {m}×{k}×{n} {dtype} under {self.policy}", *table]))


@lru_cache(maxsize=2048)
def make_plan(problem: Problem, policy: Policy, machine: Machine) -> Plan:
    """The plan for `problem`, whose `threads` must be known."""
    if problem.dtype not in DTYPES:
        return _left_alone(problem, policy, f"dtype {problem.dtype} is not supported")
    asked = policy.forced_engine
    lack = None if problem.device == "cpu" else "the native engine cannot reach these arrays"
    lack = lack if machine.native else NO_ENGINE
    if lack and asked and asked.is_staged:
        return _left_alone(problem, policy, lack)
    engines = [Engine.PORTABLE] if lack else _engines(problem, policy)
    plans = [_plan_on(cost.Timing(problem, policy, machine, x), problem, policy) for x in engines]
    plan = max(plans, key=lambda plan: plan.speedup or 0)
    if lack:
        return plan if asked else replace(plan, reason=f"{plan.reason}; {lack}")
    return replace(plan, kernel_speedup=_kernel_speedup(plan, machine))


def _kernel_speedup(plan: Plan, machine: Machine) -> float:
    """Zero unless a look for structure costs little, or it must keep the result symmetric."""
    problem, dtype = plan.problem, DTYPES[plan.problem.dtype]
    if (
        dtype.kind == "integer"
        or plan.policy.forced_engine is Engine.PORTABLE
        or 0 in problem.shape
    ):
        return 0.0
    timing = cost.Timing(problem, plan.policy, machine, Engine.NATIVE)
    is_large = timing.stock > _WORTH_A_LOOK or plan.has_forced_tree
    is_large = is_large and min(problem.shape) >= _SHORTEST_STRUCTURED
    if not (is_large or plan.methods[0].needs_guard or plan.engine is Engine.BLAS):
        return 0.0
    return max(timing.stock / timing.seconds(timing.classical), 1e-9)


def _engines(problem: Problem, policy: Policy) -> list[Engine]:
    """Unless the policy says otherwise, a forced tree gets our kernel, which fixes its bits.

    So does `proved`, which must know the order of the additions.
    """
    asked = policy.forced_engine
    if DTYPES[problem.dtype].kind == "integer" and asked is not Engine.PORTABLE:
        return [Engine.NATIVE]  # no BLAS wraps around
    needs_ours = forced_tree(policy) or policy.accuracy == "proved"
    return [asked] if asked else [Engine.NATIVE] if needs_ours else [Engine.NATIVE, Engine.BLAS]


def _left_alone(problem: Problem, policy: Policy, reason: str) -> Plan:
    methods = (Method.classical(DTYPES.get(problem.dtype, DTYPES["float64"]), LIBRARY),)
    return Plan(problem, policy, Engine.FRAMEWORK, str(reason), methods, speedup=1.0)


def _plan_on(timing: cost.Timing, problem: Problem, policy: Policy) -> Plan:
    engine, dtype = timing.engine, DTYPES[problem.dtype]

    def is_stable(method: Method) -> bool:
        if policy.max_growth is None or not method.needs_guard or dtype.kind == "integer":
            return True
        classical = timing.classical.error_factor(problem.k, dtype, Engine.FRAMEWORK)
        return method.error_factor(problem.k, dtype, engine) <= policy.max_growth * classical

    if tree := forced_tree(policy):
        products = 3 if tree.levels and dtype.kind == "complex" else timing.classical.products
        forced = Method(tree, products, timing.kernels[0])
        if dtype.kind == "integer" and not forced.tree.is_integral:
            return _left_alone(problem, policy, _FRACTIONS)
        methods = tuple(filter(is_stable, _ladder(forced)))
        if not methods:
            return _left_alone(problem, policy, "max_growth admits no level of the forced tree")
        reason = "forced by the policy" if methods[0] == forced else "depth lowered by max_growth"
    else:
        if not policy.forced_engine and timing.refusal:
            return _left_alone(problem, policy, timing.refusal)
        even = timing.rounded()
        best = next(filter(is_stable, even.ranked()))
        if timing.workspace(best) is None:
            best = next(filter(is_stable, (even := timing).ranked()))
        if not policy.forced_engine and not even.pays(best):
            is_cramped = policy.max_workspace is not None and timing.workspace(best) is None
            return _left_alone(problem, policy, Reason.NO_ROOM if is_cramped else _AS_FAST)
        top = best.on(timing.kernels[-1]) if policy.is_entrywise and best.needs_guard else best
        rest = (x for x in map(timing.typical, _ladder(top)) if x and x != best and is_stable(x))
        rest = (x for x in rest if timing.still_pays(x) and timing.is_plausible(x))
        methods = (best, *sorted(rest, key=timing.seconds))
        reason = _why_chosen(best)
    if (workspace := timing.workspace(methods[0])) is None:
        return _left_alone(problem, policy, Reason.NO_ROOM)
    if engine is Engine.PORTABLE:
        return Plan(problem, policy, engine, reason, methods, False, None, workspace)
    classical_pays = timing.kernel not in timing.kernels or timing.pays(timing.classical)
    speedup = timing.stock / timing.seconds(methods[0])
    plan = Plan(problem, policy, engine, reason, methods, classical_pays, speedup, workspace)
    return replace(plan, worth_two_passes=tuple(filter(timing.repays_two_passes, methods)))


def _why_chosen(method: Method) -> str:
    if not method.needs_guard:
        return "a classical product is predicted to be fastest"
    return "predicted to be fastest" + ", with three real products" * (method.products == 3)


def forced_tree(policy: Policy) -> Tree | None:
    return policy.tree or (None if policy.levels is None else _strassen(policy.levels))


@lru_cache
def _strassen(levels: int) -> Tree:
    return Tree.balanced(rules()["strassen"], levels)


@lru_cache(maxsize=256)
def _ladder(method: Method) -> tuple[Method, ...]:
    """What the guard may fall back on: the plain kernel, and then a level fewer."""
    usual = method.on(type(method.kernel)())  # with its longest chains
    below, plain = usual.shallower(), method.on(PLAIN)
    twin = (plain,) if method.kernel.is_fast and plain.needs_guard else ()
    return (method, *twin, *(_ladder(below) if below else ()))
