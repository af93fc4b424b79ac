"""The call from XLA's threads into Python, and what can happen only once in a process."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fmm_backends as fmm
from tests.adapters.jax.helpers import (
    FAST,
    fast_calls,
    gaussians,
    needs_native,
    same_bits,
    slow_product,
)
from tests.processes import run_python

pytestmark = needs_native
slow = jax.jit(slow_product)


@pytest.mark.parametrize("preset", ["accurate", "balanced", "fast"])
def test_the_bits_are_those_of_numpy_arrays(preset):
    a, b = gaussians((33, 1025), (1025, 35))
    policy = fmm.Policy(preset, levels=1)
    with fmm.enable(policy) as report:
        c = a @ b
    assert same_bits(c, fmm.matmul(np.asarray(a), np.asarray(b), policy))
    assert fast_calls(report) == 1


def test_subnormals_are_flushed_as_xla_flushes_them_and_only_there():
    """Keeping them is many times slower on some processors."""
    tiny, ones = np.full((512, 512), 2.0**-140, "float32"), np.ones((512, 512), "float32")
    with fmm.enable(FAST) as report:
        c, kept = np.asarray(jnp.matmul(tiny, ones)), tiny @ ones
    assert {record.engine for record in report.products} == {"native"}
    assert same_bits(c, jnp.matmul(tiny, ones))
    assert same_bits(kept, 512 * tiny)


def test_strict_at_run_time_is_an_xla_error_that_jax_survives():
    a, b = gaussians((16, 16), (16, 16))
    with fmm.enable(fmm.Policy("fast", levels=1, strict=True)) as report:
        with pytest.raises(jax.errors.JaxRuntimeError, match="strict=True forbids"):
            slow(a, b.at[0, 0].set(jnp.nan)).block_until_ready()
        assert jnp.isfinite(slow(a, b)).all()
    assert fast_calls(report) == 1


def test_concurrent_callers():
    ones = jnp.ones((16, 16))

    def repeat(t):
        return all((c == 16 * t).all() for c in [slow(t * ones, ones) for _ in range(5)])

    fmm.set_policy(FAST)
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(repeat, range(4)))


def test_a_function_compiled_for_another_machine_still_multiplies(monkeypatch):
    a, b = gaussians((16, 16), (16, 16))
    with fmm.enable(FAST):
        compiled = jax.jit(jnp.matmul).lower(a, b).compile()
    monkeypatch.setattr("fmm_backends.routing.choose", lambda problem, scope, by_shape: None)
    assert same_bits(compiled(a, b), np.asarray(a) @ np.asarray(b))


def test_hooking_starts_no_backend_and_exit_waits_for_queued_products():
    done = run_python("""
        import atexit
        import fmm_backends as fmm
        from fmm_backends.scopes.scope import Scope
        from fmm_backends.scopes.hooks import set_default

        set_default(Scope(fmm.Policy("fast", levels=1), (report := fmm.Report(),)))
        atexit.register(lambda: print(report.products[0].calls))
        import jax
        jax.config.update("jax_num_cpu_devices", 2)

        import threading
        from tests.adapters.jax.helpers import gaussians, slow_product

        slow, operands = jax.jit(slow_product), gaussians((16, 16), (16, 16))
        for _ in range(10):
            slow(*operands)
        other = threading.Thread(target=lambda: [slow(*operands) for _ in range(30)])
        other.start()
        other.join()
    """)
    assert int(done.stdout) >= 10


def test_the_persistent_cache_tells_policies_apart(tmp_path):
    script = f"""
        import jax, numpy as np
        import fmm_backends as fmm
        from tests.adapters.jax.helpers import FAST, fast_calls, gaussians, same_bits

        jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        a, b = gaussians((32, 32), (32, 32))
        explicit = fmm.matmul(a, b, FAST)  # with nothing hooked yet
        stock = a @ b
        with fmm.enable(FAST) as report:
            assert same_bits(a @ b, explicit) and not same_bits(stock, explicit)
        assert fast_calls(report) == 1
    """
    run_python(script)
    entries = sorted(tmp_path.glob("*-cache"))
    run_python(script)
    assert entries
    assert sorted(tmp_path.glob("*-cache")) == entries
