"""No call of the compiled entry points can reach out of bounds."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import as_strided

from fmm_backends import Tree, native, rules
from fmm_backends.core.schedule import flatten
from tests.support import unaligned

SCHEDULE = flatten(Tree(rules()["strassen"]))


def engine(instruction_set="baseline", threads=2):
    return native.extension.Engine(instruction_set, threads, False)


def arguments():
    return {
        "schedule": native.extension.Schedule(*SCHEDULE),
        "mixes": [(1, 0, 1, 0, 1, 0)],
        "type": "float64",
        "a": np.ones((3, 4)),
        "b": np.ones((4, 5)),
        "c_type": "float64",
        "c": np.zeros((3, 5)),
        "bias": None,
        "beta": 0.0,
        "factors": [None] * 3,
    }


def test_the_arguments_that_the_other_tests_spoil_are_good():
    engine().multiply(**(good := arguments()))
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
        ({"c": np.ones((3, 10))[:, ::2]}, "contiguous one way"),
        ({"c": as_strided(np.ones(7), (3, 5), (8, 8))}, "overlap itself"),
        ({"c": np.broadcast_to(1.0, (3, 5))}, "read-only"),
        ({"bias": np.ones((3, 4))}, "bias must be m×n"),
        ({"type": "float128"}, "no type named"),
        ({"c_type": "int64"}, "holds the operands' type"),
        ({"c_type": "uint64"}, "holds the operands' type"),
        ({"mixes": []}, "not be empty"),
        ({"factors": [[np.ones(3), np.ones(3)], None, None]}, "right length"),
        ({"factors": [None, None, [np.ones(3), np.ones(10)[::2]]]}, "contiguous"),
        ({"factors": [None, [np.ones(5)], None]}, "a pair"),
    ],
)
def test_multiply_refuses(spoiled, cause):
    with pytest.raises(ValueError, match=cause):
        engine().multiply(**arguments() | spoiled)


@pytest.mark.parametrize("name", ["schedule", "a", "c"])
def test_none_is_refused(name):
    with pytest.raises(TypeError):
        engine().multiply(**arguments() | {name: None})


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
        native.extension.Schedule(*SCHEDULE._replace(**spoiled))


def test_moments_and_the_engine_itself_are_checked():
    how = (np.ones((3, 4)), "float64", False, "float64", None, False)
    with pytest.raises(ValueError, match="by_column must"):
        engine().moments(*how, np.empty(12), np.empty(15))
    with pytest.raises(ValueError, match="floating-point"):
        engine().peak(np.ones((3, 4), "i8"), "int64", False, "int64")
    with pytest.raises(ValueError, match="this processor has"):
        engine("mmx")
    with pytest.raises(ValueError, match="threads"):
        engine(threads=0)
