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
from lmkit.plots.rootogram import Counts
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
        rounds = 0 if self.parts.predictor.family or self.parts.predictor.law else 3
        misfit = by_row(self.parts, "residual")[self.rows.counted] if self.quantile else None
        index = self.rows.index
        exact = index[influence(self.parts).leverage == 1] if self.parts.has_influence else []
        return Marking(index, self._labels, rounds, misfit, list(exact))

    @cached_property
    def fitted(self) -> Measure:
        """What residuals are drawn against."""
        name = "Linear predictor" if self.parts.predictor.family else "Fitted value"
        counted = self.rows.counted
        shown = "fitted" if self.parts.predictor.law else "linear_predictor"
        return Measure(name, by_row(self.parts, shown)[counted])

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
        if self.parts.has_influence:
            name = "Std. deviance" if self.parts.predictor.family else "Standardized"
            return Measure(f"{name} residual", influence(self.parts).standardized())
        if (scale := self.parts.residuals.scale) and scale[0] > 0:
            return Measure(f"Residual / {scale[1]}", plain.values / scale[0])
        mad = 1.4826 * np.median(abs(plain.values - np.median(plain.values)))
        return Measure("Residual / MAD", plain.values / mad) if mad > 0 else plain

    @cached_property
    def quantile(self) -> Measure | None:
        """Randomized quantile residuals, if the model gives each row's response a distribution."""
        ends = None if self._kind == "deviance" else self._ends()
        if ends is None and self._kind == "quantile":
            raise LmkitError(
                "Quantile residuals need whole counts from a binomial glm, or from a Poisson or "
                'negative binomial one without weights. Use residuals="deviance".'
            )
        if ends is None:
            return None
        values = quantile_residuals.randomized(len(self.rows.weights), ends, self._seed)
        return Measure("Quantile residual", values)

    def _ends(self) -> quantile_residuals.Ends | None:
        law = self.parts.predictor.law
        if law and law.gives("tail") and not law.counts:
            y, eta = self._by_law
            return lambda at, upper: (
                law.tail_before(y[at], eta[:, at], upper),
                law.tail(y[at], eta[:, at], upper),
            )
        counts = self.counts
        # A glm's weights may be frequencies or exposures, and the two differ.
        if counts is None or (not law and (counts.copies != 1).any() and not self._binomial):
            return None
        return quantile_residuals.of_counts(counts.observed, counts.tail)

    @property
    def _binomial(self) -> bool:
        return self.parts.predictor.binomial

    @cached_property
    def _by_law(self) -> tuple[Array, Array]:
        """The responses, and a row for each linear predictor."""
        own, collect = self.parts.predictor, self.rows.collect
        return collect(lambda block: block.response), collect(lambda block: own.etas(block).T).T

    @cached_property
    def counts(self) -> Counts | None:
        """The responses with their distributions, if they are whole counts."""
        rows, family, law = self.rows, self.parts.predictor.family, self.parts.predictor.law
        if not has_counts(self.parts):
            return None
        mean = by_row(self.parts, "fitted")[rows.counted]
        if law:
            y, eta = self._by_law
            return Counts(
                y, lambda k, at, upper: law.tail(k, eta[:, at], upper), mean, rows.weights
            )

        def outcomes(block: Block) -> Array:
            own = self.parts.predictor.outcomes(block)
            return np.column_stack([own.y, own.prior if own.trials is None else own.trials])

        y, size = rows.collect(outcomes).T
        if self._binomial and is_whole(y * size, 1e-3).all() and is_whole(size, 1e-7).all():
            tail = quantile_residuals.binomial(np.rint(size), mean)
            return Counts(np.rint(y * size), tail, mean * size, rows.weights / size)
        if self._binomial or not is_whole(y, 1e-3).all():
            return None
        theta = getattr(family and family.distribution, "theta", np.inf)
        return Counts(np.rint(y), quantile_residuals.negative_binomial(mean, theta), mean, size)

    @cached_property
    def working(self) -> tuple[Array, Array]:
        """The residuals on the scale of the first linear predictor, and their weights."""
        rows = self.rows
        if law := self.parts.predictor.law:  # a single row's curvature may be nil, or negative
            _, scores, curvatures = law.information(*self._by_law)
            typical = np.average(np.asarray(curvatures[0][0]), weights=rows.weights)
            return scores[0] / typical, rows.weights
        if not self.parts.predictor.family:
            return by_row(self.parts, "residual")[rows.counted], rows.weights
        slopes = self.parts.predictor.slope(self.fitted.values)
        return rows.collect(self.parts.predictor.difference) / slopes, rows.collect(
            self.parts.influence_hat.weights
        )


def has_counts(parts: Parts) -> bool:
    """Whether a regression gives each row a distribution of counts."""
    family, law = parts.predictor.family, parts.predictor.law
    named = family and family.name in ("binomial", "poisson", "negative_binomial")
    return bool(named or (law and law.counts))
