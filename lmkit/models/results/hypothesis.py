"""The result of a statistical test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lmkit.output import numbers
from lmkit.output.document import Printable, Prose, Section, Title


@dataclass(frozen=True, repr=False)
class TestResult(Printable):
    """A test's statistic, its degrees of freedom (a pair for an F test) and its p-value."""

    statistic: float
    df: int | tuple[int, float]
    p_value: float
    _title: str
    _symbol: str
    _details: tuple[str, ...] = ()

    __test__ = False  # for pytest, which would take the name for a test class

    def _line(self) -> str:
        df = " and ".join(f"{round(df, 2):.12g}" for df in np.atleast_1d(self.df))
        p_value = numbers.p_values(np.array([self.p_value]), 4)[0]
        return f"{self._symbol}: {numbers.number(self.statistic)} on {df} DF,  p-value: {p_value}"

    def _sections(self) -> Sequence[Section]:
        details = (Prose(detail, 2) for detail in self._details)
        return [[Title(self._title), *details, self._line()]]
