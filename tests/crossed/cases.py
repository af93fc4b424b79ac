"""From a seed to a case: one row of each axis."""

import random
from types import SimpleNamespace
from typing import NamedTuple

import fmm_backends as fmm
from tests.crossed import data, internals
from tests.crossed.calls import CALLS, FRAMEWORKS
from tests.crossed.memory import LAYOUTS, WRITABLE

# The ranges of m, k and n. Zero blocks count from 128, and a proof needs a long inner axis.
SIZES = {
    "tiny": ((0, 9), (0, 9), (0, 9)),
    "thin": ((1, 3), (20, 300), (20, 200)),
    "small": ((10, 70), (10, 140), (10, 70)),
    "medium": ((128, 200), (128, 420), (128, 200)),
    "large": ((250, 330), (250, 330), (250, 330)),
    "long": ((64, 80), (600, 1400), (64, 80)),
    "longest": ((8, 30), (4000, 6000), (8, 30)),
    "broad": ((150, 260), (1400, 2200), (150, 260)),
    "one tile": ((1, 40), (90, 420), (1, 40)),
}

_FAST_RULES = [rule for rule in fmm.rules().values() if rule.rank < 27]
_STRASSEN = fmm.rules()["strassen"]


def _uneven(rng):
    kinds = [None, fmm.Tree(_STRASSEN), fmm.Tree(rng.choice(_FAST_RULES))]
    return fmm.Tree(_STRASSEN, rng.choices(kinds, k=7))


TREES = {
    "planned": lambda _: {},
    **{f"levels={n}": lambda _, n=n: {"levels": n} for n in range(4)},
    "any rule": lambda rng: {"tree": fmm.Tree(rng.choice(_FAST_RULES))},
    "two rules": lambda rng: {"tree": fmm.Tree.uniform([rng.choice(_FAST_RULES), _STRASSEN])},
    "uneven": lambda rng: {"tree": _uneven(rng)},
}


def _weighted(rows, **weights):
    return {row: weights.get(str(row).replace(" ", "_"), 1) for row in rows}


_NAMED = ["none", "outside", "inside", "outside-inside", "inside-outside", "repeated"]
_SCALINGS = ["auto", *_NAMED, fmm.Scaling(exact=True), fmm.Scaling("inside", steps=3, exact=True)]
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]

# Each axis maps its rows to their weights; only a theme gets a row of weight 0.
# Those in POLICY are arguments of `Policy`.
POLICY = {
    "accuracy": {"accurate": 5, "proved": 2, "balanced": 2, "fast": 3},
    "engine": {"auto": 6, "native": 2, "blas": 2, "portable": 1, "triton": 0},
    "kernel": {"auto": 5, "plain": 1, "paired": 3, "split": 0},
    "scaling": _weighted(_SCALINGS, auto=16),
    "max_workspace": {None: 14, 1 << 20: 0.5, 2 << 20: 3, 3 << 20: 2},  # it comes in 2 MiB pages
    "max_growth": {None: 19, 3: 1},
}
SETTING = POLICY | {
    "tree": _weighted(TREES, planned=4) | {"levels=1": 4, "levels=2": 3},
    "machine": _weighted(internals.MACHINES),
    "instruction_set": _weighted(internals.INSTRUCTION_SETS),
    "dtype": {"float32": 24, "float64": 10, "complex64": 8, "complex128": 2}
    | {"float16": 5, "bfloat16": 5, **_weighted([*_INTEGERS, "bool"])},
    "size": _weighted(
        SIZES, small=2, medium=9, large=0.5, long=3, longest=2, broad=0.2, one_tile=0
    ),
    "sides": {"different": 6, "m = n": 3, "k = n": 0.5, "m = k": 0.5, "square": 0.5},
    "batch": {((), ()): 12, ((2,), (2,)): 2, ((3,), ()): 1, ((), (2,)): 1, ((2, 1), (2,)): 0.5},
}
DATA = {
    "entries": _weighted(data.ENTRIES, Gaussian=6, positive=3, disjoint=3),
    "structure": {"none": 5, "diagonal": 1}
    | dict.fromkeys(data.ZEROS, 1)
    | dict.fromkeys(data.SQUARE, 3),
    "repeats": _weighted(data.REPEATS, none=8),
    "spoil": _weighted(data.SPOILS, none=18, entry=4),
    "a_layout": _weighted(LAYOUTS, C=6, Fortran=6),
    "b_layout": _weighted(LAYOUTS, C=6, Fortran=6),
    "out_layout": _weighted(WRITABLE, C=3, Fortran=3),
    "bias_layout": _weighted(LAYOUTS, C=3, Fortran=3),
    "bias_axes": {"mn": 3, "n": 2, "m1": 1, "": 1},
    "sharing": {"nothing": 6, "out and a": 1, "out and b": 1, "a and b": 2},
    "alpha": {1: 3, -1: 1, 2: 1, 0.3: 2, 0.5 - 1.5j: 3},
    "beta": {1: 3, 0: 1, -3: 1, 0.7: 2, 1j: 2},
}
AXES = SETTING | DATA

_FLOATS = {"dtype": [name for name in AXES["dtype"] if not data.is_integer(name)]}
_SHALLOW = {"tree": ["planned", "levels=1", "levels=2", "any rule"]}
_DIAGONAL = (
    {"dtype": ["float32", "float64"], "sides": ["k = n", "m = k", "square"], "size": ["large"]}
    | {"structure": ["diagonal"], "accuracy": ["accurate", "proved"], "batch": [((), ())]}
    | {"tree": ["levels=0", "levels=1"], "engine": ["auto", "blas"]}
)
_ON_TRITON = {"engine": ["triton"], "kernel": ["auto"], "size": ["tiny", "medium", "one tile"]}


class Theme(NamedTuple):
    """It allows `only` some rows of some axes, so that rare `routes` are taken often."""

    only: dict
    routes: str
    frameworks: tuple = ("numpy", "torch", "jax")


THEMES = {
    "any": Theme({}, "native, framework, classical"),
    "engines": Theme(_FLOATS | _SHALLOW | {"engine": ["blas", "portable"]}, "blas, portable"),
    "dtypes": Theme(
        {"dtype": [name for name in AXES["dtype"] if name not in ("float32", "float64")]},
        "integer, half, complex",
    ),
    "batches": Theme(
        {"batch": [x for x in AXES["batch"] if any(x)], "size": ["tiny", "thin", "small", "long"]}
        | {"entries": ["graded batch"], "scaling": ["auto"], "accuracy": ["accurate", "fast"]},
        "batched",
    ),
    "planned": Theme(
        _FLOATS
        | {"tree": ["planned"], "engine": ["auto"], "kernel": ["auto"], "size": ["medium"]}
        | {"max_workspace": [None], "machine": ["good kernel", "good BLAS"]}
        | {"structure": ["none", "triangular", "symmetric"]},
        "planned native, planned blas, planned paired",
    ),
    "zeros": Theme(
        _FLOATS
        | _SHALLOW
        | {"size": ["medium"], "structure": list(data.ZEROS), "engine": ["auto", "native"]}
        | {"accuracy": ["accurate", "fast"]},
        "zero blocks, fast part, not finite",
    ),
    "symmetric": Theme(
        _FLOATS | {"sides": ["m = n"], "structure": list(data.SQUARE), "entries": data.BALANCED},
        "one triangle, mirrored",
    ),
    "weighted": Theme(
        {"dtype": ["float32", "float64"], "sides": ["m = n"], "structure": ["weighted"]}
        | {"entries": data.BALANCED, "size": ["medium", "long"]},
        "one triangle",
    ),
    "diagonal": Theme(
        _DIAGONAL,
        "diagonal split",
    ),
    "diagonal and more": Theme(
        _DIAGONAL | {"entries": ["graded lines", "graded inside", "positive", "disjoint"]},
        "diagonal scaled, diagonal repaired",
    ),
    "activations": Theme(
        {"dtype": ["float32", "float64"], "size": ["broad"], "sides": ["different"]}
        | {"tree": ["planned"], "engine": ["auto"], "kernel": ["auto"], "scaling": ["auto"]}
        | {"accuracy": ["accurate"], "max_workspace": [None], "machine": ["level", "good kernel"]}
        | {
            "entries": ["activations", "ReLU by Gaussian"],
            "structure": ["none"],
            "batch": [((), ())],
        },
        "clipped",
    ),
    "offsets": Theme(
        {"dtype": ["float32", "float64", "complex64"], "size": ["broad"], "sides": ["different"]}
        | {"tree": ["planned"], "engine": ["auto"], "accuracy": ["accurate"], "scaling": ["auto"]}
        | {"entries": ["offset lines"], "structure": ["none"], "batch": [((), ())]},
        "untypical",
    ),
    "equal lines": Theme(
        _FLOATS
        | {
            "accuracy": ["accurate", "proved"],
            "size": ["medium", "long"],
            "repeats": ["some", "many"],
        }
        | {"tree": ["planned", "levels=0", "levels=1", "any rule"], "spoil": ["none", "entry"]},
        "equal lines",
    ),
    "whole": Theme(
        _FLOATS
        | {"accuracy": ["accurate", "proved"], "size": ["medium", "long"], "spoil": ["none"]}
        | {"entries": ["whole", "on a grid", "on grids", "some whole lines"]},
        "whole",
    ),
    "slabs": Theme(
        {"call": ["einsum", "einsum out="], "size": ["broad"], "max_workspace": [2 << 20, 3 << 20]}
        | {"tree": ["planned", "levels=1"], "batch": [((), ()), ((2,), ())]},
        "slabs",
        ("numpy",),
    ),
    "highest": Theme(
        {"call": ["HIGHEST", "jit HIGHEST"], "accuracy": ["balanced", "fast"], "size": ["long"]}
        | {"dtype": ["float32", "complex64"], "tree": ["levels=1"], "engine": ["auto"]},
        "estimated, at risk",
        ("jax",),
    ),
    "guarded": Theme(
        _FLOATS
        | {"accuracy": ["accurate", "proved"], "size": ["long", "longest"]}
        | {"tree": ["levels=1", "levels=2", "levels=3", "any rule"], "structure": ["none"]},
        "proved, estimated, lowered, repaired, at risk",
    ),
    "paired": Theme(
        _FLOATS | {"kernel": ["paired"], "engine": ["auto"], "size": ["small", "medium", "long"]},
        "paired alone, paired leaves, paired and guarded, unpaired",
    ),
    "triangles": Theme(
        _FLOATS
        | {"kernel": ["paired"], "engine": ["auto"], "size": ["medium", "long"], "sides": ["m = n"]}
        | {"structure": list(data.SQUARE), "entries": ["Gaussian", "positive", "graded lines"]},
        "paired triangle",
    ),
    "range": Theme(_FLOATS | {"entries": ["huge", "tiny", "lopsided"]}, "overflow, scaled"),
    "limited": Theme(
        {"max_workspace": [x for x in AXES["max_workspace"] if x], "size": ["medium"]}
        | {"tree": ["levels=2", "levels=3", "two rules"], "engine": ["auto", "blas"]},
        "no room, limited",
    ),
    "deep": Theme(
        {"tree": ["levels=3", "two rules", "uneven"], "accuracy": ["balanced", "fast"]}
        | {"size": ["tiny", "thin", "small"], "engine": ["auto", "blas"]},
        "three levels",
    ),
    "twin": Theme(
        {"kernel": ["split"], "engine": ["auto", "portable"], "dtype": ["float32", "complex64"]}
        | {"tree": ["planned", "levels=0", "levels=1"], "size": ["tiny", "medium", "one tile"]},
        "twin, twin redone, twin leaves",
    ),
    "pieces": Theme(
        _ON_TRITON | {"tree": ["planned"], "dtype": ["float32", "complex64"]},
        "pieces, pieces redone, pieces complex",
        ("triton",),
    ),
    "mirrored pieces": Theme(
        _ON_TRITON
        | {"tree": ["planned"], "dtype": ["float32"], "sides": ["m = n"], "entries": data.BALANCED}
        | {"structure": list(data.SQUARE), "batch": [((), ()), ((2,), (2,))]},
        "pieces triangle",
        ("triton",),
    ),
    "device levels": Theme(
        _ON_TRITON
        | {"tree": ["levels=1", "any rule"], "size": ["tiny", "small", "one tile"]}
        | {"batch": [((), ()), ((2,), (2,))], "max_growth": [None]},
        "levels on pieces, levels on torch",
        ("triton",),
    ),
}


class Case(SimpleNamespace):
    """The row of each axis, with the `name`, `framework`, `call`, `shape` and `policy`.

    `promise` is the policy whose promise the call must keep.
    """

    def __str__(self):
        rows = (
            f"  {x} = {y!r}" for x, y in vars(self).items() if x not in (*POLICY, "name", "promise")
        )
        return "\n".join([f'make fuzz CASE="{self.name}"', *rows])


def draw(framework, theme, seed):
    """Each axis has a generator of its own, so a new one leaves the others' choices alone."""
    case = Case(name=f"{framework} {theme} {seed}", framework=framework)
    library, wanted = FRAMEWORKS[framework], THEMES[theme].only

    def generator(axis):
        run = seed if axis in DATA else seed // library.sharing
        return random.Random(f"{framework} {theme} {run} {axis}")

    calls = CALLS[framework]
    case.call = generator("call").choice(
        [x for x in wanted.get("call", calls) if _agree(calls[x].only, wanted)]
    )
    call = calls[case.call]
    for axis, weights in AXES.items():
        limits = (only.get(axis, weights) for only in (library.only | call.only, wanted))
        allowed = set(weights).intersection(*limits)
        rows = [x for x in weights if x in allowed and _fits(case, call, axis, x)]
        odds = [weights[x] or 6 * (axis in wanted) for x in rows]
        setattr(case, axis, generator(axis).choices(rows, odds)[0])
    case.shape = _shape(generator("shape"), case)
    case.beta *= call.adds
    options = {name: getattr(case, name) for name in POLICY}
    case.policy = fmm.Policy(**options, **TREES[case.tree](generator("rules")))
    case.promise = case.policy.entrywise() if call.entrywise else case.policy
    return case


def _agree(one, other):
    return all(set(one[axis]) & set(other[axis]) for axis in one.keys() & other.keys())


def _fits(case, call, axis, row):
    """Whether a row makes sense with those of the earlier axes."""
    match axis:
        case "structure":
            return row not in data.SQUARE or _may_mirror(case)
        case "a_layout" | "bias_layout":
            return row in WRITABLE or axis != f"{call.writes}_layout"
        case "sharing" if row == "a and b":
            return _may_mirror(case) and case.batch[0] == case.batch[1]
        case "sharing" if row != "nothing":
            return call.writes == "out" and case.batch[0] == case.batch[1]
        case "alpha" | "beta" if not call.adds:
            return row == 1
        case "alpha" | "beta" if data.is_integer(case.dtype):
            return isinstance(row, int) and (row >= 0 or "u" not in case.dtype)
        case "alpha" | "beta":
            return not isinstance(row, complex) or "complex" in case.dtype
    return True


def _may_mirror(case):
    return case.sides == "m = n" and case.entries in data.BALANCED


def _shape(rng, case):
    m, k, n = (rng.randint(*ends) for ends in SIZES[case.size])
    if rng.random() < 0.5:
        m, n = n, m
    shapes = {"different": (m, k, n), "m = n": (m, k, m), "k = n": (m, n, n), "m = k": (m, m, n)}
    return shapes.get(case.sides, (m, m, m))
