"""An einsum of two arrays that contract as a matrix product, which NumPy runs as a plain loop."""

import math
import string
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fmm_backends import routing
from fmm_backends.adapters.numpy import slabs
from fmm_backends.adapters.numpy.calls import require
from fmm_backends.core.dtypes import DTYPES, Array, name_of
from fmm_backends.core.planner.problem import TOO_SMALL, Problem
from fmm_backends.core.routes import Reason
from fmm_backends.engines.product import Caller, Product
from fmm_backends.machine import frameworks, signals
from fmm_backends.scopes.scope import Scope, run_stock, without_policy

_FEWEST_TERMS = 1 << 20  # below this, reading the call costs more than the loop
_SHORTEST_SIDE = 8
_NARROW = 256
_HIDDEN = "".join(map(chr, range(0x100, 0x140)))  # labels for the axes under an ellipsis


class Labels(NamedTuple):
    """One character for each axis of the two operands and of the result."""

    a: str
    b: str
    out: str


class _Role(NamedTuple):
    """An operand or the result, and the labels that make its rows and its columns."""

    array: NDArray[Any]
    labels: str
    sides: tuple[list[str], list[str]]

    def at(self, place: slabs.Slab) -> "_Role":
        return self._replace(
            array=self.array[tuple(place.get(x, slice(None)) for x in self.labels)]
        )


def attempt(args: Sequence[Any], kwargs: Mapping[str, Any], scope: Scope, memo: Hashable) -> Array:
    """`numpy.einsum(*args, **kwargs)` as a matrix product, or else NotImplemented."""
    return without_policy(_attempt, args, kwargs, scope, memo)


def _attempt(args: Sequence[Any], kwargs: Mapping[str, Any], scope: Scope, memo: Hashable) -> Array:
    try:
        call = _Call(*args, **kwargs)
    except (TypeError, ValueError, IndexError):  # NumPy has its own answer, or its own error
        scope.ignore(memo)
        return NotImplemented
    assert scope.policy is not None
    problem = call.problem()
    is_empty = 0 in (problem.batch, *problem.shape)
    if is_empty or not (_is_large(problem) or routing.plan_for(problem, scope.policy).is_forced):
        routing.decline(problem, scope, TOO_SMALL, memo)
        return NotImplemented
    return call.run(scope)


class _Call:
    """Raises TypeError, ValueError or IndexError unless it is a valid call of the kind wanted."""

    def __init__(
        self, *args: Any, out: Array = None, optimize: Any = False, **options: Any
    ) -> None:
        text, self._a, self._b = args if isinstance(args[0], str) else _as_text(*args)
        arrays = (self._a, self._b) if out is None else (self._a, self._b, out)
        require(optimize is False and all(type(x) in (np.ndarray, np.memmap) for x in arrays))
        self._labels = labels = _labels(text, self._a.ndim, self._b.ndim)
        self._sizes = dict(zip(labels.a, self._a.shape, strict=True))
        for label, size in zip(labels.b, self._b.shape, strict=True):
            require(self._sizes.setdefault(label, size) == size)
        self._inner = [x for x in _outermost_first(labels.a, self._a) if x not in labels.out]
        require(bool(self._inner) and {*self._inner} == {*labels.b} - {*labels.out})
        if options.get("order") in ("A", "a"):
            options["order"] = "F" if all(x.flags.f_contiguous for x in arrays[:2]) else "C"
        # NumPy's own answer on a corner of the operands has the dtype and the layout, or the error.
        model = np.einsum(text, *(x[(slice(2),) * x.ndim] for x in arrays[:2]), **options)
        self._dtype, self._out = model.dtype, out
        self._loop = partial(np.einsum, text, **options)
        require(name_of(self._dtype) in DTYPES and self._dtype.isnative and model.ndim > 0)
        if out is not None:
            require(out.shape == self._shape(labels.out))
            require(out.dtype == self._dtype and out.flags.writeable)
        self._order = _outermost_first(labels.out, model if out is None else out)
        self._batch = [x for x in self._order if x in labels.a and x in labels.b]
        self._rows = [x for x in self._order if x not in labels.b]
        self._columns = [x for x in self._order if x not in labels.a]
        # Where one operand is small, copying the other would take longer than the product.
        if math.prod(self._shape(self._columns)) <= _NARROW:
            self._batch += self._peeled(self._rows, labels.a, self._a)
        elif math.prod(self._shape(self._rows)) <= _NARROW:
            self._batch += self._peeled(self._columns, labels.b, self._b)

    def _peeled(self, side: list[str], labels: str, x: NDArray[Any]) -> list[str]:
        """Takes from the front of `side` the labels that keep it from being one axis of a view."""

        def are_adjacent(outer: str, inner: str) -> bool:
            stride, step = (x.strides[labels.index(label)] for label in (outer, inner))
            is_run = stride == step * self._sizes[inner]
            return is_run and self._order.index(outer) + 1 == self._order.index(inner)

        peeled = []
        while (
            not all(map(are_adjacent, side, side[1:]))
            and math.prod(self._shape(side[1:])) >= _NARROW
        ):
            peeled.append(side.pop(0))
        return peeled

    def _shape(self, labels: Sequence[str]) -> tuple[int, ...]:
        return tuple(self._sizes[x] for x in labels)

    def problem(self, slab: Mapping[str, int] | None = None) -> Problem:
        groups = self._rows, self._inner, self._columns, self._batch
        m, k, n, batch = (math.prod((slab or self._sizes)[x] for x in group) for group in groups)
        return Problem(m, k, n, name_of(self._dtype), frameworks.NUMPY, batch)

    def _stack(self, role: _Role) -> Array:
        """A view if the strides allow one, and else a copy."""
        sizes, x = dict(zip(role.labels, role.array.shape, strict=True)), self._in_order(role)
        if not self._is_view(role, sizes):
            x = x.astype(self._dtype, "K" if max(map(len, role.sides)) < 2 else "C")
        sides = (math.prod(sizes[label] for label in side) for side in role.sides)
        return x.reshape(*(sizes.get(label, 1) for label in self._batch), *sides)

    def _in_order(self, role: _Role) -> NDArray[Any]:
        wanted = (*self._batch, *role.sides[0], *role.sides[1])
        return role.array.transpose([role.labels.index(x) for x in wanted if x in role.labels])

    def _is_view(self, role: _Role, sizes: Mapping[str, int]) -> bool:
        """Whether a slab of that size is a stack that a BLAS can take as it is."""
        x, axes = role.array, []
        strides = dict(zip(role.labels, x.strides, strict=True))
        for side in ([i for i in side if sizes[i] > 1] for side in role.sides):
            if any(strides[i] != strides[j] * sizes[j] for i, j in pairwise(side)):
                return False
            axes += [(strides[side[-1]], math.prod(sizes[i] for i in side))] if side else []
        axes.sort()
        is_dense = all(step == x.itemsize for step, _ in axes[:1])
        is_apart = all(outer >= step * length for (step, length), (outer, _) in pairwise(axes))
        return is_dense and is_apart and x.dtype == self._dtype and x.flags.aligned

    def _copies(self, roles: list[_Role], sizes: Mapping[str, int]) -> int:
        """The bytes that a slab needs. NumPy's product of half precision runs in float32."""
        size, total = self._dtype.itemsize, 0
        widened = 4 if size == 2 and self._dtype.kind not in "iub" else 0
        for role in roles:
            entries = math.prod(sizes[x] for x in role.labels)
            total += entries * widened
            if not self._is_view(role, sizes):
                total += entries * size
        return total

    def run(self, scope: Scope) -> Array:
        """NotImplemented if no slab is both small enough and worth a product."""
        assert scope.policy is not None
        out, problem = self._allocate() if self._out is None else self._out, self.problem()
        roles = [
            _Role(self._a, self._labels.a, (self._rows, self._inner)),
            _Role(self._b, self._labels.b, (self._inner, self._columns)),
            _Role(out, self._labels.out, (self._rows, self._columns)),
        ]
        copies = partial(self._copies, roles)
        slab = slabs.cut(self._sizes, self._order, copies, slabs.budget(scope.policy))
        is_aliased = any(np.may_share_memory(out, x) for x in (self._a, self._b))
        if slab == self._sizes:
            room = slabs.leaving_room(scope, problem, copies(slab)) or scope
            write = partial(self._multiply, roles, {}, room)
        elif slab and not is_aliased and _is_large(self.problem(slab)):
            write = partial(self._in_slabs, roles, slab, scope)
        else:
            routing.decline(problem, scope, Reason.NO_ROOM)
            return NotImplemented
        if self._out is None:
            write()
        else:
            signals.held_back(write)
        return out

    def _in_slabs(self, roles: list[_Role], slab: Mapping[str, int], scope: Scope) -> None:
        runs = (partial(self._multiply, roles, x) for x in slabs.each(self._sizes, slab))
        if not slabs.as_one(self.problem(), scope, runs):  # some slabs may have been written
            run_stock(self._loop, self._a, self._b, out=roles[2].array)

    def _allocate(self) -> NDArray[Any]:
        shape, step, strides = self._shape(self._labels.out), self._dtype.itemsize, {}
        for label in reversed(self._order):
            strides[label], step = step, step * self._sizes[label]
        return np.ndarray(shape, self._dtype, strides=[strides[x] for x in self._labels.out])

    def _multiply(self, roles: list[_Role], place: slabs.Slab, scope: Scope) -> None:
        x, y, out = (role.at(place) for role in roles)
        a, b, c = map(self._stack, (x, y, out))
        a, b = (np.broadcast_to(z, (*c.shape[:-2], *z.shape[-2:])) for z in (a, b))

        def stock() -> Array:
            return self._stack(out._replace(array=self._loop(x.array, y.array)))

        routing.multiply(Product(a, b, c, Caller(frameworks.NUMPY, stock=stock, loops=True)), scope)
        if not np.may_share_memory(c, out.array):
            view = self._in_order(out)
            view[...] = c.reshape(view.shape)


def _is_large(problem: Problem) -> bool:
    terms = problem.batch * math.prod(problem.shape)
    return terms >= _FEWEST_TERMS and min(problem.shape) >= _SHORTEST_SIDE


def _outermost_first(labels: str, x: NDArray[Any]) -> list[str]:
    return sorted(labels, key=lambda label: -abs(x.strides[labels.index(label)]))


def _as_text(a: Array, left: Any, b: Array, right: Any, *kept: Any) -> tuple[str, Array, Array]:
    """The other form of call, with a list of numbers after each operand."""
    letters = string.ascii_uppercase + string.ascii_lowercase

    def spelled(numbers: Any) -> str:
        require(all(x is ... or (type(x) is int and x >= 0) for x in numbers))
        return "".join("..." if x is ... else letters[x] for x in numbers)

    return "->".join([f"{spelled(left)},{spelled(right)}", *map(spelled, kept)]), a, b


def _labels(text: str, *ranks: int) -> Labels:
    """No operand may repeat a label, which would take a diagonal."""
    inputs, arrow, kept = text.replace(" ", "").partition("->")
    terms = inputs.split(",")
    hidden = [
        rank - len(term) + 3 if "..." in term else 0
        for term, rank in zip(terms, ranks, strict=True)
    ]
    a, b = (
        term.replace("...", _HIDDEN[:count][::-1])
        for term, count in zip(terms, hidden, strict=True)
    )
    require((len(a), len(b)) == (len({*a}), len({*b})) == ranks)
    if not arrow:
        kept = "..." + "".join(sorted(x for x in {*a} ^ {*b} if x not in _HIDDEN))
    return Labels(a, b, kept.replace("...", _HIDDEN[: max(hidden)][::-1]))
