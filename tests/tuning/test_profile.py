import json
import warnings

import pytest

import fmm_backends as fmm
from fmm_backends import cli
from fmm_backends.tuning import calibration, profile, timing

# As version 1 of the format was first written. Every later release must read it.
VERSION_1 = '{"version": 1, "machine": %s, "rates": {"stock.numpy.float32": 1e9, "read": 12345}}'


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(timing, "SETTLE", 0)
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


def test_the_fit_finds_known_slowdowns():
    costs = [{"kernel": x, "read": y} for x, y in ((1, 0.1), (1, 1), (0.2, 1), (3, 1))]
    costs *= 6  # as many runs as `tune` makes, to outweigh the pull towards the defaults
    fitted = calibration._fit([(x, 2 * x["kernel"] + 0.5 * x["read"]) for x in costs])
    assert fitted == pytest.approx({"kernel": 2, "read": 0.5}, rel=0.05)


def test_tune_stores_a_profile_that_loads(capsys):
    assert cli.main(["tune", "--size", "32"]) == 0
    assert str(profile.path()) in capsys.readouterr().out
    assert profile.read(profile.path()) == profile.machine().rates != profile.untuned().rates


def test_bench_prints_a_table_and_plots(capsys, tmp_path):
    plot = tmp_path / "speed.png"
    assert cli.main(["bench", "64", "32", "48", "--rounds", "1", "--plot", str(plot)]) == 0
    table = capsys.readouterr().out
    assert all(word in table for word in ("64×32×48", "numpy", "torch", "jax", "0 levels", "fast"))
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert cli.main(["bench", "64", "32"]) == 2
