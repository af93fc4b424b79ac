"""Random calls of NumPy's product against NumPy's own answer."""

import numpy as np
import pytest

import fmm_backends as fmm
from tests.support import random_case


@pytest.mark.usefixtures("isa")
@pytest.mark.parametrize("first", range(0, 240, 60))
def test_random_products_match_numpy(first):
    for seed in range(first, first + 60):
        a, b, policy = random_case(seed)
        before = a.copy(), b.copy()
        with fmm.enable(policy) as report:
            c = a @ b
        (record,) = report.products
        assert (record.engine, record.levels) == ("native", policy.tree.levels), (seed, record)
        assert (c.dtype, c.shape) == ((a @ b).dtype, (a @ b).shape), seed
        assert np.array_equal(c, a @ b), seed
        assert all(map(np.array_equal, (a, b), before))
