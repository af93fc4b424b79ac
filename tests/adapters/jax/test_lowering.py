"""What becomes of a `dot_general` inside a scope."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import fmm_backends as fmm
from fmm_backends.adapters.jax import handler, lowering
from tests.adapters.jax.helpers import (
    FAST,
    fast_calls,
    gaussians,
    needs_native,
    reasons,
    same_bits,
    whole_numbers,
)

ENGINES = [pytest.param("native", marks=needs_native), "portable"]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("a_shape", "b_shape", "summed", "batch", "shape"),
    [
        ((7, 17), (17, 33), ([1], [0]), ([], []), (7, 17, 33)),
        ((17, 7), (33, 17), ([0], [1]), ([], []), (7, 17, 33)),
        ((5, 3, 6), (6, 7, 3), ([2], [0]), ([1], [2]), (5, 6, 7)),
        ((4, 5, 3, 2), (3, 6, 4), ([2, 0], [0, 2]), ([], []), (10, 12, 6)),
        ((2, 5, 3, 4), (3, 4, 2, 6), ([3], [1]), ([2, 0], [0, 2]), (5, 4, 6)),
        ((5,), (6,), ([], []), ([], []), (5, 1, 6)),
        ((5,), (5,), ([0], [0]), ([], []), (1, 5, 1)),
    ],
)
def test_axes_in_any_position(engine, a_shape, b_shape, summed, batch, shape):
    a, b = whole_numbers(a_shape, b_shape, dtype="int32" if engine == "portable" else "float32")
    with fmm.enable(fmm.Policy("fast", levels=1, engine=engine)) as report:
        c = lax.dot_general(a, b, (summed, batch))
    assert np.array_equal(c, lax.dot_general(a, b, (summed, batch)))
    assert [(r.shape, r.engine, r.levels) for r in report.products] == [(shape, engine, 1)]


@pytest.mark.parametrize(("m", "k", "n"), [(0, 3, 2), (3, 0, 2), (3, 2, 0)])
def test_empty_products(m, k, n):
    a, b = whole_numbers((m, k), (k, n))
    with fmm.enable(FAST):
        assert np.array_equal(a @ b, np.zeros((m, n)))


def _scanned(a, b):
    return lax.scan(lambda x, _: (jnp.sign(x @ b), None), a, length=3)[0]


@needs_native
@pytest.mark.parametrize(
    ("function", "calls"),
    [
        (jnp.matmul, 1),
        (jax.jit(lambda a, b: jnp.einsum("ki,jk->ij", a, b)), 1),
        (jax.grad(lambda a, b: jnp.sum((a @ b) ** 2), (0, 1)), 3),
        (jax.jit(jax.grad(lambda a, b: jnp.sum(jax.checkpoint(lambda x: (x @ b) ** 2)(a)))), 2),
        (lambda a, b: jax.jvp(jnp.matmul, (a, b), (b, a)), 3),
        (_scanned, 3),
        (lambda a, b: lax.cond(a[0, 0] < 9, jnp.matmul, lambda x, y: y @ x, a, b), 1),
        (lambda a, b: jax.vmap(jnp.matmul, (0, None))(jnp.stack([a, b]), b), 1),
        (lambda a, b: jax.vmap(jnp.matmul, (None, 0))(a, jnp.stack([a, b])), 1),
        (lambda a, b: jax.vmap(jnp.matmul, (1, 2))(jnp.stack([a, b], 1), jnp.stack([b, a], 2)), 1),
    ],
    ids=[
        "eager",
        "jit",
        "grad",
        "remat",
        "jvp",
        "scan",
        "cond",
        "vmap-left",
        "vmap-right",
        "vmap-inner",
    ],
)
def test_transformations(function, calls):
    a, b = whole_numbers((16, 16), (16, 16))
    stock = function(a, b)
    with fmm.enable(FAST) as report:
        ours = function(a, b)
    assert np.array_equal(ours, stock)
    assert fast_calls(report) == calls


@pytest.mark.parametrize("engine", ENGINES)
def test_second_derivative(engine):
    ones = jnp.ones((16, 16))
    with fmm.enable(fmm.Policy("fast", levels=1, engine=engine)) as report:
        assert jax.grad(jax.grad(lambda t: jnp.sum((t * ones) @ (t * ones))))(1.0) == 8192
    assert fast_calls(report, engine)


def test_a_dot_algorithm_opts_out():
    (a, b), precision = gaussians((32, 32), (32, 32)), lax.DotAlgorithmPreset.F32_F32_F32
    with fmm.enable(FAST) as report:
        c = jnp.matmul(a, b, precision=precision)
    assert same_bits(c, jnp.matmul(a, b, precision=precision))
    assert reasons(report) == [lowering.PRECISION]


@needs_native
@pytest.mark.parametrize("precision", ["highest", (lax.Precision.DEFAULT, lax.Precision.HIGHEST)])
def test_the_highest_precision_gets_the_classical_bound_under_any_preset(precision):
    a, b = gaussians((64, 1024), (1024, 48))
    sparse = a * (a > 2), b * (b > 2)  # most entries of their product have no terms
    with fmm.enable(FAST) as report:
        jnp.matmul(a, b, precision=precision)
        c, loose = jnp.matmul(*sparse, precision=precision), jnp.matmul(*sparse)
    assert [(x.levels, x.calls) for x in report.products] == [(1, 2), (0, 1)]
    assert np.array_equal(c == 0, (sparse[0] @ sparse[1]) == 0)
    assert not np.array_equal(c == 0, loose == 0)


def test_the_highest_precision_opts_out_on_other_platforms():
    traced = jax.jit(lambda a, b: jnp.matmul(a, b, precision="highest")).trace
    with fmm.enable(FAST) as report:
        traced(*gaussians((8, 9), (9, 8))).lower(lowering_platforms=("tpu",))
    assert reasons(report) == [lowering.PRECISION]


@needs_native
def test_the_gradient_of_a_cholesky_factor_is_taken():
    a = jnp.eye(96) + gaussians((96, 96))[0] / 100
    with fmm.enable(FAST) as report:
        jax.grad(lambda x: jnp.linalg.cholesky(x).sum())(a)
    assert {x.engine for x in report.products} == {"native"}


@needs_native
@pytest.mark.parametrize(
    ("left", "right", "preferred"),
    [
        *((name, name, None) for name in ("float64", "float16", "bfloat16", "complex64")),
        *((name, name, None) for name in ("int8", "uint16", "int64", "bool")),
        ("bfloat16", "bfloat16", "float32"),
        ("int8", "int8", "int32"),
        ("float32", "float64", None),
        ("int32", "float32", None),
    ],
)
def test_dtypes(left, right, preferred):
    with jax.enable_x64():
        (a,), (b,) = whole_numbers((9, 10), dtype=left), whole_numbers((10, 11), dtype=right)
        if left == "complex64":
            a, b = a + 1j * a[::-1], b - 2j
        stock = lax.dot(a, b, preferred_element_type=preferred)
        with fmm.enable(FAST) as report:
            ours = lax.dot(a, b, preferred_element_type=preferred)
    assert ours.dtype == stock.dtype
    assert np.array_equal(ours, stock)
    assert [(r.dtype, r.engine, r.levels) for r in report.products] == [(stock.dtype, "native", 1)]


@pytest.mark.parametrize(
    ("dtype", "preferred", "reason"),
    [
        ("float32", "bfloat16", lowering.RESULT_TYPE),
        ("int8", "float32", lowering.RESULT_TYPE),
        ("float8_e5m2", "float32", "dtype float8_e5m2 is not supported"),
    ],
)
def test_other_types_are_left_to_xla(dtype, preferred, reason):
    a, b = gaussians((9, 10), (10, 11), dtype=dtype)
    with fmm.enable(FAST) as report:
        c = lax.dot(a, b, preferred_element_type=preferred)
    assert same_bits(c, lax.dot(a, b, preferred_element_type=preferred))
    assert reasons(report) == [reason]


def test_a_model_whose_products_are_declined_has_the_stock_bits():
    x, w = gaussians((5, 12), (12, 12))
    model = jax.jit(jax.grad(lambda w: jnp.sum(jax.nn.softmax(jnp.tanh(x @ w) @ w) * x)))
    with fmm.enable("fast") as report:
        ours = model(w)
    assert same_bits(ours, model(w))
    assert {r.engine for r in report.products} == {"framework"}


@pytest.mark.parametrize("precision", [None, "highest"])
def test_strict_raises_while_compiling_every_time(precision):
    a, b = gaussians((4, 4), (4, 4))
    for _ in range(2):
        with fmm.enable(fmm.Policy("fast", strict=True)), pytest.raises(fmm.FallbackError):
            jnp.matmul(a, b, precision=precision)


@pytest.mark.parametrize("platform", ["rocm", "tpu"])
def test_other_platforms_get_the_portable_engine_at_full_precision(platform):
    traced = jax.jit(lambda a, b: a @ b).trace
    with fmm.enable(FAST) as report:
        text = traced(*gaussians((8, 8), (8, 8))).lower(lowering_platforms=(platform,)).as_text()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert len(products) == 7 + 1  # the leaves, and the fallback
    assert all("[HIGHEST, HIGHEST]" in line for line in products)
    assert handler.TARGET not in text
    assert fast_calls(report, "portable") == 1


def test_an_export_needs_nothing_of_this_package():
    a, b = whole_numbers((8, 6), (6, 8))
    with fmm.enable(FAST) as report:
        exported = jax.export.export(jax.jit(jnp.matmul), platforms=["cpu", "cuda"])(a, b)
    assert handler.TARGET not in exported.mlir_module()
    assert np.array_equal(exported.call(a, b), a @ b)
    assert fast_calls(report, "portable")


def test_symbolic_shapes_are_left_to_xla():
    a, b = gaussians((8, 6), (6, 8))
    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m, 6"), a.dtype)
    with fmm.enable(FAST) as report:
        exported = jax.export.export(jax.jit(jnp.matmul))(rows, b)
    assert same_bits(exported.call(a, b), a @ b)
    assert reasons(report) == [lowering.SYMBOLIC]
