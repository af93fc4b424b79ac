"""A policy holds exactly where its scope does, whatever JAX has cached."""

import asyncio
import contextlib
import functools
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import pytest
from jax.experimental.xla_metadata import set_xla_metadata

import fmm_backends as fmm
from fmm_backends.adapters.jax import switching
from tests.adapters.jax.helpers import FAST, fast_calls, gaussians, needs_native, same_bits
from tests.processes import run_python

pytestmark = needs_native
DEEPER = fmm.Policy("fast", levels=2)


@pytest.fixture(params=["eager", "jit"])
def depth(request):
    """A function that multiplies, and tells from the bits how many levels it used."""
    a, b = gaussians((32, 32), (32, 32))
    known = [a @ b, fmm.matmul(a, b, FAST), fmm.matmul(a, b, DEEPER)]
    product = jax.jit(lambda a, b: a @ b) if request.param == "jit" else jnp.matmul

    def depth():
        c = product(a, b)
        (levels,) = (levels for levels, bits in enumerate(known) if same_bits(c, bits))
        return levels

    return depth


def metadata():
    return jax.make_jaxpr(lambda x: -x)(1.0).eqns[0].ctx.xla_metadata


def test_scopes_nest_and_leave_no_stale_cache(depth):
    assert depth() == 0
    with fmm.enable(FAST):
        assert depth() == 1
        with fmm.enable(DEEPER):
            assert depth() == 2
        with fmm.disable():
            assert depth() == 0
        assert depth() == 1
    assert depth() == 0


def test_an_exception_ends_the_scope(depth):
    with pytest.raises(KeyError), fmm.enable(FAST):
        raise KeyError(depth())
    assert depth() == 0
    assert metadata() is None


def test_an_equal_scope_does_not_trace_again():
    traces = []
    product = jax.jit(lambda a, b: traces.append(1) or a @ b)
    for _ in range(3):
        with fmm.enable(fmm.Policy("fast", levels=1)) as report:
            product(*gaussians((8, 8), (8, 8)))
        assert fast_calls(report) == 1
    assert len(traces) == 1


def test_a_scope_inside_a_jitted_function():
    a, b = gaussians((32, 32), (32, 32))

    @jax.jit
    def both(a, b):
        with fmm.enable(FAST):
            inside = a @ b
        return inside, a @ b

    inside, outside = both(a, b)
    assert same_bits(inside, fmm.matmul(a, b, FAST))
    assert same_bits(outside, a @ b)


def test_a_scope_is_local_to_its_thread(depth):
    with ThreadPoolExecutor(1) as pool, fmm.enable(FAST):
        assert (depth(), pool.submit(depth).result()) == (1, 0)


def test_set_policy_reaches_running_threads_and_leaves_no_stale_cache(depth):
    with ThreadPoolExecutor(1) as pool:
        for policy, levels in [(None, 0), (FAST, 1), (DEEPER, 2), (FAST, 1), (None, 0)]:
            fmm.set_policy(policy)
            assert (depth(), pool.submit(depth).result()) == (levels, levels)


def test_a_scope_overrides_the_default(depth):
    fmm.set_policy(FAST)
    with fmm.disable():
        assert depth() == 0
    with fmm.enable(DEEPER):
        assert depth() == 2
    assert depth() == 1


def test_interleaved_tasks_keep_their_own_policies(depth):
    async def sample(turns):
        seen = set()
        for _ in range(turns):
            seen.add(depth())
            await asyncio.sleep(0)
        return seen

    async def scoped(policy, turns):
        with fmm.enable(policy):
            seen = await sample(turns) | await asyncio.create_task(sample(2))
            with fmm.disable():
                assert await sample(1) == {0}
            seen.add(depth())
        assert depth() == 0
        return seen

    async def main():
        return await asyncio.gather(scoped(FAST, 2), sample(12), scoped(DEEPER, 4))

    assert asyncio.run(main()) == [{1}, {0}, {2}]
    assert metadata() is None


@pytest.mark.skipif(sys.version_info < (3, 12), reason="eager tasks came with Python 3.12")
@pytest.mark.parametrize("outer", [None, DEEPER])
def test_an_eager_task_keeps_its_scope_to_itself(depth, outer):
    async def scoped():
        with fmm.enable(FAST), fmm.enable(FAST):
            first = depth()
            await asyncio.sleep(0)
            return first, depth()

    async def main():
        asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
        with fmm.enable(outer) if outer else contextlib.nullcontext():
            tasks = [asyncio.create_task(scoped()) for _ in range(2)]
            return depth(), await asyncio.gather(*tasks), depth()

    levels = 2 if outer else 0
    assert asyncio.run(main()) == (levels, [(1, 1)] * 2, levels)
    assert metadata() is None
    assert "fmm_backends" not in map(sys.monitoring.get_tool, range(6))


@pytest.mark.parametrize("engine", ["auto", "portable"])
def test_a_worker_thread_is_back_on_xla_once_the_scope_has_ended(engine):
    policy = fmm.Policy("fast", levels=1, engine=engine, strict=True)
    a, b = gaussians((96, 600), (600, 80))
    results, barrier = [], threading.Barrier(2, timeout=60)
    small = functools.partial(jnp.matmul, a[:1, :1], b[:1, :1], precision="highest")

    def work():
        results.append((a @ b).block_until_ready())
        barrier.wait(), barrier.wait()
        results.extend([a @ b, a[1:] @ b, small()])  # compiled in the scope, and after it

    with fmm.enable(policy, workers=True) as report:
        (worker := threading.Thread(target=work)).start()
        barrier.wait()
    barrier.wait()
    worker.join()
    expected = [fmm.matmul(a, b, policy), a @ b, a[1:] @ b, small()]
    assert [same_bits(*pair) for pair in zip(results, expected, strict=True)] == [True] * 4
    assert [record.calls for record in report.products] == [1]


def test_metadata_that_is_put_back_inside_a_scope_is_warned_of():
    def labelled():
        with set_xla_metadata(label="x"):
            yield

    def run():
        next(generator := labelled())
        with fmm.enable(FAST):
            list(generator)

    with pytest.warns(UserWarning, match="were not seen"), ThreadPoolExecutor(1) as pool:
        pool.submit(run).result()


def test_the_first_product_after_the_main_thread_has_ended():
    done = run_python("""
        import threading, jax.numpy as jnp, numpy as np, fmm_backends as fmm

        def late():
            threading.main_thread().join()
            print(np.array_equal(a @ a, fmm.matmul(np.asarray(a), np.asarray(a))))

        a = jnp.asarray(np.random.default_rng(0).standard_normal((32, 32)))
        fmm.set_policy(fmm.Policy("fast", levels=1))
        threading.Thread(target=late).start()
    """)
    assert done.stdout == "True\n", done.stderr


def test_a_scope_around_an_event_loop(depth):
    async def main():
        with fmm.enable(DEEPER):
            await asyncio.sleep(0)
        return depth()

    with fmm.enable(FAST):
        assert (asyncio.run(main()), depth()) == (1, 1)
    assert metadata() is None


def test_an_unknown_event_loop_routes_nothing_and_says_so(depth):
    asyncio._set_running_loop(asyncio.AbstractEventLoop())
    try:
        with fmm.enable(FAST) as report:
            assert depth() == 0
    finally:
        asyncio._set_running_loop(None)
    assert switching.UNKNOWN_LOOP in " ".join(str(report).split())
