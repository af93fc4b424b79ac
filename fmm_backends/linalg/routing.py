"""The way from an adapter to a factorisation or a solve: plan, run, record."""

import math
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fmm_backends.core.dtypes import Matrix
from fmm_backends.core.guard import rounds_as_usual
from fmm_backends.core.planner.machine import Framework
from fmm_backends.core.planner.problem import TOO_SMALL
from fmm_backends.core.policy import Policy
from fmm_backends.core.routes import LEFT_ALONE, Reason
from fmm_backends.engines import host
from fmm_backends.linalg.recursion import Unusual
from fmm_backends.linalg.solver import Solver
from fmm_backends.machine import library, profile, spinning
from fmm_backends.machine.library import NO_ENGINE
from fmm_backends.machine.threads import thread_counts
from fmm_backends.reports import recording
from fmm_backends.reports.record import Route
from fmm_backends.reports.tally import Measurement
from fmm_backends.reports.verification import Stock
from fmm_backends.scopes.scope import Scope, quietly

Result = TypeVar("Result")

OPTED_OUT = "the policy has linalg=False"
_SLOWER = "the framework's kernel is much faster than ours here"
_LEAST_SHARE = 0.8  # our kernel's speed over the framework's
_WITH_FACTORS = ("solve_triangular", "cholesky_solve", "lu_solve")
# The sides from which a call gains: one with many right-hand sides, and a float64 factorisation.
_LEAST_WIDE, _MANY_COLUMNS, _LEAST_FACTORED = 512, 256, 960
_LATER = {"float32": 4 / 3, "torch": 1.5, "jax": 1.25}  # these raise the last by so much


class Call(NamedTuple):
    """`batch` like operations. `shape` is the matrix's, and then the right-hand side's columns.

    `refusal` is why the adapter cannot take the call, if it cannot.
    """

    operation: str
    shape: tuple[int, ...]
    dtype: str
    framework: Framework
    batch: int = 1
    threads: int | None = None
    refusal: str | None = None

    def route(self, engine: str, reason: str) -> Route:
        how = engine, 0, "none", str(reason), self.batch
        return Route(self.shape, self.dtype, *how, operation=self.operation)


def refusal(call: Call, policy: Policy) -> str | None:
    """Why the call is left to the framework, whatever its arrays hold."""
    if not policy.linalg:
        return OPTED_OUT
    if call.dtype not in ("float32", "float64"):
        return f"dtype {call.dtype} is not supported"
    if not library.extension:
        return NO_ENGINE
    if policy.engine not in ("auto", host.ENGINE):
        return f'the engine "{policy.engine}" has only products'
    if not (call.batch and min(call.shape)):
        return TOO_SMALL
    if policy.engine == host.ENGINE:
        return call.refusal
    if min(call.shape[:2]) < _least_side(call):
        return TOO_SMALL
    rates = profile.machine().rates
    share = rates[f"kernel.{call.dtype}"] / rates[f"stock.{call.framework.name}.{call.dtype}"]
    return _SLOWER if share < _LEAST_SHARE else call.refusal


def _least_side(call: Call) -> float:
    if call.operation == "inv" or sum(call.shape[2:]) >= _MANY_COLUMNS:
        return _LEAST_WIDE
    if call.operation in _WITH_FACTORS:  # it is bound by memory
        return math.inf
    return _LEAST_FACTORED * _LATER.get(call.dtype, 1) * _LATER.get(call.framework.name, 1)


def attempt(
    call: Call,
    scope: Scope,
    ours: Callable[[Solver], Result],
    stock: Callable[[], Any],
    memo: Hashable = None,
) -> Result | None:
    """Our result; or None, after recording why the framework must make the call.

    `stock` is for `verify`. It must change no input, and its first array is compared with ours.
    """
    assert scope.policy is not None
    memo = (call, threading.get_ident()) if memo is None else memo
    if scope.declines_again(memo):
        return None
    if reason := refusal(call, scope.policy):
        scope.record(call.route(LEFT_ALONE, reason), memo=memo)
        return None
    return quietly(_execute, call, scope, ours, stock)


def _execute(
    call: Call, scope: Scope, ours: Callable[[Solver], Result], stock: Callable[[], Any]
) -> Result | None:
    assert scope.policy is not None
    spinning.watch()
    threads = host.reserve_threads(thread_counts(call.framework.name, call.threads)[0])
    with scope.turn(threads):
        began = time.perf_counter()
        try:
            if not rounds_as_usual():
                raise Unusual(Reason.ROUNDING)
            how = scope.policy, threads, call.framework.small_pages
            result = ours(solver := Solver(call.dtype, call.shape[0], *how))
        except (Unusual, MemoryError) as error:
            reason = error.args[0] if isinstance(error, Unusual) else Reason.NO_ROOM
            seconds = time.perf_counter() - began
            scope.record(call.route(LEFT_ALONE, reason), Measurement(seconds, -seconds))
            return None
        measurement = Measurement(time.perf_counter() - began)
        if scope.policy.verify:
            theirs = Stock.of(stock)
            if isinstance(theirs.result, Stock):  # it has run already
                theirs = theirs.result
            theirs = theirs._replace(result=_first(theirs.result))
            measurement = theirs.beside(_first(result), measurement.seconds)
            theirs.settle()
    verdict = max(solver.verdicts, key=lambda x: x.speed_rank)
    route = call.route(host.ENGINE, Reason.RECURSIVE)._replace(
        levels=verdict.levels,
        rule=recording.rule_name(verdict),
        kernel=verdict.method.kernel.name if verdict.method else None,
        proved=all(x.is_proved for x in solver.verdicts),
    )
    scope.record(route, measurement)
    return result


def _first(result: Any) -> Matrix:
    x = result[0] if isinstance(result, tuple) else result
    return np.asarray(x) if isinstance(x, np.ndarray | np.generic) else np.from_dlpack(x)
