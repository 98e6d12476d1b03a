"""lm(), and its result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.columns import Design
from lmkit.design.frame import Weighting
from lmkit.design.recoding import translation
from lmkit.errors import LmkitWarning, check_between, check_choice
from lmkit.fitting.least_squares.backends import SOLVERS, Backend
from lmkit.fitting.least_squares.solve import LeastSquares, least_squares
from lmkit.inference.covariance import Covariance, Scores
from lmkit.inference.subsets import Change, Subsets, as_columns
from lmkit.linalg.factor import ALIASING_TOL, floors_of
from lmkit.models.common.classical import Classical
from lmkit.models.common.fit import remembered
from lmkit.models.common.inputs import gather
from lmkit.models.common.squares import fit_squares
from lmkit.models.common.transforms import undoing
from lmkit.models.regressions.squares_fit import SquaresFit
from lmkit.output import numbers, summaries
from lmkit.output.document import Section, Summary
from lmkit.output.tables import ReportTable


@ignore_float_errors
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
) -> LinearFit:
    """Fit a linear model by least squares.

    Args:
        formula: As in R: "log(y) ~ x + group".
        data: A pandas, polars or Arrow table, a dict of columns, a file's path, a `scan` or a
            Dask DataFrame.
        weights: Inverse variances: an array, a Series, or an expression on the data.
        offset: A known part of the fit, given in the same ways.
        subset: Which rows to use, given in the same ways: "cyl > 4".
        contrasts: For a factor, "treatment", "sum", "helmert", "poly" or a matrix.
        env: Your own functions and constants, by the names that the formula uses.
        missing: "omit" drops the rows with a missing value; "raise" refuses them.
        method: "auto" takes Cholesky on large data where it is safe, and otherwise QR. Or name
            one: "qr", "cholesky", "ldl", "lu", "svd", "cg" (conjugate gradients), "mgs" or "cgs"
            (modified or classical Gram-Schmidt).
        tol: A column is aliased if the earlier ones leave less than this of its centred length.
    """
    check_choice("method", method, SOLVERS)
    check_between("tol", tol, 0, 1)
    inputs = gather(formula, data, weights, offset, subset, contrasts, env, missing, streams=True)
    model, estimate = fit_squares(inputs, Backend(method, tol))
    return LinearFit(model, estimate, {"method": method, "tol": tol})._announced()


class LinearFit(SquaresFit, Classical):
    """The result of `lm`."""

    _ANOVA_TITLE = "Analysis of variance"
    _DEVIANCE_NAMES = ("sum_sq", "rss")
    _CLUSTER_KIND = "HC1"
    _OPTIONAL = (*Classical._OPTIONAL, "_r_squared_original")

    def __init__(
        self, model: BoundFormula, estimate: LeastSquares, options: Mapping[str, Any]
    ) -> None:
        super().__init__(model, lm, options)
        self._adopt(estimate)

    @property
    def r_squared_original(self) -> float:
        """R² once a log or root on the left side is undone in both the response and the fit."""
        return self._r_squared_original

    @ignore_float_errors
    def summary(
        self, vcov: str = "model", *, cluster: Any = None, lags: int | None = None
    ) -> Summary:
        """R's summary of the model, with notes on whatever the reader must know.

        `vcov`, `cluster` and `lags` choose the covariance behind its tests. See `vcov()`.
        """
        covariance, notes = self._covariance(vcov, cluster, lags)
        return self._summary(covariance, self._statistics(covariance), notes=notes)

    def _statistics(self, covariance: Covariance) -> Section:
        lines = [
            f"Residual standard error: {numbers.number(self.sigma)} on {self.df_residual} "
            "degrees of freedom",
            *summaries.deleted(self._frame.screening.dropped),
        ]
        if self._slopes > 0:
            shown = (f"{x:.4g}".replace("nan", "NaN") for x in (self.r_squared, self.adj_r_squared))
            lines.append("Multiple R-squared: {},  Adjusted R-squared: {}".format(*shown))
            test = self.f_test
            if covariance.middle is not None:
                slopes = np.eye(len(self._coef))[
                    self._factor.kept[int(self._frame.design.intercept) :]
                ]
                test = self._wald_test(slopes, np.zeros(len(slopes)), covariance)
            lines.append(test._line())
        return lines

    def _warnings(self) -> list[LmkitWarning]:
        return [*super()._warnings(), *self._estimate.warnings()]

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self.rank and not self._frame.design.intercept:
            notes.append(
                "With no intercept, R-squared and the F test measure variation about zero, not "
                "about the mean. Do not compare them with those of a model that has one."
            )
        return notes

    @remembered
    def _weighting(self) -> Weighting:
        return self._frame.weighting()

    @remembered
    def _r_squared_original(self) -> float:
        if not self._model.response.children:
            return self.r_squared
        undo = undoing(self._model.response, self._frame.variables.interpreter)

        def totals(block: Block) -> tuple[float, float]:
            y = undo(block.response)
            return np.sum(block.prior * y, where=block.prior > 0), block.prior.sum()

        def squares(block: Block) -> Array:
            misses = undo(block.response)[:, None] - np.column_stack(
                [undo(self._predictor(block)), np.full(block.count, centre)]
            )
            return block.prior[block.prior > 0] @ np.square(misses[block.prior > 0])

        self._frame.verify()
        centre = np.divide(*self._frame.fold(totals)) if self._frame.design.intercept else 0.0
        return float(1 - np.divide(*self._frame.fold(squares)))

    @remembered
    def _loglik(self) -> float:
        return self._normal_loglik(self._weighting.log_total)

    @property
    def _parameters(self) -> int:
        return self.rank + 1

    def _row_residuals(self, block: Block) -> Array:
        residuals = self._estimate.residuals(block)
        if self.df_residual:
            return residuals
        return np.where(block.prior > 0, 0.0, residuals)

    def _scaled_residuals(self, block: Block) -> tuple[Array, Array]:
        scaled = self._summary_residuals(block)
        return scaled, scaled

    @property
    def _residual_title(self) -> str:
        """As in R, weights that are all equal go unmentioned."""
        weighted = self._weighting.least < self._weighting.most
        return "Weighted Residuals:" if weighted else "Residuals:"

    def _own_diagnostics(self) -> dict[str, Array]:
        return {"dffits": self._influence.dffits(), "covratio": self._influence.covratio()}

    def _scores(self, block: Block) -> Scores:
        return Scores(block.prior > 0, block.prior, block.prior * self._row_residuals(block))

    @property
    def _likelihood_name(self) -> str:
        return "lm"

    def _refitted(self, model: BoundFormula) -> Self:
        return type(self)(
            model, least_squares(model.frame, Backend(**self._options)), self._options
        )

    @remembered
    def _subsets(self) -> Subsets:
        intercept, tol = self._frame.design.intercept, self._options["tol"]
        return Subsets.of(self._factor, self._estimate.effects, intercept, tol)

    def _comparisons(self, design: Design) -> Subsets:
        if design is self._frame.design:
            return self._subsets
        change = translation(self._frame.design, design)
        if change is None:  # the user's own contrasts span less than a full set
            return self._redesigned(design)._subsets
        r = (self._factor.r + self._factor.r[:, :1] * self._factor.shift) @ change
        floors = floors_of(r, np.zeros(design.width), design.intercept, self._options["tol"])
        return Subsets(r, self._estimate.effects, floors)

    def _sequential(self) -> dict[str, Change]:
        """The effects are sequential already. As in R, a term that is wholly aliased has no row."""
        changes = {}
        for term in self._frame.design.terms:
            ends = np.searchsorted(self._factor.kept, [term.columns.start, term.columns.stop])
            if len(effects := self._estimate.effects[slice(*ends)]):
                changes[term.label] = Change(len(effects), float(effects @ effects))
        return changes

    def _anova_table(self, changes: dict[str, Change], type: int) -> ReportTable:
        df, squares = as_columns(changes)
        tests = [
            np.append(each, np.nan) for each in self._tested(df, squares, np.square(self.sigma))
        ]
        df, squares = np.append(df, self.df_residual), np.append(squares, self.deviance)
        columns = {"df": df, "sum_sq": squares, "mean_sq": squares / df}
        return ReportTable(
            columns | dict(zip(("statistic", "p_value"), tests)), [*changes, "Residuals"]
        )

    def _criterion(self, deviance: Array, rank: Array, penalty: float) -> Array:
        return self.nobs * np.log(deviance / self.nobs) + penalty * rank
