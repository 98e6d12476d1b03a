"""Fit an additive model.

A normal one takes one pass, and is then smoothed on small matrices. Another family takes Wood's
(2011) exact outer iteration. On many rows that would be too many passes, and the parameters are
instead chosen for each IRLS step's working model, as in Wood, Goude and Shaw (2015).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block, Rows, Summary
from lmkit.design.smooths import parametric_width
from lmkit.errors import FitError
from lmkit.families.distributions import NegativeBinomial
from lmkit.families.family import Family
from lmkit.fitting.glm.fit import CHOLESKY_ERROR, likelihood_of
from lmkit.fitting.glm.irls import IrlsResult, descend, irls
from lmkit.fitting.glm.likelihood import Likelihood, Point
from lmkit.fitting.glm.penalty import Penalty
from lmkit.fitting.glm.separation import Separation, unmoved
from lmkit.fitting.glm.starting import Totals, central_predictor, first_fit, totals_of, valid_start
from lmkit.fitting.least_squares.backends import Backend, Weighted
from lmkit.fitting.newton import Control
from lmkit.fitting.smooths.modes import Quadratic
from lmkit.fitting.smooths.scale import saturated_term
from lmkit.fitting.smooths.search import (
    INNER,
    Criterion,
    NestedSearch,
    QuadraticSearch,
    Searched,
    balanced,
)
from lmkit.limits import check_memory
from lmkit.linalg.factor import SmallFactor

EXACT_ROWS = 50_000
# Rare events leave even many rows with so little deviance, and the working models far from true.
_SPARSE_DEVIANCE = 5_000
_SAMPLE_ROWS = 20_000
# A model matrix of up to so many entries is kept from one pass to the next.
_KEPT_CELLS = 4_000_000
_MOST_WORKING_MODELS = 25
# The working model is final once its step is under a tenth of a standard error.
_SETTLED = 1e-2
_BACKEND = Backend(error=CHOLESKY_ERROR)


@dataclass(frozen=True, eq=False)
class Additive:
    """A fitted additive model.

    Attributes:
        family: With any θ that was estimated.
        factor: The root of X'WX + S, and `unpenalised` that of X'WX.
        maximum: Where IRLS ended on its `likelihood`, unless the model is a normal one.
    """

    family: Family
    totals: Totals
    search: Searched
    coef: Array
    deviance: float
    factor: SmallFactor
    unpenalised: SmallFactor
    likelihood: Likelihood | None = None
    maximum: IrlsResult | None = None

    @property
    def converged(self) -> bool:
        """Whether both the search and the last fit did."""
        return self.search.converged and (self.maximum is None or self.maximum.converged)

    def rows_run_away(self) -> int:
        """How many rows a smooth has taken so near their outcomes that η is all but unknown."""
        likelihood, penalised = self.likelihood, self.search.trial.mode.penalties.any(axis=0)
        if not (likelihood and self.family.can_separate):
            return 0
        unit = 1.0
        if self.family.free_dispersion:  # the information then has the units of the response
            mean = np.array([self.totals.mean])
            typical = self.family.outcomes(mean, np.ones(1)), self.family.link.link(mean)
            unit = float(self.family.working(*typical).information[0])
        # A basis function is of about size one, so most fits are spared the pass.
        if not (np.square(self.factor.unit_errors[penalised]) * unit > 9).any():
            return 0

        def count(block: Block) -> int:
            faded = likelihood.working(block, self.coef).information < 1e-9 * unit * block.prior
            return int(np.count_nonzero(self.factor.spread(block.view()[faded]) * unit > 100))

        return likelihood.rows.fold(count, full=True)


def additive(
    rows: Rows, family: Family, penalties: Array, method: str, control: Control
) -> Additive:
    """Fit the rows under some diagonal penalties. A negative binomial with no θ gets one."""
    count, width = penalties.shape
    what = f"Choosing {count:,} smoothing parameters for {width:,} columns"
    check_memory(4 * (count + 1) * width * (width + count), what, "Lower k, or use fewer smooths")
    if rows.count * width <= _KEPT_CELLS and rows.count <= EXACT_ROWS:
        rows = _in_one_block(rows)
    problem = _Problem(rows, family, totals_of(rows, family), penalties, method, control)
    if (family.name, family.link.name) == ("gaussian", "identity"):
        return problem.normal()
    return problem.generalized()


@dataclass(frozen=True, eq=False)
class _Problem:
    rows: Rows
    family: Family
    totals: Totals
    penalties: Array
    method: str
    control: Control

    @property
    def estimates_theta(self) -> bool:
        given = isinstance(self.family.distribution, NegativeBinomial)
        return self.family.name == "negative_binomial" and not given

    def criterion(self, structure: SmallFactor) -> Criterion:
        """`structure` is the root of X'WX under mild weights, which shows what is aliased."""
        design, count = self.rows.layout.design, self.totals.rows
        intercept = design.intercept
        centred = lengths(structure.r[int(intercept) :])  # whatever the shift is
        penalties = balanced(self.penalties, np.square(centred))
        # In x + s(x) the smooth keeps the line. A slope beside the rest of it would mean nothing.
        parametric = range(int(intercept), parametric_width(design))
        penalty = Penalty.of(penalties.sum(axis=0), structure, intercept, parametric)
        known, saturated = not self.family.free_dispersion, None
        if not known and len(penalty.unpenalised) >= count:
            raise FitError(
                f"There are only {count} rows for {len(penalty.unpenalised)} coefficients that "
                "have no penalty, so nothing is left to smooth by. Use fewer terms or more rows."
            )
        if not known and self.method != "GCV":
            saturated = saturated_term(self.rows, self.family, count)
        return Criterion(self.method, penalties, penalty.kept, count, known, saturated)

    def smoothed(
        self, criterion: Criterion, quadratic: Quadratic, start: Array | None = None
    ) -> Searched:
        """The best parameters for a quadratic."""
        if start is None:
            start = criterion.start(quadratic.mode(criterion.penalties, criterion.kept).deviance)
        if (end := QuadraticSearch(criterion, quadratic).run(start, self.control)) is None:
            raise FitError(
                "The smoothing criterion cannot be computed for these rows. Rescale the response "
                "if it is huge or tiny, or use fewer terms."
            )
        return end

    def normal(self) -> Additive:
        origin = self.totals.mean * self.rows.layout.design.intercept

        def weigh(block: Block) -> Weighted:
            target = block.response - origin
            return Weighted(
                block.weights, target if block.offset is None else target - block.offset
            )

        reduced = _BACKEND.reduce(self.rows, weigh)
        # From a Gram matrix, a small residual is the difference of two large sums.
        if reduced.factor.method != "qr" and reduced.residual < 1e-2 * lengths(reduced.effects):
            reduced = Backend("qr").reduce(self.rows, weigh)
        quadratic = Quadratic(reduced.factor, reduced.effects, reduced.residual**2)
        search = self.smoothed(self.criterion(reduced.factor), quadratic)
        coef, factor = search.trial.mode.coef.copy(), search.trial.mode.factor
        deviance = quadratic.deviance(coef)
        coef[:1] += origin
        return Additive(self.family, self.totals, search, coef, deviance, factor, reduced.factor)

    def generalized(self) -> Additive:
        """By the exact iteration, unless the rows are many and the working models settle."""
        criterion, likelihood, point = self.warm_start() or self.cold_start()
        sparse = criterion.known_scale and point.deviance < _SPARSE_DEVIANCE
        if self.totals.rows <= EXACT_ROWS or sparse:
            end = irls(likelihood, point, INNER)
            values = criterion.start(end.point.deviance)
        else:
            likelihood, end, search = self.by_working_models(criterion, likelihood, point, 1e-6)
            values = search.trial.values
            if end.converged and search.converged and not self.estimates_theta:
                return self.result(likelihood, end, search)
        if end.separation and (fit := self.beside(end.separation, likelihood, end.point)):
            return fit
        if end.converged and (fit := self.nested(criterion, likelihood, end.point, values)):
            return fit
        # There is no maximum to differentiate, as on the boundary of the means.
        likelihood, end, search = self.by_working_models(criterion, likelihood, end.point, 1e-8)
        return self.result(likelihood, end, search._replace(converged=False))

    def nested(
        self, criterion: Criterion, likelihood: Likelihood, point: Point, values: Array
    ) -> Additive | None:
        """Wood's outer iteration, from a converged fit."""
        objective = NestedSearch(criterion, likelihood, point, self.estimates_theta)
        if self.estimates_theta:
            values = np.append(values, np.log(_rough_theta(likelihood, point)))
        if (search := objective.run(values, self.control)) is None:
            return None
        likelihood = objective.likelihood_at(search.trial.values)
        final = likelihood.at(search.trial.mode.coef)
        return self.result(likelihood, irls(likelihood, final, INNER), search) if final else None

    def beside(
        self, separation: Separation, likelihood: Likelihood, point: Point
    ) -> Additive | None:
        """Separated rows fit perfectly under any smoothing, so the others choose it, and any θ."""
        if separation.complete or separation.directions is None or likelihood.penalty is None:
            return None
        rows = _Overlap(self.rows, separation.directions)
        if not 0 < (totals := totals_of(rows, self.family)).rows < self.totals.rows:
            return None
        rest = replace(self, rows=rows, totals=totals).generalized()
        penalty = replace(likelihood.penalty, diagonal=rest.search.trial.mode.penalties.sum(axis=0))
        likelihood = replace(likelihood, family=rest.family, penalty=penalty)
        # Go back to finite coefficients, to see them run away again.
        if (start := likelihood.at(point.coef / 2)) is None:
            return None
        return self.result(likelihood, irls(likelihood, start, INNER), rest.search)

    def cold_start(self) -> tuple[Criterion, Likelihood, Point]:
        """A valid point under the first penalties, from means next to the data."""
        reduced = first_fit(self.rows, self.family, _BACKEND, self.totals)[0]
        return self.started(reduced.factor, reduced.factor.project(reduced.sums))

    def warm_start(self) -> tuple[Criterion, Likelihood, Point] | None:
        """On many rows, the fit to a sample is a start that saves two or three passes."""
        if self.totals.rows <= EXACT_ROWS:
            return None
        sample = self.rows.sample(_SAMPLE_ROWS)
        if not (totals := totals_of(sample, self.family)).rows:
            return None
        try:
            small = replace(self, rows=sample, totals=totals)
            _, end, search = small.by_working_models(*small.cold_start(), 1e-2)
        except FitError:
            return None
        point = end.point
        # Weights that have faded, as under separation, would hide the rank.
        if not (
            search.converged
            and end.converged
            and point.unpenalised
            and point.factor.condition < 1e5
        ):
            return None
        root, share = point.unpenalised.factor, totals.weight / self.totals.weight
        if len(root.dropped):  # which the whole might not alias
            root = first_fit(self.rows, self.family, _BACKEND, self.totals)[0].factor
        else:
            root = replace(root, r=root.r / np.sqrt(share))
        start = self.started(root, root.r @ point.coef, shrink=1e-6)
        # A stream's sample is its first rows, which may say little of the rest.
        return start if start[2].deviance * share < 1.5 * point.deviance else None

    def started(
        self, root: SmallFactor, effects: Array, shrink: float = 1.0
    ) -> tuple[Criterion, Likelihood, Point]:
        """Start at the fit to some effects, under the first penalties times `shrink`."""
        criterion = self.criterion(root)
        coef = Quadratic(root, effects, 0.0).mode(criterion.penalties * shrink, criterion.kept).coef
        likelihood = likelihood_of(self.rows, self.family, _BACKEND, self.totals, root)
        penalty = Penalty(criterion.penalties.sum(axis=0), criterion.kept)
        likelihood = replace(likelihood, penalty=penalty)
        centre = central_predictor(self.family, self.totals)
        return criterion, likelihood, valid_start(likelihood, coef, centre)

    def by_working_models(
        self, criterion: Criterion, likelihood: Likelihood, point: Point, tol: float
    ) -> tuple[Likelihood, IrlsResult, Searched]:
        """Choose the parameters anew before each step of IRLS; and once those are small, finish."""
        values, before, settled = None, point, False
        for step in range(1, _MOST_WORKING_MODELS + 1):
            trial, _, converged = self.smoothed(criterion, Quadratic.about(point), values)
            # Early models are poor, and a term that one of them flattened would stay flat.
            values = trial.values if step > 3 else None
            penalty = Penalty(trial.mode.penalties.sum(axis=0), criterion.kept)
            likelihood = replace(likelihood, penalty=penalty)
            point = likelihood.penalised(point)
            scale = 1.0 if criterion.known_scale else point.deviance / criterion.count
            settled = point.gain <= _SETTLED * scale
            if settled or (better := descend(likelihood, point)) is None:
                break
            before, point = point, better
        end = irls(likelihood, point, Control(tol=tol), before=likelihood.penalised(before))
        return likelihood, end, Searched(trial, step, converged and settled)

    def result(self, likelihood: Likelihood, end: IrlsResult, search: Searched) -> Additive:
        """The last step of IRLS takes no pass, so its change in the deviance is the quadratic's."""
        bare, step = end.point.unpenalised, end.coef - end.point.coef
        assert bare is not None
        deviance = bare.deviance - 2 * bare.score @ step + np.square(bare.factor.r @ step).sum()
        fit = end.coef, max(float(deviance), 0.0), end.point.factor, bare.factor
        return Additive(likelihood.family, self.totals, search, *fit, likelihood, end)


class _Overlap:
    """The same rows, with no weight for those that some unshifted directions move."""

    def __init__(self, rows: Rows, directions: Array) -> None:
        self.rows, self.directions = rows, directions
        self.layout, self.shift = rows.layout, rows.shift
        self.count, self.groups = rows.count, rows.groups

    def fold(self, summarise: Callable[[Block], Summary], full: bool = False) -> Summary:
        return self.rows.fold(lambda block: summarise(self._reweighted(block)), full)

    def sample(self, count: int) -> Block:
        return self._reweighted(self.rows.sample(count))

    def _reweighted(self, block: Block) -> Block:
        return replace(block, weights=block.prior * unmoved(block, self.directions))


def _in_one_block(rows: Rows) -> Block:
    """All the rows, with their variables computed once for the many passes to come."""
    nodes = [variable.node for variable in rows.layout.design.variables.values()]
    pieces = rows.fold(lambda b: [(b.response, b.weights, b.offset, *map(b.read, nodes))])
    whole: list[Any] = [None if each[0] is None else np.concatenate(each) for each in zip(*pieces)]
    read, places = dict(zip(nodes, whole[3:])).__getitem__, range(rows.count)
    return Block(rows.layout, rows.shift, read, whole[0], whole[1], whole[2], places, places)


def _rough_theta(poisson: Likelihood, point: Point) -> float:
    """By moments, from a Poisson fit: Σ((y - μ)² - μ) = Σμ²/θ."""

    def summarise(block: Block) -> Array:
        mean = poisson.family.link.inverse(block.predictor(point.coef))
        each = [mean**2, (block.response - mean) ** 2 - mean]
        return np.sum(block.prior * each, axis=1, where=block.prior > 0)

    squares, excess = poisson.rows.fold(summarise)
    return float(squares / np.clip(excess, squares / 100, squares * 100))
