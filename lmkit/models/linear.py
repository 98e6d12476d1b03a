"""lm(): least squares, which minimises Σw(y - Xβ)²."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.core import classes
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
from lmkit.core.state import State
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.errors import LmkitError, LmkitWarning, check_between, check_choice
from lmkit.fitting.least_squares.backends import SOLVERS, Backend
from lmkit.fitting.least_squares.held_out import Omission
from lmkit.fitting.least_squares.solve import LeastSquares, least_squares
from lmkit.inference.hypotheses import TestResult, overall_test
from lmkit.inference.submodels import from_factor
from lmkit.inference.transforms import undoing
from lmkit.linalg.conjugate import stopped_short
from lmkit.linalg.factor import ALIASING_TOL
from lmkit.models.absorbing import fit_linear
from lmkit.models.fitters import fitter, gather
from lmkit.models.panel import PanelFit
from lmkit.models.regression import RegressionFit
from lmkit.models.sums import fit_squares
from lmkit.output import numbers
from lmkit.output.document import Section

STATISTICS = (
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
    method: str = "auto",
    tol: float = ALIASING_TOL,
) -> LinearFit | PanelFit:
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
        "lm", formula, data, weights, offset, subset, contrasts, env, missing, "effects"
    )
    if inputs.bars:
        return fit_linear("lm", inputs, {"method": method, "tol": tol})
    model, estimate = fit_squares(inputs, Backend(method, tol))
    return LinearFit(state_of("lm", model, {"method": method, "tol": tol}, estimate))._announced()


def state_of(
    name: str, model: BoundFormula, options: Mapping[str, Any], fit: LeastSquares, df: Any = None
) -> State:
    """The state of a least-squares fit. The effects are Q'y, and `residual` is √RSS."""
    df = fit.count - fit.factor.rank if df is None else df
    details = {
        "effects": fit.effects,
        "residual": fit.residual,
        "deviance": fit.residual * fit.residual,
    }
    details |= {
        "df_residual": df,
        "sigma": fit.residual / math.sqrt(df) if df else math.nan,
        "stalled": fit.stalled,
    }
    estimates = fit.count, fit.factor, fit.coef, fit.shifted_coef, fit.origin
    return State(name, model, options, *estimates, details, solver=fit)


def squares_of(state: State) -> Squares:
    """The effects after the intercept's make up the explained sum of squares."""
    details, first = state.details, int(state.model.frame.design.intercept)
    explained = lengths(details["effects"][first:])
    return Squares(
        explained, details["residual"], state.factor.rank - first, details["df_residual"]
    )


def criteria_of(state: State) -> Criteria:
    """log L = (Σ log w - n(log 2π + 1 + log(RSS/n)))/2."""
    count, weighting = state.count, state.cache.get("weighting", state.model.frame.weighting)
    log_variance = 2 * np.log(state.details["residual"]) - np.log(count)
    loglik = weighting.log_total - count * (np.log(2 * np.pi) + 1 + log_variance)
    return Criteria(float(loglik) / 2, state.factor.rank + 1, count, "lm")


def comparisons_of(state: State) -> Comparisons:
    """F tests on sums of squares, from the small factor."""
    details, count = state.details, state.count

    def criterion(deviance: Array, rank: Array, penalty: float) -> Array:
        return count * np.log(deviance / count) + penalty * rank

    fit = (
        state.factor.rank,
        details["df_residual"],
        details["deviance"],
        np.square(details["sigma"]),
    )
    return Comparisons(
        from_factor(state, state.factor, details["effects"]), "squares", *fit, True, criterion
    )


def lines_of(fit: RegressionFit, df: object, test: TestResult | None) -> list[str]:
    """The foot of R's summary."""
    lines = [
        f"Residual standard error: {numbers.number(fit.sigma)} on {df} degrees of freedom",
        *fit._deleted(),
    ]
    shown = (f"{x:.4g}".replace("nan", "NaN") for x in (fit.r_squared, fit.adj_r_squared))
    shares = "Multiple R-squared: {},  Adjusted R-squared: {}".format(*shown)
    return [*lines, shares, test.line()] if test and np.atleast_1d(test.df)[0] > 0 else lines


class LinearFit(RegressionFit):
    """The result of `lm`."""

    _STATISTICS = STATISTICS

    @property
    def r_squared_original(self) -> float:
        """R² once a log or root on the left side is undone in both the response and the fit."""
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
            centre = np.divide(*frame.fold(totals)) if frame.design.intercept else 0.0
            return float(1 - np.divide(*frame.fold(squares)))

        return self._state.cache.get("r_squared_original", compute, saved=True)

    def _coefficients(self) -> Coefficients:
        """The profile-likelihood interval is Wald's."""
        return replace(super()._coefficients(), profile=lambda level, named: None)

    def _row_residuals(self, block: Block) -> Array:
        residuals = super()._row_residuals(block)
        return residuals if self.df_residual else np.where(block.prior > 0, 0.0, residuals)

    def _residuals(self) -> Residuals:
        """As in R, weights that are all equal go unmentioned."""
        weighting = self._state.cache.get("weighting", self._state.model.frame.weighting)
        weighted = weighting.least < weighting.most
        return replace(super()._residuals(), title="Weighted " * weighted + "Residuals:")

    def _squares(self) -> Squares:
        return squares_of(self._state)

    def _criteria(self) -> Criteria:
        return criteria_of(self._state)

    def _comparisons(self) -> Comparisons:
        return comparisons_of(self._state)

    def _scores(self) -> Scores:
        whitening = [self._state.factor.inverse]
        return Scores(lambda block: block.prior * self._row_residuals(block), whitening)

    def _hat(self) -> Hat:
        return Hat(lambda block: block.weights, self.deviance, self.sigma)

    def _classes(self) -> Classes:
        return classes.of_regression(self._state, self._predictor())

    def _refit(self) -> Refit:
        state, tol = self._state, self._state.options["tol"]

        def quick(model: BoundFormula) -> Parts:
            estimate = least_squares(model.frame, Backend(**state.options))
            return Parts(LinearFit(state_of("lm", model, state.options, estimate)), "refit")

        def omission() -> Omission | None:
            # Under a wide tolerance, a column that the whole table drops may be kept by a part.
            doubtful = state.solver.warnings() or (self.aliased and tol > ALIASING_TOL)
            return (
                None
                if doubtful
                else Omission(state.solver, state.model.frame.design.intercept, tol)
            )

        return replace(super()._refit(), quick=quick, omission=omission)

    def _keep_statistics(self) -> None:
        """A stream is not read again for this."""
        with contextlib.suppress(LmkitError):
            _ = self._state.model.inputs.source or self.r_squared_original

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        return [
            lines_of(self, self.df_residual, overall_test(Parts(self, "summary()"), covariance))
        ]

    def _warnings(self) -> list[LmkitWarning]:
        stalled = self._state.details["stalled"]
        return [*super()._warnings(), *([] if stalled is None else [stopped_short(stalled)])]

    def _notes(self) -> list[str]:
        note = (
            "With no intercept, R-squared and the F test measure variation about zero, not about "
            "the mean. Do not compare them with those of a model that has one."
        )
        about_zero = self.rank and not self._state.model.frame.design.intercept
        return [*super()._notes(), *([note] if about_zero else [])]
