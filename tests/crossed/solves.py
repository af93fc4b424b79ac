"""The crossed test of factorisations and solves, whose reference is the library itself.

Each case runs with and without a scope, on equal memory. Errors, warnings, dtypes, strides, pivots
and what is overwritten must be the same. The matrices are well conditioned, so the values must be
close too; `tests/linalg` holds harder ones to the bounds.
"""

import random
import warnings
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

import fmm_backends as fmm
from tests.crossed import internals
from tests.crossed.calls import FRAMEWORKS
from tests.crossed.cases import Case
from tests.crossed.memory import FORWARD, LAYOUTS, POISON, Memory, poisoned
from tests.crossed.solve_calls import CALLS

_LAYOUTS = dict.fromkeys((x for x in LAYOUTS if "broadcast" not in x), 1) | {"C": 8, "Fortran": 8}
AXES = {
    "accuracy": {"accurate": 3, "proved": 1, "balanced": 1, "fast": 2},
    "method": {"": 3, "levels=1": 2, "levels=2": 1, "paired": 2},
    "verify": {False: 7, True: 1},
    "max_workspace": {None: 18, 1000: 1, 4 << 20: 1},
    "instruction_set": dict.fromkeys(internals.INSTRUCTION_SETS, 1),
    "blocks": {(1, 1, 1): 0.5, (20, 9, 30): 3, (64, 40, 50): 3, (288, 96, 576): 2},
    "dtype": {"float32": 10, "float64": 10, "complex64": 0.5},
    "b_dtype": {"same": 14, "float32": 1, "float64": 1},
    "size": {(0, 9): 2, (10, 70): 4, (71, 220): 3},
    "columns": {(0, 2): 2, (3, 130): 5, "vector": 1},
    "batch": {((), ()): 12, ((2,), (2,)): 2, ((3,), ()): 1, ((), (2,)): 1, ((2, 1), (2,)): 1},
    "a_layout": _LAYOUTS,
    "b_layout": _LAYOUTS,
    "unused": {"mirror": 1, "rubbish": 2, "NaN": 1},
    "spoil": {"none": 22, "NaN": 1, "Inf": 1, "NaN in b": 1, "zero row": 1, "zero column": 1},
}
_ONLY = {
    "torch": {"a_layout": FORWARD, "b_layout": FORWARD},
    "jax": {"a_layout": ["C"], "b_layout": ["C"], "batch": [((), ()), ((2,), (2,))]},
}
_METHODS = {"": {}, "levels=1": {"levels": 1}, "levels=2": {"levels": 2}}
_METHODS["paired"] = {"kernel": "paired"}

ROUTES = {
    "solves": lambda record: record.engine == "native",
    "solves, levels": lambda record: record.levels,
    "solves, paired": lambda record: record.kernel == "paired",
    "solves, batched": lambda record: record.engine == "native" and record.batch > 1,
    "solves, tall": lambda record: "Gram" in record.reason,
    "solves, unusual": lambda record: "NaN" in record.reason or "definite" in record.reason,
}


def draw(library, seed):
    case, rng = Case(name=f"solves {library} {seed}", library=library), random.Random(seed)
    case.call = [*CALLS[library]][seed % len(CALLS[library])]
    for axis, weights in AXES.items():
        rows = [x for x in weights if x in _ONLY.get(library, {}).get(axis, weights)]
        setattr(case, axis, rng.choices(rows, [weights[x] for x in rows])[0])
    case.n = rng.randint(*case.size)
    if "svd" in case.call or case.call == "pinv":  # on which LAPACK's SVD may never return
        case.spoil = case.spoil.replace("Inf", "NaN")
    case.band = rng.choice([1, 8 << 20])
    case.flags = [rng.random() < 0.5 for _ in range(4)]
    options = {"verify": case.verify, "max_workspace": case.max_workspace}
    case.policy = fmm.Policy(case.accuracy, engine="native", **options, **_METHODS[case.method])
    return case


def _matrix(rng, case):
    """Its condition number is under 10, and its pivots are clear."""
    kind, n = CALLS[case.library][case.call].matrix, case.n
    if kind == "tall":
        return _spoilt(rng, case, _tall(rng, case))
    m = int(rng.integers(n // 2, 2 * n + 1)) if kind == "oblong" and case.flags[3] else n
    a = rng.uniform(-1, 1, (*case.batch[0], m, n)) / (4 * max(1, n) ** 0.5)
    if kind in ("definite", "symmetric"):
        a = (a + a.mT) / 2
    a += np.eye(m, n)
    if kind in ("general", "oblong"):
        a = a[..., rng.permutation(m), :] * rng.choice([-1, 1], n)
    a = _spoilt(rng, case, a)
    if kind in ("definite", "triangle", "unit") and case.unused != "mirror":
        is_unused = ~np.tri(n, k=-(kind == "unit"), dtype=bool)
        is_unused = is_unused if case.flags[0] else is_unused.T
        a = np.where(is_unused, np.nan if case.unused == "NaN" else 1e6, a)
    return a


def _tall(rng, case):
    """Its singular values are evenly spaced from 1 to 9, or so near 1 that one pass will do."""
    batch, n = case.batch[0], case.n // 3
    u = np.linalg.qr(rng.standard_normal((*batch, case.n, n)))[0]
    v = np.linalg.qr(rng.standard_normal((*batch, n, n)))[0]
    return u * np.linspace(9 if case.flags[3] else 1.4, 1, n) @ v


def _spoilt(rng, case, a):
    place = tuple(rng.integers(x or 1) for x in a.shape)
    if a.size and case.spoil in ("NaN", "Inf"):
        a[place] = float(case.spoil)
    elif a.size and case.spoil.startswith("zero"):
        (a if "row" in case.spoil else a.mT)[..., place[-1] % min(a.shape[-2:]), :] = 0
    return a


def _operands(case, memory):
    rng = np.random.default_rng([*case.name.encode()])
    a, is_vector = _matrix(rng, case), case.columns == "vector"
    if is_vector and case.library in ("numpy", "scipy"):
        b = rng.standard_normal(case.n)
    else:
        count = 1 if is_vector else rng.integers(case.columns[0], case.columns[1] + 1)
        b = rng.standard_normal((*case.batch[1], case.n, count))
    if case.spoil == "NaN in b" and b.size:
        b.flat[rng.integers(b.size)] = np.nan
    b_dtype = case.dtype if case.b_dtype == "same" else case.b_dtype
    for values, dtype, layout in ((a, case.dtype, case.a_layout), (b, b_dtype, case.b_layout)):
        x = memory.allocate(np.atleast_2d(values).shape, dtype, layout, POISON)
        x[...] = values
        yield x[0] if values.ndim == 1 else x


class Outcome(NamedTuple):
    error: tuple
    warned: list
    results: list
    inputs: list
    is_intact: bool


def _outcome(case, scope):
    framework, memory = FRAMEWORKS.get(case.library, FRAMEWORKS["numpy"]), Memory()
    inputs, error, results = [*_operands(case, memory)], (), []
    memory.snapshot()
    with warnings.catch_warnings(record=True, action="always") as caught, framework.context():
        views = [*map(framework.view, inputs)]
        try:
            with scope:
                result = CALLS[case.library][case.call].run(*views, *case.flags)
                results = [*(result if isinstance(result, tuple | list) else [result])]
                results = [(type(x), framework.to_numpy(x)) for x in results]
        except Exception as raised:
            error = type(raised), str(raised)
    warned = [(x.category, str(x.message), x.filename) for x in caught]
    return Outcome(error, warned, results, inputs, memory.is_intact(None))


class _Scope:
    def __init__(self, policy):
        self._switch = fmm.enable(policy)

    def __enter__(self):
        self.report = self._switch.__enter__()

    def __exit__(self, *error):
        self._switch.__exit__(*error)


def run(case):
    """Returns the names of the routes that it took. A failure says how to repeat it."""
    theirs, scope = _outcome(case, nullcontext()), _Scope(case.policy)
    with (
        internals.pretending("level", case.instruction_set),
        internals.blocks(*case.blocks),
        internals.bands(case.band),
        poisoned(),
    ):
        ours = _outcome(case, scope)
    records = scope.report.linalg
    try:
        _compare(case, ours, theirs)
    except Exception as error:
        error.add_note("\n  route: ".join([str(case), *(x.reason for x in records)]))
        raise
    return {name for name, is_taken in ROUTES.items() if any(map(is_taken, records))}


def _compare(case, ours, theirs):
    assert (ours.error, ours.warned) == (theirs.error, theirs.warned)
    assert ours.is_intact or not theirs.is_intact, "an input has changed"
    for (kind, x), (expected, y) in zip(ours.results, theirs.results, strict=True):
        assert (kind, x.shape, x.dtype) == (expected, y.shape, y.dtype)
        if x.size and case.library != "jax":
            assert _steps(x) == _steps(y)
        shares = [[np.shares_memory(z, w) for w in v.inputs] for z, v in ((x, ours), (y, theirs))]
        assert shares[0] == shares[1]
        _require_close(case, x, y)
    for x, y in zip(ours.inputs, theirs.inputs, strict=True):
        _require_close(case, x, y)


def _steps(x):
    return [stride for stride, n in zip(x.strides, x.shape, strict=True) if n > 1]


def _require_close(case, x, y):
    """Each side has a backward error of 3·n·u, a fast rule some more, and the condition is 10."""
    if x.dtype.kind in "iu":
        assert np.array_equal(x, y)
        return
    is_finite = np.isfinite(y)
    assert np.array_equal(x[~is_finite], y[~is_finite], equal_nan=True)
    is_single = "float32" in (case.dtype, case.b_dtype) or case.dtype == "complex64"
    tolerance = 30 * (case.n + 1) * np.finfo("f" if is_single else "d").eps
    if "svd" in case.call and x.ndim > len(case.batch[0]) + 1:
        tolerance *= case.n  # a vector turns by the error over the gap between its values
        if is_single or (case.library == "scipy" and not case.flags[2]):
            x, y = abs(x), abs(y)  # the library's own signs then change with an entry's last bit
    x, y = x[is_finite], y[is_finite]
    scale = abs(y[abs(y) != 1e6]).max(initial=1 if "slogdet" in case.call else 0)
    assert (abs(x - y) <= tolerance * scale).all(), f"they differ by {abs(x - y).max()}"
