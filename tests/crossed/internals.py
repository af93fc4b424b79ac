"""All that the crossed test knows beyond the public API."""

import ctypes
import os
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from unittest import mock

import numpy as np
from numpy.lib.array_utils import byte_bounds

import fmm_backends as fmm
from fmm_backends.adapters.numpy import slabs
from fmm_backends.core.guard import floors
from fmm_backends.core.kernels import LIBRARY
from fmm_backends.core.planner.method import Method
from fmm_backends.engines.staged import duplicates, native
from fmm_backends.linalg import recursion, tall
from fmm_backends.machine import library, profile

INSTRUCTION_SETS = list(library.extension.TILES)

# Operations per second, so few that the fixed costs of a product count for nothing.
MACHINES = {
    "level": {"kernel": 8e6, "stock": 8e6, "paired": 0.75},
    "good kernel": {"kernel": 8e6, "stock": 3e6, "paired": 1.25},
    "good BLAS": {"kernel": 3e6, "stock": 8e6, "paired": 0.75},
}


def _is_fast(record, engine):
    return record.engine == engine and record.levels > 0


def _is_split(record, engine="triton"):
    return (record.engine, record.kernel) == (engine, "split")


def _is_planned(policy):
    return (policy.levels, policy.tree, policy.engine) == (None, None, "auto")


ROUTES = {
    "native": lambda record, _: _is_fast(record, "native"),
    "blas": lambda record, _: _is_fast(record, "blas"),
    "portable": lambda record, _: _is_fast(record, "portable"),
    "framework": lambda record, _: record.engine == "framework",
    "classical": lambda record, _: (record.engine, record.levels) == ("native", 0),
    "three levels": lambda record, _: record.levels >= 3,
    "planned native": lambda record, policy: _is_planned(policy) and _is_fast(record, "native"),
    "planned blas": lambda record, policy: _is_planned(policy) and _is_fast(record, "blas"),
    "planned paired": lambda record, policy: (record.kernel, policy.kernel) == ("paired", "auto"),
    "paired alone": lambda record, _: record.kernel == "paired" and not record.levels,
    "paired leaves": lambda record, _: record.kernel == "paired" and record.levels,
    "paired and guarded": lambda record, policy: record.kernel == "paired" and policy.is_entrywise,
    "paired triangle": lambda record, _: (
        record.kernel == "paired" and "is computed" in record.reason
    ),
    "unpaired": lambda record, policy: (record.kernel, policy.kernel) == ("plain", "paired"),
    "limited": lambda record, policy: record.levels > 1 and policy.max_workspace,
    "scaled": lambda record, _: record.levels and record.scaling != "none",
    "batched": lambda record, _: record.levels and record.batch > 1,
    "integer": lambda record, _: record.levels and "int" in record.dtype,
    "half": lambda record, _: record.levels and "float16" in record.dtype,
    "complex": lambda record, _: record.levels and "complex" in record.dtype,
    "proved": lambda record, _: record.levels and record.proved and "int" not in record.dtype,
    "estimated": lambda x, policy: x.levels and policy.accuracy == "accurate" and not x.proved,
    "lowered": lambda record, _: "lowered to keep" in record.reason,
    "repaired": lambda record, _: "recomputed" in record.reason,
    "at risk": lambda record, _: "at risk" in record.reason,
    "untypical": lambda record, _: "well above" in record.reason,
    "whole": lambda record, _: "whole numbers" in record.reason,
    "not finite": lambda record, _: "NaN" in record.reason,
    "overflow": lambda record, _: "overflow" in record.reason,
    "no room": lambda record, _: "too little memory" in record.reason,
    "one triangle": lambda record, _: "triangle is computed" in record.reason,
    "mirrored": lambda record, _: "triangle is copied" in record.reason,
    "diagonal split": lambda record, _: "diagonal" in record.reason,
    "diagonal scaled": lambda record, _: "diagonal" in record.reason and record.scaling != "none",
    "diagonal repaired": lambda x, _: "diagonal" in x.reason and "recomputed" in x.reason,
    "zero blocks": lambda record, _: "zero blocks" in record.reason,
    "fast part": lambda record, _: "zero blocks" in record.reason and record.levels,
    "twin": lambda record, _: _is_split(record, "portable") and not record.redone,
    "twin redone": lambda record, _: _is_split(record, "portable") and record.redone,
    "twin leaves": lambda record, _: _is_split(record, "portable") and record.levels,
    "pieces": lambda record, _: _is_split(record) and not record.redone,
    "pieces redone": lambda record, _: _is_split(record) and record.redone,
    "pieces complex": lambda record, _: _is_split(record) and "complex" in record.dtype,
    "pieces triangle": lambda record, _: _is_split(record) and "triangle" in record.reason,
    "levels on pieces": lambda record, _: _is_split(record) and record.levels,
    "levels on torch": lambda record, _: _is_fast(record, "triton") and not record.kernel,
}

# Routes that no record shows: each is taken if its function returns something true.
HIDDEN_ROUTES = {
    "slabs": (slabs, "as_one"),
    "clipped": (floors, "clipped"),
    "equal lines": (duplicates, "find"),
}


@contextmanager
def watching():
    """Yields a set, which gets the names of the hidden routes as they are taken."""
    taken = set()

    def watched(name, function, *args):
        if result := function(*args):
            taken.add(name)
        return result

    with ExitStack() as stack:
        for name, (module, attribute) in HIDDEN_ROUTES.items():
            spy = partial(watched, name, getattr(module, attribute))
            stack.enter_context(mock.patch.object(module, attribute, spy))
        yield taken


@cache
def _machine(name, instruction_set):
    real = profile.untuned()
    kinds = MACHINES[name] | {"stage": 4e7, "gather": 6e7}
    rates = {key: kinds.get(key.partition(".")[0], rate) for key, rate in real.rates.items()}
    return replace(
        real, tile=library.extension.TILES[instruction_set], rates=rates | {"threads": 2}
    )


@contextmanager
def pretending(machine, instruction_set=INSTRUCTION_SETS[0]):
    """Runs on that instruction set, and plans for one of `MACHINES`."""
    pretended = partial(_machine, machine, instruction_set)
    with (
        mock.patch.dict(os.environ, FMM_ISA=instruction_set),
        mock.patch.object(profile, "machine", pretended),
    ):
        library.instruction_set.cache_clear()
        try:
            yield
        finally:
            library.instruction_set.cache_clear()


def blocks(cholesky, lu, solve):
    """Sets the sides at which the factorisations stop halving."""
    return mock.patch.multiple(recursion, CHOLESKY_BLOCK=cholesky, LU_BLOCK=lu, SOLVE_BLOCK=solve)


def bands(size):
    """Sets the bytes of a tall matrix that go through a pass together."""
    return mock.patch.object(tall, "BAND_BYTES", size)


def visit_workspace(visit):
    """Calls `visit` on the first 8 MB of the workspace that the engine keeps for its next call.

    A product whose leaves are handed out shows where that lies: from its first stack to its last.
    """

    def leaves(a, _, out):
        start, stop = byte_bounds(a)[0], byte_bounds(out)[1]
        visit(np.frombuffer((ctypes.c_char * (stop - start)).from_address(start), np.uint8))
        raise InterruptedError

    column, unused = np.ones((1408, 1), np.float32), np.empty((1408, 1408), np.float32)
    with suppress(InterruptedError):
        native.multiply(
            Method(fmm.Tree.leaf(), 1, LIBRARY), column, column.T, unused, 1, leaves=leaves
        )
