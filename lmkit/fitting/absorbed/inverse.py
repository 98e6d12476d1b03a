"""(D'WD)⁻, as far as leverages and the errors of predictions need it.

With the Schur complement S and the shares M = A⁻¹B of `schur.py`, a row of the largest term's
group g, whose other dummies are e, has d'(D'WD)⁻d = 1/A[g] + v'S⁻v for v = e - M[g].
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lmkit.arrays import Array
from lmkit.errors import FitError
from lmkit.fitting.absorbed.links import by_size
from lmkit.fitting.absorbed.schur import Schur

_MOST_CELLS = 10_000_000


class Inverse:
    """The inverse of a system, whose terms but the largest have few enough groups to be dense."""

    def __init__(self, system: Schur) -> None:
        self.system, self.root = system, np.zeros((len(system.tail), 0))
        sides = [sparse.csr_array(system.tables[system.first, at]) for at in system.rest]
        links = sparse.hstack([sparse.csr_array((len(system.inverse), 0)), *sides], "csr")
        self.shares: Any = sparse.csr_array(sparse.diags_array(system.inverse[:, 0]) @ links)
        if system.rest:  # S⁻ = root @ root'
            triangle, kept, units = system.pivoted()
            self.root = np.zeros((len(system.tail), len(kept)))
            if len(kept):
                self.root[kept] = lapack.dtrtri(triangle)[0] * units[kept, None]

    def largest(self, codes: Sequence[Array]) -> tuple[Array, Array]:
        """Each row's group in the largest term, and its entry in that group's whitened dummy."""
        groups = codes[self.system.first]
        return groups, np.sqrt(self.system.inverse[groups, 0])

    def others(self, codes: Sequence[Array]) -> Array:
        """The other terms' dummies, less what the largest explains, and whitened."""
        own = sum(self.root[at] for at in self._places(codes))
        return own - self.shares[codes[self.system.first]] @ self.root

    def spread(self, codes: Sequence[Array]) -> Array:
        """d'(D'WD)⁻d for each row."""
        groups, places = codes[self.system.first], self._places(codes)
        own = sum(self._dense[s, t] for s in places for t in places)
        return self._of_groups[groups] + own - 2 * sum(self._pulled(groups, at) for at in places)

    def _places(self, codes: Sequence[Array]) -> list[Array]:
        return [span.start + codes[at] for at, span in self.system.spans.items()]

    @cached_property
    def _dense(self) -> Array:
        return self.root @ self.root.T

    @cached_property
    def _of_groups(self) -> Array:
        """1/A[g] + M[g]S⁻M[g]'."""
        entries, own = self.shares.tocoo(), self.system.inverse[:, 0]
        pulled = entries.data * self._pulled(entries.row, entries.col)
        return own + np.bincount(entries.row, pulled, len(own))

    @cached_property
    def _product(self) -> Array | None:
        small = len(self.system.inverse) * len(self.root) <= _MOST_CELLS
        return self.shares @ self._dense if small else None

    def _pulled(self, groups: Array, places: Array) -> Array:
        """Some entries of MS⁻: from all of it if it is small, or else from the few that M has."""
        if self._product is not None:
            return self._product[groups, places]
        found, size = np.empty(len(groups)), _MOST_CELLS // np.diff(self.shares.indptr).max()
        for first in range(0, len(groups), size):
            rows = self.shares[groups[at := slice(first, first + size)]]
            rows.data *= self._dense[places[at].repeat(np.diff(rows.indptr)), rows.indices]
            found[at] = rows.sum(axis=1)
        return found


def whitened_effects(system: Schur, gradients: Array) -> Array:
    """Effects B with B'D'WDB = I, such that g'(D'WD)⁻g = ‖B'g‖² for any g that the rows span."""
    # Functions of the effects as they are reported, with zero for each reference, are estimable.
    own = system.components.estimable(np.unique(gradients, axis=0).T, by_size(system.groups))
    sizes = np.sqrt(np.square(own).T @ np.where(system.totals > 0, 1 / system.totals, 0.0))
    own, system = own[:, sizes > 0] / sizes[sizes > 0], copy.copy(system)
    system.converged = True
    solved = system.solve(own, np.ones(own.shape[1]))
    if not system.converged:
        raise FitError(
            "With absorbed effects that are redundant in so many ways, errors are found only for "
            'what the rows determine. Predict groups that the fit links, or use average="observed".'
        )
    values, vectors = np.linalg.eigh(own.T @ solved)
    kept = values > 1e-11 * values.max(initial=0.0)
    return solved @ (vectors[:, kept] / np.sqrt(values[kept]))
