"""Keeps a forked child from waiting on threads that it does not have."""

import os
import threading
import time
from collections.abc import Callable
from functools import cache, wraps
from typing import TypeVar

Result = TypeVar("Result")

_PATIENCE = 10.0  # seconds; the forking thread may hold an import that the other one needs
_busy: dict[object, int] = {}  # the threads that are setting something up


def in_child(function: Callable[[], object]) -> None:
    """Has every forked child call `function` first."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)


def lock() -> threading.RLock:
    """A lock for a module's state, which is free in a child, whoever held it in the parent."""
    made = threading.RLock()
    in_child(lambda: made._at_fork_reinit())  # type: ignore[attr-defined]
    return made


def once(function: Callable[[], Result]) -> Callable[[], Result]:
    """A function that runs until it has once returned. Other threads wait for it meanwhile."""
    own, cached = lock(), cache(function)

    @wraps(function)
    def call() -> Result:
        with own:
            return cached()

    return call


def undisturbed(function: Callable[..., Result], /, *args: object) -> Result:
    """Calls a function that imports. Forks wait, or the child would find those imports locked."""
    key = object()
    try:
        _busy[key] = threading.get_ident()
        return function(*args)
    finally:
        _busy.pop(key, None)


def _wait_for_others() -> None:
    deadline = time.monotonic() + _PATIENCE
    while set(_busy.copy().values()) - {threading.get_ident()} and time.monotonic() < deadline:
        time.sleep(0.001)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_wait_for_others, after_in_child=_busy.clear)
