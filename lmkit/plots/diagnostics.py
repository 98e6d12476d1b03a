"""The panels that `plot()` offers for each kind of fit."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lmkit.core.parts import Parts
from lmkit.core.rows import by_row
from lmkit.errors import LmkitError, check_choice, check_count, listing
from lmkit.evaluation import classification
from lmkit.inference.influence import influence
from lmkit.output.figures import classes, counts, residuals
from lmkit.output.figures.canvas import Panel, figure_of
from lmkit.output.figures.residuals import Measure
from lmkit.plots.residuals import PlotResiduals, has_counts

Panels = dict[str, Panel]
# As in R's plot.lm.
_NUMBERED = dict(enumerate(["residuals", "qq", "scale", "cooks", "leverage", "cooks_leverage"], 1))
_OF_NEW_ROWS = ("confusion", "roc", "calibration", "scores")


def plot(
    parts: Parts, which: Any, labels: int, kind: str | None, seed: int, new: Any, ax: Any
) -> Figure:
    """Draw the panels that `which` names or numbers."""
    check_count("labels", labels, 0)
    check_count("seed", seed, 0)
    if kind is not None:
        check_choice("residuals", kind, ("deviance", "quantile"))
    panels, usual = panels_of(parts, PlotResiduals(parts, labels, kind, seed), new)
    if which is None:
        which = usual
    elif isinstance(which, str) or not np.iterable(which):
        which = [which]
    names: list[Any] = [
        _NUMBERED.get(int(w), w) if isinstance(w, int | np.integer) else w for w in which
    ]
    for name in names or [which]:
        check_choice("which", name, panels)
        if new is not None and name not in _OF_NEW_ROWS:
            raise LmkitError(
                f"The panel '{name}' shows the fitting rows. Only {listing(_OF_NEW_ROWS)} take "
                "new ones, for a model that classifies."
            )
    count = 0 if parts.regression else len(parts.classes.labels)
    return figure_of([panels[name] for name in names], ax, None, count)


def panels_of(parts: Parts, found: PlotResiduals, new: Any) -> tuple[Panels, list[str]]:
    """All the panels that the fit's parts allow, and the names of the usual ones."""
    panels, usual = _of_residuals(parts, found) if parts.has("residuals") else ({}, [])
    if parts.has("classes"):
        panels |= (judging := _of_classes(parts, new))
        usual = usual or list(judging)
    if parts.has("panels"):
        panels |= {name: partial(_drawn, draw, new) for name, draw in parts.panels.own.items()}
        usual = list(parts.panels.usual) or usual
    return panels, usual


def _drawn(draw: Callable[[Axes, Any], None], new: Any, ax: Axes) -> None:
    draw(ax, new)


def _of_residuals(parts: Parts, found: PlotResiduals) -> tuple[Panels, list[str]]:
    panels: Panels = {
        "residuals": lambda ax: residuals.against_fit(ax, found.fitted, found.plain, found.marking),
        "qq": lambda ax: residuals.normal_quantiles(
            ax, found.standardized, found.marking, unit=found.quantile is not None
        ),
        "scale": lambda ax: residuals.scale_location(
            ax, found.fitted, found.standardized, found.marking
        ),
    }
    usual = list(panels)
    if parts.has_influence:
        panels |= _influence(parts, found)
        usual.append("leverage")
    if parts.predictor.family:
        panels["binned"] = lambda ax: _binned(ax, parts, found)
        if parts.predictor.binomial:
            usual[2] = "binned"
    if has_counts(parts):
        panels["rootogram"] = lambda ax: _rootogram(ax, found)
        usual += ["rootogram"] if parts.predictor.law else []
    if parts.residuals.robust_weights:
        panels["weights"] = lambda ax: residuals.robust_weights(
            ax, by_row(parts, "robust_weight")[found.rows.counted], found.marking
        )
        usual.append("weights")
    return panels, usual


def _influence(parts: Parts, found: PlotResiduals) -> Panels:
    def leverage(ax: Axes) -> None:
        marking, measures = found.marking, influence(parts)
        name = "Std. Pearson" if parts.predictor.family else "Standardized"
        values = measures.pearson / np.sqrt(measures.dispersion * measures.freedom)
        residual = Measure(f"{name} residual", values)
        factors = [v for v in parts.frame.design.variables.values() if v.levels]
        if not factors or np.ptp(measures.leverage) > 1e-10 * measures.leverage.mean():
            residuals.against_leverage(ax, measures.leverage, residual, measures.rank, marking)
            return
        codes = found.rows.collect(lambda b: np.column_stack([b.read(v.node) for v in factors]))
        cells, places = np.unique(codes, axis=0, return_inverse=True)
        names = [", ".join(v.levels[code] for v, code in zip(factors, cell)) for cell in cells]
        title = ", ".join(variable.node.text for variable in factors)
        residuals.against_levels(ax, Measure(title, places.ravel(), names), residual, marking)

    def cooks(ax: Axes) -> None:
        marking = found.marking
        residuals.cooks_by_row(ax, influence(parts).cooks_distance(), marking)

    def both(ax: Axes) -> None:
        marking, measures = found.marking, influence(parts)
        distance, rank = measures.cooks_distance(), max(measures.rank, 1)
        residuals.cooks_by_leverage(ax, measures.leverage, distance, rank, marking)

    return {"cooks": cooks, "leverage": leverage, "cooks_leverage": both}


def _binned(ax: Axes, parts: Parts, found: PlotResiduals) -> None:
    rows, family = found.rows, parts.predictor.family
    assert family is not None
    y = rows.collect(lambda block: parts.predictor.outcomes(block).y)
    mean = by_row(parts, "fitted")[rows.counted]
    scale = parts.influence_hat.scale if parts.has_influence else 1.0
    variance = scale**2 * family.distribution.variance(found.fitted.values, family.link)
    fitted = Measure("Fitted probability" if family.binomial else "Fitted mean", mean)
    residuals.binned(ax, fitted, y - mean, rows.weights, variance / rows.weights)


def _rootogram(ax: Axes, found: PlotResiduals) -> None:
    name = found.parts.model.response.text
    if found.counts is None:
        raise LmkitError(
            f"A rootogram needs whole counts, and '{name}' has others. Model a rate as its count, "
            "with the log of the exposure as an offset."
        )
    name = f"Successes of {name}" if found.parts.predictor.binomial else name
    counts.rootogram(ax, name, *found.counts.frequencies())


def _of_classes(parts: Parts, new: Any) -> Panels:
    def roc(ax: Axes) -> None:
        if len(labels := parts.classes.labels) == 2:
            classification.roc(parts, new, None).plot(ax=ax)
            return
        present = (
            [True] * len(labels)
            if new is None
            else classification.confusion(parts, new, None).table.any()
        )
        for label in itertools.compress(labels, present):
            classification.roc(parts, new, label).plot(label=label, ax=ax)

    def calibration(ax: Axes) -> None:
        table = classification.calibration(parts, new, 10, None)
        values = table[["predicted", "observed", "count"]].to_numpy(float)
        labels = table["class"].to_numpy()
        classes.calibration(ax, {each: values[labels == each].T for each in dict.fromkeys(labels)})

    def confusion(ax: Axes) -> None:
        classification.confusion(parts, new, None).plot(ax=ax)

    return {"confusion": confusion, "roc": roc, "calibration": calibration}
