"""Streaming stores change no bit, on any processor."""

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.core.kernels import LIBRARY, PAIRED, PLAIN
from fmm_backends.core.planner.method import Method
from fmm_backends.engines.staged import native
from fmm_backends.machine import library
from tests.support import gaussian


@pytest.mark.usefixtures("isa")
@pytest.mark.parametrize("kernel", [PLAIN, PAIRED, LIBRARY])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("orders", ["CCC", "FFC", "CFF"])
def test_they_give_the_same_product(monkeypatch, kernel, dtype, orders):
    method = Method(fmm.Tree.uniform([fmm.rules()["strassen"]] * 2), 1, kernel)
    a = np.array(gaussian(203, 301, dtype=dtype), order=orders[0])
    b = np.array(gaussian(301, 157, dtype=dtype, seed=1), order=orders[1])
    results = {x: np.full((203, 157), np.nan, dtype, orders[2]) for x in (True, False)}
    for streams, c in results.items():
        monkeypatch.setattr(library.extension, "STREAMS_WELL", streams)
        native.multiply(method, a, b, c, 2)
    assert np.array_equal(*results.values())
