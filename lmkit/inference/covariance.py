"""Covariances of coefficients: the model's own, and sandwiches that do not trust its variance.

Each is root @ middle @ root', where root @ root' = (X'WX)⁻¹. The middle is summed over whitened
rows z = R⁻ᵀx, so that it is well conditioned whatever X is.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from lmkit.arrays import Array
from lmkit.design.blocks import Block, Rows
from lmkit.inference import cr2
from lmkit.inference.banded import Banded
from lmkit.inference.influence import leverages
from lmkit.linalg.factor import SmallFactor

# The power of 1 - h by which each kind divides a residual.
_LEVERAGE_POWERS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0}
KINDS = ("model", *_LEVERAGE_POWERS, "CR2", "HAC")


@dataclass(frozen=True, eq=False)
class Covariance:
    """scale² · root @ middle @ root'. The model's own has no middle.

    Attributes:
        undefined: Coefficients that hang on a single row or cluster, whose variance is unknown.
        floor: A variance in the middle that is no larger is zero, but for rounding.
        clusters: How many there are; of several ways of clustering, the fewest.
        satterthwaite: Gives CR2 its degrees of freedom.
    """

    factor: SmallFactor
    scale: float
    middle: Array | None = None
    undefined: tuple[int, ...] = ()
    floor: float = 0.0
    clusters: int | None = None
    satterthwaite: cr2.Satterthwaite | None = None

    def errors(self) -> Array:
        """The standard errors, with NaN for the aliased and the undefined."""
        errors = self.scale * self.factor.unit_errors
        if self.middle is not None:
            errors = errors * np.sqrt(self.ratios)
        errors[self._gaps] = np.nan
        return errors

    def matrix(self) -> Array:
        """The whole matrix."""
        root = self.scale * self.factor.root
        root[self._gaps] = np.nan
        product = root @ root.T if self.middle is None else root @ self.middle @ root.T
        return (product + product.T) / 2

    @cached_property
    def ratios(self) -> Array:
        """Each coefficient's variance, over what it would be with no middle."""
        assert self.middle is not None
        directions = self.factor.root / self.factor.unit_errors[:, None]
        return np.einsum("ij,ij->i", directions @ self.middle, directions)

    @property
    def vanishing(self) -> Array:
        """The coefficients whose variance is zero by construction, which is no estimate."""
        return np.flatnonzero(abs(self.ratios) <= self.floor if self.floor else [])

    @cached_property
    def satterthwaite_df(self) -> Array:
        """The degrees of freedom of each coefficient under CR2."""
        assert self.satterthwaite is not None
        df = np.full(len(self.factor.shift), np.nan)
        for at in np.delete(np.arange(len(df)), self._gaps):
            df[at] = self.satterthwaite.df(
                self.factor.root[at, :, None] / self.factor.unit_errors[at]
            )
        return df

    @property
    def _gaps(self) -> Array:
        return np.array([*self.factor.dropped, *self.undefined, *self.vanishing], dtype=np.intp)


class Scores(NamedTuple):
    """For each row of a block: whether it counts, its working weight, and its score for η."""

    counted: Array
    weights: Array
    scores: Array


# Gives each row of a block the key of its cluster, as an unsigned 64-bit integer.
Way = Callable[[Block], Array]


def _crossed(ways: Sequence[Way], block: Block) -> Array:
    """A key for each combination of clusters."""
    keys = ways[0](block)
    for way in ways[1:]:
        keys = keys * np.uint64(0x9E3779B97F4A7C15) + way(block)
    return keys


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """The distinct keys of some rows, in rising order, and the sum of each one's rows."""

    keys: Array
    sums: Array

    @classmethod
    def of(cls, keys: Array, rows: Array) -> ClusterSums:
        """Add up the rows that share a key."""
        distinct, places = np.unique(keys, return_inverse=True)
        entries = np.ones(len(keys)), (places, np.arange(len(keys)))
        return cls(distinct, sparse.csr_array(entries, (len(distinct), len(keys))) @ rows)

    def __add__(self, other: ClusterSums) -> ClusterSums:
        return self.of(np.append(self.keys, other.keys), np.vstack([self.sums, other.sums]))


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The estimating equations Σ x·score = 0 of a fit to `count` rows.

    Attributes:
        scale: A typical size of the scores, taken out of them so that squares cannot overflow.
        slopes: For a GLM, dμ/dη in each row.
    """

    rows: Rows
    factor: SmallFactor
    scores: Callable[[Block], Scores]
    count: int
    scale: float
    slopes: Callable[[Block], Array] | None = None

    def heteroskedastic(self, kind: str) -> Covariance:
        """White's estimator, and MacKinnon and White's three corrections of it."""
        power = _LEVERAGE_POWERS[kind]

        def summarise(block: Block) -> tuple[Array, Array]:
            x, (_, weights, scores) = block.matrix(), self.scores(block)
            whitened = np.dot(x, self.factor.inverse)
            freedom = 1 - leverages(self.factor, x, weights) if power else np.ones(block.count)
            alone = whitened[freedom == 0] * np.sqrt(weights[freedom == 0, None])
            whitened *= np.where(freedom > 0, scores / self.scale / freedom**power, 0.0)[:, None]
            return np.dot(whitened.T, whitened), alone.T @ alone

        middle, unseen = self.rows.fold(summarise, full=True)
        if kind == "HC1":
            middle = middle * np.divide(self.count, self.count - self.factor.rank)
        return self._covariance(middle, self._hanging_on(unseen))

    def clustered(self, kind: str, ways: Sequence[Way]) -> Covariance:
        """Cluster by a key for each row; several ways combine by inclusion-exclusion."""
        middle = np.zeros((self.factor.rank,) * 2)
        unseen = np.zeros_like(middle)
        for size in range(1, len(ways) + 1):
            for some in itertools.combinations(ways, size):
                part, alone = self._one_way(_LEVERAGE_POWERS[kind], partial(_crossed, some))
                middle, unseen = middle - (-1) ** size * part, unseen + alone
        if kind == "HC1":
            middle = middle * np.divide(self.count - 1, self.count - self.factor.rank)
        return self._covariance(middle, self._hanging_on(unseen))

    def bias_reduced(self, way: Way) -> tuple[Covariance, tuple[int, ...]]:
        """CR2, and the coefficients that rest in part on a single cluster.

        As in clubSandwich, the working variance of a GLM is its own, and that of lm is constant.
        """

        def pieces(block: Block) -> tuple[list[Array], ...]:
            counted, weights, scores = self.scores(block)
            whitened, counted = np.dot(block.matrix(), self.factor.inverse), counted & (weights > 0)
            slopes = self.slopes(block) if self.slopes else np.ones(block.count)
            weights = weights / np.square(slopes)
            residuals = scores / (weights * slopes * self.scale)
            parts = way(block), whitened * slopes[:, None], weights, residuals
            return tuple([part[counted]] for part in parts)

        keys, whitened, weights, residuals = map(np.concatenate, self.rows.fold(pieces, full=True))
        target = 1 / weights if self.slopes else np.ones(len(keys))
        sums, unseen, freedom = cr2.adjusted_sums(keys, whitened, weights, residuals, target)
        return replace(self._covariance(sums.T @ sums), satterthwaite=freedom), self._hanging_on(
            unseen
        )

    def _covariance(self, middle: Array, undefined: tuple[int, ...] = ()) -> Covariance:
        """The middle is near I where the model is true. A GLM's scores sum only nearly to zero."""
        floor = (1e-11 if self.slopes else 1e-13) * max(abs(middle).max(initial=0.0), 1.0)
        return Covariance(self.factor, self.scale, middle, undefined, floor)

    def autocorrelated(self, lags: int) -> Covariance:
        """Newey and West's estimator, with Bartlett weights over rows in the table's order."""
        kernel = 1 - np.arange(min(lags + 1, self.count)) / (lags + 1)
        summary = self.rows.fold(lambda b: Banded.of(self._whitened_scores(b), kernel), full=True)
        return self._covariance(summary.total)

    def automatic_lags(self) -> int:
        """Newey and West's 1994 rule, on the sum of the scores of all but the intercept."""
        mix = np.zeros(len(self.factor.shift))
        mix[self.factor.kept] = 1.0
        if self.rows.layout.design.intercept and self.factor.rank > 1:
            mix[0] = 0.0

        def summarise(block: Block) -> tuple[Banded, Banded]:
            counted, _, scores = self.scores(block)
            series = ((block.times(mix) + self.factor.shift @ mix) * scores / self.scale)[
                counted, None
            ]
            return Banded.of(series, np.ones(len(reach))), Banded.of(series, reach)

        reach = np.arange(int(4 * (self.count / 100) ** (2 / 9)) + 1.0)
        level, slope = self.rows.fold(summarise)
        bandwidth = 1.1447 * (np.square(slope.total / level.total).item() * self.count) ** (1 / 3)
        return int(min(bandwidth, self.count - 1)) if np.isfinite(bandwidth) else 0

    def _whitened_scores(self, block: Block) -> Array:
        counted, _, scores = self.scores(block)
        return (np.dot(block.matrix(), self.factor.inverse) * (scores / self.scale)[:, None])[
            counted
        ]

    def _one_way(self, power: float, way: Way) -> tuple[Array, Array]:
        def summarise(block: Block) -> ClusterSums:
            keys = way(block)[self.scores(block).counted]
            return ClusterSums.of(keys, self._whitened_scores(block))

        sums = self.rows.fold(summarise, full=True).sums
        if power:
            sums, unseen = self._corrected(sums, way, power)
            return sums.T @ sums, unseen
        inflation = np.divide(len(sums), len(sums) - 1)
        return sums.T @ sums * inflation, np.zeros((self.factor.rank,) * 2)

    def _corrected(self, sums: Array, way: Way, power: float) -> tuple[Array, Array]:
        """Bell and McCaffrey's correction: each cluster's sum times (I - Z'Z) to the power -p."""

        def pieces(block: Block) -> tuple[list[Array], list[Array]]:
            counted, weights, _ = self.scores(block)
            whitened = np.dot(block.matrix(), self.factor.inverse) * np.sqrt(weights)[:, None]
            return [whitened[counted]], [way(block)[counted]]

        whitened, own = map(np.concatenate, self.rows.fold(pieces, full=True))
        order = np.argsort(own, kind="stable")
        unseen = np.zeros((self.factor.rank,) * 2)
        clusters = np.split(order, np.flatnonzero(np.diff(own[order])) + 1)
        for cluster, members in enumerate(clusters):
            _, singular, axes = np.linalg.svd(whitened[members], full_matrices=False)
            freedom = 1 - singular**2
            alone = freedom < 1e-9
            gains = np.where(alone, 0.0, abs(freedom) ** -power)
            sums[cluster] += axes.T @ ((gains - 1) * (axes @ sums[cluster]))
            unseen += axes[alone].T @ axes[alone]
        return sums, unseen

    def _hanging_on(self, unseen: Array) -> tuple[int, ...]:
        """The coefficients that have a part in directions where no residual can vary."""
        share = Covariance(self.factor, 1.0, unseen).errors() / self.factor.unit_errors
        return tuple(np.flatnonzero(share > 1e-6).tolist())
