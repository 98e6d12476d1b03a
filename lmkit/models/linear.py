"""lm(): least squares, which minimises Σw(y - Xβ)²."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.core import classes
from lmkit.core.absorbed import Absorbed
from lmkit.core.covariance import Covariance
from lmkit.core.parts import (
    Classes,
    Coefficients,
    Comparisons,
    Criteria,
    Hat,
    Parts,
    Refit,
    Residuals,
    Scores,
    Squares,
)
from lmkit.core.predictor import Predictor
from lmkit.core.responses import require_numbers
from lmkit.core.state import Estimate, State, unsaved
from lmkit.data.fold import between_folds
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.study import Study
from lmkit.errors import LmkitError, LmkitWarning, check_between, check_choice
from lmkit.fitting.least_squares.backends import SOLVERS, Backend
from lmkit.fitting.least_squares.held_out import Omission
from lmkit.fitting.least_squares.solve import LeastSquares, least_squares
from lmkit.inference.hypotheses import TestResult, overall_test
from lmkit.inference.submodels import from_factor
from lmkit.inference.transforms import undoing
from lmkit.linalg.conjugate import stopped_short
from lmkit.linalg.factor import ALIASING_TOL
from lmkit.models.absorbing import effect_lines, effect_warnings, informative, refuse_with_effects
from lmkit.models.fitters import fitter, gather
from lmkit.models.panel import PanelFit
from lmkit.models.regression import RegressionFit
from lmkit.models.sums import fit_squares
from lmkit.output import numbers
from lmkit.output.document import Section
from lmkit.streaming.survey import model_of

STATISTICS: tuple[str, ...] = (
    "rank",
    "df_residual",
    "sigma",
    "r_squared",
    "adj_r_squared",
    "f_test",
    "deviance",
    "loglik",
    "aic",
    "bic",
)


@fitter
def lm(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    vcov: str = "model",
    cluster: Any = None,
    lags: int | None = None,
    panel: Sequence[str] | None = None,
    singletons: str = "keep",
    method: str = "auto",
    tol: float = ALIASING_TOL,
) -> LinearFit:
    """Fit a linear model by least squares.

    Args:
        formula: As in R: "log(y) ~ x + group". Factors after a bar are absorbed, and get no
            columns: "y ~ x | firm + year".
        data: A pandas, polars or Arrow table, a dict of columns, a file's path, a `scan` or a
            Dask DataFrame.
        weights: Inverse variances: an array, a Series, or an expression on the data.
        offset: A known part of the fit, given in the same ways.
        subset: Which rows to use, given in the same ways: "cyl > 4".
        contrasts: For a factor, "treatment", "sum", "helmert", "poly", "sdif" or a matrix.
        env: Your own functions and constants, by the names that the formula uses.
        missing: "omit" drops the rows with a missing value; "raise" refuses them.
        vcov: With `cluster` and `lags`, the covariance that the fit's errors, tests and plots use.
            See `Fit.vcov`. Rows that have no cluster are dropped.
        panel: The columns of the unit and the period. They allow the lag `l(x, k)`, the lead
            `f(x, k)` and the change `d(x, k)`, and the covariances "HAC" within units and "DK".
        singletons: "keep" or "drop" the rows that are alone in an absorbed group.
        method: "auto" takes Cholesky on large data where it is safe, and otherwise QR. Or name
            one: "qr", "cholesky", "ldl", "lu", "svd", "cg" (conjugate gradients), "mgs" or "cgs"
            (modified or classical Gram-Schmidt).
        tol: A column is aliased if the earlier ones leave less than this of its centred length.

    Examples:
        >>> lm("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]}).coef.round(2).to_dict()
        {'(Intercept)': 1.3, 'x': 1.8}
    """
    check_choice("method", method, SOLVERS)
    check_between("tol", tol, 0, 1)
    inputs = gather(
        "lm",
        formula,
        data,
        weights,
        offset,
        subset,
        contrasts,
        env,
        missing,
        "effects",
        study=Study(vcov, cluster, lags, panel, singletons),
    )
    options = {"method": method, "tol": tol}
    if inputs.bars:
        refuse_with_effects(method=method not in ("auto", "qr"))
        require_numbers(model := model_of(inputs))
        return _fitted(model, options)._announced()
    model, estimate = fit_squares(inputs, Backend(method, tol))
    return LinearFit(state_of("lm", model, options, estimate))._announced()


def _fitted(model: BoundFormula, options: Mapping[str, Any]) -> LinearFit:
    model, remarks = informative(model)
    with between_folds(model.frame.count, model.frame.design.width):
        state = state_of("lm", model, options, least_squares(model.frame, Backend(**options)))
    return (
        AbsorbedLinearFit(replace(state, remarks=remarks)) if state.absorbed else LinearFit(state)
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearEstimate(Estimate):
    """The numbers of `LeastSquares`. The effects are Q'y, and `residual` is √RSS."""

    deviance: float
    sigma: float
    df_residual: float
    effects: Array
    residual: float
    stalled: int | None = None
    total: float | None = None
    fit: LeastSquares = unsaved()


def state_of(
    name: str, model: BoundFormula, options: Mapping[str, Any], fit: LeastSquares, df: Any = None
) -> State[LinearEstimate]:
    """The state of a least-squares fit."""
    within = fit.within
    absorbed = Absorbed.of(fit.shifted_coef, fit.factor, within, within) if within else None
    if df is None:
        df = max(fit.count - fit.factor.rank - (absorbed.df if absorbed else 0), 0)
    estimate = LinearEstimate(
        deviance=fit.residual * fit.residual,
        sigma=fit.residual / math.sqrt(df) if df else math.nan,
        df_residual=df,
        effects=fit.effects,
        residual=fit.residual,
        stalled=fit.stalled,
        total=fit.total,
        fit=fit,
    )
    return State(
        name=name,
        model=model,
        options=options,
        count=fit.count,
        factor=fit.factor,
        coef=fit.coef,
        shifted_coef=fit.shifted_coef[: len(fit.coef)],
        origin=fit.origin,
        estimate=estimate,
        absorbed=absorbed,
        warnings=effect_warnings(within),
    )


def squares_of(state: State[LinearEstimate]) -> Squares:
    """The effects after the intercept's make up the explained sum of squares."""
    own, first = state.estimate, int(state.model.frame.design.intercept)
    explained, slopes = lengths(own.effects[first:]), state.factor.rank - first
    within = math.hypot(explained, own.residual)
    return Squares(float(explained), own.residual, slopes, own.df_residual, own.total, within)


def criteria_of(state: State[LinearEstimate]) -> Criteria:
    """log L = (Σ log w - n(log 2π + 1 + log(RSS/n)))/2."""
    count, weighting = state.count, state.cache.get("weighting", state.model.frame.weighting)
    log_variance = 2 * np.log(state.estimate.residual) - np.log(count)
    loglik = weighting.log_total - count * (np.log(2 * np.pi) + 1 + log_variance)

    def null() -> float:
        return float(loglik + count * np.log(squares_of(state).shares()[1])) / 2

    return Criteria(float(loglik) / 2, state.rank + 1, count, "lm", null=null)


def comparisons_of(state: State[LinearEstimate]) -> Comparisons:
    """F tests on sums of squares, from the small factor."""
    own, count = state.estimate, state.count

    def criterion(deviance: Array, rank: Array, penalty: float) -> Array:
        return count * np.log(deviance / count) + penalty * rank

    fit = state.rank, own.df_residual, own.deviance, np.square(own.sigma)
    return Comparisons(
        from_factor(state, state.factor, own.effects), "squares", *fit, True, criterion
    )


def residuals_of(state: State[LinearEstimate], predictor: Predictor, block: Block) -> Array:
    """With no degrees of freedom they are exactly zero."""
    residuals = predictor.difference(block)
    return residuals if state.estimate.df_residual else np.where(block.prior > 0, 0.0, residuals)


def lines_of(fit: RegressionFit, df: object, test: TestResult | None) -> list[str]:
    """The foot of R's summary."""
    absorbed = effect_lines(fit._state.model.frame.groups)
    lines = [
        *absorbed,
        f"Residual standard error: {numbers.number(fit.sigma)} on {df} degrees of freedom",
        *fit._deleted(),
    ]
    tests = [test.line()] if test and np.atleast_1d(test.df)[0] > 0 else []
    if tests or absorbed:
        shown = (f"{x:.4g}".replace("nan", "NaN") for x in (fit.r_squared, fit.adj_r_squared))
        lines.append("Multiple R-squared: {},  Adjusted R-squared: {}".format(*shown))
    if absorbed:
        lines.append(f"Within R-squared: {fit.r_squared_within:.4g}")  # type: ignore[attr-defined]
    return [*lines, *tests]


class LinearFit(RegressionFit):
    """The result of `lm`."""

    _ESTIMATE = LinearEstimate
    _STATISTICS = STATISTICS
    _least_squares = True
    _state: State[LinearEstimate]

    @property
    def r_squared_original(self) -> float:
        """R² once a log or root on the left side is undone in both the response and the fit."""
        return self._cached_r_squared_original()

    def _cached_r_squared_original(self) -> float:
        model, predictor = self._state.model, self._predictor()
        if not model.response.children:
            return self.r_squared

        def compute() -> float:
            undo, frame = undoing(model.response, model.frame.variables.interpreter), model.frame

            def totals(block: Block) -> tuple[float, float]:
                y = undo(block.response)
                return np.sum(block.prior * y, where=block.prior > 0), block.prior.sum()

            def squares(block: Block) -> Array:
                fits = np.column_stack([undo(predictor.eta(block)), np.full(block.count, centre)])
                misses = undo(block.response)[:, None] - fits
                return block.prior[block.prior > 0] @ np.square(misses[block.prior > 0])

            frame.verify()
            centre = np.divide(*frame.fold(totals)) if frame.design.constant else 0.0
            return float(1 - np.divide(*frame.fold(squares)))

        return self._state.cache.get("r_squared_original", compute, saved=True)

    def _coefficients(self) -> Coefficients:
        """The profile-likelihood interval is Wald's."""
        return replace(super()._coefficients(), profile=lambda level, named: None)

    def _row_residuals(self, block: Block) -> Array:
        return residuals_of(self._state, self._predictor(), block)

    def _residuals(self) -> Residuals:
        """As in R, weights that are all equal go unmentioned."""
        weighting = self._state.cache.get("weighting", self._state.model.frame.weighting)
        weighted = weighting.least < weighting.most
        return replace(
            super()._residuals(), title="Weighted Residuals:" if weighted else "Residuals:"
        )

    def _squares(self) -> Squares:
        return squares_of(self._state)

    def _criteria(self) -> Criteria:
        return criteria_of(self._state)

    def _comparisons(self) -> Comparisons:
        return comparisons_of(self._state)

    def _scores(self) -> Scores:
        whitening, columns = [self._state.factor.inverse], Parts(self, "vcov()").columns
        return Scores(lambda block: block.prior * self._row_residuals(block), whitening, columns)

    def _hat(self) -> Hat:
        return Hat(lambda block: block.weights, self.deviance, self.sigma)

    def _classes(self) -> Classes:
        return classes.of_regression(self._state, self._predictor())

    def _refit(self) -> Refit:
        state, tol = self._state, self._state.options["tol"]

        def quick(model: BoundFormula) -> Parts:
            return Parts(_fitted(model, state.options), "refit")

        def omission() -> Omission | None:
            fit = state.estimate.fit
            # Under a wide tolerance, a column that the whole table drops may be kept by a part.
            doubtful = fit.warnings() or (self.aliased and tol > ALIASING_TOL)
            return None if doubtful else Omission(fit, state.model.frame.design.intercept, tol)

        return replace(super()._refit(), quick=quick, omission=omission)

    def _keep_statistics(self) -> None:
        if self._state.model.inputs.source is None:  # a stream is not read again for this
            with contextlib.suppress(LmkitError):
                self._cached_r_squared_original()

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        return [
            lines_of(self, self.df_residual, overall_test(Parts(self, "summary()"), covariance))
        ]

    def _warnings(self) -> list[LmkitWarning]:
        stalled = self._state.estimate.stalled
        return [*super()._warnings(), *([] if stalled is None else [stopped_short(stalled)])]

    def _notes(self) -> list[str]:
        note = (
            "With no intercept, R-squared and the F test measure variation about zero, not about "
            "the mean. Do not compare them with those of a model that has one."
        )
        about_zero = self.rank and not self._state.model.frame.design.constant
        return [*super()._notes(), *([note] if about_zero else [])]


class AbsorbedLinearFit(LinearFit, PanelFit):
    """The result of `lm` with absorbed effects."""

    _STATISTICS = (*STATISTICS[:5], "r_squared_within", *STATISTICS[5:])
