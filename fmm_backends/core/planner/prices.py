"""From an engine's prices to its offer: a method, and those to fall back on."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import lru_cache
from typing import Self

from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.kernels import PLAIN, Kernel
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.planner.method import MOST_TYPICAL_ERROR, Method
from fmm_backends.core.planner.plan import Plan, limits_typical_error
from fmm_backends.core.planner.problem import Problem
from fmm_backends.core.policy import Policy
from fmm_backends.core.routes import Reason
from fmm_backends.core.rules.catalogue import rules
from fmm_backends.core.tree import Tree
from fmm_backends.engines.table import ENGINES

AS_FAST = "the framework is predicted to be as fast"
_FRACTIONS = "the tree has fractions, which are not exact on integers"
PLANNED_ERROR = 0.8 * MOST_TYPICAL_ERROR  # the rest is for data less even than Gaussian


class Prices(ABC):
    """What an `engine`, whose classical `kernel` that is, predicts for a problem under a policy."""

    why_classical = "a classical product is predicted to be fastest"

    def __init__(
        self, problem: Problem, policy: Policy, machine: Machine, engine: str, kernel: Kernel
    ) -> None:
        self.problem, self.policy, self.machine = problem, policy, machine
        self.engine, self.kernel, self.dtype = engine, kernel, DTYPES[problem.dtype]
        self.classical = Method.classical(self.dtype, kernel)
        # Integers may be multiplied in float64, whatever their own size.
        self.width = 8 if self.dtype.kind == "integer" else DTYPES[self.dtype.working].itemsize

    @property
    @abstractmethod
    def refusal(self) -> str:
        """Why no tree need be considered, or "" if some should be."""

    @abstractmethod
    def ranked(self) -> Iterator[Method]:
        """Methods from the fastest to the slowest, as far as they can be of use; then classical."""

    @abstractmethod
    def pays(self, method: Method) -> bool:
        """Whether `method` is predicted to beat the framework clearly."""

    @abstractmethod
    def workspace(self, method: Method) -> int | None:
        """The bytes needed beyond the operands and the result; None if the policy forbids them."""

    @property
    def kernels(self) -> list[Kernel]:
        """Those that the policy leaves to choose from, with the fastest last."""
        return [self.kernel]

    def rounded(self) -> Self:
        """The prices to choose by, if they are to be steadier than these."""
        return self

    def still_paying(self, methods: list[Method]) -> list[Method]:
        """Those that are worth a try once the checks have refused a better one, from the best."""
        return [method for method in methods if self.pays(method)]

    def priced(self, plan: Plan) -> Plan:
        """With what the engine predicts of it."""
        return plan

    def typical(self, method: Method) -> Method | None:
        """It with the longest chains that keep its error near enough to a BLAS's, if any do."""
        if not (method.needs_guard and limits_typical_error(self.problem, self.policy)):
            return method
        options = map(method.on, method.kernel.variants())
        return next((x for x in options if x.typical_error(self.problem.k) <= PLANNED_ERROR), None)

    def offer(self) -> Plan:
        tree = forced_tree(self.policy)
        methods, reason = self._forced(tree) if tree else self._chosen()
        if not methods:
            return Plan.left_alone(self.problem, self.policy, reason)
        if (workspace := self.workspace(methods[0])) is None:
            return Plan.left_alone(self.problem, self.policy, Reason.NO_ROOM)
        how = self.engine, reason, tuple(methods)
        return self.priced(Plan(self.problem, self.policy, *how, workspace=workspace))

    def _forced(self, tree: Tree) -> tuple[list[Method], str]:
        if self.dtype.kind == "integer" and not tree.is_integral:
            return [], _FRACTIONS
        products = 3 if tree.levels and self.dtype.kind == "complex" else self.classical.products
        forced = Method(tree, products, self.kernels[0])
        if not (methods := [*filter(self._is_stable, _ladder(forced))]):
            return [], "max_growth admits no level of the forced tree"
        if methods[0] != forced:
            return methods, "depth lowered by max_growth"
        return methods, "forced by the policy"

    def _chosen(self) -> tuple[list[Method], str]:
        policy, is_forced = self.policy, self.policy.forces(self.dtype.name)
        if not is_forced and (refusal := self.refusal):
            return [], refusal
        for prices in (self.rounded(), self):
            best = next(filter(self._is_stable, prices.ranked()))
            if fits := self.workspace(best) is not None:
                break
        if not is_forced and not prices.pays(best):
            return [], AS_FAST if fits or policy.max_workspace is None else Reason.NO_ROOM
        if not best.needs_guard:
            return [best], self.why_classical
        top = best.on(self.kernels[-1]) if policy.is_entrywise else best
        rest = [
            x for x in map(self.typical, _ladder(top)) if x and x != best and self._is_stable(x)
        ]
        three = ", with three real products" if best.products == 3 else ""
        return [best, *self.still_paying(rest)], f"predicted to be fastest{three}"

    def _is_stable(self, method: Method) -> bool:
        most, k, dtype = self.policy.max_growth, self.problem.k, self.dtype
        if most is None or not method.needs_guard or dtype.kind == "integer":
            return True
        classical = self.classical.error_factor(k, dtype, is_staged=False)
        return method.error_factor(k, dtype, ENGINES[self.engine].stages) <= most * classical


def forced_tree(policy: Policy) -> Tree | None:
    return policy.tree or (None if policy.levels is None else strassen(policy.levels))


@lru_cache
def strassen(levels: int) -> Tree:
    return Tree.balanced(rules()["strassen"], levels)


@lru_cache(maxsize=256)
def _ladder(method: Method) -> tuple[Method, ...]:
    """What the guard may fall back on: the plain kernel, and then a level fewer."""
    usual = method.on(type(method.kernel)())  # with its longest chains
    below, plain = usual.shallower(), method.on(PLAIN)
    twin = (plain,) if method.kernel.is_fast and plain.needs_guard else ()
    return (method, *twin, *(_ladder(below) if below else ()))
