"""The kernels compile for each family of cards, and their loops keep everything in registers."""

import json

import pytest

from tests.processes import python

SHARED_MEMORY = {80: 99 << 10, 90: 227 << 10, 100: 227 << 10}  # 80's shapes serve GeForce cards too


@pytest.mark.parametrize("capability", SHARED_MEMORY)
def test_no_loop_spills_and_a_repeated_product_is_only_launched(capability):
    done = python("-m", "tests.engines.triton.building", capability)
    assert done.returncode == 0, done.stderr
    lines = [*map(json.loads, done.stdout.splitlines())]
    builds, repeats = ([x for x in lines if key in x] for key in ("kernel", "same"))
    assert {x["kernel"] for x in builds} == {
        "split",
        "multiply",
        "repair",
        "stage",
        "gather",
        "measure",
    }
    for build in builds:
        assert (build["spills"], build["shared"] <= SHARED_MEMORY[capability]) == (0, True), build
        assert bool(build["tensor_loops"]) == (build["kernel"] == "multiply"), build
    # The compiler has left each loop its additions: one for a chain, and one more if symmetric.
    sums = {x["work"]: x["sums"] for x in builds if x["kernel"] == "multiply"}
    assert sums == {"square": [2, 1], "unchained triangle": [0], "leaves": [1]}
    assert [x["same"] for x in repeats] == [True] * 3
    assert [x["lookups"] for x in repeats[:2]] == [0, 0]
