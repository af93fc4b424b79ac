from fractions import Fraction

import numpy as np
import pytest

from fmm_backends.experiments import reference

exactly = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("spread", [0, 60])
@pytest.mark.parametrize("k", [1, 31, 512])
def test_it_is_within_a_hundred_bits_of_rational_arithmetic(dtype, spread, k):
    rng = np.random.default_rng(0)
    a, b = (
        np.ldexp(rng.standard_normal(shape), rng.integers(-spread, spread + 1, shape)).astype(dtype)
        for shape in ((3, k), (k, 4))
    )
    high, low = reference.product(a, b)
    error = abs(exactly(high) + exactly(low) - exactly(a).dot(exactly(b)))
    assert (error <= abs(exactly(a)).dot(abs(exactly(b))) / 2**100).all()


def test_it_sees_an_error_below_the_last_bit():
    exact = reference.product([[1.0, 2.0**-80]], [[1.0], [1.0]])
    assert exact.error([[1.0]]) == 2.0**-80


def test_complex_operands():
    exact = reference.product([[1 + 2j, 2.0**-80]], [[3 - 1j], [1j]])
    assert exact.high == 5 + 5j
    assert exact.low == 2.0**-80 * 1j


def test_an_empty_inner_dimension_gives_zeros():
    assert reference.product(np.ones((2, 0)), np.ones((0, 1))).high.tolist() == [[0], [0]]


@pytest.mark.parametrize(("b", "message"), [([[np.inf]], "finite"), ([[1], [2]], "shapes")])
def test_bad_operands(b, message):
    with pytest.raises(ValueError, match=message):
        reference.product([[1.0]], b)
