"""Checks of an additive model: whether its bases are large enough, and its smooths distinct."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from lmkit.arrays import Array, lengths
from lmkit.core.parts import Parts
from lmkit.design.blocks import Block
from lmkit.design.smooths import Smooth, covariates_in
from lmkit.errors import LmkitWarning, listing
from lmkit.fitting.least_squares.backends import Backend, Weighted
from lmkit.output.tables import ReportTable
from lmkit.streaming.stream import Stream

_CHECKED_ROWS = 5_000
_NEIGHBOURS = 3
# A basis looks too small if its penalised columns keep this share of their degrees of freedom,
_NEARLY_ALL = 0.9
# or if neighbouring residuals are so alike that chance would rarely do it.
_RARELY = 1e-4


def basis_table(parts: Parts) -> ReportTable:
    """For each smooth, its most and its effective degrees of freedom, and Wood's k-index."""
    smooths = parts.smooths
    patterns = np.reshape(residual_patterns(parts), (-1, 2))
    columns = {
        "max_df": [len(smooth.columns) for smooth in smooths.terms],
        "edf": [smooths.edf[smooth.columns].sum() for smooth in smooths.terms],
        "k_index": patterns[:, 0],
        "p_value": patterns[:, 1],
    }
    note = (
        "A k_index well under 1 says that neighbouring rows have like residuals. If so, or if edf "
        "is near max_df, refit with k doubled and see whether the curve changes."
    )
    table = ReportTable(columns, [smooth.label for smooth in smooths.terms])
    return table.headed(["Sizes of the bases"], [note])


def small_bases(parts: Parts) -> list[LmkitWarning]:
    """A warning for each sign that some bases are too small."""
    smooths, crowded, patterned = parts.smooths, [], []
    for smooth, (_, p_value) in zip(smooths.terms, residual_patterns(parts)):
        if smooth.basis.random or smooth.basis.saturated or not len(smooth.penalties):
            continue
        penalised = smooths.edf[smooth.columns][smooth.penalties.any(axis=0)]
        # A basis of a very few functions was chosen to be small. And on very many rows any curve
        # keeps all that it is given, so there the residuals must show something too.
        telling = parts.state.count <= _CHECKED_ROWS or p_value < 0.01
        if len(penalised) > 3 and penalised.mean() > _NEARLY_ALL and telling:
            crowded.append(smooth.label)
        elif p_value < _RARELY:
            patterned.append(smooth.label)
    signs = (
        (crowded, "nearly all of its degrees of freedom are used"),
        (
            patterned,
            "neighbouring rows have like residuals, as they also do if rows are correlated",
        ),
    )
    return [
        LmkitWarning(
            f"The basis of {listing(labels)} may be too small: {sign}. Refit with k doubled, and "
            "see check_basis()."
        )
        for labels, sign in signs
        if labels
    ]


def residual_patterns(parts: Parts) -> list[list[float]]:
    """Each smooth's k-index and its p-value, on up to 5,000 rows spread over the data."""
    smooths, frame = parts.smooths, parts.frame

    def read(block: Block) -> list[list[Array]]:
        residuals, weighty = smooths.residuals(block), parts.prior(block) > 0
        each = (covariates_in(block, smooth) for smooth in smooths.terms)
        return [[np.column_stack([residuals, *x])[weighty & (by != 0)] for x, by in each]]

    def compute() -> list[list[float]]:
        if isinstance(frame, Stream):
            step = math.ceil(frame.count / _CHECKED_ROWS)
            blocks = frame.fold(lambda block: read(block.take(np.arange(0, block.count, step))))
        else:
            blocks = read(frame.sample(_CHECKED_ROWS))
        return list(map(_k_index, smooths.terms, map(np.vstack, zip(*blocks))))

    return parts.cache.get("residual_patterns", compute, saved=True)


def _k_index(smooth: Smooth, rows: Array) -> list[float]:
    """Half the mean squared difference of neighbours' residuals, over their mean square.

    See Wood (2017), section 5.9. Ties are averaged over all their orders, and the p-value is from
    the normal limit of the permutation test, so that neither is random.
    """
    if smooth.basis.random or len(rows) < 10:
        return [math.nan, math.nan]
    residuals, x = rows[:, 0] / lengths(rows[:, 0]) * math.sqrt(len(rows)), rows[:, 1:]
    if x.shape[1] == 1:
        sites, places, counts = np.unique(x[:, 0], return_inverse=True, return_counts=True)
    else:
        sites, places, counts = np.unique(x, axis=0, return_inverse=True, return_counts=True)
    if len(sites) <= _NEIGHBOURS:
        return [math.nan, math.nan]
    means = np.bincount(places := places.ravel(), residuals) / counts
    variances = np.bincount(places, np.square(residuals - means[places])) / counts
    if x.shape[1] == 1:
        first, second, share = np.arange(len(sites) - 1), np.arange(1, len(sites)), 1.0
    else:
        from scipy.spatial import KDTree

        sites = sites / np.ptp(smooth.basis.ranges, axis=1)
        second = KDTree(sites).query(sites, _NEIGHBOURS + 1)[1][:, 1:].ravel()
        first, share = np.repeat(np.arange(len(sites)), _NEIGHBOURS), 1 / _NEIGHBOURS
    between = variances[first] + variances[second] + np.square(means[first] - means[second])
    pairs = len(rows) - len(sites) + share * len(first)
    index = (counts @ variances + share * between.sum() / 2) / pairs
    return [float(index), float(special.ndtr((index / residuals.var(ddof=1) - 1) * pairs**0.5))]


def concurvity(parts: Parts) -> ReportTable:
    """For each smooth, the share of its sum of squares that all the other terms can make."""
    smooths, frame = parts.smooths, parts.frame

    def shares(root: Array, columns: Sequence[int]) -> list[float]:
        own, others = root[:, columns], _span(np.delete(root, columns, axis=1))
        curve = own @ parts.state.coef[columns]
        worst = np.linalg.svd(others.T @ _span(own), compute_uv=False).max(initial=0.0)
        return [min(worst**2, 1.0), float(lengths(curve @ others) / lengths(curve)) ** 2]

    def compute() -> list[list[float]]:
        frame.require_rows()
        frame.verify()
        r = Backend("qr").reduce(frame, lambda b: Weighted(1.0 * (parts.prior(b) > 0))).factor.r
        r[:, parts.state.factor.dropped] = 0.0
        return [shares(r, list(smooth.columns)) for smooth in smooths.terms]

    values = np.reshape(parts.cache.get("concurvity", compute, saved=True), (-1, 2))
    table = ReportTable(values, [smooth.label for smooth in smooths.terms], ["worst", "observed"])
    note = (
        "Each is from 0 to 1: 'worst' for any curve in the basis, and 'observed' for the fitted "
        "one. Near 1, the other terms could stand in for the smooth, and its shape is uncertain."
    )
    return table.headed(["Concurvity"], [note])


def _span(columns: Array) -> Array:
    """An orthonormal basis for some columns."""
    sizes = lengths(columns)
    axes, values, _ = np.linalg.svd(columns[:, sizes > 0] / sizes[sizes > 0], full_matrices=False)
    return axes[:, values > 1e-9]
