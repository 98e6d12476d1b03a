"""Predict along one column, with the others held still, for `plot_fit()`."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lmkit.arrays import Array
from lmkit.core.estimability import is_open, undetermined_rows
from lmkit.core.parts import Parts
from lmkit.core.rows import rows_of
from lmkit.design.variables import Given
from lmkit.errors import (
    LmkitError,
    OptionError,
    RankWarning,
    check_between,
    check_choice,
    held_warnings,
    listing,
    warn,
)
from lmkit.inference.choice import Choice, chosen
from lmkit.inference.prediction import predict
from lmkit.inference.scales import Scale
from lmkit.inference.transforms import peel, undoing
from lmkit.margins.columns import Column, columns_of, names_of
from lmkit.margins.grid import grid_of
from lmkit.output.figures.canvas import figure_of
from lmkit.output.figures.curves import Curve, Fitted, fitted
from lmkit.output.figures.points import jittered
from lmkit.output.figures.residuals import Measure
from lmkit.plots.rows import PlotRows, as_numbers

_STEPS = 200
_MOST_CURVES, _MOST_GROUP_LINES = 36, 200


class Sweep:
    """The column that varies, the one that groups the rows, and the values of all the rest."""

    def __init__(self, parts: Parts, x: Any, by: Any, at: Any) -> None:
        self.rows = rows = PlotRows(parts)
        self._parts, self._undetermined = parts, list[Array]()
        self._variables = list(rows.frame.predictors.values())
        absorbed = [rows.names_in(term.nodes) for term in parts.frame.groups.terms]
        self.random = _names_in_random(parts, rows) if parts.frame.random.use != "none" else []
        names = [*names_of(parts, offsets=True), *itertools.chain(*absorbed), *self.random]
        names = list(dict.fromkeys(names))
        if not names:
            raise LmkitError("The model has no predictor to draw the fit along. Use plot().")
        self.name = next((name for name in names if name != by), names[0]) if x is None else x
        check_choice("x", self.name, names)
        others = [name for name in names if name != self.name]
        if by is not None:
            check_choice("by", by, others)
        if not isinstance(at := {} if at is None else at, Mapping):
            raise LmkitError('at must be a dict of columns and values, such as {"age": 40}.')
        for name, value in at.items():
            check_choice("A name in at", name, others)
            if name != by and (np.ndim(value) or pd.isna(value)):
                raise LmkitError(f"at must hold '{name}' at one value. For several, also pass by=.")
        if parts.frame.groups.slopes:
            raise parts.refusal("its groups have slopes of their own. Use predict() on chosen rows")
        self.table = rows.columns(names)
        self.column = self.table[self.name]
        self._columns, usual = columns_of(parts, [self.name, by]), dict[str, Any]()
        for crossed in (each for each in absorbed if each[1:]):  # at a combination that occurs
            known = [n for n in crossed if n in usual or n in at]
            agree = (self.table[known] == pd.Series(usual | dict(at))[known]).all(axis=1)
            counts = self.table[crossed][agree if agree.any() else ~agree].value_counts()
            usual |= dict(zip(crossed, counts.idxmax()))
        usual = {n: usual[n] if n in usual else _typical(self.table[n]) for n in others}
        # A title names first what the user chose.
        self.held = {n: at.get(n, usual[n]) for n in (*at, *others) if n != by}
        self.levels = self._levels(self.name)
        shown, dates = list(map(_shown, self.levels)), self.column.dtype.kind == "M"
        self.x = Measure(self.name, self._places(self.column), shown, dates)
        given = parts.model.offset
        self.offset = None
        if isinstance(given, Given):
            self.offset = float(np.median(rows.collect(lambda block: block.read(given))))

    def _levels(self, name: str) -> list[Any]:
        """The values of a column that the model takes as a factor; none for any other."""
        described = self._columns.get(name)
        if described is None and name in self.random:  # a slope's column, or a grouping
            numbers = (v.node for v in self._variables if not v.levels)
            described = Column() if name in self.rows.names_in(list(numbers)) else None
        return _distinct(self.table[name]) if described is None or described.levels else []

    def _places(self, values: pd.Series) -> Array:
        return _positions(values, self.levels) if self.levels else as_numbers(values)

    def groups(self, by: str, given: Any) -> tuple[list[Any], Array]:
        """The values to draw a curve at, and each row's: its own, or the nearest number."""
        column, levels = self.table[by], self._levels(by)
        values = levels or _distinct(column)
        if given is not None:
            values = list(dict.fromkeys(given if np.ndim(given) else [given]))
        elif not levels and len(values) > 6:
            values = list(dict.fromkeys(_typical(column, share) for share in (0.1, 0.5, 0.9)))
        if not 0 < len(values) <= _MOST_CURVES:
            raise LmkitError(
                f"'{by}' would make {len(values):,} curves, and from 1 to {_MOST_CURVES} can be "
                f"drawn. Choose some with at={{'{by}': [...]}}."
            )
        if levels:
            return values, np.nan_to_num(_positions(column, values), nan=-1).astype(int)
        try:
            marks = as_numbers(
                pd.Series(values, dtype=column.dtype if column.dtype.kind == "M" else float)
            )
        except (TypeError, ValueError):
            raise LmkitError(f"at must give '{by}' values like its own, not {given!r}.") from None
        order = np.argsort(marks)
        middles = (marks[order][1:] + marks[order][:-1]) / 2
        return values, order[np.searchsorted(middles, as_numbers(column))]

    def grid(
        self, among: Array | None, fixed: dict[str, Any], steps: int = _STEPS
    ) -> tuple[Array, pd.DataFrame]:
        """Places along the range of some rows, and the table to predict there."""
        column = self.column if among is None or not among.any() else self.column[among]
        if self.levels:
            along = pd.Series(_distinct(column), dtype=column.dtype)
        elif any(v.levels and self.name in v.node.names for v in self._variables):
            # Values that occur can make no level that the model has not seen.
            seen = np.sort(column.dropna().unique())
            along = pd.Series(seen[np.linspace(0, len(seen) - 1, 5 * steps).astype(int)])
        elif column.dtype.kind == "M":
            along = pd.Series(pd.date_range(column.min(), column.max(), steps))
        else:
            along = pd.Series(np.linspace(float(column.min()), float(column.max()), steps))
        held = {name: [value] for name, value in (self.held | fixed).items()}
        table = grid_of({self.name: along, **held}, len(along), "points")
        return self._places(along), table

    def predicted(self, table: pd.DataFrame, type: str, interval: str | None, level: float) -> Any:
        """The model's predictions. What it would warn of aliasing goes on the figure instead."""
        parts = self._parts
        with held_warnings() as said:
            found = predict(
                parts,
                table,
                type,
                interval,
                level,
                False,
                chosen(parts) if interval else Choice(),
                weights=None,
                offset=self.offset,
            )
            frame = rows_of(parts, table, offset=self.offset) if is_open(parts) else None
        warn(*(warning for warning in said if not (frame and isinstance(warning, RankWarning))))
        if frame:
            self._undetermined.append(
                table.index.isin(frame.index[undetermined_rows(parts, frame)])
            )
        return found

    def determined(self, curves: list[Curve]) -> tuple[list[Curve], str]:
        """The curves without the parts that the data leave open, and a note if there are any."""
        parts = self._parts
        if not any(lost.any() for lost in self._undetermined):
            return curves, ""
        aliased, design = listing(parts.aliased, 3), parts.frame.design
        aliased = aliased if parts.aliased else "effects of groups that no rows link"
        own = [t for t in design.terms if any(self.name in v.node.names for v in t.variables)]
        if own and all(at in parts.state.factor.dropped for term in own for at in term.columns):
            raise LmkitError(
                f"'{self.name}' is aliased, so the fit has no slope along it. Draw along another "
                "column, or drop from the formula one that it is a combination of."
            )
        if np.mean(np.concatenate(self._undetermined)) > 0.9:
            return (
                curves,
                f"The data cannot determine this fit: it takes the aliased {aliased} as 0.",
            )
        gaps = (np.where(lost, np.nan, 1.0) for lost in itertools.cycle(self._undetermined))
        shown = [
            Curve(c.x, c.y * gap, None if c.band is None else c.band * gap)
            for c, gap in zip(curves, gaps)
        ]
        return shown, f"No fit is drawn where it depends on the aliased {aliased}."

    def statements(self) -> list[str]:
        """What is held, in words."""
        held = self.held | ({} if self.offset is None else {"offset": self.offset})
        return [f"{name} = {_shown(value)}" for name, value in held.items()]


def _names_in_random(parts: Parts, rows: PlotRows) -> list[str]:
    """The columns that the random terms read."""
    terms = parts.model.terms.random
    return rows.names_in([node for term in terms for node in (term.columns, *term.grouping)])


def _group_lines(parts: Parts, population: Sweep, type: str) -> tuple[list[Array], str]:
    """The line of each group of the finest grouping along its own rows, and words for them.

    Groupings that hold it add their effects too, and those that cross it are at zero.
    """
    rows, random, name = population.rows, parts.random, population.name
    lead = random.groupings[random.components[0].grouping]
    codes = rows.collect(lambda block: np.column_stack(random.rows(block).codes))
    own = codes[:, random.components[0].grouping]
    groups, firsts, places = np.unique(own, return_index=True, return_inverse=True)
    holding = (codes[firsts][places] == codes).all(axis=0)
    chosen = np.linspace(0, len(groups) - 1, min(len(groups), _MOST_GROUP_LINES)).astype(int)
    fixed = parts.for_groups("new")
    table = rows.columns(list(dict.fromkeys([*population.table, *_names_in_random(parts, rows)])))
    lines = []
    for at in chosen:
        among = own == groups[at]
        # What is constant in a group is at the group's own value.
        held = {
            n: column.iloc[0]
            for n, column in table[among].items()
            if n != name and column.nunique() == 1
        }
        held = {
            n: _typical(table[n]) for n in table if n != name and n not in population.held
        } | held
        x, grid = population.grid(among, held, 25)
        block = rows_of(fixed, grid, offset=population.offset).sample(len(grid))
        if block.count < len(grid):
            continue
        effects = [
            modes[:, [code]] * held
            for modes, code, held in zip(random.modes, codes[firsts[at]], holding)
        ]
        eta = fixed.predictor.eta(block) + fixed.random.rows(block).times(effects)
        lines.append(np.column_stack([x, Scale(fixed, type).carried(eta)[0]]))
    some = (
        f"{len(chosen):,} of the {len(groups):,} groups"
        if len(chosen) < len(groups)
        else "the groups"
    )
    return lines, f"Thin lines are the fits of {some} of {lead.groups.label}."


def _distinct(column: pd.Series) -> list[Any]:
    return column.dropna().drop_duplicates().sort_values().tolist()


def _positions(column: pd.Series, values: list[Any]) -> Array:
    codes, seen = pd.factorize(column)
    place = {value: at for at, value in enumerate(values)}
    return np.array([*(place.get(value, np.nan) for value in seen), np.nan], float)[codes]


def _typical(column: pd.Series, share: float = 0.5) -> Any:
    """The commonest level; or the median, as a value that occurs, so that any term can take it."""
    if column.dtype.kind in "Ob":
        return column.value_counts(sort=False).idxmax()
    values = column.dropna().to_numpy()
    rank = int(share * (len(values) - 1))
    return pd.Series(np.partition(values, rank)[[rank]]).tolist()[0]


def _shown(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1e5 <= abs(float(value)) < 1e15 else f"{value:.5g}"
    return str(value)


@dataclass(frozen=True, eq=False)
class _Response:
    measure: Measure
    type: str


def _of_regression(
    parts: Parts, x: Any, by: Any, at: Any, interval: str | None, level: float
) -> Fitted:
    """The rows and the curves, on the scale of the response before any log or root."""
    if interval is not None:
        check_choice("interval", interval, ("confidence", "prediction"))
    if interval == "confidence" and not parts.has("coefficients"):
        interval = None
    check_between("level", level, 0, 1)
    # A mixed model shows the population, unless the user names its groups.
    named = (
        {by, x, *(at if isinstance(at, Mapping) else ())}
        if np.isscalar(by or "") and np.isscalar(x or "")
        else set()
    )
    grouped = {
        name for term in parts.frame.random.terms for node in term.nodes for name in node.names
    }
    whole, own_groups = parts, bool(named & grouped - {*names_of(parts)})
    parts = parts.for_groups("any" if own_groups else "new" if interval == "prediction" else "none")
    sweep = Sweep(parts, x, by, at)
    response = _response(parts, sweep.rows)

    def curve(among: Array | None, fixed: dict[str, Any]) -> Curve:
        places, table = sweep.grid(among, fixed)
        found = sweep.predicted(table, response.type, interval, level)
        if interval is None:
            return Curve(places, found.to_numpy(), None)
        return Curve(places, found["fit"].to_numpy(), found[["lower", "upper"]].to_numpy().T)

    y, values, groups = response.measure, list[Any](), None
    if by is None:
        curves = [curve(None, {})]
    else:
        values, groups = sweep.groups(by, (at or {}).get(by))
        curves = [curve(groups == number, {by: value}) for number, value in enumerate(values)]
        y = Measure(y.name, np.where(groups < 0, np.nan, y.values))  # levels that were not chosen
    band = (
        f"{100 * level:g}% {interval} {'intervals' if sweep.levels else 'band'}" if interval else ""
    )
    names = list(map(_shown, values))
    curves, note = sweep.determined(curves)
    drawn = Fitted(sweep.x, y, groups, curves, by or "", names, sweep.statements(), band, note=note)
    if not grouped or own_groups:
        return drawn
    lines, words = _group_lines(whole, sweep, response.type)
    return replace(
        drawn, lines=lines, note=f"{note} The band is for the population. {words}".strip()
    )


def _response(parts: Parts, rows: PlotRows) -> _Response:
    node, interpreter = parts.model.response, rows.frame.variables.interpreter
    if parts.predictor.binomial:
        y = rows.collect(lambda block: parts.predictor.outcomes(block).y)
        if not ((y == 0) | (y == 1)).all() or rows.frame.sample(1).response.ndim > 1:
            return _Response(Measure(f"Proportion: {node.text}", y), "response")
        # Spread away from the curve, or the rows would hide each other.
        spread = y + (2 * y - 1) * jittered(np.full(len(y), 0.03), 0.06)
        return _Response(Measure(f"P({node.text} = {parts.classes.labels[1]})", spread), "response")
    y = rows.collect(lambda block: block.response)
    if not peel(node, interpreter):
        return _Response(Measure(node.text, y), "response")
    y = undoing(node, interpreter)(y)
    while peeled := peel(node, interpreter):
        node = peeled[1]
    return _Response(Measure(node.text, y), "original")


def _of_classifier(parts: Parts, x: Any, at: Any) -> Fitted:
    """A curve for the probability of each class, under a strip of the rows of each."""
    sweep = Sweep(parts, x, None, at)
    places, table = sweep.grid(None, {})
    curves = [
        Curve(places, chances, None)
        for chances in sweep.predicted(table, "response", None, 0.95).to_numpy().T
    ]
    curves, note = sweep.determined(curves)
    actual = sweep.rows.collect(lambda block: parts.classes.actual(block).argmax(axis=1))
    height = min(0.05, 0.3 / len(curves))
    y = Measure("Probability", jittered(-height * (actual + 1.0), 0.7 * height))
    title = parts.model.response.text
    return Fitted(
        sweep.x,
        y,
        actual,
        curves,
        title,
        list(parts.classes.labels),
        sweep.statements(),
        "",
        True,
        note,
    )


def plot_fit(
    parts: Parts,
    x: Any,
    by: Any,
    at: Any,
    interval: str | None,
    level: float,
    points: bool | None,
    label: str | None,
    ax: Any,
) -> Figure:
    """Draw it, under the user's label or else as much of its call as tells it from other fits."""
    if parts.regression:
        found = _of_regression(parts, x, by, at, interval, level)
    elif by is None:
        found = _of_classifier(parts, x, at)
    else:
        raise OptionError(
            "A classifier has a curve for each class. Hold that column with at=, and leave out by."
        )
    formula, call, named = parts.model.terms.formula.text, parts.call, label is not None
    bare = call.replace(f"formula = {formula}, ", "").replace(f"(formula = {formula})", "")
    labels = [str(label)] if named else [*dict.fromkeys([parts.state.name, bare, formula, call])]
    return figure_of(
        [lambda axes: fitted(axes, found, labels, named, points)], ax, None, len(found.group_names)
    )
