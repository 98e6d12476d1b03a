"""Bell and McCaffrey's CR2 covariance of clustered rows, and its degrees of freedom.

The notation is that of Pustejovsky and Tipton (2018), "Small-sample methods for cluster-robust
variance estimation and hypothesis testing in fixed effects models". Z is the model matrix whitened
so that Z'WZ = I, H = ZZ'W is the hat matrix, and Θ is the diagonal working covariance. A cluster's
residuals are multiplied by the matrix A that makes the sandwich unbiased if Θ is true.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import LmkitError

# Where Θ varies within a cluster, A takes the eigenvalues of a matrix with a row for each row.
MOST_UNEVEN_ROWS = 3_000
# An eigenvalue of I - H below this is that of a direction which one cluster alone determines.
_EXACT = 1e-9


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """What the variance of a CR2 variance depends on, with the rows in order of their clusters.

    Attributes:
        starts: The first row of each cluster.
        whitened: Z.
        adjusted: G = AWZ.
        target: The diagonal of Θ.
        weights: The diagonal of W.
    """

    starts: Array
    whitened: Array
    adjusted: Array
    target: Array
    weights: Array

    def df(self, directions: Array) -> float:
        """The η for which the variance of some contrasts, the columns, is near Wishart(η)/η.

        For one contrast this is Satterthwaite's degrees of freedom. With p the vector (I - H)'Gc of
        one cluster's rows, each matrix P of the products pᵢ'Θpⱼ is a diagonal plus LKL'.
        """
        count, rank = directions.shape[1], self.whitened.shape[1]
        scaled = self.whitened * (self.weights * self.target)[:, None]
        spread, unit = scaled.T @ (self.whitened * self.weights[:, None]), np.eye(rank)
        core = np.block([[spread, -unit], [-unit, np.zeros_like(unit)]])
        both, contrasts = np.hstack([self.whitened, scaled]), (self.adjusted @ directions).T
        sides = np.array([np.add.reduceat(both * g[:, None], self.starts) for g in contrasts])

        def own(s: Array, t: Array) -> Array:
            return np.add.reduceat(s * t * self.target, self.starts)

        expected = (contrasts * self.target) @ contrasts.T
        expected += np.einsum("sgi,tgi->st", sides @ core, sides)
        values, vectors = np.linalg.eigh(expected)
        if not values[0] > 1e-12 * np.square(contrasts).dot(self.target).max():
            return np.nan
        standardize = (vectors / np.sqrt(values)).T
        contrasts, sides = standardize @ contrasts, np.tensordot(standardize, sides, 1)
        lefts = sides @ core

        def trace_of_square(diagonal: Array, left: Array, right: Array) -> float:
            """tr(P²), for P = diag + left·right', by whichever product is the smaller."""
            product = left @ right.T if len(left) <= left.shape[1] else right.T @ left
            crossed = diagonal @ (diagonal + 2 * np.einsum("gi,gi->g", left, right))
            return float(crossed + np.sum(product * product.T))

        total = trace_of_square(
            np.sum([own(g, g) for g in contrasts], axis=0),
            np.hstack(list(lefts)),
            np.hstack(list(sides)),
        )
        for s, t in itertools.combinations_with_replacement(range(count), 2):
            part = trace_of_square(own(contrasts[s], contrasts[t]), lefts[s], sides[t])
            total += part if s == t else 2 * part
        return count * (count + 1) / total


def adjusted_sums(
    keys: Array, whitened: Array, weights: Array, residuals: Array, target: Array
) -> tuple[Array, Array, Satterthwaite]:
    """Each cluster's Z'WAe; the directions that hang on one cluster; and the degrees of freedom.

    A = Θ^½ B^-½ Θ^½, for B = Θ^½ (I - H)Θ(I - H)' Θ^½ on the cluster's rows.
    """
    order = np.argsort(keys, kind="stable")
    keys, z, weights, residuals, target = (
        a[order] for a in (keys, whitened, weights, residuals, target)
    )
    starts = np.append(0, np.flatnonzero(keys[1:] != keys[:-1]) + 1)
    sizes, rank = np.diff(starts, append=len(keys)), z.shape[1]
    uneven = np.maximum.reduceat(target, starts) > (1 + 1e-10) * np.minimum.reduceat(target, starts)
    if (largest := sizes[uneven].max(initial=0)) > MOST_UNEVEN_ROWS:
        raise LmkitError(
            f"CR2 of a GLM takes clusters of up to {MOST_UNEVEN_ROWS:,} rows, and one has "
            f'{largest:,}. Use ⟦vcov="HC2"⟧ with the clusters.'
        )
    weighted = z * weights[:, None]
    spread = weighted.T @ (weighted * target[:, None])
    adjusted, unseen = np.empty_like(z), np.zeros((rank, rank))
    for size, varies in sorted(set(zip(sizes.tolist(), uneven.tolist()))):
        alike = starts[(sizes == size) & (uneven == varies)]
        cells = size * (size if varies else 2 * rank) + 4 * rank * rank
        for some in np.array_split(alike, min(len(alike), 1 + len(alike) * cells // 4_000_000)):
            rows = some[:, None] + np.arange(size)
            adjusted[rows] = _adjusted(z[rows], weighted[rows], target[rows], spread, varies)
            _, singular, axes = np.linalg.svd(z[rows] * np.sqrt(weights[rows, None]), False)
            alone = axes[1 - singular**2 < _EXACT]
            unseen += alone.T @ alone
    sums = np.add.reduceat(adjusted * residuals[:, None], starts)
    return sums, unseen, Satterthwaite(starts, z, adjusted, target, weights)


def _adjusted(z: Array, weighted: Array, target: Array, spread: Array, varies: bool) -> Array:
    """AWZ for a stack of clusters of one size. Singular directions get zero, as in clubSandwich."""
    root = np.sqrt(target)[..., None]
    # With U = Θ^-½ Z and V = Θ^½ WZ, B = Θ(I - UV' - VU' + USU')Θ.
    u, v = z / root, weighted * root
    if not varies:  # then B is a multiple of I outside the span of U and V
        basis = np.linalg.qr(np.concatenate([u, v], axis=2))[0]
        u, v = basis.swapaxes(1, 2) @ u, basis.swapaxes(1, 2) @ v
    crossed = u @ v.swapaxes(1, 2)
    inner = np.eye(u.shape[1]) - crossed - crossed.swapaxes(1, 2) + u @ spread @ u.swapaxes(1, 2)
    values, vectors = np.linalg.eigh(inner)
    roots = np.sqrt(np.where(values > _EXACT, values, 0.0))
    if not varies:
        gains = np.where(roots > 0, 1 / roots, 0.0)[..., None]
        return basis @ (vectors @ (gains * (vectors.swapaxes(1, 2) @ v))) / root
    # The SVD of a root of B keeps the digits that the range of Θ² would cost its eigenvalues.
    vectors, singular, _ = np.linalg.svd(target[..., None] * vectors * roots[:, None, :])
    kept = np.arange(roots.shape[1]) < np.count_nonzero(roots, axis=1)[:, None]
    gains = np.where(kept, 1 / singular, 0.0)[..., None]
    return root * (vectors @ (gains * (vectors.swapaxes(1, 2) @ v)))
