"""A fit as JSON or CSV, for other programs. docs/command.md promises their shape."""

from __future__ import annotations

import io
import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import lmkit
from lmkit.output.spreadsheet import write_csv

_VERSION = 1
_COLUMNS = ["estimate", "std_error", "statistic", "p_value", "lower", "upper"]
# A model gives those that it has.
_STATISTICS = (
    *("nobs", "rank", "df_residual", "aliased", "method", "converged", "iterations"),
    *("sigma", "r_squared", "adj_r_squared", "deviance", "loglik", "aic", "bic"),
    *("family", "link", "dispersion", "null_deviance", "df_null", "theta", "power"),
    *("penalty", "edf", "gcv", "tau", "psi", "df", "classes", "priors"),
    *("mixing", "kept", "components"),
)


def as_json(command: str, fit: Any, summary: Any) -> str:
    """The whole of a fit."""
    document = {
        "version": _VERSION,
        "model": command,
        "call": summary.call,
        "formula": fit.formula,
        "coefficients": coefficients(fit, summary).to_dict("records"),
        "statistics": _statistics(fit, summary),
        "notes": summary.notes,
    }
    if hasattr(fit, "smooths"):
        document["smooths"] = fit.smooths().reset_index(names="term").to_dict("records")
    return json.dumps(plain(document), indent=2, allow_nan=False) + "\n"


def as_csv(table: pd.DataFrame, header: bool = True) -> str:
    """A table, without its index, in which no text can run as a spreadsheet's formula."""
    text = io.StringIO()
    write_csv(table, text, index=False, header=header)
    return text.getvalue()


def coefficients(fit: Any, summary: Any) -> pd.DataFrame:
    """A row for each coefficient; for a classifier, for each class and coefficient."""
    tested = hasattr(summary, "coefficients")
    if not hasattr(fit, "classes") or (tested and fit.coef.ndim == 1):
        table = pd.DataFrame(summary.coefficients).reindex(columns=_COLUMNS)
        return table.reset_index(names="term")
    wide = fit.coef if tested else fit.means
    if wide.index.nlevels == 2:
        labels = [(event, other, term) for other, event in wide.index for term in wide.columns]
        table = pd.DataFrame(labels, columns=["class", "against", "term"])
    else:
        labels = [(label, term) for label in wide.index for term in wide.columns]
        table = pd.DataFrame(labels, columns=["class", "term"])
    table[_COLUMNS] = summary.coefficients[_COLUMNS].to_numpy() if tested else np.nan
    return table.assign(estimate=wide.to_numpy().ravel())


def plain(value: Any) -> Any:
    """A value in JSON's own types, with None for a number that it cannot hold."""
    if isinstance(value, np.generic | np.ndarray | pd.Series):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if value is None or value is pd.NA or (isinstance(value, float) and not math.isfinite(value)):
        return None
    return value if isinstance(value, int | float | str) else str(value)


def _statistics(fit: Any, summary: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name in _STATISTICS:
        try:
            found[name] = getattr(fit, name)
        except AttributeError:  # the model has no such thing
            continue
        except lmkit.LmkitError:  # it needs rows that are gone
            found[name] = None
    if test := getattr(summary, "f_test", None):
        numbers = {"statistic": test.statistic, "df": test.df, "p_value": test.p_value}
        found["f_test"] = numbers if test.df[0] else None
    return found
