"""The values for each row that several checks share."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.core.parts import Parts
from lmkit.core.rows import by_row
from lmkit.design.blocks import Block
from lmkit.errors import LmkitError
from lmkit.families.distributions import is_whole
from lmkit.inference.influence import influence as influence_of
from lmkit.limits import check_matrix
from lmkit.plots.residuals import PlotResiduals
from lmkit.plots.rows import PlotRows

_MOST_ROWS, _MOST_CELLS = 100_000, 4_000_000


class Evidence:
    """A fit of any kind, with its rows of positive weight if it still has them."""

    def __init__(self, parts: Parts) -> None:
        self.parts, self.regression = parts, parts.regression
        family = parts.predictor.family if self.regression else None
        self.family = family and family.name

    @cached_property
    def absence(self) -> str | None:
        """Why there are no rows to look at, if there are none."""
        try:
            self.rows  # noqa: B018
        except LmkitError as error:
            return str(error)
        return None

    @cached_property
    def rows(self) -> PlotRows:
        """The rows."""
        return PlotRows(self.parts)

    @cached_property
    def residuals(self) -> PlotResiduals:
        """A regression's residuals, as the plots show them."""
        return PlotResiduals(self.parts, 3)

    @property
    def whole_counts(self) -> bool:
        """Whether the rows are there, and the model gives their responses a law of counts."""
        return not self.absence and self.parts.residuals.df > 0 and bool(self.residuals.counts)

    @cached_property
    def two_classes(self) -> bool:
        """Whether a regression's response is a class."""
        if self.family not in (None, "gaussian"):
            return self.parts.predictor.binomial
        try:
            return self.regression and bool(self.parts.classes)
        except LmkitError:
            return False

    @property
    def normal(self) -> bool:
        """Whether the model takes its errors to be normal."""
        return self.parts.least_squares or self.family == "gaussian"

    @cached_property
    def predictor(self) -> Array:
        """Xβ plus the offset."""
        return by_row(self.parts, "linear_predictor")[self.rows.counted]

    @cached_property
    def outcomes(self) -> Array:
        """A GLM's response, which for the binomial is a share."""
        return self.rows.collect(lambda block: self.parts.predictor.outcomes(block).y)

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
        parts, rows = self.parts, self.rows
        if self.family:
            signs = np.sign(parts.predictor.slope(self.predictor))
            return signs * influence_of(parts).pearson, rows.collect(parts.influence_hat.weights)
        residuals = self.residuals.working[0] * np.sqrt(rows.weights)
        if parts.residuals.tau:
            return np.where(residuals == 0, 0, parts.residuals.tau - (residuals < 0)), rows.weights
        if parts.residuals.robust_weights:
            residuals = residuals * by_row(parts, "robust_weight")[rows.counted]
        return residuals / (lengths(residuals) or 1.0), rows.weights

    @cached_property
    def sample(self) -> tuple[Array, Array]:
        """The places of some rows spread over the data, and their shifted model matrix."""
        frame, count = self.rows.frame, len(self.rows.weights)
        width = max(frame.design.width, 1)
        share = max(min(_MOST_ROWS, _MOST_CELLS / width), 5 * width) / count
        if self.parts.state.absorbed:  # whose groups a sample would cut
            check_matrix(count, width, 6, "This check")
            share = 1.0

        def pick(block: Block) -> list[tuple[Array, Array]]:
            # Steps of the golden ratio escape cycles in the data.
            taken = np.asarray(block.positions) * 0.6180339887498949 % 1 < share
            return [(taken, block.matrix()[taken])]

        taken, matrix = map(np.concatenate, zip(*frame.fold(pick, full=True)))
        counted = self.rows.counted
        return np.flatnonzero(taken[counted]), matrix[np.cumsum(taken)[counted][taken[counted]] - 1]

    def within(self, x: Array) -> Array:
        """A column of the sample's rows, less what any absorbed groups explain of it."""
        if not self.parts.state.absorbed:
            return x
        system, weights = self.parts.within.system, self.scores[1]
        entries = self._entries
        totals = np.bincount(self._groups.ravel(), (entries * (weights * x)[:, None]).ravel())
        effects = system.solve(totals[:, None], lengths(np.sqrt(weights) * x)[None])
        return x - (effects[self._groups, 0] * entries).sum(axis=1)

    @cached_property
    def _entries(self) -> Array:
        return self.rows.collect(lambda block: block.entry_columns())

    @cached_property
    def _groups(self) -> Array:
        starts = [span.start for span in self.parts.frame.groups.spans]
        return self.rows.collect(lambda block: np.column_stack(block.codes)) + starts


def basis_of(columns: Array) -> Array:
    """Orthonormal columns with the same span, whatever the scales and however many are aliased."""
    sizes = lengths(columns)
    left, values, _ = np.linalg.svd(columns[:, sizes > 0] / sizes[sizes > 0], full_matrices=False)
    return left[:, values > 1e-10]
