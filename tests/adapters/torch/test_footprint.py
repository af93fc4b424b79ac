"""Where no policy is in force, torch is torch; and inside a scope, all of it still works."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import fmm_backends as fmm
from fmm_backends.scopes import hooks
from tests.adapters.torch.helpers import FAST, all_fast, assert_same, whole
from tests.processes import run_python

PRELUDE = """
        import sys, threading, torch, fmm_backends as fmm
        from concurrent.futures import ThreadPoolExecutor
        from fmm_backends.adapters.torch import _dispatcher

        if {is_taken}:
            _dispatcher.claim_spare_key = lambda: False
        a = torch.ones(8, 8)

        def runs_python():
            calls = []
            sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame))
            torch.addmm(a, torch.mm(a, a), a)
            sys.setprofile(None)
            return bool(calls)
"""


@pytest.mark.parametrize("is_taken", [False, True], ids=["spare key", "no spare key"])
def test_no_python_runs_in_a_product_once_the_policy_is_gone(is_taken):
    run_python(f"""{PRELUDE.format(is_taken=is_taken)}
        for _ in range(2):
            with fmm.enable():
                with fmm.enable("fast"):
                    assert runs_python()
                assert runs_python()
            assert not runs_python()
            fmm.set_policy("fast")
            with ThreadPoolExecutor(1) as pool:
                assert pool.submit(runs_python).result()
            fmm.set_policy(None)
            assert not runs_python()

        fmm.set_policy("fast")
        with ThreadPoolExecutor(1) as pool:
            pool.submit(runs_python).result()
            fmm.set_policy(None)
            assert runs_python()  # that thread might be in the dispatcher
    """)


@pytest.fixture
def _per_thread():
    with fmm.enable():
        if hooks.state("torch") != "installed":
            pytest.skip("this torch has no spare dispatch key")


def keys():
    return repr(torch._C._dispatch_tls_local_include_set())


@pytest.mark.usefixtures("_per_thread")
def test_a_scope_is_not_felt_on_another_thread():
    run_python(f"""{PRELUDE.format(is_taken=False)}
        with fmm.enable(), ThreadPoolExecutor(1) as pool:
            assert runs_python() and not pool.submit(runs_python).result()
    """)


def test_a_scope_that_another_thread_ends_lets_go_of_the_first():
    def holding():
        with fmm.enable(FAST):
            yield

    (a, b), before = torch.randn(2, 32, 32), keys()
    stock, generator = a @ b, holding()
    next(generator)
    assert not torch.equal(a @ b, stock)
    (other := threading.Thread(target=list, args=[generator])).start()
    other.join()
    assert_same(a @ b, stock)
    assert keys() == before


@pytest.mark.usefixtures("_per_thread")
@pytest.mark.parametrize("is_nested", [False, True])
def test_a_guard_that_puts_the_keys_back_inside_a_scope_is_warned_of(is_nested):
    def predictions():
        with torch.inference_mode():
            yield

    a, before = whole(4, 4), keys()
    next(generator := predictions())
    with pytest.warns(UserWarning, match="were not seen") as caught, fmm.enable(FAST) as report:  # noqa: PT031
        list(generator)
        if is_nested:
            with fmm.enable(FAST):
                a @ a
    assert len(report.products) == is_nested
    assert [warning.filename for warning in caught] == [__file__]
    assert "inference_mode" in str(report)
    assert keys() == before


def test_workers_are_covered():
    a, b = whole(2, 16, 16)
    with ThreadPoolExecutor(1) as pool:
        with fmm.enable(FAST, workers=True) as report:
            assert_same(pool.submit(torch.mm, a, b).result(), a @ b)
        assert pool.submit(keys).result() == keys()
    assert [(record.levels, record.calls) for record in report.products] == [(1, 2)]


def conditional(layer, x):
    return torch.cond(x.sum() < 1e9, layer, torch.neg, (x,))


def exported(layer, x):
    return torch.export.export(layer, (x,)).run_decompositions().module()(x)


def scripted(layer, x):
    if not hasattr(torch.jit, "script"):
        pytest.skip("this torch has no TorchScript")
    return torch.jit.script(layer)(x)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("run", [conditional, exported, scripted])
def test_torchs_other_dispatchers_work_in_a_scope(run):
    layer, x = torch.nn.Linear(16, 16, dtype=torch.float64), whole(16, 16)
    layer.load_state_dict({"weight": whole(16, 16), "bias": whole(16)})
    with torch.no_grad():
        with all_fast(calls=1):
            result = run(layer, x)
        assert_same(result, layer(x))


@pytest.mark.parametrize("shapes", [((4, 6), (6, 8)), ((3, 1, 4, 6), (2, 6, 8)), ((6,), (6, 8))])
def test_the_flop_counter_knows_explicit_products(shapes):
    def flops(multiply):
        a, b = (whole(*shape).requires_grad_() for shape in shapes)
        with FlopCounterMode(display=False) as counter:
            multiply(a, b).sum().backward()
        return counter.get_total_flops()

    assert flops(lambda a, b: fmm.matmul(a, b, FAST)) == flops(torch.matmul) > 0
