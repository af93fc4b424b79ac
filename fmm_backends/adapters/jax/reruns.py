"""Notices that this thread runs code which JAX has compiled earlier. No Python of JAX's runs then.

The one exception is a hook for `debug_nans`, which we borrow until its first call.
"""

import sys
from collections.abc import Callable
from typing import Any

from fmm_backends.machine.undo import Undo

_HOOK: Any = getattr(sys.modules.get("jax._src.api"), "_post_hook_state", None)


class _Borrower:
    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback: Callable[[], None] | None = callback
        self._before = _HOOK.get_local()

    def __call__(self, *run: Any) -> None:
        if self._callback:
            self._callback()
        self.give_back()
        if _HOOK.value is not None:
            _HOOK.value(*run)

    def give_back(self) -> None:
        """Tasks leave their scopes in any order. If another has the hook, this waits its turn."""
        self._callback = None
        if _HOOK.get_local() is self:
            _HOOK.set_local(self._before)


def on_first(callback: Callable[[], None], undo: Undo) -> None:
    """Calls `callback` after the first such run before `undo`; or now, if JAX has no such hook."""
    if _HOOK is None:
        callback()
        return
    undo.add((borrower := _Borrower(callback)).give_back)
    _HOOK.set_local(borrower)
