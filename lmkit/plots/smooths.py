"""A panel for each smooth, on the scale of the linear predictor."""

from __future__ import annotations

import itertools
from functools import cached_property, partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lmkit.arrays import Array, lengths
from lmkit.core.parts import Parts
from lmkit.design.blocks import Block
from lmkit.design.smooths import Smooth, covariates_in
from lmkit.errors import LmkitError
from lmkit.formula.smooths.request import arguments_of
from lmkit.inference import tails
from lmkit.output.figures import smooths as figures
from lmkit.output.figures.canvas import Panel, figure_of
from lmkit.output.figures.residuals import Measure
from lmkit.plots.terms import checked_names, few_panels

_CURVE_POINTS, _GRID_POINTS = 300, 60
# A surface is left blank further than this share of the panel from any row, as in mgcv.
_TOO_FAR = 0.1
_MOST_ROWS = 500_000


def plot_smooths(parts: Parts, terms: Any, level: float, residuals: bool, ax: Any) -> Figure:
    """A saved model has no rows, and draws its smooths without them."""
    panels = panels_of_smooths(parts, level, residuals)
    if not panels:
        raise LmkitError("The model has no smooth to draw. Add one, such as s(x), to the formula.")
    names = list(panels) if terms is None else checked_names(terms, panels)
    return figure_of(few_panels([panels[name] for name in names]), ax)


def panels_of_smooths(parts: Parts, level: float, residuals: bool) -> dict[str, Panel]:
    """Under the smooths' names."""
    critical = tails.critical_value(level, parts.coefficients.df)
    return {
        smooth.label: partial(_SmoothPanel(parts, smooth, critical).draw, residuals)
        for smooth in parts.smooths.terms
    }


class _SmoothPanel:
    def __init__(self, parts: Parts, smooth: Smooth, critical: float) -> None:
        self.parts, self.smooth, self.basis = parts, smooth, smooth.basis
        covariance = parts.coefficients.covariance
        self.coef = parts.state.coef[smooth.columns]
        self.reach = critical * covariance.scale * covariance.root[smooth.columns]
        self.name = f"{smooth.label}, edf {parts.smooths.edf[smooth.columns].sum():.2f}"
        self.covariates = arguments_of(smooth.node)[0]

    def draw(self, residuals: bool, ax: Axes) -> None:
        if self.basis.random:
            each = zip(self.covariates, self.basis.levels)
            levels = itertools.product(*(levels or [node.text] for node, levels in each))
            names = list(map(":".join, levels))
            figures.random_effects(ax, self.name, names, self.coef, lengths(self.reach, axis=1))
        elif len(self.covariates) == 1:
            self._curve(residuals, ax)
        else:
            self._surface(ax)

    @cached_property
    def rows(self) -> Array | None:
        """The covariates and then the partial residual, in the rows that the smooth bears on."""
        frame, predictor = self.parts.frame, self.parts.predictor
        step = -(-frame.count // _MOST_ROWS)

        def read(block: Block) -> list[Array]:
            block = block.take(np.arange(0, block.count, step))
            x, by = covariates_in(block, self.smooth)
            working = predictor.difference(block) / predictor.slope(predictor.eta(block))
            table = np.column_stack([*x, self.basis.shape(x) @ self.coef + working])
            return [table[(self.parts.prior(block) > 0) & (by != 0)]]

        if not frame.readable:
            return None
        frame.verify()
        return rows if len(rows := np.vstack(frame.fold(read))) else None

    def _axis(self, at: int, points: int) -> Measure:
        text = self.covariates[at].text
        dates = self.parts.frame.memory.kinds.get(text) == "dates"
        return Measure(text, np.linspace(*self.basis.ranges[at], points), dates=dates)

    def _curve(self, residuals: bool, ax: Axes) -> None:
        x, rows = self._axis(0, _CURVE_POINTS), self.rows
        columns = self.basis.shape([x.values])
        # Times a number, the curve is a slope, which is not on the residuals' scale.
        comparable = residuals and (self.basis.by is None or self.smooth.level is not None)
        fit = columns @ self.coef, lengths(columns @ self.reach, axis=1)
        if rows is None:
            figures.curve(ax, self.name, x, *fit, None, None)
        else:
            figures.curve(ax, self.name, x, *fit, rows[:, 0], rows[:, 1] if comparable else None)

    def _surface(self, ax: Axes) -> None:
        """Any further covariates are held at the middle of their ranges."""
        from scipy.spatial import KDTree

        x, y = self._axis(0, _GRID_POINTS), self._axis(1, _GRID_POINTS)
        grid = [each.ravel() for each in np.meshgrid(x.values, y.values)]
        held = dict(zip(self.covariates[2:], map(np.mean, self.basis.ranges[2:])))
        others = [np.full(len(grid[0]), value) for value in held.values()]
        heights, sites = self.basis.shape([*grid, *others]) @ self.coef, None
        if self.rows is not None:
            sites, spans = self.rows[:, :2], np.ptp(self.basis.ranges[:2], axis=1)
            distances = KDTree(sites / spans).query(np.column_stack(grid) / spans)[0]
            heights[distances > _TOO_FAR] = np.nan
        note = ", ".join(f"{node.text} = {value:.4g}" for node, value in held.items())
        heights = heights.reshape(_GRID_POINTS, _GRID_POINTS)
        figures.surface(ax, self.name, x, y, heights, sites, note and f"At {note}")
