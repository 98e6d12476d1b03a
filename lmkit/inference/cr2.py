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
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lmkit.arrays import EPSILON, Array
from lmkit.errors import LmkitError
from lmkit.limits import check_memory
from lmkit.linalg.inverse_root import inverse_root_times

# A takes the eigenvalues of a matrix with a row for each of a cluster's rows or for each of its
# columns, whichever are fewer.
MOST_EIGENVALUES = 3_000
# An eigenvalue of I - H below this is that of a direction which one cluster alone determines.
_EXACT = 1e-9
# One that is nearer than this to 1 is that of a direction which the cluster's columns do not span.
_UNTOUCHED = 1e-14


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
            Only (I - H)'G matters, so G is taken to have Z'G orthogonal to those directions.
        unseen: Σcc' over those directions c, which hang on one cluster.
        sums: Each cluster's G'e.
    """

    def __init__(self, rows: ClusteredRows, power: float) -> None:
        order = np.argsort(rows.keys, kind="stable")
        self.rows = rows = ClusteredRows(*(each[order] for each in rows))
        self.starts = starts = np.append(0, np.flatnonzero(rows.keys[1:] != rows.keys[:-1]) + 1)
        self.sizes = sizes = np.diff(starts, append=len(order))
        self.symmetric = not (np.ptp(rows.weights) or np.ptp(rows.target))  # as H then is
        product = rows.weights * rows.target
        self._spanned = np.ptp(product) <= 4 * EPSILON * product[0]  # as M then is by Z
        most, least = (each.reduceat(rows.target, starts) for each in (np.maximum, np.minimum))
        uneven, (slots, own, bent) = most > (1 + 1e-10) * least, self._local_groups()
        counts = np.maximum.reduceat(slots, starts) + 1
        widths = rows.dense.shape[1] + counts * own.shape[1]
        if (largest := np.minimum(sizes, widths).max()) > MOST_EIGENVALUES:
            raise LmkitError(
                f"This correction takes up to {MOST_EIGENVALUES:,} columns and absorbed groups in "
                f'a cluster, and one has {largest:,}. Use ⟦vcov="HC1"⟧ with the clusters.'
            )
        self.adjusted = np.empty_like(rows.wanted)
        self.sums = np.empty((len(starts), rows.wanted.shape[1]))
        self.unseen = np.zeros((rows.wanted.shape[1],) * 2)
        self._exact = [np.zeros((0, rows.dense.shape[1]))]  # those directions in the dense columns
        for size, varies in sorted(set(zip(sizes.tolist(), uneven.tolist()))):
            alike = np.flatnonzero((sizes == size) & (uneven == varies))
            width = widths[alike].max()
            cells = 4 * size * width + size**2 * (varies and _is_small(size, width, width))
            check_memory(4 * cells, f"A cluster of {size:,} rows", 'Use ⟦vcov="HC1"⟧')
            for some in np.array_split(alike, min(len(alike), 1 + len(alike) * cells // 4_000_000)):
                at = starts[some, None] + np.arange(size)
                member = slots[at, None, None] == np.arange(counts[some].max())[:, None]
                z, m = (
                    np.dstack([dense[at], (member * local[at, None]).reshape(*at.shape, -1)])
                    for dense, local in ((rows.dense, own), (self._bent[0], bent))
                )
                values, vectors = self._spectrum(at, z, m)
                adjusted = self._adjusted(at, values, vectors, power, varies)
                self.sums[some] = (rows.residuals[at][:, None] @ adjusted)[:, 0]
                self.adjusted[at] = self._set_aside(at, values, vectors, adjusted)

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

    def _spectrum(self, at: Array, z: Array, m: Array) -> tuple[Array, Array]:
        """For a stack of clusters of one size, the rising eigenvalues and vectors of Θ⁻¹BΘ⁻¹.

        That is I + mz' + zm' for z and m over Θ^½. Outside their span it is I, and is left out.
        """
        root = np.sqrt(self.rows.target[at, None])
        z, m, basis = z / root, m / root, None
        if z.shape[1] > z.shape[2] * (1 if self._spanned else 2):
            basis = np.linalg.qr(z if self._spanned else np.dstack([z, m]))[0]
            z, m = _turned(basis) @ z, _turned(basis) @ m
        crossed = m @ _turned(z)
        changes, vectors = np.linalg.eigh(crossed + _turned(crossed))
        touched = (abs(changes) > _UNTOUCHED).any(axis=0)
        values, vectors = 1 + changes[:, touched], vectors[..., touched]
        return np.where(values > _EXACT, values, 0.0), vectors if basis is None else basis @ vectors

    def _adjusted(
        self, at: Array, values: Array, vectors: Array, power: float, varies: bool
    ) -> Array:
        """G for such a stack. Θ `varies` only under CR2, whose power is a half."""
        target = self.rows.target[at, None]
        root, (size, rank) = np.sqrt(target), vectors.shape[1:]
        v = self.rows.wanted[at] * (self.rows.weights[at, None] * root)
        if not varies:
            gains = np.where(values > 0, values**-power, 0.0)[..., None] - 1
            return (v + vectors @ (gains * (_turned(vectors) @ v))) / root
        if not _is_small(size, rank, v.shape[2]):
            clusters = zip(target[..., 0], vectors, np.minimum(values, 1.0), v)
            return root * np.array([inverse_root_times(*each) for each in clusters])
        # The SVD of a root of B keeps the digits that the range of Θ² would cost its eigenvalues.
        half = np.eye(size) + (vectors * (np.sqrt(values) - 1)[:, None]) @ _turned(vectors)
        vectors, singular, _ = np.linalg.svd(target * half)
        kept = np.arange(size) < size - (values == 0).sum(axis=1)[:, None]
        gains = np.where(kept, 1 / singular, 0.0)[..., None]
        return root * (vectors @ (gains * (_turned(vectors) @ v)))

    def _set_aside(self, at: Array, values: Array, vectors: Array, adjusted: Array) -> Array:
        """Note a stack's singular directions c, and take the multiples of WZc out of its G."""
        if not (most := (values == 0).sum(axis=1).max()):
            return adjusted
        rows, singular = self.rows, values[:, :most] == 0
        root = np.sqrt(rows.weights[at, None])
        # The columns W^½Zc, made orthonormal.
        exact = vectors[..., :most] / (root * np.sqrt(rows.target[at, None]))
        exact = (exact / np.linalg.norm(exact, axis=1, keepdims=True)) * singular[:, None]
        if not self._spanned:
            exact = np.linalg.qr(exact)[0] * singular[:, None]
        weighted = _turned(exact * root)
        alone = (weighted @ rows.wanted[at])[singular]
        self.unseen += alone.T @ alone
        self._exact.append((weighted @ rows.dense[at])[singular])
        if self.symmetric:
            return adjusted
        return adjusted - _turned(weighted) @ (_turned(exact / root) @ adjusted)

    def satterthwaite(self) -> Satterthwaite:
        """What the degrees of freedom depend on.

        No cluster's Z'G has a part in a singular direction, so the dense columns are cut to the
        others. A dummy for each cluster then costs nothing.
        """
        rows, (bent, entries), exact = self.rows, self._bent, np.vstack(self._exact)
        kinds: list[tuple[Any, Any]] = [(rows.dense, bent)]
        if len(exact):
            shares, axes = np.linalg.eigh(exact.T @ exact)
            if not (shared := shares < 1 - _EXACT).all():
                kinds = [(rows.dense @ axes[:, shared], bent @ axes[:, shared])]
        if rows.entries.any():
            places = np.arange(len(entries)), rows.groups
            z, m = (sparse.csr_array((each, places)) for each in (rows.entries, entries))
            kinds.append((z, m))
        if self.symmetric:
            scale = rows.weights[0] * rows.target[0]
            columns, multiple = [z for z, _ in kinds], -scale
        else:
            columns, multiple = [_beside(pair) for pair in kinds], None
        return Satterthwaite(self.starts, columns, multiple, self.adjusted, rows.target)


def _is_small(size: int, rank: int, wanted: int) -> bool:
    """Whether a cluster's SVD takes less time than the quadrature, as measured."""
    return size**2 < 1600 + 5 * rank * (rank + 2 * wanted)


def _beside(blocks: Sequence[Any]) -> Any:
    if len(blocks) == 1:
        return blocks[0]
    return sparse.hstack(blocks, "csr") if sparse.issparse(blocks[0]) else np.hstack(blocks)


def _turned(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


def _numbered(owners: Array, labels: Array) -> tuple[Array, Array]:
    """Number the distinct labels of each cluster: through all clusters, and within each."""
    codes = np.unique(labels, return_inverse=True)[1]
    distinct, numbers = np.unique(owners * (codes.max() + 1) + codes, return_inverse=True)
    return numbers, numbers - np.searchsorted(distinct, owners * (codes.max() + 1))


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """What CR2's degrees of freedom depend on.

    Attributes:
        starts: The first row of each cluster.
        columns: The dense columns of [Z M], and then any sparse ones.
        multiple: The k for which MZ' + ZM' is kZZ', if there is one. M is then left out.
        adjusted: G.
        target: The diagonal of Θ.
    """

    starts: Array
    columns: list[Any]
    multiple: float | None
    adjusted: Array
    target: Array

    def df(self, directions: Array) -> float:
        """The η for which the variance of some contrasts, the columns, is near Wishart(η)/η.

        For one contrast this is Satterthwaite's degrees of freedom. With p the vector (I - H)'Gc of
        one cluster's rows, each matrix P of the products pᵢ'Θpⱼ is a diagonal plus LR'.
        """
        count, contrasts = directions.shape[1], (self.adjusted @ directions).T
        lefts, rights = zip(*map(self._sides, contrasts))
        variance = (contrasts * self.target) @ contrasts.T
        for left, right in zip(zip(*lefts), zip(*rights)):
            variance += _inner_products(left, right)
        values, vectors = np.linalg.eigh(variance)
        if not values[0] > 1e-12 * np.square(contrasts).dot(self.target).max():
            return np.nan

        def own(s: int, t: int) -> Array:
            return np.add.reduceat(contrasts[s] * contrasts[t] * self.target, self.starts)

        if count == 1:
            return values[0] ** 2 / _trace_of_square(own(0, 0), lefts[0], rights[0])
        contrasts = (vectors / np.sqrt(values)).T @ contrasts
        lefts, rights = zip(*map(self._sides, contrasts))
        total = _trace_of_square(
            np.sum([own(s, s) for s in range(count)], axis=0),
            [_beside(kind) for kind in zip(*lefts)],
            [_beside(kind) for kind in zip(*rights)],
        )
        for s, t in itertools.combinations_with_replacement(range(count), 2):
            part = _trace_of_square(own(s, t), lefts[s], rights[t])
            total += part if s == t else 2 * part
        return count * (count + 1) / total

    def _sides(self, contrast: Array) -> tuple[list[Any], list[Any]]:
        """L and R for one column of G: their dense columns, and then any sparse ones."""
        layout = np.arange(len(contrast)), np.append(self.starts, len(contrast))
        members = sparse.csr_array((contrast, *layout))
        lefts = [members @ kind for kind in self.columns]
        if self.multiple is not None:
            return lefts, [self.multiple * left for left in lefts]
        halves = [left.shape[1] // 2 for left in lefts]
        return lefts, [_beside([left[:, at:], left[:, :at]]) for left, at in zip(lefts, halves)]


def _inner_products(lefts: Sequence[Any], rights: Sequence[Any]) -> Array:
    """tr(LR') for each L and each R."""
    if sparse.issparse(lefts[0]):
        return np.array([[(left * right).sum() for right in rights] for left in lefts])
    return np.reshape(lefts, (len(lefts), -1)) @ np.reshape(rights, (len(rights), -1)).T


def _trace_of_square(diagonal: Array, lefts: Sequence[Any], rights: Sequence[Any]) -> float:
    """tr(P²), for P = diag + ΣLR', by whichever products take less work."""
    total = diagonal @ diagonal
    for left, right in zip(lefts, rights):
        if sparse.issparse(left):
            by_rows, by_columns = np.diff(left.indptr), np.bincount(left.indices)
            wide = np.square(by_columns, dtype=float).sum() <= np.square(by_rows, dtype=float).sum()
            total += 2 * np.vdot(left.T @ rights[0], right.T @ lefts[0])  # with the dense columns
        else:
            wide = len(left) <= left.shape[1]
        product = left @ right.T if wide else right.T @ left
        total += 2 * diagonal @ (left * right).sum(axis=1) + (product * product.T).sum()
    return float(total)
