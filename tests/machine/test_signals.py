"""An array of the user's is all old or all new after a signal's handler has raised."""

import faulthandler
import gc
import signal
import time

import numpy as np
import pytest
import scipy.linalg as sla
import torch

import fmm_backends as fmm
from fmm_backends.machine import signals
from tests.interrupts import interrupt_everywhere
from tests.support import gaussian

N = 900
A, B = gaussian(N, N), gaussian(N, N, seed=1)
ONE_SIGNED = np.random.default_rng(0).random((2, N, N), np.float32) ** 6
ONE_SIGNED[0, 1:30, ::2] = ONE_SIGNED[1, 1::2, 1:30] = 0  # the result overturns the verdict


def tensors(*arrays):
    return map(torch.from_numpy, arrays)


CALLS = {
    "out=": lambda c: np.matmul(A, B, out=c),
    "@=": lambda c: c.__imatmul__(B),
    "dot": lambda c: np.dot(A, B, c),
    "stack": lambda c: np.matmul(A.reshape(3, 300, N), np.stack([B] * 3), out=c.reshape(3, 300, N)),
    "symmetric": lambda c: np.matmul(A, A.T.copy(), out=c),
    "overturned": lambda c: np.matmul(*ONE_SIGNED, out=c),
    "einsum": lambda c: np.einsum("ik,kj->ij", A.astype("e"), B, out=c),
    "mm.out": lambda c: torch.mm(*tensors(A, B), out=torch.from_numpy(c)),
    "addmm_": lambda c: torch.Tensor.addmm_(*tensors(c, A, B)),
    "activation": lambda c: torch._addmm_activation(*tensors(A[0], A, B), out=torch.from_numpy(c)),
    "overwrite_a": lambda c: sla.lu_factor(c.T, overwrite_a=True),
}


class Alarm(Exception):
    pass


@pytest.fixture
def alarm():
    def ring(*_):
        raise Alarm

    before = signal.signal(signal.SIGALRM, ring)
    gc.disable()  # Python drops what is raised in a finaliser, or in JAX's callback for collections
    yield ring
    gc.enable()
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, before)


@pytest.mark.parametrize("name", CALLS)
def test_wherever_the_signal_falls(name, alarm):
    call, old = CALLS[name], gaussian(N, N, seed=2)
    room = 6 << 20 if name == "einsum" else None  # so that it runs in slabs
    with fmm.enable(fmm.Policy(levels=2, engine="native", max_workspace=room)) as report:
        call(old.copy())
        began = time.perf_counter()
        call(new := old.copy())
        seconds = time.perf_counter() - began
        for delay in np.linspace(0.02, 1, 16) * seconds:
            c = old.copy()
            with pytest.raises(Alarm):  # noqa: PT012
                signal.setitimer(signal.ITIMER_REAL, delay)
                call(c)
                time.sleep(30)
            assert np.array_equal(c, old) or np.allclose(c, new, 0, 1e-3)
            assert signal.getsignal(signal.SIGALRM) is alarm
    assert {x.engine for x in report.products + report.linalg} == {"native"} or name == "overturned"


def test_each_handler_runs_once_and_afterwards(alarm):
    events = []
    before = signal.signal(signal.SIGUSR1, lambda *_: events.append("handled"))

    def work():
        for number in (signal.SIGALRM, signal.SIGUSR1, signal.SIGUSR1):
            signal.raise_signal(number)
        events.append("done")

    with pytest.raises(Alarm):
        signals.held_back(signals.held_back, work)
    signal.signal(signal.SIGUSR1, before)
    assert events == ["done", "handled"]


def test_a_compiled_handler_in_front_of_pythons_stays(alarm, tmp_path):
    with (tmp_path / "trace").open("w") as file:
        faulthandler.register(signal.SIGALRM, file, chain=True)
        try:
            signals.held_back(int)
            with pytest.raises(Alarm):
                signal.raise_signal(signal.SIGALRM)
        finally:
            faulthandler.unregister(signal.SIGALRM)
    assert "test_signals.py" in (tmp_path / "trace").read_text()


def test_the_handlers_are_put_back_wherever_an_interrupt_falls(alarm):
    def handlers():
        return [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGALRM)]

    interrupt_everywhere(lambda: signals.held_back(int), handlers)
