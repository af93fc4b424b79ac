"""Ctrl-C leaves no tag on the thread, and no scope listening."""

import asyncio

import jax

import fmm_backends as fmm
from fmm_backends.adapters.jax import listeners
from fmm_backends.scopes.scope import active
from tests.adapters.jax.helpers import FAST, gaussians, needs_native, same_bits
from tests.interrupts import interrupt_everywhere

pytestmark = needs_native
MODULES = ("fmm_backends", "jax._src.xla_metadata")


def state():
    metadata = jax.make_jaxpr(lambda x: -x)(1.0).eqns[0].ctx.xla_metadata
    return metadata, len(listeners._open), asyncio.Handle._run, active()


def block():
    with fmm.enable(FAST), fmm.disable():
        pass


def test_at_either_end_of_a_scope():
    interrupt_everywhere(block, state, modules=MODULES)


def test_in_a_task():
    async def main():
        interrupt_everywhere(block, state, modules=MODULES)

    asyncio.run(main())


def test_in_set_policy():
    a, b = gaussians((32, 32), (32, 32))
    routed = fmm.matmul(a, b, FAST)

    def switch():
        fmm.set_policy(FAST)
        fmm.set_policy(None)

    def agrees():
        return same_bits(a @ b, routed) == bool(active().policy)

    assert agrees()
    interrupt_everywhere(switch, agrees, most=100, modules=("fmm_backends",))
