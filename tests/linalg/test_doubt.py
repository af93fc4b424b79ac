"""No error or warning of the library's is lost on singular matrices, and sound ones are taken."""

import warnings

import numpy as np
import pytest
import scipy.linalg as sla
import torch

import fmm_backends as fmm
from tests.crossed import internals

NATIVE = fmm.Policy(engine="native")
DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])


def dummies(rng, n):
    """An intercept, and a column for every level of a factor."""
    levels = np.concatenate([np.arange(n - 1), rng.integers(n - 1, size=4 * n)])
    x = np.column_stack([np.ones(len(levels)), np.eye(n - 1)[levels]])
    return x[:, rng.permutation(n)] if rng.random() < 0.5 else x


def combination(rng, n):
    x = rng.standard_normal((2 * n, n))
    weights = rng.standard_normal(n) * 10 ** rng.uniform(-2, 2, n) * (rng.random(n) < rng.random())
    place = rng.integers(n)
    weights[place] = 0
    x[:, place] = x @ weights + x[:, place - 1]
    return x


def repeated(rng, n):
    x = rng.integers(-9, 10, (2 * n, n)).astype(float)
    i, j = rng.choice(n, 2, replace=False)
    x[:, i] = x[:, j] * rng.choice([1, -2, 3])
    return x


def incidence(rng, n):
    """Its Gram matrix is a graph's Laplacian."""
    ends = np.concatenate(
        [[np.arange(n), np.roll(np.arange(n), 1)], rng.integers(n, size=(2, n))], 1
    )
    return np.eye(n)[ends[0]] - np.eye(n)[ends[1]]


def centred(rng, n):
    x = rng.random((2 * n, n))
    return x - x.mean(1, keepdims=True)


DEPENDENT = pytest.mark.parametrize("make", [dummies, combination, repeated, incidence, centred])


def outcome(call, a):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            call(a)
        except (np.linalg.LinAlgError, torch.linalg.LinAlgError) as error:
            return type(error), str(error)
    return [(x.category, str(x.message)) for x in caught]


def complaints(calls, matrices):
    """How many the library has, each of which we must have too."""
    count = 0
    for a in matrices:
        for call in calls:
            theirs = outcome(call, a)
            with internals.blocks(64, 40, 50), fmm.enable(NATIVE):
                assert outcome(call, a) == theirs
            count += bool(theirs)
    return count


def scales(rng, n):
    return 2.0 ** (rng.integers(-12, 13, n) * rng.integers(2))


@DTYPES
@DEPENDENT
def test_cholesky_of_singular_matrices(make, dtype):
    rng = np.random.default_rng(0)
    factors = (make(rng, n) * scales(rng, n) for n in rng.integers(100, 400, 20))
    calls = np.linalg.cholesky, sla.cho_factor, lambda a: torch.linalg.cholesky(torch.tensor(a))
    assert complaints(calls, ((x.T @ x).astype(dtype) for x in factors)) > 5


@DTYPES
@DEPENDENT
def test_lu_of_singular_matrices(make, dtype):
    rng, matrices = np.random.default_rng(1), []
    for n in rng.integers(100, 400, 20):
        x = make(rng, n)
        a = (x.T @ x if rng.random() < 0.5 else x[-n:]) * scales(rng, n) * scales(rng, n)[:, None]
        matrices.append((a.T if rng.random() < 0.5 else a).astype(dtype))
    calls = np.linalg.inv, sla.lu_factor, sla.inv, lambda a: torch.linalg.inv(torch.tensor(a))
    assert complaints(calls, matrices) > 5
    for a in matrices:  # a pivot that is only noise is doubted, whatever the library has made of it
        with fmm.enable(NATIVE) as report:
            outcome(sla.lu_factor, a)
        assert report.linalg[0].engine == "framework"


@DTYPES
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("kind", ["row", "column", "spectrum", "definite", "one triangle"])
def test_scipy_warns_of_the_same_condition_numbers(kind, order, dtype):
    rng, n, matrices = np.random.default_rng(2), 200, []
    for size in np.geomspace(1e-6, 3, 24) / np.finfo(dtype).eps:
        a = rng.standard_normal((n, n))
        if kind in ("row", "column"):
            (a if kind == "row" else a.T)[rng.integers(n)] *= size
        elif kind == "spectrum":
            u, _, v = np.linalg.svd(a)
            a = u * np.geomspace(1, size, n) @ v
        else:
            a = a @ a.T / n + np.eye(n)
            a[0] *= size**0.5
            a[:, 0] *= size**0.5
            a = (a + a.T) / 2
        if kind == "one triangle":
            a[-1, :-1] = a[0, 0] * rng.choice([0, 1, 1e3])
        matrices.append(a.astype(dtype, order))
    how = {"assume_a": "pos"} if kind == "one triangle" else {}
    calls = [lambda a, t=t: sla.solve(a, a[0], transposed=t, **how) for t in (False, True)]
    assert complaints([*calls, lambda a: sla.inv(a, **how)], matrices) > 2


@DTYPES
@pytest.mark.parametrize("kind", ["Gaussian", "rows", "columns", "kernel", "covariance"])
def test_sound_matrices_are_taken_however_they_are_scaled(kind, dtype):
    rng, n = np.random.default_rng(3), 700
    a, sizes = rng.standard_normal((n, n)), 10 ** rng.uniform(-6, 6, n)
    if kind == "kernel":
        jitter = 1e-2 if dtype == "float32" else 1e-10
        a = np.exp(-np.square(a[0, :, None] - a[0])) + jitter * np.eye(n)
    if kind == "covariance":
        a = (a @ a.T / n + 0.1 * np.eye(n)) * sizes * sizes[:, None]
    a = {"rows": a * sizes[:, None], "columns": a * sizes}.get(kind, a).astype(dtype)
    with fmm.enable(NATIVE) as report:
        (sla.cho_factor if kind in ("kernel", "covariance") else sla.lu_factor)(a)
    assert report.linalg[0].engine == "native"
