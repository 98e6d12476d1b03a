"""Sandwich covariances, which do not trust the variance that a model assumes.

Each is root @ middle @ root', where root @ root' is the model's own covariance over its scale². The
middle sums products of the rows' scores in the root's coordinates, z·score with z = R⁻ᵀx, so that
it is well conditioned whatever X is. See Zeileis (2006), "Object-oriented computation of sandwich
estimators", and Cameron, Gelbach and Miller (2011) for several ways of clustering.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

from lmkit.arrays import Array
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Parts, Scores
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.design.periods import Panel
from lmkit.errors import (
    DataError,
    FitError,
    LmkitError,
    LmkitWarning,
    OptionError,
    counted,
    listing,
    warn,
)
from lmkit.fitting.absorbed.inverse import whitened_effects
from lmkit.inference.banded import Banded, bartlett
from lmkit.inference.choice import PREWHITENED, Choice, chosen
from lmkit.inference.clusters import ClusterSums, Way, absorbed_df, clusters_of, crossed, nested_in
from lmkit.inference.cr2 import Adjustment, ClusteredRows
from lmkit.inference.first_stage import auxiliaries, weak
from lmkit.inference.influence import leverages
from lmkit.inference.kenward_roger import kenward_roger
from lmkit.inference.lagged import prewhitened
from lmkit.limits import check_matrix, check_memory

# The power of 1 - h by which each kind divides a residual (MacKinnon and White, 1985).
_POWERS = {"HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0, "HC4": 0.5}
# With fewer clusters than this, tests reject too often.
_FEW_CLUSTERS = 30
# The most scores that are held for counted rows written out in full.
_MOST_WRITTEN = 50_000_000


def covariance_of(parts: Parts, choice: Choice, effects: Array | None = None) -> Covariance:
    """The covariance that the user chose, with its warnings given.

    Given the gradients of some functions in the absorbed `effects`, its shifted root has rows for
    those too, and holds for any combination of the functions.
    """
    covariance, saved, basis = parts.coefficients.covariance, parts.state.covariances, None
    if effects is not None:
        covariance, basis = _with_effects(parts, covariance, effects)
    if not choice.plain:
        own = choice.same_as(chosen(parts))
        choice = choice.resolved(parts)
        if choice.adjusts and choice.key not in saved:
            covariance = parts.cache.get("KR", lambda: kenward_roger(parts))
        elif parts.frame.readable:
            sandwich = _Sandwich(parts, parts.frame, parts.scores, covariance)
            sandwich = sandwich if basis is None else sandwich.beside(basis)
            if own and effects is None:
                name = f"own covariance {parts.weights_count_rows}"
                covariance = parts.cache.get(name, lambda: sandwich.described(*choice))
            else:
                covariance = sandwich.described(*choice)
        elif basis is not None:
            parts.frame.require_rows()
        elif key := next(filter(saved.__contains__, choice.keys), None):
            covariance = covariance.with_sandwich(saved[key])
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


def _with_effects(
    parts: Parts, covariance: Covariance, gradients: Array
) -> tuple[Covariance, Array | None]:
    """The effects are (D'WD)⁻D'Wy - Γβ, whose first part is uncorrelated with the slopes.

    Also gives the whitened directions that the root gains for that part, if there are any.
    """
    gradients = np.nan_to_num(gradients, posinf=0.0, neginf=0.0)
    root, count = covariance.shifted_root, gradients.shape[1]
    if not gradients.any():
        return replace(covariance, shifted_root=np.pad(root, ((0, count), (0, 0)))), None
    basis = whitened_effects(parts.within.system, gradients)
    wider = (0, 0), (0, basis.shape[1])
    root = np.pad(parts.within.with_effects(root), wider)
    root[-count:, covariance.root.shape[1] :] = basis
    return replace(covariance, root=np.pad(covariance.root, wider), shifted_root=root), basis


@dataclass(frozen=True, eq=False)
class _Sandwich:
    """Estimating equations of a fit, over rows that may also know their clusters.

    Attributes:
        bread: The covariance that the equations have if the model is true.
        ways: For each way of clustering, its keys, name and number of clusters.
        effects: How many of the equations are those of absorbed effects.
    """

    parts: Parts
    rows: Frame
    equations: Scores
    bread: Covariance
    ways: Sequence[tuple[Way, str, int]] = ()
    effects: int = 0

    def beside(self, basis: Array) -> _Sandwich:
        """With the equations of some whitened absorbed effects after those of the slopes."""
        own, count = self.equations, basis.shape[1]
        rows = min(max(self.rows.layout.block_rows(True), len(basis)), self.rows.count)
        what = f"The scores of {count:,} absorbed effects"
        check_memory(6 * rows * count, what, "Ask for fewer groups at a time")
        equations = Scores(
            own.values,
            [linalg.block_diag(own.whitening[0], np.eye(count))],
            lambda block: np.hstack([own.columns(block), block.effects(basis)]),
        )
        return replace(self, equations=equations, effects=count)

    def described(self, kind: str, cluster: Any, lags: int | None) -> Covariance:
        """A sandwich with its degrees of freedom, and the notes that go with it."""
        self.rows.verify()
        sandwich = self
        if cluster is not None:
            if kind in ("HC2", "HC3", "CR2"):
                self.rows.require_few_rows()
            rows, ways = clusters_of(self.rows, cluster, self.parts.prior)
            most = max(count for *_, count in ways)
            what = f"The scores of {most:,} clusters and {self.rank:,} coefficients"
            check_memory(4 * most * self.rank, what, "Absorb the large factors")
            sandwich = replace(self, rows=rows, ways=ways)
        found, how, lags = sandwich.of_kind(kind, lags)
        if sandwich.ways:
            counts = {name.removeprefix("'").removesuffix("'"): n for _, name, n in sandwich.ways}
            found = replace(found, clusters=counts)
        said = tuple(sandwich.defects(found, kind))
        if statistics := sandwich.instrument_statistics(kind, lags):
            strengths = dict(zip(self.parts.instruments.endogenous, statistics))
            said += tuple(weak(strengths, "F under this covariance"))
            found = replace(found, instruments=statistics)
        return replace(
            found, notes=(f"Standard errors are {how}", *found.notes, *said), warnings=said
        )

    def of_kind(self, kind: str, lags: int | None) -> tuple[Covariance, str, int | None]:
        """The covariance, the words for it, and any lags that were used."""
        if self.ways:
            return *self.by_clusters(kind), None
        if kind in ("HAC", "DK") and self.parts.model.inputs.study.panel:
            return self.over_periods(kind, lags)
        if kind == "HAC":
            lags = self.automatic_lags() if lags is None else lags
            found, method = self.autocorrelated(lags), "Newey-West"
        elif kind == PREWHITENED:
            if self.effects:
                raise OptionError(
                    'With absorbed effects, only the slopes are prewhitened. Use ⟦vcov="HAC"⟧.'
                )
            middle, lags = prewhitened(self.parts, self.serial_scores, self.count, lags)
            found, method = self.covariance(middle), "prewhitened,"
        else:
            return self.heteroskedastic(kind), f"robust to heteroskedasticity ({kind}).", None
        how = f"robust to autocorrelation (HAC, {method} with {counted(lags, 'lag')})."
        how += " Lags follow the order of the rows"
        how += ", and run on from one group to the next." if self.rows.groups else "."
        return found, how, lags

    def defects(self, found: Covariance, kind: str) -> Iterator[str]:
        """Why any standard error is NaN, and whether any combination has a negative variance."""
        if self.count <= self.parameters():
            return
        lost, unit = np.isnan(found.errors()), "cluster" if self.ways else "row"
        lost[[*found.aliased, *found.infinite]] = False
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
        for cause, columns in causes.items():
            if len(columns := columns[lost[columns]]):
                lost[columns] = False
                names = self.parts.coefficients.names[columns]
                yield f"The {kind} standard error is NaN for {listing(names)}: {cause}"
        # Only inclusion-exclusion subtracts, so only it can fail to be positive semidefinite.
        if self.ways[1:] and found.middle is not None and np.isfinite(found.middle).all():
            variances = np.linalg.eigvalsh(found.middle)
            if negative := int(np.count_nonzero(variances < -1e4 * found.floor)):
                yield (
                    "Clustering several ways gave a covariance that is not positive semidefinite: "
                    f"it has {counted(negative, 'negative eigenvalue')}. So some errors may be too "
                    "small, and joint tests may fail. Cluster one way, or absorb the terms that "
                    "vary only between clusters."
                )

    def instrument_statistics(self, kind: str, lags: int | None) -> list[float]:
        """The F of each first stage, and then Wu and Hausman's, under the same kind of sandwich."""
        found = []
        for each in auxiliaries(self.parts):
            sandwich = replace(self, equations=each.scores, bread=each.covariance, effects=0)
            try:
                found.append(each.strength(sandwich.of_kind(kind, lags)[0].middle))
            except FitError:  # its scores may be too few to prewhiten
                found.append(math.nan)
        return found

    def by_clusters(self, kind: str) -> tuple[Covariance, str]:
        ways, _, counts = zip(*self.ways)
        fewest = min(counts)
        by = " and ".join(f"{name} ({count:,} clusters)" for _, name, count in self.ways)
        how = f"clustered by {by}, with the {kind} correction."
        if kind == "CR2" and len(ways) > 1:
            raise LmkitError('CR2 clusters one way. Name one column, or use ⟦vcov="HC1"⟧.')
        if kind == "CR2":
            how += " Tests have Satterthwaite's degrees of freedom."
            return self.bias_reduced(ways[0]), how
        found = self.clustered(kind, ways, counts)
        if self.parts.coefficients.wald_df < math.inf:
            found = replace(found, df=fewest - 1)
            how += f" Tests have {fewest - 1:,} degrees of freedom."
        if fewest < _FEW_CLUSTERS:
            remedy = ": CR2 allows for that." if self.parts.has("hat") and not ways[1:] else "."
            how += f" With so few clusters the errors tend to be too small{remedy}"
        return found, how

    @cached_property
    def count(self) -> float:
        """The number of rows, with each as many times as it counts."""
        if self.parts.weights_count_rows:
            return float(self.rows.fold(lambda block: block.prior.sum()))
        return self.parts.state.count

    @property
    def rank(self) -> int:
        return self.equations.whitening[0].shape[1]

    def parameters(self, nested: Collection[int] = ()) -> int:
        """The coefficients and absorbed effects, less those of the terms that clusters hold."""
        return self.rank - self.effects + absorbed_df(self.parts, nested)

    @property
    def scale(self) -> float:
        """A typical size of the scores, taken out of them so that squares cannot overflow."""
        return self.bread.scale or 1.0

    def scores(self, block: Block, x: Array | None = None) -> Array:
        """The whitened scores of a block's rows."""
        own = self.equations
        x = own.columns(block) if x is None else x
        values = np.atleast_2d(own.values(block)) / self.scale
        first, *rest = (np.dot(x, w) * each[:, None] for w, each in zip(own.whitening, values))
        return sum(rest, first)

    def copies(self, block: Block) -> Array | float:
        """How many equal rows each row stands for, among which its score and weight are shared."""
        return np.where(block.prior > 0, block.prior, 1.0) if self.parts.weights_count_rows else 1.0

    def written_out(self, block: Block, values: Array) -> Array:
        """Some values of each row that has weight, repeated as many times as the row counts."""
        prior = self.parts.prior(block)
        if not self.parts.weights_count_rows:
            return values if prior.all() else values[prior > 0]
        if (prior % 1).any() or self.count * self.rank > _MOST_WRITTEN:
            raise DataError(
                "The weights count rows, which HAC and CR2 write out in full. So they must be "
                f"whole numbers, and their sum times the coefficients at most {_MOST_WRITTEN:,}. "
                'Use ⟦vcov="HC1"⟧, with or without clusters.'
            )
        return np.repeat(values, prior.astype(np.intp), axis=0)

    def serial_scores(self, block: Block) -> Array:
        """The whitened scores as a series in time."""
        scores = self.scores(block)
        if self.parts.weights_count_rows:
            scores /= np.reshape(self.copies(block), (-1, 1))
        return self.written_out(block, scores)

    def whitened(self, x: Array) -> Array:
        """The columns of a model with a hat matrix, in the coordinates of the root."""
        return np.dot(x, self.equations.whitening[0])

    def weights(self, block: Block) -> Array:
        """Its working weights."""
        return block.prior if (weights := self.parts.hat.weights(block)) is None else weights

    def heteroskedastic(self, kind: str) -> Covariance:
        """White's Σ zz'·score², and MacKinnon and White's three corrections of it."""
        power, count = _POWERS[kind], self.count

        def summarise(block: Block) -> tuple[Array, Array]:
            scores = self.scores(block, x := self.equations.columns(block))
            alone, copies = scores[:0], self.copies(block)
            if self.parts.weights_count_rows:  # w rows with the score s/w have the square ss'/w
                scores /= np.sqrt(copies).reshape(-1, 1)
            if power:
                freedom = 1 - leverages(self.parts, block, x[:, : len(block.shift)]) / copies
                if not freedom.all():
                    alone = (self.whitened(x) * np.sqrt(self.weights(block))[:, None])[freedom == 0]
                # HC4 raises the power with the leverage (Cribari-Neto, 2004).
                mean = self.parameters() / count
                rise = np.minimum(4, (1 - freedom) / mean) if kind == "HC4" else 1
                scores *= np.where(freedom > 0, freedom ** (-power * rise), 0.0)[:, None]
            return np.dot(scores.T, scores), alone.T @ alone

        middle, unseen = self.rows.fold(summarise, full=True)
        free = count - self.parameters()
        return self.covariance(
            middle * ((count / free if free > 0 else np.nan) if kind == "HC1" else 1), unseen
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
            count = self.count
            nested = nested_in(self.rows, ways, counts, self.parts.prior)
            free = count - self.parameters(nested)
            middle = middle * ((count - 1) / free if free > 0 else np.nan)
        return self.covariance(middle, unseen)

    def one_way(self, power: float, way: Way, count: int | None) -> tuple[Array, Array]:
        """With a power p, each cluster's sum is times (I - Z'Z)⁻ᵖ (Bell and McCaffrey, 2002)."""

        own = self.equations

        def summarise(block: Block) -> ClusterSums:
            counts = self.parts.prior(block) > 0
            if len(own.whitening) > 1 or not counts.all():
                return ClusterSums.of(way(block)[counts], self.scores(block)[counts])
            # Whitening is linear, so it can wait for the sums.
            x = own.columns(block)
            found = ClusterSums.of(
                way(block), x * (np.ravel(own.values(block)) / self.scale)[:, None]
            )
            return replace(found, sums=np.dot(found.sums, own.whitening[0]))

        if power:
            found = self.adjusted(way, power, bias_reduced=False)
            return found.sums.T @ found.sums, found.unseen
        sums = self.rows.fold(summarise, full=True).occurring().sums
        count = count or len(sums)
        return sums.T @ sums * np.divide(count, count - 1), np.zeros((self.rank,) * 2)

    def adjusted(self, way: Way, power: float, bias_reduced: bool) -> Adjustment:
        """As in clubSandwich, CR2 takes a GLM's own working variance, and for lm a constant one.

        HC2 and HC3 take the rows times the roots of their weights as unweighted.
        """
        parts, predictor = self.parts, self.parts.predictor
        inverse = parts.within.inverse if parts.state.absorbed else None
        width = self.rank + (inverse.root.shape[1] if inverse else 0)
        check_matrix(self.rows.count, width, 8, "A correction by clusters")

        def pieces(block: Block) -> tuple[list[Array], ...]:
            wanted, weights = self.whitened(self.equations.columns(block)), self.weights(block)
            dense, groups = wanted[:, : self.rank - self.effects], np.zeros(block.count, np.intp)
            entries, informative = np.zeros(block.count), weights > 0
            if inverse:
                groups, entries = inverse.largest(block)
                dense = np.hstack([dense, inverse.others(block)])
            scale = predictor.slope(predictor.eta(block)) if bias_reduced else np.sqrt(weights)
            weights = weights / np.square(scale) if bias_reduced else np.ones(block.count)
            residuals = self.equations.values(block) / (weights * scale * self.scale)
            weights = weights / self.copies(block) if bias_reduced else weights
            target = 1 / weights if predictor.family else np.ones(block.count)
            z = wanted * scale[:, None], dense * scale[:, None], groups, entries * scale
            values = way(block), *z, weights, target, residuals
            if not bias_reduced:
                return tuple([each[informative]] for each in values)
            informative = self.written_out(block, informative)
            return tuple([self.written_out(block, each)[informative]] for each in values)

        rows = ClusteredRows(*map(np.concatenate, self.rows.fold(pieces, full=True)))
        return Adjustment(rows, power)

    def bias_reduced(self, way: Way) -> Covariance:
        """CR2, with Satterthwaite's degrees of freedom."""
        parts, adjustment = self.parts, self.adjusted(way, 0.5, bias_reduced=True)
        sums, unseen, freedom = adjustment.sums, adjustment.unseen, adjustment.satterthwaite()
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
        kernel = bartlett(lags, self.count)
        summary = self.rows.fold(lambda b: Banded.of(self.serial_scores(b), kernel), full=True)
        return self.covariance(summary.total)

    def over_periods(self, kind: str, lags: int | None) -> tuple[Covariance, str, int]:
        """Newey and West's sum within each unit, or Driscoll and Kraay's (1998) of all the units.

        The corrections, the degrees of freedom and the usual lags are fixest's.
        """
        parts, rows = self.parts, self.rows
        unit, period = names = parts.model.inputs.study.panel or ("", "")
        if parts.weights_count_rows:
            raise OptionError(
                "The weights count rows, but a panel has one row for each unit and period. Use "
                "⟦cluster⟧."
            )
        used = rows.collect(lambda b: np.where(parts.prior(b) > 0, b.table_rows, -1))
        panel = Panel.of(rows.variables.table, names).take(used[used >= 0])
        scores = rows.collect(self.scores, full=True)[used >= 0]
        if kind == "DK":
            sums = ClusterSums.of(panel.periods.astype(np.uint64), scores).occurring()
            panel, scores = Panel(np.zeros(len(sums.keys), int), sums.keys.astype(int)), sums.sums
        if (periods := len(np.unique(panel.periods))) < 2:
            raise DataError(f"There is only one period in '{period}'. Use ⟦cluster⟧.")
        lags = int(periods**0.25) if lags is None else lags
        middle = scores.T @ scores
        for lag in range(1, min(lags + 1, panel.span)):
            earlier = panel.earlier(lag)
            products = scores[earlier >= 0].T @ scores[earlier[earlier >= 0]]
            middle += (1 - lag / (lags + 1)) * (products + products.T)
        free = self.count - self.parameters()
        middle *= periods / (periods - 1) * ((self.count - 1) / free if free > 0 else np.nan)
        found, reach = self.covariance(middle), f"{counted(lags, 'lag')} of '{period}'"
        how = f"robust to autocorrelation within each '{unit}' (HAC, Newey-West with {reach})."
        if kind == "DK":
            how = f"robust to correlation across units and time (Driscoll-Kraay with {reach})."
        if parts.coefficients.wald_df < math.inf:
            found = replace(found, df=periods - 1)
            how += f" Tests have {periods - 1:,} degrees of freedom."
        return found, how, lags

    def automatic_lags(self) -> int:
        """Newey and West's 1994 rule, on the sum of the scores of all but the intercept."""
        factor, count, own = self.parts.state.factor, self.count, self.parts.scores
        mix = np.zeros(len(factor.shift))
        mix[factor.kept[int(self.rows.design.intercept and factor.rank > 1) :]] = 1.0
        reach = np.arange(int(4 * (count / 100) ** (2 / 9)) + 1.0)

        def summarise(block: Block) -> tuple[Banded, Banded]:
            total = own.columns(block)[:, : len(mix)] @ mix + factor.shift @ mix
            scores = np.atleast_2d(own.values(block)).sum(axis=0) / self.scale
            series = self.written_out(block, total * scores / self.copies(block))[:, None]
            return Banded.of(series, np.ones(len(reach))), Banded.of(series, reach)

        level, slope = self.rows.fold(summarise, full=True)
        bandwidth = 1.1447 * (np.square(slope.total / level.total).item() * count) ** (1 / 3)
        return int(min(bandwidth, count - 1)) if np.isfinite(bandwidth) else 0

    def covariance(self, middle: Array, unseen: Array | None = None) -> Covariance:
        """The middle is near I where the model is true. Iterated scores sum only nearly to zero."""
        iterated = self.parts.coefficients.wald_df == math.inf
        floor = (1e-11 if iterated else 1e-13) * max(abs(middle).max(initial=0.0), 1.0)
        undefined = () if unseen is None else self.hanging_on(unseen)
        hanging = undefined or (self.effects and unseen is not None and unseen.any())
        return replace(
            self.bread,
            scale=self.scale,
            middle=middle,
            undefined=undefined,
            floor=floor,
            unseen=unseen if hanging else None,
        )

    def hanging_on(self, unseen: Array) -> tuple[int, ...]:
        """The coefficients that have a part in directions where no residual can vary."""
        shares = replace(self.bread, middle=unseen).ratios
        return tuple(np.flatnonzero(shares > 1e-12).tolist())
