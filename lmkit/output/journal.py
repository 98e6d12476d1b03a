"""How a journal's table writes its numbers, stars and names."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lmkit.errors import LmkitError, check_count
from lmkit.output import numbers
from lmkit.output.elements import Grid

_USUAL_STARS = (0.05, 0.01, 0.001)
# Between the members of an interaction. The pair in period::6 is part of a name.
_COLON = re.compile(r"(?<!:):(?!:)")


class Band(NamedTuple):
    """Rows that stand together between two rules, under any title."""

    rows: Sequence[Sequence[str]]
    title: str = ""


def grid_of(headings: Sequence[str], bands: Sequence[Band]) -> Grid:
    """One table, with a column for each model."""
    rows, rules, titles = list[Sequence[str]](), [], []
    for band in (band for band in bands if band.rows):
        rules.append(len(rows))
        if band.title:
            titles.append(len(rows))
            rows.append([band.title, *[""] * len(headings)])
        rows += band.rows
    sides = "l" + "r" * len(headings)
    return Grid(["", *headings], rows, sides, rules, overhang=True, titles=titles)


@dataclass(frozen=True)
class Style:
    """The user's choices. `stars` has the p-values under which there is one star, two and three."""

    digits: int | None
    stars: Sequence[float]
    labels: Mapping[str, str]

    @classmethod
    def of(cls, digits: int | None, stars: Any, labels: Any) -> Style:
        """From the user's arguments."""
        if digits is not None:
            check_count("digits", digits, 0)
        if not isinstance(labels := {} if labels is None else labels, Mapping):
            raise LmkitError('labels must be a dict of names and labels, such as {"wt": "Weight"}.')
        if isinstance(stars, bool) or stars is None:
            stars = _USUAL_STARS if stars else ()
        try:
            levels = sorted(np.array(stars, float, ndmin=1).tolist(), reverse=True)
            valid = len(set(levels)) == len(levels) <= 3 and all(0 < x < 1 for x in levels)
        except (TypeError, ValueError):
            valid = False
        if not valid:
            raise LmkitError(
                "stars must be True, False, or up to three different p-values, such as "
                f"[0.1, 0.05, 0.01], not {stars!r:.60}."
            )
        return cls(digits, levels, {str(name): str(label) for name, label in labels.items()})

    @property
    def legend(self) -> str:
        """What the brackets and the stars mean."""
        marks = [f"{'*' * count} p < {level:g}" for count, level in enumerate(self.stars, 1)]
        return f"Standard errors in parentheses. {', '.join(reversed(marks))}".strip()

    def label(self, *names: str) -> str:
        """That of the first of a row's names that has one, or else the last name.

        An interaction takes the labels of its members.
        """
        for name in filter(self.labels.__contains__, names):
            return self.labels[name]
        members = _COLON.split(names[-1])
        if self.labels.keys().isdisjoint(members):
            return names[-1]
        return " × ".join(self.labels.get(each, each) for each in members)

    def entry(self, estimate: float, error: float, p_value: float) -> tuple[str, str]:
        """A coefficient with its stars, and its standard error in brackets."""
        if math.isnan(estimate):
            return "NA", ""
        if math.isnan(error):
            return self.number(estimate, estimate), ""
        stars = "*" * sum(p_value < level for level in self.stars)
        # A standard error that is only rounding must not draw out the estimate's digits.
        unit = error if error > 1e-10 * abs(estimate) else estimate
        return self.number(estimate, unit) + stars, f"({self.number(error, error)})"

    def number(self, value: float, unit: float) -> str:
        """A value with enough decimal places to show `unit`."""
        if not math.isfinite(value):
            return numbers.number(value)
        places, significant = (3, 2) if self.digits is None else (self.digits, 1)
        sized = 0 < abs(unit) < math.inf
        needed = significant - 1 - math.floor(math.log10(abs(unit))) if sized else 0
        if value and (needed > places + 4 or abs(value) >= 1e10):
            return f"{value:.{max(places, 2)}e}"
        return f"{value:z.{max(places, needed if value else 0)}f}"

    def cell(self, value: Any, small: bool = True) -> str:
        """Any value. Unless it may be `small`, a number gets no more than the usual places."""
        if isinstance(value, bool | np.bool_):
            return "Yes" if value else "No"
        if isinstance(value, float | np.floating):
            return "" if math.isnan(value) else self.number(float(value), float(value) * small)
        return "" if value is None else str(value)
