"""ridge(): the minimum of Σw(y - Xβ)² + λΣβ² (Hoerl and Kennard, 1970)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.calls import public
from lmkit.core import classes, rows
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Classes, Coefficients, Panels, Parts, Refit, Residuals, Scores
from lmkit.core.state import Estimate, State, unsaved
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.study import Study
from lmkit.errors import LmkitWarning, RankWarning, check_choice, listing
from lmkit.fitting.least_squares.backends import Backend
from lmkit.fitting.least_squares.solve import LeastSquares, least_squares
from lmkit.fitting.penalized.ridge import RidgePath, ridge_path
from lmkit.fitting.penalized.ridge_penalty import RULES, best_of, by_rule, span
from lmkit.models.fitters import fitter, gather
from lmkit.models.regression import RegressionFit
from lmkit.models.sums import fit_squares
from lmkit.models.tuned import check_switches, penalty_grid
from lmkit.output.document import Section
from lmkit.output.numbers import number

_CHOSEN_BY = {
    "gcv": "generalized cross-validation",
    "loo": "leave-one-out cross-validation",
    "hkb": "Hoerl, Kennard and Baldwin's rule",
    "lw": "Lawless and Wang's rule",
}


@fitter
def ridge(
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
    penalty: Any = "gcv",
    standardize: bool = True,
    penalize_intercept: bool = False,
) -> RidgeFit:
    """Fit a linear model by least squares, with a penalty on the squares of its coefficients.

    The arguments up to `panel` are those of `lm`.

    Args:
        penalty: A number; a grid of them, of which GCV picks the best; or a rule: "gcv", "loo"
            (leave-one-out), "hkb" (Hoerl-Kennard-Baldwin) or "lw" (Lawless-Wang).
        standardize: Penalise the coefficients of columns scaled to a variance of one, as MASS's
            lm.ridge does. They are reported on the columns' own scales either way.
        penalize_intercept: Shrink the intercept too.

    Examples:
        >>> ridge("y ~ x", {"x": [-1, 1], "y": [0, 4]}, penalty=2).coef.round(2).to_dict()
        {'(Intercept)': 2.0, 'x': 1.0}
    """
    if isinstance(penalty, str):
        check_choice("penalty", penalty, RULES)
    else:
        grid = penalty_grid(penalty, "penalty")
        penalty = grid.tolist() if np.ndim(penalty) else float(grid[0])
    switches = {"standardize": standardize, "penalize_intercept": penalize_intercept}
    check_switches(**switches)
    inputs = gather(
        "ridge",
        formula,
        data,
        weights,
        offset,
        subset,
        contrasts,
        env,
        missing,
        study=Study(vcov, cluster, lags, panel),
    )
    model, unpenalised = fit_squares(inputs, Backend())
    return _fitted(model, unpenalised, {"penalty": penalty, **switches})._announced()


def _fitted(model: BoundFormula, unpenalised: LeastSquares, options: Mapping[str, Any]) -> RidgeFit:
    penalty, path = options["penalty"], _path_of(unpenalised, model, options)
    if penalty in RULES:
        chosen = by_rule(path, penalty, model.frame)
    else:
        chosen = best_of(path, np.ravel(penalty))
    coef, shifted = (each[:, 0] for each in path.coef(np.array([chosen])))
    remarks = [
        "Standard errors are conditional on the penalty. They leave out the bias that it "
        "brings, so tests and intervals are for the shrunken coefficients."
    ]
    if chosen == math.inf:
        remarks.append("The penalty is infinite, so every penalised coefficient is zero.")
    effects, residual = unpenalised.effects, unpenalised.residual
    state = State(
        "ridge",
        model,
        options,
        count=unpenalised.count,
        factor=unpenalised.factor,
        coef=coef,
        shifted_coef=shifted,
        origin=unpenalised.origin,
        estimate=RidgeEstimate(penalty=chosen, effects=effects, residual=residual, path=path),
        remarks=tuple(remarks),
    )
    return RidgeFit(state)


def _path_of(
    unpenalised: LeastSquares, model: BoundFormula, options: Mapping[str, Any]
) -> RidgePath:
    intercept = model.frame.design.intercept
    return ridge_path(unpenalised, intercept, options["standardize"], options["penalize_intercept"])


@dataclass(frozen=True, eq=False, kw_only=True)
class RidgeEstimate(Estimate):
    """The penalty, and the effects and residual of the fit without one."""

    penalty: float
    effects: Array
    residual: float
    path: RidgePath | None = unsaved()


class RidgeFit(RegressionFit):
    """The result of `ridge`. Its standard errors take the penalty as given."""

    _ESTIMATE = RidgeEstimate
    _state: State[RidgeEstimate]
    _STATISTICS = ("rank", "df_residual", "penalty", "edf", "gcv", "sigma", "deviance")
    _LACKS = {
        "comparisons": "shrinkage biases a test between submodels. Use cross_validate() or test()"
    }

    @property
    def penalty(self) -> float:
        """The penalty λ that was given or chosen."""
        return float(self._penalty[0])

    @property
    @ignore_float_errors
    def edf(self) -> float:
        """The effective degrees of freedom: the trace of the hat matrix, with the intercept."""
        return float(self._path.edf(self._penalty)[0])

    @property
    @ignore_float_errors
    def gcv(self) -> float:
        """The generalized cross-validation score, (RSS/n)/(1 - edf/n)²."""
        return float(np.square(self._path.root_gcv(self._penalty)[0]))

    @property
    @ignore_float_errors
    def df_residual(self) -> float:
        """The number of rows less `edf`. It is seldom a whole number."""
        return float(self._path.df_residual(self._penalty)[0])

    @property
    @ignore_float_errors
    def deviance(self) -> float:
        """The weighted residual sum of squares, without the penalty."""
        return float(np.square(self._path.residual(self._penalty)[0]))

    @property
    @ignore_float_errors
    def sigma(self) -> float:
        """The residual standard error, on `df_residual` degrees of freedom."""
        return float(self._path.residual(self._penalty)[0] / np.sqrt(self.df_residual))

    @property
    def leverage(self) -> pd.Series:
        """The diagonal of the hat matrix. As for `lm`, rows of weight zero are left out."""
        path = self._path

        def of_block(block: Block) -> Array:
            level, directions = path.directions(block.matrix() * np.sqrt(block.prior)[:, None])
            kept = path.shares(self._penalty)[0].ravel()
            leverage = np.square(level).sum(axis=1) + np.square(directions) @ kept
            return np.where(block.prior > 0, leverage, np.nan)

        def labelled(values: Array, index: pd.Index) -> pd.Series:
            return pd.Series(values, index, name="leverage").dropna()

        return rows.predicted(Parts(self, "leverage"), None, of_block, labelled)

    @public
    def path(self, penalties: Any = None) -> pd.DataFrame:
        """The ridge trace: a row for each penalty, with the coefficients, `edf` and `gcv`.

        By default the penalties are the grid that was given, or else a range from almost no
        shrinkage to almost total that includes the fit's own.
        """
        if penalties is None:
            penalties = self._state.options["penalty"]
            if not isinstance(penalties, list):
                penalties = np.union1d(span(self._path, 3, 10), self._penalty)
        grid, path = penalty_grid(penalties, "penalties"), self._path
        table = np.vstack([path.coef(grid)[0], path.edf(grid), np.square(path.root_gcv(grid))])
        return pd.DataFrame(table.T, pd.Index(grid, name="penalty"), [*self._names, "edf", "gcv"])

    @property
    def _penalty(self) -> Array:
        return np.array([self._state.estimate.penalty])

    @property
    def _path(self) -> RidgePath:
        """A saved file has the least-squares fit, from which the path follows."""
        state = self._state

        def decompose() -> RidgePath:
            solution = state.factor, state.coef, state.origin, state.shifted_coef
            plain = LeastSquares(
                *solution, state.estimate.effects, state.estimate.residual, state.count
            )
            return _path_of(plain, state.model, state.options)

        return state.estimate.path or state.cache.get("path", decompose)

    def _aliased(self) -> list[str]:
        """The penalty gives every column a coefficient."""
        return []

    def _coefficients(self) -> Coefficients:
        roots = self._state.cache.get("roots", lambda: self._path.roots(self.penalty))
        covariance = Covariance(*roots, self.sigma, np.zeros(0, np.intp))
        return Coefficients(self._names, self._state.coef, covariance, self._df(), self._df())

    def _residuals(self) -> Residuals:
        return replace(super()._residuals(), scale=(self.sigma, "σ"))

    def _scores(self) -> Scores:
        whitening = np.hstack(self._path.directions(np.eye(len(self._names))))
        return Scores(lambda block: block.prior * self._row_residuals(block), [whitening])

    def _classes(self) -> Classes:
        return classes.of_regression(self._state, self._predictor())

    def _refit(self) -> Refit:
        def quick(model: BoundFormula) -> Parts:
            unpenalised = least_squares(model.frame, Backend())
            return Parts(_fitted(model, unpenalised, self._state.options), "refit")

        return replace(super()._refit(), quick=quick)

    def _panels(self) -> Panels:
        """The path is the fit's own, so these need no rows."""
        from lmkit.output.figures import estimates

        given = self._state.options["penalty"]
        grid = np.append(given if isinstance(given, list) else [], self.penalty)
        grid = np.unique(grid[(grid > 0) & (grid < np.inf)])
        if len(grid) < 10:  # too few to make a curve
            grid = np.union1d(grid, span(self._path, 2, 20))
        table, first = self.path(grid).to_numpy(), int(self._state.model.frame.design.intercept)
        coef, scale = table[:, first:-2], "Coefficient"
        if self._state.options["standardize"]:
            r = self._state.factor.r
            # Below the intercept's row, R holds each column less its mean.
            weight = abs(r[0, 0]) if first else np.sqrt(self.nobs)
            coef = coef * np.linalg.norm(r[first:, first:], axis=0) / weight
            scale = "Coefficient × its column's spread"
        names, penalty, scores = self._names[first:].tolist(), self.penalty, table[:, -1]
        own = {
            "trace": lambda ax, new: estimates.ridge_trace(ax, grid, coef, names, penalty, scale),
            "gcv": lambda ax, new: estimates.gcv_curve(ax, grid, scores, penalty, self.gcv),
        }
        return Panels(own, ["trace", "gcv", "residuals", "qq"])

    def _shown(self) -> Mapping[str, Any]:
        options, defaults = self._state.options, {"standardize": True, "penalize_intercept": False}
        changed = {name: not usual for name, usual in defaults.items() if options[name] != usual}
        return {"penalty": number(self.penalty), **changed}

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        asked = self._state.options["penalty"]
        if isinstance(asked, list):
            how = f", the best of {len(asked):,} by {_CHOSEN_BY['gcv']}"
        else:
            how = f", by {_CHOSEN_BY[asked]}" if asked in RULES else ""
        freedom = f"{round(self.df_residual, 2):.12g} degrees of freedom"
        lines = [
            f"Penalty: {number(self.penalty)}{how}",
            f"Effective degrees of freedom: {number(self.edf)},  GCV: {number(self.gcv)}",
            f"Residual standard error: {number(self.sigma)} on {freedom}",
        ]
        return [lines + self._deleted()]

    def _warnings(self) -> list[LmkitWarning]:
        found, plain = super()._warnings(), self._state.factor
        if self.penalty == 0 and len(plain.dropped):
            found.append(
                RankWarning(
                    "The penalty is zero, and the data cannot tell "
                    f"{listing(self._names[plain.dropped])} from earlier columns. The coefficients "
                    "are the smallest of the many that fit best. Give a penalty above zero."
                )
            )
        return found

    @ignore_float_errors
    def _rounding_error(self) -> float:
        """The penalty improves the condition, by as much as it shrinks the weakest direction."""
        kept = self._path.shares(self._penalty)[0].min(initial=1.0)
        return float(self._state.factor.error * np.sqrt(kept))
