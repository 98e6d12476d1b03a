"""The restricted wild cluster bootstrap of t statistics, from sums over clusters alone.

With whitened columns Z, let s = Z'e and H = Z'Z in each cluster, and let a be the unit direction of
one coefficient. Imposing a null that lies d from the estimate makes the scores s + d·Ha. Signs v
then move the fit by δ = Σv(s + d·Ha), and leave each cluster the score a'(v(s + d·Ha) - Hδ). So a
resample costs nothing for each row (Roodman, MacKinnon, Nielsen and Webb, 2019).

Absorbed groups that straddle clusters also take up part of what the signs make, and the scores
lose that part.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.data.progress import progress_bar
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import DataError, LmkitError
from lmkit.inference.clusters import ClusterSums, Way, absorbed_df, nested_in

_MOST_SUMS, _MOST_DRAWS, _BATCH = 50_000_000, 10_000_000, 1_000_000
# Two patterns of signs give back the data's own statistic. They count, whatever the rounding.
_TIE = 1 - 1e-10


def wild(
    parts: Parts,
    frame: Frame,
    way: Way | None,
    clusters: int,
    resamples: int,
    generator: np.random.Generator,
    level: float,
) -> tuple[dict[str, Array], Array]:
    """The columns of the table, and each resample's t statistics. A `way` has `clusters`."""
    if not parts.least_squares:
        remedy = '. Use kind="rows"' if parts.refit.quick else ""
        raise parts.refusal(f"flipping the signs of residuals needs a fit by lm{remedy}")
    if way is None and parts.streamed:
        raise DataError(
            "On a stream the wild bootstrap needs clusters. Name their column with cluster=."
        )
    factor = parts.state.factor
    rank = parts.state.factor.rank
    scale = parts.coefficients.covariance.scale or 1.0
    count = clusters if way else parts.state.count
    every = count < int(resamples).bit_length()
    total = 2**count if every else resamples
    _check_size(count, rank, total, len(factor.shift))
    directions = factor.root[factor.kept] / factor.unit_errors[factor.kept, None]

    nested = nested_in(frame, [way], [clusters], parts.prior) if way else set()
    straddling = len(nested) < len(frame.groups.sizes)

    def summarise(block: Block) -> tuple[ClusterSums, list[tuple[Array, ...]]]:
        counted, root = block.prior > 0, np.sqrt(block.prior)
        z = (np.dot(parts.columns(block), factor.inverse) * root[:, None])[counted]
        labels = (way(block) if way else block.table_rows)[counted]
        keys, places = np.unique(labels, return_inverse=True)
        layout = places, np.arange(len(z) + 1)
        weights = np.array([parts.residuals.scaled(block)[counted] / scale, *directions @ z.T])
        sums = [sparse.csc_array((w, *layout), (len(keys), len(z))) @ z for w in weights]
        codes = np.reshape(block.codes, (len(block.codes), block.count)).T
        rows = labels, (weights * root[counted]).T, codes[counted], block.entry_columns()[counted]
        return ClusterSums(keys, np.hstack(sums)), [rows] if straddling else []

    if straddling:
        frame.require_few_rows()
    by_cluster, rows = frame.fold(summarise, full=True)
    by_cluster, groups = by_cluster.occurring(), sum(frame.groups.sizes) if straddling else 0
    scores, *pulls = np.split(by_cluster.sums, rank + 1, axis=1)
    taken, size = _taken_up(parts, by_cluster.keys, rows, total), _BATCH // max(count, groups) + 1
    # By coefficient and resample: a'δ as a line in d, and the sum of squared scores as a parabola.
    terms = np.empty((rank, 5, total))
    with progress_bar(total, "resample") as advance:
        for first in range(0, total, size):
            numbers = np.arange(first, min(first + size, total))
            bits = (
                numbers[:, None] >> np.arange(count) & 1
                if every
                else generator.random((len(numbers), count)) < 0.5
            )
            signs = 1.0 - 2 * bits
            alike = np.ptp(signs, axis=1) == 0  # which give back the data's own scores
            for own, a, pull, lost in zip(terms, directions, pulls, taken(signs)):
                moves = [signs @ each for each in (scores, pull)]
                u, v = (
                    signs * (each @ a) - move @ pull.T - part
                    for each, move, part in zip((scores, pull), moves, lost)
                )
                u[alike], v[alike] = scores @ a, 0.0
                own[:, numbers] = (
                    moves[0] @ a,
                    moves[1] @ a,
                    *((x * y).sum(axis=1) for x, y in ((u, u), (u, v), (v, v))),
                )
            advance(len(numbers))
    free = parts.state.count - rank - absorbed_df(parts, nested)
    correction = np.sqrt(count / (count - 1) * np.divide(parts.state.count - 1, free))
    found = np.full((6, len(factor.shift)), np.nan)
    draws = np.full((total, len(factor.shift)), np.nan)
    for at, own, a in zip(factor.kept, terms, directions):
        estimate = parts.state.coef[at]
        unit = scale * factor.unit_errors[at]
        spread = float(np.linalg.norm(scores @ a))
        found[0, at] = estimate
        if spread > 1e-7:  # or else the variance is zero by construction
            test = partial(_p_value, own, spread, every)
            lower, upper = (estimate - unit * _limit(test, d, level) for d in (spread, -spread))
            error, p_value = unit * spread * correction, test(estimate / unit)
            found[1:, at] = error, estimate / error, p_value, lower, upper
            draws[:, at] = _statistics(own, estimate / unit) / correction
    return dict(
        zip(("estimate", "std_error", "statistic", "p_value", "lower", "upper"), found)
    ), draws


def _taken_up(
    parts: Parts, keys: Array, rows: list[tuple[Array, ...]], resamples: int
) -> Callable[[Array], Iterable[tuple[Any, Any]]]:
    """Gives, for some signs and each coefficient, what the groups take from the clusters' scores.

    That is v'E(D'WD)⁻F', where F sums za by cluster and group, and E does so for e and then for za.
    """
    if not rows:
        return lambda signs: itertools.repeat((0.0, 0.0))
    labels, values, codes, entries = map(np.concatenate, zip(*rows))
    system, clusters = parts.within.system, np.searchsorted(keys, labels).repeat(codes.shape[1])
    groups = (codes + [span.start for span in system.groups.spans]).ravel()
    shape = len(system.totals), len(keys)
    sums = [
        sparse.csr_array(((entries * v[:, None]).ravel(), (groups, clusters)), shape)
        for v in values.T
    ]

    def taken(signs: Array) -> Iterator[tuple[Any, Any]]:
        solved = (system.solve(each @ signs.T, np.ones(len(signs))).T for each in sums)
        first = next(solved)
        return ((first @ own, effects @ own) for own, effects in zip(sums[1:], solved))

    if len(keys) > resamples or math.prod(shape) > _MOST_DRAWS:
        return taken
    maps = list(taken(np.eye(len(keys))))  # it is linear in the signs
    return lambda signs: ((signs @ one, signs @ other) for one, other in maps)


def _check_size(clusters: int, rank: int, resamples: int, columns: int) -> None:
    if clusters * rank**2 > _MOST_SUMS:
        raise LmkitError(
            f"There are too many clusters and columns for the wild bootstrap: {clusters:,} times "
            f'the square of {rank:,} is over {_MOST_SUMS:,}. With so many, use ⟦vcov="HC1"⟧.'
        )
    if resamples > (most := _MOST_DRAWS // max(columns, 1)):
        raise LmkitError(
            f"The wild bootstrap holds up to {_MOST_DRAWS:,} statistics, one for each resample and "
            f"column. Lower ⟦resamples⟧ to {most:,} or fewer."
        )


def _statistics(terms: Array, d: float) -> Array:
    return (terms[0] + d * terms[1]) / np.sqrt(terms[2] + d * (2 * terms[3] + d * terms[4]))


def _p_value(terms: Array, spread: float, every: bool, d: float) -> float:
    """The data are one more draw, unless they are among `every` pattern of signs already."""
    beyond = np.count_nonzero(abs(_statistics(terms, d)) > _TIE * abs(d) / spread)
    draws = terms.shape[1]
    return float(beyond / draws if every else (1 + beyond) / (1 + draws))


def _limit(test: Callable[[float], float], step: float, level: float) -> float:
    """Bisect, on the side of `step`, for the d at which the test begins to reject."""
    alpha = round(1 - level, 14)  # so that a p-value of 1/10 rejects at a level of 0.9
    inner, outer = 0.0, step
    while test(outer) > alpha:
        inner, outer = outer, 2 * outer
        if outer / step > 1e6:
            return step * np.inf
    for _ in range(24):
        middle = (inner + outer) / 2
        inner, outer = (middle, outer) if test(middle) > alpha else (inner, middle)
    return outer
