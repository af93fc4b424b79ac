"""The engine's loops against exact references, on every instruction set."""

import itertools

import ml_dtypes
import numpy as np
import pytest

from fmm_backends import Tree, rules
from fmm_backends.core import summation
from fmm_backends.core.kernels import LIBRARY, PLAIN
from fmm_backends.core.planner.method import Method
from fmm_backends.core.planner.schedule import flatten
from fmm_backends.core.rules.known_rules import classical
from fmm_backends.core.scaling import Factors
from fmm_backends.core.scanner import ArrayScanner, Cut, Leaves, Limits
from fmm_backends.engines.portable import product as portable
from fmm_backends.engines.staged import grouping, native
from tests.support import unaligned

pytestmark = pytest.mark.usefixtures("isa")

STRASSEN = rules()["strassen"]
ONE, TWO = (Method(Tree.balanced(STRASSEN, levels)) for levels in (1, 2))
MIXED = Tree(STRASSEN, [None, ONE.tree, Tree(classical(3, 1, 2)), *[Tree(rules()["winograd"])] * 4])
FLOATS = pytest.mark.parametrize("dtype", ["float32", "float64"])

LAYOUTS = {
    "transposed": lambda x: np.asfortranarray(x),
    "reversed": lambda x: x[::-1, ::-1].copy()[::-1, ::-1],
    "rows reversed": lambda x: x[::-1].copy()[::-1],
    "stepped": lambda x: x.repeat(2, 0).repeat(3, 1)[::2, ::3],
    "stepped columns": lambda x: np.asfortranarray(x.repeat(2, 0))[::2],
    "offset": lambda x: np.pad(x, 1, constant_values=np.nan)[1:-1, 1:-1],
    "unaligned": unaligned,
}


def integers(*shape, dtype="float64", seed=0):
    return np.random.default_rng([seed, *shape]).integers(-4, 5, shape).astype(dtype)


def exact(a, b):
    return a.astype(np.int64) @ b.astype(np.int64)


def run(method, a, b, threads=2, dtype=None, order="C", **options):
    """The product, written in the middle of a frame that must stay as it is."""
    frame = np.full((a.shape[0] + 2, b.shape[1] + 2), 77, dtype or a.dtype, order=order)
    c = frame[1:-1, 1:-1]
    c[...] = np.nan if c.dtype.kind in "fc" else 55
    native.multiply(method, a, b, c, threads, **options)
    result = c.copy()
    c[...] = 77
    assert (frame == 77).all()
    return result


@FLOATS
@pytest.mark.parametrize("levels", range(4))
def test_odd_edges_are_exact(dtype, levels):
    method = Method(Tree.balanced(STRASSEN, levels))
    for m, k, n in itertools.product([0, 1, 2, 3, 7, 17, 33], repeat=3):
        a, b = integers(m, k, dtype=dtype), integers(k, n, dtype=dtype, seed=1)
        assert np.array_equal(run(method, a, b), exact(a, b)), (m, k, n)


@pytest.mark.parametrize(
    "shape", [(70, 1100, 530), (8300, 40, 50), (30, 1030, 4300), (4200, 1030, 9), (21, 2100, 110)]
)
@pytest.mark.parametrize(
    ("dtype", "orders"), [("f4", "CCC"), ("f8", "FFF"), ("f8", "CFC"), ("f4", "FCF")]
)
def test_shapes_that_span_several_blocks(dtype, shape, orders):
    m, k, n = shape
    a, b = integers(m, k, dtype=dtype), integers(k, n, dtype=dtype)
    a, b = np.asarray(a, order=orders[0]), np.asarray(b, order=orders[1])
    expected = a.astype(float) @ b.astype(float)  # exact, since the entries are small integers
    for method in (Method(Tree.leaf()), ONE):
        assert np.array_equal(run(method, a, b, order=orders[2]), expected)


@pytest.mark.parametrize("tree", [*map(Tree, rules().values()), MIXED], ids=repr)
def test_every_tree_agrees_with_the_portable_engine(tree):
    a, b = integers(37, 53), integers(53, 61)
    assert np.array_equal(run(Method(tree), a, b), exact(a, b))
    assert np.array_equal(portable.recurse(tree, a, b), exact(a, b))


@FLOATS
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(45, 83, 71), (13, 2101, 201)])
def test_views_give_the_bits_of_their_copies(dtype, layout, shape):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal(shape[:2], dtype), rng.standard_normal(shape[1:], dtype)
    factors = Factors(*(rng.uniform(0.5, 2, size).astype(dtype) for size in shape))
    view = LAYOUTS[layout]
    for options in ({}, {"factors": factors}):
        expected = run(TWO, a, b, **options)
        assert np.array_equal(run(TWO, view(a), b, **options), expected)
        assert np.array_equal(run(TWO, a, view(b), order="F", **options), expected)


@pytest.fixture
def grouped(monkeypatch):
    """Makes the engine walk so many levels, in steps of at most so many rows and columns."""

    def force(walked, side=1 << 12, pieces=1 << 6):
        def choose(tree, work, *_):
            piece = summation.piece(-(-work.shape[1] // tree.grid[1]))
            buffered = not work.sums_in_c and (walked > 0 or work.products > 1)
            depth = piece * (min(pieces, 3) if work.packed else 3)
            step = min(side, 80), depth, min(side, 80)
            return grouping.Grouping(walked, step, piece, buffered, 0, 0, 0, 0)

        monkeypatch.setattr(grouping, "choose", choose)

    return force


@pytest.mark.parametrize("tree", [TWO.tree, MIXED], ids=["balanced", "mixed"])
@pytest.mark.parametrize("walked", range(3))
@pytest.mark.parametrize("kernel", [PLAIN, LIBRARY], ids=["native", "blas"])
@pytest.mark.parametrize("dtype", ["float32", "float16", "complex128"])
def test_every_grouping_is_exact(grouped, tree, walked, kernel, dtype):
    grouped(walked, side=16)
    a, b, bias = (integers(*s, dtype=dtype) for s in ((83, 50), (50, 99), (99,)))
    method = Method(tree, 3 if a.dtype.kind == "c" else 1, kernel)
    expected = 2 * exact(a.real, b.real)
    for order in "CF":
        options = {"alpha": 2, "beta": -1, "bias": bias}
        c = run(method, np.asarray(a, order=order), b, order=order, **options)
        assert np.array_equal(c, expected - bias)


@pytest.mark.parametrize("walked", range(2))
def test_the_size_of_the_steps_does_not_change_the_bits(grouped, walked):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((70, 2500), "f4"), rng.standard_normal((2500, 90), "f4")
    results = []
    for side, pieces in ((80, 3), (16, 3), (32, 1), (16, 2)):
        grouped(walked, side, pieces)
        results.append(run(ONE, a, b))
    assert all(np.array_equal(c, results[0]) for c in results)
    assert abs(results[0] - a @ b).max() < 1e-3


@pytest.mark.parametrize("walked", range(3))
@pytest.mark.parametrize("in_place", [False, True])
def test_the_bias_is_added_once(grouped, walked, in_place):
    grouped(walked)
    rng = np.random.default_rng(0)
    a, b, bias = rng.standard_normal((3, 64, 64), "f4")
    bias *= 2e4
    expected, c = run(TWO, a, b) + bias, bias if in_place else np.empty_like(bias)
    native.multiply(TWO, a, b, c, 2, beta=1, bias=bias)
    assert np.array_equal(c, expected)


@pytest.mark.parametrize("walked", range(3))
@pytest.mark.parametrize("dtype", [np.float16, ml_dtypes.bfloat16])
def test_half_precision_is_rounded_once(grouped, walked, dtype):
    grouped(walked, side=16)
    a, b, bias = np.random.default_rng(0).standard_normal((3, 90, 90)).astype(dtype)
    wide = run(TWO, a, b, dtype="f4", beta=1, bias=bias.astype("f4"))
    assert np.array_equal(run(TWO, a, b, beta=1, bias=bias), wide.astype(dtype))


@pytest.mark.parametrize("dtype", [np.float16, ml_dtypes.bfloat16])
def test_every_tie_and_its_neighbours_round_as_numpy_rounds_them(dtype):
    upper = np.arange(1 << 20, dtype=np.uint32) << 12
    values = np.stack([upper - 1, upper, upper + 1]).view(np.float32).reshape(1, -1)
    c = run(Method(Tree.leaf()), np.ones((1, 1), "f4"), values, dtype=dtype)
    with np.errstate(all="ignore"):
        assert np.array_equal(c.astype("f4"), values.astype(dtype).astype("f4"), equal_nan=True)


def test_sums_of_more_blocks_than_are_read_at_once(grouped):
    grouped(5, side=16)
    a, b = integers(33, 70), integers(70, 35)
    assert np.array_equal(run(Method(Tree.balanced(STRASSEN, 5)), a, b), exact(a, b))


def test_broadcast_operands():
    a, b = np.broadcast_to(integers(1, 50), (40, 50)), np.broadcast_to(integers(50, 1), (50, 60))
    assert np.array_equal(run(TWO, a, b), exact(a, b))


@FLOATS
def test_thread_count_does_not_change_the_bits(dtype):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((420, 1300), dtype), rng.standard_normal((1300, 500), dtype)
    expected = run(ONE, a, b, threads=1)
    for threads in (2, 3, 7):
        assert np.array_equal(run(ONE, a, b, threads), expected)


@FLOATS
@pytest.mark.parametrize("shape", [(), (40,), (30, 1), (30, 40)])
@pytest.mark.parametrize("order", "CF")
def test_alpha_beta_and_bias(dtype, shape, order):
    a, b, bias = (integers(*s, dtype=dtype) for s in ((30, 1100), (1100, 40), shape))
    c = run(ONE, a, b, order=order, alpha=2, beta=3, bias=np.asarray(bias))
    assert np.array_equal(c, 2 * exact(a, b) + 3 * bias)


def test_the_bias_may_be_the_output():
    a, b, c = integers(30, 20), integers(20, 40), integers(30, 40)
    expected = exact(a, b) - 2 * c
    native.multiply(TWO, a, b, c, 2, beta=-2, bias=c)
    assert np.array_equal(c, expected)


@FLOATS
def test_factors_cancel_exactly(dtype):
    a, b = integers(45, 83, dtype=dtype), integers(83, 71, dtype=dtype)
    r, d, s = (2.0 ** (7 * integers(size, dtype=dtype)) for size in (45, 83, 71))
    c = run(TWO, r[:, None] * a / d, d[:, None] * b * s, factors=Factors(r, d, s))
    assert np.array_equal(c, r[:, None] * exact(a, b) * s)


@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
@pytest.mark.parametrize("products", [3, 4])
@pytest.mark.parametrize("conjugate", [(False, False), (True, False), (False, True)])
def test_complex(dtype, products, conjugate):
    a, b, bias = (
        (integers(*s) + 1j * integers(*s, seed=1)).astype(dtype)
        for s in ((35, 1070), (1070, 43), (43,))
    )
    x, y = (z.conj() if flag else z for z, flag in zip((a, b), conjugate, strict=True))
    options = {"alpha": 2 - 1j, "beta": 3, "bias": bias, "conjugate": conjugate}
    for order, layout in (("C", "offset"), ("F", "transposed"), ("C", "stepped")):
        c = run(Method(ONE.tree, products), LAYOUTS[layout](a), b, order=order, **options)
        assert np.array_equal(c, (2 - 1j) * (x @ y) + 3 * bias)


@pytest.mark.parametrize("dtype", [np.float16, ml_dtypes.bfloat16])
def test_every_half_precision_value_widens_exactly(dtype):
    values = np.arange(1 << 16, dtype=np.uint16).view(dtype)[None, :]
    c = run(Method(Tree.leaf()), np.ones((1, 1), dtype), values, dtype=np.float32)
    assert np.array_equal(c, values.astype(np.float32), equal_nan=True)


@pytest.mark.parametrize("dtype", [f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)])
@pytest.mark.parametrize("bits", [2, 12, 22, 64])
def test_integers_wrap_in_whichever_working_type_is_chosen(dtype, bits):
    rng, info = np.random.default_rng(0), np.iinfo(dtype)
    low, high = max(info.min, -(2**bits)), min(info.max, 2**bits)
    a, b = (rng.integers(low, high, s, dtype, endpoint=True) for s in ((33, 90), (90, 57)))
    c = run(TWO, a, b, working=native.exact_working_dtype(a, b, TWO, 2))
    assert np.array_equal(c, a @ b)


@FLOATS
@pytest.mark.parametrize("layout", ["transposed", "stepped", "offset", "unaligned"])
@pytest.mark.parametrize("is_scaled", [False, True])
def test_the_passes_agree_with_the_portable_ones(dtype, layout, is_scaled):
    x = LAYOUTS[layout](integers(301, 1100, dtype=dtype))
    (ours,), _ = native.operands(x, x.T, 2)
    scale = tuple(2.0 ** -(integers(n, dtype=dtype) % 3) for n in x.shape) if is_scaled else None
    leaves, one = Leaves(flatten(TWO.tree).a, 4), np.ones((), dtype)
    energies = ArrayScanner(x).totals(scale, Cut(550, 64)).energies
    for ask in (
        lambda scanner: scanner.moments(scale),
        lambda scanner: scanner.totals(scale, Cut(1100, 64), clip=True),
        lambda scanner: scanner.totals(scale, Cut(138, 16)),
        lambda scanner: scanner.totals(scale, Cut(275, 32), leaves=leaves),
        lambda scanner: scanner.repeats(
            scale, range(3, 1100, 80), Limits(2 * one, one / 8, 2 * one)
        ),
        lambda scanner: scanner.flat(scanner.totals(scale, Cut(138, 16)), 12.0),
        lambda x: [x.take([7, 300], None), x.take([5], [0, 9]), x.take(None, [3])],
    ):
        np.testing.assert_equal(ask(ours), ask(ArrayScanner(x)))
    how = np.ascontiguousarray(energies), 8 * one, PLAIN.by_segment(550, 64, True)
    np.testing.assert_allclose(
        ours.norms(*how), ArrayScanner(x).norms(*how), 64 * np.finfo(dtype).eps
    )


@FLOATS
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("value", "grid"), [(0.5, 0.5), (-3 * 2.0**-90, 2.0**-90), (2.0**90, 4)])
def test_one_entry_sets_the_grid_of_its_line(dtype, order, value, grid):
    x = np.asarray(4 * integers(300, 1101, dtype=dtype), order=order)
    x[:, 0], x[7], x[299, 1100] = 4, 0, value
    head = np.where(np.arange(300) == 7, np.inf, 4)
    with np.errstate(divide="ignore"):
        for scanner in (native.operands(x, x.T, 2)[0][0], ArrayScanner(x)):
            assert scanner.grids(32).tolist() == head.tolist()
            assert scanner.grids(None).tolist() == [*head[:299], grid]


@pytest.mark.parametrize("dtype", ["float16", "float32", "complex128"])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("k", [1, 5, 8, 9, 300, 2500])
def test_equal_lines_are_found_wherever_others_differ(dtype, order, k):
    rng = np.random.default_rng(k)
    x = np.zeros((2, 200, k), dtype)
    x[..., ::2] *= -1
    x[0, np.arange(200), rng.choice(rng.integers(k, size=50), 200)] = 1j if "c" in dtype else 1
    x[1, ::3] = rng.standard_normal(k)
    x[1, 1::6] = -x[1, 1::6]  # zeros of the other sign
    x, rows = np.asarray(x, order=order), x.reshape(400, k)
    for group in (200, 400):
        starts = np.arange(400) // group * group
        expected = [
            s + (rows[s:] == row).all(1).argmax() for s, row in zip(starts, rows, strict=True)
        ]
        assert native.first_equal(x, group).tolist() == expected
    c = np.asarray(rng.standard_normal(x.shape), dtype, order)
    wanted = c.reshape(400, k)[expected]
    native.copy_lines(c, np.array(expected), 2)
    assert np.array_equal(c.reshape(400, k), wanted)


@FLOATS
@pytest.mark.parametrize("value", [-9.0, np.inf, -np.inf, np.nan, -np.nan])
@pytest.mark.parametrize("where", [(0, 0), (299, 1100), (150, 513)])
def test_the_peak_misses_no_entry(dtype, value, where):
    x = integers(300, 1101, dtype=dtype)
    x[where] = value
    (scanner,), _ = native.operands(x, x.T, 2)
    by_row, by_column = scanner.moments(None)
    found = scanner.peak(), by_row.peak[where[0]], by_column.peak[where[1]]
    assert np.array_equal(found, [abs(value)] * 3, equal_nan=True)
