"""One page on a fit: its checks in plain words, its tables and its plots."""

from __future__ import annotations

import os
from collections.abc import Sequence

from lmkit.core.parts import Parts
from lmkit.data.atomic import write_atomically
from lmkit.errors import counted, held_warnings, listing
from lmkit.evaluation import classification
from lmkit.inference.anova import term_table
from lmkit.inference.choice import chosen
from lmkit.inference.collinearity import collinearity
from lmkit.inference.summary import summary
from lmkit.inference.transforms import peel
from lmkit.margins.effects import marginal_effects
from lmkit.output import page
from lmkit.output.document import Item
from lmkit.report import checklist, figures, unusual
from lmkit.report.evidence import Evidence
from lmkit.report.findings import MOST_REFITTED, Finding, Omissions

_MOST_EFFECTS = 60
# These checks say nothing of whether the model describes its rows.
_OF_THE_FITTING = {"separation", "collinearity", "weights", "aliasing", "convergence", "warning"}


def report(parts: Parts, title: str, path: str | os.PathLike[str]) -> None:
    """Write the page."""
    evidence, omissions = Evidence(parts), Omissions()
    with held_warnings():  # the page repeats them
        found = checklist.findings(evidence, omissions)
        sections = {
            "Checks": "\n".join(
                page.finding(f.heading, f.meaning, f.statistic, f.advice, f.raised) for f in found
            ),
            "Summary": summary(parts, chosen(parts)).to_html(),
            "ANOVA": _anova(evidence, omissions),
            "Effects": _effects(evidence, omissions),
            "Collinearity": _collinearity(evidence, found, omissions),
            "Classification": _classification(evidence, omissions),
            "Plots": figures.gallery(evidence, omissions),
            "Influential rows": _rows(evidence, omissions),
        }
    if left := omissions.sentences():
        sections["Left out"] = page.fragment([[Item(sentence) for sentence in left]])
    write_atomically(
        path,
        page.page(title, parts.model.terms.formula.text, _lead(evidence, found, left), sections),
    )


def _lead(evidence: Evidence, found: Sequence[Finding], left: Sequence[str]) -> str:
    raised = sum(finding.raised for finding in found)
    made = [finding.check for finding in found]
    judged, names = not _OF_THE_FITTING.issuperset(made), listing(made, 12).replace("'", "")
    if raised:
        verdict = f"{raised} of {counted(len(found), 'check')} found something to look at."
    elif judged:
        verdict = (
            f"{counted(len(found), 'check')} found no clear fault: {names}. No other was made."
        )
    else:
        verdict = f"Only {names} could be looked at." if found else "No checks were made."
    if not judged:
        verdict += " Whether the model's assumptions hold was not checked."
    rest = " Some parts are left out: the end of the page says why." if left else ""
    return f"Fitted to {counted(evidence.parts.state.count, 'row')}. {verdict}{rest}"


def _anova(evidence: Evidence, omissions: Omissions) -> str:
    parts, terms = evidence.parts, evidence.parts.frame.design.terms
    if not (terms and parts.has("comparisons")) or parts.has("smooths"):
        return ""
    if (
        parts.comparisons.kind == "deviance"
        and chosen(parts).plain
        and parts.state.count * (len(terms) - 1) > MOST_REFITTED
    ):
        omissions.add(
            "the ANOVA", "It refits the model for each term, which is slow. Call anova()."
        )
        return ""
    with omissions.attempt("the ANOVA"):
        return str(term_table(parts, chosen(parts)).to_html())
    return ""


def _effects(evidence: Evidence, omissions: Omissions) -> str:
    """The average effects on the response's own scale, with the first known in a sentence."""
    parts, design = evidence.parts, evidence.parts.frame.design
    if not (parts.has("coefficients") and design.terms and parts.frame.readable):
        return ""
    if design.width > _MOST_EFFECTS or parts.state.count * design.width > 5 * MOST_REFITTED:
        omissions.add("the effects", "They are many, or slow to average. Call marginal_effects().")
        return ""
    undone = evidence.regression and peel(parts.model.response, parts.frame.variables.interpreter)
    with omissions.attempt("the effects"):
        table = marginal_effects(
            parts, None, None, None, "original" if undone else "response", 0.95, chosen(parts)
        )
        lead = (
            "Each row says how the prediction changes, on the response's own scale, with one more "
            "unit of a column or with a level in place of the first."
        )
        for name, (size, lower, upper) in (
            table[["estimate", "lower", "upper"]].dropna()[:1].iterrows()
        ):
            lead += (
                f" So '{name}' goes with a change of {size:.3g} on average, which could be from "
                f"{lower:.3g} to {upper:.3g}."
            )
        return page.paragraph(lead) + str(table.to_html())
    return ""


def _collinearity(evidence: Evidence, found: Sequence[Finding], omissions: Omissions) -> str:
    """Belsley's table, if there is something to explain and it is narrow enough to read."""
    parts, design = evidence.parts, evidence.parts.frame.design
    raised = any(finding.raised and finding.check == "collinearity" for finding in found)
    if raised and design.width <= 10 and not (parts.members or design.absorbs):
        with omissions.attempt("the table of collinearity"):
            return str(collinearity(parts, design.intercept, 30.0).to_html())
    return ""


def _classification(evidence: Evidence, omissions: Omissions) -> str:
    parts, shown = evidence.parts, []
    if evidence.regression and not evidence.two_classes:
        return ""
    with omissions.attempt("the confusion matrix"):
        confusion = classification.confusion(parts, None, None)
        totals = confusion.table.sum()
        lead = (
            f"The model is right for {confusion.accuracy:.1%} of the cases, and always guessing "
            f"'{totals.idxmax()}' for {totals.max() / totals.sum():.1%}. These are the rows it "
            "was fitted to, which flatter it: cross_validate() gives the error on new ones."
        )
        shown += [page.paragraph(lead), confusion.to_html()]
        if len(totals) == 2:
            with omissions.attempt("the area under the ROC curve"):
                shown.append(classification.roc(parts, None, None).to_html())
    return "\n".join(shown)


def _rows(evidence: Evidence, omissions: Omissions) -> str:
    if not evidence.regression:
        return ""
    if reason := checklist.obstacle(evidence):
        omissions.add("the influential rows", reason)
        return ""
    return page.fragment([unusual.table(evidence)])
