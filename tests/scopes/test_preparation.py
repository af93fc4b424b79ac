"""Once a scope is open, no product imports anything."""

import importlib.util

import pytest

from tests.processes import run_python

PROGRAM = """
    import sys, numpy as np, fmm_backends as fmm
    {setup}

    x, y = np.sin(np.arange(2 * 256 * 256.0) ** 2).reshape(2, 256, 256).astype("float32")
    skewed = x * np.float32(2) ** (np.arange(256, dtype="float32") % 40)
    pairs = [(x, y), (skewed, y), (np.tril(x), y), (x, x.T), (x + 1j * y,) * 2]
    pairs += [(np.ones((64, 64), kind),) * 2 for kind in ("int32", "float16")]
    pairs = [tuple(map(convert, pair)) for pair in pairs] + more
    for a, b in pairs:
        a @ b  # whatever the framework itself imports

    imported = []
    sys.addaudithook(lambda event, args: event == "import" and imported.append(args[0]))
    for policy in {policies}:
        with fmm.enable(policy) as report:
            imported.clear()
            for a, b in pairs:
                a @ b, fmm.matmul(a, b)
            assert not imported, imported
        assert any(record.levels for record in report.products) or policy == "accurate"
"""
POLICIES = """[
        "accurate", fmm.Policy(levels=1, verify=True), fmm.Policy("proved", levels=1),
        fmm.Policy("balanced", levels=2, engine="blas"), fmm.Policy(levels=1, engine="portable"),
    ]"""
SETUPS = {
    "numpy": "convert, more = np.asarray, [(np.eye(4).view(type('Own', (np.ndarray,), {})),) * 2]",
    "torch": "import torch; convert, more = torch.asarray, [torch.ones(2, 64, 64).bfloat16()]",
    "jax": "import jax.numpy as jnp; convert, more = jnp.asarray, [jnp.ones((2, 64, 64), 'bfloat16')]",  # noqa: E501
}
# JAX compiles each pair anew for each policy, and the portable engine's checks slowly.
FEWER = '[fmm.Policy(levels=1), fmm.Policy("fast", levels=1, engine="portable")]'


@pytest.mark.parametrize("framework", SETUPS)
def test_first_products_import_nothing(framework):
    if not importlib.util.find_spec(framework):
        pytest.skip(f"{framework} is not installed")
    policies = FEWER if framework == "jax" else POLICIES
    run_python(PROGRAM.format(setup=SETUPS[framework], policies=policies))
