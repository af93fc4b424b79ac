"""Products at the edge of a structure, where using it carelessly gives a slightly wrong result."""

import numpy as np
import pytest
import torch

import fmm_backends as fmm
from fmm_backends.engines.staged import structured
from tests.support import errors, gaussian, product_of, routed
from tools.stress import error_over_promise


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("roundoffs", "is_mirrored"), [(0, True), (8, False)])
def test_a_rounded_multiple_may_be_off_by_four_roundoffs_only(roundoffs, is_mirrored, dtype):
    x = gaussian(96, 512, dtype=dtype)
    y = 1.3 * x
    y[40, 200] *= 1 + roundoffs * np.finfo(dtype).eps / 2
    c, record = routed(y, x.T, "accurate", levels=1)
    assert ("symmetric" in record.reason) == np.array_equal(c, c.T) == is_mirrored


@pytest.mark.parametrize("stored", [np.positive, np.conj])
@pytest.mark.parametrize("lazy", ["a", "b", "ab"])
def test_a_lazy_conjugate_decides_between_symmetric_and_hermitian(lazy, stored):
    x = gaussian(96, 512, dtype="complex64")
    a, b = torch.from_numpy(x), torch.from_numpy(stored(x).T)
    a, b = a.conj() if "a" in lazy else a, b.conj() if "b" in lazy else b
    c, record = routed(a, b, "accurate", levels=1)
    assert "symmetric" in record.reason
    a, b, c = (y.resolve_conj().numpy() for y in (a, b, c))
    assert (errors(a, b, c) <= fmm.error_bound(a, b, "accurate")).all()


@pytest.mark.parametrize("options", [{"accuracy": "balanced"}, {"scaling": "outside"}])
def test_parts_keep_the_entrywise_promise_where_the_whole_would_be_scaled(options):
    x = gaussian(256, 512) * (np.random.default_rng(0).random((256, 512)) < 0.05)
    c, record = routed(x, x.T.copy(), levels=1, **options)
    assert "one triangle is computed" in record.reason
    assert error_over_promise(x, x.T, c) <= 1


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_rounded_once_after_the_bias(dtype):
    """The bias takes away all that half precision holds of the product, and leaves the rest."""
    x = torch.from_numpy(np.round(4 * gaussian(128, 512))).to(dtype)
    exact = x.double() @ x.double().T
    bias = -exact.to(dtype)
    with fmm.enable(fmm.Policy("fast", levels=1)) as report:
        c = torch.addmm(bias, x, x.T)
    assert "symmetric" in report.products[0].reason
    assert c.any()
    assert torch.equal(c.double(), exact + bias.double())


@pytest.mark.parametrize("widest", [0, 1, 2])
def test_zeros_are_skipped_only_where_every_matrix_of_the_batch_has_them(widest):
    a, b = np.tril(gaussian(3, 256, 256), -64), gaussian(3, 256, 160)
    a[widest] = np.tril(gaussian(256, 256))
    c, record = routed(a, b, "accurate", levels=1)
    assert "zero blocks" in record.reason
    assert max(map(error_over_promise, a, b, c)) <= 1


def test_equal_infinities_do_not_hide_symmetry():
    x = gaussian(142, 175)
    x[3, 5] = -np.inf
    plan = fmm.plan(142, 175, 142, "float32", fmm.Policy(levels=1))
    with np.errstate(all="ignore"):
        assert structured.mirrored(product_of(x, x.T.copy()), plan)
