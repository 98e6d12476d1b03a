"""Checks of the errors' distribution: a normal's shape, counts' spread, and ordered classes."""

from __future__ import annotations

import contextlib

import numpy as np
from scipy import stats

from lmkit.arrays import Array
from lmkit.errors import LmkitError, counted, held_warnings, listing
from lmkit.inference.influence import influence as influence_of
from lmkit.inference.specification import overdispersion
from lmkit.report.evidence import Evidence, basis_of
from lmkit.report.findings import LEVEL, MOST_REFITTED, Finding, chance
from lmkit.report.unusual import outlying

_SHAPIRO_ROWS = 5000  # its p-value holds up to here
_MOST_FREED = 300  # slopes, if each threshold has its own


def normality(evidence: Evidence) -> Finding | None:
    """Shapiro and Wilk's test, where the skewness or the tails are far enough out to matter."""
    values, aside = influence_of(evidence.parts).standardized(), outlying(evidence)
    # One or two wild rows are the outlier check's to report. More make a tail.
    few = 0 < len(aside) <= 2
    values = np.delete(values, aside) if few else values
    values = values[np.isfinite(values)]
    if len(values) < 8 or np.ptp(values) < 1e-8:
        return None
    skewness, kurtosis = stats.skew(values), stats.kurtosis(values)
    test = stats.shapiro(thinned(values))
    statistic = (
        f"Shapiro-Wilk W = {test.statistic:.3f}, {chance(test.pvalue)}. Skewness {skewness:.2f} "
        f"and excess kurtosis {kurtosis:.2f}, where a normal distribution has 0 and 0"
        f"{', leaving out the outliers' if few else ''}."
    )
    if not (test.pvalue < LEVEL and (abs(skewness) >= 0.5 or kurtosis >= 1)):
        return Finding("normality", "No clear skewness or heavy tails", statistic)
    # Heavy tails make the skewness itself erratic, so the quantiles must agree with it.
    low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
    lean = (high + low - 2 * middle) / (high - low) * np.sign(skewness)
    if abs(skewness) >= 0.5 and (lean > 0.12 or kurtosis < 1):
        heading = f"The residuals are skewed to the {'right' if skewness > 0 else 'left'}"
        advice = (
            "Let box_cox(fit) choose a power of a positive response, or fit the median with rq."
        )
    else:
        heading = "The residuals have heavy tails"
        advice = "Fit with rlm or heavy_lm, which give extreme rows less weight, and compare."
    meaning = (
        "Prediction intervals assume normal errors, and will mislead. Tests of the coefficients "
        "suffer less, the more rows there are."
    )
    return Finding("normality", heading, statistic, True, meaning, advice)


def thinned(values: Array) -> Array:
    """As many of the values as Shapiro and Wilk's test can take."""
    if len(values) <= _SHAPIRO_ROWS:
        return values
    return np.random.default_rng(0).choice(values, _SHAPIRO_ROWS, replace=False)


def dispersion(evidence: Evidence) -> Finding | None:
    """Do counts vary as a Poisson or binomial model says? Single trials cannot do otherwise."""
    parts, copies = evidence.parts, evidence.copies
    trials, measures = evidence.rows.weights / copies, influence_of(parts)
    squares = np.square(measures.pearson) / copies / measures.freedom
    usable = np.isfinite(squares) & ((trials > 1) | (evidence.family == "poisson"))
    family = parts.predictor.family
    assert family is not None
    spread = trials * family.distribution.variance(evidence.predictor, family.link)
    usable &= spread > 0
    if not usable.any():
        return None
    # A squared Pearson residual has mean 1 and a variance of at most 2 + 1/V. Weighting by its
    # inverse keeps rare events from ruling the mean, which is then near a χ² over its df.
    weights = (copies / (2 + 1 / spread))[usable]
    ratio = weights @ squares[usable] / weights.sum()
    df = 2 * weights.sum() * parts.residuals.df / parts.state.count
    p_value = 2 * min(stats.chi2.sf(ratio * df, df), stats.chi2.cdf(ratio * df, df))
    statistic = (
        f"By Pearson's residuals the variance is {ratio:.3g} times what the {evidence.family} "
        f"family allows, {chance(p_value)}."
    )
    if evidence.family == "poisson":
        with contextlib.suppress(LmkitError):  # rates, which are not whole counts
            test = overdispersion(parts)
            statistic += (
                f" The test of overdispersion(fit) has z = {test.statistic:.2f}, "
                f"{chance(test.p_value)}."
            )
            # It does not rest on the Poisson's fourth moment, but a few wild counts blunt it.
            p_value = min(p_value, test.p_value) if ratio > 1 else p_value
    if not p_value < LEVEL or 2 / 3 < ratio < 1.25:
        return Finding("dispersion", "No clear overdispersion", statistic)
    over = ratio > 1
    other = ' or "negative_binomial"' if over and evidence.family == "poisson" else ""
    meaning = (
        f"They vary {'more' if over else 'less'} than the model allows. Standard errors should be "
        f"about {np.sqrt(ratio):.2g} times those shown, so the p-values are wrong."
    )
    advice = f'Refit with family="quasi{evidence.family}"{other}.'
    advice += " A missing term can also be the cause." if over else ""
    heading = f"The counts are {'over' if over else 'under'}dispersed"
    return Finding("dispersion", heading, statistic, True, meaning, advice)


def zeros(evidence: Evidence) -> Finding | None:
    """Are there more zeros than a Poisson fit expects?

    With p = exp(-μ), the excess has the variance Σp(1 - p), less what the fit explains of it.
    """
    if not (evidence.whole_counts and (counts := evidence.residuals.counts)):
        return None
    chances, copies = np.exp(-counts.mean), counts.copies
    observed, expected = copies @ (counts.observed == 0), copies @ chances
    if not observed and expected < 1:
        return None
    (places, matrix), weights = evidence.sample, evidence.scores[1]
    rates = chances * copies * evidence.parts.predictor.slope(evidence.predictor)
    along = np.where(weights > 0, rates / np.sqrt(weights), 0.0)[places]
    basis = basis_of(matrix * np.sqrt(weights[places, None]))
    explained = np.sum(np.square(along @ basis)) * len(weights) / len(places)
    z = (observed - expected) / np.sqrt(copies @ (chances * (1 - chances)) - explained)
    p_value = stats.norm.sf(z)
    statistic = (
        f"There are {observed:,.0f} zeros, where the model expects {expected:,.1f}: z = {z:.2f}, "
        f"{chance(p_value)}."
    )
    if not (p_value < LEVEL and observed >= max(1.1 * expected, expected + 3)):
        return Finding("zeros", "No clear excess of zeros", statistic)
    meaning = "The model gives the wrong chance of a zero, and its errors are likely too small."
    advice = (
        'Overdispersion alone makes extra zeros, so try family="negative_binomial" first. Then '
        'try hurdle or zeroinfl, and compare their aic and plot("rootogram").'
    )
    return Finding("zeros", "There are too many zeros", statistic, True, meaning, advice)


def shape(evidence: Evidence) -> Finding | None:
    """Quantile residuals are standard normal if the law is true, however the response looks."""
    found = evidence.residuals.quantile
    if found is None or len(values := found.values) < 8 or (evidence.rows.weights != 1).any():
        return None
    skewness, kurtosis, spread = stats.skew(values), stats.kurtosis(values), np.std(values)
    test = stats.shapiro(thinned(values))
    statistic = (
        f"Quantile residuals have a standard deviation of {spread:.2f}, skewness {skewness:.2f} "
        f"and excess kurtosis {kurtosis:.2f}, where 1, 0 and 0 are expected. Shapiro-Wilk W = "
        f"{test.statistic:.3f}, {chance(test.pvalue)}."
    )
    wide = abs(np.log(spread)) > max(0.1, 3 / np.sqrt(2 * len(values)))
    if not (wide or (test.pvalue < LEVEL and (abs(skewness) >= 0.3 or kurtosis >= 0.7))):
        return Finding("distribution", "The responses follow the model's distribution", statistic)
    meaning = "The estimates rest on that distribution, so they and their errors may be wrong."
    advice = "Look for wild rows and missing terms, and compare other models by their aic."
    if evidence.parts.state.options.get("family") == "poisson":
        advice = f'Refit with family="negative_binomial". {advice}'
    heading = "The responses do not follow the model's distribution"
    return Finding("distribution", heading, statistic, True, meaning, advice)


def equal_slopes(evidence: Evidence) -> Finding | None:
    """Does one slope serve all the thresholds? For a model that has `proportional_odds`."""
    parts, design = evidence.parts, evidence.parts.frame.design
    fit = parts.fit_of(parts.state)
    if not (hasattr(fit, "proportional_odds") and len(fit.classes) > 2 and design.terms):
        return None
    many = design.width * (len(fit.classes) - 1) > _MOST_FREED
    if many or parts.state.count * len(design.terms) > MOST_REFITTED:
        raise LmkitError("Its refits are large, and slow. Call proportional_odds().")
    with held_warnings() as doubts:
        tests = fit.proportional_odds().query("df > 0")
    if tests.empty:
        return None
    # The last row tests all the terms, which for one term is the same test again.
    tests = tests[:1] if len(design.terms) == 1 else tests
    p_values = len(tests) * tests["p_value"]
    unequal = (p_values < LEVEL) & (tests["statistic"] >= 0.001 * fit.deviance)
    if not unequal.any() and p_values.isna().any():
        raise LmkitError(" ".join(map(str, doubts)))
    worst = p_values.idxmin()
    statistic = (
        f"Best of {counted(len(tests), 'test')} of a slope for each threshold: '{worst}', "
        f"chi-squared = {tests['statistic'][worst]:.3g} on {tests['df'][worst]} df, adjusted "
        f"{chance(p_values[worst])}. {' '.join(map(str, doubts))}"
    ).strip()
    if not unequal.any():
        return Finding("equal slopes", "No clear difference between thresholds' slopes", statistic)
    terms = [term.label for term in design.terms if unequal.get(term.label)]
    meaning = (
        f"One slope does not describe {listing(terms) if terms else 'each term'} at every "
        "threshold, so the coefficients and the classes' probabilities can mislead."
    )
    advice = "See proportional_odds(). Try another link, merge classes, or use multinom."
    heading = "The slopes differ between the thresholds"
    return Finding("equal slopes", heading, statistic, True, meaning, advice)
