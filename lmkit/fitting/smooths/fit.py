"""Fit an additive model.

A normal one takes one pass, and is then smoothed on small matrices. Another family takes Wood's
(2011) exact outer iteration. On many rows that would be too many passes, and the parameters are
instead chosen for each IRLS step's working model, as in Wood, Goude and Shaw (2015).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block, Rows
from lmkit.errors import FitError
from lmkit.families.distributions import NegativeBinomial
from lmkit.families.family import Family
from lmkit.fitting.glm.fit import CHOLESKY_ERROR, likelihood_of
from lmkit.fitting.glm.irls import IrlsResult, descend, irls
from lmkit.fitting.glm.likelihood import Likelihood, Point
from lmkit.fitting.glm.penalty import Penalty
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
    Trial,
    balanced,
)
from lmkit.limits import check_memory
from lmkit.linalg.factor import SmallFactor

EXACT_ROWS = 50_000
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
        trial: Where the search ended.
        factor: The root of X'WX + S, and `unpenalised` that of X'WX.
        smoothed: Whether the search converged.
        maximum: Where IRLS ended on its `likelihood`, unless the model is a normal one.
    """

    family: Family
    totals: Totals
    trial: Trial
    coef: Array
    deviance: float
    factor: SmallFactor
    unpenalised: SmallFactor
    iterations: int
    smoothed: bool
    likelihood: Likelihood | None = None
    maximum: IrlsResult | None = None


def additive(rows: Rows, family: Family, penalties: Array, method: str, control: Control) -> Additive:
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

    def criterion(self, structure: SmallFactor, scale: float = 1.0) -> Criterion:
        """`structure` is the root of X'WX under mild weights, and `scale` is to the whole's."""
        intercept, count = self.rows.layout.design.intercept, self.totals.rows
        centred = lengths(structure.r[int(intercept) :])  # whatever the shift is
        penalties = balanced(self.penalties, scale * np.square(centred))
        penalty = Penalty.of(penalties.sum(axis=0), structure, intercept)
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
    ) -> tuple[Trial, int, bool]:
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
            return Weighted(block.weights, target if block.offset is None else target - block.offset)

        reduced = _BACKEND.reduce(self.rows, weigh)
        # From a Gram matrix, a small residual is the difference of two large sums.
        if reduced.factor.method != "qr" and reduced.residual < 1e-2 * lengths(reduced.effects):
            reduced = Backend("qr").reduce(self.rows, weigh)
        quadratic = Quadratic(reduced.factor, reduced.effects, reduced.residual**2)
        trial, steps, converged = self.smoothed(self.criterion(reduced.factor), quadratic)
        mode, coef = trial.mode, trial.mode.coef.copy()
        coef[:1] += origin
        fit = coef, mode.deviance, mode.factor, reduced.factor
        return Additive(self.family, self.totals, trial, *fit, steps, converged)

    def generalized(self) -> Additive:
        criterion, likelihood, point = self.start()
        first = None
        if self.totals.rows <= EXACT_ROWS:
            point = (first := irls(likelihood, point, INNER)).point
        values = criterion.start(point.deviance)
        if not (first and first.converged):
            likelihood, point, end = self.by_working_models(criterion, likelihood, point)
            last = irls(likelihood, point, Control(tol=1e-7))
            if not last.converged or (end[2] and not self.estimates_theta):
                return self.result(likelihood, last, *end)
            point, values = last.point, end[0].values
        search = NestedSearch(criterion, likelihood, point, self.estimates_theta)
        values = np.append(values, [np.log(_rough_theta(likelihood, point))] if search.theta else [])
        if (exact := search.run(values, self.control)) is None:  # as on the boundary of the means
            likelihood, point, end = self.by_working_models(criterion, likelihood, point)
            return self.result(likelihood, irls(likelihood, point, INNER), end[0], end[1], False)
        likelihood = search.likelihood_at(exact[0].values)
        final = likelihood.at(exact[0].mode.coef)
        assert final is not None
        return self.result(likelihood, irls(likelihood, final, INNER), *exact)

    def start(self) -> tuple[Criterion, Likelihood, Point]:
        """A valid point under the first penalties. On many rows, it is the fit to a sample."""
        structure, coef, share = self.from_sample() or (None, None, 1.0)
        if structure is None or len(structure.dropped):  # which the whole might not alias
            reduced, share = first_fit(self.rows, self.family, _BACKEND, self.totals)[0], 1.0
            structure = reduced.factor
        criterion = self.criterion(structure, 1 / share)
        if coef is None:
            quadratic = Quadratic(structure, structure.project(reduced.sums), 0.0)
            coef = quadratic.mode(criterion.penalties, criterion.kept).coef
        elif len(criterion.kept) < len(coef):  # hand any aliased columns' part of η to the others
            quadratic = Quadratic(structure, structure.r @ coef, 0.0)
            coef = quadratic.mode(1e-6 * criterion.penalties, criterion.kept).coef
        likelihood = likelihood_of(self.rows, self.family, _BACKEND, self.totals, structure)
        penalty = Penalty(criterion.penalties.sum(axis=0), criterion.kept)
        likelihood = replace(likelihood, penalty=penalty)
        centre = central_predictor(self.family, self.totals)
        return criterion, likelihood, valid_start(likelihood, coef, centre)

    def from_sample(self) -> tuple[SmallFactor, Array, float] | None:
        """The root of a sample's X'WX, its coefficients, and its share of the weight."""
        if self.totals.rows <= EXACT_ROWS:
            return None
        sample = self.rows.sample(_SAMPLE_ROWS)
        if not (totals := totals_of(sample, self.family)).rows:
            return None
        try:
            small = replace(self, rows=sample, totals=totals)
            likelihood, point, end = small.by_working_models(*small.start())
        except FitError:
            return None
        # Weights that have faded, as under separation, would hide the rank.
        if not (end[2] and point.unpenalised and point.factor.condition < 1e5):
            return None
        return point.unpenalised.factor, point.coef, totals.weight / self.totals.weight

    def by_working_models(
        self, criterion: Criterion, likelihood: Likelihood, point: Point
    ) -> tuple[Likelihood, Point, tuple[Trial, int, bool]]:
        """Choose the parameters anew before each step of IRLS, until the steps are small."""
        values = None
        for step in range(1, _MOST_WORKING_MODELS + 1):
            trial, _, converged = self.smoothed(criterion, Quadratic.about(point), values)
            # Early models are poor, and a term that one of them flattened would stay flat.
            values = trial.values if step > 3 else None
            penalty = Penalty(trial.mode.penalties.sum(axis=0), criterion.kept)
            likelihood = replace(likelihood, penalty=penalty)
            point = likelihood.penalised(point)
            scale = 1.0 if criterion.known_scale else point.deviance / criterion.count
            if point.gain <= _SETTLED * scale:
                return likelihood, point, (trial, step, converged)
            if (better := descend(likelihood, point)) is None:
                break
            point = better
        return likelihood, point, (trial, step, False)

    def result(
        self, likelihood: Likelihood, end: IrlsResult, trial: Trial, steps: int, converged: bool
    ) -> Additive:
        point = end.point
        assert point.unpenalised
        fit = point.coef, point.deviance, point.factor, point.unpenalised.factor
        return Additive(likelihood.family, self.totals, trial, *fit, steps, converged, likelihood, end)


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
