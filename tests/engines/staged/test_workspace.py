"""A product keeps within the memory that it may use, and that there is."""

import jax.numpy as jnp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import fmm_backends as fmm
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.kernels import LIBRARY, PLAIN
from fmm_backends.core.planner.method import Method
from fmm_backends.core.routes import Reason
from fmm_backends.engines.staged import grouping, native
from fmm_backends.engines.staged.native import product
from fmm_backends.machine import library, resources
from tests.processes import run_python
from tests.support import gaussian, routed
from tests.trees import ANY_TREES

SIDES = st.integers(1, 70) | st.integers(500, 3000)


@given(
    ANY_TREES,
    st.tuples(SIDES, SIDES, SIDES),
    st.sampled_from(["float16", "float32", "float64", "complex64"]),
    st.sampled_from([4 << 20, 30 << 20, 128 << 20]),
    st.sampled_from([PLAIN, LIBRARY]),
    st.sampled_from("CF"),
    st.integers(1, 3),
)
def test_the_engine_needs_no_more_than_the_grouping_says(
    tree, shape, dtype, limit, kernel, order, threads
):
    (m, k, n), seen = shape, []
    a, b = (np.broadcast_to(np.zeros((), dtype), x) for x in ((m, k), (k, n)))
    method = Method(tree, 3 if DTYPES[dtype].kind == "complex" else 1, kernel)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(library.extension, "kept_bytes", lambda: 0)
        patch.setattr(product, "_check_room", lambda groups, _: seen.append(groups.workspace))
        patch.setattr(product, "_run", lambda job, *_: seen.append(job.workspace_bytes) or [0] * 3)
        try:
            c = np.empty((m, n), dtype, order)
            native.multiply(method, a, b, c, threads, limit=limit)
        except native.ShortOfMemory:
            assert limit == 4 << 20
            return
    promised, needed = seen
    assert needed <= promised <= limit


@given(st.integers(1, 4), st.tuples(*[st.integers(64, 9000)] * 3), st.booleans())
def test_neither_threads_nor_layout_change_the_order_of_additions(levels, shape, transposed):
    tree, work = fmm.Tree.stationary(fmm.rules()["strassen"], levels), grouping.Work(shape, 1, 4, 4)
    one = grouping.choose(tree, work, 128 << 20, 1)
    many = grouping.choose(tree, work, 128 << 20, 48, transposed)
    assert (one.walked, one.piece) == (many.walked, many.piece)


@pytest.mark.parametrize(("dtype", "most"), [("float32", 16), ("float16", 8), ("int32", 8)])
def test_the_process_grows_by_no_more_than_max_workspace(dtype, most):
    run_python(f"""
        import numpy as np, fmm_backends as fmm

        def status(name):
            return int(open("/proc/self/status").read().partition(name)[2].split()[0]) << 10

        a, b, c = (np.ones(x, "{dtype}") for x in ((3000, 512), (512, 3000), (3000, 3000)))
        policy = fmm.Policy("fast", levels=3, max_workspace={most} << 20)
        fmm.plan(3000, 512, 3000, "{dtype}", policy), np.isinf(c[0])
        with fmm.enable(policy) as report:
            a[:64] @ b[:, :64]
            open("/proc/self/clear_refs", "w").write("5")  # resets the peak
            before = status("VmRSS:")
            np.matmul(a, b, out=c)
        assert status("VmHWM:") - before <= ({most} + 1) << 20, status("VmHWM:") - before >> 20
        assert [(x.engine, x.levels) for x in report.products] == [("native", 3)] * 2
        assert (c == 512).all()
    """)


@pytest.fixture
def spare(monkeypatch):
    """Sets what the system says is spare, and lists the workspaces that are then taken."""
    taken, run = [], product._run
    monkeypatch.setattr(library.extension, "kept_bytes", lambda: 0)
    monkeypatch.setattr(
        product, "_run", lambda job, *how: taken.append(job.workspace_bytes) or run(job, *how)
    )
    return lambda size: monkeypatch.setattr(resources, "spare_memory", lambda: size) or taken


def test_a_tight_cgroup_gets_a_smaller_grouping(spare):
    a, b = np.round(gaussian(2, 1500, 1500))
    assert fmm.plan(1500, 1500, 1500, "float32", fmm.Policy(levels=2)).workspace > 32 << 20
    taken = spare(40 << 20)
    c, record = routed(a, b, levels=2)
    assert (record.engine, record.levels) == ("native", 2)
    assert record.reason.endswith(Reason.REGROUPED)
    assert 0 < max(taken) < 16 << 20
    assert np.array_equal(c, a @ b)


@pytest.mark.parametrize("most", [4, 8, 16, 64, 1024])
def test_other_bits_never_come_under_the_same_report(most):
    a, b = gaussian(2, 1024, 1024)
    (free, usual), (c, record) = (
        routed(a, b, levels=2, max_workspace=x) for x in (None, most << 20)
    )
    assert record.levels == 2
    assert (record.reason == usual.reason) == (most >= 64)
    assert np.array_equal(c, free) or record.reason.endswith(Reason.REGROUPED)


@pytest.mark.parametrize(
    ("xp", "engine"), [(np, "framework"), (torch, "framework"), (jnp, "portable")]
)
def test_with_nothing_to_spare_the_product_is_classical(spare, xp, engine):
    a, b = np.round(gaussian(2, 1500, 1500))
    taken = spare(1 << 20)
    c, record = routed(xp.asarray(a), xp.asarray(b), levels=2)
    assert (record.engine, record.levels, record.reason, taken) == (engine, 0, Reason.NO_ROOM, [])
    assert np.array_equal(c, a @ b)


@pytest.mark.parametrize(
    ("value", "error"), [(-1, ValueError), (1.5, TypeError), ("1G", TypeError)]
)
def test_a_bad_max_workspace_is_refused(value, error):
    with pytest.raises(error, match="max_workspace"):
        fmm.Policy(max_workspace=value)
    assert fmm.Policy(max_workspace=2e9).max_workspace == 2 * 10**9
