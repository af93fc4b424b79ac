"""Which engine and which methods a product gets."""

from dataclasses import dataclass
from typing import Any

from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.kernels import LIBRARY, PLAIN, Plain
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.problem import HOST, Device, Problem
from fmm_backends.core.policy import Policy
from fmm_backends.core.routes import LEFT_ALONE
from fmm_backends.core.text import printable
from fmm_backends.core.tree import Tree
from fmm_backends.engines.table import ENGINES


@dataclass(frozen=True)
class Plan:
    """How a product of a given shape and dtype will run, before its data is seen.

    `fmm.plan` makes one. Print it for a table.

    Attributes
    ----------
    engine : str
        "native" for the staged engine with our kernel, "blas" for it with the framework's,
        "triton", "portable", or "framework" for a product that is left alone.
    kernel : str or None
        Which of our kernels multiplies the leaves, if one does: "plain", "paired" or "split".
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
    engine: str
    reason: str
    methods: tuple[Method, ...] = (Method(Tree.leaf()),)  # the first, then those to fall back on
    classical_pays: bool = False  # whether our own classical product beats the framework's
    speedup: float | None = None
    workspace: int = 0
    kernel_speedup: float = 0.0  # that of our classical product, if structure is worth a look
    worth_two_passes: tuple[Method, ...] = ()  # of the guard
    if_structured: "Plan | None" = None  # what runs in spite of this one, if the data has structure
    needs_structure: bool = False  # whether it is such a plan

    @classmethod
    def left_alone(cls, problem: Problem, policy: Policy, reason: str) -> "Plan":
        methods = (Method.classical(DTYPES.get(problem.dtype, DTYPES["float64"]), LIBRARY),)
        return cls(problem, policy, LEFT_ALONE, str(reason), methods, speedup=1.0)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, engine=str(state["engine"]))
        if isinstance(device := self.problem.device, str):
            vars(self).update(problem=self.problem._replace(device=Device(device)))
        if not (self.is_taken and self.kernel in ENGINES[self.engine].kernels):  # stored with none
            vars(self).update(methods=tuple(x.on(LIBRARY) for x in self.methods))

    @property
    def is_taken(self) -> bool:
        return self.engine != LEFT_ALONE

    @property
    def is_staged(self) -> bool:
        return self.is_taken and ENGINES[self.engine].stages

    @property
    def is_on_host(self) -> bool:
        return self.is_taken and ENGINES[self.engine].device == HOST.kind

    @property
    def kernel(self) -> str | None:
        return self.methods[0].kernel.name

    @property
    def classical(self) -> Method:
        """The classical product on this engine."""
        kernel = PLAIN if isinstance(self.methods[0].kernel, Plain) else LIBRARY
        return Method.classical(DTYPES[self.problem.dtype], kernel)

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
        """Whether the policy asks for this tree, engine or kernel, whatever it costs."""
        return self.has_forced_tree or self.policy.forces(self.problem.dtype)

    @property
    def limits_typical_error(self) -> bool:
        return limits_typical_error(self.problem, self.policy)

    @property
    def error_factor(self) -> float:
        k, dtype = self.problem.k, DTYPES.get(self.problem.dtype, DTYPES["float64"])
        return self.methods[0].error_factor(k, dtype, self.is_staged)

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


def limits_typical_error(problem: Problem, policy: Policy) -> bool:
    """Whether the error must stay near a BLAS's. In half precision the last rounding swamps it."""
    dtype = DTYPES[problem.dtype]
    is_wide = dtype.kind != "integer" and dtype.itemsize > 2
    return is_wide and policy.is_entrywise and not policy.has_forced_tree
