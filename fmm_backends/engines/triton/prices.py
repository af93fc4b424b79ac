"""What the engine's routes need of a card's memory."""

from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.kernels import LIBRARY, SPLIT
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.problem import Problem
from fmm_backends.core.planner.schedule import size
from fmm_backends.core.planner.workspace import workspace_limit
from fmm_backends.core.summation import ceil_div
from fmm_backends.engines.cards.prices import TILE, CardPrices

_NOTES_BYTES = 32


def padded(lines: int, depth: int) -> tuple[int, int]:
    """The shape of a matrix's pieces: whole tiles, and whole chains."""
    return ceil_div(lines, TILE) * TILE, ceil_div(depth, SPLIT.chain) * SPLIT.chain


def leaf_bytes(problem: Problem, method: Method) -> int:
    """Those of one leaf's operands and product."""
    m, k, n = map(ceil_div, problem.shape, method.tree.grid)
    (rows, pitch), (columns, _) = padded(m, k), padded(n, k)
    operands = (m + n) * k if method.kernel == LIBRARY else (rows + columns) * pitch
    return (operands + m * n) * DTYPES[DTYPES[problem.dtype].working].itemsize


class TritonPrices(CardPrices):
    def workspace(self, method: Method) -> int | None:
        """Levels run as many leaves at once as fit. Pieces are as large as the operands."""
        problem, most = self.problem, self.policy.max_workspace
        if method.needs_guard:
            each, leaves = leaf_bytes(problem, method), size(method.tree).leaves * method.products
            return min(leaves, workspace_limit(problem, self.policy) // each) * each or None
        (m, k, n), is_complex = problem.shape, self.dtype.kind == "complex"
        lines = sum(x * (4 * pitch + _NOTES_BYTES) for x, pitch in (padded(m, k), padded(n, k)))
        needed = problem.batch * (lines + is_complex * 4 * m * n)
        return needed if most is None or needed <= most else None
