"""Trains a small network with unchanged JAX code, and prints what became of its products."""

import jax
import jax.numpy as jnp

import fmm_backends as fmm

WIDTH = 1024


def loss(weights, x, y):
    return jnp.mean((jnp.tanh(x @ weights[0]) @ weights[1] - y) ** 2)


@jax.jit
def step(weights, x, y):
    value, gradient = jax.value_and_grad(loss)(weights, x, y)
    return weights - 10 * gradient, value


def train():
    weights = jax.random.normal(jax.random.key(0), (2, WIDTH, WIDTH)) / WIDTH**0.5
    x, y = jax.random.normal(jax.random.key(1), (2, WIDTH, WIDTH))
    for _ in range(3):
        weights, value = step(weights, x, y)
    return float(value)


print(f"stock loss  {train():.6f}")
# Without `levels`, the planner takes only the products that it expects to speed up.
with fmm.enable(fmm.Policy("accurate", levels=1)) as report:
    print(f"routed loss {train():.6f}")
print(report)
