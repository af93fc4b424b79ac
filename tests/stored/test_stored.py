"""What each release stored still loads and works. A folder is named after its release."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.machine import profile
from tests.processes import run_python
from tests.stored.write import POLICY, RULE, SCALING, TREE
from tests.support import errors, gaussian


@pytest.fixture(params=["6836680", "9d251f9", "0.3.0", "3a39060", "0.4.0"])
def folder(request):
    return Path(__file__).with_name(request.param)


@pytest.fixture
def load(folder):
    return lambda name: pickle.loads((folder / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize(
    ("name", "expected"), [("policy", POLICY), ("scaling", SCALING), ("rule", RULE)]
)
def test_values_are_equal_to_fresh_ones(load, name, expected):
    assert (load(name), hash(load(name))) == (expected, hash(expected))
    assert repr(load(name)) == repr(expected)


def test_a_tree_and_a_policy_multiply(load):
    assert (load("tree"), load("tree").growth) == (TREE, TREE.growth)
    a, b = gaussian(64, 64), gaussian(64, 64, seed=1)
    with fmm.enable(load("policy")) as report:
        c = a @ b
    assert [record.levels for record in report.products] == [2]
    assert (errors(a, b, c) <= fmm.error_bound(a, b, load("policy"))).all()


def test_a_plan(load):
    plan, fresh = load("plan"), fmm.plan(512, 256, 128, "float32", fmm.Policy("fast", levels=2))
    assert isinstance(plan, fmm.Plan)
    assert (plan.engine, plan.levels, plan.reason) == ("native", 2, "forced by the policy")
    assert (plan.tree, plan.kernel) == (fresh.tree, "plain")
    assert plan.error_factor >= plan.tree.error_factor(256) > 0
    assert "512×256×128 float32" in repr(plan)


def test_records(load):
    fast, declined = load("records")
    assert (fast.shape, fast.engine, fast.levels, fast.flops) == ((8, 8, 8), "native", 1, 1024)
    assert (fast.difference, fast.seconds > 0, fast.stock_seconds > 0) == (0, True, True)
    assert (declined.engine, declined.calls) == ("framework", 1)
    assert (fast.kernel, declined.kernel) == ("plain", None)
    assert pickle.loads(pickle.dumps(fast)) == fast


@pytest.mark.parametrize("folder", ["9d251f9", "0.3.0", "3a39060", "0.4.0"], indirect=True)
def test_a_report_and_its_json(folder, load):
    report, stored = load("report"), json.loads((folder / "report.json").read_text())
    now = report.to_dict()
    assert report.products == load("records")
    assert "8×8×8" in repr(report)
    assert now["summary"].items() >= stored["summary"].items()
    for key in ("products", "linalg"):
        for new, old in zip(now[key], stored.get(key, []), strict=True):
            assert new.items() >= old.items()


def test_a_wrapped_array(load):
    a, plain = load("wrapped"), np.arange(64.0).reshape(8, 8)
    assert type(a) is type(fmm.wrap(plain))
    with fmm.enable(fmm.Policy("fast", levels=1)) as report:
        c = a @ a
    assert np.array_equal(c, plain @ plain)
    assert [record.levels for record in report.products] == [1]


def test_a_pickle_opens_in_a_process_that_has_imported_nothing(folder):
    run_python(f"""
        import pickle
        assert pickle.load(open({str(folder / "plan.pickle")!r}, "rb")).levels == 2
    """)


def test_a_rule_file(folder):
    rule = fmm.Rule.load(folder / "rule.json")
    assert (rule, rule.name, rule.source) == (RULE, RULE.name, RULE.source)


def test_a_tuning_profile(folder, monkeypatch):
    stored = json.loads((folder / "profile.json").read_text())
    monkeypatch.setattr(profile, "identity", lambda: stored["machine"])
    monkeypatch.setattr(profile, "path", lambda: folder / "profile.json")
    machine = profile.machine.__wrapped__()
    assert machine.rates.items() >= stored["rates"].items()
    assert profile.contents()["cards"] == stored.get("cards", {})
    monkeypatch.setattr(profile, "machine", lambda: machine)
    assert fmm.plan(8192, 8192, 8192, "float64", "fast").levels > 0


def test_an_exported_torch_program(folder):
    run_python(f"""
        import torch
        import fmm_backends as fmm
        import fmm_backends.adapters.torch

        program = torch.export.load({str(folder / "program.pt2")!r}).module()
        a, b = torch.randint(1, 4, (2, 8, 8)).float()
        with fmm.enable(fmm.Policy("fast", levels=1)) as report:
            results = program(a, b)
        assert all(torch.equal(c, a @ b) for c in results)
        assert [record.levels for record in report.products] == [1, 2], report
    """)
