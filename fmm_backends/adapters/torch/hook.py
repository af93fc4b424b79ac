"""Turns the kernels on where a policy is in force, and off again.

They sit below autograd, autocast, `torch.func` and tensor subclasses, which so keep working, and
above every device's own kernel. A scope turns on a dispatch key for its own thread. A process-wide
policy needs BackendSelect, the one key there that every thread has on, and so does a scope if
torch has a use of its own for the other key.
"""

# mypy: allow-untyped-calls

import sys
import threading
from functools import cache, partial
from typing import Any

import torch

from fmm_backends.adapters.torch import _dispatcher, aten, backward, kernels, solves
from fmm_backends.adapters.torch.product import memory
from fmm_backends.core.policy import Policy
from fmm_backends.linalg import self_test
from fmm_backends.machine import forks
from fmm_backends.machine.undo import Undo, undoing
from fmm_backends.reports.report import Report
from fmm_backends.scopes import hooks
from fmm_backends.scopes.scope import OFF, Scope, within

LOST = (
    "torch: some products of this scope were not seen, as a block such as `inference_mode()` that "
    "began before the scope ended inside it, perhaps in a generator. Decorate the generator with "
    "it instead, or use set_policy."
)

_lock = forks.lock()


class _OnThread(threading.local):
    """The kernels at a key that is on only for the threads with an open scope."""

    library: Any = None  # its kernels last as long as it does

    def __init__(self) -> None:
        self._scopes: dict[Undo, Scope] = {}
        self._is_on = False

    def hold(self, scope: Scope, undo: Undo) -> None:
        # Tasks leave their scopes in any order, so a guard that restores the key will not do.
        self._warn_if_lost()
        undo.add(self._release, undo)
        self._scopes[undo] = scope
        self.update()
        undo.attempt(self._warn_if_lost)

    def _release(self, holder: Undo) -> None:
        self._scopes.pop(holder, None)
        self.update()

    def update(self) -> None:
        self._is_on, is_wanted = False, bool(self._living() or backward.inherited())
        _dispatcher.switch_spare_key(is_wanted)
        self._is_on = is_wanted

    def _living(self) -> list[Scope]:
        return [scope for scope in self._scopes.values() if not scope.has_ended]

    def _warn_if_lost(self) -> None:
        """Some of torch's guards put back all of a thread's keys as they found them."""
        if self._is_on and not _dispatcher.is_spare_key_on():
            self.update()
            for scope in self._living()[-1:]:
                hooks.tell(scope, LOST)


class _Everywhere:
    """The kernels at BackendSelect, for as long as anyone holds them.

    torch does not lock its tables against callers. So the kernels stay while another thread that
    has called them lives, until the next time that nobody holds them.
    """

    def __init__(self) -> None:
        self._holders: set[object] = set()
        self._library: Any = None
        self._callers: set[int] = set()
        self._kept: list[object] = []

    def hold(self, scope: Scope, undo: Undo) -> None:
        undo.add(self.release, undo)
        self.add(undo)

    def add(self, holder: object) -> None:
        with _lock:
            self._holders.add(holder)
            self._library = self._library or kernels.register("BackendSelect", self._on_idle_call)

    def release(self, holder: object) -> None:
        with _lock:
            self._holders.discard(holder)
            if self._library is None:
                return
            self._callers |= kernels.planners
            self._callers &= sys._current_frames().keys() - {threading.get_ident()}
            if not self._holders and not self._callers:
                self._remove()

    def _on_idle_call(self) -> None:
        self._callers.add(threading.get_ident())

    def _remove(self) -> None:
        # These keep the kernels alive for a thread that is waiting for the GIL inside one.
        self._kept = [torch.library.get_kernel(x, "BackendSelect") for x in kernels.overloads()]
        library, self._library = self._library, None
        try:
            library._destroy()
        finally:
            library._destroy()  # if an interrupt has cut the first short


_on_thread, _everywhere = _OnThread(), _Everywhere()


@_dispatcher.hidden_from_dynamo
def install() -> str | None:
    """Tests the hook, once. Nothing is left on."""
    with _lock:
        return _install()


@cache
def _install() -> str | None:
    backward.install()
    if _dispatcher.claim_spare_key():
        library = kernels.register(_dispatcher.SPARE_KEY, _on_thread.update)
        try:
            undoing(partial(_test, _on_thread))
        except Exception:
            library._destroy()
        else:
            _OnThread.library = library
            return hooks.all_but(sorted(kernels.unhooked))
    undoing(partial(_test, _everywhere))
    remarks = "for all threads while any has a scope", hooks.all_but(sorted(kernels.unhooked))
    return ", ".join(filter(None, remarks))


def follow(scope: Scope, undo: Undo) -> None:
    """Lets this thread's products reach the kernels."""
    if scope.policy is not None:
        (_on_thread if _OnThread.library else _everywhere).hold(scope, undo)


def follow_default(scope: Scope) -> None:
    """Lets every thread's products reach the kernels, if there is a process-wide policy."""
    (_everywhere.release if scope.policy is None else _everywhere.add)("default")


def _test(where: _OnThread | _Everywhere, undo: Undo) -> None:
    """Raises unless every operator is seen in a scope, and is right in it and outside."""
    where.hold(OFF, undo)
    for operator in aten.OPERATORS:
        report = Report()
        scope = Scope(Policy("fast", levels=0, engine="portable"), (report,))
        right = all(_dispatcher.unobserved(_is_right, operator, x) for x in (scope, OFF))
        if not right or sum(record.calls for record in report.products) != 1:
            fault = "not seen" if right else "wrong"
            raise RuntimeError(f"aten::{operator.name} is {fault} on torch {torch.__version__}")
    kernels.unhooked.clear()
    for name in solves.OPERATORS.keys() - solves.TIMED.keys():
        call = partial(solves.sample_call, name)
        if not _dispatcher.unobserved(self_test.agrees, call, memory, name in solves.TALL):
            kernels.unhooked.add(name)


def _is_right(operator: aten.Operator, scope: Scope) -> bool:
    shape = (2,) * operator.dims
    bias, a, b, out = (
        torch.full(shape, value, dtype=torch.float64, device="cpu") for value in (1, 2, 3, 0)
    )
    tensors = (bias, a, b) if operator.adds else (a, b)
    options = {"out": out} if operator.name.endswith(".out") else {}
    result = within(scope, operator.overload, *tensors, **options)
    return bool((result == (13 if operator.adds else 12)).all())
