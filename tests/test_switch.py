import asyncio
import contextlib
import contextvars
import inspect
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.scopes.scope import active
from tests.processes import run_python


def preset():
    policy = active().policy
    return policy and policy.accuracy


def multiply(size):
    fmm.matmul(np.ones((size, size)), np.ones((size, size)))


def sizes(report):
    return [record.shape[0] for record in report.products]


@pytest.fixture(autouse=True)
def _nothing_is_left_on():
    yield
    fmm.set_policy(None)
    assert preset() is None


def test_the_innermost_policy_holds():
    with fmm.enable():
        assert preset() == "accurate"
        with fmm.enable("fast"):
            with fmm.disable():
                assert preset() is None
            assert preset() == "fast"
        assert preset() == "accurate"


def test_enclosing_reports_see_inner_products():
    with fmm.enable() as outer:
        multiply(2)
        with fmm.disable(), fmm.enable("fast") as inner:
            multiply(3)
        multiply(4)
    multiply(5)
    assert (sizes(outer), sizes(inner)) == ([2, 3, 4], [3])


def test_a_scope_ends_on_an_exception():
    with fmm.enable("balanced"):
        with pytest.raises(KeyError), fmm.enable("fast"):
            raise KeyError
        assert preset() == "balanced"


@pytest.mark.parametrize("function", [fmm.enable, fmm.set_policy])
@pytest.mark.parametrize(
    ("policy", "error"), [("quick", ValueError), (3, TypeError), (fmm.Policy, TypeError)]
)
def test_a_bad_policy_is_refused_at_once(function, policy, error):
    with pytest.raises(error, match="policy must be one of 'accurate'"):
        function(policy)


def test_one_scope_object_is_reentrant_with_a_fresh_report_each_time():
    scope = fmm.enable("fast")
    with scope as outer:
        multiply(2)
        with scope as inner:
            multiply(3)
        assert preset() == "fast"
    assert (sizes(outer), sizes(inner)) == ([2, 3], [3])


def test_threads_may_share_a_scope_object():
    scope, barrier = fmm.enable(), threading.Barrier(3, timeout=30)

    def work(size):
        with scope as report:
            barrier.wait()
            multiply(size)
            barrier.wait()
        return sizes(report), preset()

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(work, [2, 3, 4])) == [([2], None), ([3], None), ([4], None)]


def test_a_scope_is_local_to_its_thread_and_the_default_is_not():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(preset).result() is None
        with fmm.enable("fast"):
            assert pool.submit(preset).result() is None
            fmm.set_policy("balanced")
            assert (preset(), pool.submit(preset).result()) == ("fast", "balanced")
        with fmm.disable():
            assert preset() is None
        assert preset() == "balanced"


def test_a_scope_is_local_to_its_task():
    async def watch():
        seen = set()
        for _ in range(3):
            await asyncio.sleep(0)
            seen.add(preset())
        return seen

    async def main():
        return await asyncio.gather(fmm.enable("fast")(watch)(), watch(), fmm.enable(watch)())

    assert asyncio.run(main()) == [{"fast"}, {None}, {"accurate"}]


def test_a_copy_of_the_context_keeps_the_policy_only_until_the_scope_ends():
    a = np.ones((4, 4))
    with fmm.enable("balanced"):
        with fmm.enable("fast") as report:
            context = contextvars.copy_context()
            context.run(np.matmul, a, a)
            assert context.run(preset) == "fast"
        context.run(np.matmul, a, a)
        assert context.run(preset) == "balanced"
    assert context.run(preset) is None
    assert [record.calls for record in report.products] == [1]


def test_decorators_cover_each_call_and_keep_the_signature():
    @fmm.enable("fast")
    def descend(depth: int):
        """Recurses."""
        return [*descend(depth - 1), preset()] if depth else []

    assert descend(2) == ["fast", "fast"]
    assert (descend.__doc__, str(inspect.signature(descend))) == ("Recurses.", "(depth: int)")
    assert fmm.enable(preset)() == "accurate"
    with fmm.enable():
        assert fmm.disable(preset)() is fmm.disable()(preset)() is None


def test_a_decorated_function_pickles_by_value_even_while_it_runs():
    cloudpickle = pytest.importorskip("cloudpickle")
    with (scope := fmm.enable("fast")):
        twin = cloudpickle.loads(cloudpickle.dumps(scope(lambda: active().policy)))
    assert twin() == fmm.Policy("fast")


def test_a_decorated_generator_is_covered_and_its_consumer_is_not():
    seen = []

    @fmm.enable("fast")
    def generate():
        try:
            seen.append((yield preset()))
            yield preset()
        finally:
            seen.append(preset())

    generator = generate()
    assert [next(generator), preset(), generator.send("sent")] == ["fast", None, "fast"]
    generator.close()
    assert seen == ["sent", "fast"]
    assert list(generate()) == ["fast", "fast"]


def test_a_decorated_async_generator_likewise():
    @fmm.enable("fast")
    async def generate():
        for _ in range(2):
            await asyncio.sleep(0)
            yield preset()

    async def main():
        return [(inside, preset()) async for inside in generate()]

    assert asyncio.run(main()) == [("fast", None)] * 2


def test_a_suspended_generator_does_not_bring_an_ended_scope_back():
    def generate():
        with fmm.enable("fast"):
            yield

    with contextlib.closing(generate()) as generator:
        with fmm.enable("balanced"):
            next(generator)
        assert preset() is None
    assert preset() is None


def holding(*policy):
    with fmm.enable(*policy) as report:
        yield report


@pytest.mark.parametrize("outer", [None, "balanced"])
def test_a_generator_that_is_finished_on_another_thread_ends_its_scope(outer):
    a, generator = np.ones((8, 8)), holding("fast")
    with fmm.enable(outer) if outer else contextlib.nullcontext(), ThreadPoolExecutor(1) as pool:
        report = next(generator)
        a @ a
        pool.submit(list, generator).result()
        a @ a
        assert preset() == outer
    assert [record.calls for record in report.products] == [1]


def test_a_generator_that_is_finished_in_another_task_ends_its_scope():
    async def finish(generator):
        list(generator)

    async def main():
        next(generator := holding("fast"))
        await asyncio.create_task(finish(generator))
        return preset()

    assert asyncio.run(main()) is None


@pytest.mark.parametrize("name", ["enable", "disable"])
def test_a_scope_that_is_never_used_warns(name, recwarn):
    with getattr(fmm, name)():
        getattr(fmm, name)()(preset)
    assert not recwarn
    with pytest.warns(UserWarning, match=f"`with fmm.{name}.*set_policy") as caught:
        getattr(fmm, name)()
    assert [warning.filename for warning in caught] == [__file__]


def test_importing_the_package_changes_nothing():
    run_python("""
        import sys
        finders = list(sys.meta_path)
        import fmm_backends as fmm
        from fmm_backends.scopes import hooks

        with fmm.disable():
            assert hooks.state("numpy") == "no policy enabled"
        assert [f for f in sys.meta_path if "fmm" in type(f).__module__] == []
        with fmm.enable():
            assert not {"torch", "jax"} & sys.modules.keys()
        assert hooks.state("torch") == "not imported"
    """)


# Empty stand-ins for torch and its adapter, which log what the hook manager asks of them.
STAND_INS = """
        import importlib.util, sys, types, fmm_backends as fmm
        from fmm_backends.scopes import hooks

        sys.path.insert(0, {folder!r})
        log = []

        def follow(scope, undo):
            log.append(f"enter {{scope.policy}}")
            undo.add(log.append, f"exit {{scope.policy}}")

        adapter = sys.modules["fmm_backends.adapters.torch"] = types.ModuleType("adapter")
        adapter.install = lambda: log.append("install")
        adapter.follow = follow
        adapter.follow_default = lambda scope: log.append(f"default {{scope.policy}}")
"""


@pytest.fixture
def stand_ins(tmp_path):
    (tmp_path / "torch.py").write_text("")
    return STAND_INS.format(folder=str(tmp_path))


def test_a_framework_imported_inside_scopes_catches_up_with_them(stand_ins):
    run_python(f"""{stand_ins}
        with fmm.enable("fast"), fmm.disable():
            assert importlib.util.find_spec("torch") and not log
            import torch
        assert log == ["install", "default None", "enter Policy('fast')", "enter None",
                       "exit None", "exit Policy('fast')"], log
        assert type(torch.__loader__).__name__ == "SourceFileLoader"
        assert torch.__spec__.loader is torch.__loader__
    """)


def test_a_framework_imported_after_set_policy_is_hooked_once(stand_ins):
    run_python(f"""{stand_ins}
        fmm.set_policy("fast")
        import torch
        fmm.set_policy(None)
        assert log == ["install", "default Policy('fast')", "default None"], log
        assert hooks.state("torch") == "installed"
    """)


def test_a_broken_adapter_warns_once_and_breaks_no_import(stand_ins):
    done = run_python(f"""{stand_ins}
        adapter.install = lambda: 1 / 0
        for _ in range(2):
            with fmm.enable():
                import torch
        assert not log
        assert "ZeroDivisionError" in hooks.state("torch")
    """)
    assert done.stderr.count("leaves torch alone") == 1
