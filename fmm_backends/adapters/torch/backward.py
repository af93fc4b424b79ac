"""Takes a scope to the threads on which autograd runs a device's backward pass.

They inherit torch's own thread state from the caller of `backward()`, but not Python's context.
"""

import ctypes
import functools
import sys
from typing import Any

import torch

from fmm_backends.machine import forks
from fmm_backends.scopes.scope import Scope, living, local


def inherited() -> Scope | None:
    """The scope in which this thread's backward pass was started, if it is in one."""
    if torch._C._is_key_in_tls(__name__):
        return living(torch._C._get_obj_in_tls(__name__)[0])
    return None


def _stash(scope: Scope | None) -> None:
    """torch 2.11 takes no reference to what it stores, and yet drops one."""
    box = [scope]
    before = sys.getrefcount(box)
    torch._C._stash_obj_in_tls(__name__, box)
    if sys.getrefcount(box) == before:
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(box))


@forks.once
def install() -> None:
    autograd: Any = torch.autograd
    stock = autograd._engine_run_backward

    @functools.wraps(stock)
    def run(*args: Any, **kwargs: Any) -> Any:
        if (scope := local.get()) is None:
            return stock(*args, **kwargs)
        outer = inherited()
        try:
            _stash(scope)
            return stock(*args, **kwargs)
        finally:
            _stash(outer)
            if outer is None and hasattr(torch._C, "_remove_obj_from_tls"):
                torch._C._remove_obj_from_tls(__name__)  # or the thread's exit would need the GIL

    autograd._engine_run_backward = run
