"""The way from an adapter to a factorisation or a solve: plan, run, record."""

import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from fmm_backends.core.dtypes import Matrix
from fmm_backends.core.guard import rounds_as_usual
from fmm_backends.core.routes import LEFT_ALONE, Reason
from fmm_backends.engines import host
from fmm_backends.linalg.calls import OF_TALL, Call, refusal
from fmm_backends.linalg.recursion import Unusual
from fmm_backends.linalg.solver import Solver
from fmm_backends.machine import spinning
from fmm_backends.machine.threads import thread_counts
from fmm_backends.reports import recording
from fmm_backends.reports.tally import Measurement
from fmm_backends.reports.verification import Stock
from fmm_backends.scopes.scope import Scope, quietly

Result = TypeVar("Result")


def miss(call: Call, scope: Scope, memo: Hashable = None) -> None:
    """Counts a heavy call that we only time."""
    memo = (call, Reason.MISSED, threading.get_ident()) if memo is None else memo
    if not scope.declines_again(memo):
        scope.record(call.route(LEFT_ALONE, Reason.MISSED), memo=memo)


def attempt(
    call: Call,
    scope: Scope,
    ours: Callable[[Solver], Result],
    stock: Callable[[], Any],
    memo: Hashable = None,
) -> Result | None:
    """Our result; or None, after recording why the framework must make the call.

    `stock` is for `verify`. It must change no input, and one of its arrays is compared with ours.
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
    is_tall, policy, side = call.operation in OF_TALL, scope.policy, call.shape[0]
    if is_tall:  # the premise is judged from a Gram matrix, whose small entries count
        policy, side = policy.entrywise(), min(call.shape[:2])
    with scope.turn(threads):
        began = time.perf_counter()
        try:
            if not rounds_as_usual():
                raise Unusual(Reason.ROUNDING)
            solver = Solver(call.dtype, side, policy, threads, call.framework.small_pages)
            result = ours(solver)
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
            compared = _compared(call, result)
            theirs = theirs._replace(result=_compared(call, theirs.result))
            measurement = theirs.beside(compared, measurement.seconds)
            theirs.settle()
    verdict = max(solver.verdicts, key=lambda x: x.speed_rank)
    route = call.route(host.ENGINE, Reason.BY_GRAM if is_tall else Reason.RECURSIVE)._replace(
        levels=verdict.levels,
        rule=recording.rule_name(verdict),
        kernel=verdict.method.kernel.name if verdict.method else None,
        proved=all(x.is_proved for x in solver.verdicts),
    )
    scope.record(route, measurement)
    return result


def _compared(call: Call, result: Any) -> Matrix:
    """The first array. Of an SVD it is S, as rounding may turn the vectors of close values."""
    if isinstance(result, tuple):
        result = result[1 if call.operation == "svd" and len(result) > 2 else 0]
    x = (
        np.asarray(result)
        if isinstance(result, np.ndarray | np.generic)
        else np.from_dlpack(result)
    )
    if call.operation != "lstsq":
        return x
    n = call.shape[1]  # LAPACK keeps the residuals below the solution
    return x[:n] if x.ndim == 1 else x[..., :n, :]
