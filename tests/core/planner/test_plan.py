import dataclasses

import numpy as np
import pytest
import torch

import fmm_backends as fmm
from fmm_backends import Policy, Tree
from fmm_backends.core.planner.machine import Machine
from fmm_backends.core.planner.problem import Device, Problem
from fmm_backends.core.routes import Reason
from fmm_backends.engines.choice import make_plan
from fmm_backends.machine import frameworks
from fmm_backends.machine.library import NO_ENGINE
from fmm_backends.machine.rates import default_rates

INTEL = Machine(True, (8, 64), default_rates(64, "skylake", half_units=[]))
# As tuned where torch's BLAS is slow.
_SLOW_TORCH = {"stock.torch.float32": 58e9, "stock.torch.float64": 29e9}
AMD = Machine(True, (8, 64), default_rates(64, "zen3", half_units=["bfloat16"]) | _SLOW_TORCH)
UNKNOWN = Machine(True, (4, 16), default_rates(16, None, half_units=[]))


def planned(m, k, n, dtype="float32", policy="fast", machine=INTEL, framework="numpy", **problem):
    policy = Policy(policy) if isinstance(policy, str) else policy
    return make_plan(
        Problem(m, k, n, dtype, frameworks.named(framework), **{"threads": 2, **problem}),
        policy,
        machine,
    )


def test_depth_grows_with_size():
    depths = [planned(size, size, size).levels for size in (64, 512, 2048, 4096, 16384)]
    assert depths == sorted(depths)
    assert depths[0] == 0 < depths[2] < depths[-1]


@pytest.mark.parametrize("shape", [(64, 64, 64), (1, 8192, 8192), (8192, 16, 8192), (8, 10**6, 8)])
def test_small_and_skinny_products_are_left_alone(shape):
    assert planned(*shape).engine == "framework"


def test_memory_does_not_keep_up_with_many_cores():
    few, many = (planned(8192, 8192, 8192, framework="torch", threads=x) for x in (2, 64))
    assert many.levels < few.levels - 1


@pytest.mark.parametrize("framework", ["numpy", "torch", "jax"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_an_unknown_machine_gets_only_large_leaves_of_the_frameworks(framework, dtype):
    sizes = (512, 2048, 4096, 8192, 16384, 32768)
    plans = [planned(x, x, x, dtype, machine=UNKNOWN, framework=framework) for x in sizes]
    assert [x.engine for x in plans[:3]] == ["framework"] * 3
    assert plans[-1].engine == "blas"
    taken = [x for x in plans if x.engine != "framework"]
    assert all(x.engine == "blas" and x.problem.k >> x.levels >= 2048 for x in taken)


def test_a_forced_tree_gets_our_kernel_unless_the_policy_says_otherwise():
    for engine, expected in (("auto", "native"), ("native", "native"), ("blas", "blas")):
        policy = Policy(levels=1, engine=engine)
        assert planned(16384, 16384, 16384, policy=policy, machine=UNKNOWN).engine == expected


@pytest.mark.parametrize("threads", [1, 2, 16])
@pytest.mark.parametrize(("dtype", "size"), [("float16", 2), ("float32", 4), ("complex128", 16)])
@pytest.mark.parametrize(("side", "share"), [(2048, 1), (4096, 1), (8192, 0.5), (20000, 0.5)])
def test_the_default_workspace_is_bounded_by_the_arrays(threads, dtype, size, side, share):
    plan = planned(side, side, side, dtype, Policy(levels=3), threads=threads)
    assert 0 < plan.workspace <= max(128 << 20, share * 3 * side**2 * size)


def test_max_workspace_lowers_it_until_the_product_is_left_alone():
    for most in (64 << 20, 16 << 20):
        plan = planned(4096, 4096, 4096, policy=Policy(max_workspace=most))
        assert plan.engine == "native"
        assert 0 < plan.workspace <= most
    for options in ({}, {"levels": 1}, {"levels": 1, "engine": "portable"}):
        plan = planned(4096, 4096, 4096, policy=Policy(max_workspace=1000, **options))
        assert (plan.engine, plan.reason, plan.workspace) == ("framework", Reason.NO_ROOM, 0)


def test_planned_trees_are_balanced():
    plan = planned(64, 64, 64, policy=Policy(levels=3))
    assert (plan.levels, plan.tree.growth) == (3, 768)
    assert plan.error_factor >= plan.tree.error_factor(64)


def test_our_classical_kernel_replaces_a_slow_one():
    plan = planned(2048, 256, 768, framework="torch", machine=AMD, policy="accurate")
    assert (plan.engine, plan.levels) == ("native", 0)
    assert planned(300, 300, 300, "int64").engine == "native"


def test_a_huge_result_is_worth_taking_from_a_framework_that_faults_it_in_small_pages():
    rates, names = default_rates(32, "zen3", half_units=[]), ("numpy", "torch")
    level = {f"stock.{x}.float32": rates["kernel.float32"] for x in names} | {"paired": 1.0}
    machine = Machine(True, (4, 32), rates | level)
    engines = [planned(4096, 64, 4096, framework=x, machine=machine).engine for x in names]
    assert engines == ["framework", "native"]


def test_native_half_precision_is_left_to_the_framework():
    assert (
        planned(2048, 2048, 2048, "bfloat16", framework="torch", machine=AMD).engine == "framework"
    )
    assert planned(2048, 2048, 2048, "float16", machine=AMD).engine == "native"


@pytest.mark.parametrize("levels", [None, 3])
def test_max_growth_limits_the_bound(levels):
    depths = []
    for most in (1, 4, 8, 1000):
        plan = planned(16384, 16384, 16384, policy=Policy("fast", max_growth=most, levels=levels))
        assert plan.error_factor <= most * 16384**2
        depths.append(plan.levels)
    assert depths == sorted(depths)
    assert depths[0] == 0 < depths[1] < depths[-1]


def test_without_the_compiled_engine_the_plan_says_so():
    machine = dataclasses.replace(INTEL, native=False)
    for policy, engine in (
        (Policy(), "framework"),
        (Policy(levels=1), "portable"),
        (Policy(levels=1, engine="native"), "framework"),
    ):
        plan = planned(4096, 4096, 4096, policy=policy, machine=machine)
        assert plan.engine == engine
        assert NO_ENGINE in plan.reason


def test_other_devices_need_a_forced_tree_or_a_profile():
    where = {"framework": "torch", "device": Device("xpu")}
    tuned = dataclasses.replace(INTEL, rates={**INTEL.rates, "portable.torch.xpu": 8192.0})
    assert planned(8192, 8192, 8192, **where).engine == "framework"
    assert planned(4096, 4096, 4096, machine=tuned, **where).engine == "framework"
    plan = planned(8192, 8192, 8192, machine=tuned, **where)
    assert (plan.engine, plan.levels) == ("portable", 1)
    assert planned(8192, 8192, 8192, "bfloat16", machine=tuned, **where).engine == "framework"
    assert planned(8, 8, 8, policy=Policy(levels=1), **where).engine == "portable"


def test_a_plan_is_cached_and_printable():
    assert (
        fmm.plan(100, 200, 300, np.float32)
        is fmm.plan(100, 200, 300, "float32")
        is fmm.plan(100, 200, 300, torch.float32)
    )
    plan = fmm.plan(100, 200, 300, "float32", Policy("fast", tree=Tree(fmm.rules()["winograd"])))
    assert all(word in str(plan) for word in ("100×200×300", "winograd", "native", plan.reason))
    assert f"{plan.speedup:.2f}×, predicted" in str(plan)
    assert f"{plan.workspace >> 20} MiB" in str(plan)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ((-1, 2, 3, "float32"), ValueError, "m must be at least 0"),
        ((1, 2.5, 3, "float32"), TypeError, "k must be a whole number"),
        ((1, 2, 3, "float33"), TypeError, "dtype must be"),
        ((1, 2, 3, "float32", "quick"), ValueError, "policy must be one of"),
    ],
)
def test_bad_arguments_name_the_cause(arguments, error, cause):
    with pytest.raises(error, match=cause):
        fmm.plan(*arguments)
