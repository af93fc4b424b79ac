import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fmm_backends as fmm
from fmm_backends import routing
from fmm_backends.adapters.numpy.wrapped import Wrapped
from tests.adapters.numpy.helpers import FORCED, assert_same, calls, fast_calls, routed, whole

A, B, C = (whole(12, 12, seed=seed) for seed in range(3))

PRODUCTS = {
    "@": (lambda x: x @ B, 1),
    "reflected @": (lambda x: B @ x, 1),
    "@=": (lambda x: x.copy().__imatmul__(B), 1),
    "chain": (lambda x: (2 * x.T @ B) @ C, 2),
    "fmm.matmul": (lambda x: fmm.matmul(x, B), 1),
    "dot": (lambda x: np.dot(B, x), 1),
    "dot method": (lambda x: x.dot(B).dot(C), 2),
    "inner": (lambda x: np.inner(x, B), 1),
    "tensordot": (lambda x: np.tensordot(x.reshape(12, 3, 4), B.reshape(3, 4, 12)), 1),
    "tensordot by axes": (
        lambda x: np.tensordot(x.reshape(3, 12, 4), B.reshape(4, 2, 3, 6), ([0, -1], [2, 0])),
        1,
    ),
    "tensordot by axis": (lambda x: np.linalg.tensordot(x, B, axes=(0, 1)), 1),
    "einsum": (lambda x: np.einsum("ij,kj->ik", x, B), 1),
    "einsum of three": (lambda x: np.einsum("ij,jk,kl", B, C, x), 2),
    "einsum by lists": (lambda x: np.einsum(x, [0, 1], B, [1, 2], [2, 0]), 1),
    "einsum of stacks": (lambda x: np.einsum("...ij,...jk", x.reshape(2, 6, 12), B), 1),
    "multi_dot": (lambda x: np.linalg.multi_dot([x, B, C, B]), 3),
    "matrix_power": (lambda x: np.linalg.matrix_power(x, 5), 3),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_each_product_is_routed_and_stays_wrapped(name):
    compute, count = PRODUCTS[name]
    result = routed(lambda: compute(fmm.wrap(A)), count=count)
    assert type(result) is Wrapped
    np.testing.assert_array_equal(result, compute(A), strict=True)


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_declined_product_is_counted_once(name):
    compute, count = PRODUCTS[name]
    with fmm.enable() as report:
        result = compute(fmm.wrap(A))
    assert calls(report) == count
    np.testing.assert_array_equal(result, compute(A), strict=True)


def test_the_policy_is_accurate_outside_a_scope_and_none_under_disable(monkeypatch):
    policies = []
    monkeypatch.setattr(routing, "choose", lambda problem, scope, _: policies.append(scope.policy))
    fmm.wrap(A) @ B
    with fmm.disable():
        fmm.wrap(A) @ B
    assert policies == [fmm.Policy("accurate")]


@pytest.mark.parametrize("kind", [np.ndarray, Wrapped])
@pytest.mark.parametrize(
    "compute",
    [np.matmul, np.dot, lambda a, b, out: np.einsum("ij,jk", a, b, out=out)],
    ids=["matmul", "dot", "einsum"],
)
def test_out_is_returned_itself(kind, compute):
    out = np.empty((12, 12)).view(kind)
    assert routed(lambda: compute(fmm.wrap(A), B, out=out)) is out
    assert (out == A @ B).all()


@settings(max_examples=200)
@given(st.lists(st.text("abcde", max_size=4), min_size=2, max_size=3), st.data())
def test_einsum_of_any_subscripts(terms, data):
    labels = data.draw(st.permutations(sorted(set("".join(terms)))))
    kept = "".join(labels[: data.draw(st.integers(0, len(labels)))])
    arrays = []
    for seed, term in enumerate(terms):
        lengths = {
            label: data.draw(st.sampled_from([2 + ord(label) % 3] * 4 + [1])) for label in term
        }
        arrays.append(np.asarray(whole(*(lengths[label] for label in term), seed=seed)))
    subscripts = f"{','.join(terms)}->{kept}"
    with fmm.enable(FORCED) as report:
        result = np.einsum(subscripts, *map(fmm.wrap, arrays))
    assert calls(report) == fast_calls(report)
    np.testing.assert_array_equal(result, np.einsum(subscripts, *arrays), strict=True)


def test_einsum_is_not_reordered_against_the_callers_wish_or_across_dtypes():
    narrow, wide = 100 * np.ones((4, 4), "int8"), np.ones((4, 4), "int64")
    with fmm.enable(FORCED) as report:
        np.einsum("ij,jk,kl", fmm.wrap(A), B, C, optimize=False)
        result = np.einsum("ij,jk,kl", fmm.wrap(narrow), narrow, wide)
    assert not report.products
    assert (result == 160_000).all()


@pytest.mark.parametrize(
    "compute",
    [
        lambda x: np.exp(x) + 1,
        lambda x: np.divmod(x, 2)[1],
        lambda x: x.sum(),
        lambda x: x.std(axis=0),
        lambda x: np.add.outer(x[0], x[1]),
        lambda x: np.add(x, 1, out=np.zeros_like(x), where=x > 0),
        lambda x: (np.add.at(x, ([0, 0], [1, 1]), 1), x)[1],
        lambda x: np.concatenate([x, B]),
        lambda x: np.linalg.solve(x, B),
        lambda x: np.einsum("ii", x),
        lambda x: np.dot(x, 2),
        lambda x: x[0] @ x[1],
        lambda x: np.sort(x)[x > 0],
        lambda x: (x + np.ma.masked_less(B, 0)).mask,
        lambda x: pickle.loads(pickle.dumps(copy.deepcopy(x))),
    ],
)
def test_everything_else_acts_as_on_a_plain_array(compute):
    result = compute(fmm.wrap(A.copy()))
    assert_same(np.asarray(result) if type(result) is Wrapped else result, compute(A.copy()))


@pytest.mark.parametrize("axes", [2, 3, ([0], [0, 1]), ([0, 0], [0, 1]), (5, 0)], ids=str)
def test_tensordot_refuses_what_numpy_refuses(axes):
    with pytest.raises((ValueError, IndexError)) as stock:
        np.tensordot(A, B[:5], axes)
    with pytest.raises(stock.type):
        np.tensordot(fmm.wrap(A), B[:5], axes)


def test_wrap_is_a_view():
    assert np.shares_memory(fmm.wrap(fmm.wrap(A)), A)


@pytest.mark.parametrize("value", [[[1.0]], 2.0, np.ma.array([1.0]), A.view(np.matrix)])
def test_wrap_refuses_what_it_would_change(value):
    with pytest.raises(TypeError, match=f"plain NumPy array, not {type(value).__name__}"):
        fmm.wrap(value)
