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
    *("family", "link", "dispersion", "null_deviance", "df_null", "theta"),
    *("penalty", "edf", "gcv", "tau", "psi", "df", "classes", "priors"),
)


def as_json(command: str, fit: Any, summary: Any, covariance: Mapping[str, Any]) -> str:
    """The whole of a fit."""
    document = {
        "version": _VERSION,
        "model": command,
        "call": summary.call,
        "formula": fit.formula,
        "coefficients": coefficients(fit, covariance).to_dict("records"),
        "statistics": _statistics(fit, covariance),
        "notes": summary.notes,
    }
    return json.dumps(plain(document), indent=2, allow_nan=False) + "\n"


def as_csv(table: pd.DataFrame, header: bool = True) -> str:
    """A table, without its index, in which no text can run as a spreadsheet's formula."""
    text = io.StringIO()
    write_csv(table, text, index=False, header=header)
    return text.getvalue()


def coefficients(fit: Any, covariance: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each coefficient; for a classifier, for each class and coefficient."""
    if not hasattr(type(fit), "classes"):
        return pd.DataFrame(fit.coef_table(**covariance))[_COLUMNS].reset_index(names="term")
    wide = fit.means if isinstance(fit, lmkit.DiscriminantFit) else fit.coef
    if isinstance(fit, lmkit.OneVsOneFit):
        labels = [(event, other, term) for other, event in wide.index for term in wide.columns]
        table = pd.DataFrame(labels, columns=["class", "against", "term"])
    else:
        labels = [(label, term) for label in wide.index for term in wide.columns]
        table = pd.DataFrame(labels, columns=["class", "term"])
    table[_COLUMNS] = np.nan
    if isinstance(fit, lmkit.MultinomialFit):
        table[_COLUMNS] = fit.coef_table()[_COLUMNS].to_numpy()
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


def _statistics(fit: Any, covariance: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name in (name for name in (*_STATISTICS, "f_test") if hasattr(type(fit), name)):
        try:
            found[name] = _f_test(fit, covariance) if name == "f_test" else getattr(fit, name)
        except lmkit.LmkitError:  # it does not exist for this fit, or needs rows that are gone
            found[name] = None
    return found


def _f_test(fit: Any, covariance: Mapping[str, Any]) -> dict[str, Any] | None:
    """The summary's test of all the slopes, which follows the choice of covariance."""
    slopes = fit.coef.notna().to_numpy() & (fit.coef.index != "(Intercept)")
    if not slopes.any():
        return None
    robust = covariance and covariance != {"vcov": "model"}
    test = fit.test(np.eye(len(slopes))[slopes], **covariance) if robust else fit.f_test
    return {"statistic": test.statistic, "df": test.df, "p_value": test.p_value}
