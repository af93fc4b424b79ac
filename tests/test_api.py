"""The public surface, and what it says to bad input."""

import inspect
import subprocess
import sys

import array_api_strict as strict
import jax.numpy as jnp
import numpy as np
import pytest
import torch

import fmm_backends as fmm
from tests.crossed.internals import pretending
from tests.support import gaussian, routed

SIGNATURES = {
    "Policy": "accuracy='accurate', *, levels=None, tree=None, scaling='auto', max_growth=None, "
    "engine='auto', strict=False, verify=False, max_workspace=None, kernel='auto', linalg=True",
    "Scaling": "first='outside', *, steps=None, tau=None, exact=False",
    "Tree": "rule, children=None",
    "disable": "function=None, /",
    "enable": "policy='accurate', *, workers=False",
    "error_bound": "a, b, policy=None",
    "matmul": "a, b, policy=None",
    "plan": "m, k, n, dtype, policy=None, *, threads=None, device=None",
    "rules": "",
    "set_policy": "policy",
}


def test_the_exports_are_pinned():
    others = ["FallbackError", "Plan", "Record", "Report", "Rule", "wrap"]
    assert sorted(fmm.__all__) == sorted([*SIGNATURES, *others])


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_signatures_are_pinned(name):
    parameters = inspect.signature(getattr(fmm, name)).parameters.values()
    bare = inspect.Signature([x.replace(annotation=x.empty) for x in parameters])
    assert str(bare) == f"({SIGNATURES[name]})"


def test_the_attributes_are_pinned():
    _, record = routed(gaussian(4, 5), gaussian(5, 6), levels=1)
    for thing, names in (
        (record, "shape dtype engine levels scaling reason calls batch flops difference seconds"),
        (record, "stock_seconds proved saved_seconds advice kernel operation"),
        (fmm.Report(), "products linalg missed to_dict"),
        (
            fmm.plan(4, 5, 6, "float32"),
            "levels kernel tree engine error_factor reason speedup workspace",
        ),
        (fmm.rules()["strassen"], "shape rank u v w nnz q e Q E stability_exponent load save"),
        (fmm.Tree.leaf(), "stationary uniform balanced round_robin random growth error_factor"),
    ):
        assert [name for name in names.split() if not hasattr(thing, name)] == []


def test_importing_brings_in_no_framework_and_starts_no_thread():
    code = """if True:
        import os, sys, numpy
        threads = len(os.listdir("/proc/self/task"))
        import fmm_backends
        assert not {"torch", "jax", "dask"} & set(sys.modules)
        assert len(os.listdir("/proc/self/task")) == threads
    """
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("xp", [np, torch, jnp, strict], ids=lambda xp: xp.__name__)
@pytest.mark.parametrize("engine", ["auto", "portable"])
@pytest.mark.parametrize(
    "shapes", [((7, 9), (9, 5)), ((9,), (9, 5)), ((2, 7, 9), (9,)), ((2, 1, 7, 9), (3, 9, 5))]
)
def test_matmul_has_numpys_semantics_in_every_library(xp, engine, shapes):
    a, b = (np.round(4 * gaussian(*shape)) for shape in shapes)
    x, y = xp.asarray(a), xp.asarray(b)
    c, record = routed(x, y, levels=2, engine=engine)
    assert type(c) is type(x)
    assert record.levels == 2
    assert record.engine == ("portable" if xp is strict or engine == "portable" else "native")
    assert np.array_equal(np.from_dlpack(c), a @ b)


@pytest.mark.parametrize("xp", [np, torch, jnp, strict], ids=lambda xp: xp.__name__)
def test_the_guard_runs_in_every_library(xp):
    a, b = gaussian(128, 512), gaussian(512, 64)
    a[::2] *= 2**20
    a[5, ::2], b[1::2, 9] = 0, 0
    c, record = routed(xp.asarray(a), xp.asarray(b), "accurate", levels=1, engine="portable")
    assert record.levels == 1
    error = abs(np.from_dlpack(c) - a.astype(float) @ b.astype(float))
    assert (error <= fmm.error_bound(a, b, "accurate")).all()


@pytest.mark.parametrize("preset", ["fast", "balanced", "accurate"])
def test_the_three_frameworks_give_the_same_bits(preset):
    a, b = gaussian(70, 600) * np.geomspace(1, 1e4, 70, dtype="f")[:, None], gaussian(600, 50)
    results = [routed(xp.asarray(a), xp.asarray(b), preset, levels=2) for xp in (np, torch, jnp)]
    assert [(record.engine, record.levels) for _, record in results] == [("native", 2)] * 3
    assert all(np.array_equal(c, results[0][0]) for c, _ in results)


@pytest.mark.parametrize(
    ("a", "b", "error", "cause"),
    [
        (np.ones((2, 3)), np.ones((4, 5)), ValueError, "inner dimensions 3 and 4"),
        (np.ones((2, 2, 3)), np.ones((4, 3, 5)), ValueError, "batch dimensions"),
        (np.ones((2, 2)), torch.ones(2, 2), TypeError, "numpy array and b is a torch"),
        (torch.ones(2, 2), torch.ones(2, 2, device="meta"), ValueError, "device"),
        (2.0, np.ones((2, 2)), ValueError, "a is a scalar"),
        (np.ones((2, 2)), np.array(2.0), ValueError, "b is a scalar"),
        ([[1.0]], np.ones((1, 1)), TypeError, "not list"),
    ],
)
def test_bad_operands_name_the_cause(a, b, error, cause):
    with pytest.raises(error, match=cause):
        fmm.matmul(a, b)


@pretending("good kernel")
def test_a_silent_fallback_is_not_silent():
    a, b = gaussian(256, 256), gaussian(256, 256, seed=1)
    with fmm.enable("fast") as report:
        a @ b
        a[:4, :4] @ b[:4, :4]
        a[0, 0] = np.nan
        a @ b
    fast, *declined = report.products
    assert fast.engine == "native"
    assert fast.levels > 0
    assert [record.engine for record in declined] == ["framework"] * 2
    assert "small" in declined[0].reason
    assert "NaN" in declined[1].reason
    with fmm.enable(fmm.Policy("fast", strict=True)), pytest.raises(fmm.FallbackError, match="NaN"):
        a @ b
