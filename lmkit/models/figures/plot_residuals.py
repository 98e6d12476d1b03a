"""The residuals of a regression, on the scales that its diagnostic panels show."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block
from lmkit.errors import FitError, LmkitError
from lmkit.families.distributions import is_whole
from lmkit.models.common.classical import Classical
from lmkit.models.common.regression import Regression
from lmkit.models.figures import quantile_residuals
from lmkit.models.figures.plot_rows import PlotRows
from lmkit.models.regressions.generalized import GeneralizedFit
from lmkit.models.regressions.ridge import RidgeFit
from lmkit.output.figures.residuals import Marking, Measure


class Residuals:
    """Each is computed when a panel first asks for it, so other panels need no rows."""

    def __init__(
        self, fit: Regression, labels: int, kind: str | None = None, seed: int = 0
    ) -> None:
        self._fit, self._labels, self._kind, self._seed = fit, labels, kind, seed

    @cached_property
    def rows(self) -> PlotRows:
        """The rows, if they have residuals to judge."""
        rows = PlotRows(self._fit)
        if self._fit.df_residual == 0:
            raise FitError(
                "There are as many coefficients as rows, so there are no residuals to draw. "
                "Use fewer terms or more rows."
            )
        return rows

    @cached_property
    def marking(self) -> Marking:
        """A GLM's residuals are skewed, and a robust smoother would miss their mean."""
        rounds = 0 if isinstance(self._fit, GeneralizedFit) else 3
        misfit = self._fit._residuals[self.rows.counted] if self.quantile else None
        index = self.rows.index
        exact = (
            index[self._fit._influence.leverage == 1] if isinstance(self._fit, Classical) else []
        )
        return Marking(index, self._labels, rounds, misfit, list(exact))

    @cached_property
    def fitted(self) -> Measure:
        """What residuals are drawn against."""
        name = "Linear predictor" if isinstance(self._fit, GeneralizedFit) else "Fitted value"
        counted = self.rows.counted
        return Measure(name, self._fit._eta[counted])

    @cached_property
    def plain(self) -> Measure:
        """The residuals, weighted so that they should have one variance."""
        if self.quantile:
            return self.quantile
        counted, weights = self.rows.counted, self.rows.weights
        values = self._fit._residuals[counted]
        if isinstance(self._fit, GeneralizedFit):
            return Measure("Deviance residual", values)
        if (weights == 1).all():
            return Measure("Residual", values)
        return Measure("Weighted residual", values * np.sqrt(weights))

    @cached_property
    def standardized(self) -> Measure:
        """The same on a scale of one."""
        fit, plain = self._fit, self.plain
        if self.quantile:
            return self.quantile
        if isinstance(fit, Classical):
            name = "Std. deviance" if isinstance(fit, GeneralizedFit) else "Standardized"
            return Measure(f"{name} residual", fit._influence.standardized())
        if isinstance(fit, RidgeFit):
            return Measure("Residual / σ", plain.values / fit.sigma)
        if (sigma := getattr(fit, "sigma", 0.0)) > 0:
            return Measure("Residual / scale", plain.values / sigma)
        scale = 1.4826 * np.median(abs(plain.values - np.median(plain.values)))
        return Measure("Residual / MAD", plain.values / scale) if scale > 0 else plain

    @cached_property
    def quantile(self) -> Measure | None:
        """Randomized quantile residuals, if the model gives each row's count a distribution."""
        found = None if self._kind == "deviance" else self._counts()
        if found is None and self._kind == "quantile":
            raise LmkitError(
                "Quantile residuals need whole counts from a binomial glm, or from a Poisson or "
                'negative binomial one without weights. Use residuals="deviance".'
            )
        if found is None:
            return None
        return Measure("Quantile residual", quantile_residuals.randomized(*found, self._seed))

    def _counts(self) -> tuple[Array, quantile_residuals.Tail] | None:
        fit, rows = self._fit, self.rows
        if not isinstance(fit, GeneralizedFit):
            return None
        if fit.family not in ("binomial", "poisson", "negative_binomial"):
            return None

        def outcomes(block: Block) -> Array:
            own = fit._outcomes(block)
            return np.column_stack([own.y, own.prior if own.trials is None else own.trials])

        (y, size), mean = rows.collect(outcomes).T, fit._fitted[rows.counted]
        if not (is_whole(y * size, 1e-3).all() and is_whole(size, 1e-7).all()):
            return None
        if fit.family == "binomial":
            return np.rint(y * size), quantile_residuals.binomial(np.rint(size), mean)
        if (size != 1).any():  # weights may be frequencies or exposures, and the two differ
            return None
        return np.rint(y), quantile_residuals.negative_binomial(mean, fit.theta or np.inf)

    @cached_property
    def working(self) -> tuple[Array, Array]:
        """The residuals on the scale of the linear predictor, and their weights."""
        fit, rows = self._fit, self.rows
        if not isinstance(fit, GeneralizedFit):
            return fit._residuals[rows.counted], rows.weights
        return fit._own_diagnostics()["working_residual"], rows.collect(fit._working_weights)
