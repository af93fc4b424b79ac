"""Finds the reports that a product belongs in.

Compiled code knows only its tag, and may run on one of XLA's threads after the call has returned.
So open scopes are listed by tag, and a scope waits for its thread's computations before it ends.
"""

# mypy: allow-untyped-calls

import weakref
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
from jax.extend.core import get_opaque_trace_state

from fmm_backends.adapters.jax import pending, reruns, tags
from fmm_backends.core.planner.problem import Problem
from fmm_backends.machine.undo import Undo
from fmm_backends.reports.remarks import UNCOUNTED
from fmm_backends.reports.report import Report
from fmm_backends.scopes.scope import OFF, Scope, active, local

ONCE = "JAX: a call left to XLA or the portable engine counts when compiled, not when run."
SHARED = "JAX: several scopes were open at once, and may have counted each other's products."
_EARLIER = f"{UNCOUNTED}. JAX compiled these earlier, under the same policy: "
_LISTED = 3

with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


class _Listener(NamedTuple):
    tag: str
    scope: Scope


_open: dict[Undo, _Listener] = {}
_default = _Listener(tags.OFF, OFF)
# The report of a scope inside a transformed function, whose products run after it has ended.
_traced: weakref.WeakValueDictionary[str, Report] = weakref.WeakValueDictionary()
# For each tag, the largest products whose runs we cannot see, with their flops.
_uncounted: dict[str, dict[str, int]] = {}


def listen(tag: str, scope: Scope, undo: Undo) -> None:
    """Sends the products that run under `tag` to the reports of `scope`, until `undo` runs."""
    undo.add(_open.pop, undo, None)
    _open[undo] = _Listener(tag, scope)


def follow(tag: str, scope: Scope, undo: Undo) -> None:
    """`listen`, for all the products that this thread dispatches meanwhile."""
    if tag == tags.OFF:
        return
    if _open:
        pending.wait()  # for the products of enclosing scopes
    if scope.reports and is_tracing():
        _traced[tag] = scope.reports[-1]
    listen(tag, scope, undo)
    undo.attempt(pending.wait)
    if scope.workers:
        _recall_uncounted(tag, scope)
    elif earlier := _uncounted.get(tag):
        reruns.on_first(partial(_tell_of, earlier, scope), undo)


def set_default(tag: str, scope: Scope) -> None:
    global _default
    if _default.scope.reports:
        pending.wait()
    _recall_uncounted(tag, scope)
    _default = _Listener(tag, scope)


def while_compiling(tag: str) -> Scope:
    """The scope for a product that is being lowered, which happens on the caller's thread."""
    listeners = _open.copy().values()
    is_open = any(listener.tag == tag for listener in listeners)
    heir = None if is_open else _traced.get(tag)
    policy = replace(tags.policy_of(tag), strict=False) if is_stale(tag) else tags.policy_of(tag)
    return Scope(policy, _union([active().reports, (heir,) if heir else ()]))


def while_running(tag: str) -> Scope:
    """The scope for a product that is being run. It is OFF if its scope was ended from afar."""
    if is_stale(tag):
        return OFF
    own = _scopes_of(tag)
    return replace(_listening_to(tag), workers=own[-1].workers if own else None)


def is_stale(tag: str) -> bool:
    """Whether threads still hold this tag, though all of its scopes have been ended from afar."""
    own = _scopes_of(tag)
    return bool(own) and all(scope.has_ended for scope in own)


def _scopes_of(tag: str) -> list[Scope]:
    return [listener.scope for listener in _open.copy().values() if listener.tag == tag]


def _listening_to(tag: str) -> Scope:
    if local.get() is not None:  # XLA runs short computations on the caller's thread
        return while_compiling(tag)
    if tag.startswith(tags.DEFAULT):
        return Scope(tags.policy_of(tag), _default.scope.reports)
    listeners = _open.copy().values()
    groups = [listener.scope.reports for listener in listeners if listener.tag == tag]
    heir = None if groups else _traced.get(tag)
    groups = groups or [listener.scope.reports for listener in (*listeners, _default)]
    reports = _union(groups)
    scope = Scope(tags.policy_of(tag), _union([reports, (heir,) if heir else ()]))
    if len(reports) > max(map(len, groups)):  # nested scopes would share the innermost's reports
        scope.note(SHARED)
    return scope


def remember_uncounted(tag: str, scope: Scope, problem: Problem, route: str) -> None:
    """Notes a product that will run inside XLA, for this scope and for later ones of its tag."""
    scope.note(ONCE)
    (m, k, n), dtype = problem.shape, problem.dtype
    known = {**_uncounted.get(tag, {}), f"{m}×{k}×{n} {dtype} ({route})": problem.batch * m * k * n}
    _uncounted[tag] = dict(sorted(known.items(), key=lambda item: -item[1])[: _LISTED + 1])


def _recall_uncounted(tag: str, scope: Scope) -> None:
    """For a scope that covers other threads, whose runs of compiled code we are not told of."""
    if earlier := _uncounted.get(tag):
        _tell_of(earlier, scope)


def _tell_of(earlier: Iterable[str], scope: Scope) -> None:
    products = list(earlier)
    more = ", and smaller ones" if len(products) > _LISTED else ""
    scope.note(f"{_EARLIER}{', '.join(products[:_LISTED])}{more}.")


def _union(groups: Iterable[tuple[Report, ...]]) -> tuple[Report, ...]:
    return tuple(dict.fromkeys(report for group in groups for report in group))


def is_tracing() -> bool:
    return bool(get_opaque_trace_state() != _EAGER)
