"""Bell and McCaffrey's corrections of clustered covariances, and CR2's degrees of freedom.

The notation is that of Pustejovsky and Tipton (2018), "Small-sample methods for cluster-robust
variance estimation and hypothesis testing in fixed effects models". Z is the model matrix whitened
so that Z'WZ = I, H = ZZ'W is the hat matrix, and Θ is the diagonal working covariance. A cluster's
residuals are multiplied by the matrix A that makes the sandwich unbiased if Θ is true.

Everything follows from (I - H)Θ(I - H)' = Θ + MZ' + ZM', where M = ZS - ΘWZ and S is the lower
triangle of Z'WΘWZ with its diagonal halved. The largest absorbed term has the last columns of Z,
with one entry in each row, and M is then just as sparse.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lmkit.arrays import Array
from lmkit.errors import LmkitError
from lmkit.limits import check_memory

# A takes the eigenvalues of a matrix with a row for each of a cluster's rows where Θ varies within
# it, and otherwise for each column that the cluster has.
MOST_EIGENVALUES = 3_000
# An eigenvalue of I - H below this is that of a direction which one cluster alone determines.
_EXACT = 1e-9


class ClusteredRows(NamedTuple):
    """The rows that have weight.

    Attributes:
        wanted: The whitened columns whose covariance is sought. They lie in the span of Z.
        dense: Z, but for the largest absorbed term.
        groups: Each row's group in that term, and `entries` its entry in Z, if there is one.
        target: The diagonal of Θ.
    """

    keys: Array
    wanted: Array
    dense: Array
    groups: Array
    entries: Array
    weights: Array
    target: Array
    residuals: Array


class Adjustment:
    """A = Θ^½ B^-p Θ^½, for B = Θ^½ (I - H)Θ(I - H)' Θ^½ on each cluster's rows.

    Attributes:
        adjusted: G = AW times the wanted columns. Singular directions get zero, as in clubSandwich.
        unseen: Σcc' over those directions c, which hang on one cluster.
        sums: Each cluster's G'e.
    """

    def __init__(self, rows: ClusteredRows, power: float) -> None:
        order = np.argsort(rows.keys, kind="stable")
        self.rows = rows = ClusteredRows(*(each[order] for each in rows))
        self.starts = starts = np.append(0, np.flatnonzero(rows.keys[1:] != rows.keys[:-1]) + 1)
        self.sizes = sizes = np.diff(starts, append=len(order))
        self.symmetric = not (np.ptp(rows.weights) or np.ptp(rows.target))  # as H then is
        most, least = (each.reduceat(rows.target, starts) for each in (np.maximum, np.minimum))
        uneven, (slots, own, bent) = most > (1 + 1e-10) * least, self._local_groups()
        counts = np.maximum.reduceat(slots, starts) + 1
        widths = rows.dense.shape[1] + counts * own.shape[1]
        if (largest := np.where(uneven, sizes, np.minimum(sizes, widths)).max()) > MOST_EIGENVALUES:
            what = "of a GLM takes clusters of" if uneven.any() else "with absorbed effects takes"
            unit = "rows" if uneven.any() else "columns and groups in a cluster"
            raise LmkitError(
                f"This correction {what} up to {MOST_EIGENVALUES:,} {unit}, and one has "
                f'{largest:,}. Use ⟦vcov="HC1"⟧ with the clusters.'
            )
        self.adjusted = np.empty_like(rows.wanted)
        self.unseen = np.zeros((rows.wanted.shape[1],) * 2)
        for size, varies in sorted(set(zip(sizes.tolist(), uneven.tolist()))):
            alike = np.flatnonzero((sizes == size) & (uneven == varies))
            cells = size * (size * varies + 4 * widths[alike].max())
            check_memory(4 * cells, f"A cluster of {size:,} rows", 'Use ⟦vcov="HC1"⟧')
            for some in np.array_split(alike, min(len(alike), 1 + len(alike) * cells // 4_000_000)):
                at = starts[some, None] + np.arange(size)
                member = slots[at, None, None] == np.arange(counts[some].max())[:, None]
                z, m = (
                    np.dstack([dense[at], (member * local[at, None]).reshape(*at.shape, -1)])
                    for dense, local in ((rows.dense, own), (self._bent[0], bent))
                )
                self._adjust(at, z, m, power, varies)
        self.sums = np.add.reduceat(self.adjusted * rows.residuals[:, None], starts)

    @cached_property
    def _bent(self) -> tuple[Array, Array]:
        """M: its dense columns, and each row's entry in the others."""
        _, _, dense, groups, entries, weights, target, _ = self.rows
        spread, scale = weights * target * weights, weights * target
        if self.symmetric:
            return -scale[0] / 2 * dense, -scale[0] / 2 * entries
        within = np.bincount(groups, spread * entries**2)[groups]
        members = sparse.csr_array((spread * entries, (groups, np.arange(len(groups)))))
        across = (members @ dense)[groups] * entries[:, None]
        bent = dense @ ((dense.T * spread) @ dense) / 2 + across - dense * scale[:, None]
        return bent, entries * (within / 2 - scale)

    def _local_groups(self) -> tuple[Array, Array, Array]:
        """The groups' columns of Z and M within each cluster: each row's slot, and its entries.

        If H is symmetric, A treats alike the groups that have the same share of their weight in the
        cluster. Their columns then matter only along the other columns, which may be far fewer.
        """
        rows, owners = self.rows, np.arange(len(self.starts)).repeat(self.sizes)
        if not rows.entries.any():
            return rows.groups, np.zeros((len(owners), 0)), np.zeros((len(owners), 0))
        cells, slots = _numbered(owners, rows.groups)
        plain = slots, rows.entries[:, None], self._bent[1][:, None]
        if not self.symmetric:
            return plain
        columns, shares = np.hstack([rows.dense, rows.wanted]), np.bincount(cells, rows.entries**2)
        kinds, fewer = _numbered(owners, np.rint(shares[cells] * rows.weights * 1e12).astype(int))
        if (fewer.max() + 1) * columns.shape[1] > slots.max():
            return plain
        members = sparse.csr_array((rows.entries, (cells, np.arange(len(cells)))))
        along, kind = members @ columns, np.zeros(len(shares), np.intp)
        kind[cells] = kinds
        order = np.argsort(kind, kind="stable")
        for some in np.split(order, np.flatnonzero(np.diff(kind[order])) + 1):
            basis = np.linalg.qr(along[some])[0]
            along[some] = np.pad(basis, ((0, 0), (0, along.shape[1] - basis.shape[1])))
        return fewer, plain[1] * along[cells], plain[2] * along[cells]

    def _adjust(self, at: Array, z: Array, m: Array, power: float, varies: bool) -> None:
        """Fill in G for a stack of clusters of one size, given their Z and M."""
        weights, target = self.rows.weights[at, None], self.rows.target[at, None]
        root, wanted = np.sqrt(target), self.rows.wanted[at]
        z, m, v = z / root, m / root, wanted * weights * root
        # B = Θ(I + mz' + zm')Θ. With one Θ, the bracket is I outside the span of z and m.
        if not varies:
            basis = np.linalg.qr(z if self.symmetric else np.dstack([z, m]))[0]
            z, m = _turned(basis) @ z, _turned(basis) @ m
        crossed = m @ _turned(z)
        values, vectors = np.linalg.eigh(np.eye(z.shape[1]) + crossed + _turned(crossed))
        sound, vectors = values > _EXACT, vectors if varies else basis @ vectors
        alone = (_turned(vectors) @ (wanted / root))[~sound]
        alone /= np.sqrt((np.square(vectors) / (target * weights)).sum(axis=1))[~sound, None]
        self.unseen += alone.T @ alone
        if not varies:
            gains = np.where(sound, abs(values) ** -power, 0.0)[..., None] - 1
            self.adjusted[at] = (v + vectors @ (gains * (_turned(vectors) @ v))) / root
            return
        # The SVD of a root of B keeps the digits that the range of Θ² would cost its eigenvalues.
        roots = np.sqrt(np.where(sound, values, 0.0))
        vectors, singular, _ = np.linalg.svd(target * vectors * roots[:, None, :])
        kept = np.arange(roots.shape[1]) < sound.sum(axis=1)[:, None]
        gains = np.where(kept, 1 / singular, 0.0)[..., None]
        self.adjusted[at] = root * (vectors @ (gains * (_turned(vectors) @ v)))

    def satterthwaite(self) -> Satterthwaite:
        """What the degrees of freedom depend on."""
        rows, (bent, entries) = self.rows, self._bent
        columns: list[Any] = [rows.dense, bent]
        if rows.entries.any():
            places = np.arange(len(entries)), rows.groups
            pairs = zip(columns, (rows.entries, entries))
            columns = [
                sparse.hstack([sparse.csr_array(d), sparse.csr_array((e, places))], "csr")
                for d, e in pairs
            ]
        return Satterthwaite(self.starts, columns[0], columns[1], self.adjusted, rows.target)


def _turned(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def _numbered(owners: Array, labels: Array) -> tuple[Array, Array]:
    """Number the distinct labels of each cluster: through all clusters, and within each."""
    codes = np.unique(labels, return_inverse=True)[1]
    distinct, numbers = np.unique(owners * (codes.max() + 1) + codes, return_inverse=True)
    return numbers, numbers - np.searchsorted(distinct, owners * (codes.max() + 1))


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """The first row of each cluster; Z and M, which may be sparse; G; and the diagonal of Θ."""

    starts: Array
    whitened: Any
    bent: Any
    adjusted: Array
    target: Array

    def df(self, directions: Array) -> float:
        """The η for which the variance of some contrasts, the columns, is near Wishart(η)/η.

        For one contrast this is Satterthwaite's degrees of freedom. With p the vector (I - H)'Gc of
        one cluster's rows, each matrix P of the products pᵢ'Θpⱼ is a diagonal plus LR'.
        """
        count, contrasts = directions.shape[1], (self.adjusted @ directions).T
        layout = np.arange(len(self.target)), np.append(self.starts, len(self.target))

        def sides(g: Array) -> list[Any]:
            members = sparse.csr_array((g, *layout))
            return [members @ self.bent, members @ self.whitened]

        def own(s: Array, t: Array) -> Array:
            return np.add.reduceat(s * t * self.target, self.starts)

        sums = list(map(sides, contrasts))
        crossed = np.array([[(m * z).sum() for _, z in sums] for m, _ in sums])
        values, vectors = np.linalg.eigh(
            (contrasts * self.target) @ contrasts.T + crossed + crossed.T
        )
        if not values[0] > 1e-12 * np.square(contrasts).dot(self.target).max():
            return np.nan
        contrasts = (vectors / np.sqrt(values)).T @ contrasts
        sums = list(map(sides, contrasts))
        total = _trace_of_square(
            np.sum([own(g, g) for g in contrasts], axis=0),
            [side for pair in sums for side in pair],
            [side for pair in sums for side in pair[::-1]],
        )
        for s, t in itertools.combinations_with_replacement(range(count), 2):
            part = _trace_of_square(own(contrasts[s], contrasts[t]), sums[s], sums[t][::-1])
            total += part if s == t else 2 * part
        return count * (count + 1) / total


def _trace_of_square(diagonal: Array, lefts: list[Any], rights: list[Any]) -> float:
    """tr(P²), for P = diag + LR', by whichever product takes less work."""
    if sparse.issparse(lefts[0]):
        left, right = sparse.hstack(lefts, "csr"), sparse.hstack(rights, "csr")
        by_rows, by_columns = np.diff(left.indptr), np.bincount(left.indices)
        wide = np.square(by_columns, dtype=float).sum() <= np.square(by_rows, dtype=float).sum()
    else:
        left, right = np.hstack(lefts), np.hstack(rights)
        wide = len(left) <= left.shape[1]
    product = left @ right.T if wide else right.T @ left
    return float(
        diagonal @ (diagonal + 2 * (left * right).sum(axis=1)) + (product * product.T).sum()
    )
