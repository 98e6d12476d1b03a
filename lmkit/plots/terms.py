"""Panels for the parts of a regression: its coefficients, columns and terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.design.columns import INTERCEPT, Design, Term
from lmkit.errors import LmkitError, check_choice, check_count, listing
from lmkit.inference import tails
from lmkit.inference.choice import Choice, chosen
from lmkit.inference.coefficients import coef_table, df_of
from lmkit.inference.sandwich import covariance_of
from lmkit.inference.standardized import owners_of, standard_units
from lmkit.output.figures import estimates, residuals, smooths
from lmkit.output.figures.canvas import figure_of
from lmkit.output.figures.residuals import Measure
from lmkit.plots.residuals import PlotResiduals
from lmkit.plots.rows import as_numbers

_MOST_PANELS, _BAND_POINTS = 24, 400


def columns_named(design: Design, terms: Any, intercept: bool = False) -> list[int]:
    """The columns of some terms or coefficients. By default all, or all but the intercept."""
    if terms is None:
        return list(
            range(int(design.intercept and not intercept and design.width > 1), design.width)
        )
    known: dict[str, Sequence[int]] = {name: [at] for at, name in enumerate(design.names)}
    known |= {term.label: term.columns for term in design.terms}
    return list(dict.fromkeys(at for name in checked_names(terms, known) for at in known[name]))


def checked_names(terms: Any, known: Any) -> list[str]:
    """One name or several, each of which must be known."""
    names = [terms] if isinstance(terms, str) or not np.iterable(terms) else list(terms)
    for name in names or [terms]:
        check_choice("terms", name, known)
    return names


def few_panels(panels: list[Any]) -> list[Any]:
    """The panels, unless there are none or too many for one figure."""
    if not panels:
        raise LmkitError("The model has no estimated term to draw. Add one to the formula.")
    if len(panels) > _MOST_PANELS:
        raise LmkitError(
            f"That makes {len(panels):,} panels, and a figure holds {_MOST_PANELS}. "
            "Name the terms to draw."
        )
    return panels


def plot_coef(
    parts: Parts,
    terms: Any,
    level: float,
    exponentiate: bool,
    choice: Choice,
    ax: Any,
    standardize: bool = False,
) -> Figure:
    """The rows of `coef_table`, which has the design's columns once or for each class."""
    design = parts.frame.design
    if not (columns := columns_named(design, terms)):
        raise LmkitError("The model has no coefficient to draw. Add a term to the formula.")
    table = coef_table(parts, choice, level, False)
    owners = owners_of(parts, len(table))
    rows = [int(row) for at in columns for row in np.flatnonzero(owners == at)]
    if parts.has("smooths") and not rows:
        if terms is not None or not len(table):
            raise LmkitError("A smooth's coefficients mean nothing singly. Use plot_smooths().")
        rows = [0]
    if parts.later and terms is None:
        if standardize and parts.comparisons.later:
            raise LmkitError("Only the terms before the bar can be standardized. Name them.")
        slopes = (at for places in parts.coefficients.terms.values() for at in places.tolist())
        rows = list(dict.fromkeys([*rows, *slopes]))
    values = table[["estimate", "lower", "upper"]].to_numpy(float)[rows]
    if standardize:
        if design.intercept and 0 in columns:
            raise LmkitError("An intercept cannot be standardized. Name other terms.")
        values *= standard_units(parts)[owners[rows], None]
    values = np.exp(values) if exponentiate else values
    how = ""
    if not choice.plain:
        kind = choice.resolved(next(iter(parts.members.values()), parts)).kind
        how = f", {kind}" if choice.cluster is None else ", clustered"
    what = "Standardized coefficients" if standardize else "Coefficients"
    title, names = f"{what} with {100 * level:g}% Wald intervals{how}", table.index[rows].tolist()
    size = 6.4, min(1.3 + 0.3 * len(rows), 60)
    return figure_of(
        [lambda a: estimates.coefficients(a, names, values, exponentiate, title)], ax, size
    )


def plot_added(parts: Parts, terms: Any, labels: int, ax: Any) -> Figure:
    """A panel for each column. Both axes are scaled by the root of the weights."""
    if not parts.has("hat"):
        raise parts.refusal(f"{parts.reason('hat')}. Use plot_partial()")
    if parts.has("smooths"):
        raise parts.refusal("a penalised column has no one slope. Use plot_smooths()")
    check_count("labels", labels, 0)
    found = PlotResiduals(parts, labels, "deviance")
    factor = parts.state.factor
    names = parts.frame.design.names

    named = columns_named(parts.frame.design, terms)
    columns = [at for at in named if at in factor.kept]
    if terms is not None and not columns:
        raise LmkitError(
            f"{listing(names[at] for at in named)} is aliased: the other columns leave nothing of "
            "it to draw. Name another term."
        )
    # What the others leave of column j is X(X'WX)⁻¹eⱼ, over the jth of that diagonal.
    units = factor.unit_errors[few_panels(columns)]
    mixes = factor.inverse @ (factor.root[columns].T / units) / units
    left = _products(found, parts.within.with_effects(mixes) if parts.state.absorbed else mixes)

    def draw(column: int, own: Array, ax: Axes) -> None:
        (residual, weights), slope = found.working, float(parts.state.coef[column])
        x = own * np.sqrt(weights)
        y = slope * x + residual * np.sqrt(weights)
        across = Measure(f"{names[column]} | others", x)
        up = Measure(f"{parts.model.response.text} | others", y)
        residuals.added_variable(ax, across, up, slope, found.marking)

    return figure_of([partial(draw, *each) for each in zip(columns, left)], ax)


def _products(found: PlotResiduals, coef: Array) -> Array:
    """X times each column of `coef`, as a row each, from one pass."""
    return found.rows.collect(lambda block: np.asfortranarray(block.times(coef))).T


def plot_partial(parts: Parts, terms: Any, labels: int, ax: Any) -> Figure:
    """A panel for each term of one variable that is in no interaction."""
    check_count("labels", labels, 0)
    found, design = PlotResiduals(parts, labels, "deviance"), parts.frame.design
    tangled = {text for term in design.terms if len(term.members) > 1 for text in term.members}
    known = {term.label: term for term in design.terms}
    free = [label for label, term in known.items() if not term.members & tangled]
    names = (free or list(known)) if terms is None else checked_names(terms, known)
    for name in (name for name in names if name not in free):
        raise LmkitError(
            f"'{name}' is in an interaction, so it has no effect of its own to draw. "
            "Use plot_fit(x, by=) or plot_added()."
        )

    chosen = few_panels([known[name] for name in names])
    member = np.array([[at in term.columns for term in chosen] for at in range(design.width)])
    effects = _products(
        found, member * parts.predictor.linears[0].own(parts.predictor.coef)[: design.width, None]
    )

    def draw(term: Term, part: Array, ax: Axes) -> None:
        part = part - part.mean()
        lost = [design.names[at] for at in term.columns if design.names[at] in parts.aliased]
        note = f"The model takes the aliased {listing(lost, 3)} as 0." if lost else ""
        along = _along(found, term, part)
        if parts.has("coefficients") and (along.values is not part or len(term.columns) == 1):
            _draw_band(ax, found, term, along, part)
        residuals.partial_residual(ax, along, part, *found.working, found.marking, note)

    return figure_of([partial(draw, *each) for each in zip(chosen, effects)], ax)


def _draw_band(ax: Axes, found: PlotResiduals, term: Term, along: Measure, part: Array) -> None:
    """The pointwise 95% interval of a term's part of the fit, less its mean."""
    coefficients, (coding,) = found.parts.coefficients, term.codings
    covariance = covariance_of(found.parts, chosen(found.parts))
    # A row for each distinct value; or of many, for those next to even steps.
    order = np.argsort(along.values)
    steps = np.unique(rising := along.values[order])
    if len(steps) > _BAND_POINTS and not coding:
        steps = np.linspace(steps[0], steps[-1], _BAND_POINTS)
    some = order[np.unique(np.searchsorted(rising, steps))]
    if coding:
        codes = along.values.astype(np.intp)
        shares = np.bincount(codes, minlength=len(coding.matrix)) / len(codes)
        x = coding.matrix[codes[some]] - shares @ coding.matrix
    else:
        x = found.rows.collect(lambda block: block.read(term.variables[0].node))
        x = (x[some] - x.mean(axis=0, dtype=float)).reshape(len(some), -1)
    places = coefficients.of(term.columns)[: len(term.columns)]  # a tied later part has them too
    errors = np.sqrt(covariance.known_spread(x @ covariance.root[places]))
    df = np.min(df_of(coefficients, covariance))
    reach = tails.critical_value(0.95, df) * covariance.scale * errors
    # A coefficient that has no finite estimate has no error.
    if np.isfinite(reach).all() and set(covariance.infinite).isdisjoint(term.columns):
        smooths.band(ax, replace(along, values=along.values[some]), part[some], reach)


def _along(found: PlotResiduals, term: Term, part: Array) -> Measure:
    """The term's variable; for a spline or a polynomial, the column that it is made from."""
    (variable,), rows = term.variables, found.rows
    if variable.levels or len(variable.suffixes) == 1:
        values = rows.collect(lambda block: block.read(variable.node))
        dates = rows.frame.memory.kinds.get(term.label) == "dates"
        return Measure(term.label, values.astype(float), variable.levels, dates)
    names = rows.names_in([variable.node])
    if len(names) == 1 and rows.frame.memory.kinds[names[0]] != "matrix":
        column = rows.columns(names)[names[0]]
        if not isinstance(column.dtype, pd.CategoricalDtype):
            return Measure(names[0], as_numbers(column), dates=column.dtype.kind == "M")
    return Measure(f"Part of the fit from {term.label}", part)


def plot_paths(design: Design, history: pd.DataFrame, terms: Any, level: float, ax: Any) -> Figure:
    """A panel for each coefficient of a recursive model, as the rows arrived."""
    critical = tails.critical_value(level, np.inf)

    def draw(column: int, ax: Axes) -> None:
        values, errors = (history[part].iloc[:, column].to_numpy() for part in ("coef", "se"))
        name = "Intercept" if design.names[column] == INTERCEPT else design.names[column]
        estimates.coefficient_path(ax, name, values, critical * errors)

    return figure_of(
        few_panels([partial(draw, at) for at in columns_named(design, terms, intercept=True)]), ax
    )
