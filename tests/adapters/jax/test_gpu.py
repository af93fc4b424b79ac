"""JAX on a GPU: what is lowered for one, and the same graph run on the device at hand."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import PartitionSpec

import fmm_backends as fmm
from fmm_backends.adapters.jax import gpu, lowering
from fmm_backends.engines.cards import registry, vetting
from fmm_backends.engines.cards.prices import rate_of_levels
from tests.adapters.jax.helpers import gaussians, reasons
from tests.engines.cards import data
from tests.engines.cards.test_vetting import RATES

pytestmark = pytest.mark.usefixtures("no_cards", "own_profile")

SPLIT = fmm.Policy(kernel="split")
highest = partial(jnp.matmul, precision="highest")


@pytest.fixture
def rig(monkeypatch):
    monkeypatch.setattr(vetting, "_driver", lambda: 0)
    monkeypatch.setattr(vetting, "_RACED_SIDE", 128)
    monkeypatch.setattr(gpu, "rig", lambda found=gpu.Rig(jax.devices()[0]): found)  # noqa: B008
    return gpu.rig()


def lowered(function, dtype="float32", policy="accurate", side=8192):
    """The operand types of each product, and the report."""
    x = jax.ShapeDtypeStruct((side, side), dtype)
    jax.clear_caches()
    with fmm.enable(policy) as report:
        text = jax.jit(function).trace(x, x).lower(lowering_platforms=("cuda",)).as_text()
    return re.findall(r"dot_general.*: \(tensor<[\dx]+(\w+)>", text), report


@pytest.mark.parametrize("function", [highest, fmm.matmul])
def test_full_precision_runs_on_the_tensor_cores_of_a_card_that_gains(rig, function):
    registry.remember(rig, registry.Card("", "", RATES))
    types, report = lowered(function)
    assert sorted(types) == ["f16"] * 3 + ["f32"]  # chains, cross terms, and the repair
    assert [(x.engine, x.kernel) for x in report.products] == [("portable", "split")]


@pytest.mark.parametrize(
    ("function", "dtype", "reason"),
    [
        (jnp.matmul, "float32", lowering.TF32),
        (highest, "bfloat16", lowering.HALF),
        (partial(lax.dot, preferred_element_type="float32"), "float16", lowering.HALF),
        (partial(jnp.matmul, precision="BF16_BF16_F32_X6"), "float32", lowering.PRECISION),
    ],
)
def test_what_asks_for_less_stays_with_xla(rig, function, dtype, reason):
    registry.remember(rig, registry.Card("", "", RATES))
    for policy in ("accurate", fmm.Policy("fast", levels=1)):
        types, report = lowered(function, dtype, policy)
        assert (len(types), reasons(report)) == (1, [reason])


def test_a_product_that_would_fill_the_card_stays_with_xla(rig):
    registry.remember(rig, registry.Card("", "", RATES))
    assert "too little memory" in reasons(lowered(highest, side=32768)[1])[0]


def test_with_no_card_to_test_nothing_is_taken(monkeypatch):
    monkeypatch.setattr(gpu, "rig", lambda: None)
    assert "no card" in reasons(lowered(highest)[1])[0]


def test_a_card_is_tested_as_its_first_large_product_is_lowered(rig):
    lowered(highest, side=64)
    assert registry.recall(rig) is None
    lowered(highest)
    assert (registry.recall(rig).fault, registry.recall(rig).rates.keys()) == ("", RATES.keys())


def test_double_precision_gets_the_levels_that_have_gained(rig):
    registry.remember(rig, registry.Card("", "", RATES | {rate_of_levels("float64", 1): 2048.0}))
    with jax.enable_x64():
        reports = [lowered(jnp.matmul, "float64", side=side)[1] for side in (1024, 2048)]
    assert [x.products[0].levels for x in reports] == [0, 1]


def test_long_chains_that_do_not_fill_the_depth_keep_the_bound_and_the_symmetry():
    a, b = gaussians((2, 5, 2100), (2, 2100, 5))
    with fmm.enable(SPLIT) as report:
        product = jax.jit(highest)
        c, gram = product(a, b), product(a, a.mT)
    assert {x.kernel for x in report.products} == {"split"}
    for matrices in (*zip(a, b, c, strict=True), *zip(a, a.mT, gram, strict=True)):
        assert data.share_of_promise(*map(np.asarray, matrices)) < 0.05
    assert np.array_equal(gram, gram.mT)


def _sharded(a, b):
    mesh, rows = jax.sharding.Mesh(jax.devices()[:1], "x"), PartitionSpec("x")
    return jax.shard_map(highest, mesh=mesh, in_specs=(rows, PartitionSpec()), out_specs=rows)(a, b)


@pytest.mark.parametrize(
    "function",
    [
        lambda a, b: jax.grad(lambda x: jnp.vdot(highest(x, b.T), a))(jnp.ones((8, 6))),
        lambda a, b: jax.vmap(highest, (0, None))(a, b),
        lambda a, b: lax.scan(lambda _, x: (None, highest(x, b)), None, a[None])[1][0],
        _sharded,
    ],
    ids=["grad", "vmap", "scan", "shard_map"],
)
def test_transformations(function):
    a, b = gaussians((8, 256), (256, 6))
    with fmm.enable(SPLIT) as report:
        c = jax.jit(function)(a, b)
    assert {x.kernel for x in report.products} == {"split"}
    assert data.share_of_promise(*map(np.asarray, (a, b, c))) < 0.05
