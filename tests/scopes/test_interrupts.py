"""Wherever Ctrl-C falls, in a product or at either end of a scope, nothing is left changed."""

import asyncio
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.machine.openmp import borrows
from fmm_backends.scopes.scope import active, innermost
from tests.interrupts import interrupt_everywhere
from tests.processes import run_python
from tests.support import gaussian

FAST = fmm.Policy("fast", levels=1)
A, B = gaussian(2, 64, 64)
C, D = gaussian(2, 320, 320)  # large enough for the guard to clear
WHOLE = np.ones((100, 100), int)


def state():
    patched = threading.Thread.start, ThreadPoolExecutor.submit, asyncio.Handle._run
    files = len(os.listdir("/dev/fd"))
    return innermost(), active(), np.geterr(), borrows.get(), patched, list(sys.meta_path), files


PRODUCTS = {
    "integers": ("accurate", lambda: WHOLE @ WHOLE),
    "guarded": (fmm.Policy(levels=1), lambda: C @ D),
    "portable": (fmm.Policy("fast", levels=1, engine="portable"), lambda: A @ B),
    "einsum": (FAST, lambda: np.einsum("ij,kj", A, B)),
    "explicit": (FAST, lambda: fmm.matmul(A, B)),
    "bound": (FAST, lambda: (A @ B, fmm.error_bound(A, B))),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_in_a_product(name):
    policy, product = PRODUCTS[name]
    with fmm.enable(policy) as report:
        interrupt_everywhere(product, state, most=400)
    assert any(record.engine != "framework" for record in report.products)


def test_in_a_product_that_takes_turns():
    with fmm.enable(FAST, workers=True) as report:
        innermost().workers.folder()
        interrupt_everywhere(lambda: A @ B, state)
    assert report.products[0].levels == 1


@pytest.mark.parametrize("workers", [False, True])
def test_at_either_end_of_a_scope(workers):
    def block():
        with fmm.enable(FAST, workers=workers), fmm.disable():
            pass

    interrupt_everywhere(block, state)
    with fmm.enable("balanced"):
        interrupt_everywhere(block, state)


def test_in_a_decorated_function():
    interrupt_everywhere(fmm.enable(FAST)(lambda: None), state)


def test_a_real_signal_that_is_pending_as_the_block_ends():
    """An operator is not followed by a look for signals, so the next look is in `__exit__`."""
    run_python("""
        import _thread, signal, pytest, fmm_backends as fmm
        from fmm_backends.scopes.scope import active

        class Interrupting:
            __matmul__ = staticmethod(_thread.interrupt_main)

        signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt) as caught:
            with fmm.enable():
                Interrupting() @ 2
        assert len(caught.traceback) > 1 and active().policy is None
    """)
