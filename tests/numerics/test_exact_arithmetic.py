"""The extended-precision building blocks, against fractions."""

from fractions import Fraction

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lmkit.linalg.exact import SlicedMatrix, leading_bits, spare_bits, two_product, two_sum

doubles = st.floats(1e-120, 1e120) | st.floats(-1e120, -1e-120) | st.just(0.0)
seeds = st.integers(0, 2**32)
fractions = np.vectorize(Fraction, otypes=[object])


def value(double):
    return fractions(double.high) + fractions(double.low)


@given(doubles, doubles)
def test_sums_and_products_lose_nothing(first, second):
    pair = np.array([first]), np.array([second])
    assert value(two_sum(*pair))[0] == Fraction(first) + Fraction(second)
    assert value(two_product(*pair))[0] == Fraction(first) * Fraction(second)


@given(seeds, st.integers(1, 40), st.integers(1, 6))
def test_sliced_products_have_over_eighty_bits(seed, count, width):
    rng = np.random.default_rng(seed)
    scales = 10 ** rng.uniform(-100, 100, width)
    matrix = rng.normal(size=(count, width)) * scales
    right = two_product(rng.normal(size=width), 1 / scales)
    left = two_product(*rng.normal(size=(2, count)))
    sliced, exact, largest = SlicedMatrix(matrix.copy()), fractions(matrix), abs(matrix).max(axis=0)
    error = abs(value(sliced.times(right)) - exact @ value(right))
    assert (error <= 2.0**-85 * (largest @ abs(right.high))).all()
    error = abs(value(sliced.transpose_times(left)) - exact.T @ value(left))
    assert (error <= 2.0**-85 * largest * abs(left.high).sum()).all()


@given(seeds, st.integers(1, 300))
def test_leading_bits_add_up_exactly(seed, count):
    values = np.random.default_rng(seed).uniform(0.9, 1, count) * 1e50
    high = leading_bits(values, spare_bits(count))
    assert Fraction(np.cumsum(high)[-1]) == fractions(high).sum()
    assert (fractions(high) + fractions(values - high) == fractions(values)).all()
