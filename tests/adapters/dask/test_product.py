"""Shapes, chunks, dtypes and the report. Operands are small integers, so results are exact."""

import dask
import dask.array as da
import ml_dtypes
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fmm_backends as fmm
from fmm_backends.adapters.dask import product
from fmm_backends.core.dtypes import DTYPES
from tests.adapters.dask.helpers import Watch, halved, planned
from tests.adapters.numpy.helpers import FORCED, whole

TWO_LEVELS = fmm.Policy("fast", levels=2)


def assert_exact(c, expected):
    assert (c.shape, c.dtype) == (expected.shape, expected.dtype)
    np.testing.assert_array_equal(c.compute(scheduler="sync"), expected, strict=True)


def test_building_the_graph_computes_nothing():
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        c, record = planned(*halved(whole(8, 6), whole(6, 4)), fmm.Policy("balanced", levels=2))
    assert isinstance(c, da.Array)
    assert (record.shape, record.levels) == ((8, 6, 4), 2)


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_a_forced_tree_runs_inside_each_chunk(engine, runs):
    a, b = whole(32, 24), whole(24, 16)
    c, record = planned(*halved(a, b), fmm.Policy("fast", levels=3, engine=engine))
    assert record.reason == "forced by the policy; inside each chunk"
    watch = Watch(c)
    np.testing.assert_array_equal(watch.value, a @ b)
    assert (watch.count("product"), watch.count("sum")) == (8, 4)
    assert [(plan.engine, v.method.tree.levels) for plan, v in runs] == [(record.engine, 3)] * 8


def test_a_single_chunk_runs_the_whole_tree(runs):
    a, b = whole(16, 12), whole(12, 8)
    c, record = planned(da.from_array(a), da.from_array(b), TWO_LEVELS)
    assert_exact(c, a @ b)
    assert record.reason.endswith("inside each chunk")
    assert [verdict.method.tree.levels for _, verdict in runs] == [2]


def cuts(length):
    ends = st.lists(st.integers(0, length), max_size=4).map(sorted)
    return ends.map(lambda inner: tuple(np.diff([0, *inner, length]).tolist()))


@settings(max_examples=25)
@given(st.data(), st.tuples(*[st.integers(1, 19)] * 3), st.sampled_from(["fast", "balanced"]))
def test_ragged_mismatched_and_empty_chunks(data, shape, preset):
    m, k, n = shape
    a, b = whole(m, k), whole(k, n, seed=1)
    x, y = (da.from_array(z, tuple(data.draw(cuts(size)) for size in z.shape)) for z in (a, b))
    c, record = planned(x, y, fmm.Policy(preset, levels=2))
    assert record.levels == 2
    assert c.chunks == tuple(tuple(filter(None, sizes)) for sizes in (x.chunks[0], y.chunks[1]))
    assert_exact(c, a @ b)


@pytest.mark.parametrize("name", ["winograd", "found_234_20", "found_333_23"])
def test_other_rules_and_uneven_trees(name, runs):
    rule, strassen = fmm.rules()[name], fmm.Tree(fmm.rules()["strassen"])
    tree = fmm.Tree(rule, [strassen, *[None] * (rule.rank - 1)])
    a, b = whole(25, 26), whole(26, 27)
    chunks = [-(-size // parts) for size, parts in zip((25, 26, 27), rule.shape, strict=True)]
    x, y = da.from_array(a, chunks[:2]), da.from_array(b, chunks[1:])
    watch = Watch(planned(x, y, fmm.Policy("fast", tree=tree))[0])
    assert [verdict.method.tree for _, verdict in runs] == [tree] * np.prod(rule.shape)
    np.testing.assert_array_equal(watch.value, a @ b)


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ((9,), (9, 6)),
        ((6, 9), (9,)),
        ((9,), (9,)),
        ((3, 6, 9), (9, 4)),
        ((9,), (3, 9, 4)),
        ((2, 1, 6, 9), (3, 9, 4)),
        ((1, 6, 9), (1, 1, 9, 4)),
    ],
)
@pytest.mark.parametrize("preset", ["fast", "balanced"])
def test_vectors_and_batches(left, right, preset):
    a, b = whole(*left), whole(*right, seed=1)
    c, record = planned(da.from_array(a, 2), da.from_array(b, 3), fmm.Policy(preset, levels=1))
    assert record.levels == 1
    assert_exact(c, np.asarray(a @ b))


@pytest.mark.parametrize("name", DTYPES)
def test_every_dtype(name, runs):
    dtype = np.dtype(getattr(ml_dtypes, name, name))
    a, b = whole(10, 12, dtype=dtype), whole(12, 14, dtype=dtype)
    if dtype.kind == "c":
        a, b = a + 1j * a[::-1], b - 1j * b[::-1]
    if dtype.kind in "iu":
        a = a * dtype.type(np.iinfo(dtype).max // 3)  # so that sums wrap around
    c, record = planned(*halved(a, b), TWO_LEVELS)
    assert (record.dtype, record.levels) == (name, 2)
    assert_exact(c, (a @ b).astype(dtype))
    assert [verdict.levels for _, verdict in runs] == [2] * 8


def test_promotion_byte_order_and_untouched_operands():
    a, b = whole(8, 8, dtype="int16"), whole(8, 6, dtype=">f4")
    a.flags.writeable = b.flags.writeable = False
    assert_exact(planned(*halved(a, b), TWO_LEVELS)[0], a @ b)


def declined_cases():
    a, b = halved(whole(8, 6), whole(6, 8))
    return {
        "the chunks are not plain NumPy arrays": (da.ma.masked_less(a, -9), b),
        "the chunk sizes are unknown": (a[a[:, 0] > 0], b),
        "an operand is empty": (a[:0], b),
        "dtype object is not supported": (a.astype(object), b),
        "a matrix times its own transpose must stay exactly symmetric": (a.T, a),
    }


@pytest.mark.parametrize("reason", declined_cases())
def test_what_is_left_to_dask(reason):
    a, b = declined_cases()[reason]
    c, record = planned(a, b, FORCED)
    assert (record.engine, record.reason) == ("framework", reason)
    stock = da.matmul(a, b)
    if product.may_be_transposes(a, b):  # its tasks are wrapped, to keep scopes out
        assert np.array_equal(c.compute(), stock.compute())
    else:
        assert c.name == stock.name
    with pytest.raises(fmm.FallbackError, match=reason):
        fmm.matmul(a, b, fmm.Policy("fast", levels=1, strict=True))


def test_small_chunks_are_left_to_dask_with_numpys_dtype():
    a, b = whole(8, 6, dtype="int8") * 40, whole(6, 8, dtype="int8")
    c, record = planned(*halved(a, b), "accurate")
    assert record.engine == "framework"
    assert record.reason.startswith("for its chunks, ")
    assert_exact(c, a @ b)


def test_the_report_shows_the_plan_once_and_says_so():
    with fmm.enable(fmm.Policy("fast", levels=1, verify=True)) as report:
        c = fmm.matmul(*halved(whole(8, 6), whole(6, 8)))
        c.compute(scheduler="sync")
        c.compute(scheduler="threads")
    assert [(record.calls, record.difference) for record in report.products] == [(1, None)]
    assert product.AS_PLANNED in " ".join(str(report).split())
    assert product.UNVERIFIED in " ".join(str(report).split())


def test_names_follow_the_operands_and_the_policy():
    a, b = halved(whole(8, 8), whole(8, 8, seed=1))
    cases = [(a, b, FORCED), (b, a, FORCED), (a, b, TWO_LEVELS), (a, b, fmm.Policy(levels=1))]
    assert len({fmm.matmul(*case).name for case in cases * 2}) == len(cases)


@pytest.mark.parametrize(
    ("settings", "chunk", "threads"),
    [
        ({"num_workers": 8}, 4, 1),
        ({"num_workers": 2}, 4, 4),
        ({"num_workers": 8}, 8, 8),
        ({"scheduler": "sync"}, 4, 8),
    ],
)
def test_local_tasks_share_the_threads(settings, chunk, threads, runs, monkeypatch):
    monkeypatch.setattr("fmm_backends.machine.threads._limit", 8)
    a, b = (da.from_array(whole(8, 8, seed=seed), chunk) for seed in (0, 1))
    with dask.config.set(settings):
        fmm.matmul(a, b, FORCED).compute()
    assert {plan.problem.threads for plan, _ in runs} == {threads}


def test_max_growth_limits_the_tree_in_each_chunk():
    a, b = (da.full((8192, 8192), x, chunks=4096) for x in (1.0, 2.0))
    free, held = (planned(a, b, fmm.Policy("fast", levels=5, max_growth=x))[1] for x in (None, 4))
    assert 0 < held.levels < free.levels
