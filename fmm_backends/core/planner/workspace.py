"""How much memory a call may use beyond its operands and its result."""

from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.planner.problem import Problem
from fmm_backends.core.policy import Policy

LEAST_LIMIT = 128 << 20

_LEAN_FROM = 8192**3


def workspace_limit(problem: Problem, policy: Policy) -> int:
    """The size of the operands and the result, and half of that for the largest products."""
    m, k, n = problem.shape
    total = (m * k + k * n + m * n) * DTYPES[problem.dtype].itemsize
    limit = max(LEAST_LIMIT, total // 2 if m * k * n >= _LEAN_FROM else total)
    return limit if policy.max_workspace is None else min(limit, policy.max_workspace)


def temporaries_fit(problem: Problem, policy: Policy) -> bool:
    """Whether there is room for array operations, which copy the largest matrix several times."""
    (m, k, n), width = problem.shape, DTYPES[problem.dtype].itemsize
    return 8 * problem.batch * max(m * k, k * n, m * n) * width <= workspace_limit(problem, policy)


def least_limit(policy: Policy) -> int:
    """What a product of any shape may use."""
    return LEAST_LIMIT if policy.max_workspace is None else min(policy.max_workspace, LEAST_LIMIT)
