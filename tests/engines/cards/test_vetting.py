"""A card is tested before its first product, and only a measured gain is taken."""

import json

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.core.planner.problem import Device
from fmm_backends.engines.cards import registry, vetting
from fmm_backends.engines.cards.prices import rate_of_levels
from fmm_backends.machine import profile
from tests.engines.cards.models import COVERED, NOT_COVERED

pytestmark = pytest.mark.usefixtures("no_cards", "own_profile")

# Made up, in the proportions of an H100.
RATES = {"calls": 5e3, "entries": 2e11, "kernel": 150e12, "stock": 50e12, "units": 132.0}
RATES["memory"] = 80e9


class Rig:
    """NumPy's arrays on a model of a card, whose whole products are in double precision."""

    place, name, units = ("triton", "torch", Device("cuda", 0)), "a model", 132
    memory, obstacle = 80 << 30, ""
    put = get = wait = staticmethod(np.asarray)

    def __init__(self, model=COVERED["H100"]):
        self.model, self.products = model, 0

    def chain(self, x, y):
        return self.model(x[:, None], y[..., None])[:, 0] * np.eye(len(x))

    def ours(self, a, b):
        self.products += 1
        return (a.astype(float) @ b).astype("f")

    stock = staticmethod(np.matmul)

    def is_out_of_memory(self, error):
        return isinstance(error, MemoryError)


@pytest.fixture(autouse=True)
def _short_race(monkeypatch):
    monkeypatch.setattr(vetting, "_RACED_SIDE", 256)


def plan(m, k, n, dtype="float32", policy=None):
    return fmm.plan(m, k, n, dtype, policy, device="cuda")


@pytest.mark.parametrize("card", COVERED)
def test_the_known_cards_pass(card):
    assert vetting.fault(Rig(COVERED[card])) == ""


@pytest.mark.parametrize("fault", NOT_COVERED)
def test_a_card_that_the_bound_does_not_cover_is_left_alone_even_if_forced(fault):
    assert fault in registry.meet(Rig(NOT_COVERED[fault])).fault
    for policy in (None, fmm.Policy(engine="triton")):
        found = plan(8192, 8192, 8192, policy=policy)
        assert (found.engine, fault in found.reason) == ("framework", True)


def test_wrong_products_are_noticed():
    rig = Rig()
    rig.ours = lambda a, b: a.astype("e").astype("f") @ b
    assert "wrong results" in registry.meet(rig).fault


def test_a_failed_build_is_a_reason_and_is_not_stored():
    def fail(*_):
        raise RuntimeError("many lines\nno C compiler")

    rig = Rig()
    rig.chain = fail
    registry.meet(rig)
    assert plan(8192, 8192, 8192).reason.endswith("RuntimeError: no C compiler")
    assert profile.stored() is None


def test_a_card_that_is_out_of_memory_is_tested_again_later():
    def fail(*_):
        raise MemoryError

    rig = Rig()
    rig.stock = fail
    with pytest.raises(MemoryError):
        registry.meet(rig)
    assert registry.meet(Rig()).rates.keys() == RATES.keys()


def test_it_is_tested_once_and_the_processor_is_not_thereby_tuned():
    card = registry.meet(Rig())
    registry._met.clear()
    profile.machine.cache_clear()
    later = Rig()
    assert (registry.meet(later), later.products) == (card, 0)
    assert not profile.is_tuned()
    later.name = "a model with a newer driver"
    registry._met.clear()
    assert registry.meet(later).name == later.name
    assert later.products


def test_cards_and_the_processors_rates_outlast_each_other():
    profile.save({"stage": 1.0})
    registry.meet(Rig())
    assert profile.contents()["rates"] == {"stage": 1.0}
    profile.save({"stage": 2.0})
    assert [*profile.contents()["cards"]] == ["a model"]


@pytest.mark.parametrize(
    "cards",
    [
        [],
        {"x": 1},
        *({"x": {"fault": "", "rates": x}} for x in ({"kernel": 1}, RATES | {"kernel": -1})),
    ],
)
def test_a_damaged_profile_is_not_overwritten(cards):
    file = profile.save({"stage": 1.0})
    file.write_text(text := json.dumps(json.loads(file.read_text()) | {"cards": cards}))
    assert registry.meet(Rig()).rates
    assert file.read_text() == text


@pytest.mark.parametrize(
    ("shape", "dtype", "reason"),
    [
        ((8192, 768, 3072), "float32", None),
        ((4096, 4096, 4096), "complex64", None),
        ((512, 512, 512), "float32", "too small"),
        ((16384, 64, 16384), "float32", "bound by memory"),
        ((256, 65536, 256), "float32", "as fast"),  # four tiles leave the card idle
        ((8192, 8192, 8192), "float64", "fmm tune --device"),
        ((8192, 8192, 8192), "bfloat16", "nothing for bfloat16"),
    ],
)
def test_the_planner_goes_by_the_cards_rates(shape, dtype, reason):
    registry.remember(Rig(), registry.Card("", "", RATES))
    found = plan(*shape, dtype)
    if reason:
        assert (found.engine, reason in found.reason) == ("framework", True)
    else:
        assert (found.engine, found.kernel, found.levels) == ("triton", "split", 0)
        assert 1.1 < found.speedup < 3


def test_a_card_that_is_not_faster_is_left_alone():
    registry.remember(Rig(), registry.Card("", "", RATES | {"kernel": 45e12}))
    assert "only 0.90×" in plan(8192, 8192, 8192).reason
    assert fmm.plan(8192, 8192, 8192, "float32", device="cuda:1").engine == "triton"


def test_levels_are_taken_only_from_the_side_at_which_they_gained():
    sides = {rate_of_levels("float64", 1): 8192.0, rate_of_levels("float64", 2): 16384.0}
    registry.remember(Rig(), registry.Card("", "", RATES | sides))
    plans = [plan(n, n, n, "float64", "balanced") for n in (4096, 8192, 16384)]
    assert [x.levels for x in plans] == [0, 1, 2]
    assert 0 < plans[2].workspace <= 3 * 16384**2 * 8 / 2
    assert plan(8192, 8192, 8192, "float64", "proved").engine == "framework"


def test_a_new_process_plans_by_the_stored_card(monkeypatch):
    card = pytest.importorskip("fmm_backends.engines.triton.card")
    monkeypatch.setattr(card, "rig_of", lambda _: Rig())
    monkeypatch.setattr(card.torch.cuda, "device_count", lambda: 1)
    profile.save_card(Rig.name, "", RATES | {rate_of_levels("float64", 1): 8192.0})
    assert plan(8192, 8192, 8192, "float64").levels == 1


def test_without_triton_the_reason_says_what_to_install(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert "fmm_backends[gpu]" in plan(8192, 8192, 8192).reason


@pytest.mark.parametrize("device", ["", "cuda:", "cuda:-1", 0])
def test_a_bad_device_is_named(device):
    with pytest.raises(ValueError, match="device must be"):
        fmm.plan(8, 8, 8, "float32", device=device)
