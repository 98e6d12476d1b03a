"""One page on a fit: its checks in plain words, its tables and its plots."""

from __future__ import annotations

import os
from collections.abc import Sequence

from lmkit.arrays import ignore_float_errors
from lmkit.data.atomic import write_atomically
from lmkit.errors import counted, held_warnings
from lmkit.models.classifiers.classifier import Classifier
from lmkit.models.common.fit import Fit
from lmkit.models.common.regression import Regression
from lmkit.models.regressions.linear import LinearFit
from lmkit.models.reporting import checklist, figures, unusual
from lmkit.models.reporting.evidence import Evidence
from lmkit.models.reporting.findings import Finding, Omissions
from lmkit.output import page
from lmkit.output.document import Item

_TITLES = {
    "lm": "Linear model",
    "glm": "Generalized linear model",
    "ridge": "Ridge regression",
    "rlm": "Robust regression",
    "heavy_lm": "Regression with heavy-tailed errors",
    "rq": "Quantile regression",
    "lad": "Least absolute deviations",
    "rls": "Recursive least squares",
    "multinom": "Multinomial logit",
    "lda": "Linear discriminant analysis",
    "qda": "Quadratic discriminant analysis",
    "one_vs_rest": "One-vs-rest classifier",
    "one_vs_one": "One-vs-one classifier",
}
# An analysis of deviance fits a model for each term. This bounds the rows times those fits.
_MOST_REFITTED = 10_000_000


@ignore_float_errors
def report(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write the page."""
    evidence, omissions = Evidence(fit), Omissions()
    with held_warnings():  # the page repeats them
        found = checklist.findings(evidence, omissions)
        sections = {
            "Checks": "\n".join(
                page.finding(f.heading, f.meaning, f.statistic, f.advice, f.raised) for f in found
            ),
            "Summary": evidence.fit.summary().to_html(),
            "ANOVA": _anova(evidence, omissions),
            "Collinearity": _collinearity(evidence, found, omissions),
            "Classification": _classification(evidence, omissions),
            "Plots": figures.gallery(evidence, omissions),
            "Influential rows": _rows(evidence, omissions),
        }
    if left := omissions.sentences():
        sections["Left out"] = page.fragment([[Item(sentence) for sentence in left]])
    title = _TITLES.get(fit._fitter.__name__, "Model")
    write_atomically(path, page.page(title, fit.formula, _lead(evidence, found, left), sections))


def _lead(evidence: Evidence, found: Sequence[Finding], left: Sequence[str]) -> str:
    raised = sum(finding.raised for finding in found)
    if raised:
        verdict = f"{raised} of {counted(len(found), 'check')} found something to look at."
    elif found:
        verdict = f"{counted(len(found), 'check')} found no clear fault."
    else:
        verdict = "No checks were made."
    rest = " Some parts are left out: the end of the page says why." if left else ""
    return f"Fitted to {counted(evidence.fit.nobs, 'row')}. {verdict}{rest}"


def _anova(evidence: Evidence, omissions: Omissions) -> str:
    fit, terms = evidence.fit, evidence.fit._frame.design.terms
    if not (terms and hasattr(fit, "anova")):
        return ""
    if not isinstance(fit, LinearFit) and fit.nobs * (len(terms) - 1) > _MOST_REFITTED:
        omissions.add(
            "the ANOVA", "It refits the model for each term, which is slow. Call anova()."
        )
        return ""
    with omissions.attempt("the ANOVA"):
        return str(fit.anova().to_html())
    return ""


def _collinearity(evidence: Evidence, found: Sequence[Finding], omissions: Omissions) -> str:
    """Belsley's table, if there is something to explain and it is narrow enough to read."""
    fit, design = evidence.fit, evidence.fit._frame.design
    raised = any(finding.raised and finding.check == "collinearity" for finding in found)
    if raised and design.width <= 10 and hasattr(fit, "collinearity"):
        with omissions.attempt("the table of collinearity"):
            return str(fit.collinearity(centred=design.intercept).to_html())
    return ""


def _classification(evidence: Evidence, omissions: Omissions) -> str:
    fit, parts = evidence.fit, []
    if not (isinstance(fit, Classifier) or evidence.two_classes):
        return ""
    with omissions.attempt("the confusion matrix"):
        confusion = evidence.fit.confusion()
        totals = confusion.table.sum()
        lead = (
            f"The model is right for {confusion.accuracy:.1%} of the cases, and always guessing "
            f"'{totals.idxmax()}' for {totals.max() / totals.sum():.1%}. These are the rows it "
            "was fitted to, which flatter it: cross_validate() gives the error on new ones."
        )
        parts += [page.paragraph(lead), confusion.to_html()]
        if len(totals) == 2:
            with omissions.attempt("the area under the ROC curve"):
                parts.append(evidence.fit.roc().to_html())
    return "\n".join(parts)


def _rows(evidence: Evidence, omissions: Omissions) -> str:
    if not isinstance(evidence.fit, Regression):
        return ""
    if reason := checklist.obstacle(evidence):
        omissions.add("the influential rows", reason)
        return ""
    return page.fragment([unusual.table(evidence)])
