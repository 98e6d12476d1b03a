"""Which checks apply to a fit."""

from __future__ import annotations

from collections.abc import Callable

from lmkit.errors import ConvergenceWarning, RankWarning, SeparationWarning
from lmkit.models.classifiers.multinomial import MultinomialFit
from lmkit.models.common.classical import Classical
from lmkit.models.common.regression import Regression
from lmkit.models.regressions.quantile import QuantileFit
from lmkit.models.regressions.reweighted import ReweightedFit
from lmkit.models.reporting import columns, distribution, trends, unusual
from lmkit.models.reporting.evidence import Evidence
from lmkit.models.reporting.findings import Finding, Omissions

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
    fit = evidence.fit
    if evidence.absence:
        return evidence.absence
    if fit.df_residual < 3:
        return "There are fewer than three residual degrees of freedom. Add rows or drop terms."
    if fit._perfect if isinstance(fit, Classical) else not fit._residuals.any():
        return "The fit is exact, so the residuals are only rounding error."
    if evidence.family and not fit.converged:
        return "The fit has no ordinary maximum to judge the rows by. Mend that first."
    return None


def _of_the_fit(evidence: Evidence) -> list[Finding]:
    """What the fitter found. Its warnings give their own figures and remedies."""
    fit, found = evidence.fit, []
    for warning in fit._warnings():
        check, heading = _WARNINGS.get(type(warning), ("warning", "The fit gave a warning"))
        found.append(Finding(check, heading, "", True, str(warning)))
    separable = isinstance(fit, MultinomialFit) or evidence.family in ("binomial", "poisson")
    if separable and fit.converged and not found:
        statistic = f"The estimates are finite, and settled in {fit.iterations} iterations."
        found.append(Finding("separation", "The fit converged", statistic))
    if evidence.normal and evidence.two_classes:
        meaning = "Its errors cannot be normal or of one variance, and the fit can leave its range."
        advice = 'Use glm(family="binomial"), or take robust errors from summary(vcov="HC3").'
        found.append(
            Finding("classes", "The response has only two values", "", True, meaning, advice)
        )
    return found


def _of_residuals(evidence: Evidence) -> list[Check]:
    fit = evidence.fit
    if not isinstance(fit, Regression):
        return []
    checks: list[Check] = [trends.curvature]
    if evidence.family in ("binomial", "poisson"):
        checks.append(distribution.dispersion)
    elif evidence.family in (None, "gaussian", "gamma"):
        checks += [] if evidence.two_classes or isinstance(fit, QuantileFit) else [trends.variance]
    if evidence.normal and not evidence.two_classes:
        checks += [distribution.normality, trends.order]
    if isinstance(fit, Classical):
        checks += [unusual.outliers, unusual.influence]
    if isinstance(fit, ReweightedFit):
        checks.append(unusual.discounted)
    return checks
