"""Average marginal effects: the mean over the rows of dμ/dx, or of μ(level) - μ(first level)."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.data.columns import as_factor
from lmkit.data.labels import label_text
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import LmkitError, LmkitWarning, check_between, listing, warn
from lmkit.formula.parsing.syntax import Node
from lmkit.inference.estimates import Estimates, errors_of, labelled, wald_columns
from lmkit.inference.sandwich import Choice
from lmkit.inference.scales import Scale
from lmkit.margins.averages import MOST_ROWS, Averages, total, total_slopes
from lmkit.margins.changes import changed
from lmkit.margins.columns import (
    Column,
    columns_of,
    fold_rows,
    held,
    named,
    names_in_groups,
    names_of,
    read,
)
from lmkit.margins.grid import grid_of
from lmkit.margins.means import population_notes, weighted
from lmkit.margins.tangents import Along

_DIFFERENCE = np.array([[1.0, -1.0]])


def marginal_effects(
    parts: Parts, names: Any, by: Any, at: Any, type: str, level: float, choice: Choice
) -> Estimates:
    """The effect of each column, for each value of `at` and in each group of `by`."""
    check_between("level", level, 0, 1)
    parts.require("coefficients")
    parts = parts.for_groups("none")
    usual, known = names_of(parts), [*names_of(parts), *names_in_groups(parts)]
    asked, by = named("names", names, known), named("by", by, known)
    columns = columns_of(parts, [*asked, *by, *(at if isinstance(at, Mapping) else ())])
    parts.frame.require_rows()
    scale, fixed = Scale(parts, type), held(at, columns)
    binary = _zeros_and_ones(parts, {name: columns[name] for name in (*(asked or usual), *by)})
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


def _zeros_and_ones(parts: Parts, columns: Mapping[str, Column]) -> list[str]:
    """The numeric columns that hold only 0 and 1."""
    names = [name for name, c in columns.items() if 0 < c.mean < 1 and not (c.levels or c.dates)]

    def count_others(frame: Frame, block: Block) -> Array:
        counted = parts.prior(block) > 0
        values = np.array([read(frame, block, name)[counted] for name in names], float)
        return (abs(values * (values - 1)) > 0).sum(axis=1)

    others = fold_rows(parts.frame, count_others) if names else ()
    return [name for name, count in zip(names, others) if not count]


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
) -> Estimates:
    """Class by class, if there are several."""
    parts = scale.parts
    values, gradients = averages.flat(parts, covariance := averages.covariance(parts, choice))
    places = np.arange(len(values)) % len(labels)
    known = np.isfinite(values + gradients.sum(axis=1))
    errors, df = errors_of(parts, covariance, np.where(known[:, None], gradients, 0.0))
    if not parts.regression:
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
    table = Estimates(labelled(keys.iloc[places], wald_columns(values, errors, df, level)), labels)
    heading = f"Average effects on {scale.subject}, with {100 * level:g}% intervals"
    return table.headed([heading], [*notes, *covariance.notes, *parts.cautions])
