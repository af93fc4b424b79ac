"""Multiplies row-sharded operands on two host devices, each running the engine on its shard."""

import jax
import jax.numpy as jnp
from jax import P
from jax.sharding import AxisType

import fmm_backends as fmm

jax.config.update("jax_num_cpu_devices", 2)
jax.set_mesh(jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Explicit,)))

a = jax.device_put(jax.random.normal(jax.random.key(0), (1024, 1024)), P("rows"))
b = jax.random.normal(jax.random.key(1), (1024, 512))
by_shard = jax.shard_map(jnp.matmul, in_specs=(P("rows"), P()), out_specs=P("rows"))

with fmm.enable(fmm.Policy("fast", levels=1)) as report:
    c = jax.jit(by_shard)(a, b)
    d = a @ b  # on an explicit mesh axis, shard_map is not needed

print(jax.typeof(c), jax.typeof(d), f"differ from stock by {jnp.abs(c - a @ b).max():.1e}")
print(report)
