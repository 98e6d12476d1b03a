"""The residuals of a regression, on the scales that its diagnostic panels show."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.core.rows import by_row
from lmkit.design.blocks import Block
from lmkit.errors import FitError, LmkitError
from lmkit.families.distributions import is_whole
from lmkit.inference.influence import influence
from lmkit.output.figures.residuals import Marking, Measure
from lmkit.plots import quantile_residuals
from lmkit.plots.rows import PlotRows


class PlotResiduals:
    """Each is computed when a panel first asks for it, so other panels need no rows."""

    def __init__(self, parts: Parts, labels: int, kind: str | None = None, seed: int = 0) -> None:
        self.parts, self._labels, self._kind, self._seed = parts, labels, kind, seed

    @cached_property
    def rows(self) -> PlotRows:
        """The rows, if they have residuals to judge."""
        rows = PlotRows(self.parts)
        if self.parts.residuals.df == 0:
            raise FitError(
                "There are as many coefficients as rows, so there are no residuals to draw. "
                "Use fewer terms or more rows."
            )
        return rows

    @cached_property
    def marking(self) -> Marking:
        """A GLM's residuals are skewed, and a robust smoother would miss their mean."""
        rounds = 0 if self.parts.predictor.family else 3
        misfit = by_row(self.parts, "residual")[self.rows.counted] if self.quantile else None
        index = self.rows.index
        exact = index[influence(self.parts).leverage == 1] if self.parts.has("hat") else []
        return Marking(index, self._labels, rounds, misfit, list(exact))

    @cached_property
    def fitted(self) -> Measure:
        """What residuals are drawn against."""
        name = "Linear predictor" if self.parts.predictor.family else "Fitted value"
        counted = self.rows.counted
        return Measure(name, by_row(self.parts, "linear_predictor")[counted])

    @cached_property
    def plain(self) -> Measure:
        """The residuals, weighted so that they should have one variance."""
        if self.quantile:
            return self.quantile
        counted, weights = self.rows.counted, self.rows.weights
        values = by_row(self.parts, "residual")[counted]
        if self.parts.predictor.family:
            return Measure("Deviance residual", values)
        if (weights == 1).all():
            return Measure("Residual", values)
        return Measure("Weighted residual", values * np.sqrt(weights))

    @cached_property
    def standardized(self) -> Measure:
        """The same on a scale of one."""
        plain = self.plain
        if self.quantile:
            return self.quantile
        if self.parts.has("hat"):
            name = "Std. deviance" if self.parts.predictor.family else "Standardized"
            return Measure(f"{name} residual", influence(self.parts).standardized())
        if (scale := self.parts.residuals.scale) and scale[0] > 0:
            return Measure(f"Residual / {scale[1]}", plain.values / scale[0])
        mad = 1.4826 * np.median(abs(plain.values - np.median(plain.values)))
        return Measure("Residual / MAD", plain.values / mad) if mad > 0 else plain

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
        rows = self.rows
        family = self.parts.predictor.family
        if not family or family.name not in ("binomial", "poisson", "negative_binomial"):
            return None

        def outcomes(block: Block) -> Array:
            own = self.parts.predictor.outcomes(block)
            return np.column_stack([own.y, own.prior if own.trials is None else own.trials])

        (y, size), mean = rows.collect(outcomes).T, by_row(self.parts, "fitted")[rows.counted]
        if not (is_whole(y * size, 1e-3).all() and is_whole(size, 1e-7).all()):
            return None
        if family.name == "binomial":
            return np.rint(y * size), quantile_residuals.binomial(np.rint(size), mean)
        if (size != 1).any():  # weights may be frequencies or exposures, and the two differ
            return None
        theta = getattr(family.distribution, "theta", np.inf)
        return np.rint(y), quantile_residuals.negative_binomial(mean, theta)

    @cached_property
    def working(self) -> tuple[Array, Array]:
        """The residuals on the scale of the linear predictor, and their weights."""
        rows = self.rows
        if not self.parts.predictor.family:
            return by_row(self.parts, "residual")[rows.counted], rows.weights
        slopes = self.parts.predictor.slope(self.fitted.values)
        return rows.collect(self.parts.predictor.difference) / slopes, rows.collect(
            self.parts.hat.weights
        )
