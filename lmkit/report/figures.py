"""The report's plots: one picture for each panel, so that they can flow to fit any screen."""

from __future__ import annotations

import io
import warnings

from matplotlib.figure import Figure

from lmkit.inference.choice import chosen
from lmkit.output import page
from lmkit.output.figures.canvas import MOST_INSIDE, Panel
from lmkit.plots import diagnostics
from lmkit.plots.curves import plot_fit
from lmkit.plots.smooths import panels_of_smooths
from lmkit.plots.terms import plot_coef
from lmkit.report.evidence import Evidence
from lmkit.report.findings import Omissions

_MOST_COEFFICIENTS, _MOST_CLASSES = 30, 20
_WITHOUT_ROWS = ("coefficients", "trace", "gcv", "path", "cv", "explained")
# What each panel shows, and how to read it.
_WORDS = {
    "fit": ("The data and the fitted curve", "The curve should run through the points."),
    "residuals": ("Residuals against the fit", "A bend in the trend means a missing curve."),
    "qq": ("Residuals against normal quantiles", "Ends far off the line mean skew or heavy tails."),
    "scale": ("The size of the residuals against the fit", "A slope means a changing variance."),
    "leverage": ("Residuals against leverage", "Rows beyond a contour move the fit far."),
    "binned": ("Mean residuals in bins of the fit", "About 19 in 20 should lie in the band."),
    "rootogram": ("Observed against expected counts", "Each bar should end near the line at zero."),
    "caterpillar": (
        "The groups' effects in order",
        "Intervals that miss zero mark unusual groups.",
    ),
    "random_qq": ("The groups' effects against normal quantiles", "They should follow the line."),
    "random_residuals": ("The groups' effects as residuals", "A trend means a missing term."),
    "weights": ("Each row's robust weight", "The fit sets aside the rows near zero."),
    "trace": ("Coefficients against the penalty", "Look for where they settle."),
    "gcv": ("Estimated error against the penalty", "The lowest point should predict best."),
    "path": ("Coefficients against the penalty", "A column enters where its line leaves zero."),
    "cv": ("The cross-validated error", "The lines mark the least, and the simplest fit near it."),
    "explained": ("Variance against the components", "Look for where the response's levels off."),
    "coefficients": ("Coefficients with 95% intervals", "Each is in the units of its own column."),
    "scores": ("The rows on the discriminants", "Classes that overlap here get confused."),
    "confusion": ("Predicted against actual classes", "Rows off the diagonal are mistakes."),
    "roc": ("The ROC curve", "The further above the diagonal, the better the ranking."),
    "calibration": ("Observed shares against predicted chances", "They should be about equal."),
}


def gallery(evidence: Evidence, omissions: Omissions) -> str:
    """Every panel that applies and can be drawn."""
    panels, drawn = _panels(evidence), []
    if evidence.absence:
        omissions.add("the plots of the rows", evidence.absence)
        panels = {name: panel for name, panel in panels.items() if name in _WITHOUT_ROWS}
    # Many classes need room for their names, and for a legend beside the axes.
    many = not evidence.regression and len(evidence.parts.classes.labels) > MOST_INSIDE
    for name, panel in panels.items():
        smooth = f"The smooth {name}", "Where its band holds a flat line, it may have no effect."
        plain = smooth if evidence.parts.has("smooths") else (f"The {name} plot", "")
        shows, reading = _WORDS.get(name, plain)
        with omissions.attempt(f"the {name} plot"):
            png, axes = _picture(panel, (7.6, 5.2) if many else (4.8, 3.8))
            drawn.append(page.figure(png, f"{shows}{axes}.", f"{shows}. {reading}"))
    return page.gallery(drawn)


def _panels(evidence: Evidence) -> dict[str, Panel]:
    parts, design = evidence.parts, evidence.parts.frame.design
    every, usual = diagnostics.panels_of(parts, evidence.residuals, None)
    if not evidence.regression and len(parts.classes.labels) > _MOST_CLASSES:
        usual = ["confusion"]
    if evidence.two_classes:
        usual += ["roc", "calibration"] if parts.predictor.binomial else ["roc"]
    if evidence.family in ("poisson", "negative_binomial") and evidence.whole_counts:
        usual.append("rootogram")
    panels = _curve(evidence) | {name: every[name] for name in usual}
    if parts.has("smooths"):
        panels |= dict(list(panels_of_smooths(parts, 0.95, True).items())[:_MOST_COEFFICIENTS])
    elif parts.has("coefficients") and design.terms and parts.state.coef.size <= _MOST_COEFFICIENTS:
        panels["coefficients"] = lambda ax: plot_coef(parts, None, 0.95, False, chosen(parts), ax)
    return panels


def _curve(evidence: Evidence) -> dict[str, Panel]:
    """The fit over the data, where one panel can show all of the model."""
    if evidence.absence or evidence.parts.state.absorbed:
        return {}
    parts, names = evidence.parts, evidence.rows.names_in
    variables = parts.frame.design.variables.values()
    numbers = names([variable.node for variable in variables if not variable.levels])
    factors = names([variable.node for variable in variables if variable.levels])
    shown = list(dict.fromkeys([*numbers, *factors]))
    few = all(len(variable.levels) <= 6 for variable in variables)
    if len(shown) == 1 or (len(shown) == 2 and factors and few and evidence.regression):
        x, by = [*shown, None][:2]
        return {"fit": lambda ax: plot_fit(parts, x, by, None, "confidence", 0.95, None, None, ax)}
    return {}


def _picture(panel: Panel, size: tuple[float, float]) -> tuple[bytes, str]:
    """A PNG, whose size does not grow with the rows, and its axes in words."""
    figure, file = Figure(figsize=size, layout="constrained"), io.BytesIO()
    ax = figure.add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    with warnings.catch_warnings():
        # The tables show a name that the font cannot, and a cramped figure is still of use.
        warnings.filterwarnings(
            "ignore", "Glyph .* missing|Matplotlib currently|constrained_layout"
        )
        panel(ax)
        figure.savefig(file, format="png", dpi=160)
    x, y = (" ".join(label.split()) for label in (ax.get_xlabel(), ax.get_ylabel()))
    return file.getvalue(), f": {y} (vertical) by {x} (horizontal)" if x and y else ""
