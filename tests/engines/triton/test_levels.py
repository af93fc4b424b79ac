"""Trees on the GPU engine."""

import numpy as np
import pytest
import torch

import fmm_backends as fmm
from fmm_backends.core.scanner import ArrayScanner, Cut
from fmm_backends.engines.triton import levels
from fmm_backends.engines.triton.scanner import DeviceScanner
from tests.engines.triton.helpers import counting_reads, get, multiplied, put
from tests.support import errors, gaussian

RULES = fmm.rules()
STRASSEN = RULES["strassen"]
OBLONG = min((x for x in RULES.values() if len({*x.shape}) > 1), key=lambda x: x.rank)
UNEVEN = fmm.Tree(STRASSEN, [None, fmm.Tree(STRASSEN), *[None] * 5])


@pytest.mark.parametrize(
    ("dtype", "tree", "most"),
    [
        ("float64", fmm.Tree(OBLONG), None),
        ("float64", UNEVEN, 20_000),
        ("float32", fmm.Tree(STRASSEN), 200_000),
        ("complex64", fmm.Tree(STRASSEN), None),
        ("complex128", fmm.Tree(STRASSEN), 60_000),
    ],
)
def test_any_tree_keeps_its_bound_in_groups_of_any_size(dtype, tree, most):
    a, b = gaussian(23, 101, dtype=dtype), gaussian(101, 19, dtype=dtype)
    a[5], a[6] = 0, a[6] * 2.0**30
    policy = fmm.Policy("balanced", tree=tree, engine="triton", max_workspace=most)
    with fmm.enable(policy) as report:
        c = get(fmm.matmul(put(a.conj()).conj(), put(b)))
    (record,) = report.products
    assert (record.engine, record.levels, record.scaling != "none") == ("triton", tree.levels, True)
    assert record.kernel == ("split" if dtype in ("float32", "complex64") else None)
    assert (errors(a, b, c) <= get(fmm.error_bound(put(a), put(b), policy))).all()
    assert (c[5] == 0).all()


@pytest.mark.parametrize(("dtype", "depth"), [("float64", 512), ("float32", 1024)])
def test_the_classical_bound_takes_one_wait_and_keeps_equal_lines(dtype, depth):
    a, b = (
        1 + abs(x) / 4 for x in (gaussian(40, depth, dtype=dtype), gaussian(depth, 36, dtype=dtype))
    )
    a[39] = a[0]
    multiplied(a[:1, :8].astype("f"), b[:8].astype("f"))  # the card is tested first
    with fmm.enable(fmm.Policy(levels=1, engine="triton")) as report, counting_reads() as reads:
        c = put(a) @ put(b)
    assert (reads, report.products[0].levels) == (["tolist"], 1)
    assert (errors(a, b, get(c)) <= depth * np.finfo(dtype).eps / 2 * (a @ b)).all()
    assert torch.equal(c[39], c[0])


@pytest.mark.parametrize(("dtype", "engine"), [("float32", "triton"), ("float64", "framework")])
def test_refused_data_is_multiplied_classically(dtype, engine):
    a, b = gaussian(16, 128, dtype=dtype), gaussian(128, 12, dtype=dtype)
    a[3, 3] = np.inf
    c, record = multiplied(a, b, "fast", levels=1)
    assert (record.engine, record.levels, "non-finite" in record.reason) == (engine, 0, True)
    assert np.array_equal(np.isfinite(c), np.isfinite(a @ b))


def test_a_symmetric_result_is_mirrored_or_gets_no_levels(monkeypatch):
    x = gaussian(24, 64, dtype="float64")
    c, record = multiplied(x, x.T.copy(), "fast", levels=1)
    assert (record.levels, np.array_equal(c, c.T)) == (1, True)
    monkeypatch.setattr(levels, "temporaries_fit", lambda *_: False)
    assert "symmetric" in multiplied(x, x.T.copy(), "fast", levels=1)[1].reason
    assert multiplied(x, x[::-1].T.copy(), "fast", levels=1)[1].levels == 1


def test_with_no_room_to_copy_them_equal_lines_get_no_levels(monkeypatch):
    monkeypatch.setattr(levels, "temporaries_fit", lambda *_: False)
    a, b = (np.round(4 * gaussian(*shape, dtype="float64")) for shape in ((12, 64), (64, 10)))
    c, record = multiplied(a, b, levels=1)
    assert (record.levels, np.array_equal(c, a @ b)) == (1, True)
    a[11] = a[0]
    assert "equal rows" in multiplied(a, b, levels=1)[1].reason


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_guards_passes_are_the_portable_ones(dtype):
    x = put(np.round(gaussian(2, 150, 70, dtype=dtype) * 16) / 4).mT
    x[0, 3] = 0
    scale = tuple(put(2.0 ** np.round(gaussian(2, n, dtype=dtype))) for n in (70, 150))

    def passes(scanner):
        totals = (scanner.totals(scale, Cut(75, 32), clip) for clip in (False, True))
        found = (*scanner.moments(scale), *scanner.moments(None), *totals)
        return [scanner.grids(None), scanner.grids(2), *(x for each in found for x in each)]

    torch.testing.assert_close(passes(DeviceScanner(x)), passes(ArrayScanner(x)))
