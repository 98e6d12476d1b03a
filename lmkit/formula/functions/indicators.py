"""fixest's `i(f, x)` and `sunab(cohort, period)`: an indicator of each level but the references.

Each is a factor, which carries how it is to be coded. So its levels are those of the rows that are
used, and any number `x` multiplies its columns as in an interaction.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.columns import Dates, Factor, Logical, labelled_factor
from lmkit.data.labels import label_text
from lmkit.errors import DataError, FormulaError, listing
from lmkit.formula.contrasts import Coding
from lmkit.formula.parsing.syntax import Node
from lmkit.formula.values import (
    Learn,
    Value,
    factor_column,
    finite_vector,
    numeric_column,
    spellings,
)

REFERENCE, COHORT = "reference", ":cohort::"


@dataclass(frozen=True)
class Indicators:
    """Which levels get a column, and what the columns are called.

    Attributes:
        references: Those that get none, or None if the usual rule for a factor holds.
        keep: If there are any, the only ones that get a column.
        times: The number that multiplies them.
        unknown: For two factors, the values that were named but are levels of neither.
    """

    stem: str
    references: tuple[str, ...] | None
    keep: tuple[str, ...] = ()
    times: Node | None = None
    unknown: tuple[str, ...] = ()

    def absent(self, levels: Sequence[str]) -> list[str]:
        """The values in `ref` and `keep` that are none of these levels."""
        named = (*(self.references or ()), *self.keep, *self.unknown)
        return [each for each in named if each not in levels and each != REFERENCE]

    def has_column(self, level: str) -> bool:
        """Whether a level gets one."""
        return level not in (self.references or ()) and (level in self.keep or not self.keep)

    def coding(self, levels: Sequence[str], text: str) -> Coding:
        """The columns for the levels that occur."""
        references = self.references or ()
        if references and REFERENCE not in references and not {*references} & {*levels}:
            raise DataError(
                f"In '{text}', no row that is used has the reference {listing(references)}. "
                f"Choose one of {listing(levels)}."
            )
        if not any(chosen := list(map(self.has_column, levels))):
            raise DataError(f"'{text}' leaves no level with a column. Keep more of them.")
        return Coding(np.eye(len(levels))[:, chosen], tuple(filter(self.has_column, levels)))


def interacted(
    factor_var: Value,
    var: Value = None,
    ref: Value = None,
    keep: Value = None,
    ref2: Value = None,
    keep2: Value = None,
    *,
    nodes: Mapping[str, Node],
) -> Factor:
    """i(f), i(f, x) for a number x, and i(f, g) for a factor g."""
    if ref is None and isinstance(var, str | float | tuple):  # as in fixest, i(f, "a")
        var, ref = None, var
    factor = factor_column(factor_var)
    own = _indicators(f"{nodes['factor_var'].text}::", ref, keep)
    if isinstance(var, Factor):
        other = _indicators(f":{nodes['var'].text}::", ref2, keep2)

        def spelt(one: int, two: int) -> str:
            first, second = factor.levels[one], var.levels[two]
            chosen = own.has_column(first) and other.has_column(second)
            return first + other.stem + second if chosen else REFERENCE

        cells = _cells(factor.codes, var.codes, spelt, own.stem)
        usual = all(each is None for each in (ref, keep, ref2, keep2))
        named = (*own.absent(factor.levels), *other.absent(var.levels))
        coding = replace(cells.contrast, references=None if usual else (REFERENCE,), unknown=named)
        return replace(cells, contrast=coding)
    if ref2 is not None or keep2 is not None:
        raise FormulaError("ref2 and keep2 are for a second factor. Write it as factor(g).")
    if var is None:
        usual = ref is None and keep is None
        return replace(factor, contrast=replace(own, references=None) if usual else own)
    if np.isinf(values := numeric_column(var)).any():
        raise DataError(f"'{nodes['var'].text}' is infinite in some rows. Correct or drop them.")
    codes = np.where(np.isnan(values), -1, factor.codes).astype(factor.codes.dtype)
    return replace(factor, codes=codes, contrast=replace(own, times=nodes["var"]))


def _indicators(stem: str, ref: Value, keep: Value) -> Indicators:
    references = () if ref is None else spellings(ref, "ref")
    return Indicators(stem, tuple(references), () if keep is None else (*spellings(keep, "keep"),))


def _cells(
    first: Array, second: Array, spelt: Callable[[int, int], str | None], stem: str
) -> Factor:
    """A level for each pair of codes that occurs, in their order. `spelt` gives None for a gap."""
    width = int(second.max(initial=0)) + 1
    places = np.where((first < 0) | (second < 0), -1, first.astype(np.int64) * width + second)
    codes, cells = pd.factorize(places, sort=True)
    names = [None if cell < 0 else spelt(*divmod(cell, width)) for cell in cells.tolist()]
    levels = list(dict.fromkeys([REFERENCE, *filter(None, names)]))
    lookup = pd.Index(levels, dtype=object).get_indexer(pd.Index(names, dtype=object))
    return replace(labelled_factor(lookup[codes], levels), contrast=Indicators(stem, (REFERENCE,)))


def sunab(
    cohort: Value,
    period: Value,
    ref_c: Value = None,
    ref_p: Value = -1.0,
    *,
    nodes: Mapping[str, Node],
    learn: Learn[Any],
) -> Factor:
    """An indicator of each cohort in each period since its treatment (Sun and Abraham, 2021)."""
    if any(isinstance(each, Factor | Logical | Dates) for each in (cohort, period)):
        raise DataError("the cohort and the period must be numbers, such as years. Convert them.")
    cohorts, periods = numeric_column(cohort), numeric_column(period)

    def pairs() -> list[tuple[float, float]]:
        both = pd.DataFrame({"cohort": cohorts, "period": periods}).dropna().drop_duplicates()
        return list(both.itertuples(index=False, name=None))

    known = learn(_classified, pairs)
    since = periods if known["relative"] else periods - cohorts
    controls = [*known["never"], *([] if ref_c is None else finite_vector(ref_c, "ref.c"))]
    references = learn(lambda _: finite_vector(ref_p, "ref.p"), list)
    # The controls' periods since a treatment mean nothing, and may be infinite.
    since = np.where(np.isin(cohorts, controls) & ~np.isnan(periods), references[0], since)
    (first, times), (second, starts) = (pd.factorize(x, sort=True) for x in (since, cohorts))

    def spelt(one: int, two: int) -> str | None:
        if starts[two] in known["always"]:
            return None
        level = f"{label_text(times[one])}{COHORT}{label_text(starts[two])}"
        return REFERENCE if times[one] in references else level

    return _cells(first, second, spelt, f"{nodes['period'].text}::")


def _classified(pairs: list[tuple[float, float]]) -> dict[str, Any]:
    """The cohorts that are never and always treated, by fixest's rules."""
    seen = pd.DataFrame(pairs, columns=["cohort", "period"])
    periods, ends = set(seen["period"]), seen.groupby("cohort")["period"].agg(["min", "max"])
    relative = bool(0 in periods and min(periods) < 0 < max(periods))
    starts = 0.0 if relative else ends.index
    never = ends["max"] < 0 if relative else ~ends.index.isin(periods)
    # A cohort of 0 is how Stata's commands mark those that are never treated.
    doubtful = never & (not relative) & (ends.index != 0) & (ends.index < max(periods, default=0))
    return {
        "relative": relative,
        "never": ends.index[never].tolist(),
        "doubtful": ends.index[doubtful].tolist(),
        "always": ends.index[(ends["min"] >= starts) & ~never].tolist(),
    }


def cohort_remarks(text: str, known: dict[str, Any]) -> tuple[list[str], list[str]]:
    """What `sunab` did with the cohorts: the notes, and the warnings."""
    never, doubtful, always = (
        listing(map(label_text, known[kind])) for kind in ("never", "doubtful", "always")
    )
    controls = (
        f"the controls are the cohorts that are never treated in the data: {never}."
        if known["never"]
        else "no cohort is never treated, so only those in ref.c can be controls."
    )
    read = " Its period is taken to count from the treatment." if known["relative"] else ""
    warnings = {
        "always": f"The cohorts {always} are always treated, so '{text}' dropped their rows, "
        "which count as missing. Leave them out of the table to silence this.",
        "doubtful": f"The cohorts {doubtful} are not among the periods, so as in fixest '{text}' "
        "takes them as never treated, though their time is not after the last period. If they "
        "were treated, leave them out, or give them the first period in which they were.",
    }
    notes = [f"In '{text}', {controls}{read} event_study() averages over the cohorts."]
    return notes, [warning for kind, warning in warnings.items() if known[kind]]
