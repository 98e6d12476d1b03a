"""The values for each row that several checks share."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block
from lmkit.errors import LmkitError
from lmkit.families.distributions import is_whole
from lmkit.models.common.binary import BinaryRegression
from lmkit.models.figures.plot_rows import PlotRows
from lmkit.models.regressions.generalized import GeneralizedFit
from lmkit.models.regressions.linear import LinearFit
from lmkit.models.regressions.quantile import QuantileFit
from lmkit.models.regressions.recursive_fit import RecursiveFit
from lmkit.models.regressions.reweighted import ReweightedFit

_MOST_ROWS, _MOST_CELLS = 100_000, 4_000_000


class Evidence:
    """A fit of any kind, with its rows of positive weight if it still has them."""

    def __init__(self, fit: Any) -> None:
        self.fit = fit
        self.family: str | None = fit.family if isinstance(fit, GeneralizedFit) else None

    @cached_property
    def absence(self) -> str | None:
        """Why there are no rows to look at, if there are none."""
        if isinstance(self.fit, RecursiveFit):
            return "A recursive fit does not keep its rows. Fit them with lm to check them."
        try:
            self.rows  # noqa: B018
        except LmkitError as error:
            return str(error)
        return None

    @cached_property
    def rows(self) -> PlotRows:
        """The rows."""
        return PlotRows(self.fit)

    @cached_property
    def two_classes(self) -> bool:
        """Whether a regression's response is a class."""
        if self.family not in (None, "gaussian"):
            return bool(self.fit._family.binomial)
        try:
            return isinstance(self.fit, BinaryRegression) and bool(self.fit._codes())
        except LmkitError:
            return False

    @property
    def normal(self) -> bool:
        """Whether the model takes its errors to be normal."""
        return isinstance(self.fit, LinearFit) or self.family == "gaussian"

    @cached_property
    def predictor(self) -> Array:
        """Xβ plus the offset."""
        return self.fit._eta[self.rows.counted]

    @cached_property
    def outcomes(self) -> Array:
        """A GLM's response, which for the binomial is a share."""
        return self.rows.collect(lambda block: self.fit._outcomes(block).y)

    @cached_property
    def copies(self) -> Array:
        """How many cases each row stands for. Weights on whole counts are taken as frequencies."""
        counts = self.family in ("binomial", "poisson", "negative_binomial")
        if counts and is_whole(self.outcomes, 1e-9).all():
            return self.rows.weights
        return np.ones(len(self.rows.weights))

    @cached_property
    def scores(self) -> tuple[Array, Array]:
        """Residuals that the fit leaves uncorrelated with the weighted columns; and the weights."""
        fit, rows = self.fit, self.rows
        if self.family:
            signs = np.sign(fit._mean_slope(self.predictor))
            return signs * fit._influence.pearson, rows.collect(fit._working_weights)
        residuals = fit._residuals[rows.counted] * np.sqrt(rows.weights)
        if isinstance(fit, QuantileFit):
            return np.where(residuals == 0, 0, fit.tau - (residuals < 0)), rows.weights
        if isinstance(fit, ReweightedFit):
            residuals = residuals * fit._robust_weights[rows.counted]
        return residuals / (lengths(residuals) or 1.0), rows.weights

    @cached_property
    def sample(self) -> tuple[Array, Array]:
        """The places of some rows spread over the data, and their shifted model matrix."""
        frame, count = self.rows.frame, len(self.rows.weights)
        width = max(frame.design.width, 1)
        share = max(min(_MOST_ROWS, _MOST_CELLS / width), 5 * width) / count

        def pick(block: Block) -> list[tuple[Array, Array]]:
            # Steps of the golden ratio escape cycles in the data.
            taken = np.asarray(block.positions) * 0.6180339887498949 % 1 < share
            return [(taken, block.matrix()[taken])]

        taken, matrix = map(np.concatenate, zip(*frame.fold(pick, full=True)))
        counted = np.zeros(len(taken), dtype=bool)
        counted[self.rows.counted] = True
        return np.flatnonzero(taken[counted]), matrix[counted[taken]]


def basis_of(columns: Array) -> Array:
    """Orthonormal columns with the same span, whatever the scales and however many are aliased."""
    sizes = lengths(columns)
    left, values, _ = np.linalg.svd(columns[:, sizes > 0] / sizes[sizes > 0], full_matrices=False)
    return left[:, values > 1e-10]
