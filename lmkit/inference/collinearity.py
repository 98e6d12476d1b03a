"""Belsley's diagnostics: condition indices, and the variance that goes with each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.linalg.factor import SmallFactor
from lmkit.linalg.singular import relations


class Spectrum(NamedTuple):
    """The singular values of columns scaled to length one, the largest first.

    Attributes:
        variances: (v/s)², with a row for each singular value. A column adds up to the variance of
            its scaled coefficient.
    """

    values: Array
    variances: Array

    @classmethod
    def of(cls, r: Array) -> Spectrum:
        """From any matrix with the columns' inner products."""
        _, values, vt = np.linalg.svd(r / lengths(r), full_matrices=False)
        return cls(values, np.square(vt / values[:, None]))

    @property
    def indices(self) -> Array:
        """The condition indices, rising from one."""
        return self.values[0] / self.values

    @property
    def proportions(self) -> Array:
        """Each singular value's share in the variance of each coefficient."""
        return self.variances / self.variances.sum(axis=0)

    def near_dependencies(self, threshold: float) -> list[tuple[float, Array]]:
        """Each index above the threshold, the worst first, with the columns that take part.

        A column takes part if it owes more variance to that index than to all the harmless ones.
        For a single dependency this is Belsley's proportion above a half. Among several, it keeps
        a strong one from hiding the columns of a weaker one. It takes two columns to make one.
        """
        high = self.indices > threshold
        ratios = self.variances[high] / self.variances[~high].sum(axis=0)
        found = [np.flatnonzero((row > 1) | (row >= np.sort(row)[-2])) for row in ratios]
        return list(zip(self.indices[high].tolist(), found))[::-1]


def raw_root(factor: SmallFactor) -> Array:
    """The R factor of the columns themselves, with their shift put back."""
    return factor.r + factor.r[:, :1] * factor.shift


def exact_dependencies(factor: SmallFactor, centred: bool) -> list[Array]:
    """For each aliased column, the columns of the relation that it completes."""
    parts = relations(factor)
    # An intercept is what is left of the means, and may be only their rounding.
    means = factor.shift[:, None] * parts
    own = factor.shift[factor.dropped]
    constant = parts[0] - means.sum(axis=0) + own
    size = abs(parts[0]) + abs(means).sum(axis=0) + abs(own)
    parts[0] = 0.0 if centred else np.where(abs(constant) > factor.error * size, constant, 0.0)
    return [np.append(np.flatnonzero(part), at) for part, at in zip(parts.T, factor.dropped)]
