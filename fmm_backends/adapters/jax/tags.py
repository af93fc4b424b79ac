"""Takes a policy into JAX's traces, by value, so that JAX's own caches tell policies apart.

A scope's tag is XLA metadata, which JAX copies into each equation that it traces. Metadata has no
process-wide value, so the default's tag is looked up at lowering, and a flag numbers it for the
caches. `jax.make_user_context` is made for that, but is unsafe while another thread uses JAX.
"""

# mypy: allow-untyped-calls

import dataclasses
import sys
from contextlib import AbstractContextManager

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.interpreters import mlir

from fmm_backends.core.policy import Policy, decode, encode
from fmm_backends.scopes.scope import Scope

# A tag is OFF, or an origin and a policy. Equal scopes have equal tags, and so share compilations.
OFF = "off"
SCOPE, WORKERS, DEFAULT, CALL = "scope", "workers", "default", "call"

_KEY = "fmm_policy"
# It is part of every cache key, and means nothing to XLA unless it is positive.
_FLAG = "jax_xla_profile_version"

_default = _flagged = OFF  # they differ while the caches have yet to learn of a new default
_numbers = {OFF: 0}  # the flag's value for each default so far


def tag_of(origin: str, policy: Policy | None) -> str:
    return OFF if policy is None else f"{origin} {encode(policy)}"


def policy_of(tag: str) -> Policy:
    return decode(tag.partition(" ")[2])


def tag_in(context: mlir.LoweringRuleContext) -> str:
    """The tag of the equation that is being lowered."""
    metadata = context.jaxpr_eqn_ctx and context.jaxpr_eqn_ctx.xla_metadata
    return str((metadata or {}).get(_KEY) or _default)


def tagged(tag: str | None) -> AbstractContextManager[None]:
    """A context in which this thread's equations get `tag`, or no tag for None."""
    return set_xla_metadata(**{_KEY: tag})  # type: ignore[no-any-return]


def is_missing() -> bool:
    """Whether this thread is seen to have no tag."""
    metadata = getattr(sys.modules.get("jax._src.config"), "xla_metadata_context_manager", None)
    return metadata is not None and _KEY not in getattr(metadata.value, "val", {})


def set_default(scope: Scope) -> str:
    """Sets and returns the tag for equations that have none."""
    global _default, _flagged
    if (tag := tag_of(DEFAULT, scope.policy)) == _default == _flagged:
        return tag
    is_ours = getattr(jax.config, _FLAG, None) in _numbers.values()
    _default = tag
    if not is_ours or not _set_flag(_numbers.setdefault(tag, -len(_numbers))):
        jax.clear_caches()
    _flagged = tag
    return tag


def _set_flag(number: int) -> bool:
    """Returns False if JAX is seen to reuse a trace in spite of a new number."""
    traces: list[None] = []
    empty = jax.jit(lambda: traces.append(None))
    empty.trace()
    jax.config.update(_FLAG, number)
    empty.trace()
    return len(traces) == 2


def reaches_lowering() -> bool:
    """Whether this JAX traces again for each tag, and hands the tag to lowering rules."""
    x, product = jax.ShapeDtypeStruct((2, 2), "float32"), jax.jit(lambda a, b: jax.lax.dot(a, b))

    def is_carried(tag: str) -> bool:
        with tagged(tag):
            equation = product.trace(x, x).jaxpr.eqns[-1]
        return bool((equation.ctx.xla_metadata or {}).get(_KEY) == tag)

    fields = {field.name for field in dataclasses.fields(mlir.LoweringRuleContext)}
    if "jaxpr_eqn_ctx" not in fields:
        return False
    try:
        return is_carried("first") and is_carried("second")
    except AttributeError:
        return False
