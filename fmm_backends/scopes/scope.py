"""The policy in force: that of the innermost scope of this thread or task, else the default."""

import logging
import threading
import time
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from fmm_backends.core.policy import Policy
from fmm_backends.core.routes import LEFT_ALONE
from fmm_backends.reports.record import PRODUCT, Route
from fmm_backends.reports.report import Report
from fmm_backends.reports.tally import CALLS, SECONDS, Measurement, Pending, Tally
from fmm_backends.scopes.workers import Workers

Result = TypeVar("Result")

_MAX_MEMOS = 4096
_UNTIMED = Measurement()
_log = logging.getLogger("fmm_backends")
_thread = threading.local()  # `declined`: the tallies of the last product left to the framework


@dataclass(eq=False)
class Scope:
    """A policy, or None for the frameworks' own products, and the reports that listen.

    Attributes:
        workers: the threads and processes that it covers too, if it does.
        outer: the scope that was in force where this one was entered, unless that was the default.
        declined: lets a hook turn a product away again without planning it. It maps a key of the
            hook's choosing to the tallies that count such calls.
    """

    policy: Policy | None
    reports: tuple[Report, ...] = ()
    workers: Workers | None = None
    outer: "Scope | None" = None
    declined: dict[Hashable, tuple[Tally, ...]] = field(default_factory=dict)
    is_over: bool = False

    def record(
        self, route: Route, measurement: Measurement = _UNTIMED, memo: Hashable = None
    ) -> None:
        """Counts one call in each report, and remembers its tallies under `memo`."""
        tallies = tuple(report._add(route, measurement) for report in self.reports)
        self._remember(memo, tallies)
        if route.engine == LEFT_ALONE:
            _thread.declined = tallies
        if _log.isEnabledFor(logging.DEBUG):
            how = route.dtype, route.engine, route.levels, route.scaling, route.reason
            shape = "x".join(map(str, route.shape))
            shape = shape if route.operation == PRODUCT else f"{route.operation} {shape}"
            form = "%d of %s %s: engine %s, levels %d, scaling %s: %s"
            _log.debug(form, route.batch, shape, *how)

    def record_later(self, pending: Pending) -> None:
        """The same for a call that a device has yet to finish. Reading a report waits for it."""
        for report in self.reports:
            report._add_later(pending)

    def turn(self, threads: int) -> AbstractContextManager[None]:
        """Waits for the cores, if worker processes share them."""
        workers = self.workers or default[0].workers
        return nullcontext() if workers is None else workers.turn(threads)

    def declines_again(self, memo: Hashable, calls: int = 1) -> bool:
        """Counts a call as the last one that was recorded under `memo`, if there is one."""
        if (tallies := self.declined.get(memo)) is None:
            return False
        for tally in tallies:
            tally[CALLS] += calls
        _thread.declined = tallies
        return True

    def ignore(self, memo: Hashable) -> None:
        """Remembers a call that is no product."""
        self._remember(memo, ())

    def _remember(self, memo: Hashable, tallies: tuple[Tally, ...]) -> None:
        if memo is not None:
            if len(self.declined) >= _MAX_MEMOS:
                self.declined.clear()
            self.declined[memo] = tallies

    def entrywise(self, is_wanted: bool) -> "Scope":
        """The same, but with the classical bound if that is wanted."""
        return replace(self, policy=self.policy.entrywise()) if is_wanted and self.policy else self

    def note(self, text: str) -> None:
        """Tells each report something that its records cannot show."""
        for report in self.reports:
            report._note(text)

    def end(self) -> None:
        """Ends the scope in every thread and task that holds it, or a copy of its context."""
        self.is_over, self.declined = True, {}

    @property
    def has_ended(self) -> bool:
        """Whether it is over, though a thread may still hold it."""
        return self.is_over or (self.workers is not None and self.workers.are_dismissed)


OFF = Scope(None)

local: ContextVar[Scope | None] = ContextVar("fmm_backends.scope", default=None)
default = [OFF]  # in a box, so that a compiled hook can keep hold of it


def living(scope: Scope | None) -> Scope | None:
    """`scope`, or if that has ended, the nearest one around it that has not."""
    while scope is not None and scope.has_ended:
        scope = scope.outer
    return scope


def innermost() -> Scope | None:
    """This thread's or task's own scope. One that has ended is let go of."""
    held = local.get()
    if (scope := living(held)) is not held:
        local.set(scope)
    return scope


def active() -> Scope:
    """The scope in force."""
    return innermost() or default[0]


def within(
    scope: Scope | None, function: Callable[..., Result], /, *args: Any, **kwargs: Any
) -> Result:
    """Runs a function with `scope` as this thread's or task's own.

    It runs in a copy of the context, so an interrupt finds nothing to leave half restored.
    """
    context = copy_context()
    context.run(local.set, scope)
    return context.run(function, *args, **kwargs)


def without_policy(function: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Result:
    """Runs a function with no policy in force."""
    return within(OFF, function, *args, **kwargs)


def quietly(function: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Result:
    """`without_policy`, for our own arithmetic: NumPy reports none of its floating-point errors."""

    def silenced() -> Result:
        np.seterr(all="ignore")
        return function(*args, **kwargs)

    return without_policy(silenced)


def take_declined() -> tuple[Tally, ...]:
    """The tallies of the product that this thread has declined since it last asked, if any."""
    tallies: tuple[Tally, ...] = vars(_thread).pop("declined", ())
    return tallies


def run_stock(function: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Result:
    """Runs the framework's own product with no policy. Its time goes to the one just declined."""
    tallies, began = take_declined(), time.perf_counter()
    result = without_policy(function, *args, **kwargs)
    for tally in tallies:
        tally[SECONDS] += time.perf_counter() - began
    return result


def run_composite(function: Callable[[], Result]) -> Result:
    """`run_stock` for a call whose own products are still routed. Their time stays theirs."""
    tallies, scope, inner = take_declined(), active(), Report()
    began = time.perf_counter()
    result = within(replace(scope, reports=(*scope.reports, inner), declined={}), function)
    seconds = time.perf_counter() - began - sum(x.seconds or 0.0 for x in inner.products)
    for tally in tallies:
        tally[SECONDS] += seconds
    return result
