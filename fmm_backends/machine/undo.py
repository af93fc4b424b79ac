"""Restores state that had to be changed, wherever an interrupt falls.

Python raises `KeyboardInterrupt` as a function starts, as a loop turns and as a built-in returns.
So it can cut `__enter__` short, or come before the first line of `__exit__`, and a context manager
written in Python then leaves its change behind. Here each step is listed before its change is made,
and struck off only after it has run.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

Result = TypeVar("Result")


class Undo:
    """Steps that run in reverse. If a run is cut short, the next one goes on from there."""

    def __init__(self) -> None:
        self._steps: list[tuple[Callable[[], object], bool]] = []

    def add(self, step: Callable[..., object], /, *args: object) -> None:
        """A step that is harmless if it runs twice, or if its change was never made."""
        self._steps.append((partial(step, *args), True))

    def attempt(self, step: Callable[..., object], /, *args: object) -> None:
        """A step that may wait or raise, and so is not tried again."""
        self._steps.append((partial(step, *args), False))

    def run(self) -> None:
        while self._steps:
            step, is_needed = self._steps[-1]
            if not is_needed:
                del self._steps[-1]
            step()
            if is_needed:
                del self._steps[-1:]


def undoing(function: Callable[[Undo], Result]) -> Result:
    """Calls `function`, and then undoes what it has listed."""
    undo = Undo()
    try:
        try:
            return function(undo)
        finally:
            undo.run()
    finally:
        undo.run()
