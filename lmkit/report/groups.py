"""The checks of a mixed model: of its rows given their groups, and of the groups themselves."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import stats

from lmkit.errors import listing
from lmkit.inference.influence import influence as influence_of
from lmkit.inference.variance_components import standardized_effects
from lmkit.report import trends
from lmkit.report.distribution import thinned
from lmkit.report.evidence import Evidence
from lmkit.report.findings import LEVEL, Finding, chance

# With fewer groups than this, a variance is known to no better than a factor of about ten.
_FEW_GROUPS = 5


def checks(evidence: Evidence) -> list[Callable[[Evidence], Finding | None]]:
    """Those that apply. Most of `lm`'s do not, as they take the fit to be a projection."""
    if evidence.family in ("binomial", "poisson"):
        return [groups, effects, dispersion]
    return [groups, effects] if evidence.family else [groups, effects, trends.variance, residuals]


def groups(evidence: Evidence) -> Finding:
    """Are there enough groups to estimate a variance from?"""
    sizes = {each.groups.label: len(each.groups.cells) for each in evidence.parts.random.groupings}
    statistic = f"There are {listing(f'{size:,} of {label}' for label, size in sizes.items())}."
    statistic = statistic.replace("'", "")
    if not (few := [label for label, size in sizes.items() if size < _FEW_GROUPS]):
        return Finding("groups", "There are enough groups to estimate the variances", statistic)
    meaning = "A variance is then little more than a guess, and so are the errors that rest on it."
    advice = "Take so few groups as fixed effects, or see variance_components(level=0.95)."
    return Finding(
        "groups", f"{listing(few)} has very few groups", statistic, True, meaning, advice
    )


def effects(evidence: Evidence) -> Finding | None:
    """Shapiro and Wilk's test of each column's standardized modes, with Bonferroni's allowance."""
    tests = {
        f"{name} | {label}": (stats.shapiro(thinned(values)).pvalue, values)
        for label, table in standardized_effects(evidence.parts).items()
        for name, column in table.items()
        if len(values := column.dropna().to_numpy()) >= 8 and np.ptp(values) > 1e-8
    }
    if not tests:
        return None
    name = min(tests, key=lambda each: tests[each][0])
    p_value, values = len(tests) * tests[name][0], tests[name][1]
    skewness, kurtosis = stats.skew(values), stats.kurtosis(values)
    statistic = (
        f"The least normal are those of '{name}': Shapiro-Wilk {chance(p_value)}, skewness "
        f"{skewness:.2f} and excess kurtosis {kurtosis:.2f}."
    )
    # The modes of a few counts are skewed even when the effects are normal.
    if not (
        p_value < LEVEL and (kurtosis >= 1.5 or (abs(skewness) >= 0.5 and not evidence.family))
    ):
        return Finding("effects", "The random effects are not clearly far from normal", statistic)
    meaning = (
        "The fixed effects suffer little from that, but intervals for a new group and for the "
        "variances will mislead."
    )
    advice = (
        'See plot_random("qq") for the groups at fault, and look for a term that sets them apart.'
    )
    return Finding("effects", "The random effects are not normal", statistic, True, meaning, advice)


def dispersion(evidence: Evidence) -> Finding | None:
    """Do counts vary more than the family allows, once the groups are allowed for?"""
    parts, measures = evidence.parts, influence_of(evidence.parts)
    if parts.predictor.binomial and not (evidence.rows.weights > evidence.copies).any():
        return None
    df = float(np.nansum(measures.freedom))
    ratio = float(np.sum(np.square(measures.pearson) / evidence.copies)) / df
    p_value = stats.chi2.sf(ratio * df, df)
    statistic = (
        f"By Pearson's residuals the variance is {ratio:.3g} times what the {evidence.family} "
        f"family allows, {chance(p_value)}."
    )
    if not (p_value < LEVEL and ratio >= 1.25):
        return Finding("dispersion", "No clear overdispersion", statistic)
    other = ', or refit with family="negative_binomial"' * (evidence.family == "poisson")
    meaning = "They vary more than the model allows, so the standard errors are too small."
    advice = f"Add a random effect for each row{other}."
    return Finding("dispersion", "The counts are overdispersed", statistic, True, meaning, advice)


def residuals(evidence: Evidence) -> Finding | None:
    """Are the rows' standardized residuals normal, and is any far out?"""
    values = influence_of(evidence.parts).standardized()
    worst, finite = int(np.nanargmax(abs(values))), values[np.isfinite(values)]
    if len(finite) < 8 or np.ptp(finite) < 1e-8:
        return None
    test, skewness, kurtosis = (
        stats.shapiro(thinned(finite)),
        stats.skew(finite),
        stats.kurtosis(finite),
    )
    statistic = (
        f"Shapiro-Wilk W = {test.statistic:.3f}, {chance(test.pvalue)}. Skewness {skewness:.2f} "
        f"and excess kurtosis {kurtosis:.2f}. The largest standardized residual is "
        f"{values[worst]:.3g}, in row '{evidence.rows.index[worst]}'."
    )
    if not (test.pvalue < LEVEL and (abs(skewness) >= 0.5 or kurtosis >= 1)):
        return Finding("normality", "No clear skewness or heavy tails in the rows", statistic)
    meaning = "Prediction intervals assume normal errors, and will mislead. Tests suffer less."
    advice = "Look for mistakes in the rows that lie far out, or transform the response."
    return Finding("normality", "The residuals are not normal", statistic, True, meaning, advice)
