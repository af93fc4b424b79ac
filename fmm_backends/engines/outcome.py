"""What an engine answers when it is asked to run a plan."""

from collections.abc import Callable
from typing import NamedTuple

from fmm_backends.core.dtypes import Array
from fmm_backends.core.guard import Verdict
from fmm_backends.core.planner.problem import Problem
from fmm_backends.core.policy import Policy
from fmm_backends.core.routes import Reason


class Declined(NamedTuple):
    """The framework must multiply. `refusal` is the data's part in that, if it has one."""

    reason: str
    refusal: Reason | None = None


class Done(NamedTuple):
    """The `result`, which is the product's `out` if it has one, and how it was made.

    `saving` is the framework's predicted seconds less ours. It is None if nothing has run yet, as
    when a compiler traces the product.
    """

    result: Array
    engine: str
    verdict: Verdict
    reason: str
    saving: float | None = 0.0


class Queued(NamedTuple):
    """A device is at work on the `result`, and will finish it whatever the data holds.

    `resolve` waits for it, and says how it went and how many seconds it took. It outlives
    the call, so neither it nor its answer holds the result.
    """

    result: Array
    resolve: Callable[[], tuple[Done, float]]


Outcome = Declined | Done | Queued


class FallbackError(RuntimeError):
    """Under `Policy(strict=True)`, a product could not run as planned.

    Examples
    --------
    >>> import numpy as np, fmm_backends as fmm
    >>> try:
    ...     fmm.matmul(np.ones((2, 2)), np.ones((2, 2)), fmm.Policy(strict=True))
    ... except fmm.FallbackError as error:
    ...     print(str(error).rpartition(": ")[2])
    too small to gain
    """


def refuse_if_strict(problem: Problem, policy: Policy | None, reason: str) -> None:
    if policy is not None and policy.strict:
        raise FallbackError(
            f"the {problem.m}×{problem.k}×{problem.n} {problem.dtype} product would fall back to "
            f"a classical one, which strict=True forbids: {reason}"
        )
