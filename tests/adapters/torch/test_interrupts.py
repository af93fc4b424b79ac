"""Ctrl-C leaves torch's dispatch keys, guards and modes as they were."""

import pytest
import torch

import fmm_backends as fmm
from fmm_backends.machine.openmp import borrows
from fmm_backends.scopes.scope import active
from tests.adapters.torch.helpers import FAST, all_fast, whole
from tests.interrupts import interrupt_everywhere

MODULES = ("fmm_backends", "contextlib", "torch.autograd", "torch._functorch")


def state():
    c = torch._C
    keys = repr(c._dispatch_tls_local_include_set()), repr(c._dispatch_tls_local_exclude_set())
    modes = torch.is_grad_enabled(), c._is_fwd_grad_enabled(), c._is_torch_function_enabled()
    is_allowed = c._functorch.get_single_level_autograd_function_allowed()
    return keys, modes, is_allowed, c._dispatch_dump("aten::mm"), active(), borrows.get()


@pytest.mark.parametrize("multiply", [torch.mm, fmm.matmul])
def test_in_a_product(multiply):
    a, b = whole(2, 16, 16).requires_grad_()
    with all_fast():
        interrupt_everywhere(lambda: multiply(a, b), state, modules=MODULES)


def test_at_either_end_of_a_scope():
    a = whole(4, 4)

    def block():
        with fmm.enable(FAST):
            pass
        fmm.matmul(a.to_sparse(), a)

    interrupt_everywhere(block, state)


def test_in_set_policy():
    def is_hooked():
        return "BackendSelect" in torch._C._dispatch_dump("aten::mm")

    def switch():
        fmm.set_policy(None)
        fmm.set_policy(FAST)

    try:
        interrupt_everywhere(switch, lambda: is_hooked() or not active().policy)
    finally:
        fmm.set_policy(None)
