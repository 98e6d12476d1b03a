"""Arithmetic with about twice a double's digits, from doubles alone."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array


@dataclass(frozen=True, eq=False)
class Double:
    """Numbers held as `high + low`, where `low` is what rounding to `high` left out."""

    high: Array
    low: Array

    def __add__(self, other: Double | Array) -> Double:
        if isinstance(other, Double):
            total = two_sum(self.high, other.high)
            return two_sum(total.high, total.low + self.low + other.low)
        total = two_sum(self.high, other)
        return two_sum(total.high, total.low + self.low)

    def __mul__(self, other: Array) -> Double:
        product = two_product(self.high, other)
        return Double(product.high, product.low + self.low * other)

    def __neg__(self) -> Double:
        return Double(-self.high, -self.low)

    def scaled(self, exponents: Array | int) -> Double:
        """These numbers times powers of two, which is exact."""
        return Double(np.ldexp(self.high, exponents), np.ldexp(self.low, exponents))

    def dot(self, other: Array) -> list[float]:
        """Doubles whose exact sum is the inner product, for `math.fsum`."""
        product = self * other
        return [*product.high.tolist(), *product.low.tolist()]


def two_sum(first: Array, second: Array) -> Double:
    """Knuth's error-free sum."""
    total = first + second
    part = total - first
    return Double(total, (first - (total - part)) + (second - part))


def two_product(first: Array, second: Array) -> Double:
    """Dekker's error-free product."""
    product = first * second
    (a, b), (c, d) = _halves(first), _halves(second)
    return Double(product, ((a * c - product) + a * d + b * c) + b * d)


def _halves(values: Array) -> tuple[Array, Array]:
    spread = values * (2.0**27 + 1)
    high = spread - (spread - values)
    return high, values - high


def leading_bits(values: Array, bits: int) -> Array:
    """Round each column to so many bits of its largest value. What is left subtracts exactly."""
    exponents = np.frexp(abs(values).max(axis=0, initial=0.0))[1]
    anchor = np.ldexp(1.5, exponents + 52 - bits)
    return (values + anchor) - anchor


def spare_bits(terms: int) -> int:
    """How many bits each of so many terms may have if their sum is to be exact."""
    return 52 - math.ceil(math.log2(max(terms, 2)))


class SlicedMatrix:
    """A matrix cut into slices of so few bits that BLAS multiplies them without rounding.

    This is Ozaki's scheme. Columns are scaled below one by powers of two and cut at 2⁻ᵇ and 2⁻²ᵇ,
    and so is the vector. The leading products are then sums of integers that fit in 53 bits, and
    only terms of size 2⁻²ᵇ are rounded.
    """

    def __init__(self, matrix: Array) -> None:
        """Take over the matrix, which is overwritten."""
        self.bits = spare_bits(max(matrix.shape)) // 2
        largest = np.maximum(matrix.max(axis=0, initial=0.0), -matrix.min(axis=0, initial=0.0))
        self.exponents = np.frexp(np.maximum(largest, 1e-300))[1]
        matrix *= np.ldexp(1.0, -self.exponents)
        self.slices = self._cut(matrix)

    def times(self, vector: Double) -> Double:
        """matrix @ vector."""
        return self._product(self.slices, vector.scaled(self.exponents))

    def transpose_times(self, vector: Double) -> Double:
        """matrix' @ vector."""
        return self._product([part.T for part in self.slices], vector).scaled(self.exponents)

    def _cut(self, values: Array) -> list[Array]:
        slices = []
        for bits in (self.bits, 2 * self.bits):
            # Adding this rounds to a multiple of 2⁻ᵇⁱᵗˢ.
            anchor = 1.5 * 2.0 ** (52 - bits)
            slices.append(values + anchor)
            slices[-1] -= anchor
            values -= slices[-1]
        return [*slices, values]

    def _product(self, matrix: list[Array], vector: Double) -> Double:
        exponent = math.frexp(abs(vector.high).max(initial=0.0))[1]
        whole = vector.scaled(-exponent)
        first, second, rest = self._cut(whole.high.copy())
        rest += whole.low
        top, middle, bottom = matrix
        exact = two_sum(np.dot(top, first), np.dot(top, second) + np.dot(middle, first))
        small = np.dot(top, rest) + np.dot(middle, second + rest) + np.dot(bottom, whole.high)
        return two_sum(exact.high, exact.low + small).scaled(exponent)
