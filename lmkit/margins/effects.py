"""Average marginal effects: the mean over the rows of dμ/dx, or of μ(level) - μ(first level)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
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
from lmkit.inference.estimates import Estimates, errors_of, labelled, wald_columns
from lmkit.inference.sandwich import Choice, covariance_of
from lmkit.margins.averages import (
    MOST_ROWS,
    Averages,
    Scale,
    block_with,
    rows_in,
    subject,
    variables_with,
)
from lmkit.margins.columns import Column, columns_of, fold_rows, held, named, names_of, read
from lmkit.margins.means import grid_of, weighted
from lmkit.margins.tangents import Along, total_slope

_DIFFERENCE = np.array([[1.0, -1.0]])


def marginal_effects(
    parts: Parts, names: Any, by: Any, at: Any, type: str, level: float, choice: Choice
) -> Estimates:
    """The effect of each column, for each value of `at` and in each group of `by`."""
    check_between("level", level, 0, 1)
    known = names_of(parts)
    asked, by = named("names", names, known), named("by", by, known)
    covariance, columns = covariance_of(parts, choice), columns_of(parts)
    parts.frame.require_rows()
    scale, fixed = Scale.of(parts, covariance, type), held(at, columns)
    binary = _zeros_and_ones(parts, {name: columns[name] for name in (*(asked or known), *by)})
    levels = {name: [0, 1] if name in binary else list(columns[name].levels) for name in known}
    groups = {name: levels[name] for name in by if name not in fixed}
    for name in (name for name in groups if not levels[name]):
        raise LmkitError(
            f"by needs a column with levels. For numbers, give values: at={{'{name}': [...]}}."
        )
    chosen = asked or [name for name in known if name not in by or not levels[name]]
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
    design = parts.frame.design
    ways = [levels[name] or Along(design, name, columns[name].sd or 1.0) for name in chosen]

    def summarise(frame: Frame, block: Block) -> tuple[Averages, Array, list[str]]:
        sums, totals, sloping = [], [], list[str]()
        members = {name: as_factor(read(frame, block, name)) for name in groups}
        for case in cases:
            weights, changes = parts.prior(block), {name: case[name] for name in fixed}
            for name, factor in members.items():
                weights = weights * (factor.positions_in([label_text(case[name])]) == 0)
            totals.append(weights.sum())
            if not len(rows := np.flatnonzero(weights)):
                sums.append(scale.nothing(len(effects)))
                continue
            counted, weights = rows_in(block, rows), weights[rows]
            if changes:
                counted = block_with(frame, counted, variables_with(frame, counted, changes))
            for name, way in zip(chosen, ways):
                if not isinstance(way, Along):
                    sums += _contrasts(scale, frame, counted, weights, changes, name, way)
                elif tangent := way.tangent(frame, counted, changes):
                    sums.append(total_slope(scale, counted, tangent, weights))
                    sloping.append(name)
                else:
                    sums.append(scale.nothing(1))
        return Averages.stacked(sums), np.array(totals), list(dict.fromkeys(sloping))

    sums, totals, sloping = fold_rows(parts.frame, summarise, not parts.has("predictor"))
    steps = [name for name in chosen if not (levels[name] or name in sloping)]
    notes = _notes(parts, [name for name in chosen if name in binary], steps)
    if steps == chosen:
        raise LmkitError(notes[-1])
    shown = [at for at, (name, _) in enumerate(effects) if name not in steps]
    picked = sparse.identity(len(effects), format="csr")[shown]
    averages = sums.combined(sparse.kron(sparse.diags(1 / totals), picked, "csr"))
    keys = keys.iloc[np.arange(len(cases)).repeat(len(shown))]
    return _table(
        scale, averages, keys, [effects[at][1] for at in shown] * len(cases), level, notes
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


def _notes(parts: Parts, binary: list[str], steps: list[str]) -> list[str]:
    notes = [
        "Slopes are per unit, and levels are against the first. Both are averaged over the rows"
    ]
    notes[0] += ", by their weights." if weighted(parts) else "."
    if binary:
        notes.append(f"For {listing(binary)} the effect is the change from 0 to 1.")
    if steps:
        notes.append(
            f"{listing(steps)} enters only through classes or steps, and has no slope. Compare "
            "values of it with marginal_means(at=)."
        )
    return notes


def _table(
    scale: Scale,
    averages: Averages,
    keys: pd.DataFrame,
    labels: list[str],
    level: float,
    notes: list[str],
) -> Estimates:
    """Class by class, if there are several."""
    parts, covariance, values = scale.parts, scale.covariance, averages.values.T.ravel()
    gradients = averages.gradients.transpose(1, 0, 2).reshape(len(values), -1)
    places = np.arange(len(values)) % len(labels)
    known = averages.estimable(parts)[places] & np.isfinite(values + gradients.sum(axis=1))
    errors, df = errors_of(parts, covariance, np.where(known[:, None], gradients, 0.0))
    if not parts.has("predictor"):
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
    heading = f"Average effects on {subject(scale)}, with {100 * level:g}% intervals"
    return table.headed([heading], [*notes, *covariance.notes, *parts.cautions])


def _contrasts(
    scale: Scale,
    frame: Frame,
    block: Block,
    weights: Array,
    changes: Mapping[str, Any],
    name: str,
    levels: Sequence[Any],
) -> list[Averages]:
    blocks = (
        block_with(frame, block, variables_with(frame, block, {**changes, name: level}))
        for level in levels
    )
    first, *others = (scale.total(each, weights) for each in blocks)
    return [Averages.stacked([each, first]).combined(_DIFFERENCE) for each in others]
