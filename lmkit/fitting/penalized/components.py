"""Regression on principal components, and partial least squares, for every count of components.

Both work in the axes of X = UDV', the standardized columns. There X is the diagonal D, and the
response is z = U'y.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lmkit.arrays import EPSILON, Array
from lmkit.fitting.penalized.active_set import SINGULAR, LazyGram
from lmkit.fitting.penalized.samples import Standardized


class Components(NamedTuple):
    """The fits with 0, 1, 2, ... components, up to the rank of the columns.

    Attributes:
        coef: A row of shifted coefficients for each.
        x_explained: The share of the columns' variance in the components; likewise `explained`.
        error: The relative error that rounding may have left in the coefficients.
    """

    coef: Array
    x_explained: Array
    explained: Array
    error: Array


def components_of(
    problem: Standardized, partial: bool, most: int, standardize: bool = True
) -> Components:
    """Up to `most` components: of partial least squares if `partial`, and else principal ones.

    Unless they are to `standardize`, they are those of the columns on their own scales.
    """
    # Without an intercept the columns have a mean square of one, and not yet a variance of one.
    unit = np.where(problem.spread > 0, problem.scale / (problem.spread if standardize else 1), 0.0)
    if isinstance(gram := problem.gram, LazyGram):
        axes, d, _ = np.linalg.svd(gram.xt * np.sqrt(gram.weights) * unit[:, None], False)
    else:
        squares, axes = np.linalg.eigh(gram.matrix * unit * unit[:, None])
        d, axes = np.sqrt(np.maximum(squares[::-1], 0.0)), axes[:, ::-1]
    rank = int(np.sum(np.square(d) > SINGULAR * np.square(d[:1])))
    total, d, axes, most = np.square(d).sum(), d[:rank], axes[:, :rank], min(most, rank)
    z = (problem.products * unit) @ axes / d
    scores = _krylov(d, z, most) if partial else np.eye(rank)[:most]
    # The fit is the projection of z on the orthonormal scores so far.
    effects = scores @ z
    fits = np.cumsum(np.vstack([np.zeros(rank), scores * effects[:, None]]), axis=0)
    x_explained = np.append(0.0, np.square(scores * d).sum(axis=1).cumsum() / total)
    explained = np.append(0.0, np.square(effects).cumsum() / (problem.total or 1.0))
    error = EPSILON * np.square(d[:1] / d[:most])
    if not partial:  # a component is ill defined if the next has nearly the same variance
        gaps = -np.diff(np.square(d), append=0.0)[:most]
        error = EPSILON * np.square(d[:1]) / np.maximum(gaps, 1e-300)
    coef = problem.restored((fits / d) @ axes.T * unit)
    return Components(coef, x_explained, explained, np.append(0.0, error))


def _krylov(d: Array, z: Array, most: int) -> Array:
    """The scores of partial least squares: XX'r for the residual r, made orthonormal (Wold, 1975).

    Once the fit is that of least squares no direction is left, and the rest are zero.
    """
    scores, residual = np.zeros((most, len(d))), z.copy()
    for at in range(most):
        if np.linalg.norm(residual) <= 1e-14 * np.linalg.norm(z):
            break
        score = d * d * residual
        for _ in range(2):  # twice is enough to keep them orthogonal
            score -= (scores[:at] @ score) @ scores[:at]
        scores[at] = score / np.linalg.norm(score)
        residual -= (scores[: at + 1] @ residual) @ scores[: at + 1]
    return scores
