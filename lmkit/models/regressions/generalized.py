"""The result of glm()."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.columns import Design
from lmkit.errors import ConvergenceWarning, DataError, LmkitError, LmkitWarning, listing, warn
from lmkit.families.distributions import NegativeBinomial
from lmkit.fitting.glm.fit import CHOLESKY_ERROR, Generalized, generalized
from lmkit.fitting.glm.theta import Theta, with_estimated_theta
from lmkit.fitting.least_squares.backends import Backend
from lmkit.inference import tails
from lmkit.inference.covariance import Covariance
from lmkit.inference.profile import profile_limits
from lmkit.inference.submodels import Submodels
from lmkit.inference.subsets import Change, as_columns, remaining
from lmkit.models.common.fit import remembered
from lmkit.models.regressions.linked import LinkedFit
from lmkit.output import numbers, summaries
from lmkit.output.document import Section, Summary
from lmkit.output.tables import ReportTable


class GeneralizedFit(LinkedFit):
    """The result of `glm`."""

    _ANOVA_TITLE = "Analysis of deviance"
    _DEVIANCE_NAMES = ("deviance", "residual_deviance")
    _CLUSTER_KIND = "HC0"
    _SAVED = ("_dispersion", "_null_deviance", "_loglik")

    def __init__(
        self,
        model: BoundFormula,
        fitter: Callable[..., Any],
        options: Mapping[str, Any],
        estimate: Generalized,
        theta: Theta | None,
        warnings: Sequence[LmkitWarning],
    ) -> None:
        super().__init__(model, fitter, options)
        self._estimate, self._theta, self._own_warnings = estimate, theta, warnings
        self._family = estimate.likelihood.family
        self._factor, self._count = estimate.maximum.point.factor, estimate.totals.rows
        self._shifted_coef = estimate.maximum.coef
        self._coef = self._factor.unshifted(self._shifted_coef)

    @property
    def converged(self) -> bool:
        """Whether a maximum was reached. Under separation there is none to reach."""
        return self._estimate.maximum.converged

    @property
    def iterations(self) -> int:
        """The number of scoring steps taken."""
        return self._estimate.maximum.iterations

    @property
    def deviance(self) -> float:
        """The residual deviance."""
        return self._estimate.maximum.point.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance of the model with only the intercept, if there is one, and the offset."""
        return self._null_deviance

    @property
    def df_null(self) -> int:
        """The residual degrees of freedom of that model."""
        return self.nobs - self._frame.design.intercept

    @property
    def dispersion(self) -> float:
        """One for the binomial and Poisson; else Pearson's statistic over `df_residual`."""
        return self._dispersion

    @property
    def theta(self) -> float | None:
        """The negative binomial's θ, in the variance μ + μ²/θ. Other families have None."""
        distribution = self._family.distribution
        return distribution.theta if isinstance(distribution, NegativeBinomial) else None

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. As in R, it counts rows of weight zero.

        Under the Gaussian family it does not, and so agrees with `lm`.
        """
        rows = self.nobs if self.family == "gaussian" else self._frame.count
        return -2 * self.loglik + math.log(rows) * self._parameters

    @ignore_float_errors
    def summary(
        self, vcov: str = "model", *, cluster: Any = None, lags: int | None = None
    ) -> Summary:
        """R's summary of the model, with notes on whatever the reader must know.

        `vcov`, `cluster` and `lags` choose the covariance behind its tests. See `vcov()`.
        """
        covariance, notes = self._covariance(vcov, cluster, lags)
        dispersion = numbers.number(self.dispersion, 7)
        return self._summary(
            covariance,
            [f"(Dispersion parameter for {self.family} family taken to be {dispersion})"],
            self._statistics(),
            [f"Number of Fisher Scoring iterations: {self.iterations}"],
            notes=notes,
        )

    def _statistics(self) -> Section:
        lines = [
            *summaries.deviances(self.null_deviance, self.df_null, self.deviance, self.df_residual),
            *summaries.deleted(self._frame.screening.dropped),
            f"AIC: {'NA' if self._family.quasi else numbers.column([self.aic], 5)[0]}",
        ]
        if self._theta:
            value, error = map(numbers.number, (self._theta.value, self._theta.standard_error))
            lines.append(f"Theta: {value},  Std. Error: {error}")
        return lines

    def _call(self, **shown: Any) -> str:
        link = f'(link = "{self.link}")' if self._options["link"] else ""
        theta = {"theta": f"{self.theta:g}"} if self._options["theta"] else {}
        firth = {"firth": "TRUE"} if self._options["firth"] else {}
        return super()._call(family=self.family + link, **theta, **firth)

    def _carried(self, formula: str, changes: Mapping[str, Any]) -> dict[str, Any]:
        of_family = {"link": None, "theta": None} if "family" in changes else {}
        return super()._carried(formula, changes) | {"start": None} | of_family

    def _warnings(self) -> list[LmkitWarning]:
        return [*super()._warnings(), *self._own_warnings]

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self._options["firth"]:
            notes.append("The estimates are Firth's, with the first-order bias removed.")
        return notes

    @property
    def _rounding_error(self) -> float:
        return self._estimate.structure.error

    @remembered
    def _null_deviance(self) -> float:
        self._frame.verify()
        return self._estimate.null_deviance(self._frame, bool(self._frame.roles.offsets))

    @remembered
    def _dispersion(self) -> float:
        if not self._family.free_dispersion:
            return 1.0
        self._frame.verify()
        squares = self._frame.fold(lambda block: np.square(self._pearson(block)).sum())
        return float(squares / self.df_residual) if self.df_residual else math.nan

    @remembered
    def _loglik(self) -> float:
        if self._family.quasi:
            return math.nan
        distribution, totals = self._family.distribution, self._estimate.totals
        scale = distribution.scale(self.deviance, totals.rows, totals.weight)
        if scale == 0:
            return math.inf

        def summarise(block: Block) -> float:
            outcomes, eta = self._outcomes(block), self._predictor(block)
            each = distribution.loglik(outcomes, eta, self._family.link, scale)
            return np.sum(each, where=outcomes.prior > 0)

        self._frame.verify()
        return float(self._frame.fold(summarise))

    @property
    def _parameters(self) -> int:
        return self.rank + self._family.distribution.scaled + (self._theta is not None)

    @property
    def _scale(self) -> float:
        return math.sqrt(self.dispersion)

    @property
    def _df_tests(self) -> float:
        return self.df_residual if self._family.free_dispersion else math.inf

    @property
    def _fixed_scale(self) -> bool:
        return self.family in ("binomial", "poisson")

    @property
    def _df_wald(self) -> float:
        return math.inf

    def _limits(self, level: float, method: str | None, covariance: Covariance) -> Array:
        firth = self._options["firth"]
        if method == "profile" and firth:
            raise LmkitError('A fit with firth=True has only Wald intervals. Use method="wald".')
        exact = self._perfect or math.isnan(self._scale)
        if method == "wald" or covariance.middle is not None or firth or exact:
            return super()._limits(level, method, covariance)
        if not self._frame.readable:
            raise DataError(
                'A profile needs the rows that the model was fitted to. Use method="wald".'
            )
        if not (self.converged or self._estimate.maximum.separation):
            raise LmkitError("A profile starts from the maximum. Refit with a higher max_iter.")
        self._frame.verify()
        reach, kept = tails.critical_value(level, math.inf) * self._scale, self._factor.kept
        unshifted = self._frame.with_design(self._frame.design)
        limits = np.full((len(self._coef), 2), np.nan)
        for column in kept:
            limits[column] = profile_limits(self._estimate, unshifted, column, reach)
        if lost := self._names[kept][np.isnan(limits[kept]).any(axis=1)].tolist():
            problem = f"The profile of {listing(lost)} did not converge, so a limit is NaN."
            warn(ConvergenceWarning(f'{problem} Raise max_iter, or use method="wald".'))
        return limits

    @property
    def _likelihood_name(self) -> str:
        given = f", theta = {self.theta}" if self._options["theta"] else ""
        return f"{self.family}({self.link}{given}{', firth' if self._options['firth'] else ''})"

    @property
    def _misfit(self) -> float:
        """Deviances under different θ have different origins."""
        return -2 * self.loglik if self._theta else self.deviance

    def _refitted(self, model: BoundFormula) -> Self:
        backend = Backend(self._options["method"], error=CHOLESKY_ERROR)
        control, firth = self._estimate.control, self._options["firth"]
        estimate = generalized(model.frame, self._family, backend, control, firth=firth)
        return type(self)(model, self._fitter, self._options, estimate, self._theta, ())

    def _with_own_theta(self) -> Self:
        if self._theta is None:
            return self
        return type(self)(
            self._model, self._fitter, self._options, *with_estimated_theta(self._estimate), ()
        )

    @remembered
    def _submodels(self) -> Submodels:
        return Submodels(self._estimate)

    def _comparisons(self, design: Design) -> Submodels:
        self._frame.verify()
        return (self if design is self._frame.design else self._redesigned(design))._submodels

    def _anova_table(self, changes: dict[str, Change], type: int) -> ReportTable:
        df, deviance = as_columns(changes)
        columns = {"df": df, "deviance": deviance}
        if type == 1:
            columns |= remaining(df, deviance, self.df_residual, self.deviance)
        tests = dict(zip(("statistic", "p_value"), self._tested(df, deviance, self.dispersion)))
        return ReportTable(columns | tests, list(changes))

    def _deviance_lines(self, type: int) -> list[str]:
        null = [f"Null deviance: {numbers.number(self.null_deviance, 6)} on {self.df_null} df"]
        residual = f"Residual deviance: {numbers.number(self.deviance, 6)} on {self.df_residual} df"
        return null if type == 1 else [residual]

    def _table_notes(self, each_theta: bool = False) -> Sequence[str]:
        if self.theta is None or (each_theta and self._theta):
            return super()._table_notes()
        held = f"Theta is held fixed at {numbers.number(self.theta)} in every model."
        held += " To estimate it in each, use anova(small, large)." if self._theta else ""
        return [*super()._table_notes(), held]

    def _criterion(self, deviance: Array, rank: Array, penalty: float) -> Array:
        """Each model is judged at this one's dispersion, except under the Gaussian."""
        rise = (deviance - self.deviance) / self.dispersion
        if self.family == "gaussian":
            rise = self.nobs * np.log(deviance / self.deviance)
        return self.aic - 2 * self.rank + rise + penalty * rank
