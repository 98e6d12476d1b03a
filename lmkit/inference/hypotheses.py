"""Wald's test of Rβ = r, by the statistic m'(R V R')⁻¹m of the misses m = Rβ - r."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from lmkit.arrays import Array, ignore_float_errors, lengths
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Coefficients, Parts
from lmkit.design.columns import INTERCEPT
from lmkit.errors import DataError, FitError, LmkitError, listing
from lmkit.inference import tails
from lmkit.inference.choice import Choice
from lmkit.inference.coefficients import df_of
from lmkit.inference.denominators import denominator
from lmkit.inference.restrictions import restrictions
from lmkit.inference.sandwich import covariance_of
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

    def line(self) -> str:
        """The test in one line, as R's summary has it."""
        df = " and ".join(f"{round(df, 2):.12g}" for df in np.atleast_1d(self.df))
        p_value = numbers.p_values(np.array([self.p_value]), 4)[0]
        return f"{self._symbol}: {numbers.number(self.statistic)} on {df} DF,  p-value: {p_value}"

    def _sections(self) -> Sequence[Section]:
        details = (Prose(detail, 2) for detail in self._details)
        return [[Title(self._title), *details, self.line()]]


def linear_test(parts: Parts, hypotheses: Any, rhs: Any, choice: Choice) -> TestResult:
    """The test of the user's hypotheses."""
    own, covariance = parts.coefficients, covariance_of(parts, choice)
    matrix, target, shown = restrictions(_spelt_out(parts, hypotheses), rhs, list(own.names))
    if involved := own.names[covariance.aliased][
        matrix[:, covariance.aliased].any(axis=0)
    ].tolist():
        raise LmkitError(f"{listing(involved)} cannot be tested, being aliased. Leave it out.")
    # Ridge gives more coefficients than its covariance has dimensions.
    singular = covariance.root.shape[1] + len(covariance.aliased) < len(own.names)
    scaled = matrix @ covariance.root if singular else matrix * covariance.units
    sizes = lengths(scaled, axis=1)
    if not sizes.all() or np.linalg.matrix_rank(scaled / sizes[:, None]) < len(matrix):
        raise LmkitError(
            "One of the hypotheses is empty, follows from the others or contradicts them. "
            "Leave it out."
        )
    result = wald_test(own, covariance, matrix, target)
    if math.isnan(result.statistic) and covariance.middle is not None:
        raise FitError(
            "This covariance cannot support the test: it is singular in the directions tested, "
            "as with fewer clusters than hypotheses. Test fewer at once, or choose another."
        )
    return replace(result, _details=(*shown, *covariance.notes, *parts.cautions))


def _spelt_out(parts: Parts, hypotheses: Any) -> Any:
    """The name of a term stands for each of its coefficients that is not aliased.

    The variables of an interaction may come in any order.
    """
    texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
    if not (isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts)):
        return hypotheses
    own, known = parts.coefficients, ~np.isnan(parts.estimates)
    smooths = {term.label for term in parts.frame.design.terms if term.variables[0].smooth}
    if penalised := smooths.intersection(map(str.strip, texts)):
        raise LmkitError(
            f"Wald's test of {listing(sorted(penalised))} would ignore its penalty. Use smooths(), "
            "or anova() with a fit that lacks it."
        )
    terms = {term.label: own.of(term.columns) for term in parts.frame.design.terms}
    terms |= own.terms
    spelt = {label: list(own.names[at[known[at]]]) for label, at in terms.items()}
    prefixes = [name.removesuffix(INTERCEPT) for name in own.names if name.endswith(INTERCEPT)]

    def unordered(label: str) -> tuple[str, ...]:
        prefix = max(filter(label.startswith, prefixes if own.terms else ()), key=len, default="")
        return prefix, *sorted(label.removeprefix(prefix).replace(" ", "").split(":"))

    # A coefficient's own name comes first: "b:a" may be that of a in the class b.
    reordered = {unordered(label): names for label, names in spelt.items() if ":" in label}
    spelt = {name: [name] for name in own.names} | spelt
    return [
        each
        for text in map(str.strip, texts)
        for each in spelt.get(text) or reordered.get(unordered(text)) or [text]
    ]


@ignore_float_errors
def overall_test(parts: Parts, covariance: Covariance | None = None) -> TestResult:
    """The test that every coefficient but the intercept is zero."""
    own = parts.squares
    if covariance and covariance.middle is not None and own.slopes > 0:
        matrix = np.eye(len(covariance.root))[parts.state.factor.kept[-own.slopes :]]
        return wald_test(parts.coefficients, covariance, matrix, np.zeros(own.slopes))
    statistic = float(
        np.square(own.explained / np.float64(parts.state.estimate.sigma)) / own.slopes
    )
    p_value = float(tails.f_tail(statistic, own.slopes, own.df))
    return TestResult(
        statistic, (own.slopes, own.df), p_value, "F test of all the terms", "F-statistic"
    )


def contrast_df(covariance: Covariance, axes: Array) -> float:
    """The degrees of freedom of one contrast, or under CR2 of some, given as columns of root'R'."""
    if covariance.variations is not None:
        return float(covariance.satterthwaite_df(axes.T)[0])
    if covariance.satterthwaite:
        return covariance.satterthwaite(np.linalg.qr(axes)[0])
    if axes.shape[1] == 1:
        directions = covariance.root / covariance.units[:, None]
        for at in np.flatnonzero(abs(directions @ axes[:, 0]) > (1 - 1e-14) * lengths(axes[:, 0])):
            return float(np.asarray(covariance.df)[at])
    raise DataError(
        "A saved CR2 covariance has degrees of freedom only for single coefficients. For "
        'combinations of them, refit from the rows, or save with ⟦vcov="HC2"⟧ and the clusters.'
    )


def wald_test(
    own: Coefficients, covariance: Covariance, matrix: Array, target: Array
) -> TestResult:
    """The statistic is NaN if the covariance cannot support it."""
    title, df, freedom = "Linear hypothesis test", len(matrix), df_of(own, covariance, wald=True)
    axes, triangle = linalg.qr((matrix @ covariance.root).T, mode="economic", check_finite=False)
    misses = matrix @ own.values - target
    whitened = (
        linalg.solve_triangular(triangle, misses, trans="T", check_finite=False) / covariance.scale
    )
    statistic, middle = float(whitened @ whitened), covariance.middle
    if middle is not None:
        statistic = math.nan
        if np.isfinite(middle).all() and not covariance.hanging(axes.T).any():
            variances, rotation = np.linalg.eigh(axes.T @ middle @ axes)
            if variances[0] > max(1e-12 * abs(middle).max(), covariance.floor):
                statistic = float(np.sum((whitened @ rotation) ** 2 / variances))
    if covariance.variations is not None:
        freedom, multiplier = denominator(covariance, axes, triangle)
        statistic *= multiplier
    elif np.ndim(freedom):  # Hotelling's T², as clubSandwich's "HTZ"
        eta = math.nan if math.isnan(statistic) else contrast_df(covariance, axes)
        freedom = eta - df + 1
        statistic *= freedom / eta if freedom > 0 else math.nan
    elif freedom == math.inf:
        return TestResult(
            statistic, df, float(tails.chi_squared_tail(statistic, df)), title, "Chi-squared"
        )
    p_value = float(tails.f_tail(statistic / df, df, freedom))
    return TestResult(statistic / df, (df, freedom), p_value, title, "F-statistic")
