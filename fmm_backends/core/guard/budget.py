"""What the guard may spend, and on which variants of a method, in shares of a classical product."""

import math
from typing import NamedTuple

from fmm_backends.core.kernels import PLAIN, Kernel
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.planner.schedule import size
from fmm_backends.core.planner.workspace import temporaries_fit

# In multiplications: reading an entry, and judging an entry of C. On each thread: the Python of a
# pass, and that of trying one method.
_READ, _JUDGE, _CALL, _TRY = 22, 60, 1e7, 6e7
_FOR_A_LEVEL, _AT_MOST = 0.025, 0.05  # a level gains about 6%
_MOST_MEASURED = 2500  # leaves
FEWEST_SAMPLED = 48  # inner indices


class Variant(NamedTuple):
    """A kernel and its cost, and the cost of the leaves' own norms if they are measured."""

    kernel: Kernel
    slowdown: float = 0.0
    measuring: float = 0.0

    @property
    def cost(self) -> float:
        return self.slowdown + self.measuring


class Budget:
    """What the guard may spend after its first pass, on all its tries together.

    It is what a product loses if it is refused in the end. A forced plan has no limit.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.one_pass, self.judging = _pass_cost(plan), _JUDGE / plan.problem.k
        self.one_try = (
            _TRY
            * (plan.problem.threads or 1)
            / (plan.problem.batch * math.prod(plan.problem.shape))
        )
        gains = plan.levels
        if plan.methods[0].kernel.is_fast:
            gains += 2
        usual = min(_AT_MOST, _FOR_A_LEVEL * max(1, gains))
        self._left = self._whole = math.inf if plan.is_forced else usual
        # Whether floors that take no pass are worth their calls.
        self.is_ample = self.has(len(plan.methods) * self.one_try + 3 * self.one_pass)

    def sampling(self, count: float) -> float:
        """The cost of a floor from a product over so many inner indices."""
        return count / self._plan.problem.k + self.one_pass + self.judging

    def spend_on_a_try(self, method: Method) -> bool:
        return self.spend(self.one_try) or method in self._plan.worth_two_passes

    def spend_on_clipping(self, method: Method) -> bool:
        """Activations need that pass, so it is also granted to any method that would repay it."""
        return self.spend(1.5 * self.one_pass) or method in self._plan.worth_two_passes

    def allows(self, slowdown: float) -> bool:
        """Whether a cost that is paid only on success is worth a level."""
        return slowdown <= self._whole

    def has(self, cost: float) -> bool:
        return cost <= self._left

    def spend(self, cost: float) -> bool:
        """Takes `cost` if that much is left."""
        if has := self.has(cost):
            self._left -= cost
        return has


def _pass_cost(plan: Plan) -> float:
    (m, k, n), calls = plan.problem.shape, (plan.problem.threads or 1) / plan.problem.batch
    return _READ * (1 / m + 1 / n) + _CALL * calls / (m * k * n)


def variants(plan: Plan, method: Method) -> list[Variant]:
    """From the cheapest. A library's product keeps to short chains only slowly."""
    kernels = method.kernel.variants()
    is_on_a_gpu = plan.is_staged and not plan.is_on_host
    if plan.is_forced and not plan.kernel and not is_on_a_gpu:
        kernels |= PLAIN.variants()
    found = [Variant(*pair) for pair in kernels.items()]
    (m, k, n), (gm, gk, gn) = plan.problem.shape, method.tree.grid
    leaves, a_terms, b_terms, _ = size(method.tree)
    held = plan.problem.batch * leaves * (m / gm + n / gn) * (k / gk) * 2  # bytes, at most
    fits = plan.policy.max_workspace is None or held <= plan.policy.max_workspace
    if is_on_a_gpu:  # where the leaves are formed by the framework's operations
        fits = temporaries_fit(plan.problem, plan.policy)
    if fits and 1 < leaves <= _MOST_MEASURED:
        passes = 1 + (a_terms / gm + b_terms / gn + 5 * leaves * (1 / gm + 1 / gn)) / gk / 12
        found += [variant._replace(measuring=passes * _pass_cost(plan)) for variant in found]
    return sorted(found, key=lambda variant: variant.cost)
