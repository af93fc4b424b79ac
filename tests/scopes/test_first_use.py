"""Eight threads make a fresh process's first calls at once, so that they race for every set-up."""

import pytest

from fmm_backends.machine import spinning
from tests.processes import run_python

RACE = """
import sys, threading, warnings
from concurrent.futures import ThreadPoolExecutor
import numpy as np
import fmm_backends as fmm
from fmm_backends.engines.staged import native
from fmm_backends.machine import spinning
from fmm_backends.scopes import hooks

warnings.simplefilter("error")
whole = np.random.default_rng(0).integers(-4, 5, (160, 160)).astype(np.float32)
square = whole.astype(float) @ whole
dominant = whole + 1000 * np.eye(160)

def by_numpy():
    assert (whole @ whole == square).all()
    assert np.allclose(np.linalg.inv(dominant) * 1000, np.eye(160), atol=0.02)

def explicitly():
    assert (fmm.matmul(whole, whole) == square).all()

def by_scipy():  # which brings a second OpenBLAS
    import scipy.linalg
    with fmm.enable(policy):  # the import may have been another thread's
        assert np.allclose(scipy.linalg.inv(dominant) * 1000, np.eye(160), atol=0.02)

def by_torch():
    assert ((torch.from_numpy(whole) @ torch.from_numpy(whole)).numpy() == square).all()

def by_jax():
    assert (np.asarray(jax.numpy.matmul(whole, whole)) == square).all()

def first(work):
    barrier.wait()
    with fmm.enable(policy) as report:
        work()
    return {{x.engine for x in report.products + report.linalg}}

{imports}
policy, barrier = fmm.Policy(levels=1, engine="native"), threading.Barrier(8)
sys.setswitchinterval({interval})
with ThreadPoolExecutor(8) as pool:
    engines = list(pool.map(first, [{works}] * 4))
assert engines == [{{"native"}}] * 8, (engines, hooks._failures)
assert [*spinning.watch().values()] == [{is_held}] * len(spinning.watch())
"""


@pytest.mark.parametrize(
    ("imports", "works", "runs"),
    [
        ("", "by_numpy, explicitly", 12),
        ("", "by_numpy, by_scipy", 6),
        ("import torch", "by_torch, by_numpy", 2),
        ("import jax", "by_jax, by_numpy", 2),
    ],
)
def test_every_thread_is_routed_and_right(imports, works, runs):
    is_held = all(spinning.watch().values())
    for run in range(runs):
        interval = (5e-3, 1e-5)[run % 2]
        run_python(RACE.format(imports=imports, works=works, interval=interval, is_held=is_held))
