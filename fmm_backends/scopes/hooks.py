"""Hooks each framework once the user has imported it and a policy has been enabled.

An adapter offers `install()`, which raises if the hook cannot be had, and may return a remark. If
its framework needs state of its own, it also offers `follow(scope, undo)`, which is called as a
thread enters a scope, and `follow_default(scope)`, which may be called twice.
"""

import importlib
import sys
import threading
import warnings
from functools import cache, partial
from itertools import takewhile
from traceback import walk_stack
from types import ModuleType

from fmm_backends.machine import forks
from fmm_backends.machine.library import extension
from fmm_backends.machine.undo import Undo
from fmm_backends.scopes import preparation
from fmm_backends.scopes.imports import ImportWatcher
from fmm_backends.scopes.scope import Scope, default, local

FRAMEWORKS = ("numpy", "torch", "jax")
_HOOKED = (*FRAMEWORKS, "dask.array", "scipy.linalg")

NO_ENGINE = (
    "fmm_backends is installed without its compiled engine, so no product on a CPU will be faster. "
    "To get the engine, install a C++17 compiler (GCC 11 or Clang 13, or newer) and reinstall with "
    "`FMM_REQUIRE_NATIVE=1 pip install --force-reinstall --no-deps --no-cache-dir`, which also "
    "shows why a build fails."
)

_adapters: dict[str, ModuleType] = {}  # those whose hooks are installed
_remarks: dict[str, str | None] = {}
_failures: dict[str, str] = {}


class _Follower:
    """Keeps every framework in step with a scope, those imported meanwhile included.

    The frameworks' state belongs to the thread that entered. If another thread ends the scope, the
    first undoes that state when it next enters or leaves one.
    """

    def __init__(self, scope: Scope, frameworks: tuple[str, ...]) -> None:
        self.scope = scope
        self._waiting = set(frameworks)
        self._undo = Undo()

    def catch_up(self) -> None:
        for framework, adapter in _adapters.copy().items():
            if framework in self._waiting and hasattr(adapter, "follow"):
                self._waiting.remove(framework)
                adapter.follow(self.scope, self._undo)
        _note_failures(self.scope)

    def leave(self) -> None:
        if self in _own.followers:
            self._undo.run()
            _own.followers.remove(self)


class _Own(threading.local):
    def __init__(self) -> None:
        self.followers: list[_Follower] = []  # outermost first


_own = _Own()


def enter(scope: Scope, undo: Undo, frameworks: tuple[str, ...] = _HOOKED) -> None:
    """Puts a new scope in force for this thread or task, until `undo` ends it."""
    _leave_ended()
    if scope.policy is not None:
        hook_frameworks(frameworks)
    follower = _Follower(scope, frameworks)
    undo.add(_leave_ended)
    undo.add(scope.end)
    undo.add(follower.leave)
    undo.add(_step_out, scope)
    _own.followers.append(follower)
    _catch_up()
    local.set(scope)


def _step_out(scope: Scope) -> None:
    if local.get() is scope:  # else a generator has carried it to another thread or task
        local.set(scope.outer)


def _catch_up() -> None:
    for follower in _own.followers.copy():
        follower.catch_up()


def _leave_ended() -> None:
    for follower in _own.followers[::-1]:
        if follower.scope.has_ended:
            follower.leave()


def state(framework: str) -> str:
    """The state of a framework's hook, in a few words."""
    if framework in _adapters:
        return ", ".join(filter(None, ["installed", _remarks[framework]]))
    if framework in _failures:
        return f"not installed: {_failures[framework]}"
    return "no policy enabled" if sys.modules.get(framework) else "not imported"


def all_but(names: list[str]) -> str | None:
    """An adapter's remark, if it leaves these calls to a version that has failed their test."""
    return f"but not for {', '.join(dict.fromkeys(names))}" if names else None


def hook_frameworks(frameworks: tuple[str, ...] = _HOOKED) -> None:
    """Hooks these frameworks if they are imported. Asked for all, it also awaits the others."""
    _warn_if_no_engine()
    if frameworks == _HOOKED:
        _watcher.start()
    for framework in frameworks:
        if framework not in _adapters and framework not in _failures and sys.modules.get(framework):
            forks.undisturbed(_hook, framework)


def set_default(scope: Scope) -> None:
    """Makes `scope` the one in force wherever no other is."""
    if scope.policy is not None:
        hook_frameworks()
    try:
        _replace_default(scope)
    except BaseException:  # an interrupt must not leave the frameworks at odds
        _replace_default(scope)
        raise


def _replace_default(scope: Scope) -> None:
    default[0] = scope
    for adapter in list(_adapters.values()):
        _tell_default(adapter)
    _note_failures(scope)


def _tell_default(adapter: ModuleType) -> None:
    if hasattr(adapter, "follow_default"):
        adapter.follow_default(default[0])


def _note_failures(scope: Scope) -> None:
    for framework in list(_failures) if scope.policy else ():
        scope.note(f"Only fmm.matmul reached {framework}, whose hook is {state(framework)}.")


@cache
def _warn_if_no_engine() -> None:
    """pip hides the output of the failed build that leads here."""
    if not extension:
        warn(NO_ENGINE)


def tell(scope: Scope, message: str) -> None:
    """Warns, and leaves the same words in the scope's reports."""
    scope.note(message)
    warn(message)


def warn(message: str) -> None:
    """At the user's line, however deep we are."""
    names = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe()))
    inside = takewhile(lambda name: name.startswith(("fmm_backends", "torch._dynamo")), names)
    warnings.warn(message, stacklevel=1 + len(list(inside)))


@cache
def adapter_of(library: str) -> ModuleType:
    """A library's adapter, ready to multiply. No hook is installed."""
    return forks.undisturbed(_load, library)


def _load(library: str) -> ModuleType:
    adapter = importlib.import_module(f"fmm_backends.adapters.{library}")
    preparation.prepare()
    preparation.unlock_cached_properties()
    return adapter


def _hook(framework: str) -> None:
    # No lock: one held across an import could deadlock with a thread that is importing the
    # framework, and `install` may be called twice.
    try:
        importlib.import_module(framework)  # waits for a thread that is still importing it
        adapter = _load(framework.partition(".")[0])
        if not hasattr(adapter, "install"):
            return  # the adapter itself is importing the framework; the next scope hooks it
        _remarks[framework] = adapter.install()
    except Exception as error:
        _failures[framework] = f"{type(error).__name__}: {error}"
        _note_failures(default[0])
        if extension or framework != "numpy":  # or NO_ENGINE has said it
            warn(f"fmm_backends leaves {framework} alone; its hook is {state(framework)}")
    else:
        _adapters[framework] = adapter
        _tell_default(adapter)
    _catch_up()


_watcher = ImportWatcher(_HOOKED, partial(forks.undisturbed, _hook))
