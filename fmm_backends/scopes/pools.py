"""Takes a scope to its workers, by wrapping the work that is handed to them.

A pool's own threads and processes get no scope, only the tasks do. That covers pools that were
there before the scope, and leaves nothing on after it. The methods that hand work over are
replaced only while some scope has workers.
"""

import functools
import importlib
import os
import sys
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from fmm_backends.machine import forks
from fmm_backends.machine.undo import Undo, undoing
from fmm_backends.scopes import hooks
from fmm_backends.scopes.imports import ImportWatcher
from fmm_backends.scopes.scope import Scope, default, innermost, local
from fmm_backends.scopes.workers import Workers

Method = Callable[..., Any]

OTHER_INTERPRETERS = "Tasks of an InterpreterPoolExecutor are not covered: NumPy cannot run there."


class Task:
    """A function that runs in the scope of `workers`, wherever it is called."""

    def __init__(self, workers: Workers, function: Method) -> None:
        self._workers, self._function = workers, function

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        def covered(undo: Undo) -> Any:
            scope = scope_of(self._workers)
            scope.outer = innermost()
            cover(undo)
            hooks.enter(scope, undo)
            return self._function(*args, **kwargs)

        return self._function(*args, **kwargs) if self._workers.are_dismissed else undoing(covered)

    @property
    def __name__(self) -> str:  # joblib prints it
        return getattr(self._function, "__name__", type(self._function).__name__)


def scope_of(workers: Workers) -> Scope:
    return Scope(workers.policy, workers.reports, workers, declined=workers.declined)


def _aside(stock: Method, /, *args: Any, **kwargs: Any) -> Any:
    """Runs a pool's own code in no scope, so that its threads and processes inherit none.

    Not in a copy of the context, as joblib may run the user's tasks right here.
    """
    scope = local.get()
    try:
        local.set(None)
        return stock(*args, **kwargs)
    finally:
        local.set(scope)


# Each of these calls `stock`, a method of `self`, so that the work which it is given is covered.


def _submit(workers: Workers, stock: Method, self: Any, /, *args: Any, **kwargs: Any) -> Any:
    """The function is the first argument, which a `Pool` also takes by name."""
    if args:
        args = Task(workers, args[0]), *args[1:]
    elif "func" in kwargs:
        kwargs["func"] = Task(workers, kwargs["func"])
    return _aside(stock, self, *args, **kwargs)


def _to_thread(workers: Workers, stock: Method, self: Any, /, *args: Any, **kwargs: Any) -> Any:
    """A pool of interpreters is a pool of threads too, but could not unpickle a `Task`."""
    interpreters = sys.modules.get("concurrent.futures.interpreter")
    if not isinstance(self, getattr(interpreters, "InterpreterPoolExecutor", ())):
        return _submit(workers, stock, self, *args, **kwargs)
    scope_of(workers).note(OTHER_INTERPRETERS)
    return _aside(stock, self, *args, **kwargs)


def _chunks(workers: Workers, stock: Method, self: Any, /, *args: Any) -> Any:
    """All of a `Pool`'s maps come here, with the function that does a whole chunk."""
    job, work, *rest = args
    return stock(self, job, Task(workers, work), *rest)


def _parallel(workers: Workers, stock: Method, self: Any, /, iterable: Iterable[Any]) -> Any:
    """joblib's threads hand over the later tasks, so all are wrapped at the source."""
    is_sized = hasattr(iterable, "__len__")
    if not is_sized:  # a generator may multiply to make its arguments
        iterable = iter(Task(workers, functools.partial(next, iter(iterable), None)), None)
    tasks = ((Task(workers, function), args, kwargs) for function, args, kwargs in iterable)
    return _aside(stock, self, list(tasks) if is_sized else tasks)


def _start(workers: Workers, stock: Method, self: Any, /) -> None:
    """A thread or process of the user's own is covered from its start until the scope ends."""
    own = vars(self).get("run")
    try:
        self.run = Task(workers, functools.partial(_run, self, own))
        stock(self)
    finally:
        if not isinstance(self, threading.Thread) or self.ident is None:
            _restore_run(self, own)


def _run(self: Any, own: Method | None) -> None:
    _restore_run(self, own)
    self.run()


def _restore_run(self: Any, own: Method | None) -> None:
    vars(self).pop("run", None)
    if own:
        self.run = own


def _create(workers: Workers, stock: Method, /, *args: Any, **kwargs: Any) -> Any:
    return _aside(stock, *args, **kwargs)


# By module: a class, and its methods that hand work over. We import none of these, which would fail
# once the main thread has ended.
_COVERS: dict[str, tuple[str, dict[str, Method]]] = {
    "threading": ("Thread", {"start": _start}),
    "multiprocessing.process": ("BaseProcess", {"start": _start}),
    "multiprocessing.pool": (
        "Pool",
        {"__init__": _create, "apply_async": _submit, "_guarded_task_generation": _chunks},
    ),
    "concurrent.futures.thread": ("ThreadPoolExecutor", {"submit": _to_thread}),
    "concurrent.futures.process": ("ProcessPoolExecutor", {"submit": _submit}),
    "joblib.parallel": ("Parallel", {"__call__": _parallel}),
    "joblib.externals.loky.process_executor": ("ProcessPoolExecutor", {"submit": _submit}),
}


def _replacement(stock: Method, covered: Method) -> Method:
    @functools.wraps(stock)
    def method(*args: Any, **kwargs: Any) -> Any:
        scope = innermost()
        if scope is None or scope.workers is None:
            return stock(*args, **kwargs)
        return covered(scope.workers, stock, *args, **kwargs)

    return method


class _Patch(NamedTuple):
    stock: Method
    ours: Method


class _Patches:
    """For all threads: the methods are ours while they have any user."""

    def __init__(self) -> None:
        self._lock = forks.lock()
        self._users: set[Undo] = set()
        self._patches: dict[tuple[type, str], _Patch] = {}
        self._watcher = ImportWatcher(_COVERS, self._apply)

    def hold(self, undo: Undo) -> None:
        undo.add(self._release, undo)
        with self._lock:
            self._users.add(undo)
            self._watcher.start()
        for module in filter(sys.modules.get, _COVERS):
            self._apply(module)

    def _apply(self, module: str) -> None:
        kind, covers = _COVERS[module]
        owner = getattr(importlib.import_module(module), kind)  # waits for a thread importing it
        with self._lock:
            for name, covered in covers.items():
                if self._users and (owner, name) not in self._patches:
                    patch = _Patch(stock := getattr(owner, name), _replacement(stock, covered))
                    self._patches[owner, name] = patch
                    setattr(owner, name, patch.ours)

    def _release(self, user: Undo) -> None:
        with self._lock:
            self._users.discard(user)
            if self._users:
                return
            self._watcher.stop()
            for (owner, name), patch in list(self._patches.items()):
                if getattr(owner, name) in patch:  # else someone's patch calls ours
                    setattr(owner, name, patch.stock)
                    del self._patches[owner, name]


_patches = _Patches()


def cover(undo: Undo) -> None:
    """Until `undo` runs, work that a scope with `workers` hands over takes the scope along."""
    _patches.hold(undo)


def _inherited() -> list[Scope]:
    return [scope for scope in (default[0], innermost()) if scope and scope.workers]


def _before_fork() -> None:
    for scope in _inherited():
        assert scope.workers
        scope.workers.folder()


def _after_fork() -> None:
    """The child's copies of the reports start to write for the parent to read."""
    for scope in _inherited():
        assert scope.workers
        scope.workers.become_worker()
        scope.reports = scope.workers.reports
    for held in filter(None, (default[0], local.get())):
        held.declined.clear()
    if (own := local.get()) and (processes := sys.modules.get("multiprocessing.util")):
        processes.register_after_fork(own, _end_all)


def _end_all(scope: Scope | None) -> None:
    """Unlike a bare fork's child, a `Process` never comes to the end of the blocks around it."""
    while scope is not None:
        scope.end()
        scope = scope.outer


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
