"""(D'WD)⁻, as far as leverages and the errors of predictions need it.

With the Schur complement S and the shares M = A⁻¹B of `schur.py`, a row of the largest term's
group g, whose other dummies are e, has d'(D'WD)⁻d = 1/A[g] + v'S⁻v for v = e - M[g].
"""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block
from lmkit.errors import FitError, LmkitWarning, warn
from lmkit.fitting.absorbed.links import by_size
from lmkit.fitting.absorbed.schur import Schur

_MOST_CELLS = 10_000_000
_FAINT = LmkitWarning(
    "Some absorbed groups are linked only by rows of almost no weight. The leverages of those "
    "rows, and the errors of their predictions, are too small. Leave them out."
)


class Inverse:
    """The inverse of a system, whose terms but the largest have few enough groups to be dense."""

    def __init__(self, system: Schur, rank: int) -> None:
        self.system, self.root = system, np.zeros((len(system.tail), 0))
        sides = [sparse.csr_array(system.tables[system.first, at]) for at in system.rest]
        links = sparse.hstack([sparse.csr_array((len(system.inverse), 0)), *sides], "csr")
        self.shares: Any = sparse.csr_array(sparse.diags_array(system.inverse[:, 0]) @ links)
        if system.rest:  # S⁻ = root @ root'
            triangle, kept, units = system.pivoted()
            self.root = np.zeros((len(system.tail), len(kept)))
            if len(kept):
                self.root[kept] = lapack.dtrtri(triangle)[0] * units[kept, None]
            if len(system.inverse) + len(kept) < rank:
                warn(_FAINT)

    def largest(self, block: Block) -> tuple[Array, Array]:
        """Each row's group in the largest term, and its entry in that group's whitened dummy."""
        groups = block.codes[self.system.first]
        return groups, np.sqrt(self.system.inverse[groups, 0])

    def others(self, block: Block) -> Array:
        """The other terms' dummies, less what the largest explains, and whitened."""
        own = sum((self.root[at].T * entry).T for at, entry in self._places(block))
        return own - self.shares[block.codes[self.system.first]] @ self.root

    def spread(self, block: Block) -> Array:
        """d'(D'WD)⁻d for each row."""
        groups, places = block.codes[self.system.first], self._places(block)
        own = sum(a * b * self._dense[s, t] for s, a in places for t, b in places)
        pulled = sum(entry * self._pulled(groups, at) for at, entry in places)
        return self._of_groups[groups] + own - 2 * pulled

    def _places(self, block: Block) -> list[tuple[Array, Any]]:
        """For each other set of effects, where each row has an entry, and that entry."""
        codes, entries = block.codes, [1.0 if x is None else x for x in block.entries]
        return [(span.start + codes[at], entries[at]) for at, span in self.system.spans.items()]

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
    units = np.where(system.totals > 0, system.totals**-0.5, 0.0)[:, None]
    own = own[:, (sizes := lengths(own * units)) > 0] / sizes[sizes > 0]
    _, values, axes = np.linalg.svd(own * units, full_matrices=False)
    own, system = own @ (axes[values > 1e-9].T / values[values > 1e-9]), copy.copy(system)
    system.converged = True
    for first in (True, False):  # the first round only parts the weak directions from the others
        solved = system.solve(own, lengths(own * units))
        values, vectors = np.linalg.eigh(own.T @ solved)
        values = np.maximum(values, 1e-8 * values.max(initial=0.0)) if first else values
        kept = values > 1e-12
        own, solved = (each @ (vectors[:, kept] / np.sqrt(values[kept])) for each in (own, solved))
    if not system.converged:
        raise FitError(
            "With absorbed effects, these errors could not be solved for: the rows link some "
            "groups barely or not at all. Ask only for groups that are linked, or absorb less."
        )
    return solved
