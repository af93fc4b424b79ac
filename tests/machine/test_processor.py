"""Machines that we have not met, by mocks of /proc/cpuinfo and of the engine's kernels."""

import hashlib
import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends import cli, routing
from fmm_backends.core.planner.problem import Problem
from fmm_backends.machine import frameworks, processor, profile, threads
from fmm_backends.scopes import hooks
from tests.support import gaussian, routed

AVX512, AVX2, NEON = (8, 64), (4, 32), (4, 16)


def x86(vendor, family, model, name="Cloud CPU"):
    return (
        f"vendor_id\t: {vendor}\ncpu family\t: {family}\nmodel\t\t: {model}\nmodel name\t: {name}"
    )


def arm(part):
    return f"CPU implementer\t: 0x41\nCPU architecture: 8\nCPU part\t: {part}\nFeatures\t: asimd"


ZEN_3, ZEN_5 = x86("AuthenticAMD", 25, 1, "AMD EPYC"), x86("AuthenticAMD", 26, 2, "AMD EPYC")
XEONS = [x86("GenuineIntel", 6, model) for model in (85, 143, 207)]  # Skylake, and both Rapids
GRAVITON_2, GRAVITON_4 = arm("0xd0c"), arm("0xd4f")
OTHER_X86 = {
    "Zen 4": (x86("AuthenticAMD", 25, 17), AVX512),
    "Zen 4, desktop": (x86("AuthenticAMD", 25, 97), AVX512),
    "Zen 5, desktop": (x86("AuthenticAMD", 26, 68), AVX512),
    "Ice Lake": (x86("GenuineIntel", 6, 106), AVX512),
    "Alder Lake": (x86("GenuineIntel", 6, 151), AVX2),
    "Hygon": (x86("HygonGenuine", 24, 1), AVX2),
    "no cpuinfo": ("", AVX2),
}


@pytest.fixture
def become(tmp_path, monkeypatch):
    """Makes this an untuned machine of two cores, with that cpuinfo and that widest kernel."""

    def forget():
        processor.processor.cache_clear()
        profile.machine.cache_clear()

    def become(cpuinfo, tile=AVX512):
        (tmp_path / "cpuinfo").write_text(f"processor\t: 0\n{cpuinfo}\n\nprocessor\t: 1\n")
        engine = SimpleNamespace(TILES={"widest": tile})
        kernels = SimpleNamespace(extension=engine, instruction_set=lambda: "widest")
        monkeypatch.setattr(profile, "library", kernels)
        monkeypatch.setattr(profile.spinning, "spins_on", lambda: False)
        forget()

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(processor, "_CPUINFO", tmp_path / "cpuinfo")
    monkeypatch.setattr(threads, "thread_counts", lambda *_: (2, 2))
    yield become
    forget()


def plan(size, dtype="float32"):
    return fmm.plan(size, size, size, dtype)


def printed_report(size=800):
    with fmm.enable() as report:
        gaussian(size, size) @ gaussian(size, size, seed=1)
    assert ("fmm tune" in report._repr_html_()) == ("fmm tune" in str(report))
    return str(report)


@pytest.mark.parametrize(
    ("cpuinfo", "tile"),
    [(ZEN_3, AVX2), (x86("AuthenticAMD", 25, 33), AVX2), *((x, AVX512) for x in XEONS)],
)
def test_a_fitted_core_takes_narrow_gains_and_needs_no_tuning(become, cpuinfo, tile):
    become(cpuinfo, tile)
    assert plan(2048).levels > 0
    assert "fmm tune" not in printed_report()


@pytest.mark.parametrize("name", OTHER_X86)
def test_another_x86_core_takes_clear_gains_alone(become, name):
    become(*OTHER_X86[name])
    assert {plan(x, y).engine for x in (2048, 4096) for y in ("f", "d")} == {"framework"}
    assert fmm.plan(*[16384] * 3, "float32", "balanced").levels > 0
    assert plan(512, "int32").engine == "native"
    assert "fmm tune" in printed_report()
    assert "fmm tune" not in printed_report(4)


@pytest.mark.parametrize("framework", [frameworks.NUMPY, frameworks.TORCH, frameworks.JAX])
@pytest.mark.parametrize("shape", [(6000, 64, 6000), (20000, 32, 20000), (4096, 768, 3072)])
def test_a_classical_dense_product_is_taken_only_on_a_measured_core(become, framework, shape):
    become(*OTHER_X86["Zen 4"])
    problem = Problem(*shape, "float32", framework)
    assert not routing.plan_for(problem, fmm.Policy()).is_taken
    profile.save({f"stock.{framework.name}.float32": 50e9})
    assert routing.plan_for(problem, fmm.Policy()).is_taken


def test_threads_that_were_not_measured_need_a_wider_margin(become):
    def gains(threads):
        sizes = range(1024, 16384, 512)
        plans = [fmm.plan(x, x, x, "float32", "fast", threads=threads) for x in sizes]
        assert {x.problem.threads for x in plans} == {threads}
        return [x.speedup for x in plans if x.is_taken]

    become(ZEN_3, AVX2)
    assert min(gains(2)) < 1.14 < min(cautious := gains(16))
    profile.save({"threads": 16.0})
    assert len(gains(16)) > len(cautious)
    for count, error in ((0, ValueError), (10**6, ValueError), (1.5, TypeError)):
        with pytest.raises(error, match="threads"):
            fmm.plan(8, 8, 8, "float32", threads=count)


def test_another_x86_core_takes_structure(become):
    become(*OTHER_X86["Zen 4"])
    a = np.tril(gaussian(2048, 2048))
    _, record = routed(a, a.T + 1, "accurate")
    assert (record.engine, record.levels) == ("native", 0)


@pytest.mark.parametrize(
    ("cpuinfo", "tile", "kernel"),
    [
        (ZEN_3, AVX2, "paired"),
        (ZEN_5, AVX512, "paired"),
        *((*x, "plain") for x in OTHER_X86.values()),
        *((x, AVX512, "plain") for x in XEONS),
    ],
)
def test_the_paired_kernel_is_planned_only_where_it_is_known_to_win(become, cpuinfo, tile, kernel):
    become(cpuinfo, tile)
    policy = fmm.Policy("fast", engine="native")
    assert fmm.plan(4096, 4096, 4096, "float32", policy).kernel == kernel
    profile.save({"paired": 1.2 if kernel == "plain" else 0.9})
    assert {fmm.plan(4096, 4096, 4096, "float32", policy).kernel, kernel} == {"plain", "paired"}


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("cpuinfo", "tile"), [(ZEN_3, AVX2), (ZEN_5, AVX512), (x86("GenuineIntel", 6, 85), AVX512)]
)
def test_a_slightly_larger_product_never_loses_all_its_levels(become, cpuinfo, tile, dtype):
    become(cpuinfo, tile)
    is_fast = [plan(size, dtype).levels > 0 for size in sorted({*range(1000, 3000, 50), 2048})]
    assert is_fast == sorted(is_fast)
    assert is_fast[-1]


def test_a_core_that_may_have_matrix_units_keeps_its_own_kernels(become):
    become(GRAVITON_4, NEON)
    deep = fmm.plan(32768, 32768, 32768, "float32", "balanced")
    assert (plan(4096).engine, deep.engine) == ("framework", "blas")
    assert plan(512, "int32").engine == "native"
    assert "fmm tune" in printed_report()


def test_tuning_ends_the_advice(become, capsys, monkeypatch):
    def info():
        assert cli.main(["info"]) == 0
        return capsys.readouterr().out

    monkeypatch.setattr(hooks, "FRAMEWORKS", ())
    become(ZEN_5)
    assert "AMD EPYC (AuthenticAMD, family 26, model 2)" in info()
    assert "fmm tune" in info()
    file = profile.save({"stage": 1e10})
    assert "fmm tune" not in info() + printed_report()
    assert str(file) in info()


@pytest.mark.parametrize("pair", [(ZEN_3, ZEN_5), (GRAVITON_2, GRAVITON_4)])
def test_processors_of_one_name_have_a_profile_each(become, pair):
    for rate, cpuinfo in enumerate(pair, 1):
        become(cpuinfo)
        assert not profile.is_tuned()
        profile.save({"stage": rate * 1e9})
    for rate, cpuinfo in enumerate(pair, 1):
        become(cpuinfo)
        assert profile.machine().rates["stage"] == rate * 1e9


@pytest.mark.parametrize("release", ["6836680", "9d251f9"])
def test_a_released_profile_serves_under_its_old_name_until_the_next_tuning(become, release):
    text = (Path(__file__).parents[1] / "stored" / release / "profile.json").read_text()
    stored = json.loads(text)
    become(x86("AuthenticAMD", 26, 2, stored["machine"]["cpu"]))
    profile.library.instruction_set = lambda: stored["machine"]["instruction_set"]
    profile.library.extension.TILES = {profile.library.instruction_set(): AVX512}
    digest = hashlib.sha256(json.dumps(stored["machine"]).encode()).hexdigest()[:12]
    profile.path().parent.mkdir()
    profile.path().with_name(f"profile-{digest}.json").write_text(text)
    assert profile.machine().rates.items() >= stored["rates"].items()
    profile.save({"stage": 1.0})
    assert profile.machine().rates["stage"] == 1.0
