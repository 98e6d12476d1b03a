"""The effect of a treatment in each period before and after it, from `i()` or `sunab()`.

Each is a weighted mean of coefficients. Under `sunab` the weights are the cohorts' shares of the
period's rows (Sun and Abraham, 2021), which as in fixest are taken as known.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.calls import public
from lmkit.core.parts import Parts
from lmkit.design.blocks import Block
from lmkit.design.columns import Term
from lmkit.design.periods import in_time_order
from lmkit.errors import LmkitError, LmkitWarning, check_between, listing, warn
from lmkit.formula.functions.indicators import COHORT, REFERENCE
from lmkit.inference.choice import Choice
from lmkit.inference.coefficients import df_of, letter
from lmkit.inference.estimates import errors_of, wald_columns
from lmkit.inference.hypotheses import TestResult, wald_test
from lmkit.inference.sandwich import covariance_of
from lmkit.output.document import Printable, Section
from lmkit.output.tables import ReportTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class EventStudy(Printable):
    """The result of `event_study()`.

    Attributes:
        table: The columns of `coef_table`, for each period but the reference.
        average: The same for the mean effect over the treated rows from `start` on.
        pretrend: The test that every effect before `start` is zero.
        reference: The periods whose effect is zero by construction.
        start: The first period of the treatment.
    """

    table: ReportTable
    average: pd.Series
    pretrend: TestResult
    reference: list[Any]
    start: Any
    _periods: list[Any]
    _effect: str

    @public
    def plot(self, *, label: str | None = None, ax: Any = None) -> Figure:
        """Draw the effects and their intervals over time, with a line at the treatment.

        Several studies can share one `ax`, each under its `label`.
        """
        from lmkit.output.figures.canvas import figure_of
        from lmkit.output.figures.events import effects_in_time

        values = self.table[["estimate", "lower", "upper"]]
        values = pd.DataFrame(values).reindex(pd.Index(self._periods, name=self.table.index.name))
        values.loc[self.reference] = [0.0, math.nan, math.nan]
        how = self._effect, self.table.heading[0].rpartition(" and ")[2], label
        start = self._periods.index(self.start)
        return figure_of([lambda axes: effects_in_time(axes, values, start, *how)], ax, (6.4, 4.0))

    def _sections(self) -> Sequence[Section]:
        *body, notes = self.table._sections()
        mean = ReportTable([self.average], [f"From {self.start} on"]).headed(["Average effect"], [])
        test = [] if math.isnan(self.pretrend.statistic) else [self.pretrend.line()]
        return [*body, *mean._sections()[:-1], test, notes]


def event_terms(parts: Parts) -> list[Term]:
    """Those of an `i()` with a reference, or a `sunab()`, that are in no interaction."""
    terms = (t for t in parts.frame.design.terms if len(t.members) == 1 and t.variables[0].fixed)
    return [
        term
        for term in terms
        if len(term.columns) < len(term.variables[0].levels) or _cohorts(term)
    ]


def _cohorts(term: Term) -> bool:
    return term.label.startswith("sunab(")


def treated_rows(parts: Parts, term: Term) -> Array:
    """The weight of the rows that each of a term's columns is about. It is saved with the model."""
    variable = term.variables[0]

    def weights(block: Block) -> Array:
        prior = parts.prior(block)
        prior = prior * (block.read(variable.times.node) != 0) if variable.times else prior
        return np.bincount(block.read(variable.node), prior, len(variable.levels))

    def compute() -> Array:
        parts.frame.verify()
        return parts.frame.fold(weights) @ variable.contrasts.matrix

    return parts.cache.get(f"treated rows of {term.label}", compute, saved=True)


def event_study(
    parts: Parts, name: str | None, start: Any, level: float, choice: Choice
) -> EventStudy:
    """The effects of the term called `name`, or of the only one that there is."""
    check_between("level", level, 0, 1)
    own, term = parts.coefficients, _term(parts, name)
    covariance, places = covariance_of(parts, choice), own.of(term.columns)
    if len(places) != len(term.columns):
        raise parts.refusal("each class has effects of its own. Use coef_table()")
    periods, reference, of_columns = _periods(parts, term)
    start = _start(periods, reference, start, _cohorts(term))
    lost = np.isin(places, covariance.aliased)
    rows = treated_rows(parts, term) * ~lost
    shown = [period for period in periods if period not in reference]
    after = np.array([periods.index(period) >= periods.index(start) for period in shown])
    weights = np.array([[each == period for each in of_columns] for period in shown]) * rows
    weights = np.vstack([weights, weights[after].sum(axis=0)])
    known = weights.sum(axis=1) > 0
    matrix = np.zeros((len(weights), len(own.names)))
    matrix[np.ix_(known, places)] = weights[known] / weights[known].sum(axis=1, keepdims=True)
    errors, df = errors_of(parts, covariance, matrix @ covariance.root)
    values, errors = (np.where(known, each, np.nan) for each in (matrix @ own.values, errors))
    columns = pd.DataFrame(wald_columns(values, errors, df, level))
    if np.ndim(df_of(own, covariance)):
        columns.insert(3, "df", df)
    tested = matrix[:-1][~after & known[:-1]]
    pretrend = TestResult(math.nan, 0, math.nan, "", "")
    if len(tested):
        pretrend = wald_test(own, covariance, tested, np.zeros(len(tested)))
    notes = [f"The reference is {listing(reference)}, and the treatment starts at {start}."]
    unordered = isinstance(start, str) and len(periods) > 2 and not in_time_order(periods)
    if unordered and periods == sorted(periods, key=str.casefold):
        warn(said := LmkitWarning(_ALPHABETICAL))
        notes.append(str(said))
    if (lost & (treated_rows(parts, term) > 0)).any():
        warn(said := LmkitWarning(_UNANCHORED))
        notes.append(str(said))
    if len(tested) and math.isnan(pretrend.statistic):
        notes.append("The covariance cannot test so many earlier periods at once: it is singular.")
    index = pd.Index(shown, name=term.variables[0].stem.removesuffix("::"))
    heading = f"Event study, with {letter(df[known])} tests and {100 * level:g}% intervals"
    table = ReportTable(columns[:-1].set_axis(index))
    return EventStudy(
        table.headed([heading], [*notes, *covariance.notes, *parts.cautions]),
        columns.iloc[-1].rename("average"),
        replace(
            pretrend,
            _title="Test of no effect before the treatment",
            _symbol="Pre-trend " + pretrend._symbol,
        ),
        reference,
        start,
        periods,
        parts.model.response.text,
    )


_ALPHABETICAL = (
    "The periods are text, and are taken in alphabetical order. If that is not their order in "
    "time, the average and the pre-trend test are wrong: give them as numbers, as dates, or as a "
    "Categorical in that order."
)
_UNANCHORED = (
    "Some of the term's coefficients are aliased, so the others are measured from more than the "
    "reference, and may be no effects of the treatment. That happens when no unit is never "
    "treated, or a cohort has no row in the reference period. Add a second reference or controls "
    "that are never treated, or leave such a cohort out."
)


def _term(parts: Parts, name: str | None) -> Term:
    terms = event_terms(parts)
    if not terms:
        raise parts.refusal(
            "its formula needs a term such as i(period, treated, ref = -1) or sunab(cohort, period)"
        )
    wanted = "".join((name or "").split())
    found = [t for t in terms if wanted in ("", "".join(t.label.split()), t.variables[0].stem[:-2])]
    if len(found) != 1:
        raise LmkitError(f"Name one ⟦term⟧ of {listing(term.label for term in terms)}.")
    return found[0]


def _periods(parts: Parts, term: Term) -> tuple[list[Any], list[Any], list[Any]]:
    """All the periods in order, those that are references, and that of each column."""
    variable = term.variables[0]
    of_columns = [level.partition(COHORT)[0] for level in variable.contrasts.suffixes]
    levels = list(variable.levels)
    if _cohorts(term):
        references = parts.frame.memory.learnt[variable.node.text][1]
        periods = _numbers(sorted({*of_columns, *map(str, references)}, key=float))
        periods = list(dict.fromkeys(periods))
        return periods, [x for x in periods if x in references], _numbers(of_columns)
    if REFERENCE in levels and "::" in of_columns[0]:
        raise parts.refusal(f"'{term.label}' crosses two factors. Give the treatment as 0 and 1")
    periods = _numbers(levels)
    spelt = dict(zip(levels, periods))
    references = [spelt[level] for level in levels if level not in of_columns]
    if not isinstance(periods[0], str):
        # A period far outside the others, such as -1000, only marks the units that are untreated.
        shown = sorted(spelt[level] for level in of_columns)
        reach = max(shown[-1] - shown[0], 1)
        near = [x for x in references if shown[0] - reach <= x <= shown[-1] + reach]
        references = near or references
        periods = sorted([*shown, *references])
    else:
        periods = in_time_order(levels) or periods
    return periods, references, [spelt[level] for level in of_columns]


def _numbers(levels: Sequence[str]) -> list[Any]:
    """Levels as numbers, if all are."""
    values = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
    if values.isna().any():
        return list(levels)
    return [int(x) if math.isfinite(x) and x % 1 == 0 else float(x) for x in values]


def _start(periods: list[Any], reference: list[Any], given: Any, relative: bool) -> Any:
    """Period 0 where the periods count from the treatment, and else the one after the reference."""
    if given is not None:
        if given not in periods:
            raise LmkitError(
                f"⟦start⟧ must be one of the periods {listing(periods)}, not {given!r}."
            )
        return periods[periods.index(given)]
    relative = relative or (0 in periods and any(x < 0 for x in reference))
    inner = [
        at
        for at, x in enumerate(periods[:-1])
        if x in reference and periods[at + 1] not in reference
    ]
    later = (
        [x for x in periods if x >= 0] if relative else periods[inner[-1] + 1 :] if inner else []
    )
    if not later:
        raise LmkitError(
            "No period follows the reference. Name the first treated one with ⟦start⟧."
        )
    return later[0]
