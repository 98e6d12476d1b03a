"""best_subsets(), and its result."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, lengths
from lmkit.calls import public
from lmkit.core.parts import Parts, parts_of
from lmkit.data.fold import single_threaded_blas
from lmkit.design.columns import Term
from lmkit.errors import (
    FitError,
    LmkitError,
    RankWarning,
    check_choice,
    check_count,
    held_warnings,
    listing,
    warn,
)
from lmkit.fitting.least_squares import best_subsets as searches
from lmkit.inference.refitting import same_rows, update
from lmkit.output import numbers, summaries
from lmkit.output.document import Grid, Printable, Prose, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SEARCHES = {
    "exhaustive": searches.exhaustive,
    "forward": searches.forward,
    "backward": searches.backward,
}
_CRITERIA = ("cp", "adj_r_squared", "aic", "bic")
# The most columns, or whole terms, that an exhaustive search chooses among.
MOST_EXHAUSTIVE = 40


@public
def best_subsets(
    fit: Any, method: str = "exhaustive", *, max_size: int | None = None, whole_terms: bool = False
) -> BestSubsets:
    """Find the columns of a linear model that fit best, for each number of them.

    The intercept always stays. No row is read again, so the model may be streamed or loaded.

    Args:
        fit: A result of `lm` with all the candidates.
        method: "exhaustive", for up to 40 candidates; or "forward" or "backward", which add or
            drop one at a time and may miss the best.
        max_size: The most columns in a subset, not counting the intercept. By default all.
        whole_terms: Keep the columns of a term, such as a factor or a spline, together.

    Examples:
        >>> best_subsets(lm("y ~ .", datasets.load("cement"))).best("bic").formula
        'y ~ x1 + x2'
    """
    parts = parts_of(fit, "best_subsets()")
    check_choice("method", method, _SEARCHES)
    if max_size is not None:
        check_count("max_size", max_size, 1)
    if parts.state.absorbed:
        raise parts.refusal("its criteria count only columns. Use step()")
    if not parts.least_squares:
        raise parts.refusal("it compares the sums of squares of lm. Use step() or lasso()")
    factor, design, said = parts.state.factor, parts.frame.design, []
    first = int(design.intercept)
    # Below the intercept's row, R holds each column less its mean.
    effects, columns = (factor.r @ parts.state.shifted_coef)[first:], factor.kept[first:]
    if method == "forward":
        columns = np.flatnonzero(lengths(factor.r[first:]) > 1e-9 * factor.column_lengths)
        columns = np.union1d(columns, factor.kept[first:])
    elif parts.aliased:
        note = (
            f"The search leaves out the aliased {listing(parts.aliased)}, and so may miss better "
            'subsets. Drop the redundant terms, or use ⟦method="forward"⟧, which tries them all.'
        )
        said.append(RankWarning(note))
    owner = np.repeat(np.arange(len(design.terms)), [len(term.columns) for term in design.terms])
    labels = owner[columns - first] if whole_terms else columns
    units = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    if not units:
        raise LmkitError(
            "The model has no columns to choose among. Fit it with all the candidates."
        )
    if method == "exhaustive" and len(units) > MOST_EXHAUSTIVE:
        raise LmkitError(
            f"An exhaustive search takes up to {MOST_EXHAUSTIVE} candidates, and this model has "
            f'{len(units):,}, which could take hours. Use ⟦method="forward"⟧, or lasso().'
        )
    r, unit = factor.r[first:, columns], float(lengths(effects)) or 1.0
    r, effects = r / lengths(r), effects / unit
    with single_threaded_blas():
        found = _SEARCHES[method](r, effects, units, min(max_size or len(r), len(r)))
    subsets = {size: columns[found[size]] for size in sorted(found)}
    extra = searches.losses(r, effects, np.array([found[size] for size in subsets])) * unit * unit
    warn(*said)
    return BestSubsets(parts, method, subsets, _table(parts, subsets, extra), list(map(str, said)))


def _table(parts: Parts, subsets: dict[int, Array], extra: Array) -> pd.DataFrame:
    """Mallows's Cp takes its variance from the whole model. The AIC and BIC are those of `lm`."""
    design, whole, rows = parts.frame.design, parts.comparisons, parts.state.count
    rss, rank = whole.deviance + extra, np.array(list(subsets)) + design.intercept
    variance = whole.deviance / whole.df_residual if whole.df_residual else np.nan
    mean_squares = np.where(rows > rank, rss / (rows - rank), np.nan)
    misfit = rows * (np.log(2 * np.pi * rss / rows) + 1) - parts.frame.weighting().log_total
    misfit = np.where(rows > rank, misfit, np.nan)
    names = np.array(design.names, object)
    table = {
        "rss": rss,
        "cp": rss / variance + 2 * rank - rows,
        "adj_r_squared": 1 - mean_squares / mean_squares[0],
        "aic": misfit + 2 * (rank + 1),
        "bic": misfit + np.log(rows) * (rank + 1),
        "terms": [" + ".join(names[each]) for each in subsets.values()],
    }
    return pd.DataFrame(table, pd.Index(list(subsets), name="size"))


class BestSubsets(Printable):
    """The result of `best_subsets`."""

    def __init__(
        self,
        parts: Parts,
        method: str,
        subsets: dict[int, Array],
        table: pd.DataFrame,
        notes: Sequence[str],
    ) -> None:
        self._parts, self._method, self._subsets = parts, method, subsets
        self._table, self._notes = table, tuple(notes)

    @property
    def table(self) -> pd.DataFrame:
        """By size, from zero: `rss`, `cp`, `adj_r_squared`, `aic`, `bic`, and the `terms`."""
        return self._table.copy()

    @public
    def best(self, criterion: str | int = "bic") -> Any:
        """Fit the subset that is best by "bic", "aic", "cp" or "adj_r_squared"; or that of a size.

        A term that is kept only in part is spelt out by columns, such as `as.numeric(g == "b")`.

        Examples:
            >>> best_subsets(lm("y ~ .", datasets.load("cement"))).best(1).formula
            'y ~ x4'
        """
        choices = _CRITERIA if isinstance(criterion, str) else self._subsets
        check_choice("criterion", criterion, choices)
        size = self._size(criterion) if isinstance(criterion, str) else criterion
        parts, columns = self._parts, set(self._subsets[size].tolist())
        terms = [term for term in parts.frame.design.terms if columns.intersection(term.columns)]
        rss, total = self._table["rss"][size], self._table["rss"][0]
        # Without its margins a term is coded by other columns, so then it too is spelt out.
        for order in (np.inf, 1, 0):
            labels = []
            for term in terms:
                if columns.issuperset(term.columns) and len(term.variables) <= order:
                    labels.append(term.label)
                else:
                    labels += [
                        text for at, text in zip(term.columns, _spelt(term)) if at in columns
                    ]
            formula = parts.model.terms.spelt_with(labels)
            with held_warnings() as said:
                fit = parts_of(update(parts, formula, same_rows(parts, formula)), "best()")
            same = fit.state.factor.rank == size + parts.frame.design.intercept
            if same and abs(fit.comparisons.deviance - rss) <= 1e-6 * rss + 1e-12 * total:
                warn(*said)
                remark = (
                    f"The terms were chosen by {self._method} search among subsets. The p-values "
                    "take no account of that choice, and are too small."
                )
                return fit.fit_of(replace(fit.state, remarks=(remark,), chosen_by="best_subsets()"))
        raise FitError(
            f"No formula gives just the columns {self._table['terms'][size]}. Make them columns of "
            "the table, from model_matrix(), and fit those."
        )

    @public
    def plot(self, *, ax: Any = None) -> Figure:
        """Draw each criterion against the size, with its best marked. `ax` takes four Axes.

        Examples:
            >>> len(best_subsets(lm("y ~ .", datasets.load("cement"))).plot().axes)
            4
        """
        from lmkit.output.figures.canvas import figure_of
        from lmkit.output.figures.estimates import criterion_by_size

        sizes = self._table.index.to_numpy()
        panels = [
            partial(criterion_by_size, sizes=sizes, values=self._table[name].to_numpy(), name=name)
            for name in _CRITERIA
        ]
        return figure_of(panels, ax)

    def _size(self, criterion: str) -> int:
        values = self._table[criterion] * (-1 if criterion == "adj_r_squared" else 1)
        if values.isna().all():
            raise LmkitError(
                f"There is no {criterion}, since the whole model leaves no residuals. Choose by "
                "another criterion, or give a size."
            )
        return int(values.idxmin())

    def _sections(self) -> Sequence[Section]:
        table = self._table
        cells = [numbers.column(table[name], 4) for name in table.columns[:-1]]
        rows = [list(row) for row in zip(map(str, table.index), *cells)]
        sizes = [f"{name} {self._size(name)}" for name in _CRITERIA if table[name].notna().any()]
        return [
            [Prose(f"Best subsets of {self._parts.call}, by {self._method} search", 4)],
            [Grid(["size", *table.columns[:-1]], rows, "rrrrrr")],
            [Prose(f"Size {size}: {terms}", 4) for size, terms in table["terms"][1:].items()],
            [f"Best size by {', '.join(sizes)}"],
            summaries.notes(self._notes),
        ]


def _spelt(term: Term) -> Iterator[str]:
    """An expression for each column of a term, in their order."""
    pieces = []
    for variable, coding in zip(term.variables, term.codings):
        text, count = variable.node.text, len(variable.suffixes)
        if coding is None:
            pieces.append([f"{text}[, {at + 1}]" for at in range(count)] if count > 1 else [text])
            continue
        tests = [f"{text} == {json.dumps(level, ensure_ascii=False)}" for level in variable.levels]
        own = []
        for column in coding.matrix.T.tolist():
            used = [(value, test) for value, test in zip(column, tests) if value]
            summed = " + ".join(f"{value!r} * ({test})" for value, test in used)
            dummy = len(used) == 1 and used[0][0] == 1
            own.append(f"as.numeric({used[0][1]})" if dummy else f"I({summed})")
        pieces.append(own)
    return (":".join(reversed(parts)) for parts in itertools.product(*reversed(pieces)))
