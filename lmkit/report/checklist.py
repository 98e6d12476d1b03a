"""Which checks apply to a fit.

A check that rests on a test is raised only if its p-value is under `LEVEL`, and its effect is at
least this large. Otherwise a long table would raise them all.

    curvature     1% of the residual variation
    variance      a ratio of 1.25 between the top and bottom thirds of the fit, or a variance that
                  varies by 25%
    normality     a skewness of 0.5, or an excess kurtosis of 1
    order         a correlation of 0.2
    dispersion    a ratio above 1.25 or below 2/3
    zeros         a tenth more than expected, and three more
    distribution  a skewness of 0.3, an excess kurtosis of 0.7, or a spread a tenth from one
    effects       a skewness of 0.5, or an excess kurtosis of 1.5
    influence     a Cook's distance of 0.5
    equal slopes  0.1% of the deviance
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from lmkit.core.parts import Parts
from lmkit.core.rows import by_row
from lmkit.errors import ConvergenceWarning, RankWarning, SeparationWarning
from lmkit.inference.first_stage import WEAK
from lmkit.inference.instruments import tests_of
from lmkit.report import columns, distribution, groups, trends, unusual
from lmkit.report.evidence import Evidence
from lmkit.report.findings import LEVEL, Finding, Omissions

Check = Callable[[Evidence], Finding | None]
_WARNINGS = {
    SeparationWarning: ("separation", "Separation: some outcomes are predicted perfectly"),
    ConvergenceWarning: ("convergence", "The fit did not reach an ordinary maximum"),
    RankWarning: ("aliasing", "Some coefficients cannot be estimated"),
}


def findings(evidence: Evidence, omissions: Omissions) -> list[Finding]:
    """The outcome of every check that can be made, with those that are raised first."""
    found: list[Finding | None] = [*_of_the_fit(evidence)]
    with omissions.attempt("the check of collinearity"):
        found.append(columns.collinearity(evidence))
    with omissions.attempt("the check of equal slopes"):
        found.append(distribution.equal_slopes(evidence))
    if evidence.parts.has("instruments"):
        found += _of_instruments(evidence.parts)
    checks = _of_residuals(evidence)
    if checks and (reason := obstacle(evidence)):
        omissions.add("the checks of the residuals", reason)
        checks = []
    for check in checks:
        with omissions.attempt(f"the check of {check.__name__}"):
            found.append(check(evidence))
    return sorted(filter(None, found), key=lambda finding: not finding.raised)


def obstacle(evidence: Evidence) -> str | None:
    """Why a regression's residuals cannot be judged, if they cannot."""
    parts = evidence.parts
    if evidence.absence:
        return evidence.absence
    if parts.has("instruments"):
        return "Residuals may follow an endogenous column, so their patterns show no fault."
    if parts.state.absorbed and not parts.has("hat"):
        return f"With absorbed effects, {parts.reason('hat')}."
    if evidence.family and not parts.has_influence:
        return "A penalised glm has no hat matrix to judge the rows by."
    if parts.residuals.df < 3:
        return "There are fewer than three residual degrees of freedom. Add rows or drop terms."
    if parts.residuals.exact if parts.has("hat") else not by_row(parts, "residual").any():
        return "The fit is exact, so the residuals are only rounding error."
    if (evidence.family or parts.predictor.law) and not parts.state.estimate.converged:
        return "The fit has no ordinary maximum to judge the rows by. Mend that first."
    return None


def _of_the_fit(evidence: Evidence) -> list[Finding]:
    """What the fitter found. Its warnings give their own figures and remedies."""
    parts, found = evidence.parts, []
    for warning in parts.warnings:
        check, heading = _WARNINGS.get(type(warning), ("warning", "The fit gave a warning"))
        found.append(Finding(check, heading, "", True, str(warning)))
    separable = not evidence.regression or evidence.family in ("binomial", "poisson")
    if (
        separable
        and (steps := parts.state.estimate.iterations) is not None
        and parts.state.estimate.converged
        and not found
    ):
        statistic = f"The estimates are finite, and settled in {steps} iterations."
        found.append(Finding("separation", "The fit converged", statistic))
    if evidence.normal and evidence.two_classes:
        meaning = "Its errors cannot be normal or of one variance, and the fit can leave its range."
        advice = 'Use glm(family="binomial"), or take robust errors from summary(vcov="HC3").'
        found.append(
            Finding("classes", "The response has only two values", "", True, meaning, advice)
        )
    return found


def _of_instruments(parts: Parts) -> Iterator[Finding]:
    """Weak instruments are among the fit's warnings."""
    *stages, _, sargan = tests_of(parts).values()
    if min(test.statistic for test in stages) >= WEAK:
        lines = " ".join(f"{test.line()}." for test in stages)
        yield Finding(
            "strength", "The instruments are not weak, if the errors are independent", lines
        )
    if sargan.df and not sargan.p_value < LEVEL:
        yield Finding("exclusion", "The instruments agree with one another", sargan.line())
    elif sargan.df:
        meaning = "They imply different estimates, so some may bear on the response directly."
        advice = "Fit with each instrument alone, and keep those that you can defend."
        yield Finding("exclusion", "The instruments disagree", sargan.line(), True, meaning, advice)


def _of_residuals(evidence: Evidence) -> list[Check]:
    parts = evidence.parts
    if not parts.regression:
        return []
    if parts.has("random"):
        return groups.checks(evidence)
    checks: list[Check] = [trends.curvature]
    if evidence.family in ("binomial", "poisson"):
        checks.append(distribution.dispersion)
        checks += [distribution.zeros] if evidence.family == "poisson" else []
    elif law := parts.predictor.law:
        checks += [distribution.shape] if law.gives("tail") else []
    elif evidence.family in (None, "gaussian", "gamma"):
        checks += [] if evidence.two_classes or parts.residuals.tau else [trends.variance]
    if evidence.normal and not evidence.two_classes:
        checks.append(distribution.normality)
        checks += [] if parts.state.absorbed or parts.has("smooths") else [trends.order]
    if parts.has("hat"):
        checks += [unusual.outliers, unusual.influence]
    if parts.residuals.robust_weights:
        checks.append(unusual.discounted)
    return checks
