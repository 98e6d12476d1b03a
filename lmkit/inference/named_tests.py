"""The tests between submodels that R calls "Chisq" or "LRT", "F" and "Rao".

Each takes the fall D in the deviance that df columns bring, as F = D/(df·φ) or χ² = D/φ. A model's
own test is F where the dispersion φ is estimated. R's anova takes φ from Pearson's statistic in the
largest model. Its drop1 and add1 divide F by the larger model's mean deviance instead, and give a
normal model's χ² as its exact likelihood ratio.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.core.parts import Comparisons, Parts
from lmkit.errors import LmkitError, check_choice
from lmkit.fitting.least_squares.subsets import Submodels
from lmkit.inference import tails
from lmkit.inference.coefficients import unfollowed

RATIOS, SCORES = ("Chisq", "LRT"), ("Rao", "score")
# For each kind of comparison: the title, and the names of a change and of what is left.
WORDS = {
    "squares": ("Analysis of variance", "sum_sq", "rss"),
    "deviance": ("Analysis of deviance", "deviance", "residual_deviance"),
    "wald": ("Wald tests", "", ""),
    "score": ("Score tests", "", ""),
}


def check_test(test: str | None) -> None:
    """Refuse a name that is no test."""
    if test is not None:
        check_choice("test", test, (*RATIOS, "F", *SCORES))


def compared(parts: Parts, test: str | None) -> Comparisons:
    """The model's comparisons, under a named test or else its own."""
    check_test(test)
    own = parts.comparisons
    if test in SCORES:
        return _scored(parts)
    if test == "LRT" and own.kind == "wald":
        remedy = "Use drop1(), or anova(small, large)" if likelihood_of(parts) else "It has none"
        raise LmkitError(
            f"This table of a fit by {parts.state.name} has Wald tests, and no likelihood ratios. "
            f"{remedy}. For Wald's, leave out ⟦test⟧."
        )
    if test == "F" and not own.f_test and own.kind != "wald":
        if not (parts.regression and parts.predictor.family) or parts.has("random"):
            raise no_f_test(f"A fit by {parts.state.name} has")
        note = (
            "The family's dispersion is known, so an F test does not suit it. Use a quasi family."
        )
        own = replace(own, notes=(*own.notes, note))
    return own if test is None else replace(own, f_test=test == "F")


def no_f_test(subject: str) -> LmkitError:
    """The error for an F test where only likelihoods are compared."""
    return LmkitError(
        f'{subject} no F test, as there is no dispersion to divide by. Use ⟦test="LRT"⟧.'
    )


def _scored(parts: Parts) -> Comparisons:
    own = parts.comparisons
    # A quadratic likelihood's score statistic is the fall in its sum of squares.
    if (scored := own.submodels if own.kind == "squares" else own.scored) is None:
        raise LmkitError(
            f"This fit by {parts.state.name} has no score test, which needs a likelihood with no "
            "penalty, as lm has, or glm without ⟦firth=True⟧. Leave out ⟦test⟧."
        )
    return replace(
        own, submodels=scored, kind="score", f_test=False, criterion=None, deviance=math.nan
    )


def own_submodels(parts: Parts, test: str | None = None) -> Submodels:
    """The submodels of the design that was fitted."""
    found = compared(parts, test).submodels(parts.frame.design)
    assert found is not None
    return found


def likelihood_of(parts: Parts) -> str:
    """What is the same for two fits whose likelihoods can be compared, or else nothing."""
    return parts.criteria.likelihood if parts.has("criteria") else ""


def pooled_tests(parts: Parts, own: Comparisons, df: Array, fall: Array) -> dict[str, Array]:
    """The tests of R's anova, at the dispersion of the fit. A known one has infinite df."""
    known = own.kind == "deviance" and not parts.comparisons.f_test
    return _tests(own.f_test, df, fall / own.dispersion, math.inf if known else own.df_residual)


def single_tests(
    parts: Parts, own: Comparisons, df: Array, fall: Array, left: Any, df_left: Any
) -> dict[str, Array]:
    """The tests of R's drop1 and add1, where the larger model has `left` on `df_left`."""
    scaled = fall / own.dispersion
    if own.criterion and own.f_test:
        scaled = fall / np.divide(left, df_left)
    elif own.criterion and (own.kind == "squares" or _gaussian(parts)):
        scaled = parts.state.count * np.log1p(fall / left)
    return _tests(own.f_test, df, scaled, df_left)


def ratio_tests(df: Array, rise: Array) -> dict[str, Array]:
    """The tests of a rise in -2 log L."""
    return _tests(False, df, rise, math.inf)


def _gaussian(parts: Parts) -> bool:
    family = parts.predictor.family if parts.regression else None
    return family is not None and family.name == "gaussian"


def _tests(f_test: bool, df: Array, scaled: Array, denominator: Any) -> dict[str, Array]:
    chi_squared = np.where(df > 0, scaled, np.nan)
    statistic = chi_squared / df if f_test else chi_squared
    if f_test and np.all(np.isfinite(denominator)):
        return {"statistic": statistic, "p_value": tails.f_tail(statistic, df, denominator)}
    return {"statistic": statistic, "p_value": tails.chi_squared_tail(chi_squared, df)}


def as_columns(changes: Sequence[Sequence[float]]) -> tuple[Array, Array]:
    """The df and the falls of some changes."""
    return np.array([c[0] for c in changes], int), np.array([c[1] for c in changes], float)


def model_line(parts: Parts, number: str = "") -> str:
    """The line of a heading that gives the formula."""
    return f"Model{number}: {parts.model.terms.formula.text}"


def notes_of(parts: Parts, own: Comparisons, *more: str) -> list[str]:
    """What stands under a table of these tests."""
    usual = "" if own.f_test else " (likelihood ratio)"
    source = {"wald": " (Wald)", "score": " (Rao's score)"}.get(own.kind, usual)
    return [
        f"The statistic is {'F' if own.f_test else 'chi-squared'}{source}.",
        *unfollowed(parts, "These tests"),
        *parts.cautions,
        *more,
    ]
