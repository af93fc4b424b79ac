"""Turns routing on and off: for a block, for a function, or for the whole process."""

import functools
import inspect
import sys
import warnings
import weakref
from collections.abc import AsyncGenerator, Callable, Generator
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any, Generic, NamedTuple, TypeVar, cast, overload

from fmm_backends.core.arguments import flag
from fmm_backends.core.policy import Policy, as_policy
from fmm_backends.machine.undo import Undo
from fmm_backends.reports.report import Report
from fmm_backends.scopes import hooks, pools
from fmm_backends.scopes.scope import Scope, active, default, innermost
from fmm_backends.scopes.workers import Workers

Function = TypeVar("Function", bound=Callable[..., Any])
Yielded = TypeVar("Yielded", Report, None)


class _Entry(NamedTuple):
    switch: "Switch[Any]"
    undo: Undo


# The open entries of this thread or task, outermost first. All of them can share one `Switch`.
_entries: ContextVar[tuple[_Entry, ...]] = ContextVar("entries", default=())


def _untraced(function: Function) -> Function:
    """Keeps torch.compile out of the scope machinery, which it would compile frame by frame."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if hasattr(sys.modules.get("torch._dynamo"), "disable"):
            return sys.modules["torch"].compiler.disable(function)(*args)
        return function(*args)

    return cast(Function, call)


class _Insured:
    """An `__exit__` whose work is done even if an interrupt comes before its first line.

    That is just where Ctrl-C lands if the block ends in a long `a @ b`. A `with` statement holds
    the bound method until it is over; so if that is dropped unfinished, the scope is closed then.
    """

    def __init__(self, function: Callable[..., None]) -> None:
        self._function = function

    def __get__(self, switch: "Switch[Any] | None", owner: object = None) -> Callable[..., None]:
        if switch is None:
            return self._function
        earlier, function = _entries.get(), self._function

        def finish(*exception: object) -> None:
            function(switch, *exception)
            insurance.clear()

        bound = functools.partial(finish)  # which no traceback keeps alive, as it has no frame
        insurance = [weakref.ref(bound, lambda _: switch._close_since(earlier))]
        return bound


class Switch(Generic[Yielded]):
    """A reusable context manager and decorator. Each entry opens a scope of its own."""

    def __init__(self, policy: Policy | None, workers: bool = False) -> None:
        self._policy, self._workers = policy, workers
        self._open: set[_Entry] = set()  # in all threads
        self._ended_early = 0  # entries that an enclosing scope has closed before their own exit
        # Not `__del__`, which would run after every block and swallow an interrupt that fell in it.
        self._reminder: object = weakref.ref(self, lambda _: _warn_of_no_effect(policy))

    @_untraced
    def __enter__(self) -> Yielded:
        self._reminder = None
        report = Report() if self._policy else None
        reports, outer = active().reports + ((report,) if report else ()), innermost()
        scope, entry = Scope(self._policy, reports, outer=outer), _Entry(self, Undo())
        try:
            _entries.set((*_own_entries(), entry))
            self._open.add(entry)
            if self._policy and (self._workers or (outer and outer.workers)):
                scope.workers = Workers(self._policy, reports)
                scope.declined = scope.workers.declined
                entry.undo.add(scope.workers.close)
                pools.cover(entry.undo)
            if report:
                entry.undo.add(report._end)
            hooks.enter(scope, entry.undo)
            if report:
                report._begin()
        except BaseException:
            self._close(entry)
            raise
        return cast(Yielded, report)

    @_Insured
    @_untraced
    def __exit__(self, *exception: object) -> None:
        if mine := [entry for entry in _own_entries() if entry.switch is self]:
            self._close(mine[-1])
        elif self._ended_early:
            self._ended_early -= 1
        elif len(others := list(self._open)) == 1:  # a generator that began on another thread
            self._close(others[0])

    def _close(self, entry: _Entry) -> None:
        # A suspended generator may hold a scope open inside this one. It ends here too, or leaving
        # it later would bring this one back.
        entries = _own_entries()
        for inner in entries[: entries.index(entry) : -1] if entry in entries else ():
            inner.switch._ended_early += 1
            inner.switch._close(inner)
        try:
            entry.undo.run()
        finally:
            entry.undo.run()  # whatever an error has left
            self._open.discard(entry)
            _entries.set(_own_entries())

    def _close_since(self, earlier: tuple[_Entry, ...]) -> None:
        for entry in _own_entries():
            if entry.switch is self and entry not in earlier:
                self._close(entry)

    def __call__(self, function: Function) -> Function:
        self._reminder = None
        if not callable(function):
            raise TypeError(f"only a function can be decorated, not {function!r}")
        return cast(Function, functools.wraps(function)(_covered(function, self)))

    def __getstate__(self) -> dict[str, Any]:
        """A decorated function takes its switch along when it is pickled by value."""
        return {"_policy": self._policy, "_workers": self._workers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Switch.__init__(self, state["_policy"], state.get("_workers", False))
        self._reminder = None

    def __repr__(self) -> str:
        call = f"enable({self._policy})" if self._policy else "disable()"
        return f"<{call}: use it in `with` or as a decorator; set_policy needs neither>"


def _warn_of_no_effect(policy: Policy | None) -> None:
    name, argument = ("enable", "policy") if policy else ("disable", "None")
    warnings.warn(
        f"{name}() did nothing, as it was never entered. Write `with fmm.{name}():`, or call "
        f"fmm.set_policy({argument}) for the whole process",
        stacklevel=3,
    )


def _own_entries() -> tuple[_Entry, ...]:
    return tuple(entry for entry in _entries.get() if entry in entry.switch._open)


@overload
def enable(policy: Policy | str = "accurate", *, workers: bool = False) -> Switch[Report]: ...
@overload
def enable(policy: Function, *, workers: bool = False) -> Function: ...
def enable(
    policy: Policy | str | Function = "accurate", *, workers: bool = False
) -> Switch[Report] | Function:
    """Speeds up the products and solves of unmodified NumPy, SciPy, PyTorch, JAX and Dask code.

    Inside the block, large ones run on this package's engine, and all others are left to their
    framework. Scopes nest: the innermost policy holds, and enclosing reports see the calls too.

    Parameters
    ----------
    policy : str or Policy, default "accurate"
        The error promise. "accurate" holds each entry to the bound that a classical product has,
        and "proved" does so by a theorem alone. "balanced" and "fast" take more products, and bound
        the error by the largest entries.
    workers : bool, default False
        Also cover the work that the block hands to threads, `concurrent.futures`,
        `multiprocessing` and joblib. Otherwise the scope is for this thread or asyncio task alone.

    Returns
    -------
    context manager
        It yields a `Report`, and can also decorate a function. It warns if it is never used.

    Raises
    ------
    ValueError, TypeError
        If `policy` is no preset's name and no `Policy`, or `workers` is no boolean.

    See Also
    --------
    set_policy : The same for the whole process.
    matmul : One product, with no scope.

    Examples
    --------
    >>> import numpy as np, fmm_backends as fmm
    >>> a = np.ones((4, 4))
    >>> with fmm.enable() as report:
    ...     c = a @ a
    >>> report.products[0].reason  # `print(report)` gives a table
    'too small to gain'
    """
    if callable(policy) and not isinstance(policy, type):
        return enable(workers=workers)(policy)
    return Switch[Report](as_policy(cast(Policy | str, policy)), flag("workers", workers))


@overload
def disable() -> Switch[None]: ...
@overload
def disable(function: Function, /) -> Function: ...
def disable(function: Function | None = None, /) -> Switch[None] | Function:
    """A scope in which the frameworks' own products run, unrecorded.

    Parameters
    ----------
    function : callable, optional
        A function to decorate.

    Returns
    -------
    context manager or callable
        The scope, which can also decorate a function; or else the decorated `function`.

    Examples
    --------
    >>> import numpy as np, fmm_backends as fmm
    >>> with fmm.enable() as report, fmm.disable():
    ...     c = np.ones((4, 4)) @ np.ones((4, 4))
    >>> report.products
    []
    """
    switch = Switch[None](None)
    return switch if function is None else switch(function)


@_untraced
def set_default(scope: Scope) -> None:
    hooks.set_default(scope)


def set_policy(policy: Policy | str | None) -> None:
    """Sets the policy of all this process's threads, wherever no scope is open.

    Parameters
    ----------
    policy : str, Policy or None
        As for `enable`. None restores the frameworks' own products.

    Raises
    ------
    ValueError, TypeError
        If `policy` is none of those.

    Examples
    --------
    >>> import fmm_backends as fmm
    >>> fmm.set_policy("fast")
    >>> fmm.plan(8, 8, 8, "float32").policy
    Policy('fast')
    >>> fmm.set_policy(None)
    """
    chosen = None if policy is None else as_policy(policy)
    set_default(Scope(chosen, default[0].reports, default[0].workers))


def _covered(
    function: Callable[..., Any], switch: AbstractContextManager[object, None]
) -> Callable[..., Any]:
    """`function`, with `switch` on while its body runs and off in whoever it yields to."""

    def plain(*args: Any, **kwargs: Any) -> Any:
        with switch:
            return function(*args, **kwargs)

    async def coroutine(*args: Any, **kwargs: Any) -> Any:
        with switch:
            return await function(*args, **kwargs)

    def generator(*args: Any, **kwargs: Any) -> Generator[Any, Any, Any]:
        body = function(*args, **kwargs)
        resume, message = body.send, None
        while True:
            try:
                with switch:
                    item = resume(message)
            except StopIteration as stop:
                return stop.value
            try:
                resume, message = body.send, (yield item)
            except BaseException as error:
                resume, message = body.throw, error

    async def async_generator(*args: Any, **kwargs: Any) -> AsyncGenerator[Any, Any]:
        body = function(*args, **kwargs)
        resume, message = body.asend, None
        while True:
            try:
                with switch:
                    item = await resume(message)
            except StopAsyncIteration:
                return
            try:
                resume, message = body.asend, (yield item)
            except BaseException as error:
                resume, message = body.athrow, error

    if inspect.iscoroutinefunction(function):
        return coroutine
    if inspect.isgeneratorfunction(function):
        return generator
    return async_generator if inspect.isasyncgenfunction(function) else plain
