"""The tests of an instrumental-variables fit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from lmkit.core.parts import Parts
from lmkit.errors import LmkitWarning
from lmkit.inference import tails
from lmkit.inference.hypotheses import TestResult
from lmkit.output.document import Section
from lmkit.output.tables import ReportTable

# Staiger and Stock's (1997) rule of thumb for the first-stage F.
_WEAK = 10.0
_NOTE = "The tests of the instruments take the errors to be independent, with one variance."


def _results(parts: Parts) -> dict[str, TestResult]:
    found = {}
    for name, (statistic, df, left) in parts.state.details.get("instrument_tests", {}).items():
        if math.isnan(left):
            p_value = float(tails.chi_squared_tail(statistic, df))
            found[name] = TestResult(statistic, int(df), p_value, name, name)
        else:
            p_value = float(tails.f_tail(statistic, df, left))
            symbol = name.replace("Weak instruments", "First-stage F")
            found[name] = TestResult(statistic, (int(df), int(left)), p_value, name, symbol)
    return found


def instrument_tests(parts: Parts) -> ReportTable:
    """A row for each test. Sargan's is NaN unless there are instruments to spare."""
    if not (results := _results(parts)):
        raise parts.refusal("it has no instruments")
    saved = parts.state.details["instrument_tests"]
    rows = [(int(saved[k][1]), saved[k][2], t.statistic, t.p_value) for k, t in results.items()]
    table = ReportTable(rows, list(results), ["df", "df_residual", "statistic", "p_value"])
    heading = ["Tests of the instruments", f"Model: {parts.model.terms.formula.text}"]
    return table.headed(heading, [_NOTE, *parts.cautions])


def sections(parts: Parts) -> list[Section]:
    """The tests as a summary has them."""
    lines = [test.line() for test in _results(parts).values() if test.df]
    return [["Tests of the instruments, for independent errors:", *lines]] if lines else []


def weak(details: Mapping[str, Any]) -> list[LmkitWarning]:
    """A warning for each endogenous column that its instruments hardly move."""
    tests = details.get("instrument_tests", {}).values()
    return [
        LmkitWarning(
            f"The instruments for '{name}' are weak: the first-stage F is {statistic:.3g}, under "
            f"{_WEAK:g}. The estimate may be biased and its interval too narrow. Find stronger "
            "instruments, or drop the weakest."
        )
        for name, (statistic, *_) in zip(details.get("endogenous", ()), tests)
        if statistic < _WEAK
    ]
