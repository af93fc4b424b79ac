import json
import warnings
from unittest import mock

import pytest

import fmm_backends as fmm
from fmm_backends import cli
from fmm_backends.machine import profile
from fmm_backends.tuning import calibration, racing

# As version 1 of the format was first written. Every later release must read it.
VERSION_1 = '{"version": 1, "machine": %s, "rates": {"stock.numpy.float32": 1e9, "read": 12345}}'


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(racing, "SETTLE", 0)
    profile.path().parent.mkdir()
    profile.machine.cache_clear()
    yield
    profile.machine.cache_clear()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_version_1_profile_steers_the_planner(encoding):
    profile.path().write_text(VERSION_1 % json.dumps(profile.identity()), encoding)
    expected = {**profile.untuned().rates, "stock.numpy.float32": 1e9, "read": 12345}
    assert profile.machine().rates == expected


def test_saving_takes_effect_and_leaves_one_file():
    assert fmm.plan(256, 256, 256, "float32").engine == "framework"
    file = profile.save({"stock.numpy.float32": 1e8})
    assert fmm.plan(256, 256, 256, "float32").engine == "native"
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:40], "not valid JSON"),
        (lambda text: "", "not valid JSON"),
        (lambda text: "[" * 10**5, "not valid JSON"),
        (lambda text: "[]", "no table of rates"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version"),
        (lambda text: text.replace('"cpu": "', '"cpu": "other '), "another machine"),
        (lambda text: text.replace("family ", "family 1"), "another machine"),
        (lambda text: text.replace('read": 12345', '\\u001b[2J\\n": 0'), r"rate \x1b[2J\n is"),
        (lambda text: text.replace("12345", "0"), "not a positive number"),
        (lambda text: text.replace("12345", "NaN"), "not a positive number"),
        (lambda text: text.replace("12345", "9" * 400), "not a positive number"),
        (lambda text: text.replace("12345", '"fast"'), "not a positive number"),
    ],
)
def test_an_unusable_profile_gives_one_warning_and_the_defaults(damage, cause):
    profile.path().write_text(damage(VERSION_1 % json.dumps(profile.identity())))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fmm.plan(100, 100, 100, "float32"), fmm.plan(200, 200, 200, "float32")
    assert [cause in str(warning.message) for warning in caught] == [True]
    assert profile.machine().rates == profile.untuned().rates


@pytest.mark.parametrize(("speed", "is_kept"), [(0.9, False), (1.05, True)])
def test_tune_drops_rates_that_choose_worse(monkeypatch, speed, is_kept):
    tuning = calibration.Calibration(32)
    tuning._fitted.rates["stage"] = 1.0  # so slow that no level is worth staging
    race = mock.Mock(speed=lambda _: racing.Ratio(speed, speed, speed))
    monkeypatch.setattr(racing, "race", lambda *_, **__: race)
    tuning._try_choice(4096, 4096, 4096)
    assert (tuning.rates()["stage"] == 1.0) == is_kept


def test_a_kernel_narrower_than_the_processor_is_not_trusted(monkeypatch):
    monkeypatch.setattr(profile.library, "instruction_set", lambda: "baseline")
    assert fmm.plan(4096, 4096, 4096, "float32").engine == "framework"
    assert fmm.plan(32768, 32768, 32768, "float32", "balanced").engine == "blas"


def test_tune_keeps_nothing_from_a_run_whose_control_fails(capsys, monkeypatch):
    monkeypatch.setattr(racing, "SETTLE", 0)
    file = profile.save({"stage": 1e9})
    before = file.read_bytes()
    for control in ((1.2, 1.1, 1.3), (1.0, 0.5, 3.0)):
        monkeypatch.setattr(racing.Race, "control", racing.Ratio(*control))
        assert cli.main(["tune", "--size", "32"]) != 0
        assert "nothing is saved, as the machine is too busy" in capsys.readouterr().err
        assert file.read_bytes() == before


def test_tune_stores_a_profile_that_loads(capsys, monkeypatch):
    monkeypatch.setattr(racing.Race, "control", racing.Ratio(1.0, 0.98, 1.02))
    assert cli.main(["tune", "--size", "32"]) == 0
    assert str(profile.path()) in capsys.readouterr().out
    assert profile.contents()["rates"] == profile.machine().rates != profile.untuned().rates


def test_bench_prints_a_table_and_plots(capsys, tmp_path):
    plot = tmp_path / "speed.png"
    assert (
        cli.main(
            [
                "bench",
                "64",
                "32",
                "48",
                "--levels",
                *"0123",
                "--rounds",
                "6",
                "--phases",
                "--plot",
                str(plot),
            ]
        )
        == 0
    )
    table = capsys.readouterr().out
    assert all(word in table for word in ("64×32×48", "numpy", "torch", "jax", "0 levels", "fast"))
    assert all(word in table for word in ("control", "6 rounds", "first", "gather", "× ("))
    assert max(map(len, table.splitlines())) <= 100
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert cli.main(["bench", "64", "32"]) == 2
