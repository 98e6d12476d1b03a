"""Wald's test that the means or effects in each family are all equal."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from lmkit.arrays import Array, lengths
from lmkit.errors import LmkitWarning, listing, warn
from lmkit.inference.coefficients import df_of
from lmkit.inference.estimates import labelled
from lmkit.inference.hypotheses import TestResult, contrast_df, wald_test
from lmkit.margins.averages import Means
from lmkit.margins.contrasts import families_of
from lmkit.margins.weights import Scheme
from lmkit.output.tables import ReportTable


def joint_tests(means: Means, interaction: bool) -> ReportTable:
    """A row for each level of `by`, and each class."""
    families = families_of(means, Scheme.of("control", interaction, False, means.terms))
    if partly := bool(np.isnan(families.values).any()):  # it may be the control that is unknown
        families = families_of(means, Scheme.of("pairwise", interaction, False, means.terms))
    rows, firsts = [], []
    for family in filter(len, families.rows):
        firsts.append(family[0])
        kept = family[_independent(families.gradients[family])]
        if not len(kept):
            rows.append((0, math.nan, math.nan, math.nan))
            continue
        test = _test(means, families.values[kept], families.gradients[kept])
        denominator = test.df[1] if isinstance(test.df, tuple) else math.nan
        rows.append((len(kept), denominator, test.statistic, test.p_value))
    df, df_residual, statistics, p_values = map(np.array, zip(*rows))
    normal = np.all(df_of(means.scale.parts.coefficients, means.covariance) == math.inf)
    notes = [f"The statistic is Wald's {'chi-squared' if normal else 'F'}."]
    if partly:
        notes.append("Only the contrasts that the data can determine are tested.")
    if not df.all():
        notes.append("Where no contrast depends on the coefficients, there is no test.")
    if np.isnan(statistics[df > 0]).any():
        notes.append(
            "This covariance cannot support a test that is NaN: it is singular in the directions "
            "tested, as with fewer clusters than contrasts. Test fewer at once, or choose another."
        )
        warn(LmkitWarning(notes[-1]))
    columns = {"df": df} if normal else {"df": df, "df_residual": df_residual.astype(float)}
    columns |= {"statistic": statistics, "p_value": p_values}
    claim = "interaction of" if interaction else "difference by"
    return ReportTable(labelled(families.keys.iloc[firsts], columns)).headed(
        [f"Joint tests of no {claim} {listing(means.terms)} in {means.subject}"],
        [*notes, *means.notes],
    )


def _independent(gradients: Array) -> Array:
    """The places of some rows that span them all. Three means on a line have one difference."""
    moving = np.flatnonzero(sizes := lengths(gradients, axis=1))
    if not len(moving):
        return moving
    r, order = linalg.qr(gradients[moving].T / sizes[moving], mode="r", pivoting=True)
    return np.sort(moving[order[: np.count_nonzero(abs(r.diagonal()) > 1e-7)]])


def _test(means: Means, values: Array, gradients: Array) -> TestResult:
    """The contrasts are taken as further coefficients, whose rows of the root are the gradients."""
    own, covariance, count = means.scale.parts.coefficients, means.covariance, len(values)
    longer = replace(
        covariance,
        root=np.vstack([covariance.root, gradients]),
        satterthwaite=covariance.satterthwaite or partial(contrast_df, covariance),
    )
    # The degrees of freedom are those of the t tests, so that the test of one contrast is its own.
    own = replace(own, values=np.append(own.values, values), wald_df=df_of(own, covariance))
    matrix = np.eye(count, len(own.values), len(covariance.root))
    return wald_test(own, longer, matrix, np.zeros(count))
