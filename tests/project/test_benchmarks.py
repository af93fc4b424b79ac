"""Runs each asv benchmark once at a small size, so that none rots."""

import math
import os
import re
from unittest import mock

import pytest
from asv_runner.discovery import disc_benchmarks

import fmm_backends as fmm
from asv_benchmarks import planner, race, racing, timing
from tests.processes import ROOT, run_python

with mock.patch.dict(os.environ, FMM_BENCH_SMALL="1"):
    BENCHMARKS = list(disc_benchmarks(str(ROOT / "asv_benchmarks")))


@pytest.mark.parametrize("benchmark_", BENCHMARKS, ids=lambda benchmark: benchmark.name)
def test_benchmark_runs(benchmark_, monkeypatch):
    monkeypatch.setenv("FMM_BENCH_SMALL", "1")
    monkeypatch.setattr(racing, "SETTLE", 0)
    benchmark_.set_param_idx(0)
    assert not benchmark_.do_setup(), "the benchmark skipped itself"
    try:
        result = benchmark_.func(*benchmark_._current_params)
    finally:
        benchmark_.do_teardown()
    if benchmark_.type == "track":
        assert math.isfinite(result)
    elif "timeraw" in benchmark_.name:
        run_python("\n".join(reversed(result)))


def test_the_benchmarks_use_the_public_api_alone():
    for path in (ROOT / "asv_benchmarks").glob("*.py"):
        text = path.read_text()
        assert not re.search(r"(from|import) fmm_backends(\.| import)", text), path.name
        assert {*re.findall(r"\bfmm\.(\w+)", text)} <= {*fmm.__all__, "__version__"}, path.name


def test_a_race_of_two_builds_gives_an_interval(capsys, monkeypatch):
    monkeypatch.setattr(racing, "SETTLE", 0)
    race.main([str(ROOT), "--shape", "8", "8", "8", "--rounds", "6"])
    assert re.search(r"runs at [\d.]+× \([\d.]+–[\d.]+\) over 6 rounds", capsys.readouterr().out)


def test_the_planners_sweep_judges_each_shape(capsys, monkeypatch):
    monkeypatch.setattr(racing, "SETTLE", 0)
    planner.main(["--shapes", "2", "--rounds", "1", "--gflop", "0.2"])
    assert re.fullmatch(r"(\d+×.*\n){2}\d of 2 are within 3%.*\n", capsys.readouterr().out)


def test_a_benchmark_fails_when_its_fast_path_does_not_run():
    work = timing.product("numpy", *timing.operands(8, 8, 8, "float32"))
    with pytest.raises(RuntimeError, match="fast path did not run"), timing.expecting("fast"):
        work()
    with timing.expecting(fmm.Policy("fast", levels=1)):
        work()
