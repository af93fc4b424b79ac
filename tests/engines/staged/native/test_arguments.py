"""No call of the compiled entry points can reach out of bounds."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import as_strided

from fmm_backends import Tree, rules
from fmm_backends.core.planner.schedule import flatten
from fmm_backends.machine import library
from tests.support import unaligned

SCHEDULE = flatten(Tree(rules()["strassen"]))
LEAF = flatten(Tree.leaf())
Multiplication = library.extension.Multiplication


def engine(instruction_set="baseline", threads=2):
    return library.extension.Engine(instruction_set, threads, False)


def schedule(groups=SCHEDULE, subtree_of=(0,) * 7, subtree=LEAF):
    a, b, c = groups[1:]
    top = a, b._replace(row=b.col, col=b.row), c
    return library.extension.Schedule(groups.grid, top, subtree_of, [subtree[1:]])


def arguments():
    return {
        "engine": engine(),
        "schedule": schedule(),
        "blocking": (16, 16, 16, 16, 8, False),
        "buffered": False,
        "packed": True,
        "real_products": [(1, 0, 1, 0, 1, 0)],
        "types": ("float64",) * 3,
        "a": np.ones((3, 4)),
        "b": np.ones((4, 5)),
        "c": np.zeros((3, 5)),
        "bias": None,
        "beta": 0.0,
        "factors": [None] * 3,
    }


def test_the_arguments_that_the_other_tests_spoil_are_good():
    Multiplication(**(good := arguments())).run()
    assert (good["c"] == 4).all()


@pytest.mark.parametrize(
    ("spoiled", "cause"),
    [
        ({"a": np.ones((3, 5))}, "m×k, k×n and m×n"),
        ({"c": np.ones((3, 4))}, "m×k, k×n and m×n"),
        ({"a": np.ones(12)}, "a must be a matrix"),
        ({"a": np.ones((3, 4), "f4")}, "entries of its type's size"),
        ({"c": unaligned(np.ones((3, 5)))}, "c must be aligned"),
        ({"a": np.broadcast_to(1.0, (3, 2**41))}, "shorter than"),
        ({"c": np.ones((3, 10))[:, ::2]}, "contiguous rows"),
        ({"c": as_strided(np.ones(7), (3, 5), (8, 8))}, "overlap itself"),
        ({"c": np.broadcast_to(1.0, (3, 5))}, "read-only"),
        ({"bias": np.ones((3, 4))}, "bias must be m×n"),
        ({"types": ("float128", "float64", "float64")}, "no type named"),
        ({"types": ("float64", "int64", "int64")}, "holds the operands' type"),
        ({"types": ("float64", "float64", "float16")}, "holds the operands' type"),
        ({"types": ("float64", "float64", "int64")}, "sums must be held"),
        ({"a": np.ones((0, 4)), "c": np.ones((0, 5))}, "not be empty"),
        ({"blocking": (16, 16, 0, 16, 8, False)}, "from 1 to"),
        ({"blocking": (*[2**20] * 5, False)}, "fit in memory"),
        ({"blocking": (16, 24, 16, 16, 8, False)}, "whole pieces"),
        ({"blocking": (16, 16, 16, 16, 4, False)}, "whole pieces"),
        ({"blocking": (16, 16, 16, 16, 8, True)}, "paired kernel"),
        ({"blocking": (16, 1024, 16, 1024, 128, True)}, "paired kernel"),
        ({"blocking": (16, 512, 16, 512, 32, True)}, "paired kernel"),
        ({"a": np.ones((3, 40)), "b": np.ones((40, 5)), "packed": False}, "whole in depth"),
        ({"real_products": []}, "not be empty"),
        ({"factors": [[np.ones(3), np.ones(3)], None, None]}, "right length"),
        ({"factors": [None, None, [np.ones(3), np.ones(10)[::2]]]}, "contiguous"),
        ({"factors": [None, [np.ones(5)], None]}, "a pair"),
    ],
)
def test_multiply_refuses(spoiled, cause):
    with pytest.raises(ValueError, match=cause):
        Multiplication(**arguments() | spoiled)


@pytest.mark.parametrize("name", ["schedule", "a", "c"])
def test_none_is_refused(name):
    with pytest.raises(TypeError):
        Multiplication(**arguments() | {name: None})


@pytest.mark.parametrize(
    ("spoiled", "cause"),
    [
        ({"grid": (2, 2, 1)}, "outside the grid"),
        ({"grid": (2, 0, 2)}, "out of range"),
        ({"grid": (3, 2, 2)}, "never written"),
        ({"a": SCHEDULE.a._replace(row=-SCHEDULE.a.row)}, "outside the grid"),
        ({"a": SCHEDULE.a._replace(start=SCHEDULE.a.start[:0])}, "needs a leaf"),
        ({"b": SCHEDULE.b._replace(start=SCHEDULE.b.start[::-1].copy())}, "start must rise"),
        ({"c": SCHEDULE.c._replace(start=SCHEDULE.c.start[:-1])}, "start must rise"),
        ({"c": SCHEDULE.c._replace(coef=SCHEDULE.c.coef[:-1])}, "as many rows"),
        ({"c": SCHEDULE.c._replace(coef=SCHEDULE.c.coef * np.nan)}, "coefficient"),
    ],
)
def test_a_bad_schedule_is_refused(spoiled, cause):
    with pytest.raises(ValueError, match=cause):
        schedule(SCHEDULE._replace(**spoiled))


def test_bad_subtrees_are_refused():
    for subtree_of in ((0,) * 6, (1,) * 7, (-1,) * 7):
        with pytest.raises(ValueError, match="needs a subtree"):
            schedule(subtree_of=subtree_of)
    with pytest.raises(ValueError, match="outside the grid"):
        schedule(subtree=SCHEDULE)


def test_each_kind_of_leaves_has_its_own_calls():
    packed, plain = (Multiplication(**arguments() | {"packed": x}) for x in (True, False))
    with pytest.raises(ValueError, match="be packed"):
        plain.run()
    with pytest.raises(ValueError, match="be plain"):
        packed.stage(0)
    for step in (-1, plain.steps):
        with pytest.raises(ValueError, match="below the number of steps"):
            plain.gather(step)


def test_moments_and_the_engine_itself_are_checked():
    how = (np.ones((3, 4)), "float64", False, "float64", None)
    with pytest.raises(ValueError, match="by_column must"):
        engine().moments(*how, False, np.empty(9), np.empty(11))
    terms, totals = flatten(Tree.leaf()).a, np.empty((2, 1, 16))
    with pytest.raises(ValueError, match="16, 32 or 64"):
        library.extension.Segmented(terms, 3, 4, 48)
    with pytest.raises(ValueError, match="a row for each segment"):
        engine().measure(*how, library.extension.Segmented(terms, 17, 4, 16), False, *totals)
    with pytest.raises(ValueError, match="inner indices"):
        engine().repeats(*how, [4], 1.0, 1.0, 1.0)
    with pytest.raises(ValueError, match="be alike"):
        engine().flat(how[0], how[0][:2], "float64", 1.0)
    with pytest.raises(ValueError, match="within the segments"):
        engine().norms(how[0], "float64", 1.0, [0], [4], [1.0], [1.0] * 3)
    with pytest.raises(ValueError, match="floating-point"):
        engine().peak(np.ones((3, 4), "i8"), "int64", False, "int64")
    with pytest.raises(ValueError, match="this processor has"):
        engine("mmx")
    with pytest.raises(ValueError, match="threads"):
        engine(threads=0)


def test_the_passes_over_lines_are_checked():
    x, lines = np.ones((2, 3, 4)), np.arange(6)
    with pytest.raises(ValueError, match="first must"):
        engine().first_equal(x, "float64", 3, lines[:5])
    with pytest.raises(ValueError, match="groups of lines"):
        engine().first_equal(x, "float64", 0, lines)
    with pytest.raises(ValueError, match="be a matrix"):
        engine().first_equal(x[0, 0], "float64", 1, lines)
    for source in (lines + 1, lines - 1):
        with pytest.raises(ValueError, match="be lines of from"):
            engine().copy_lines(x, x, "float64", source)
    with pytest.raises(ValueError, match="equally long"):
        engine().copy_lines(x, x[..., :3], "float64", lines)
    with pytest.raises(ValueError, match="three entries for each lane"):
        engine().by_lane(x[0], x[0], "float64", np.empty((3, 3)))
