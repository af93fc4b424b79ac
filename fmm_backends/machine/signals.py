"""Holds signals back while we write to an array of the user's, as a BLAS's one long call does.

Python runs a signal's handler between any two steps of the main thread, and the handler may raise.
That would leave the array neither old nor new.
"""

import _signal  # type: ignore[import-not-found]
import ctypes
import signal
import threading
from collections.abc import Callable
from functools import cache, partial
from types import FrameType
from typing import Any, TypeVar

from fmm_backends.machine.undo import Undo, undoing

Result = TypeVar("Result")

_SIGNALS = sorted(map(int, signal.valid_signals()))


def held_back(function: Callable[..., Result], /, *args: Any) -> Result:
    """Calls `function`, and only then the handlers of the signals that have come meanwhile."""
    if threading.current_thread() is not threading.main_thread():
        return function(*args)
    return undoing(partial(_call, function, args))


def _call(function: Callable[..., Result], args: tuple[Any, ...], undo: Undo) -> Result:
    arrived: dict[int, FrameType | None] = {}

    def deliver(number: int, handler: Callable[[int, FrameType | None], object]) -> None:
        if number in arrived:
            handler(number, arrived.pop(number))

    # `signal.getsignal` takes a microsecond more for each, to make an enum of it.
    handlers = {x: handler for x in _SIGNALS if callable(handler := _signal.getsignal(x))}
    for number, handler in handlers.items():
        undo.add(deliver, number, handler)
    for number, handler in handlers.items():
        _libc().sigaction(number, None, action := ctypes.create_string_buffer(256))
        undo.add(_set_handler, number, handler, action)
        _set_handler(number, arrived.__setitem__, action)
    return function(*args)


def _set_handler(number: int, handler: object, action: object) -> None:
    """Python's alone. The system's `action` stays: a library may have chained its own there."""
    _signal.signal(number, handler)
    _libc().sigaction(number, action, None)


@cache
def _libc() -> ctypes.PyDLL:
    return ctypes.PyDLL(None)
