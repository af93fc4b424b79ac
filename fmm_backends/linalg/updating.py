"""The product as a subroutine of a factorisation, which makes one record of all its updates."""

from dataclasses import replace

from fmm_backends import routing
from fmm_backends.core.dtypes import Matrix
from fmm_backends.core.guard import Verdict
from fmm_backends.core.kernels import SPLIT
from fmm_backends.core.policy import Policy
from fmm_backends.engines.outcome import Declined, Done
from fmm_backends.engines.product import Caller, Product
from fmm_backends.machine import frameworks


def update(
    c: Matrix, a: Matrix, b: Matrix, alpha: float, policy: Policy, threads: int, lower: bool = False
) -> Verdict:
    """Adds alpha·a·b to the real matrix `c`, or only to its `lower` triangle.

    The three may be blocks of one array. Every part passes the guard before any is written. If
    memory runs out, some parts may have been added.
    """
    product = Product(a, b, c, Caller(frameworks.OWN, threads), alpha, 1, c, lower=lower)
    _require_blocks(product)
    return _run(product, policy) if a.size and b.size and alpha else Verdict(None)


def multiply(c: Matrix, a: Matrix, b: Matrix, policy: Policy, threads: int) -> Verdict:
    """The same, but sets `c` to a·b."""
    _require_blocks(product := Product(a, b, c, Caller(frameworks.OWN, threads)))
    return _run(product, policy)


def _require_blocks(product: Product) -> None:
    a, b, c = product[:3]
    if not product.runs_in_place or c.dtype.char not in "fd" or not c.dtype == a.dtype == b.dtype:
        raise ValueError("c must be a float block of the operands' dtype, and apart from them")


def _run(product: Product, policy: Policy) -> Verdict:
    if policy.kernel == SPLIT.name:  # which the host's engine lacks
        policy = replace(policy, kernel="auto")
    if policy.engine != "auto" or policy.strict:
        policy = replace(policy, engine="auto", strict=False)
    outcome = routing.run(routing.plan_for(product.problem, policy), product)
    if isinstance(outcome, Declined):
        raise MemoryError(outcome.reason)
    assert isinstance(outcome, Done)
    return outcome.verdict
