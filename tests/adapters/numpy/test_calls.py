"""Every form of call gives what NumPy gives."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import mutually_broadcastable_shapes

import fmm_backends as fmm
from tests.adapters.numpy.helpers import (
    FORCED,
    assert_routed_like_stock,
    assert_same,
    calls,
    needs_hook,
    routed,
    whole,
)
from tests.support import unaligned

pytestmark = needs_hook

A, B = whole(8, 6), whole(6, 10)


class Tagged(np.ndarray):
    def __array_finalize__(self, parent):
        self.tag = getattr(parent, "tag", None)


def shuffled(data, shape, seed):
    """An array of that shape whose axes lie in memory in any order and direction."""
    order = data.draw(st.permutations(range(len(shape))))
    array = whole(*(shape[axis] for axis in order), seed=seed).transpose(np.argsort(order))
    return array[tuple(slice(None, None, data.draw(st.sampled_from([1, -1]))) for _ in shape)]


def assert_seen_once_and_like_stock(compute):
    with fmm.enable(FORCED) as report:
        ours = compute()
    assert calls(report) == 1
    assert_same(ours, compute())


@settings(max_examples=300)
@given(
    mutually_broadcastable_shapes(signature=np.matmul.signature, max_dims=3, max_side=4),
    st.sampled_from("KKKCFA"),
    st.data(),
)
def test_matmul_of_any_shapes_and_layouts(shapes, order, data):
    a, b = (shuffled(data, shape, seed) for seed, shape in enumerate(shapes.input_shapes))
    assert_seen_once_and_like_stock(lambda: np.matmul(a, b, order=order))


@settings(max_examples=150)
@given(st.lists(st.integers(0, 3), max_size=3), st.lists(st.integers(0, 3), max_size=3), st.data())
def test_dot_and_inner_of_any_shapes_and_layouts(left, right, data):
    a, b = shuffled(data, (*left, 4), 0), shuffled(data, (*right, 4), 1)
    assert_seen_once_and_like_stock(lambda: np.inner(a, b))
    assert_seen_once_and_like_stock(lambda: np.dot(a, b.mT if right else b))


@pytest.mark.parametrize(
    "options",
    [
        {"dtype": "float32"},
        {"dtype": np.complex128},
        {"dtype": np.dtype("int32"), "casting": "unsafe"},
        {"signature": "ff->f"},
        {"order": "F"},
        {"out": None},
        {"subok": False},
        {"axes": [(0, 1), (0, 1), (1, 0)]},
    ],
    ids=str,
)
def test_keywords(options):
    assert_routed_like_stock(lambda: np.matmul(A, B, **options))


def test_axes_may_put_the_batch_last():
    a, b = whole(4, 6, 3), whole(8, 3, 6)
    assert_routed_like_stock(lambda: np.matmul(a, b, axes=[(0, 1), (2, 0), (0, 2)]))


def test_lists_are_operands():
    assert_routed_like_stock(lambda: A.tolist() @ B)
    assert_routed_like_stock(lambda: np.dot(a=A, b=B.tolist()))


@pytest.mark.parametrize("odd", [unaligned, lambda x: x.astype(x.dtype.newbyteorder())])
def test_unaligned_and_byte_swapped_arrays(odd):
    assert_routed_like_stock(lambda: odd(A) @ odd(B))
    assert_routed_like_stock(lambda: np.dot(odd(A), B))
    assert_routed_like_stock(lambda: np.matmul(A, B, out=odd(np.zeros((8, 10)))))


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.zeros((8, 10)),
        lambda: np.zeros((10, 16)).T[::-2],
        lambda: np.zeros((8, 10), "float32"),
        lambda: np.zeros((3, 8, 10)),
        lambda: np.zeros((8, 10)).view(Tagged),
    ],
)
def test_out_is_filled_and_returned(make):
    out = make()
    assert routed(lambda: np.matmul(A, B, out)) is out
    assert_same(out, np.matmul(A, B, out=make()))


def test_dot_fills_and_returns_out():
    out = np.empty((8, 10))
    assert routed(lambda: np.dot(A, B, out=out)) is out
    assert_same(out, A @ B)


@pytest.mark.parametrize(
    "compute",
    [
        lambda: A @ A,
        lambda: A @ 2.0,
        lambda: whole(2, 8, 6) @ whole(3, 6, 4),
        lambda: np.matmul(A),
        lambda: np.matmul(A, B, colour="red"),
        lambda: np.matmul(A, B, out=np.empty((8, 9))),
        lambda: np.matmul(A, B, out=np.empty((8, 10), int)),
        lambda: np.matmul(A, B, out=np.broadcast_to(0.0, (8, 10))),
        lambda: np.matmul(whole(2, 8, 6), B, out=np.empty((8, 10))),
        lambda: np.matmul(A, B, dtype="int32"),
        lambda: np.matmul(A, B, order="Z"),
        lambda: np.matmul(A, B, axes=[(0, 5), (0, 1), (0, 1)]),
        lambda: np.matmul(A, B, axes=[0, 0, 0]),
        lambda: A.astype(str) @ B,
        lambda: A.copy().__imatmul__(B),
        lambda: A.copy().__imatmul__(B[:, 0]),
        lambda: np.dot(A, A),
        lambda: np.dot(A, B, out=np.empty((10, 8)).T),
        lambda: np.dot(A, B, out=np.empty((8, 10), "float32")),
        lambda: np.inner(A, B),
    ],
)
def test_an_invalid_call_gets_numpys_own_error(compute):
    with pytest.raises((TypeError, ValueError)) as stock:
        compute()
    with fmm.enable(fmm.Policy("fast", levels=1, strict=True)) as report:
        with pytest.raises(stock.type) as ours:
            compute()
        assert str(ours.value) == str(stock.value)
    assert not report.products


def test_dot_by_a_scalar_is_no_product():
    assert_routed_like_stock(lambda: np.dot(2.0, A), count=0)


@pytest.mark.parametrize("dtype", ["float64", "float32"], ids=["as it is", "promoted"])
def test_a_broadcast_operand_is_not_copied(dtype):
    shared = np.broadcast_to(whole(64, 512, dtype=dtype), (200, 64, 512))
    b = whole(200, 512, 2)
    if fmm.plan(64, 512, 2, "float64", FORCED).engine != "native":
        pytest.skip("the portable engine forms block sums for the whole batch")
    routed(lambda: shared[:1] @ b[:1])
    tracemalloc.start()
    try:
        result = routed(lambda: shared @ b)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < shared.nbytes / 4
    assert_same(result, shared @ b)


@pytest.mark.parametrize("function", [np.matmul, np.dot])
def test_a_subclass_comes_back_as_from_numpy(function, tmp_path):
    tagged = A.view(Tagged)
    tagged.tag = "kept"
    assert routed(lambda: function(tagged, B)).tag == "kept"
    mapped = np.memmap(tmp_path / "a", A.dtype, "w+", shape=A.shape)
    mapped[:] = A
    for a in (A, tagged, A.view(np.matrix), mapped):
        for b in (B, B.view(Tagged), B.view(np.matrix), mapped.T.copy()):
            assert_routed_like_stock(lambda a=a, b=b: function(a, b))


def test_a_masked_array_is_left_to_numpy():
    a, b = np.ma.masked_less(whole(6, 6), 0), whole(6, 6, seed=1)
    with fmm.enable(FORCED) as report:
        ours = a @ b
    assert [(r.engine, r.reason) for r in report.products] == [("framework", "masked array")]
    assert_same(ours.mask, (a @ b).mask)
    assert_same(ours.data, (a @ b).data)


def test_an_override_is_called_and_its_own_product_is_routed():
    class Doubling(np.ndarray):
        def __array_ufunc__(self, ufunc, method, *inputs):
            return 2 * ufunc(*map(np.asarray, inputs))

    assert_same(routed(lambda: A.view(Doubling) @ B), 2 * (A @ B))
