"""Estimated marginal means (Searle, Speed and Milliken, 1980), and their contrasts."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse, special

from lmkit.arrays import Array
from lmkit.calls import public
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Parts
from lmkit.core.rows import rows_of
from lmkit.data.labels import label_text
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
from lmkit.inference import multiplicity, tails
from lmkit.inference.estimates import Estimates, errors_of, labelled, spelt, wald_columns
from lmkit.inference.sandwich import Choice, covariance_of
from lmkit.inference.transforms import peel
from lmkit.margins.averages import Averages, Scale, block_with, variables_with
from lmkit.margins.columns import (
    OFFSET,
    Column,
    columns_of,
    fold_rows,
    held,
    named,
    names_of,
    typical,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_CELLS, MOST_ROWS = 1_000_000, 5_000
_USUAL = {"pairwise": "tukey", "control": "dunnett", "consecutive": "dunnett"}


def grid_of(values: Mapping[str, Sequence[Any]], most: int, what: str) -> pd.DataFrame:
    """Every combination of the values, with the first column varying fastest."""
    sizes = [len(each) for each in values.values()]
    if (count := math.prod(sizes)) > most:
        large = sorted(values, key=lambda name: -len(values[name]))
        raise LmkitError(
            f"{listing((name for name in large if len(values[name]) > 1), 5)} would make {count:,} "
            f"{what}, and the limit is "
            f"{most:,}. Choose fewer of their values with at=."
        )
    places = np.unravel_index(np.arange(count), sizes, order="F") if sizes else ()
    return pd.DataFrame(
        {name: pd.Series(each).array.take(at) for (name, each), at in zip(values.items(), places)},
        pd.RangeIndex(count),
    )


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
    shown = {name: fixed.get(name) or typical(name, columns[name]) for name in (*terms, *by)}
    keys = grid_of(shown, MOST_ROWS, "means")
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
        found, notes = _over_grid(basis, shown, others), []
    notes += _notes(parts, shown, others, columns)
    means = _Means(
        scale, basis, found, keys, terms, level, [*notes, *covariance.notes, *parts.cautions]
    )
    return means.table()


def weighted(parts: Parts) -> bool:
    """Whether the rows have weights, or numbers of trials."""
    return bool(parts.frame.roles.weights) or hasattr(parts.model.outcome, "suffixes")


def _over_grid(
    scale: Scale, shown: Mapping[str, list[Any]], others: Mapping[str, list[Any]]
) -> Averages:
    grid, count = (
        grid_of({**shown, **others}, MOST_CELLS, "cells"),
        math.prod(map(len, shown.values())),
    )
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
        entries = (
            np.full(block.count, count / len(grid)),
            (block.table_rows % count, np.arange(block.count)),
        )
        return scale.total(block, sparse.csr_array(entries, (count, block.count)))

    return frame.fold(summarise, full=True)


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
) -> list[str]:
    over = [name for name, values in others.items() if len(values) > 1]
    still = [f"{name} = {spelt(values[0])}" for name, values in others.items() if len(values) == 1]
    notes = [f"Averaged equally over the levels of {listing(over, 12)}."] * bool(over)
    notes += [f"Held at {', '.join(still[:12])}{', ...' * (len(still) > 12)}."] * bool(still)
    read = [{name for v in t.variables for name in v.node.names} for t in parts.frame.design.terms]
    tangled = [
        name
        for name in columns
        if name not in shown and any(name in each and each & shown.keys() for each in read)
    ]
    if tangled := [name for name in tangled if len(others.get(name, "any")) > 1]:
        notes.append(
            f"These means average over {listing(tangled)}, which interacts with what they compare, "
            f"so "
            f"they may hide large differences. Add by='{tangled[0]}' to see those."
        )
    return notes


@dataclass(frozen=True, eq=False)
class _Means:
    """Means that are `found` on the scale of `basis`, and shown on that of `scale`."""

    scale: Scale
    basis: Scale
    found: Averages
    keys: pd.DataFrame
    terms: list[str]
    level: float
    notes: list[str]

    def flat(self, found: Averages, keys: pd.DataFrame) -> tuple[Array, Array, pd.DataFrame]:
        """Values with NaN where they are not estimable, gradients and keys; class by class."""
        parts, (count, size) = self.scale.parts, found.values.shape
        values = np.where(found.estimable(parts)[:, None], found.values, np.nan).T.ravel()
        if not parts.has("predictor"):
            keys = pd.concat([keys] * size, ignore_index=True)
            keys["class_" if "class" in keys else "class"] = pd.Index(parts.classes.labels).repeat(
                count
            )
        return values, found.gradients.transpose(1, 0, 2).reshape(count * size, -1), keys

    def table(self) -> MarginalMeans:
        parts, scale = self.scale.parts, self.scale
        values, gradients, keys = self.flat(self.found, self.keys)
        errors, df = errors_of(parts, scale.covariance, gradients)
        errors, notes = np.where(np.isnan(values), np.nan, errors), self.notes
        if np.isnan(values).any():
            note = (
                "Some means are NaN: the data cannot determine them, as when a combination of "
                "levels has no rows. Leave those levels out with at=, or simplify the model."
            )
            notes = [note, *notes]
            warn(RankWarning(note))
        reach = tails.critical_value(self.level, df) * errors
        limits = values + reach * np.array([[0], [-1], [1]])
        if self.basis.type != scale.type:
            slope, limits = (
                scale.carried(values)[1],
                scale.undo(parts.predictor.mean(parts.predictor.within_reach(limits))),
            )
            errors = errors * abs(slope)
        elif scale.type == "response" and not parts.has("predictor"):  # symmetric in the log odds
            limits = special.expit(
                special.logit(values) + (limits - values) / (values * (1 - values))
            )
        columns = {
            "estimate": limits[0],
            "std_error": errors,
            "lower": limits[1:].min(axis=0),
            "upper": limits[1:].max(axis=0),
        }
        table = MarginalMeans(labelled(keys, columns))
        table._means = self
        return table.headed(
            [f"Marginal means of {subject(scale)}, with {100 * self.level:g}% intervals"], notes
        )

    def log_factor(self) -> float | None:
        """If the means are exp(c·η) up to a factor, or odds that are, then c."""
        parts, scale = self.scale.parts, self.scale
        if self.basis.type == scale.type:
            return None
        if parts.predictor.family and parts.predictor.family.link.name == "logit":
            return 1.0
        rises = np.diff(np.log(scale.carried(np.array([0.25, 0.5, 0.75, 1.0]))[0])) * 4
        return (
            float(rises[0].round(14))
            if np.allclose(rises, rises[0], 1e-11, 0) and rises[0]
            else None
        )

    def contrasts(self, which: Any, adjust: str | None, level: float) -> Estimates:
        parts, covariance, factor = self.scale.parts, self.scale.covariance, self.log_factor()
        size = len(self.keys[self.terms].drop_duplicates()) if self.terms else 1
        ratios = factor is not None
        names, weights = _weights(which, self._labels(size), "/" if ratios else "-")
        ratios &= bool(np.allclose(weights @ np.ones(size), 0))
        method = adjust or ("none" if isinstance(which, Mapping) else _USUAL[which or "pairwise"])
        check_choice("adjust", method, multiplicity.METHODS)
        if method == "tukey" and (which or "pairwise") != "pairwise":
            raise LmkitError(
                'Tukey\'s adjustment is for all pairs. Use adjust="dunnett", which suits any '
                "family."
            )
        families = len(self.keys) // size
        found = self.found.combined(sparse.block_diag([weights] * families, "csr"))
        groups = self.keys.iloc[::size].drop(columns=self.terms)
        values, gradients, keys = self.flat(
            found, groups.iloc[np.arange(families).repeat(len(names))].reset_index(drop=True)
        )
        errors, df = errors_of(parts, covariance, gradients)
        columns = wald_columns(values, np.where(np.isnan(values), np.nan, errors), df, level)
        for family in np.split(np.arange(len(values)), len(values) // len(names)):
            if len(own := family[np.isfinite(columns["statistic"][family])]):
                means = np.count_nonzero(abs(weights[own - family[0]]).sum(axis=0))
                p_values, reach = multiplicity.adjusted(
                    method,
                    columns["statistic"][own],
                    df[own],
                    level,
                    partial(_correlation, covariance, gradients[own]),
                    int(means),
                )
                columns["p_value"][own] = p_values
                columns["lower"][own], columns["upper"][own] = values[own] + reach * errors[
                    own
                ] * np.array([[-1], [1]])
        what = f"Differences in {subject(self.basis)}"
        if ratios and factor:
            ends = np.exp(factor * np.array([columns["lower"], columns["upper"]]))
            columns |= {
                "estimate": np.exp(factor * values),
                "lower": ends.min(axis=0),
                "upper": ends.max(axis=0),
            }
            columns |= {
                "std_error": columns["std_error"] * abs(factor) * columns["estimate"],
                "statistic": columns["statistic"] * np.sign(factor),
            }
            odds = parts.predictor.family and parts.predictor.family.link.name == "logit"
            what = (
                f"Odds ratios of {parts.model.response.text}"
                if odds
                else f"Ratios of {subject(self.scale)}"
            )
        notes = [
            f"P-values and intervals have {method.capitalize()}'s adjustment for {len(names):,} "
            f"contrasts."
        ]
        notes = notes * (method != "none" and len(names) > 1) + self.notes
        if np.isnan(values).any():
            notes.append("The contrasts that the data cannot determine are NaN.")
        table = Estimates(labelled(keys, columns), names * (len(values) // len(names)))
        table._ratios = ratios
        return table.headed([f"{what}, with {100 * level:g}% intervals"], notes)

    def _labels(self, size: int) -> list[str]:
        """As in emmeans, a number follows its column's name, and a sign brings brackets."""

        def label(name: str, value: Any) -> str:
            return (
                value
                if isinstance(value, str)
                else name + (spelt(value) if isinstance(value, float) else label_text(value))
            )

        rows = self.keys[self.terms].iloc[:size].to_numpy(object)
        labels = [" ".join(map(label, self.terms, row)) for row in rows]
        return [f"({each})" if re.search(r"[-+*/]", each) else each for each in labels]


def subject(scale: Scale) -> str:
    """What is predicted, in words."""
    parts, text = scale.parts, scale.parts.model.response.text
    if not parts.has("predictor"):
        return f"the {'scores' if scale.type == 'link' else 'probabilities'} of {text}"
    family = parts.predictor.family
    if scale.type == "link" and family and family.link.name != "identity":
        return f"{text} on the {family.link.name} scale"
    node = parts.model.response
    while scale.type == "original" and (peeled := peel(node, parts.frame.variables.interpreter)):
        text = (node := peeled[1]).text
    return f"the probability of {text}" if parts.predictor.binomial else text


def _correlation(covariance: Covariance, gradients: Array) -> Array:
    matrix = (
        gradients if covariance.middle is None else gradients @ covariance.middle
    ) @ gradients.T
    return matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))


def _weights(which: Any, labels: list[str], sign: str) -> tuple[list[str], Any]:
    """The names of the contrasts, and a sparse row of weights for each."""
    size = len(labels)
    if isinstance(which, Mapping):
        try:
            rows = np.array(list(which.values()), float)
        except (TypeError, ValueError):
            rows = np.zeros(0)
        if rows.shape[1:] != (size,) or not np.isfinite(rows).all() or not rows.any(axis=1).all():
            raise LmkitError(
                f"Each contrast must be a list of {size} weights, not all zero, for "
                f"{listing(labels, 12)}."
            )
        return list(map(str, which)), sparse.csr_array(rows)
    check_choice("which", which := which or "pairwise", _USUAL)
    if size < 2:
        raise LmkitError(
            "There is one mean, and nothing to contrast it with. Name a factor, or give a number "
            "several values with at=."
        )
    if which == "pairwise" and math.comb(size, 2) > MOST_ROWS:
        raise LmkitError(
            f'{size:,} means make over {MOST_ROWS:,} pairs. Use contrasts("control"), or fewer '
            f"levels."
        )
    pairs = (
        list(itertools.combinations(range(size), 2))
        if which == "pairwise"
        else [(at, 0 if which == "control" else at - 1) for at in range(1, size)]
    )
    entries = np.tile([1.0, -1.0], len(pairs)), (np.arange(len(pairs)).repeat(2), np.ravel(pairs))
    return [f"{labels[a]} {sign} {labels[b]}" for a, b in pairs], sparse.csr_array(
        entries, (len(pairs), size)
    )


class MarginalMeans(Estimates):
    """The result of `marginal_means`: the levels, then each mean with its interval."""

    _metadata: ClassVar[list[str]] = [*Estimates._metadata, "_means"]
    _means: _Means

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
        return self._means.contrasts(which, adjust, self._means.level if level is None else level)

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
