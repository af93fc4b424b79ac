"""Installs in which the hook or the handler cannot be had."""

import jax
import numpy as np
import pytest

import fmm_backends as fmm
from fmm_backends.adapters.jax import handler
from fmm_backends.machine import forks
from tests.adapters.jax.helpers import FAST, fast_calls, needs_native, whole_numbers
from tests.processes import run_python


@pytest.fixture
def unregistered(monkeypatch):
    monkeypatch.setattr(handler, "is_ready", forks.once(handler.is_ready.__wrapped__))


def portable_calls():
    a, b = whole_numbers((8, 6), (6, 8))
    with fmm.enable(FAST) as report:
        c = jax.jit(lambda a, b: a @ b)(a, b)
    assert np.array_equal(c, a @ b)
    return fast_calls(report, "portable")


def test_without_the_handler_the_portable_engine_runs(monkeypatch, unregistered):
    monkeypatch.setattr(handler, "_ffi", None)
    assert portable_calls() == 1


@needs_native
def test_a_refused_handler_warns_once(monkeypatch, unregistered):
    def refuse(*args, **kwargs):
        raise jax.errors.JaxRuntimeError("incompatible API version")

    monkeypatch.setattr(handler, "_offer", refuse)
    with pytest.warns(UserWarning, match="refuses the FFI handler.*--no-build-isolation") as caught:
        assert portable_calls() + portable_calls() == 2
    assert len(caught) == 1


def test_a_jax_that_drops_metadata_is_left_alone():
    done = run_python("""
        import jax, fmm_backends as fmm
        from fmm_backends.adapters.jax import tags

        tags.set_xla_metadata = lambda **_: jax.named_scope("lost")
        for _ in range(2):
            with fmm.enable(fmm.Policy("fast", levels=1)) as report:
                jax.numpy.ones((8, 8)) @ jax.numpy.ones((8, 8))
            assert not report.products
    """)
    assert done.stderr.count("leaves jax alone") == 1
