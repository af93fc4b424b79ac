"""The commands with `--device`."""

import pytest

import fmm_backends as fmm
from fmm_backends.cli import main
from fmm_backends.engines.cards import registry, vetting
from fmm_backends.machine import profile
from fmm_backends.reports.record import Route
from fmm_backends.scopes.scope import active
from fmm_backends.tuning import cards, racing
from tests.engines.cards.models import NOT_COVERED
from tests.engines.cards.test_vetting import Rig

pytestmark = pytest.mark.usefixtures("no_cards", "own_profile")


@pytest.fixture
def rig(monkeypatch):
    monkeypatch.setattr(cards, "rigs", lambda found=Rig(): [found])  # noqa: B008
    monkeypatch.setattr(vetting, "_RACED_SIDE", 256)
    return cards.rigs()[0]


def test_tune_tests_a_card_again_and_stores_the_levels_that_gain(rig, monkeypatch, capsys):
    """The card is a model, which plans each product and runs none. Only one race is won."""

    def matmul(a, b, policy):
        plan = fmm.plan(*[len(a)] * 3, a.dtype, policy, device="cuda")
        active().record(Route(plan.problem.shape, "float64", plan.engine, plan.levels, "none", ""))

    def race(rivals, ours, rounds):
        times = {"deeper": [next(seconds)] * rounds, "none": [2.0] * rounds}
        return racing.Race(times | {racing._TWIN: [2.0] * rounds}, {}, [*rivals], "none")

    seconds = iter([2.0, 1.95, 1.5, 1.5])  # at each side, one level and two
    monkeypatch.setattr(racing, "race", race)
    monkeypatch.setattr(fmm, "matmul", matmul)
    monkeypatch.setattr(cards, "SIDES", (1024, 1280))
    monkeypatch.setitem(cards.DTYPES, "torch", ["float64"])
    registry.remember(rig, registry.Card(rig.name, "an old fault", {}))
    assert main(["tune", "--device", "cuda"]) == 0
    assert "; depth 1 gains in float64 from 1280³\n" in capsys.readouterr().out
    assert profile.contents()["cards"][rig.name]["rates"]["levels.float64.1"] == 1280
    assert next(seconds, None) is None


def test_info_and_tune_say_why_a_card_is_left_alone(rig, capsys):
    rig.model = NOT_COVERED["flush subnormal numbers"]
    assert (main(["info"]), main(["tune", "--device", "cuda:0"])) == (0, 1)
    assert capsys.readouterr().out.count("left alone, as this card's tensor cores flush") == 2


@pytest.mark.parametrize("command", ["tune", "bench"])
def test_a_missing_device_is_named(command, capsys):
    assert main([command, "--device", "xpu:7"]) == 1
    assert "xpu:7" in capsys.readouterr().err


def test_bench_queues_torchs_products(capsys, monkeypatch):
    monkeypatch.setattr(racing, "SETTLE", 0)
    words = "bench 8 128 8 --device cpu --kernel split --dtype float32 --rounds 1"
    assert main(words.split()) == 0
    assert "portable, split L=0" in capsys.readouterr().out
