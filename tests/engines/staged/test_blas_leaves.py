"""The staged engine with the framework's own product for its leaves."""

import jax.numpy as jnp
import numpy as np
import pytest
import torch

import fmm_backends as fmm
from fmm_backends.adapters.torch import product
from tests.support import errors, gaussian, routed


@pytest.mark.parametrize("xp", [np, torch, jnp], ids=lambda xp: xp.__name__)
@pytest.mark.parametrize("dtype", ["float32", "float16", "complex64"])
def test_unmodified_code_runs_on_them_and_the_report_says_so(xp, dtype):
    a, b = np.round(gaussian(2, 70, 90, dtype=dtype)), np.round(gaussian(90, 50, dtype=dtype))
    with fmm.enable(fmm.Policy("fast", levels=2, engine="blas")) as report:
        c = np.asarray(xp.asarray(a) @ xp.asarray(b))
    assert [(x.engine, x.levels) for x in report.products] == [("blas", 2)]
    assert "framework's kernel, Strassen ×2" in str(report)
    assert np.array_equal(c, a @ b)


def test_integers_keep_our_kernel():
    a = np.arange(100).reshape(10, 10) << 40
    c, record = routed(a, a + 1, levels=1, engine="blas")
    assert record.engine == "native"
    assert np.array_equal(c, a @ (a + 1))


@pytest.mark.parametrize(("precision", "calls"), [("highest", 7), ("medium", 0)])
def test_torch_multiplies_its_own_leaves_only_at_full_precision(monkeypatch, precision, calls):
    a, b, seen, mm = gaussian(64, 64), gaussian(64, 64, seed=1), [], torch.mm
    monkeypatch.setattr(product.torch, "mm", lambda *x, **y: seen.append(1) or mm(*x, **y))
    torch.set_float32_matmul_precision(precision)
    try:
        c, record = routed(torch.asarray(a), torch.asarray(b), levels=1, engine="blas")
    finally:
        torch.set_float32_matmul_precision("highest")
    assert (record.engine, len(seen)) == ("blas", calls)
    assert (errors(a, b, c.numpy()) <= fmm.error_bound(a, b, fmm.Policy("fast", levels=1))).all()
