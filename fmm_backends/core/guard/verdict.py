"""What the guard is told of a product besides its operands, and what it answers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from fmm_backends.core.dtypes import Array
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.routes import Reason
from fmm_backends.core.scaling import Factors


class Context(NamedTuple):
    """The circumstances of a product.

    Attributes:
        alpha: what it is to be multiplied by.
        spent: the roundings of each term that the promise must keep in hand for the caller.
        matmul: a classical product of stacks, if the guard may spend some arithmetic on them.
        sees_result: whether the caller will show the guard the result, should it ask.
        is_rehearsed: whether a few lines suggest that the plan's first method will pass.
    """

    alpha: complex = 1
    matmul: Callable[[Array, Array], Array] | None = None
    sees_result: bool = False
    spent: int = 0
    is_rehearsed: bool = False


class Verdict(NamedTuple):
    """How to multiply. With no `method`, `refusal` says why only a classical product will do.

    Attributes:
        rows, columns: those of the result that are to be recomputed classically.
        balance: for a fast kernel, log₂ of the factor that makes each A′ as large as its B′.
        pinned: whether the promise rests on the very blocks and chains that the guard has judged.
        proved: whether a theorem gives the fast method the classical entrywise bound.
        least: if set, the verdict stands only once `confirm` has seen the result, whose scaled
            entries must be this large.
    """

    method: Method | None
    refusal: Reason | None = None
    factors: Factors | None = None
    scaling: str = "none"
    rows: Sequence[int] = ()
    columns: Sequence[int] = ()
    pinned: bool = False
    proved: bool = False
    least: Array | None = None
    balance: Array | None = None

    @property
    def levels(self) -> int:
        return self.method.tree.levels if self.method else 0

    @property
    def boldness(self) -> tuple[int, bool, bool]:
        """It orders verdicts from the classical one up."""
        return self.levels, bool(self.method and self.method.kernel.is_fast), not self.is_proved

    @property
    def repairs(self) -> list[tuple[int, list[int]]]:
        """The lines to recompute, with their axis: −2 for rows of A, −1 for columns of B."""
        return [(axis, list(x)) for axis, x in ((-2, self.rows), (-1, self.columns)) if x]

    @property
    def is_proved(self) -> bool:
        """Whether the product that runs has the classical bound for certain."""
        return self.proved or self.method is None or not self.method.needs_guard

    def text(self, plan: Plan) -> str:
        """What a report says of it."""
        method, planned = self.method or plan.methods[0], plan.methods[0]
        changes = {
            Reason.LOWERED: method.tree != planned.tree,
            Reason.UNPAIRED: planned.kernel.is_fast and not method.kernel.is_fast,
            Reason.REPAIRED: self.rows or self.columns,
        }
        return self.refusal or "; ".join(x for x in changes if changes[x]) or plan.reason
