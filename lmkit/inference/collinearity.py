"""Belsley's diagnostics: condition indices, and the variance that goes with each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.linalg.factor import SmallFactor
from lmkit.linalg.singular import relations

# Indices within this factor of one another share their columns' variance between them.
_COMPETING = 3.0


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

        A column takes part if it owes more variance to that index than to all the clearly smaller
        ones. For a single dependency this is Belsley's proportion above a half. Among several, it
        keeps one from hiding the columns of another. It takes two columns to make a dependency.
        """
        found, indices = [], self.indices
        for at in np.flatnonzero(indices > threshold)[::-1]:
            smaller = indices <= max(threshold, indices[at] / _COMPETING)
            ratios = self.variances[at] / self.variances[smaller].sum(axis=0)
            columns = np.flatnonzero((ratios > 1) | (ratios >= np.sort(ratios)[-2]))
            found.append((float(indices[at]), columns))
        return found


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
