"""A GPU's backward pass runs on autograd's threads, with torch's state and none of Python's."""

import threading
from contextvars import Context

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import fmm_backends as fmm
from tests.adapters.torch.helpers import FAST, all_calls, all_fast, whole


def in_backward(function):
    """Calls it as such a thread would."""
    x = torch.ones((), requires_grad=True)
    x.register_hook(lambda _: Context().run(torch.enable_grad()(function)) and None)
    x.backward()


def _checkpointed(a):
    checkpoint(lambda x: x @ a, a.clone().requires_grad_(), use_reentrant=True).sum().backward()


@pytest.mark.parametrize(
    ("function", "calls"),
    [(lambda a: a @ a, 1), (lambda a: torch.ops.fmm.matmul(a, a), 1), (_checkpointed, 3)],
)
def test_the_scope_of_the_backward_call_holds(function, calls):
    a = whole(8, 8)
    with all_fast(calls=calls):
        in_backward(lambda: [function(a)])


def test_it_holds_on_a_thread_of_autograds_own():
    """Beyond a depth of sixty, a nested pass on a CPU moves to one."""
    a, threads = whole(8, 8), set()

    def descend(depth):
        x = torch.ones((), requires_grad=True)
        x.register_hook(lambda _: torch.enable_grad()(descend)(depth - 1) if depth else work())
        x.backward()

    def work():
        threads.add(threading.get_ident())
        a @ a, a @ a  # torch multiplies the first one's leaves, with no policy

    with all_fast(fmm.Policy("fast", levels=1, engine="portable"), calls=2):
        descend(62)
    assert len(threads - {threading.get_ident()}) == 1


def test_it_holds_for_solves_too():
    with fmm.enable() as report:
        in_backward(lambda: [torch.linalg.inv(torch.eye(3))])
    assert [x.operation for x in report.linalg] == ["inv"]


def test_a_pass_that_is_outside_the_scope_is_not_covered():
    a = whole(8, 8)
    with fmm.enable(FAST) as report:
        in_backward(lambda: [a @ a])
        with fmm.disable():
            in_backward(lambda: [a @ a])
        Context().run(in_backward, lambda: [a @ a])  # as another task of this thread's
    assert all_calls(report) == 1
