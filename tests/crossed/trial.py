"""Runs one case."""

import warnings
from typing import Any, NamedTuple

import numpy as np

import fmm_backends as fmm
from tests.crossed import checks, data, internals
from tests.crossed.calls import CALLS, FRAMEWORKS
from tests.crossed.cases import Case
from tests.crossed.memory import CANARY, POISON, Memory, poisoned


class Arguments(NamedTuple):
    """For out = alpha·a·b + beta·bias. What a call does not take is None."""

    a: Any
    b: Any
    out: Any
    bias: Any
    alpha: complex
    beta: complex


class Outcome(NamedTuple):
    """The inputs as they were, broadcast to one batch shape, and the result."""

    case: Case
    a: np.ndarray
    b: np.ndarray
    bias: np.ndarray | None
    c: np.ndarray
    records: list

    @property
    def is_stock(self):
        """Whether the framework may have multiplied. Code compiled earlier may leave no record."""
        return all(record.engine == "framework" for record in self.records)


def run(case):
    """Returns the names of the routes that it took. A failure says how to repeat it."""
    records = []
    try:
        with (
            internals.pretending(case.machine, case.instruction_set),
            internals.watching() as hidden,
            FRAMEWORKS[case.framework].context(),
            warnings.catch_warnings(action="ignore", category=RuntimeWarning),  # of NaN and Inf
        ):
            _call_and_check(case, records)
    except Exception as error:
        how = (f"{x.engine}, levels={x.levels}, {x.scaling}: {x.reason}" for x in records)
        error.add_note("\n  route: ".join([str(case), *how]))
        raise
    routes = internals.ROUTES.items()
    shown = {name for name, is_taken in routes if any(is_taken(x, case.promise) for x in records)}
    return shown | (hidden if any(x.engine != "framework" for x in records) else set())


def _call_and_check(case, records):
    framework, call = FRAMEWORKS[case.framework], CALLS[case.framework][case.call]
    memory = Memory()
    a, b, out, bias = arrays = _arrays(case, call, memory)
    target = {"a": a, "out": out, "bias": bias, None: None}[call.writes]
    batch = np.broadcast_shapes(*case.batch)
    inputs = [np.broadcast_to(x.astype(case.dtype), (*batch, *x.shape[-2:])) for x in (a, b)]
    inputs.append(None if bias is None else bias.astype(case.dtype))
    views = (None if x is None else framework.view(x) for x in arrays)
    arguments = Arguments(*views, case.alpha, case.beta)
    memory.snapshot()
    with poisoned(), fmm.enable(case.policy) as report:
        c = framework.to_numpy(call.run(arguments))
    records += report.products
    assert memory.is_intact(target), "an input or a canary has changed"
    outcome = Outcome(case, *inputs, c if target is None else target, records)
    if outcome.is_stock and case.sharing.startswith("out"):
        return  # a framework may overwrite what it has yet to read
    for check in checks.OF_A_PRODUCT:
        check(outcome)


def _arrays(case, call, memory):
    """A, B, the result and the bias, laid out."""
    rng, (m, _, n) = np.random.default_rng([*case.name.encode()]), case.shape
    shape = (*np.broadcast_shapes(*case.batch), m, n)

    def allocate(name, shape):
        around = CANARY if name == call.writes else POISON
        return memory.allocate(shape, case.dtype, getattr(case, f"{name}_layout"), around)

    out, bias, placed = None, None, {}
    for name, values in zip("ab", data.operands(rng, case), strict=True):
        if case.sharing == f"out and {name}":
            both = allocate("out", np.maximum(shape, values.shape).tolist())
            out, placed[name] = both[..., :m, :n], both[tuple(map(slice, values.shape))]
        else:
            placed[name] = allocate(name, values.shape)
        placed[name][...] = values
    if case.sharing == "a and b":
        placed["b"] = placed["a"].mT
    if call.writes == "out" and out is None:
        out = allocate("out", shape)
    if call.adds:
        axes = {"mn": shape, "n": (n,), "m1": (m, 1), "": ()}[case.bias_axes]
        axes = shape if call.writes == "bias" else axes
        bias = allocate("bias", (1, 1, *axes))[0, 0, ...]
        if case.beta:  # or else it keeps its NaN, which must not be read
            bias[...] = data.draw(rng, axes, case.dtype)
    return placed["a"], placed["b"], out, bias
