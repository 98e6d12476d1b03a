"""The table of coefficients, their covariance, and their confidence intervals."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Coefficients, Parts
from lmkit.errors import LmkitError, check_choice
from lmkit.inference import tails
from lmkit.inference.choice import Choice, chosen
from lmkit.inference.sandwich import covariance_of
from lmkit.output.tables import ReportTable

_COLUMNS = pd.Index(["estimate", "std_error", "statistic", "p_value", "lower", "upper"])


def df_of(coefficients: Coefficients, covariance: Covariance, wald: bool = False) -> Any:
    """The degrees of freedom of tests under a covariance. They are infinite for z tests."""
    if covariance.df is not None:
        return covariance.df
    return coefficients.wald_df if wald or covariance.middle is not None else coefficients.df


def letter(df: Any) -> str:
    """The name of the statistic."""
    return "z" if np.all(df == math.inf) else "t"


def unfollowed(parts: Parts, what: str) -> list[str]:
    """A note that some results pass over the fit's own covariance, if it has one."""
    note = f"{what} rest on the model's covariance, and not on the one that the fitter was given."
    return [] if chosen(parts).plain else [note]


def wald_table(
    parts: Parts, covariance: Covariance, level: float = 0.95, exponentiate: bool = False
) -> ReportTable:
    """Each estimate b with its error s, the statistic b/s, and the limits b ± t·s."""
    own = parts.coefficients
    coef, errors, df = own.values.copy(), covariance.errors(), df_of(own, covariance)
    coef[covariance.aliased] = np.nan
    reach, statistic = tails.critical_value(level, df) * errors, coef / errors
    p_values = tails.two_sided(statistic, df)
    values = np.array([coef, errors, statistic, p_values, coef - reach, coef + reach])
    remarks = []
    if exponentiate:
        at = np.ix_(np.array([0, 4, 5]), np.setdiff1d(np.arange(len(coef)), own.unlogged))
        values[at] = np.exp(values[at])
        remarks.append("The estimates and limits are exponentiated; std_error is not.")
        remarks += [f"'{own.names[each]}' is left as it is." for each in own.unlogged]
    shown = slice(own.tabled)
    table = ReportTable(values.T[shown], own.names[shown].copy(), _COLUMNS.copy(), copy=False)
    if np.ndim(df):
        table.insert(3, "df", df)
    heading = f"{own.title}, with {letter(df)} tests and {100 * level:g}% intervals"
    return table.headed([heading], [*covariance.notes, *remarks, *parts.cautions])


def coef_table(parts: Parts, choice: Choice, level: float, exponentiate: bool) -> ReportTable:
    """The table under the user's choice of covariance. An ensemble stacks those of its members."""
    if not (members := parts.members):
        return wald_table(parts, covariance_of(parts, choice), level, exponentiate)
    tables = {
        title: coef_table(each, choice, level, exponentiate) for title, each in members.items()
    }
    stacked = pd.concat([table.add_prefix(f"{title}:", axis=0) for title, table in tables.items()])
    first = next(iter(tables.values()))
    own = [note for note in first.notes if note not in next(iter(members.values())).cautions]
    return ReportTable(stacked).headed(first.heading, [*own, *parts.cautions])


def vcov(parts: Parts, choice: Choice) -> pd.DataFrame:
    """The covariance matrix, labelled."""
    matrix, names = covariance_of(parts, choice).matrix(), parts.coefficients.names
    return pd.DataFrame(matrix, names.copy(), names.copy())


def confint(
    parts: Parts, choice: Choice, level: float, method: str | None, exponentiate: bool = False
) -> pd.DataFrame:
    """Profile-likelihood limits where the model has them and the covariance is its own."""
    check_choice("method", "wald" if method is None else method, ("profile", "wald"))
    if parts.members:
        if method == "profile":
            raise parts.refusal("each of its `models` has its own profile")
        return coef_table(parts, choice, level, exponentiate)[["lower", "upper"]]
    own, covariance = parts.coefficients, covariance_of(parts, choice)
    if method == "profile" and covariance.middle is not None:
        raise LmkitError(
            "A profile interval uses no covariance, so it cannot follow a robust or clustered one, "
            'be it the fit\'s own. Use ⟦method="wald"⟧, or for the profile pass ⟦vcov="model"⟧.'
        )
    limits: Array | None = None
    if own.profile and method != "wald" and covariance.middle is None:
        limits = own.profile(level, method == "profile")
    elif method == "profile":
        raise LmkitError(f'{parts.state.name} has only Wald intervals. Use ⟦method="wald"⟧.')
    if limits is None:
        reach = tails.critical_value(level, df_of(own, covariance, wald=True)) * covariance.errors()
        limits = np.column_stack([own.values - reach, own.values + reach])
    if exponentiate:
        logged = ~np.isin(np.arange(len(limits)), own.unlogged)
        limits = np.where(logged[:, None], np.exp(limits), limits)
    return pd.DataFrame(limits, own.names.copy(), ["lower", "upper"]).iloc[: own.tabled]
