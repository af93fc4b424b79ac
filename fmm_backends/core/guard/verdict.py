"""What the guard is told of a product besides its operands, and what it answers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from fmm_backends.core.dtypes import Array
from fmm_backends.core.kernels import LIBRARY, UNCHAINED
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.policy import planned_scaling
from fmm_backends.core.routes import Reason
from fmm_backends.core.scaling import Factors
from fmm_backends.core.tree import Tree

# Of a method, the real and imaginary parts of two stacks, and a balance: the parts of the product.
Multiply = Callable[[Method, Sequence[Array], Sequence[Array], Array | None], Sequence[Array]]


class Context(NamedTuple):
    """The circumstances of a product.

    Attributes:
        multiply: the engine's product, for the guard's own few lines.
        alpha: what it is to be multiplied by.
        sees_result: whether the caller will show the guard the result, should it ask.
        spent: the roundings of each term that the promise must keep in hand for the caller.
    """

    multiply: Multiply
    alpha: complex = 1
    sees_result: bool = False
    spent: int = 0

    def matmul(self, a: Array, b: Array) -> Array:
        """The classical product of real stacks."""
        return self.multiply(Method(Tree.leaf(), 1, LIBRARY), [a], [b], None)[0]


class Verdict(NamedTuple):
    """How to multiply. With no `method`, `refusal` says why only a classical product will do.

    Attributes:
        rows, columns: those of the result that are to be recomputed classically.
        balance: for a fast kernel, log₂ of the factor that makes each A′ as large as its B′.
        fixed_order: whether the promise rests on the very blocks and chains that were judged.
        proved: whether a theorem gives the fast method the classical entrywise bound.
        exact: whether it rounds nothing.
        threshold: what the promise needs of every entry of |A′||B′|, if it needs anything.
        awaits_result: whether it stands only once `confirm` has seen the result reach that.
        redone: the share of the result that the split kernel has multiplied again.
    """

    method: Method | None
    refusal: Reason | None = None
    factors: Factors | None = None
    scaling: str = "none"
    rows: Sequence[int] = ()
    columns: Sequence[int] = ()
    fixed_order: bool = False
    proved: bool = False
    exact: bool = False
    threshold: Array | None = None
    awaits_result: bool = False
    balance: Array | None = None
    redone: float = 0.0

    @classmethod
    def as_planned(cls, plan: Plan) -> "Verdict":
        """For the record of a product that will run out of our sight."""
        proved = plan.policy.accuracy == "proved"
        return cls(plan.methods[0], scaling=planned_scaling(plan.policy), proved=proved)

    @property
    def levels(self) -> int:
        return self.method.tree.levels if self.method else 0

    @property
    def speed_rank(self) -> tuple[int, bool, bool]:
        """It orders verdicts from the classical one up."""
        return self.levels, bool(self.method and self.method.kernel.is_fast), not self.is_proved

    @property
    def repairs(self) -> list[tuple[int, list[int]]]:
        """The lines to recompute, with their axis: −2 for rows of A, −1 for columns of B."""
        return [(axis, list(x)) for axis, x in ((-2, self.rows), (-1, self.columns)) if x]

    def repairing(self, rows: Sequence[int], columns: Sequence[int]) -> "Verdict":
        """With these lines recomputed too."""
        rows, columns = sorted({*self.rows, *rows}), sorted({*self.columns, *columns})
        return self._replace(rows=rows, columns=columns)

    @property
    def is_proved(self) -> bool:
        """Whether the product that runs has the classical bound for certain."""
        if self.method and self.method.kernel == UNCHAINED:
            return False
        return self.proved or self.method is None or not self.method.needs_guard

    @property
    def rounds_lines_alike(self) -> bool:
        """Whether equal lines are sure to give equal bits. A library's kernel has ragged edges."""
        return (
            self.exact
            or not self.method
            or (self.method.kernel.is_ours and not self.method.needs_guard)
        )

    def text(self, plan: Plan) -> str:
        """What a report says of it."""
        method, planned = self.method or plan.methods[0], plan.methods[0]
        changes = {
            Reason.LOWERED: method.tree != planned.tree,
            Reason.UNPAIRED: planned.kernel.is_fast and not method.kernel.is_fast,
            Reason.REPAIRED: self.rows or self.columns,
        }
        return self.refusal or "; ".join(x for x in changes if changes[x]) or plan.reason
