"""The explicit entry points: `matmul`, `plan` and `error_bound`."""

import sys
from dataclasses import replace
from typing import Any

import array_api_compat
import numpy as np
from array_api_compat import array_namespace, is_array_api_obj, is_jax_array, is_torch_array

from fmm_backends import routing
from fmm_backends.core import dtypes, promise
from fmm_backends.core.arguments import whole
from fmm_backends.core.dtypes import Array
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.plan import Plan
from fmm_backends.core.planner.prices import forced_tree
from fmm_backends.core.planner.problem import HOST, Device, Problem
from fmm_backends.core.policy import Policy, as_policy
from fmm_backends.core.tree import Tree
from fmm_backends.engines.choice import make_plan
from fmm_backends.machine import frameworks, profile
from fmm_backends.machine.threads import MOST_THREADS
from fmm_backends.scopes import hooks
from fmm_backends.scopes.scope import Scope, active, quietly

_ADAPTERS = ("numpy", "torch", "jax", "dask")


def matmul(a: Array, b: Array, policy: Policy | str | None = None) -> Array:
    """`numpy.matmul` for two arrays of one library, under `policy`.

    It needs no scope, but the reports of enclosing scopes record the product.

    Parameters
    ----------
    a, b : array
        NumPy, torch, JAX, Dask or other array API arrays, of at least one dimension.
    policy : str or Policy, optional
        By default the policy in force, or "accurate" if there is none. Derivatives keep it.

    Returns
    -------
    array
        The product, in the operands' library and with its promotion of dtypes.

    Raises
    ------
    TypeError
        If an operand is no array, or the two are of different libraries.
    ValueError
        If an operand is a scalar, or the shapes or devices do not match.
    FallbackError
        If the policy is `strict`, and the product cannot run as planned.

    Examples
    --------
    >>> import numpy as np, fmm_backends as fmm
    >>> fmm.matmul(np.ones((2, 3)), np.ones((3, 2)), fmm.Policy("fast", levels=1))
    array([[3., 3.],
           [3., 3.]])
    """
    torch = sys.modules.get("torch")
    if torch and torch.compiler.is_dynamo_compiling():
        from fmm_backends.adapters.torch import traced  # Dynamo cannot trace a scope

        if traced.covers(a, b):
            return traced.matmul(a, b, policy)
        return torch.compiler.disable(matmul)(a, b, policy)
    library = _checked_library(a, b)
    outer = active()
    scope = outer if policy is None and outer.policy else _under(policy, outer)
    adapter = library if library in _ADAPTERS else "array_api"
    return hooks.adapter_of(adapter).matmul(a, b, scope)


def plan(
    m: int,
    k: int,
    n: int,
    dtype: Any,
    policy: Policy | str | None = None,
    *,
    threads: int | None = None,
    device: Any = None,
) -> Plan:
    """How an m×k by k×n product would run, before the data checks.

    Parameters
    ----------
    m, k, n : int
    dtype : str or dtype
    policy : str or Policy, optional
        By default the policy in force, or "accurate" if there is none.
    threads : int, optional
        How many both we and NumPy would have, whatever this machine's cores. By default NumPy's.
    device : str or torch.device, optional
        Plan for torch's tensors there, as on "cuda" or "cuda:1". By default it is for NumPy's
        arrays. A card that has never been tested is taken to pass, and gets no predicted speed.

    Returns
    -------
    Plan
        For this processor. Nothing is multiplied or timed.

    Raises
    ------
    TypeError, ValueError
        If a size is no whole number or is negative, `threads` is under 1, `device` names no
        device, or `policy` is no policy.

    Examples
    --------
    >>> import fmm_backends as fmm
    >>> fmm.plan(8, 8, 8, "float32").reason
    'too small to gain'
    >>> fmm.plan(512, 512, 512, "float32", fmm.Policy(levels=2)).tree.leaves
    49
    """
    problem = Problem(
        whole("m", m), whole("k", k), whole("n", n), dtypes.name_of(dtype), frameworks.NUMPY
    )
    policy = _resolved(policy)
    if device is not None:
        problem = problem._replace(framework=frameworks.TORCH, device=Device.named(device))
    if threads is None:
        return _under_own_names(routing.plan_for(problem, policy), policy)
    if not 1 <= (count := whole("threads", threads)) <= MOST_THREADS:
        raise ValueError(f"threads must be from 1 to {MOST_THREADS}, not {count}")
    problem = problem._replace(threads=count, stock_threads=count)
    return _under_own_names(make_plan(problem, policy, profile.machine()), policy)


def error_bound(a: Array, b: Array, policy: Policy | str | None = None) -> Array:
    """The error that `policy` promises for each entry of `matmul(a, b)`.

    Parameters
    ----------
    a, b : array
        Floating-point or complex matrices, or stacks of them, of one library.
    policy : str or Policy, optional
        By default the policy in force, or "accurate" if there is none.

    Returns
    -------
    array
        Real, and of the product's shape. Like a classical product's, it leaves out underflow:
        a few subnormal numbers for each term, or the least normal one if those are flushed.

    Raises
    ------
    TypeError
        If the operands are integers, or are not arrays of one library.
    ValueError
        If they are not matrices that can be multiplied.

    Examples
    --------
    >>> import numpy as np, fmm_backends as fmm
    >>> a, b = np.random.default_rng(0).standard_normal((2, 64, 64))
    >>> policy = fmm.Policy("fast", levels=2)
    >>> bool((abs(fmm.matmul(a, b, policy) - a @ b) <= fmm.error_bound(a, b, policy)).all())
    True
    """
    library = _checked_library(a, b)
    if min(a.ndim, b.ndim) < 2:
        raise ValueError(f"a and b must be matrices, not of shapes {a.shape} and {b.shape}")
    xp = array_namespace(a, b)
    dtype = xp.result_type(a.dtype, b.dtype)
    name = dtypes.name_of(dtype)
    if name not in dtypes.DTYPES or dtypes.DTYPES[name].kind == "integer":
        raise TypeError(f"a and b must be floating-point or complex arrays, not {name}")
    framework, chosen = frameworks.named(library), _resolved(policy)
    where = hooks.adapter_of(library).device_of(a) if library in ("torch", "jax") else HOST

    def plan_of(m: int, k: int, n: int, batch: int) -> Plan:
        return routing.plan_for(Problem(m, k, n, name, framework, batch, device=where), chosen)

    return quietly(promise.error_bound, plan_of, xp.astype(a, dtype), xp.astype(b, dtype))


def _under_own_names(plan: Plan, policy: Policy) -> Plan:
    """Rules are equal whatever their names, so a cached plan may hold those of an equal tree."""
    tree = forced_tree(policy)
    if not tree or _names(tree) == _names(plan.tree) == _names(plan.policy.tree or tree):
        return plan
    own: Method | None = Method(tree)
    trees = {}
    while own:
        trees[own.tree] = own.tree
        own = own.shallower()
    methods = (replace(x, tree=trees.get(x.tree, x.tree)) for x in plan.methods)
    return replace(plan, policy=policy, methods=tuple(methods))


def _names(tree: Tree) -> list[str]:
    return [node.rule.name for node in tree.nodes() if node.rule]


def _under(policy: Policy | str | None, outer: Scope) -> Scope:
    return Scope(_resolved(policy), outer.reports, outer.workers)


def _resolved(policy: Policy | str | None) -> Policy:
    return as_policy((active().policy or "accurate") if policy is None else policy)


def _library(name: str, x: Any) -> str:
    if isinstance(x, np.generic | int | float | complex) or getattr(x, "ndim", None) == 0:
        raise ValueError(f"{name} is a scalar, but matmul needs at least one dimension; use *")
    if isinstance(x, np.ndarray):
        return "numpy"
    if is_torch_array(x):
        return "torch"
    if is_jax_array(x):
        return "jax"
    if is_array_api_obj(x):
        return str(type(x).__module__).partition(".")[0]
    raise TypeError(
        f"{name} must be a NumPy, torch, JAX, Dask or other array API array, not "
        f"{type(x).__name__}; convert it with asarray"
    )


def _checked_library(a: Any, b: Any) -> str:
    """The library of two operands that can be multiplied."""
    library, other = _library("a", a), _library("b", b)
    if library != other:
        raise TypeError(f"a is a {library} array and b is a {other} array; convert one of them")
    device = array_api_compat.device
    if library not in ("jax", "dask") and device(a) != device(b):  # those two place their own
        raise ValueError(f"a is on device {device(a)} and b on {device(b)}; move one of them")
    if library == "torch" and (a.is_nested or b.is_nested):  # which have no one shape
        return library
    inner = b.shape[-2 if b.ndim > 1 else -1]
    problem = ""
    if a.shape[-1] != inner:
        problem = f"the inner dimensions {a.shape[-1]} and {inner} differ"
    elif any(
        x != y and x != 1 and y != 1
        for x, y in zip(tuple(a.shape)[-3::-1], tuple(b.shape)[-3::-1], strict=False)
    ):
        problem = "the batch dimensions do not broadcast"
    if problem:
        raise ValueError(f"cannot multiply shapes {tuple(a.shape)} and {tuple(b.shape)}: {problem}")
    return library
