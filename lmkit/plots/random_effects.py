"""The random effects as the residuals of a second level: sorted, against quantiles, and by fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lmkit.arrays import Array
from lmkit.core.parts import Panels, Parts
from lmkit.design.blocks import Block
from lmkit.errors import check_choice
from lmkit.inference import tails
from lmkit.inference.variance_components import random_effects, standardized_effects
from lmkit.output.figures import groups, residuals
from lmkit.output.figures.canvas import Panel, describe, figure_of
from lmkit.output.figures.residuals import Marking, Measure

_LABELS = 3


def plot_random(parts: Parts, kind: str, grouping: str | None, level: float, ax: Any) -> Figure:
    """A panel for each column of each grouping."""
    return figure_of(list(random_panels(parts, kind, grouping, level).values()), ax)


def random_panels(
    parts: Parts, kind: str, grouping: str | None = None, level: float = 0.95
) -> dict[str, Panel]:
    """Those panels, under their titles."""
    check_choice("kind", kind, _KINDS)
    tails.critical_value(level, np.inf)
    tables = random_effects(parts, False)
    if grouping is not None:
        check_choice("grouping", grouping, tables)
    return {
        (title := f"{name} | {label}"): partial(_KINDS[kind], parts, label, at, title, level)
        for label, table in tables.items()
        if grouping in (None, label)
        for at, name in enumerate(table)
    }


def panels(parts: Parts) -> Panels:
    """What `plot()` shows of the first column of the finest grouping, beside the rows' panels."""

    def first(kind: str) -> Callable[[Axes, Any], None]:
        def draw(ax: Axes, new: Any) -> None:
            next(iter(random_panels(parts, kind).values()))(ax)

        return draw

    own = {"caterpillar": first("caterpillar"), "random_qq": first("qq")}
    own["random_residuals"] = first("residuals")
    third = "binned" if parts.predictor.binomial else "scale"
    return Panels(own, ["residuals", "qq", third, "random_residuals", "random_qq", "caterpillar"])


def _caterpillar(parts: Parts, label: str, at: int, title: str, level: float, ax: Axes) -> None:
    modes, spreads = (random_effects(parts, se)[label].iloc[:, at] for se in (False, True))
    reach = tails.critical_value(level, np.inf) * spreads.to_numpy()
    title = f"{title}, with {100 * level:g}% intervals"
    groups.caterpillar(ax, title, label, list(modes.index), modes.to_numpy(), reach)


def _quantiles(parts: Parts, label: str, at: int, title: str, level: float, ax: Axes) -> None:
    values = standardized_effects(parts)[label].iloc[:, at]
    measure = Measure("Standardized mode", values.to_numpy())
    residuals.normal_quantiles(ax, measure, Marking(values.index, _LABELS, 0), unit=False)
    note = "The variance is zero, so every effect is." * bool(values.isna().all())
    describe(ax, f"Normal Q-Q of {title}", "Normal quantile", measure.name, note)


def _against_fit(parts: Parts, label: str, at: int, title: str, level: float, ax: Axes) -> None:
    modes = random_effects(parts, False)[label].iloc[:, at]
    grouping = next(each for each in parts.random.groupings if each.groups.label == label)
    fixed = parts.for_groups("none").predictor

    def summarise(block: Block) -> Array:
        codes, weights = grouping.codes(block), parts.prior(block)
        sums = weights * fixed.eta(block), weights
        return np.array([np.bincount(codes, each, len(modes)) for each in sums])

    parts.frame.require_rows()
    parts.frame.verify()
    totals, weights = parts.frame.fold(summarise)
    counted = weights > 0
    fitted = Measure("Mean fixed part of the group", (totals / weights)[counted])
    effects = Measure("Conditional mode", modes.to_numpy()[counted])
    name = f"{title} against fit"
    if np.ptp(fitted.values) <= 1e-9 * abs(fitted.values).max():  # as in a balanced design
        fitted, name = (
            Measure(f"Place in the order of {label}", 1.0 + np.flatnonzero(counted)),
            title,
        )
    residuals.against_fit(ax, fitted, effects, Marking(modes.index[counted], _LABELS, 3))
    describe(ax, name, fitted.name, effects.name)


_KINDS = {"caterpillar": _caterpillar, "qq": _quantiles, "residuals": _against_fit}
