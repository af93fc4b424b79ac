"""The split kernel keeps a classical product's promise and habits."""

import numpy as np
import pytest
import torch

import fmm_backends as fmm
from fmm_backends.core.dtypes import DTYPES
from fmm_backends.core.kernels import SPLIT
from fmm_backends.engines.portable import split as twin
from fmm_backends.engines.triton import launching, split
from fmm_backends.engines.triton.kernels import product
from tests.engines.cards import data
from tests.engines.cards.models import COVERED
from tests.engines.triton.helpers import DEVICE, all_split, get, multiplied, put
from tests.support import errors, gaussian

pytestmark = pytest.mark.filterwarnings("error")
interpreted = pytest.mark.skipif(DEVICE != "cpu", reason="it changes the interpreter")


@pytest.fixture(params=["HOPPER", "AMPERE"] if DEVICE == "cpu" else ["own"])
def shapes(request, monkeypatch):
    if DEVICE == "cpu":
        chosen = getattr(launching, request.param)._replace(block=(64, 128))
        monkeypatch.setattr(launching, "shapes_on", lambda _: chosen)


@pytest.mark.parametrize("kind", data.ORDINARY | data.HARD)
def test_the_bound_holds_and_ordinary_data_is_not_redone(kind):
    a, b = data.operands(kind, 40, 700)
    c, record = multiplied(a, b[:, 1:])
    assert (record.engine, record.kernel, record.proved) == ("triton", "split", True)
    assert data.share_of_promise(a, b[:, 1:], c) <= 1
    assert record.redone == 0 or kind in data.HARD


@interpreted
@pytest.mark.parametrize("kind", ["lost terms", "uniform"])
@pytest.mark.parametrize("loop", ["symmetric", "general"])
def test_the_chains_are_added_outside_a_model_of_the_tensor_cores(monkeypatch, kind, loop):
    from triton.runtime import interpreter

    def dot(_, a, b, sums, *__):
        c = sums.data.copy()
        c[:8, :8] = COVERED["A100"](a.data[:8], b.data[:, :8], c[:8, :8])
        return interpreter.TensorHandle(c, sums.dtype.scalar)

    a, b = data.operands(kind, 8, 512)
    b = a.T.copy() if loop == "symmetric" and kind == "uniform" else b[:, loop == "general" :]
    multiplied(a, b)  # the card is tested first
    monkeypatch.setattr(interpreter.InterpreterBuilder, "create_dot", dot)
    (chained, _), (unchained, record) = multiplied(a, b), multiplied(a, b, "fast")
    worst = [512 * data.share_of_promise(a, b, c) for c in (chained, unchained)]
    assert 3 < worst[0] <= SPLIT.roundings(512)
    assert worst[1] > 3 * worst[0] or kind != "uniform"
    assert not record.proved
    bound = fmm.error_bound(put(a), put(b), fmm.Policy("fast", engine="triton"))
    assert (errors(a, b, unchained) <= get(bound)).all()


def test_it_fails_the_entries_that_its_twin_fails(monkeypatch):
    pairs = [*data.exact_cases(192, 6).values(), *(data.operands(x, 6, 192) for x in data.HARD)]
    a, b = np.concatenate([x for x, _ in pairs]), np.concatenate([y for _, y in pairs], 1)
    a[1], a[2, 5], b[:, 3], b[:, 4] = 0, np.inf, 2.0**-110, 2.0**110
    launch, c = launching.Launch.__call__, torch.empty(1, len(a), len(a), device=DEVICE)

    def without_repair(self, *args):
        return self.kernel is product.repair or launch(self, *args)

    monkeypatch.setattr(launching.Launch, "__call__", without_repair)
    split.multiply(SPLIT, put(a), put(b), split.Target(c[0]))
    with np.errstate(all="ignore"):
        _, holds = twin.multiply(SPLIT, DTYPES["float32"], (a,), (b,), np.matmul)
    assert np.array_equal(~np.isnan(get(c[0])), holds)
    assert 0.2 < holds.mean() < 0.9


@pytest.mark.parametrize("name", data.exact_cases())
def test_what_a_classical_product_gets_exactly_is_exact(name):
    a, b = data.exact_cases()[name]
    c, record = multiplied(a, b)
    assert np.array_equal(c, a.astype(float) @ b)
    assert (record.kernel, record.redone) == ("split", name != "small")


@pytest.mark.parametrize("preset", ["accurate", "fast"])
def test_nan_inf_and_the_ends_of_the_range_are_classical(preset):
    a, b = gaussian(12, 200), gaussian(200, 9)
    a[0, 3], a[1, 4], a[2], b[4, 2], b[:, 5] = np.nan, np.inf, 0, 0, 0
    a[3], a[4], a[5] = abs(a[3]) * 2.0**120, a[4] * 2.0**-120, a[5] * 2.0**-70
    b[:, 6], b[:, 7] = abs(b[:, 6]) * 2.0**20, b[:, 7] * 2.0**-40
    c, record = multiplied(a, b, preset)
    with np.errstate(all="ignore"):
        exact, terms = (a[:, :, None].astype(float) * b).sum(1), abs(a).astype(float) @ abs(b)
        is_finite = np.isfinite(exact.astype("f"))
        assert np.array_equal(c[~is_finite], exact.astype("f")[~is_finite], equal_nan=True)
        assert (abs(c - exact) <= 200 * (2.0**-24 * terms + 2.0**-149))[is_finite].all()
    assert (record.kernel, record.redone) == ("split", 1)


@pytest.mark.usefixtures("shapes")
def test_equal_lines_give_equal_bits_though_only_one_of_their_tiles_is_redone():
    a, b = gaussian(140, 130), gaussian(130, 70)
    a[139], b[:, 69], a[135] = a[0], b[:, 1], np.eye(130)[9]
    c, record = multiplied(a, b)
    assert record.redone == pytest.approx(12 / 140)
    assert np.array_equal(c[[139, 135]], [c[0], b[9]])
    assert np.array_equal(c[:, 69], c[:, 1])
    assert np.array_equal(c, multiplied(a, b)[0])
    assert data.share_of_promise(a, b, c) < 0.1


@pytest.mark.usefixtures("shapes")
@pytest.mark.parametrize("preset", ["accurate", "fast"])
def test_a_symmetric_result_is_one_triangle_with_the_bits_of_the_whole(preset):
    x, bias = put(gaussian(150, 128)), put(gaussian(150, 150))
    x[149], x[140, 0] = x[3], torch.inf
    with all_split(fmm.Policy(preset, engine="triton")) as report:
        triangle, whole = x @ x.T, x @ (-2 * x.T)
        biased = torch.addmm(bias, x, x.T)
    assert [x.calls for x in report.products if "one triangle" in x.reason] == [2]
    assert report.products[0].redone == pytest.approx(1 - (128 / 150) ** 2)
    for c in (triangle.T, whole / -2):
        assert np.array_equal(get(triangle), get(c), equal_nan=True)
    assert np.array_equal(get(biased), get(triangle + bias), equal_nan=True)
    assert torch.equal(triangle[149], triangle[3])


@pytest.mark.usefixtures("shapes")
def test_tiles_in_several_bands_and_matrices():
    a, b = gaussian(2, 1030, 96), gaussian(96, 5)
    with all_split(calls=1) as report:
        c = torch.bmm(put(a), put(b).expand(2, -1, -1))
    assert report.products[0].redone == 0
    assert max(data.share_of_promise(x, b, y) for x, y in zip(a, get(c), strict=True)) < 0.1


def test_equal_lines_of_a_stack_are_equal_though_one_product_is_symmetric():
    a = gaussian(2, 16, 256)
    a[1, 5] = a[0, 2]
    with all_split():
        c = torch.bmm(put(a), put(a[0].T).expand(2, -1, -1))
    assert torch.equal(c[1, 5], c[0, 2])
    assert torch.equal(c[0], c[0].T)


@pytest.mark.parametrize("conjugated", ["", "a", "b", "ab"])
def test_complex_numbers(conjugated):
    a, b = gaussian(9, 200, dtype="F"), gaussian(200, 7, dtype="F")
    x, y = (
        put(z.conj()).conj() if name in conjugated else put(z)
        for name, z in zip("ab", (a, b), strict=True)
    )
    with all_split(calls=1) as report:
        c = fmm.matmul(x, y)
    assert report.products[0].redone == 0
    assert data.share_of_promise(a, b, get(c)) < 0.1


def test_a_hermitian_result_is_hermitian():
    x = put(gaussian(20, 200, dtype="F"))
    with all_split():
        c = get(x @ x.mH)
    assert np.array_equal(c, c.conj().T)


def test_launches_are_prepared_anew_for_another_layout_but_not_for_other_values(monkeypatch):
    """A kernel that is compiled for aligned addresses would fault on others."""
    made, launch = [], launching.Launch
    monkeypatch.setattr(split, "Launch", lambda *x, **y: made.append(x) or launch(*x, **y))
    split._prepared.cache_clear()
    memory, b, counts = put(gaussian(2, 1024)).flatten(), put(gaussian(128, 4)), []
    for at, strides in ((0, (128, 1)), (4, (128, 1)), (1, (128, 1)), (0, (1, 3))):
        a, c = memory[at:].as_strided((3, 128), strides), torch.empty(3, 4, device=DEVICE)
        split.multiply(SPLIT, a, b, split.Target(c, 2.0**at))
        assert data.share_of_promise(get(a), get(b), get(c) / 2**at) < 0.1
        counts.append(len(made))
    assert counts == [3, 3, 6, 9]


def test_entries_beyond_32_bits_of_index():
    """Untouched pages of the host's memory cost nothing."""
    step, a, b = 2**30 + 64, gaussian(3, 128), gaussian(128, 3)
    a[2] = np.eye(128)[5]
    memory = torch.empty(2 * step + 512, device=DEVICE)
    x, y, c = (
        memory[at:].as_strided((3, n), (step, 1)) for at, n in ((0, 128), (128, 128), (256, 3))
    )
    x[...], y[...] = put(a), put(b.T)
    split.multiply(SPLIT, x[None], y.T[None], split.Target(c[None]))
    assert data.share_of_promise(a, b, get(c)) < 0.1
    assert np.array_equal(get(c[2]), b[5])
