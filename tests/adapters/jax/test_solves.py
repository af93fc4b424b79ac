"""`cholesky`, `lu` and `triangular_solve` under JAX's transformations."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import fmm_backends as fmm
from tests.support import gaussian

NATIVE, N = fmm.Policy(engine="native"), 40
A, B = gaussian(2, N, N) / N + np.eye(N, dtype="float32"), gaussian(2, N, 7)
CALLS = {
    "cholesky": lambda a, _: jnp.linalg.cholesky(a),
    "lu": jnp.linalg.solve,
    "solve_triangular": jsl.solve_triangular,
}
TRANSFORMS = {
    "eager": lambda f: f,
    "jit": jax.jit,
    "vmap": jax.vmap,
    "grad": lambda f: jax.grad(lambda a, b: jnp.square(f(a, b)).sum()),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", CALLS)
def test_it_is_taken_and_agrees_with_jax(name, transform):
    function = TRANSFORMS[transform](CALLS[name])
    with fmm.enable(NATIVE) as report:
        ours = function(A, B)
    theirs = function(A, B)
    assert abs(ours - theirs).max() <= 10 * N * 2**-24 * abs(theirs).max()
    assert {x.engine for x in report.linalg if x.operation == name} == {"native"}


def test_only_the_matrix_that_is_not_definite_gives_nan():
    with fmm.enable(NATIVE) as report:
        ours = jnp.linalg.cholesky(A * np.float32([1, -1])[:, None, None])
    assert np.isnan(ours).any((1, 2)).tolist() == [False, True]
    assert "definite" in report.linalg[0].reason


def test_a_sharded_stack_is_left_to_xla(devices):
    a = jax.device_put(A, NamedSharding(Mesh(np.array(devices[:2]), "x"), PartitionSpec("x")))
    with fmm.enable(NATIVE) as report:
        ours = jnp.linalg.cholesky(a)
    assert np.array_equal(ours, jnp.linalg.cholesky(a))
    assert "sharded" in report.linalg[0].reason


def test_an_exported_program_has_no_call_to_us():
    with fmm.enable(NATIVE):
        exported = jax.export.export(jax.jit(jnp.linalg.cholesky))(A)
    assert "fmm_matmul" not in exported.mlir_module()
