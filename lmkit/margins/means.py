"""Estimated marginal means (Searle, Speed and Milliken, 1980)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse, special

from lmkit.calls import public
from lmkit.core.parts import Parts
from lmkit.core.rows import rows_of
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import (
    DataError,
    LmkitError,
    RankWarning,
    check_between,
    check_choice,
    held_warnings,
    listing,
    warn,
)
from lmkit.inference import tails
from lmkit.inference.estimates import Estimates, errors_of, labelled, spelt
from lmkit.inference.sandwich import Choice, covariance_of
from lmkit.margins.averages import (
    MOST_ROWS,
    Averages,
    Means,
    Scale,
    block_with,
    subject,
    variables_with,
)
from lmkit.margins.columns import (
    MOST_CELLS,
    OFFSET,
    Column,
    columns_of,
    fold_rows,
    held,
    named,
    names_in_terms,
    names_of,
    typical,
)
from lmkit.margins.contrasts import contrasts
from lmkit.margins.nesting import with_parents

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def grid_of(values: Mapping[str, Sequence[Any]], most: int, what: str) -> pd.DataFrame:
    """Every combination of the values, with the first column varying fastest."""
    return _filled(_places(values, {}, most, what)[0], values)


def _places(
    values: Mapping[str, Sequence[Any]], nests: Mapping[str, pd.DataFrame], most: int, what: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The combinations that the nests allow, as places in the values, the first varying fastest.

    Also, for each nested column, how many of its levels each row's parents have.
    """

    def check(count: int) -> None:
        if count > most:
            large = sorted(values, key=lambda name: -len(values[name]))
            raise LmkitError(
                f"{listing((name for name in large if len(values[name]) > 1), 5)} would make "
                f"{count:,} {what}, and the limit is {most:,}. Choose fewer of their values "
                "with at=."
            )

    sizes = {name: len(each) for name, each in values.items() if name not in nests}
    check(count := math.prod(sizes.values()))
    places, stride = pd.DataFrame(index=pd.RangeIndex(count)), 1
    for name, size in sizes.items():
        places[name], stride = np.arange(count) // stride % size, stride * size
    siblings = places[[]]
    nested = [name for name in values if name in nests]
    for name in sorted(nested, key=lambda name: len(with_parents([name], nests))):
        cells = nests[name]
        parents = list(cells.columns.drop(name))
        counts = pd.MultiIndex.from_frame(cells[parents]).value_counts()
        counts = counts.reindex(pd.MultiIndex.from_frame(places[parents]), fill_value=0).to_numpy()
        check(counts.sum())
        places = places.merge(cells, on=parents)
        siblings = siblings.assign(**{name: counts}).take(np.arange(len(counts)).repeat(counts))
    order = np.lexsort([places[name] for name in values]) if nested else np.arange(count)
    return places.take(order), siblings.take(order)


def _filled(places: pd.DataFrame, values: Mapping[str, Sequence[Any]]) -> pd.DataFrame:
    columns = {
        name: pd.Series(each).array.take(places[name].to_numpy()) for name, each in values.items()
    }
    return pd.DataFrame(columns, pd.RangeIndex(len(places)))


def _nests(
    columns: Mapping[str, Column], fixed: Mapping[str, list[Any]]
) -> dict[str, pd.DataFrame]:
    """The cells of each nested column that `at` leaves, as places in the values of the grid."""
    nests = {}
    for name, column in columns.items():
        if column.nest:
            cells = pd.DataFrame(column.nest)
            for each in fixed.keys() & column.nest.keys():
                kept = {
                    columns[each].levels.index(level): at for at, level in enumerate(fixed[each])
                }
                cells[each] = cells[each].map(kept)
            nests[name] = cells.dropna().astype(int)
    return nests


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
    known = names_of(parts)
    terms, by = named("terms", terms, known), named("by", by, known)
    terms = [name for name in terms if name not in by]
    covariance, columns = covariance_of(parts, choice), columns_of(parts)
    fixed, scale = held(at, columns), Scale.of(parts, covariance, type)
    nests = _nests(columns, fixed) if average == "equal" else {}
    # A level of a nested factor is known only together with its parents'.
    by = [name for name in with_parents(by, nests) if name not in terms]
    terms = [name for name in with_parents(terms, nests) if name not in by]
    shown = {name: fixed.get(name) or typical(name, columns[name]) for name in (*terms, *by)}
    places = _places(shown, nests, MOST_ROWS, "means")[0]
    keys = _filled(places, shown)
    if average == "observed":
        others = {name: values for name, values in fixed.items() if name not in shown}
        found, basis = _over_rows(scale, shown, others), scale
        notes = [
            f"Averaged over the {parts.state.count:,} rows{', by their weights' * weighted(parts)}."
        ]
    else:
        # As in emmeans, a regression is averaged on the scale of its link.
        basis = replace(scale, type="link") if parts.has("predictor") else scale
        others = {
            name: fixed.get(name) or typical(name, each)
            for name, each in columns.items()
            if name not in shown
        }
        found, notes = _over_grid(basis, {**shown, **others}, nests, places), []
    notes += _notes(parts, shown, others, columns, nests)
    means = Means(
        scale, basis, found, keys, terms, level, [*notes, *covariance.notes, *parts.cautions]
    )
    return _table(means)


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
    cells, siblings = _places(values, nests, MOST_CELLS, "cells")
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
    grid = _filled(cells, values)
    offset = grid.pop(OFFSET).to_numpy() if OFFSET in grid else None
    with held_warnings() as said:
        frame = rows_of(scale.parts, grid, offset=offset)
    if frame.count < len(grid):
        raise DataError(
            f"{listing(frame.screening.missing)} is undefined at some of those values. Choose "
            f"others with at=."
        )
    warn(*said)

    def summarise(block: Block) -> Averages:
        rows = block.table_rows
        entries = weights[rows], (owners[rows], np.arange(block.count))
        return scale.total(block, sparse.csr_array(entries, (len(shown), block.count)))

    means = frame.fold(summarise, full=True)
    # A mean lacks some of its weight if it runs over a level in which nothing is nested.
    whole = np.bincount(owners, weights, len(shown)) > 1 - 1e-9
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
        blocks = (block_with(frame, block, variables_with(frame, block, case)) for case in cases)
        return Averages.stacked([scale.total(each, weights) for each in blocks]), weights.sum()

    totals, weight = fold_rows(parts.frame, summarise, not parts.has("predictor"))
    repeats = len(cases) // count
    return totals.combined(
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
    errors, df = errors_of(parts, scale.covariance, gradients)
    errors, notes = np.where(np.isnan(values), np.nan, errors), means.notes
    if np.isnan(values).any():
        note = (
            "Some means are NaN: the data cannot determine them, as when a combination of "
            "levels has no rows. Leave those levels out with at=, or simplify the model."
        )
        notes = [note, *notes]
        warn(RankWarning(note))
    reach = tails.critical_value(means.level, df) * errors
    limits = values + reach * np.array([[0], [-1], [1]])
    if means.basis.type != scale.type:
        slope, limits = (
            scale.carried(values)[1],
            scale.undo(parts.predictor.mean(parts.predictor.within_reach(limits))),
        )
        errors = errors * abs(slope)
    elif scale.type == "response" and not parts.has("predictor"):  # symmetric in the log odds
        limits = special.expit(special.logit(values) + (limits - values) / (values * (1 - values)))
    columns = {
        "estimate": limits[0],
        "std_error": errors,
        "lower": limits[1:].min(axis=0),
        "upper": limits[1:].max(axis=0),
    }
    table = MarginalMeans(labelled(keys, columns))
    table._means = means
    return table.headed(
        [f"Marginal means of {subject(scale)}, with {100 * means.level:g}% intervals"], notes
    )


class MarginalMeans(Estimates):
    """The result of `marginal_means`: the levels, then each mean with its interval."""

    _metadata: ClassVar[list[str]] = [*Estimates._metadata, "_means"]
    _means: Means

    @public
    def contrasts(
        self, which: Any = None, *, adjust: str | None = None, level: float | None = None
    ) -> Estimates:
        """Compare the means, within each level of `by` and each class.

        Under a log or a logit the estimates are ratios or odds ratios. Under any other link they
        are differences on the link's scale. With `average="observed"` they are always differences.

        Args:
            which: "pairwise", the default; "control", each against the first; "consecutive"; or a
                dict of names and weights, with a weight for each mean.
            adjust: "tukey", the default for all pairs; "dunnett", by the largest of the family's t
                statistics, the default for the other two; "holm"; "bonferroni"; or "none".
            level: The confidence of the intervals. By default, that of the means.

        Examples:
            >>> fit = lm("y ~ g", {"y": [1, 3, 4, 6], "g": list("aabb")})
            >>> fit.marginal_means("g").contrasts()["estimate"].round(2).to_dict()
            {'a - b': -3.0}
        """
        return contrasts(self._means, which, adjust, self._means.level if level is None else level)

    @public
    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the means along the first column, with a series for each group of the others."""
        from lmkit.output.figures.canvas import figure_of
        from lmkit.output.figures.means import means

        keyed = self.columns[0] != "estimate"
        along = self.iloc[:, 0] if keyed else pd.Series(["all"], name="")
        groups = [", ".join(each) for each in self._labels(int(keyed))]
        values, name = (
            self[["estimate", "lower", "upper"]].to_numpy(float),
            subject(self._means.scale),
        )
        shown = (
            str(along.name),
            list(map(spelt, along)),
            groups,
            values,
            name[0].upper() + name[1:] if name[:4] == "the " else name,
        )
        title = f"Marginal means, with {100 * self._means.level:g}% intervals"
        return figure_of([lambda axes: means(axes, title, *shown)], ax, None, len(set(groups)))
