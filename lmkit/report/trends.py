"""Checks for a pattern in the residuals: of their mean, their spread, or their order."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from lmkit.arrays import Array, lengths
from lmkit.inference import tails
from lmkit.inference.influence import influence as influence_of
from lmkit.inference.residual_tests import breusch_pagan, durbin_watson
from lmkit.report.evidence import Evidence, basis_of
from lmkit.report.findings import LEVEL, Finding, chance

_FITTED = "the fitted values"


def curvature(evidence: Evidence) -> Finding | None:
    """Tukey's test and its kin: would a square or a cube of a column or of the fit add to it?"""
    places, matrix = evidence.sample
    residuals, weights = (values[places] for values in evidence.scores)
    root = np.sqrt(weights)
    absorbed = evidence.parts.state.absorbed
    matrix = evidence.rows.collect(evidence.parts.columns, full=True) if absorbed else matrix
    basis = basis_of(
        matrix[:, evidence.parts.state.factor.kept if absorbed else slice(None)] * root[:, None]
    )
    residuals = residuals - basis @ (basis.T @ residuals)
    leverage, df = np.einsum("ij,ij->i", basis, basis), len(places) - basis.shape[1] - 1
    if absorbed:
        leverage, df = influence_of(evidence.parts).leverage, df - absorbed.df
    known = evidence.family in ("binomial", "poisson")
    tests = []
    for name, power, values in _powers(evidence):
        added = values * root
        new = evidence.within(values) * root
        new -= basis @ (basis.T @ new)
        if df > 1 and lengths(new) > 1e-6 * lengths(added):
            new /= lengths(new)
            effect = new @ residuals
            left = residuals - effect * new
            # The larger of the usual and the HC2 variance, so that uneven spread is not a bend.
            robust = np.sum(np.square(new * left) / np.maximum(1 - leverage - new**2, 1e-8))
            variance = max(1.0 if known else left @ left / df, robust)
            share = effect**2 / (residuals @ residuals)
            tests.append((abs(effect) / np.sqrt(variance), share, name, power))
    if not tests:
        return None
    # The fit bends whenever a column does, and a column is the more useful to name.
    size, share, name, power = max(tests, key=lambda t: t[0] * (0.9 if t[2] == _FITTED else 1))
    p_value = len(tests) * float(tails.two_sided(np.array(size), np.inf if known else df))
    statistic = (
        f"Best of {len(tests)} added powers: the {power} of {name}, |t| = {size:.3g}, adjusted "
        f"{chance(p_value)}. It explains {share:.1%} of the residual variation."
    )
    if not (p_value < LEVEL and share >= 0.01):
        return Finding("curvature", "No clear curvature", statistic)
    advice = (
        f"Add an interaction or a curved term, or {_rescaling(evidence)}."
        if name == _FITTED
        else f"Give {name} a curve with poly(), ns() or log(), or {_rescaling(evidence)}."
    )
    meaning = (
        f"The residuals bend along {name}, so the fit is too high in places and low in others."
    )
    advice += " plot_partial() shows the shape of each term."
    return Finding("curvature", "The model misses a curve", statistic, True, meaning, advice)


def _rescaling(evidence: Evidence) -> str:
    if evidence.parts.predictor.law:
        return "try another model"
    return "try another link" if evidence.family else "transform the response"


def _powers(evidence: Evidence) -> Iterator[tuple[str, str, Array]]:
    (places, matrix), design = evidence.sample, evidence.rows.frame.design
    plain = [t for t in design.terms if len(t.columns) == 1 and t.codings == (None,)]
    columns = {f"'{term.label}'": matrix[:, term.columns.start] for term in plain[:100]}
    if len(design.terms) > len(columns) or len(columns) > 1:
        columns[_FITTED] = evidence.predictor[places]
    for name, values in columns.items():
        centred = values - values.mean()
        if (reach := abs(centred).max()) > 1e-12 * abs(values).max():
            square = np.square(centred / reach)
            yield name, "square", square
            yield name, "cube", square * (centred / reach)


def variance(evidence: Evidence) -> Finding | None:
    """Does the size of the residuals follow the fit, or by Breusch and Pagan's test the terms?"""
    parts, fitted = evidence.parts, evidence.predictor
    if not np.ptp(fitted) > 0:
        return None
    sizes = abs(evidence.scores[0])
    if parts.has_influence:
        sizes, fitted = sizes / np.sqrt(influence_of(parts).freedom), parts.predictor.mean(fitted)
    places = evidence.sample[0]
    places = places[np.isfinite(sizes[places])]
    trend = stats.spearmanr(fitted[places], sizes[places])
    low, high = np.quantile(fitted, [1 / 3, 2 / 3])
    ratio = np.nanmean(sizes[fitted >= high]) / np.nanmean(sizes[fitted <= low])
    wide = max(ratio, 1 / ratio) >= 1.25
    sloped = wide and trend.pvalue < LEVEL / 2
    statistic = (
        f"Residuals are {ratio:.2f} times as large in the top third of the fit as in the bottom "
        f"third (rank correlation {trend.statistic:.2f}, {chance(trend.pvalue)})."
    )
    uneven = False
    if evidence.normal and parts.state.factor.rank > parts.frame.design.intercept:
        # Residuals of one group are alike in size, which the dummies would take for a pattern.
        terms = "." if parts.state.absorbed else None
        test, squares = breusch_pagan(parts, terms), np.square(evidence.scores[0])
        # The terms' share of the squares' variance, less chance, gives the variance's own spread.
        explained = (
            (test.statistic - np.sum(test.df))
            / parts.state.count
            * np.var(squares / squares.mean())
        )
        uneven = test.p_value < LEVEL / 2 and explained >= 0.25**2
        line = f"Breusch-Pagan = {test.statistic:.3g} on {test.df} df, {chance(test.p_value)}."
        statistic = f"{line} {statistic}"
    if not (sloped or uneven):
        return Finding("variance", "No clear change in the variance", statistic)
    return _uneven(evidence, statistic, ratio if wide and trend.pvalue < 0.05 else None)


def _uneven(evidence: Evidence, statistic: str, ratio: float | None) -> Finding:
    """`ratio` is how the spread changes with the fit, if it plainly does."""
    parts, growing = evidence.parts, ratio is not None and ratio > 1
    how = f"{'grows' if growing else 'shrinks'} as the fit rises"
    meaning = (
        f"The spread of the residuals {how if ratio else 'depends on the predictors'}. The "
        "coefficients can still be right, but standard errors, p-values and intervals are not."
    )
    heading = "The variance is not constant"
    advice = "Pass weights that are inverse to the variance."
    if evidence.family not in (None, "gaussian"):
        heading = "The variance does not follow the family"
        advice = "Choose a family whose variance follows the mean as the data's does."
    elif growing and not parts.model.response.children:
        advice = "If the response is positive, model its log."
        advice += " box_cox(fit) suggests other powers." if parts.least_squares else ""
    if parts.has("hat"):
        advice += ' Or keep the model, and take robust errors from summary(vcov="HC3").'
    return Finding("variance", heading, statistic, True, meaning, advice)


def order(evidence: Evidence) -> Finding:
    """Is each residual like the one before it?"""
    test = durbin_watson(evidence.parts)
    correlation = 1 - test.statistic / 2
    statistic = (
        f"Durbin-Watson = {test.statistic:.2f}, {chance(test.p_value)}. Each residual has a "
        f"correlation of about {correlation:.2f} with the one before."
    )
    if not (test.p_value < LEVEL and correlation >= 0.2):
        return Finding("order", "No clear likeness between neighbouring rows", statistic)
    meaning = (
        "If the rows are in order of time, or come in groups, they hold less information than "
        "their number suggests, and the standard errors are likely to be too small."
    )
    advice = (
        'Use summary(vcov="HAC") for a time series, or summary(cluster=...) for groups. If the '
        "table is merely sorted by the response or by a term that bends, this says nothing new."
    )
    return Finding(
        "order", "Neighbouring rows have like residuals", statistic, True, meaning, advice
    )
