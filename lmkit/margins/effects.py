"""Average marginal effects: the mean over the rows of dμ/dx, or of μ(level) - μ(first level)."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from lmkit.arrays import Array
from lmkit.calls import public
from lmkit.core.parts import Parts
from lmkit.data.columns import as_factor
from lmkit.data.labels import label_text
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import LmkitError, LmkitWarning, check_between, listing, warn
from lmkit.formula.parsing.syntax import Node
from lmkit.inference.choice import Choice
from lmkit.inference.estimates import errors_of, labelled, spelt, wald_columns
from lmkit.inference.scales import Scale
from lmkit.margins.averages import MOST_ROWS, Averages, Means, total, total_slopes
from lmkit.margins.changes import changed
from lmkit.margins.columns import (
    columns_of,
    fold_rows,
    held,
    named,
    names_in_groups,
    names_of,
    read,
    zeros_and_ones,
)
from lmkit.margins.comparable import Comparable
from lmkit.margins.grid import grid_of
from lmkit.margins.latent import scale_of
from lmkit.margins.means import population_notes, weighted
from lmkit.margins.tangents import Along

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DIFFERENCE = np.array([[1.0, -1.0]])
_MOST_PANELS = 12


def marginal_effects(
    parts: Parts, names: Any, by: Any, at: Any, type: str, level: float, choice: Choice
) -> MarginalEffects:
    """The effect of each column, for each value of `at` and in each group of `by`."""
    check_between("level", level, 0, 1)
    parts.require("coefficients")
    parts = parts.for_groups("none")
    usual, known = names_of(parts), [*names_of(parts), *names_in_groups(parts)]
    asked, by = named("names", names, known), named("by", by, known)
    columns = columns_of(parts, [*asked, *by, *(at if isinstance(at, Mapping) else ())])
    parts.frame.require_rows()
    scale, fixed = scale_of(parts, type), held(at, columns)
    binary = zeros_and_ones(parts, {name: columns[name] for name in (*(asked or usual), *by)})
    levels = {name: [0, 1] if name in binary else list(c.levels) for name, c in columns.items()}
    groups = {name: levels[name] for name in by if name not in fixed}
    for name in (name for name in groups if not levels[name]):
        raise LmkitError(
            f"by needs a column with levels. For numbers, give values: at={{'{name}': [...]}}."
        )
    chosen = asked or [name for name in usual if name not in by or not levels[name]]
    if not chosen:
        raise LmkitError("The model has no column whose effect could be stated. Add a term.")
    keys = grid_of({**groups, **fixed}, MOST_ROWS, "groups")
    effects = [
        (name, name + suffix)
        for name in chosen
        for suffix in list(map(label_text, columns[name].levels[1:])) or [""]
    ]
    if len(keys) * len(effects) > MOST_ROWS:
        raise LmkitError(
            f"That makes {len(keys) * len(effects):,} effects, and the limit is {MOST_ROWS:,}. "
            "Name fewer columns."
        )
    cases = keys.to_dict("records") or [{}]
    ways = [levels[name] or Along(parts.frame, name, columns[name].sd or 1.0) for name in chosen]
    Averages.none(scale, len(cases) * len(effects))  # which checks their size

    def summarise(frame: Frame, block: Block) -> tuple[Averages, Array, list[tuple[str, Node]]]:
        sums, totals, sloping = [], [], list[tuple[str, Node]]()
        members = {name: as_factor(read(frame, block, name)) for name in groups}
        for case in cases:
            weights, changes = parts.prior(block), {name: case[name] for name in fixed}
            for name, factor in members.items():
                weights = weights * (factor.positions_in([label_text(case[name])]) == 0)
            totals.append(weights.sum())
            if not len(rows := np.flatnonzero(weights)):
                sums.append(Averages.none(scale, len(effects)))
                continue
            counted, weights = changed(frame, block.take(rows), changes), weights[rows]
            along = [way for way in ways if isinstance(way, Along)]
            tangents = [partial(way.tangents, frame, counted, changes, sloping) for way in along]
            of_slopes = iter(total_slopes(scale, counted, weights, tangents))
            for name, way in zip(chosen, ways):
                if isinstance(way, Along):
                    sums.append(next(of_slopes))
                    continue
                blocks = (changed(frame, counted, {**changes, name: level}) for level in way)
                first, *others = (total(scale, each, weights) for each in blocks)
                sums += [Averages.stacked([each, first]).combined(_DIFFERENCE) for each in others]
        return Averages.stacked(sums), np.array(totals), list(dict.fromkeys(sloping))

    sums, totals, sloping = fold_rows(parts.frame, summarise)
    steps = [name for name in chosen if not (levels[name] or name in dict(sloping))]
    flat = [
        node.text
        for way in ways
        if isinstance(way, Along) and way.name not in steps
        for node in way.nodes
        if (way.name, node) not in sloping
    ]
    notes = _notes(parts, [name for name in chosen if name in binary], sorted(flat), steps)
    if steps == chosen:
        raise LmkitError(notes[-1])
    notes += population_notes(parts)
    shown = [at for at, (name, _) in enumerate(effects) if name not in steps]
    picked = sparse.identity(len(effects), format="csr")[shown]
    averages = sums.combined(sparse.kron(sparse.diags(1 / totals), picked, "csr"))
    keys = keys.iloc[np.arange(len(cases)).repeat(len(shown))]
    return _table(
        scale, choice, averages, keys, [effects[at][1] for at in shown] * len(cases), level, notes
    )


def _notes(parts: Parts, binary: list[str], flat: list[str], steps: list[str]) -> list[str]:
    notes = [
        "Slopes are per unit, and levels are against the first. Both are averaged over the rows"
    ]
    notes[0] += ", by their weights." if weighted(parts) else "."
    if binary:
        notes.append(f"For {listing(binary)} the effect is the change from 0 to 1.")
    if flat:
        notes.append(f"The slopes leave out {listing(flat)}, which changes only in steps.")
    if steps:
        notes.append(
            f"{listing(steps)} enters only through classes or steps, and has no slope. Compare "
            "values of it with marginal_means(at=)."
        )
    return notes


def _table(
    scale: Scale,
    choice: Choice,
    averages: Averages,
    keys: pd.DataFrame,
    labels: list[str],
    level: float,
    notes: list[str],
) -> MarginalEffects:
    """Class by class, if there are several."""
    parts = scale.parts
    values, gradients = averages.flat(parts, covariance := averages.covariance(parts, choice))
    places = np.arange(len(values)) % len(labels)
    known = np.isfinite(values + gradients.sum(axis=1))
    errors, df = errors_of(parts, covariance, np.where(known[:, None], gradients, 0.0))
    effect = "effect"
    while effect in keys:
        effect += "_"
    named_keys = keys.reset_index(drop=True).assign(**{effect: labels})
    if scale.outputs > 1:
        labels = [f"{name}:{label}" for name in parts.classes.labels for label in labels]
    if not known.all():
        note = (
            f"The effect of {listing(dict.fromkeys(np.array(labels)[~known]))} is NaN: a group has "
            "no rows, the data cannot determine it, or a term has no slope in some row. Simplify "
            "the model."
        )
        warn(LmkitWarning(note))
        notes = [*notes, note]
    values, errors = np.where(known, [values, errors], np.nan)
    notes = [*notes, *covariance.notes, *parts.cautions]
    columns = labelled(keys.iloc[places], wald_columns(values, errors, df, level))
    table = MarginalEffects(columns, labels)
    table._means = Means(
        scale, scale, covariance, averages, named_keys, list(keys.columns), level, notes, effect
    )
    heading = f"Average effects on {scale.subject}, with {100 * level:g}% intervals"
    return table.headed([heading], notes)


class MarginalEffects(Comparable):
    """The result of `marginal_effects`. Its contrasts compare each effect across `by` and `at`."""

    @public
    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the effects as a forest plot; or if `at` gave a number three or more values, as
        curves along it, with bands.

        Each effect has a panel of its own, unless `ax` is a single Axes.
        """
        from lmkit.output.figures.canvas import figure_of
        from lmkit.output.figures.means import bands

        keys = self.iloc[:, : self.columns.get_loc("estimate")]
        known = columns_of(self._means.scale.parts, self._means.terms)
        numbers = (key for key, name in zip(keys, self._means.terms) if not known[name].levels)
        along = next((key for key in numbers if keys[key].nunique() > 2), None)
        effects = list(dict.fromkeys(self.index))
        if along is None or len(effects) > _MOST_PANELS:
            return super().plot(ax=ax)
        others = [key for key in keys if key != along and keys[key].nunique() > 1]
        together = len(effects) > 1 and ax is not None and np.size(ax) == 1
        series = [
            ", ".join([name] * together + [f"{k} = {spelt(v)}" for k, v in zip(others, row)])
            for name, row in zip(self.index, keys[others].to_numpy(object))
        ]
        curves = self[["estimate", "lower", "upper"]].assign(x=keys[along].array, series=series)
        y, level = f"Effect on {self._means.scale.subject}", f"{100 * self._means.level:g}%"
        shown = (
            {"Effects": curves}
            if together
            else {f"The effect of {name}": curves.loc[[name]] for name in effects}
        )
        panels = [
            partial(bands, title=f"{title}, with {level} intervals", x=along, y=y, curves=own)
            for title, own in shown.items()
        ]
        return figure_of(panels, ax, None, len(set(series)))
