"""Estimated marginal means (Searle, Speed and Milliken, 1980)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from lmkit.calls import public
from lmkit.core.parts import Parts
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import LmkitError, RankWarning, check_between, check_choice, listing, warn
from lmkit.inference import tails
from lmkit.inference.choice import Choice
from lmkit.inference.estimates import errors_of, labelled, spelt
from lmkit.inference.scales import Scale, law_of
from lmkit.margins.averages import MOST_ROWS, Averages, Means, total, totals
from lmkit.margins.changes import changed
from lmkit.margins.columns import (
    MOST_CELLS,
    Column,
    columns_of,
    fold_rows,
    held,
    named,
    names_in_groups,
    names_in_terms,
    names_of,
    typical,
    zeros_and_ones,
)
from lmkit.margins.comparable import Comparable
from lmkit.margins.grid import filled, grid_of, group_shares, nests_of, places_of, rows_of_grid
from lmkit.margins.latent import scale_of
from lmkit.margins.nesting import with_parents

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def marginal_means(
    parts: Parts,
    terms: Any,
    by: Any,
    at: Any,
    type: str,
    average: str,
    level: float,
    choice: Choice,
) -> MarginalMeans:
    """The mean for each combination of the `terms`, within each of `by`."""
    check_choice("average", average, ("equal", "observed"))
    check_between("level", level, 0, 1)
    parts.require("coefficients")
    parts = parts.for_groups("none")
    known = [*names_of(parts), *names_in_groups(parts)]
    terms, by = named("terms", terms, known), named("by", by, known)
    terms = [name for name in terms if name not in by]
    columns = columns_of(parts, [*terms, *by, *(at if isinstance(at, Mapping) else ())])
    fixed, scale = held(at, columns), scale_of(parts, type)
    binary = zeros_and_ones(parts, {name: columns[name] for name in by if name not in fixed})
    fixed |= {name: [0.0, 1.0] for name in binary}
    nests = nests_of(columns, fixed) if average == "equal" else {}
    # A level of a nested factor is known only together with its parents'.
    by = [name for name in with_parents(by, nests) if name not in terms]
    terms = [name for name in with_parents(terms, nests) if name not in by]
    shown = {name: fixed.get(name) or typical(name, columns[name]) for name in (*terms, *by)}
    places = places_of(shown, nests, MOST_ROWS, "means")[0]
    keys = filled(places, shown)
    if average == "observed":
        others = {name: values for name, values in fixed.items() if name not in shown}
        found, basis = _over_rows(scale, shown, others), scale
        notes = [
            f"Averaged over the {parts.state.count:,} rows{', by their weights' * weighted(parts)}."
        ]
    else:
        # As in emmeans, a regression in one linear predictor is averaged on the scale of that.
        basis = replace(scale, type="link") if parts.regression and not law_of(parts) else scale
        others = {
            name: fixed.get(name) or typical(name, each)
            for name, each in columns.items()
            if name not in shown
        }
        found = _over_grid(basis, {**shown, **others}, nests, places)
        over = listing(name for name in names_in_groups(parts) if name not in columns)
        free = not columns.keys() >= set(names_in_groups(parts))
        notes = [f"Averaged equally over the absorbed effects of {over}."] if free else []
    notes += _notes(parts, shown, others, columns, nests)
    covariance = found.covariance(parts, choice)
    notes += [*population_notes(parts), *covariance.notes, *parts.cautions]
    return _table(Means(scale, basis, covariance, found, keys, terms, level, notes))


def population_notes(parts: Parts) -> list[str]:
    """What a mixed model's margins are of."""
    if not parts.has("random"):
        return []
    if parts.predictor.link.name == "identity":
        return ["The random effects are at their mean of zero."]
    return [
        "The random effects are at zero, so this is for a typical group. Under this link, that "
        "differs from the average over the groups."
    ]


def weighted(parts: Parts) -> bool:
    """Whether the rows have weights, or numbers of trials."""
    return bool(parts.frame.roles.weights) or hasattr(parts.model.outcome, "suffixes")


def _over_grid(
    scale: Scale,
    values: Mapping[str, list[Any]],
    nests: Mapping[str, pd.DataFrame],
    shown: pd.DataFrame,
) -> Averages:
    """A mean for each row of `shown`. A level's weight is shared among those nested in it."""
    cells, siblings = places_of(values, nests, MOST_CELLS, "cells")
    if not len(cells):
        raise LmkitError(
            f"No level of {listing(nests)} occurs with those levels of the factors that it is "
            "nested in. Choose others with at=."
        )
    weights, owners = np.ones(len(cells)), np.zeros(len(cells), np.intp)
    for name in (name for name in values if name not in shown):
        weights /= siblings[name].to_numpy() if name in nests else len(values[name])
    if len(shown.columns):
        keys = pd.MultiIndex.from_frame(shown)
        owners = keys.get_indexer(pd.MultiIndex.from_frame(cells[shown.columns]))
    parts, frame = scale.parts, rows_of_grid(scale.parts, filled(cells, values))
    shares = sparse.csc_array((weights, (owners, np.arange(len(cells)))), (len(shown), len(cells)))
    means = frame.fold(lambda block: totals(scale, block, shares[:, block.selector]), full=True)
    # A mean lacks some of its weight if it runs over a level in which nothing is nested.
    whole = shares.sum(axis=1) > 1 - 1e-9
    if absorbed := parts.state.absorbed:
        effects = means.gradients[:, 0, frame.design.width :]
        effects[:] = group_shares(parts, frame, shares)
        for span in parts.frame.groups.spans:
            whole &= effects[:, span].sum(axis=1) > 1 - 1e-9
        means.values[:, 0] += effects @ absorbed.effects
    return replace(means, values=np.where(whole[:, None], means.values, np.nan))


def _over_rows(
    scale: Scale, shown: Mapping[str, list[Any]], others: Mapping[str, list[Any]]
) -> Averages:
    """Each mean sets the columns in every row, and leaves the rest as they are."""
    parts, count = scale.parts, math.prod(map(len, shown.values()))
    cases = grid_of({**shown, **others}, MOST_ROWS, "averages over the rows").to_dict(
        "records"
    ) or [{}]

    def summarise(frame: Frame, block: Block) -> tuple[Averages, float]:
        weights = parts.prior(block)
        sums = [total(scale, changed(frame, block, case), weights) for case in cases]
        return Averages.stacked(sums), weights.sum()

    Averages.none(scale, len(cases))  # which checks their size
    sums, weight = fold_rows(parts.frame, summarise)
    repeats = len(cases) // count
    return sums.combined(
        sparse.hstack([sparse.identity(count)] * repeats).tocsr() / (repeats * weight)
    )


def _notes(
    parts: Parts,
    shown: Mapping[str, Any],
    others: Mapping[str, list[Any]],
    columns: Mapping[str, Column],
    nests: Mapping[str, pd.DataFrame],
) -> list[str]:
    over = [name for name, values in others.items() if len(values) > 1]
    still = [f"{name} = {spelt(values[0])}" for name, values in others.items() if len(values) == 1]
    notes = [
        f"'{name}' is nested in {listing(cells.columns.drop(name))}, so only the combinations of "
        "them that occur are used."
        for name, cells in nests.items()
    ]
    if over:
        notes.append(f"Averaged equally over the levels of {listing(over, 12)}.")
    if still:
        notes.append(f"Held at {', '.join(still[:12])}{', ...' if still[12:] else ''}.")
    read = names_in_terms(parts)
    tangled = [
        name
        for name in columns
        if name not in shown
        and name not in nests
        and any(name in each and each & shown.keys() for each in read)
    ]
    if tangled := [name for name in tangled if len(others.get(name, "any")) > 1]:
        notes.append(
            f"These means average over {listing(tangled)}, which interacts with what they compare, "
            f"so they may hide large differences. Add by='{tangled[0]}' to see those."
        )
    return notes


def _table(means: Means) -> MarginalMeans:
    parts, scale = means.scale.parts, means.scale
    values, gradients, keys = means.flat(means.found, means.keys)
    errors, df = errors_of(parts, means.covariance, gradients)
    errors, notes = np.where(np.isnan(values), np.nan, errors), means.notes
    if np.isnan(values).any():
        note = (
            "Some means are NaN: the data cannot determine them, as when a combination of "
            "levels has no rows. Leave those levels out with at=, or simplify the model."
        )
        note += ' Or use average="observed".' if parts.state.absorbed else ""
        notes = [note, *notes]
        warn(RankWarning(note))
    reach = tails.critical_value(means.level, df) * errors
    if scale.type == "response" and not parts.regression:  # symmetric in the log odds
        slope = values * (1 - values)
        ends = scale.interval(special.logit(values), errors, reach / slope)[2:]
        found = np.array([values, errors, *ends])
    else:
        shown = scale if means.basis.type != scale.type else replace(scale, type="link")
        found = shown.interval(values, errors, reach)
    columns = dict(zip(("estimate", "std_error", "lower", "upper"), found))
    table = MarginalMeans(labelled(keys, columns))
    table._means = means
    return table.headed(
        [f"Marginal means of {scale.subject}, with {100 * means.level:g}% intervals"], notes
    )


class MarginalMeans(Comparable):
    """The result of `marginal_means`: the levels, then each mean with its interval."""

    @public
    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the means along the first column, with a series for each group of the others."""
        from lmkit.output.figures.canvas import figure_of
        from lmkit.output.figures.means import means

        keyed = self.columns[0] != "estimate"
        along = self.iloc[:, 0] if keyed else pd.Series(["all"], name="")
        groups = [", ".join(each) for each in self._labels(int(keyed))]
        values = self[["estimate", "lower", "upper"]].to_numpy(float)
        name = self._means.scale.subject
        shown = (
            str(along.name),
            list(map(spelt, along)),
            groups,
            values,
            name[0].upper() + name[1:] if name[:4] == "the " else name,
        )
        title = f"Marginal means, with {100 * self._means.level:g}% intervals"
        return figure_of([lambda axes: means(axes, title, *shown)], ax, None, len(set(groups)))
