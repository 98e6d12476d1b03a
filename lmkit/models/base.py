"""What every result is: a state, the parts that follow from it, and a method for each verb."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from lmkit import advice
from lmkit.arrays import Array, ignore_float_errors
from lmkit.calls import public
from lmkit.core import rows
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Parts, Refit
from lmkit.core.state import Estimate, State
from lmkit.design.bars import like_random_effects
from lmkit.errors import (
    DataError,
    LmkitError,
    LmkitWarning,
    RankWarning,
    correct_digits,
    counted,
    listing,
    warn,
)
from lmkit.formula.functions.indicators import cohort_remarks
from lmkit.inference import coefficients, summary
from lmkit.inference.choice import PREWHITENED, Choice, chosen
from lmkit.inference.hypotheses import TestResult, linear_test
from lmkit.inference.sandwich import covariance_of
from lmkit.models import registry, verbs
from lmkit.output import summaries
from lmkit.output.document import Prose, Section, Summary, as_text
from lmkit.output.spreadsheet import with_inert_tables
from lmkit.output.tables import ReportTable, index_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lmkit.evaluation.confusion import Confusion
    from lmkit.evaluation.roc import Roc
    from lmkit.inference.collinearity import Collinearity
    from lmkit.inference.estimates import Estimates
    from lmkit.inference.event_study import EventStudy
    from lmkit.margins.effects import MarginalEffects
    from lmkit.margins.means import MarginalMeans

_ROLES = ("weights", "offset", "subset")


@with_inert_tables
class Fit:
    """A fitted model. It never changes, whatever becomes of the data.

    A verb that the model's mathematics does not allow raises an `LmkitError` that says why.
    """

    # The attributes that describe the fit as a whole: the columns of glance().
    _STATISTICS: ClassVar[tuple[str, ...]] = ()
    _LACKS: ClassVar[dict[str, str]] = {}
    _ESTIMATE: ClassVar[type[Estimate]] = Estimate
    # What kind of model it is, as `Parts` says.
    _regression: ClassVar[bool] = False
    _least_squares: ClassVar[bool] = False

    def __init__(self, state: State) -> None:
        self._state = state

    @property
    def formula(self) -> str:
        """The formula, as R prints it."""
        return self._state.model.terms.formula.text

    @property
    def nobs(self) -> int:
        """The number of rows used, not counting those of weight zero."""
        return self._state.count

    @property
    def rank(self) -> int:
        """The number of columns that are not aliased."""
        return self._state.factor.rank

    @property
    def aliased(self) -> list[str]:
        """The names of the columns that are combinations of earlier ones."""
        return self._aliased()

    @property
    @ignore_float_errors
    def loglik(self) -> float:
        """The log-likelihood."""
        return Parts(self, "loglik").criteria.loglik

    @property
    @ignore_float_errors
    def aic(self) -> float:
        """Akaike's information criterion."""
        return Parts(self, "aic").criteria.penalised(2.0)

    @property
    @ignore_float_errors
    def bic(self) -> float:
        """The Bayesian information criterion."""
        criteria = Parts(self, "bic").criteria
        return criteria.penalised(math.log(criteria.rows))

    @property
    @ignore_float_errors
    def pseudo_r_squared(self) -> float:
        """McFadden's: one less the log-likelihood over that of the model with no terms.

        Examples:
            >>> round(glm("chd ~ age", datasets.load("heart"), "binomial").pseudo_r_squared, 3)
            0.118
        """
        return verbs.null_model.pseudo_r_squared(Parts(self, "pseudo_r_squared"))

    @property
    def deviance(self) -> float:
        """What the fit minimised: the deviance, which for least squares is Σw·residual²."""
        return self._estimated("deviance", "it minimises no deviance")

    @property
    def converged(self) -> bool:
        """Whether the iteration settled. Under separation there is no maximum to reach."""
        return self._estimated("converged", "it does not iterate")

    @property
    def iterations(self) -> int:
        """The number of steps that the iteration took."""
        return self._estimated("iterations", "it does not iterate")

    @property
    def classes(self) -> list[Any]:
        """A classifier's classes that occur in rows of positive weight, in the levels' order."""
        return list(self._estimated("classes", "it is a regression"))

    @property
    def steps(self) -> ReportTable:
        """The moves by which `step` chose this model, with the rank and criterion after each."""
        return verbs.stepwise.path_of(Parts(self, "steps"))

    @property
    def fitted(self) -> Any:
        """The fitted values on the scale of the response, or a classifier's probabilities."""
        parts = Parts(self, "fitted")
        return rows.series(parts, "fitted") if parts.regression else self.predict()

    @public
    def summary(
        self, vcov: str | None = None, *, cluster: Any = None, lags: int | None = None
    ) -> Summary:
        """R's summary, with notes on whatever the reader must know. Its numbers are attributes.

        `vcov`, `cluster` and `lags` choose the covariance behind its tests. See `vcov()`.

        Examples:
            >>> found = lm("hp ~ width", datasets.load("auto")).summary()
            >>> list(found.coefficients.index), round(found.r_squared, 3)
            (['(Intercept)', 'width'], 0.413)
        """
        return summary.summary(Parts(self, "summary()"), self._choice(vcov, cluster, lags))

    @public
    def glance(self) -> ReportTable:
        """The statistics of the fit as a table of one row, to stack with those of other fits.

        Examples:
            >>> lm("hp ~ width", datasets.load("auto")).glance()[["nobs", "rank"]].to_dict("list")
            {'nobs': [203], 'rank': [2]}
        """
        return verbs.comparison.glance(Parts(self, "glance()"))

    @public
    def coef_table(
        self,
        vcov: str | None = None,
        *,
        cluster: Any = None,
        lags: int | None = None,
        level: float = 0.95,
        exponentiate: bool = False,
        standardize: bool = False,
    ) -> ReportTable:
        """Each coefficient with its standard error, Wald test and Wald interval.

        Args:
            vcov: With `cluster` and `lags`, the covariance to use. See `vcov()`.
            level: The confidence of `lower` and `upper`.
            exponentiate: Give the estimate and its limits as ratios: of odds under a logit link,
                of rates under a log link. The other columns stay on the scale of the link.
            standardize: Give the slopes for one standard deviation, as `plot_coef` draws them.

        Examples:
            >>> fit = glm("chd ~ age", datasets.load("heart"), "binomial")
            >>> fit.coef_table(exponentiate=True)["estimate"].round(3).tolist()
            [0.03, 1.066]
        """
        table = verbs.standardized.standardized_table if standardize else coefficients.coef_table
        return table(
            Parts(self, "coef_table()"), self._choice(vcov, cluster, lags), level, exponentiate
        )

    @public
    def vcov(
        self,
        kind: str | None = None,
        *,
        cluster: Any = None,
        lags: int | None = None,
        prewhiten: bool = False,
    ) -> pd.DataFrame:
        """The covariance matrix of the coefficients. An aliased one has NaN.

        With no arguments it is the one that the fitter was given, here and in every other verb.

        Args:
            kind: "model"; "HC0" to "HC4", which allow any variance in each row; "CR2", for few
                clusters; or "HAC", Newey and West's, which allows correlation between rows near
                each other in the table, or with a `panel` within each unit. A panel also has "DK",
                Driscoll and Kraay's, and `lmer` has "KR", Kenward and Roger's.
            cluster: Rows within a cluster may be correlated. Give a column, an expression, a label
                for each row, or a list of columns to cluster several ways at once.
            lags: How many rows apart "HAC" allows correlation. By default the data decides.
            prewhiten: Take a first-order autoregression out of the scores before "HAC" sums them.
                The other verbs know this as `vcov="HAC-prewhitened"`.

        Examples:
            >>> fit = lm("hp ~ width + fuel", datasets.load("auto"))
            >>> fit.vcov("HC3").shape
            (3, 3)
        """
        if prewhiten and kind not in (None, "model", "HAC", PREWHITENED):
            raise LmkitError(f"⟦prewhiten⟧ goes with 'HAC', not with {kind!r}. Choose one.")
        kind = PREWHITENED if prewhiten else kind
        return coefficients.vcov(Parts(self, "vcov()"), self._choice(kind, cluster, lags))

    @public
    def confint(
        self,
        level: float = 0.95,
        *,
        method: str | None = None,
        vcov: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Confidence intervals for the coefficients.

        Args:
            method: "profile" inverts the likelihood-ratio test, and is a GLM's default; "wald" goes
                so many standard errors to each side. For a linear model they are the same.
            vcov: With `cluster` and `lags`, the covariance for Wald intervals. See `vcov()`.
            exponentiate: Give the limits as ratios, as `coef_table` does.

        Examples:
            >>> fit = lm("hp ~ width + fuel", datasets.load("auto"))
            >>> fit.confint().loc["width"].round(2).tolist()
            [4.52, 5.96]
        """
        choice = self._choice(vcov, cluster, lags)
        return coefficients.confint(Parts(self, "confint()"), choice, level, method, exponentiate)

    @public
    def test(
        self,
        hypotheses: Any,
        rhs: Any = None,
        *,
        vcov: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
    ) -> TestResult:
        """Wald's test of Rβ = r: an F test where `coef_table` of lm has t, and else chi-squared.

        Args:
            hypotheses: An equation in the coefficients' names, such as "a = 2 * b"; a list of them;
                or the matrix R, with a column for each coefficient.
            rhs: The vector r, which is zero by default.
            vcov: With `cluster` and `lags`, the covariance to use. See `vcov()`.

        Examples:
            >>> fit = lm("hp ~ width + fuel", datasets.load("auto"))
            >>> round(fit.test("width = 5").p_value, 3)
            0.516
        """
        return linear_test(
            Parts(self, "test()"), hypotheses, rhs, self._choice(vcov, cluster, lags)
        )

    @public
    def predict(
        self,
        new: Any = None,
        *,
        type: str = "response",
        interval: str | None = None,
        level: float = 0.95,
        se: bool = False,
        weights: Any = None,
        offset: Any = None,
        vcov: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
    ) -> Any:
        """Predict the fitting rows, or new ones. A row with a missing value gets NaN.

        Args:
            new: A table with the columns that the right side of the formula uses; or one row, as a
                Series or a dict.
            type: "response", "link", or "original", which undoes a log or root on the left side.
                "terms" gives each term's part of the linear predictor, less its mean.
            interval: "confidence" for the mean, or "prediction" for one new observation.
            level: The confidence of the interval.
            se: Ask for standard errors.
            weights: The weights of the new rows, for prediction intervals. As in R they are one
                unless given, also when the fit is weighted.
            offset: The offsets of the new rows, in place of the one passed when fitting.
            vcov: With `cluster` and `lags`, the covariance behind the errors. See `vcov()`.

        Returns:
            A Series; or with `interval` or `se`, a table of `fit`, `se`, `lower` and `upper`.
            A classifier gives a column for each class in place of each of those.

        Examples:
            >>> fit = lm("hp ~ width + fuel", datasets.load("auto"))
            >>> fit.predict({"width": [170], "fuel": ["gas"]}).round(1).tolist()
            [122.3]
        """
        asked = type, interval, level, se, self._choice(vcov, cluster, lags, bool(interval or se))
        return verbs.prediction.predict(
            Parts(self, "predict()"), new, *asked, weights=weights, offset=offset
        )

    @public
    def marginal_means(
        self,
        terms: Any = None,
        *,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        type: str = "response",
        average: str = "equal",
        level: float = 0.95,
        vcov: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
    ) -> MarginalMeans:
        """The mean that the model predicts for each level of a factor, as R's emmeans gives it.

        Args:
            terms: A column of the data, or a list of them.
            by: More columns. `contrasts()` compares the means within each of their levels.
            at: One or more values for a column, in place of its levels or its mean.
            type: "response", "link", or "original", which undoes a log or root on the left side.
            average: "equal" weighs the levels of other factors equally, and holds numbers at their
                means. "observed" averages the predictions of the rows.
            level: The confidence of the intervals.
            vcov: With `cluster` and `lags`, the covariance to use. See `vcov()`.

        Examples:
            >>> fit = lm("hp ~ fuel + width", datasets.load("auto"))
            >>> fit.marginal_means("fuel").table["fuel"].tolist()
            ['diesel', 'gas']
        """
        parts, choice = Parts(self, "marginal_means()"), self._choice(vcov, cluster, lags)
        return verbs.means.marginal_means(parts, terms, by, at, type, average, level, choice)

    @public
    def marginal_effects(
        self,
        names: Any = None,
        *,
        by: Any = None,
        at: Mapping[str, Any] | None = None,
        type: str = "response",
        level: float = 0.95,
        vcov: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
    ) -> MarginalEffects:
        """The average slope of the response in each column, or each level's gain on the first.

        Args:
            names: A column of the data, or a list of them. By default, all that the terms use.
            by: Factors within whose levels the rows are averaged.
            at: One or more values that a column is set to in every row.
            type: With the remaining options, as for `marginal_means`.

        Examples:
            >>> fit = lm("y ~ x + I(x^2)", {"x": [0, 1, 2, 3], "y": [0.1, 0.7, 4.3, 8.9]})
            >>> fit.marginal_effects().table["estimate"].round(3).to_dict()
            {'x': 3.0}
        """
        parts, choice = Parts(self, "marginal_effects()"), self._choice(vcov, cluster, lags)
        return verbs.effects.marginal_effects(parts, names, by, at, type, level, choice)

    @public
    def delta_method(
        self,
        expression: Any,
        *,
        level: float = 0.95,
        vcov: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
    ) -> Estimates:
        """A function of the coefficients, with its standard error, test of zero and interval.

        Args:
            expression: Text in the coefficients' names, such as "exp(a) / b", or a list of such.
            vcov: With `cluster` and `lags`, the covariance to use. See `vcov()`.

        Examples:
            >>> fit = lm("y ~ x", {"x": [0, 1, 2, 3], "y": [-4.1, -1.7, -0.3, 2.1]})
            >>> fit.delta_method("-(Intercept) / x")["estimate"].round(3).tolist()
            [2.0]
        """
        return verbs.estimates.delta_method(
            Parts(self, "delta_method()"), expression, self._choice(vcov, cluster, lags), level
        )

    @public
    def event_study(
        self,
        term: str | None = None,
        *,
        start: Any = None,
        level: float = 0.95,
        vcov: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
    ) -> EventStudy:
        """The effect in each period of an `i(period, treated, ref=)` or a `sunab(cohort, period)`.

        Args:
            term: The term or its period, if the formula has several.
            start: The first period of the treatment. By default it is 0 where the periods count
                from the treatment, and otherwise the one after the reference.
            level: The confidence of the intervals.
            vcov: With `cluster` and `lags`, the covariance to use. See `vcov()`.

        Examples:
            >>> data = {"t": [1, 2, 3] * 4, "id": sorted("abcd" * 3), "on": [1] * 6 + [0] * 6}
            >>> data["y"] = [1, 2, 8, 2, 3, 7, 0, 1, 2, 3, 5, 4]
            >>> fit = lm("y ~ i(t, on, ref = 2) | id + t", data)
            >>> fit.event_study().table["estimate"].round(2).to_dict()
            {1: 0.5, 3: 5.0}
        """
        choice = self._choice(vcov, cluster, lags)
        return verbs.event_study.event_study(
            Parts(self, "event_study()"), term, start, level, choice
        )

    @public
    def anova(
        self,
        type: int = 1,
        *,
        test: str | None = None,
        vcov: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
        effect_size: bool = False,
    ) -> ReportTable:
        """The analysis of variance or deviance, with a row for each term; or else Wald's tests.

        Args:
            type: 1 tests each term after those before it, 2 after all that do not contain it, and
                3 after all the others under sum-to-zero contrasts, whichever were fitted.
            test: "Chisq" or "LRT", "F", or "Rao", as in R. By default, the model's own.
            vcov: With `cluster` and `lags`, the covariance. A sandwich gives Wald's tests.
            effect_size: Add `eta_squared`, `partial_eta_squared` and `omega_squared`, for lm.

        Examples:
            >>> fit = lm("hp ~ width + fuel", datasets.load("auto"))
            >>> fit.anova(type=2)["statistic"].round(1).tolist()
            [204.2, 44.0, nan]
        """
        choice = self._choice(vcov, cluster, lags)
        return verbs.anova.term_table(Parts(self, "anova()"), choice, type, test, effect_size)

    @public
    def drop1(
        self,
        *,
        test: str | None = None,
        theta: str = "fixed",
        vcov: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
    ) -> ReportTable:
        """Test leaving out each term that no other contains, and give the AIC without it.

        As in R, the AIC of a linear model is n·log(RSS/n) + 2p here, which differs from `aic` by a
        constant. With `theta="estimated"` each negative binomial model has its own θ. The other
        options are as for `anova`.

        Examples:
            >>> fit = lm("hp ~ width + fuel", datasets.load("auto"))
            >>> fit.drop1()["aic"].round(1).tolist()
            [1492.2, 1389.7]
        """
        return verbs.anova.drop1(
            Parts(self, "drop1()"), self._choice(vcov, cluster, lags), test, theta
        )

    @public
    def add1(
        self,
        scope: str,
        *,
        test: str | None = None,
        vcov: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
    ) -> ReportTable:
        """Test adding each term of a scope, such as ". + a + b" or ".^2", and give the AIC with it.

        A term is tried only if the model has those that it contains. The options are `anova`'s.

        Examples:
            >>> lm("hp ~ width", datasets.load("auto")).add1(". + fuel")["df"].to_dict()
            {'fuel': 1}
        """
        return verbs.stepwise.add1(
            Parts(self, "add1()"), scope, self._choice(vcov, cluster, lags), test
        )

    @public
    def vif(self) -> ReportTable:
        """Each term's generalized variance inflation factor, which for one column is the VIF.

        `se_inflation` is gvif^(1/(2·df)): how many times wider collinearity makes its intervals.

        Examples:
            >>> fit = lm("hp ~ width + fuel", datasets.load("auto"))
            >>> fit.vif()["gvif"].round(2).tolist()
            [1.06, 1.06]
        """
        return verbs.collinearity.vif(Parts(self, "vif()"))

    @public
    def collinearity(self, *, centred: bool = False, threshold: float = 30.0) -> Collinearity:
        """Belsley's condition indices and variance proportions, and the dependencies they show.

        Args:
            centred: Centre the columns first, which hides any dependency on the intercept.
            threshold: An index above this marks a near dependency.
        """
        return verbs.collinearity.collinearity(Parts(self, "collinearity()"), centred, threshold)

    @public
    def diagnostics(self, *, flag: bool = False) -> pd.DataFrame:
        """The fit, residuals and influence of each row. As in R, those of weight zero are left out.

        The columns are `fitted`, `residual`, `leverage`, `std_residual`, `student_residual`,
        `cooks_distance`, `dffits` and `covratio`; then for glm `pearson_residual`,
        `working_residual` and `response_residual`. `flag` adds a column for each rule of R's
        influence.measures, and `influential` for the rows that break any.

        Examples:
            >>> fit = lm("hp ~ width + fuel", datasets.load("auto"))
            >>> int(fit.diagnostics()["cooks_distance"].idxmax())
            129
        """
        return rows.chunked(
            Parts(self, "diagnostics()"), lambda p: verbs.influence.diagnostics(p, flag)
        )

    @public
    def dfbeta(self) -> pd.DataFrame:
        """Each coefficient less what it is without each row. For a glm, after one step.

        Examples:
            >>> lm("y ~ 1", {"y": [0, 1, 5]}).dfbeta()["(Intercept)"].round(2).tolist()
            [-1.0, -0.5, 1.5]
        """
        return rows.chunked(Parts(self, "dfbeta()"), verbs.influence.dfbeta)

    @public
    def dfbetas(self) -> pd.DataFrame:
        """How many standard errors each row moves each coefficient that is not aliased."""
        return rows.chunked(Parts(self, "dfbetas()"), verbs.influence.dfbetas)

    @public
    def classify(self, new: Any = None, *, threshold: float | None = None) -> pd.Series:
        """The class with the highest score. Of two, the second where the fit is above `threshold`.

        That is 0.5 unless given, or 0 for a regression on -1 and 1.

        Examples:
            >>> fit = glm("chd ~ age", datasets.load("heart"), "binomial")
            >>> fit.classify({"age": [30, 64]}).tolist()
            [0, 1]
        """
        return verbs.classification.classify(Parts(self, "classify()"), new, threshold)

    @public
    def confusion(self, new: Any = None, *, threshold: float | None = None) -> Confusion:
        """Count predicted against actual classes, on the fitting rows or on new ones.

        Examples:
            >>> fit = glm("chd ~ age", datasets.load("heart"), "binomial")
            >>> round(fit.confusion().accuracy, 3)
            0.68
        """
        return verbs.classification.confusion(Parts(self, "confusion()"), new, threshold)

    @public
    def roc(self, new: Any = None, *, event: Any = None) -> Roc:
        """The ROC curve of the class `event` against the rest. Of two, by default the second.

        Examples:
            >>> fit = glm("chd ~ age", datasets.load("heart"), "binomial")
            >>> round(fit.roc().auc, 3)
            0.723
        """
        return verbs.classification.roc(Parts(self, "roc()"), new, event)

    @public
    def log_loss(self, new: Any = None) -> float:
        """The mean of minus the log of the probability that was given to the actual class."""
        return verbs.classification.mean_loss(
            Parts(self, "log_loss()"), new, verbs.classification.log_loss
        )

    @public
    def brier_score(self, new: Any = None) -> float:
        """The mean squared error of the event's probability; of more classes, summed over all."""
        return verbs.classification.mean_loss(
            Parts(self, "brier_score()"), new, verbs.classification.brier_score
        )

    @public
    def calibration(self, new: Any = None, *, bins: int = 10, event: Any = None) -> ReportTable:
        """The mean `predicted` probability and the `observed` share, in bins of the probability.

        Args:
            new: A table with the response and the predictors. By default, the fitting rows.
            bins: The number of equally wide bins. Each holds its `upper` end; empty ones go.
            event: The class. By default the second of two, or else each class in turn.
        """
        return verbs.classification.calibration(Parts(self, "calibration()"), new, bins, event)

    @public
    def plot(
        self,
        which: Any = None,
        *,
        labels: int = 3,
        residuals: str | None = None,
        seed: int = 0,
        new: Any = None,
        ax: Any = None,
    ) -> Figure:
        """Draw diagnostic panels. Rows of weight zero are left out.

        Args:
            which: A panel or a list of them, by name or by R's number. All regressions have
                "residuals" (1), "qq" (2) and "scale" (3). lm and glm add "cooks" (4), "leverage"
                (5) and "cooks_leverage" (6); glm "binned"; ridge "trace" and "gcv"; rlm and
                heavy_lm "weights"; lda "scores"; whatever classifies "confusion", "roc" and
                "calibration".
            labels: How many of the worst rows to label with their index.
            residuals: For a glm, "deviance" or "quantile". The default for whole counts is the
                second: randomized quantile residuals, which are normal if the model is true.
            seed: Fixes their randomness.
            new: The rows by which to judge the classes. By default, the fitting rows.
            ax: The matplotlib Axes to draw on, one for each panel.

        Examples:
            >>> fit = lm("hp ~ width + fuel", datasets.load("auto"))
            >>> fit.plot(["residuals", "qq"]).savefig("checks.png")
        """
        from lmkit.plots import diagnostics

        return diagnostics.plot(Parts(self, "plot()"), which, labels, residuals, seed, new, ax)

    @public
    def plot_fit(
        self,
        x: str | None = None,
        by: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        interval: str | None = "confidence",
        level: float = 0.95,
        points: bool | None = None,
        label: str | None = None,
        ax: Any = None,
    ) -> Figure:
        """Draw the data and the fit along one column, with any log or root of the response undone.

        A classifier draws the probability of each class, above a strip of each one's rows.

        Args:
            x: A column that the model uses. By default, the first.
            by: Another, with a curve for each level; of numbers, for their 10%, 50% and 90% points.
            at: Values for the other columns, in place of their medians and commonest levels. For
                the column `by` it may be a list.
            interval: A regression's band: "confidence", "prediction" or None.
            level: Its confidence.
            points: Whether to draw the rows. By default, unless the Axes has a fit already.
            label: The name of this fit in the legend.
            ax: The matplotlib Axes to draw on, which several fits can share.

        Examples:
            >>> fit = lm("hp ~ width + fuel", datasets.load("auto"))
            >>> fit.plot_fit("width", by="fuel").savefig("fit.png")
        """
        from lmkit.plots import curves

        return curves.plot_fit(
            Parts(self, "plot_fit()"), x, by, at, interval, level, points, label, ax
        )

    @public
    def plot_coef(
        self,
        terms: Any = None,
        *,
        level: float = 0.95,
        exponentiate: bool = False,
        standardize: bool = False,
        vcov: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
        ax: Any = None,
    ) -> Figure:
        """Draw the coefficients with the Wald intervals of `coef_table`, whose options these are.

        Args:
            terms: The names of terms or coefficients. By default, all but the intercept.
            standardize: Draw the effect of one standard deviation of each column. Under least
                squares and its kin, that is in standard deviations of the response.
            ax: The matplotlib Axes to draw on.

        Examples:
            >>> fit = lm("hp ~ width + fuel", datasets.load("auto"))
            >>> fit.plot_coef(vcov="HC3").savefig("coefficients.png")
        """
        from lmkit.plots.terms import plot_coef

        choice = self._choice(vcov, cluster, lags)
        return plot_coef(
            Parts(self, "plot_coef()"), terms, level, exponentiate, choice, ax, standardize
        )

    @public
    def plot_added(self, terms: Any = None, *, labels: int = 3, ax: Any = None) -> Figure:
        """Draw the response against each column, both less what the other columns explain.

        The slope is the coefficient, and the rows that pull on it most are labelled. `terms` is
        as for `plot_coef`; `labels` and `ax` are as for `plot`.
        """
        from lmkit.plots.terms import plot_added

        return plot_added(Parts(self, "plot_added()"), terms, labels, ax)

    @public
    def plot_partial(self, terms: Any = None, *, labels: int = 3, ax: Any = None) -> Figure:
        """Draw each term's part of the fit plus the residuals, to show whether its shape is right.

        `terms` names them, by default all that are in no interaction. `labels` and `ax` are as
        for `plot`.
        """
        from lmkit.plots.terms import plot_partial

        return plot_partial(Parts(self, "plot_partial()"), terms, labels, ax)

    @public
    def simulate(self, n: int = 1, *, seed: int | None = 0) -> pd.DataFrame:
        """Draw `n` columns of new responses for the fitting rows, with any random effects new too.

        A response of successes and failures gives the successes. Rows of weight zero are left out.
        With a `seed` of None the draws differ on every call.

        Examples:
            >>> lm("hp ~ width", datasets.load("auto")).simulate(3).shape
            (203, 3)
        """
        return verbs.simulation.simulate(Parts(self, "simulate()"), n, seed)

    @public
    def model_matrix(self, new: Any = None) -> pd.DataFrame:
        """The model matrix of the rows that were used, or of new ones. Fitting never builds it."""
        return verbs.prediction.model_matrix(Parts(self, "model_matrix()"), new)

    def update(self, formula: str = ". ~ .", **changes: Any) -> Self:
        """Fit again, with a changed formula, data or options.

        In the formula `.` stands for what was on that side: `fit.update(". ~ . + x")`.

        Examples:
            >>> fit = lm("hp ~ width + fuel", datasets.load("auto"))
            >>> fit.update(". ~ . - fuel").formula
            'hp ~ width'
        """
        return verbs.refitting.update(Parts(self, "update()"), formula, changes)

    @public
    def save(
        self,
        path: str | os.PathLike[str],
        *,
        vcov: str | None = None,
        cluster: Any = None,
        lags: int | None = None,
    ) -> None:
        """Write the model, without its rows, to a JSON file that `lmkit.load` opens.

        `vcov`, `cluster` and `lags` also store that covariance. The loaded model then gives it to
        any verb that is called with the same arguments.

        Examples:
            >>> fit = lm("hp ~ width + fuel", datasets.load("auto"))
            >>> fit.save("cars.json", cluster="brand")
            >>> load("cars.json").vcov(cluster="brand").shape
            (3, 3)
        """
        from lmkit.saving.files import save

        save(Parts(self, "save()"), path, self._choice(vcov, cluster, lags))

    @public
    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: checks in plain words, tables and plots.

        Examples:
            >>> fit = lm("hp ~ width + fuel", datasets.load("auto"))
            >>> fit.report("cars.html")
        """
        from lmkit.report.page import report

        report(Parts(self, "report()"), registry.MODELS[self._state.name].title, path)

    # The parts that every model has. A model overrides those that it has its own of.

    @property
    def _names(self) -> pd.Index:
        return self._state.cache.get(
            "names", lambda: index_of(self._state.model.frame.design.names)
        )

    def _choice(self, kind: str | None, cluster: Any, lags: Any, needed: bool = True) -> Choice:
        """The covariance that a call asks for. The fit's own stands in only where one is needed."""
        if needed:
            return chosen(Parts(self, "vcov()"), kind, cluster, lags)
        return Choice(kind or "model", cluster, lags)

    def _estimated(self, name: str, reason: str) -> Any:
        if (value := getattr(self._state.estimate, name, None)) is None:
            raise Parts(self, name).refusal(reason)
        return value

    def _from_rows(self, name: str, compute: Callable[[], Any]) -> Any:
        """A statistic that takes a pass over the rows. It is kept, and saved under its name."""
        if name not in self._state.cache.statistics:
            self._state.model.frame.require_rows()
            self._state.model.frame.verify()
        return self._state.cache.get(name, compute, saved=True)

    def _lacks(self) -> Mapping[str, str]:
        return self._LACKS

    def _members(self) -> Mapping[str, Fit]:
        return {}

    def _aliased(self) -> list[str]:
        return [self._state.model.frame.design.names[at] for at in self._state.factor.dropped]

    def _estimates(self) -> Array:
        own = Parts(self, "coefficients").coefficients
        values = own.values.copy()
        values[own.covariance.aliased] = math.nan
        return values

    def _shown(self) -> Mapping[str, Any]:
        """The options to show in the call."""
        return {}

    def _call(self) -> str:
        given = {role: getattr(self._state.model.inputs, role) for role in _ROLES}
        roles = {
            k: v if isinstance(v, str) else "<given>" for k, v in given.items() if v is not None
        }
        study = self._state.model.inputs.study.shown()
        arguments = {"formula": self.formula, **self._shown(), **roles, **study}
        return f"{self._state.name}({', '.join(f'{k} = {v}' for k, v in arguments.items())})"

    def _statistics(self) -> dict[str, Any]:
        found = {}
        for name in ("nobs", *self._STATISTICS):
            with contextlib.suppress(LmkitError):  # it needs rows that are gone
                found[name] = getattr(self, name)
        return {name: value for name, value in found.items() if value is not None}

    def _rounding_error(self) -> float:
        return (
            self._state.factor.error
            if (own := self._state.estimate.rounding_error) is None
            else own
        )

    def _warnings(self) -> list[LmkitWarning]:
        state, found = self._state, list(self._state.model.warnings)
        found += like_random_effects(state.model.terms, state.model.frame.memory.kinds)
        if aliased := self._aliased():
            one = len(aliased) == 1
            cause = f"{'it is' if one else 'each is'} a combination of earlier columns"
            remedy = "Simplify the formula, or add rows that tell the columns apart."
            if groups := [term.label for term in state.model.frame.groups.terms]:
                cause = (
                    f"the effects of {listing(groups)} and any earlier columns leave no variation"
                )
                remedy = "Leave out what does not vary within the groups, or absorb less."
            elif state.count == self.rank:
                cause = f"there are only {state.count} rows for {len(self._names)} coefficients"
            found.append(
                RankWarning(
                    f"{listing(aliased, 20)} {'is' if one else 'are'} aliased, and "
                    f"{'its coefficient is' if one else 'their coefficients are'} NaN: {cause}. "
                    f"{remedy}"
                )
            )
        if (error := self._rounding_error()) > 1e-5:
            found.append(
                LmkitWarning(
                    "The columns are so nearly collinear that the results may have as few as "
                    f"{correct_digits(error)} correct digits. Centre the variables, use poly(), or "
                    "drop a term."
                )
            )
        return [*found, *state.warnings]

    def _cautions(self) -> list[str]:
        return [*map(str, self._warnings()), *self._state.remarks]

    def _notes(self) -> list[str]:
        model = self._state.model
        notes, screening = [*self._cautions(), *model.read_warnings], model.frame.screening
        for text, learnt in model.frame.memory.learnt.items():
            if text.startswith("sunab(") and "sunab" not in model.inputs.env.functions:
                notes += cohort_remarks(text, learnt[0])[0]
        if screening.dropped:
            worst = sorted(screening.missing.items(), key=lambda item: -item[1])
            causes = ", ".join(f"{name} ({count:,})" for name, count in worst[:8])
            notes.append(
                f"Missing values dropped {counted(screening.dropped, 'row')}. "
                f"They are in {causes}{', and others' if len(worst) > 8 else ''}."
            )
        return list(dict.fromkeys(notes))

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        """The model's own sections of its summary."""
        return [self._deleted()]

    def _layout(self) -> Callable[[Covariance | None], Sequence[Section]]:
        return self._sections

    def _deleted(self) -> list[str]:
        return summaries.deleted(self._state.model.frame.screening.dropped)

    def _refit(self) -> Refit:
        return Refit(registry.fitter(self._state.name), lambda changes: dict(self._state.options))

    def _keep_statistics(self) -> None:
        """Compute what takes a pass over the rows, since they may not be there later."""
        self._statistics()

    def _announced(self) -> Self:
        """Finish fitting, and warn."""
        model = self._state.model
        if model.inputs.source is not None and model.frame.readable:
            self._keep_statistics()
        warn(*self._warnings())
        if not (own := self._choice(None, None, None)).plain:  # its faults show now, not later
            parts = Parts(self, "vcov()")
            for each in parts.members.values() or [parts]:
                covariance_of(each, own)
        return self

    def __repr__(self) -> str:
        return as_text([[Prose(self._call(), 4)], self._sections(None)[0]])

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if hint := advice.for_member(name, type(self)):
                raise AttributeError(f"A fit has no '{name}'. {hint}")
            return object.__getattribute__(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        self._state.model.frame.verify()
        return type(self), (self._state,)


@public
def load(path: str | os.PathLike[str], *, env: Mapping[str, Any] | None = None) -> Any:
    """Open a model that `save` wrote. Nothing in the file is run as code.

    The model has no rows, so it predicts and is judged only on new data.

    Args:
        env: The functions that the formula took from `env` when it was fitted.

    Examples:
        >>> lm("y ~ x", {"x": [0, 1, 2], "y": [1, 2, 6]}).save("line.json")
        >>> load("line.json").predict({"x": [3]}).round(2).tolist()
        [8.0]
    """
    from lmkit.saving.files import read

    def kind(name: str) -> type[Estimate]:
        if name not in registry.MODELS:
            raise DataError(
                f"'{path}' holds a model, {name}, that this lmkit lacks. Upgrade lmkit."
            )
        return registry.result(name)._ESTIMATE

    def result(state: State) -> Fit:
        fit = registry.result(state.name, bool(state.absorbed))(state)
        str(fit.summary())  # which shows a file to be whole
        return fit

    return read(path, env, kind, result)
