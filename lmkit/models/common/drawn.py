"""The plot methods of a fit. What they call loads matplotlib, so each imports it when used."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

from lmkit.arrays import ignore_float_errors
from lmkit.errors import LmkitError, check_choice, check_count
from lmkit.models.common.fit import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from lmkit.models.classifiers.classifier import Classifier
    from lmkit.models.common.regression import Regression


class DrawnCoefficients(Fit):
    """A fit whose `coef_table` can be drawn."""

    @ignore_float_errors
    def plot_coef(
        self,
        terms: Any = None,
        *,
        level: float = 0.95,
        exponentiate: bool = False,
        vcov: str = "model",
        cluster: Any = None,
        lags: int | None = None,
        ax: Any = None,
    ) -> Figure:
        """Draw the coefficients with the Wald intervals of `coef_table`, whose options these are.

        Args:
            terms: The names of terms or coefficients. By default, all but the intercept.
            ax: The matplotlib Axes to draw on.
        """
        from lmkit.models.common.wald import WaldInference
        from lmkit.models.figures import plot_terms

        given = {"vcov": None if vcov == "model" else vcov, "cluster": cluster, "lags": lags}
        options = {name: value for name, value in given.items() if value is not None}
        if options and not isinstance(self, WaldInference):
            raise LmkitError(
                f"{self._fitter.__name__} has one covariance. Leave out vcov, cluster and lags."
            )
        return plot_terms.coefficients(self, terms, level, exponentiate, options, ax)


class Drawn(DrawnCoefficients):
    """A regression that can be drawn."""

    @ignore_float_errors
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
                heavy_lm "weights"; models of two classes "confusion", "roc" and "calibration".
            labels: How many of the worst rows to label with their index.
            residuals: For a glm, "deviance" or "quantile". The default for whole counts is the
                second: randomized quantile residuals, which are normal if the model is true.
            seed: Fixes their randomness.
            new: The rows for "confusion", "roc" and "calibration". By default, the fitting rows.
            ax: The matplotlib Axes to draw on, one for each panel.
        """
        from lmkit.models.figures import plot_panels
        from lmkit.models.figures.plot_residuals import Residuals
        from lmkit.output.figures.canvas import figure_of

        check_count("labels", labels, 0)
        check_count("seed", seed, 0)
        if residuals is not None:
            check_choice("residuals", residuals, ("deviance", "quantile"))
        fit = cast("Regression", self)
        panels, usual = plot_panels.of_regression(fit, Residuals(fit, labels, residuals, seed), new)
        return figure_of(plot_panels.chosen(panels, usual, which, new), ax)

    @ignore_float_errors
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

        Args:
            x: A column that the model uses. By default, the first.
            by: Another, with a curve for each level; of numbers, for their 10%, 50% and 90% points.
            at: Values for the other columns, in place of their medians and commonest levels. For
                the column `by` it may be a list.
            interval: The band: "confidence", "prediction" or None.
            level: Its confidence.
            points: Whether to draw the rows. By default, unless the Axes has a fit already.
            label: The name of this fit in the legend.
            ax: The matplotlib Axes to draw on, which several fits can share.
        """
        from lmkit.models.figures import plot_curves

        found = plot_curves.of_regression(cast("Regression", self), x, by, at, interval, level)
        return plot_curves.figure(self, found, label, points, ax)

    @ignore_float_errors
    def plot_added(self, terms: Any = None, *, labels: int = 3, ax: Any = None) -> Figure:
        """Draw the response against each column, both less what the other columns explain.

        The slope is the coefficient, and the rows that pull on it most are labelled. `terms` is
        as for `plot_coef`; `labels` and `ax` are as for `plot`. It takes a fit by lm or glm.
        """
        from lmkit.models.figures import plot_terms
        from lmkit.output.figures.canvas import figure_of

        check_count("labels", labels, 0)
        return figure_of(plot_terms.added_variables(cast("Regression", self), terms, labels), ax)

    @ignore_float_errors
    def plot_partial(self, terms: Any = None, *, labels: int = 3, ax: Any = None) -> Figure:
        """Draw each term's part of the fit plus the residuals, to show whether its shape is right.

        `terms` names them, by default all that are in no interaction. `labels` and `ax` are as
        for `plot`.
        """
        from lmkit.models.figures import plot_terms
        from lmkit.output.figures.canvas import figure_of

        check_count("labels", labels, 0)
        return figure_of(plot_terms.partial_residuals(cast("Regression", self), terms, labels), ax)


class DrawnClasses(Fit):
    """A classifier that can be drawn."""

    @ignore_float_errors
    def plot(self, which: Any = None, *, new: Any = None, ax: Any = None) -> Figure:
        """Draw how well the classes are told apart.

        Args:
            which: Any of "confusion", "roc", "calibration" and, for lda, "scores". By default, all.
            new: The rows to judge by. By default, the fitting rows.
            ax: The matplotlib Axes to draw on, one for each panel.
        """
        from lmkit.models.figures import plot_panels
        from lmkit.output.figures.canvas import figure_of

        fit = cast("Classifier", self)
        panels, usual = plot_panels.of_classifier(fit, new)
        return figure_of(plot_panels.chosen(panels, usual, which, new), ax, None, len(fit.classes))

    @ignore_float_errors
    def plot_fit(
        self,
        x: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        points: bool | None = None,
        label: str | None = None,
        ax: Any = None,
    ) -> Figure:
        """Draw the probability of each class along one column, above a strip of each one's rows.

        The arguments are those of a regression's `plot_fit`.
        """
        from lmkit.models.figures import plot_curves

        found = plot_curves.of_classifier(cast("Classifier", self), x, at)
        return plot_curves.figure(self, found, label, points, ax)
