"""Average marginal effects: the mean over the rows of dμ/dx, or of μ(level) - μ(first level)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.data.columns import as_factor
from lmkit.data.labels import label_text
from lmkit.design.blocks import Block
from lmkit.design.columns import Design
from lmkit.design.frame import Frame
from lmkit.design.layout import Layout
from lmkit.errors import LmkitError, LmkitWarning, check_between, held_warnings, listing, warn
from lmkit.formula.parsing.syntax import Name
from lmkit.formula.values import unwrapped
from lmkit.inference.estimates import Estimates, errors_of, labelled, wald_columns
from lmkit.inference.sandwich import Choice, covariance_of
from lmkit.margins.averages import MOST_ROWS, Averages, Scale, block_with, subject, variables_with
from lmkit.margins.columns import (
    Column,
    as_dates,
    columns_of,
    fold_rows,
    held,
    named,
    names_of,
    read,
)
from lmkit.margins.means import grid_of, weighted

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
    for name in (name for name in by if not columns[name].levels and name not in fixed):
        raise LmkitError(
            f"by needs a column with levels. For numbers, give values: at={{'{name}': [...]}}."
        )
    smooth = {
        n for v in parts.frame.design.variables.values() if not v.levels for n in v.node.names
    }
    chosen = asked or [name for name in known if name not in by or not columns[name].levels]
    steps = [name for name in chosen if not (columns[name].levels or name in smooth)]
    notes = [
        f"{listing(steps)} enters only through classes, and has no slope. Compare values of it "
        f"with marginal_means(at=)."
    ] * bool(steps)
    if not (chosen := [name for name in chosen if name not in steps]):
        raise LmkitError(
            notes[0]
            if notes
            else "The model has no column whose effect could be stated. Add a term."
        )
    groups = {name: list(columns[name].levels) for name in by if name not in fixed}
    keys = grid_of({**groups, **fixed}, MOST_ROWS, "groups")
    labels = [
        f"{name}{label_text(level)}" if level is not None else name
        for name in chosen
        for level in columns[name].levels[1:] or [None]
    ]
    if len(keys) * len(labels) > MOST_ROWS:
        raise LmkitError(
            f"That makes {len(keys) * len(labels):,} effects, and the limit is {MOST_ROWS:,}. Name "
            f"fewer columns."
        )
    cases = keys.to_dict("records") or [{}]
    numbers = [name for name in chosen if parts.has("predictor") and not columns[name].levels]
    layouts = {name: _terms_with(parts.frame.design, name) for name in numbers}

    def summarise(frame: Frame, block: Block) -> tuple[Averages, Array]:
        found, totals = [], []
        for case in cases:
            weights, changes = parts.prior(block), {name: case[name] for name in fixed}
            for name in groups:
                weights = weights * (
                    as_factor(read(frame, block, name)).positions_in([label_text(case[name])]) == 0
                )
            base = (
                block_with(frame, block, variables_with(frame, block, changes))
                if changes
                else block
            )
            derivatives = (
                [np.where(weights > 0, weights * each, 0.0) for each in scale.derivatives(base)]
                if layouts
                else []
            )
            for name in chosen:
                if columns[name].levels:
                    found += _contrasts(scale, frame, base, weights, changes, name, columns[name])
                    continue
                ends, step = _either_side(frame, base, changes, name, columns[name], bool(layouts))
                if layouts:
                    found.append(
                        _slope(scale, frame, base, layouts[name], ends, step, *derivatives)
                    )
                else:
                    sides = [
                        scale.total(block_with(frame, base, end), weights / step) for end in ends
                    ]
                    found.append(Averages.stacked(sides).combined(_DIFFERENCE))
            totals.append(weights.sum())
        return Averages.stacked(found), np.repeat(totals, len(labels))

    sums, weight = fold_rows(parts.frame, summarise, not parts.has("predictor"))
    values = np.where(
        sums.estimable(parts)[:, None], sums.values / weight[:, None], np.nan
    ).T.ravel()
    gradients = (sums.gradients / weight[:, None, None]).transpose(1, 0, 2).reshape(len(values), -1)
    errors, df = errors_of(parts, covariance, np.nan_to_num(gradients))
    index = labels * len(cases)
    if not parts.has("predictor"):
        index = [f"{label}:{name}" for label in parts.classes.labels for name in index]
    if (lost := np.isnan(values)).any():
        notes.append(
            f"The effect of {listing(dict.fromkeys(np.array(index)[lost]))} is NaN: a group has no "
            f"rows, the "
            "data cannot determine it, or a term has no slope in some row. Simplify the model."
        )
        warn(LmkitWarning(notes[-1]))
    keys = keys.iloc[np.arange(len(values)) // len(labels) % len(cases)]
    table = Estimates(
        labelled(keys, wald_columns(values, np.where(lost, np.nan, errors), df, level)), index
    )
    how = "Slopes are per unit, and levels are against the first. Both are averaged over the rows"
    how += ", by their weights." if weighted(parts) else "."
    heading = f"Average effects on {subject(scale)}, with {100 * level:g}% intervals"
    return table.headed([heading], [how, *notes, *covariance.notes, *parts.cautions])


def _contrasts(
    scale: Scale,
    frame: Frame,
    block: Block,
    weights: Array,
    changes: Mapping[str, Any],
    name: str,
    column: Column,
) -> list[Averages]:
    blocks = (
        block_with(frame, block, variables_with(frame, block, {**changes, name: level}))
        for level in column.levels
    )
    first, *others = (scale.total(each, weights) for each in blocks)
    return [Averages.stacked([each, first]).combined(_DIFFERENCE) for each in others]


def _terms_with(design: Design, name: str) -> tuple[Layout, list[int]]:
    """The layout of just the terms that read a column, and their places in the whole."""
    terms, places = [], list[int]()
    for term in design.terms:
        if any(name in variable.node.names for variable in term.variables):
            terms.append(replace(term, first_column=len(places)))
            places += term.columns
    return Layout(Design(False, tuple(terms))), places


def _slope(
    scale: Scale,
    frame: Frame,
    block: Block,
    terms: tuple[Layout, list[int]],
    ends: list[dict[str, Array]],
    step: Any,
    first: Array,
    second: Array,
) -> Averages:
    """With D = dX/dx, Σwμ'·Dβ has the gradient X'(wμ''·Dβ) + D'(wμ'). `first` is wμ'."""
    (layout, places), change, own = terms, 0.0, 0.0
    for sign, end in zip((1, -1), ends):
        side = replace(block_with(frame, block, end), layout=layout, shift=np.zeros(len(places)))
        change = change + sign * side.predictor(scale.parts.predictor.coef[places])
        own = own + sign * side.transpose_times(first / step)
    change = change / step
    row = block.transpose_times(second * change)[None]
    row[0, places] += own
    gradient = (row @ scale.covariance.shifted_root)[:, None]
    return Averages(
        np.dot(first, change).reshape(1, 1), gradient, row, abs(first / step).sum()[None]
    )


def _either_side(
    frame: Frame, block: Block, changes: Mapping[str, Any], name: str, column: Column, linear: bool
) -> tuple[list[dict[str, Array]], Any]:
    """The variables with a column a little above and below its values, and the distance between.

    That shrinks near zero, so that logs and roots stay defined. A `linear` function of X needs no
    small step in a column that enters only as itself.
    """
    nodes = [*(v.node for v in frame.design.variables.values()), *frame.roles.offsets]
    if linear and [node for node in nodes if name in node.names] == [Name(name)]:
        return [{Name(name).text: np.broadcast_to(value, block.count)} for value in (1.0, 0.0)], 1.0
    x = unwrapped(read(frame, block, name)) * 1.0
    if name in changes:
        x = np.full(
            block.count, changes[name].timestamp() / 86_400 if column.dates else changes[name]
        )
    spread = column.sd or 1.0
    step = 1e-5 * np.where(x == 0, spread, abs(x).clip(1e-6 * spread, spread))
    step = np.maximum(step, 1e-4) if column.dates else step
    step = (x + step) - x

    def variables(share: float) -> dict[str, Array]:
        moved: Any = x + share * step
        with held_warnings():  # of a step past a spline's last knot
            return variables_with(
                frame,
                block,
                {**changes, name: as_dates(moved) if column.dates else moved},
                factors=False,
            )

    ends = [variables(1.0), variables(-1.0)]
    if name not in ends[0] or len(ends[0]) > 1:
        # Where a function such as floor jumps, half the step changes it as much. Its slope is zero.
        centre = variables(0.0)
        for end, half in zip(ends, (variables(0.5), variables(-0.5))):
            for text, whole in end.items():
                jumps = (whole == half[text]) | (half[text] == centre[text])
                end[text] = np.where(jumps, centre[text], whole)
    return ends, 2 * step
