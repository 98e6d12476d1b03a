"""Sandwich covariances, which do not trust the variance that a model assumes.

Each is root @ middle @ root', where root @ root' is the model's own covariance over its scale². The
middle sums products of the rows' scores in the root's coordinates, z·score with z = R⁻ᵀx, so that
it is well conditioned whatever X is. See Zeileis (2006), "Object-oriented computation of sandwich
estimators", and Cameron, Gelbach and Miller (2011) for several ways of clustering.
"""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lmkit.arrays import Array
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Parts
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import (
    DataError,
    LmkitError,
    LmkitWarning,
    OptionError,
    check_choice,
    check_count,
    counted,
    listing,
    warn,
)
from lmkit.inference import cr2
from lmkit.inference.banded import Banded
from lmkit.inference.clusters import ClusterSums, Way, clusters_of, crossed, nested_in
from lmkit.inference.influence import leverages
from lmkit.inference.lagged import prewhitened

# The power of 1 - h by which each kind divides a residual (MacKinnon and White, 1985).
_POWERS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0, "HC4": 0.5}
PREWHITENED = "HAC-prewhitened"
KINDS = ("model", *_POWERS, "CR2", "HAC", PREWHITENED)
# With fewer clusters than this, tests reject too often.
_FEW_CLUSTERS = 30


class Choice(NamedTuple):
    """The arguments by which a user chooses a covariance."""

    kind: str = "model"
    cluster: Any = None
    lags: int | None = None

    @property
    def plain(self) -> bool:
        """Whether it is the model's own."""
        check_choice("The covariance", self.kind, KINDS)
        return self.kind == "model" and self.cluster is None and self.lags is None

    def resolved(self, parts: Parts) -> Choice:
        """The same choice, checked, with the kind that clusters or lags on their own imply."""
        kind, cluster, lags = self
        if not parts.has("scores"):
            raise OptionError(
                f'{parts.state.name} has only the covariance "model": {parts.reason("scores")}. '
                "Leave out ⟦vcov⟧, ⟦cluster⟧ and ⟦lags⟧."
            )
        if kind == "model":
            # As in R's vcovCL, least squares takes the correction n/(n - p).
            # So does any fit with absorbed effects, as in fixest.
            corrected = parts.coefficients.wald_df < math.inf or bool(parts.frame.groups)
            kind = ("HC1" if corrected else "HC0") if lags is None else "HAC"
        serial = kind in ("HAC", PREWHITENED)
        if (cluster is not None and (serial or kind == "HC4")) or (lags is not None and not serial):
            raise LmkitError(
                "⟦cluster⟧ goes with 'HC0' to 'HC3' and 'CR2', and ⟦lags⟧ with 'HAC'. Choose one."
            )
        if kind == "CR2" and cluster is None:
            raise LmkitError(
                'CR2 is for clusters. Name their column with ⟦cluster=⟧, or use ⟦vcov="HC2"⟧.'
            )
        if kind in ("HC2", "HC3", "HC4", "CR2") and not parts.has("hat"):
            raise OptionError(
                f"{kind} needs a hat matrix, which {parts.state.name} lacks"
                f'{" with absorbed effects" * bool(parts.frame.groups)}. Use ⟦vcov="HC1"⟧.'
            )
        if lags is not None:
            check_count("lags", lags, 0)
        return Choice(kind, cluster, lags)

    @property
    def key(self) -> str:
        """What a saved covariance is filed under. Labels for each row are known by a digest."""
        kind, cluster, lags = self
        if cluster is None:
            return f"vcov={kind!r}" + f", lags={lags}" * (lags is not None)
        labels = [cluster] if isinstance(cluster, str) else list(map(str, cluster))
        digest = f"<labels {hashlib.sha256(repr(labels).encode()).hexdigest()[:16]}>"
        shown = digest if labels[4:] else repr(labels if labels[1:] else labels[0])
        return f"vcov={kind!r}, cluster={shown}"


def covariance_of(parts: Parts, choice: Choice) -> Covariance:
    """The covariance that the user chose, with its warnings given."""
    covariance, saved = parts.coefficients.covariance, parts.state.covariances
    if not choice.plain:
        choice = choice.resolved(parts)
        if parts.frame.readable:
            covariance = _Sandwich(parts, parts.frame).described(*choice)
        elif choice.key in saved:
            covariance = covariance.with_sandwich(saved[choice.key])
        else:
            held = f"It holds only {' and '.join(saved)}." if saved else ""
            try:
                parts.frame.require_rows()
            except DataError as error:
                raise DataError(
                    f"{error} {held or 'save(path, vcov=, cluster=) keeps a covariance.'}"
                ) from None
    warn(*map(LmkitWarning, covariance.warnings))
    return covariance


@dataclass(frozen=True, eq=False)
class _Sandwich:
    """The estimating equations of a fit, over rows that may also know their clusters."""

    parts: Parts
    rows: Frame

    def described(self, kind: str, cluster: Any, lags: int | None) -> Covariance:
        """A sandwich with its degrees of freedom, and the notes that go with it."""
        self.rows.verify()
        names, count = self.parts.coefficients.names, self.parts.state.count
        if kind == "HAC":
            lags = self.automatic_lags() if lags is None else lags
            found = self.autocorrelated(lags)
            how = f"robust to autocorrelation (HAC, Newey-West with {counted(lags, 'lag')})."
        elif kind == PREWHITENED:
            middle, lags = prewhitened(self.parts, self.counted_scores, lags)
            found = self.covariance(middle)
            how = f"robust to autocorrelation (HAC, prewhitened, with {counted(lags, 'lag')})."
        elif cluster is None:
            found, how = self.heteroskedastic(kind), f"robust to heteroskedasticity ({kind})."
        else:
            found, how = self.by_clusters(kind, cluster)
        lost, unit, said = np.isnan(found.errors()), "row" if cluster is None else "cluster", []
        lost[found.aliased] = False
        causes = {
            f"it is zero by construction, since the residuals of each {unit} that bears on the "
            "estimate sum to zero. Drop the term, or use the model's "
            "own covariance.": found.vanishing,
            f"the estimate hangs on a single {unit}, which is fitted exactly. Drop the term, or "
            'use vcov="HC1".': np.array(found.undefined, int),
            "clustering several ways gave a negative variance. Cluster one way.": np.flatnonzero(
                lost
            ),
        }
        for cause, columns in causes.items() if count > self.parameters() else ():
            if columns := [at for at in columns if lost[at]]:  # type: ignore[assignment]
                lost[columns] = False
                said.append(
                    f"The {kind} standard error is NaN for {listing(names[columns])}: {cause}"
                )
        return replace(
            found, notes=(f"Standard errors are {how}", *found.notes, *said), warnings=tuple(said)
        )

    def by_clusters(self, kind: str, cluster: Any) -> tuple[Covariance, str]:
        if kind in ("HC2", "HC3", "CR2"):
            self.rows.require_few_rows()
        rows, ways = clusters_of(self.rows, cluster, self.parts.prior)
        sandwich, fewest = replace(self, rows=rows), min(count for _, _, count in ways)
        by = " and ".join(f"{name} ({count:,} clusters)" for _, name, count in ways)
        how = f"clustered by {by}, with the {kind} correction."
        if kind == "CR2" and len(ways) > 1:
            raise LmkitError('CR2 clusters one way. Name one column, or use ⟦vcov="HC1"⟧.')
        if kind == "CR2":
            how += " Tests have Satterthwaite's degrees of freedom."
            return sandwich.bias_reduced(ways[0][0]), how
        found = sandwich.clustered(kind, [way for way, _, _ in ways], [size for _, _, size in ways])
        if self.parts.coefficients.wald_df < math.inf:
            found = replace(found, df=fewest - 1)
            how += f" Tests have {fewest - 1:,} degrees of freedom."
        if fewest < _FEW_CLUSTERS:
            remedy = ": CR2 allows for that." if self.parts.has("hat") else "."
            how += f" With so few clusters the errors tend to be too small{remedy}"
        return found, how

    @property
    def rank(self) -> int:
        return self.parts.coefficients.covariance.root.shape[1]

    def parameters(self, nested: Container[int] = ()) -> int:
        """The coefficients and absorbed effects, less those of the terms that clusters hold."""
        count, terms = self.parts.scores.df_absorbed, range(len(self.rows.groups.terms))
        return self.rank + (count([at for at in terms if at not in nested]) if count else 0)

    @property
    def scale(self) -> float:
        """A typical size of the scores, taken out of them so that squares cannot overflow."""
        return self.parts.coefficients.covariance.scale or 1.0

    def scores(self, block: Block, x: Array | None = None) -> Array:
        """The whitened scores of a block's rows."""
        own = self.parts.scores
        x = own.columns(block) if x is None else x
        values = np.atleast_2d(own.values(block)) / self.scale
        first, *rest = (np.dot(x, w) * each[:, None] for w, each in zip(own.whitening, values))
        return sum(rest, first)

    def counted_scores(self, block: Block) -> Array:
        scores, counts = self.scores(block), self.parts.prior(block) > 0
        return scores if counts.all() else scores[counts]

    def hat_rows(self, block: Block) -> Array:
        """√W Z, whose rows have the leverages as their squared lengths."""
        z, weights = (
            np.dot(block.matrix(), self.parts.state.factor.inverse),
            self.parts.hat.weights(block),
        )
        return z if weights is None else z * np.sqrt(weights)[:, None]

    def heteroskedastic(self, kind: str) -> Covariance:
        """White's Σ zz'·score², and MacKinnon and White's three corrections of it."""
        power, count = _POWERS[kind], self.parts.state.count

        def summarise(block: Block) -> tuple[Array, Array]:
            scores = self.scores(block, x := self.parts.scores.columns(block))
            alone = scores[:0]
            if power:
                freedom = 1 - leverages(self.parts.state.factor, x, self.parts.hat.weights(block))
                alone = alone if freedom.all() else self.hat_rows(block)[freedom == 0]
                # HC4 raises the power with the leverage (Cribari-Neto, 2004).
                rise = np.minimum(4, (1 - freedom) * count / self.rank) if kind == "HC4" else 1
                scores *= np.where(freedom > 0, freedom ** (-power * rise), 0.0)[:, None]
            return np.dot(scores.T, scores), alone.T @ alone

        middle, unseen = self.rows.fold(summarise, full=True)
        return self.covariance(
            middle * (np.divide(count, count - self.parameters()) if kind == "HC1" else 1), unseen
        )

    def clustered(self, kind: str, ways: Sequence[Way], counts: Sequence[int]) -> Covariance:
        """Sum the scores within clusters first. Several ways combine by inclusion-exclusion.

        With absorbed effects the corrections are fixest's: G is that of the way with the fewest
        clusters, and effects that are nested in clusters cost no degrees of freedom.
        """
        fewest = min(counts) if self.rows.groups else None
        middle, unseen = np.zeros((2, self.rank, self.rank))
        for size in range(1, len(ways) + 1):
            for some in itertools.combinations(ways, size):
                part, alone = self.one_way(_POWERS[kind], partial(crossed, some), fewest)
                middle, unseen = middle - (-1) ** size * part, unseen + alone
        if kind == "HC1":
            count, nested = (
                self.parts.state.count,
                nested_in(self.rows, ways, counts, self.parts.prior),
            )
            middle = middle * np.divide(count - 1, count - self.parameters(nested))
        return self.covariance(middle, unseen)

    def one_way(self, power: float, way: Way, count: int | None) -> tuple[Array, Array]:
        """With a power p, each cluster's sum is times (I - Z'Z)⁻ᵖ (Bell and McCaffrey, 2002)."""

        own = self.parts.scores

        def summarise(block: Block) -> ClusterSums:
            counts = self.parts.prior(block) > 0
            if len(own.whitening) > 1 or not counts.all():
                return ClusterSums.of(way(block)[counts], self.counted_scores(block))
            # Whitening is linear, so it can wait for the sums.
            x = own.columns(block)
            found = ClusterSums.of(
                way(block), x * (np.ravel(own.values(block)) / self.scale)[:, None]
            )
            return replace(found, sums=np.dot(found.sums, own.whitening[0]))

        def pieces(block: Block) -> tuple[list[Array], list[Array]]:
            counts = self.parts.prior(block) > 0
            return [self.hat_rows(block)[counts]], [way(block)[counts]]

        sums = self.rows.fold(summarise, full=True).occurring().sums
        unseen = np.zeros((self.rank,) * 2)
        if not power:
            count = count or len(sums)
            return sums.T @ sums * np.divide(count, count - 1), unseen
        whitened, keys = map(np.concatenate, self.rows.fold(pieces, full=True))
        order = np.argsort(keys, kind="stable")
        for at, members in enumerate(np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)):
            _, singular, axes = np.linalg.svd(whitened[members], full_matrices=False)
            alone = (freedom := 1 - singular**2) < 1e-9
            gains = np.where(alone, 0.0, abs(freedom) ** -power)
            sums[at] += axes.T @ ((gains - 1) * (axes @ sums[at]))
            unseen += axes[alone].T @ axes[alone]
        return sums.T @ sums, unseen

    def bias_reduced(self, way: Way) -> Covariance:
        """CR2. As in clubSandwich, a GLM's working variance is its own, and lm's is constant."""
        parts, predictor = self.parts, self.parts.predictor

        def pieces(block: Block) -> tuple[list[Array], ...]:
            slopes, weights = predictor.slope(predictor.eta(block)), parts.hat.weights(block)
            weights = (block.prior if weights is None else weights) / np.square(slopes)
            whitened = np.dot(block.matrix(), parts.state.factor.inverse) * slopes[:, None]
            residuals = parts.scores.values(block) / (weights * slopes * self.scale)
            return tuple([each[weights > 0]] for each in (way(block), whitened, weights, residuals))

        keys, whitened, weights, residuals = map(np.concatenate, self.rows.fold(pieces, full=True))
        target = 1 / weights if predictor.family else np.ones(len(keys))
        sums, unseen, freedom = cr2.adjusted_sums(keys, whitened, weights, residuals, target)
        found = self.covariance(sums.T @ sums)
        rows = zip(found.root / found.units[:, None], found.errors())
        df = np.array([freedom.df(row[:, None]) if error > 0 else np.nan for row, error in rows])
        names = parts.coefficients.names[[at for at in self.hanging_on(unseen) if df[at] > 0]]
        note = (
            f"The estimate of {listing(names)} rests in part on a single cluster, whose own "
            "variation the standard error cannot show."
        )
        return replace(found, df=df, satterthwaite=freedom.df, notes=(note,) * bool(len(names)))

    def autocorrelated(self, lags: int) -> Covariance:
        """Newey and West (1987), with Bartlett's weights over rows in the table's order."""
        kernel = 1 - np.arange(min(lags + 1, self.parts.state.count)) / (lags + 1)
        summary = self.rows.fold(lambda b: Banded.of(self.counted_scores(b), kernel), full=True)
        return self.covariance(summary.total)

    def automatic_lags(self) -> int:
        """Newey and West's 1994 rule, on the sum of the scores of all but the intercept."""
        factor, count = self.parts.state.factor, self.parts.state.count
        mix = np.zeros(len(factor.shift))
        mix[factor.kept[int(self.rows.design.intercept and factor.rank > 1) :]] = 1.0
        reach = np.arange(int(4 * (count / 100) ** (2 / 9)) + 1.0)

        def summarise(block: Block) -> tuple[Banded, Banded]:
            scores = np.atleast_2d(self.parts.scores.values(block)).sum(axis=0) / self.scale
            total = self.parts.scores.columns(block) @ mix + factor.shift @ mix
            series = (total * scores)[self.parts.prior(block) > 0, None]
            return Banded.of(series, np.ones(len(reach))), Banded.of(series, reach)

        level, slope = self.rows.fold(summarise, full=True)
        bandwidth = 1.1447 * (np.square(slope.total / level.total).item() * count) ** (1 / 3)
        return int(min(bandwidth, count - 1)) if np.isfinite(bandwidth) else 0

    def covariance(self, middle: Array, unseen: Array | None = None) -> Covariance:
        """The middle is near I where the model is true. Iterated scores sum only nearly to zero."""
        iterated = self.parts.coefficients.wald_df == math.inf
        floor = (1e-11 if iterated else 1e-13) * max(abs(middle).max(initial=0.0), 1.0)
        undefined = () if unseen is None else self.hanging_on(unseen)
        own = self.parts.coefficients.covariance
        return replace(own, scale=self.scale, middle=middle, undefined=undefined, floor=floor)

    def hanging_on(self, unseen: Array) -> tuple[int, ...]:
        """The coefficients that have a part in directions where no residual can vary."""
        shares = replace(self.parts.coefficients.covariance, middle=unseen).ratios
        return tuple(np.flatnonzero(shares > 1e-12).tolist())
