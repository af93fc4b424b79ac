import contextlib
import importlib.util

import pytest

import fmm_backends as fmm

if importlib.util.find_spec("jax") is None:
    collect_ignore_glob = ["*.py"]
else:
    import jax

    with contextlib.suppress(RuntimeError):  # too late, once the backend has started
        jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture(autouse=True)
def _no_default_policy():
    yield
    fmm.set_policy(None)


@pytest.fixture
def devices():
    found = jax.devices("cpu")
    if len(found) < 4:
        pytest.skip("JAX was started before these tests could ask for four devices")
    return found[:4]
