"""What is taken, what is handed back, and what a report says of it."""

import json
import math
import pickle
import warnings

import numpy as np
import pytest
import scipy.linalg as sla
import threadpoolctl
import torch
from numpy.linalg import cholesky  # by name, before any scope
from scipy.linalg import solve

import fmm_backends as fmm
from fmm_backends import linalg
from fmm_backends.linalg import solver
from fmm_backends.machine import threads
from fmm_backends.scopes.scope import active
from tests.crossed import internals
from tests.interrupts import interrupt_everywhere
from tests.processes import run_python
from tests.support import gaussian

NATIVE = fmm.Policy(engine="native")


def definite(n, dtype="float64"):
    x = gaussian(n, 2 * n, dtype=dtype)
    return x @ x.T


def outcome(function, *args, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = function(*args, **options)
        except (np.linalg.LinAlgError, FloatingPointError) as error:
            result = repr(error)
    return result, [(x.category, str(x.message), x.filename) for x in caught]


def handed_back(function, *args, policy=NATIVE, **options):
    """The reason, after checking that the outcome is the library's own to the last bit."""
    with fmm.enable(policy) as report:
        ours = outcome(function, *args, **options)
    np.testing.assert_equal(ours, outcome(function, *args, **options))
    (record,) = report.linalg
    assert (record.engine, record.calls) == ("framework", 1)
    return record.reason


def test_large_calls_are_taken_and_small_ones_counted():
    a, small = definite(1200), definite(20)
    with fmm.enable(fmm.Policy(strict=True)) as report:
        cholesky(a), solve(a, a[0], assume_a="pos")
        for _ in range(3):
            cholesky(small), solve(small, small[0])
    assert [(x.operation, x.shape, x.dtype, x.engine, x.calls) for x in report.linalg] == [
        ("cholesky", (1200, 1200), "float64", "native", 1),
        ("solve", (1200, 1200, 1), "float64", "native", 1),
        ("cholesky", (20, 20), "float64", "framework", 3),
        ("solve", (20, 20, 1), "float64", "framework", 3),
    ]
    assert all(x.seconds > 0 for x in report.linalg)
    assert (report.products, report.linalg[0].flops) == ([], 1200**3 // 3)
    assert "cholesky 1200×1200" in str(report)
    assert pickle.loads(pickle.dumps(report)).linalg == report.linalg
    assert json.loads(json.dumps(report.to_dict()))["linalg"][1]["shape"] == [1200, 1200, 1]


@pytest.mark.parametrize(("columns", "engine"), [(300, "framework"), (4000, "native")])
def test_a_short_triangular_solve_is_taken_if_it_has_many_columns(columns, engine):
    t, b = np.linalg.cholesky(definite(200)), gaussian(200, columns, dtype="d")
    with fmm.enable() as report:
        x = sla.solve_triangular(t, b, lower=True)
    assert [record.engine for record in report.linalg] == [engine]
    assert (abs(t @ x - b) <= 2 * 241 * 2.0**-53 * (abs(t) @ abs(x))).all()


@pytest.mark.parametrize(
    ("policy", "word"),
    [
        (fmm.Policy(engine="native", linalg=False), "linalg=False"),
        (fmm.Policy(engine="portable"), "only products"),
        (fmm.Policy(engine="native", max_workspace=1 << 20), "too little memory"),
    ],
)
def test_a_policy_can_leave_them_alone(policy, word):
    assert word in handed_back(np.linalg.solve, definite(400), np.ones(400), policy=policy)


def test_numpy_solves_float32_in_float64():
    a = sla.hilbert(5).astype("float32")
    with fmm.enable(NATIVE) as report:
        x = np.linalg.inv(a)
    assert (x.dtype, report.linalg[0].dtype, report.linalg[0].engine) == ("f4", "float64", "native")
    np.testing.assert_allclose(x, np.linalg.inv(a.astype(float)), np.finfo("f4").eps)


@pytest.mark.parametrize("n", [3, 9, 40, 300])
@pytest.mark.parametrize("function", [np.linalg.inv, np.linalg.slogdet, sla.lu_factor, sla.inv])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_two_equal_lines_get_the_librarys_complaint(function, n, turn):
    """Whether its pivot is zero or merely tiny depends on the order of the sums."""
    a = gaussian(n, n, dtype="float64")
    a[-2] = a[0]
    with fmm.enable(NATIVE) as report:
        ours = outcome(function, turn(a))
    theirs = outcome(function, turn(a))
    assert (type(ours[0]), len(ours[1])) == (type(theirs[0]), len(theirs[1]))
    assert n > 9 or report.linalg[0].engine == "framework"


@pytest.mark.parametrize("function", [np.linalg.cholesky, sla.cholesky])
def test_a_semidefinite_matrix_is_the_librarys(function):
    for seed in range(20):
        a = definite(30) + gaussian(30, seed=seed) ** 2 * np.eye(30)
        a[-1], a[:, -1] = a[seed], a[:, seed]
        a[-1, -1] = a[seed, seed]
        assert "definite" in handed_back(function, a)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("how", ["gen", "pos"])
@pytest.mark.parametrize("function", [sla.inv, lambda a, **how: solve(a, a[0], **how)])
def test_scipy_warns_of_ill_conditioning_when_it_would_have(function, how, dtype):
    a, engines, warned = definite(60), set(), 0
    for share in np.linspace(0.5, 1.2, 15):
        scales = np.geomspace(1, np.finfo(dtype).eps ** (share / 2), 60)
        graded = (scales[:, None] * a * scales).astype(dtype)
        with fmm.enable(NATIVE) as report:
            _, caught = outcome(function, graded, assume_a=how)
        assert [x[::2] for x in caught] == [
            x[::2] for x in outcome(function, graded, assume_a=how)[1]
        ]
        engines, warned = engines | {report.linalg[0].engine}, warned + len(caught)
    assert (engines, warned > 2) == ({"native", "framework"}, True)


@pytest.mark.parametrize(
    "cut", [np.tril, np.triu, lambda x: np.triu(np.tril(x, 1), -1), lambda x: np.diag(np.diag(x))]
)
def test_scipy_keeps_its_routines_for_structure(cut):
    assert "structure" in handed_back(solve, cut(definite(30)), np.ones(30))


@pytest.mark.parametrize("scale", [1e30, 1e-30])
@pytest.mark.parametrize("mode", ["warn", "raise", "ignore"])
def test_a_determinant_out_of_range_is_flagged_as_numpy_flags_it(scale, mode):
    a = scale * gaussian(30, 30, dtype="float64")
    with np.errstate(all=mode):
        with fmm.enable(NATIVE) as report:
            ours = outcome(np.linalg.det, a)
        theirs = outcome(np.linalg.det, a)
    assert (ours[0], [x[:2] for x in ours[1]]) == (theirs[0], [x[:2] for x in theirs[1]])
    assert [(x.engine, x.calls) for x in report.linalg] == [("native", 1)]


@pytest.mark.parametrize("order", "CF")
def test_the_first_of_equal_pivots_is_taken(order):
    a = np.array(sla.hadamard(256), float, order=order)[::-1]
    with fmm.enable(NATIVE) as report:
        ours = sla.lu_factor(a)
    np.testing.assert_equal(ours, sla.lu_factor(a))
    assert report.linalg[0].engine == "native"


def test_a_failed_attempt_has_not_overwritten_its_input():
    a = np.asfortranarray(definite(400))
    a[-1, -1] = -1
    theirs = a.copy("F")
    with fmm.enable(NATIVE):
        ours = outcome(sla.cholesky, a, overwrite_a=True)
    assert ours == outcome(sla.cholesky, theirs, overwrite_a=True)
    assert np.array_equal(a, theirs)


def test_verify_compares_with_the_library():
    a = np.asfortranarray(definite(100))
    with fmm.enable(fmm.Policy(engine="native", verify=True)) as report:
        sla.lu_factor(a, overwrite_a=True)
    (record,) = report.linalg
    assert (0 < record.difference < 100 * 2**-53, record.stock_seconds > 0) == (True, True)


@pytest.mark.parametrize("function", [np.linalg.cholesky, np.linalg.inv, sla.lu_factor])
def test_the_bits_do_not_depend_on_the_thread_count(function):
    a, results = definite(900), []
    for count in (1, threads.cores()):
        with threadpoolctl.threadpool_limits(count), fmm.enable(NATIVE) as report:
            results.append(function(a))
        assert report.linalg[0].engine == "native"
    np.testing.assert_equal(*results)


def test_an_interrupt_anywhere_changes_nothing():
    a = definite(24)
    with internals.blocks(12, 12, 12), fmm.enable(NATIVE) as report:
        interrupt_everywhere(
            lambda: (np.linalg.inv(a), solve(a, a)),
            lambda: (active(), np.geterr(), a.tobytes()),
            most=300,
            modules=("fmm_backends",),  # NumPy's own `errstate` does not survive one
        )
    assert {x.engine for x in report.linalg} == {"native"}


def test_a_forked_child_factors_and_scipy_may_come_late():
    run_python("""
        import os, sys, numpy as np, fmm_backends as fmm
        a = np.ones((2200, 2200)) + np.eye(2200)
        with fmm.enable(workers=True) as report:
            np.linalg.cholesky(a)
            assert "scipy" not in sys.modules
            from scipy.linalg import lu_factor
            if os.fork() == 0:
                lu_factor(a)
                os._exit(0)
            assert os.wait()[1] == 0
        seen = [(x.operation, x.engine) for x in report.linalg]
        assert seen == [("cholesky", "native"), ("lu", "native")], seen
    """)


def test_scipys_hook_steps_aside_from_what_it_does_not_know():
    run_python("""
        import numpy as np, scipy, scipy.linalg as sla, fmm_backends as fmm
        from fmm_backends.scopes import hooks
        scipy.__version__ = "9.0.0"
        a = np.ones((5, 5)) + np.eye(5)
        with fmm.enable(fmm.Policy(engine="native")) as report:
            sla.solve(a, a), sla.lu_factor(a)
        assert [x.operation for x in report.linalg] == ["lu"]
        assert "solve, inv" in hooks.state("scipy.linalg")
        assert type(sla.get_lapack_funcs(("getrf",))[0]).__name__ != "partial"
    """)


@pytest.mark.parametrize("left", [True, False])
@pytest.mark.parametrize("batches", [((), (7,)), ((2, 1), (3,)), ((3,), (2, 1))])
def test_right_hand_sides_that_share_a_matrix_are_solved_together(batches, left, monkeypatch):
    calls, solve = [], linalg.Solver.lu_solve

    def spy(*args, **how):
        calls.append(args[1].shape)
        return solve(*args, **how)

    a = torch.tensor(gaussian(*batches[0], 40, 40, dtype="d") + 20 * np.eye(40))
    b = torch.tensor(gaussian(*batches[1], *((40, 2) if left else (2, 40)), dtype="d"))
    with fmm.enable(fmm.Policy(engine="native")):
        monkeypatch.setattr(linalg.Solver, "lu_solve", spy)  # after the hooks' tests of themselves
        x = torch.linalg.solve(a, b, left=left)
    assert calls == [(40, 2 * math.prod(batches[1]))] * math.prod(batches[0])
    assert torch.allclose(x, torch.linalg.solve(a, b, left=left), 0, 1e-13)


def test_a_large_matrix_that_is_to_be_overwritten_is_not_copied():
    a = np.eye(4400, order="F")
    with fmm.enable() as report:
        factor, _ = sla.cho_factor(a, overwrite_a=True, check_finite=False)
    assert np.shares_memory(factor, a)
    assert [(x.engine, x.reason) for x in report.linalg] == [("framework", solver.IN_PLACE)]


@pytest.mark.parametrize("shape", [(40,), (40, 3)])
def test_a_solution_owns_its_memory(shape):
    with fmm.enable(fmm.Policy(engine="native")) as report:
        x = np.linalg.solve(np.eye(40), np.ones(shape))
    x.resize(200, refcheck=False)
    assert (report.linalg[0].engine, x.sum()) == ("native", math.prod(shape))


def test_a_factorisation_is_logged(caplog):
    with caplog.at_level("DEBUG", "fmm_backends"), fmm.enable():
        np.linalg.inv(np.eye(3))
    assert "1 of inv 3x3 float64: engine framework" in caplog.messages[-1]
