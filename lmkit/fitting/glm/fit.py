"""Fit a generalized linear model: choose a start, run IRLS, and refit parts of the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from lmkit.arrays import Array
from lmkit.design.blocks import Block, Rows
from lmkit.errors import FitError
from lmkit.families.family import Family
from lmkit.families.links import LINKS
from lmkit.fitting.glm.irls import IrlsResult, irls, with_final_weights
from lmkit.fitting.glm.likelihood import Likelihood, Point
from lmkit.fitting.glm.observed import pressed_rows
from lmkit.fitting.glm.starting import Totals, central_predictor, first_fit, totals_of, valid_start
from lmkit.fitting.least_squares.backends import Backend, Weighted
from lmkit.fitting.newton import Control
from lmkit.linalg.factor import SmallFactor
from lmkit.streaming.stream import Stream

# On many rows, a fit to a sample is a start that saves two or three passes.
_SAMPLE_ROWS = 20_000
_ONE_BLOCK = 2_000
_LEAST_GAIN = 1e-8
# Steps correct their own rounding, so only the standard errors feel that of the Gram matrix.
CHOLESKY_ERROR = 1e-8


@dataclass(frozen=True, eq=False)
class Generalized:
    """A fitted GLM. `structure` is a factor under mild weights, which shows what is aliased."""

    likelihood: Likelihood
    control: Control
    totals: Totals
    structure: SmallFactor
    maximum: IrlsResult

    def refit(self, free: Array, start: Array, rows: Rows | None = None) -> IrlsResult:
        """Maximise over the columns `free`, with every other coefficient held at its start."""
        likelihood = replace(self.likelihood, free=free, rows=rows or self.likelihood.rows)
        centre = central_predictor(likelihood.family, self.totals)
        return irls(likelihood, valid_start(likelihood, start, centre), self.control)

    def submodel_deviance(self, columns: Array) -> tuple[int, float, bool]:
        """The rank and deviance with only these columns, and whether the fit reached its limit."""
        # The gain of a Newton step is right to third order, so the last one is not taken.
        newton = self.likelihood.regular
        control = replace(self.control, least_gain=_LEAST_GAIN * newton)
        found = replace(self, control=control).submodel(columns)
        gain = found.point.gain if newton and found.converged else 0.0
        reached = bool(found.converged or found.separation)
        return found.point.factor.rank, max(found.point.deviance - gain, 0.0), reached

    def submodel(self, columns: Array) -> IrlsResult:
        """Fit only these columns, less those that are aliased among them."""
        full, best = self.likelihood, self.maximum
        free = self.structure.within(columns, full.rows.layout.design.intercept).kept
        rows = full.rows
        # A stream's sample may have as many rows as the whole, and yet repeat some.
        if rows.count <= _ONE_BLOCK and not isinstance(rows, Stream):
            rows = rows.sample(_ONE_BLOCK)  # which keeps its columns from one iteration to the next
        if best.converged and full.regular:
            # The likelihood is concave, so start where its quadratic approximation is highest.
            r, slopes = best.point.factor.r, np.zeros(len(rows.shift))
            if 0 < len(free) <= len(r):
                fitted = r @ best.point.slopes(best.coef)
                slopes[free] = lapack.dgels(r[:, free], fitted)[1][: len(free)]
            likelihood = replace(full, free=free, rows=rows)
            if (
                (point := likelihood.at(best.point.moved(best.coef, slopes), best.point))
                and point.gain < point.deviance / 4
                and (found := irls(likelihood, point, self.control)).converged
            ):
                return found
        start = first_fit(rows, full.family, full.backend, self.totals, free, full.within)[1]
        return self.refit(free, start, rows)

    def score_test(self, base: Sequence[int], extra: Sequence[int]) -> tuple[int, float, bool]:
        """Rao's U'I⁻¹U for adding columns to others: its df, it, and whether the base converged."""
        small, full = self.submodel(np.array(sorted(base), np.intp)), self.likelihood
        columns = np.array(sorted([*base, *extra]), np.intp)
        free = self.structure.within(columns, full.rows.layout.design.intercept).kept
        if full.within:  # a score needs Γ in full, and not only a step towards it
            full = replace(full, within=None)
        point = replace(full, free=free).at(small.coef)
        regular = small.converged and not replace(self, maximum=small).on_boundary()
        return len(free) - small.point.factor.rank, point.gain if point else np.nan, regular

    def on_boundary(self) -> int:
        """How many rows have means that the fit has pressed against the edge of their domain."""
        return on_boundary(self.likelihood, self.maximum)


def on_boundary(likelihood: Likelihood, maximum: IrlsResult) -> int:
    """The same, for any end of IRLS."""
    if likelihood.family.reaches_boundary and (maximum.converged or maximum.separation):
        return pressed_rows(likelihood, maximum.point)
    return 0


def null_deviance(
    rows: Rows, family: Family, totals: Totals, has_offset: bool, control: Control
) -> float:
    """The deviance of the same rows under a design that has at most an intercept."""
    intercept = rows.layout.design.intercept
    if intercept and has_offset:
        backend = Backend(error=CHOLESKY_ERROR)
        return generalized(rows, family, backend, control).maximum.point.deviance
    mean = totals.mean
    if intercept and mean in family.distribution.means:  # every response is on one edge
        return 0.0
    eta = family.link.link(np.array(mean)) if intercept else 0.0
    # With an intercept the null mean is the same under any link, also one that cannot reach it.
    link, level = (family.link, float(eta)) if np.isfinite(eta) else (LINKS["identity"], mean)

    def summarise(block: Block) -> float:
        eta = np.full(block.count, level) + (0.0 if block.offset is None else block.offset)
        outcomes = family.outcomes(block.response, block.weights)
        each = family.distribution.working(outcomes.y, eta, link).deviance
        return np.sum(outcomes.prior * each, where=outcomes.prior > 0)

    return float(rows.fold(summarise))


def generalized(
    rows: Rows,
    family: Family,
    backend: Backend,
    control: Control,
    start: Array | None = None,
    firth: bool = False,
) -> Generalized:
    """Fit the rows, from the unshifted coefficients `start` if they are given."""
    totals = totals_of(rows, family)
    warm = _warm_start(rows, family, backend, totals) if start is None and not firth else None
    if warm:
        structure, likelihood, point = warm
    else:
        first, coef = first_fit(rows, family, backend, totals)
        structure = first.factor
        likelihood = likelihood_of(rows, family, backend, totals, structure, firth)
        likelihood = replace(likelihood, within=first.within)
        if start is None:
            point = valid_start(likelihood, coef, central_predictor(family, totals))
        else:
            point = _given_start(likelihood, structure, start)
    maximum = irls(likelihood, point, control, iterations=int(start is None))
    maximum = with_final_weights(likelihood, maximum) if control.tol < 1e-2 else maximum
    return Generalized(likelihood, control, totals, structure, maximum)


def likelihood_of(
    rows: Rows,
    family: Family,
    backend: Backend,
    totals: Totals,
    factor: SmallFactor,
    firth: bool = False,
) -> Likelihood:
    """That of the columns which a first factor keeps."""
    later = backend.following(factor)
    size = 1.0 if family.binomial or family.distribution.scaled else totals.mean or 1.0
    return Likelihood(
        rows, family, later, factor.kept, totals.rows, totals.weight, firth, size, totals.evenness
    )


def _warm_start(
    rows: Rows, family: Family, backend: Backend, totals: Totals
) -> tuple[SmallFactor, Likelihood, Point] | None:
    """Start from the fit to a sample, if that is an ordinary fit with the same aliased columns."""
    design = rows.layout.design
    if rows.count < 5 * _SAMPLE_ROWS or 20 * design.width > _SAMPLE_ROWS:
        return None
    if design.absorbs or backend.method == "qr":
        return None
    sample = rows.sample(_SAMPLE_ROWS)
    if sample is rows or not totals_of(sample, family).rows:
        return None
    try:
        trial = generalized(sample, family, backend, Control(max_iter=10, tol=1e-2))
    except FitError:
        return None
    if not trial.maximum.converged:
        return None
    likelihood = likelihood_of(rows, family, backend, totals, trial.structure)
    point = likelihood.at(trial.maximum.coef)
    # Columns that were distinct in the sample may be swamped, and so aliased, in the whole.
    if point is None or not point.factor.condition < 1e-2 / backend.tol:
        return None

    def weigh(block: Block) -> Weighted:
        return Weighted(likelihood.working(block, point.coef).information)

    sound = backend.confirms_aliasing(rows, weigh, point.factor)
    return (point.factor, likelihood, point) if sound else None


def _given_start(likelihood: Likelihood, structure: SmallFactor, start: Array) -> Point:
    shifted = start.copy()
    shifted[:1] += structure.shift @ start
    if len(structure.dropped):  # hand the aliased columns' part of η to the kept ones
        shifted = structure.solve(structure.r @ shifted)
    point = likelihood.at(shifted)
    if point is None:
        raise FitError(
            "start gives some rows a mean that the family cannot have, or is too far out to "
            "improve on. Leave it out, and lmkit finds a valid start itself."
        )
    return point
