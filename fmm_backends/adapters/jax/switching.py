"""Keeps a thread's tag that of the scope in force, as scopes open and asyncio switches tasks."""

import asyncio
import sys
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from types import CodeType, FrameType
from typing import Any, NamedTuple

from fmm_backends.adapters.jax import tags
from fmm_backends.machine import forks
from fmm_backends.machine.undo import Undo
from fmm_backends.scopes import hooks
from fmm_backends.scopes.scope import Scope, innermost, living, local

UNKNOWN_LOOP = (
    "JAX: scopes route nothing under this event loop, whose tasks cannot be told apart; "
    "use set_policy or matmul."
)
LOST = (
    "JAX: some products of this scope were not seen, as a `set_xla_metadata` block that began "
    "before the scope ended inside it, perhaps in a generator."
)


class _Layer(NamedTuple):
    tag: str | None
    context: AbstractContextManager[None]


class _Held(threading.local):
    """The `tagged` contexts that scopes hold open on this thread, outermost first."""

    def __init__(self) -> None:
        self.stack: list[_Layer] = []

    @property
    def tag(self) -> str | None:
        return self.stack[-1].tag if self.stack else None

    def push(self, layer: _Layer) -> None:
        self.stack.append(layer)
        layer.context.__enter__()

    def pop(self) -> None:
        with suppress(AttributeError):  # an interrupt kept it from being entered
            self.stack[-1].context.__exit__(None, None, None)
        del self.stack[-1]

    def match(self, tag: str | None) -> None:
        """Gives the thread this tag, by leaving contexts where that will do."""
        if tag is not None and all(tag != layer.tag for layer in self.stack):
            self.push(_Layer(tag, tags.tagged(tag)))
        while self.stack and self.tag != tag:
            self.pop()

    def leave(self, layer: _Layer) -> None:
        if self.stack and self.stack[-1] is layer:
            self.pop()
        else:  # other tasks have run meanwhile
            self.match(_tag_under(innermost()))


_held = _Held()


def follow(scope: Scope, undo: Undo) -> str:
    """Tags the equations of this thread or asyncio task with the policy of `scope`."""
    tag, loop = _tag_of(scope), asyncio._get_running_loop()
    if tag == tags.OFF and scope.policy is not None:
        scope.note(UNKNOWN_LOOP)
    if isinstance(loop, asyncio.BaseEventLoop):
        _task_steps.wrap(undo)
        _first_steps.watch(undo)
    undo.add(_held.leave, layer := _Layer(tag, tags.tagged(tag)))
    _held.push(layer)
    undo.attempt(_warn_if_lost, scope)
    return tag


def _warn_if_lost(scope: Scope) -> None:
    if scope.policy and _held.tag and tags.is_missing():
        hooks.tell(scope, LOST)


def _tag_of(scope: Scope) -> str:
    loop = asyncio._get_running_loop()
    if loop is not None and not isinstance(loop, asyncio.BaseEventLoop):
        return tags.OFF
    return tags.tag_of(tags.WORKERS if scope.workers else tags.SCOPE, scope.policy)


def _tag_under(scope: Scope | None) -> str | None:
    scope = living(scope)
    return None if scope is None else _tag_of(scope)


class _TaskSteps:
    """Metadata belongs to a thread, so it must change hands whenever asyncio switches tasks.

    asyncio announces no switch; but each step of a task is one run of a `Handle`.
    """

    def __init__(self) -> None:
        self._lock = forks.lock()
        self._users: set[Undo] = set()
        self._stock: Any = None
        self._ours: Any = None

    def wrap(self, undo: Undo) -> None:
        undo.add(self._unwrap, undo)
        with self._lock:
            self._users.add(undo)
            if self._stock is None:
                self._ours = _with_own_tag(stock := asyncio.Handle._run)
                self._stock, asyncio.Handle._run = stock, self._ours  # type: ignore[method-assign]

    def _unwrap(self, user: Undo) -> None:
        with self._lock:
            self._users.discard(user)
            if not self._users and asyncio.Handle._run is self._ours:  # else a patch calls ours
                asyncio.Handle._run, self._stock = self._stock, None  # type: ignore[method-assign]


def _with_own_tag(run: Callable[[Any], None]) -> Any:
    def run_with_own_tag(handle: Any) -> None:
        _held.match(_tag_under(handle._context.get(local)))
        try:
            run(handle)
        finally:
            _held.match(_tag_under(local.get()))

    return run_with_own_tag


class _FirstSteps:
    """An eager task takes its first step inside its creator's, and in no `Handle` of its own.

    So the creator gets its tag back when the task's coroutine first yields. `sys.monitoring`
    tells of that, and came with eager tasks, in Python 3.12.
    """

    _TOOLS = (4, 3)  # the numbers that Python has set aside for no kind of tool

    def __init__(self) -> None:
        self._monitoring: Any = getattr(sys, "monitoring", None)
        self._lock = forks.lock()
        self._tool: int | None = None
        self._creators: dict[FrameType, str | None] = {}  # their tags, by the task's frame

    def watch(self, undo: Undo) -> None:
        frame = _eager_frame() if self._monitoring else None
        if frame is None or frame in self._creators:
            return
        monitoring = self._monitoring
        undo.add(self._forget, frame)
        with self._lock:
            if self._tool is None:
                self._tool = next((x for x in self._TOOLS if not monitoring.get_tool(x)), None)
                if self._tool is None:
                    hooks.warn("JAX: a scope in an eager task also covers the task's creator.")
                    return
                monitoring.use_tool_id(self._tool, "fmm_backends")
                monitoring.register_callback(self._tool, monitoring.events.PY_YIELD, self._yielded)
            self._creators[frame] = _held.tag
            monitoring.set_local_events(self._tool, frame.f_code, monitoring.events.PY_YIELD)

    def _yielded(self, code: CodeType, offset: int, value: object) -> None:
        if (frame := sys._getframe(1)) in self._creators:
            _held.match(self._creators[frame])
            self._forget(frame)

    def _forget(self, frame: FrameType) -> None:
        with self._lock:
            self._creators.pop(frame, None)
            if self._tool is None or any(x.f_code is frame.f_code for x in self._creators):
                return
            self._monitoring.set_local_events(self._tool, frame.f_code, 0)
            if not self._creators:
                tool, self._tool = self._tool, None
                self._monitoring.register_callback(tool, self._monitoring.events.PY_YIELD, None)
                self._monitoring.free_tool_id(tool)


def _eager_frame() -> FrameType | None:
    """The frame of this task's coroutine, unless a `Handle` is running it."""
    task = asyncio.current_task()
    frame: FrameType | None = getattr(task and task.get_coro(), "cr_frame", None)
    caller = frame and frame.f_back
    return frame if caller and caller.f_code.co_qualname != "Handle._run" else None


_task_steps, _first_steps = _TaskSteps(), _FirstSteps()
