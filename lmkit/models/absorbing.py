"""Fit a formula that has absorbed effects or instruments, and say what must be said of it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.core.responses import check_for_family, require_numbers
from lmkit.core.state import Cache, State
from lmkit.data.fold import between_folds
from lmkit.design.binding import BoundFormula, Inputs
from lmkit.design.blocks import Block
from lmkit.errors import (
    ConvergenceWarning,
    DataError,
    LmkitWarning,
    OptionError,
    SeparationWarning,
    counted,
    listing,
)
from lmkit.families.family import Family
from lmkit.fitting.glm.irls import Control
from lmkit.fitting.panels.scoring import panel_glm
from lmkit.fitting.panels.within import PanelEstimate, panel_least_squares
from lmkit.inference.instruments import instrument_warnings
from lmkit.inference.singletons import singleton_notes
from lmkit.models.panel import PanelFit
from lmkit.streaming.grouping import within_groups
from lmkit.streaming.survey import model_of


def fit_linear(name: str, inputs: Inputs, options: Mapping[str, Any]) -> PanelFit:
    """`lm` with absorbed effects, or `iv`."""
    _refuse({"method": options.get("method", "auto") not in ("auto", "qr")})
    model = model_of(inputs)
    require_numbers(model)
    if any(not other.layout.design.constant for other in model.frame.designs.values()):
        # A shifted control would be no instrument.
        model = replace(model, frame=replace(model.frame, shift=0 * model.frame.shift))
    model, remarks = _informative(model, None)
    remarks += singleton_notes(model.frame, lambda block: block.prior)
    with between_folds(model.frame.count, model.frame.design.width):
        estimate = panel_least_squares(model.frame, options["tol"])
    residual, df = estimate.details["residual"], estimate.details["df_residual"]
    details = {"deviance": residual * residual, "sigma": residual / df**0.5 if df else math.nan}
    state = _state(name, model, options, estimate, details, remarks)
    warnings = *state.warnings, *instrument_warnings(model, state.details)
    return PanelFit(replace(state, warnings=warnings))._announced()


def fit_generalized(
    inputs: Inputs, family: Family, options: Mapping[str, Any], start: Any
) -> PanelFit:
    """`glm` with absorbed effects."""
    _refuse(
        {
            "method": options["method"] not in ("auto", "qr"),
            "firth": options["firth"],
            "start": start is not None,
        }
    )
    if family.name == "negative_binomial" and options["theta"] is None:
        raise OptionError(
            'With absorbed effects theta is not estimated. Give ⟦theta⟧, or use ⟦family="poisson"⟧ '
            "with clustered errors."
        )
    if family.reaches_boundary:
        raise OptionError(
            f"Under the {family.link.name} link a {family.name} fit can end on the edge of its "
            "valid means, which is not followed with absorbed effects. Use the family's usual "
            "link, or write the factors as ordinary terms."
        )
    model = model_of(inputs)
    warnings = check_for_family(model, family)
    model, remarks = _informative(model, family)
    remarks += singleton_notes(model.frame, lambda b: family.outcomes(b.response, b.weights).prior)
    with between_folds(model.frame.count, model.frame.design.width):
        estimate = panel_glm(model.frame, family, Control(options["max_iter"], options["tol"]))
    state = _state("glm", model, options, estimate, {"dispersion": 1.0}, remarks)
    details = {**state.details, "theta": options["theta"]}
    if family.free_dispersion:
        own, df = Parts(PanelFit(state), "dispersion").predictor, details["df_residual"]
        squares = model.frame.fold(
            lambda block: np.square(family.pearson(own.outcomes(block), own.eta(block))).sum()
        )
        details["dispersion"] = float(squares / df) if df else math.nan
    if details["separated"]:
        warnings.append(
            SeparationWarning(
                f"There is separation: the slopes and effects predict "
                f"{counted(details['separated'], 'row')} perfectly. So "
                f"{listing(details['diverging']) if details['diverging'] else 'some effects'} "
                "cannot have a finite estimate, and the values and tests shown there mean nothing. "
                "Merge levels, drop the term, or leave those rows out."
            )
        )
    elif not details["converged"]:
        warnings.append(
            ConvergenceWarning(
                f"The fit did not converge in {counted(details['iterations'], 'iteration')}, so "
                "its estimates are not final. Raise ⟦max_iter⟧, or try another link or a simpler "
                "model."
            )
        )
    state = replace(state, details=details, warnings=(*state.warnings, *warnings), cache=Cache())
    return PanelFit(state)._announced()


def _refuse(given: Mapping[str, bool]) -> None:
    for option in filter(given.__getitem__, given):
        raise OptionError(
            f"⟦{option}⟧ cannot be chosen with absorbed effects. Leave it out, or write the "
            "factors as ordinary terms."
        )


def _informative(model: BoundFormula, family: Family | None) -> tuple[BoundFormula, list[str]]:
    """Drop the groups that have no weight, or whose effect is infinite; again until none has."""
    frame, separable = model.frame, bool(family and family.can_separate)
    if not frame.groups or not (separable or frame.weighting().counted < frame.count):
        return model, []

    def summarise(block: Block) -> Array:
        y, prior = block.response, block.prior
        if family:
            y, prior = (outcomes := family.outcomes(y, block.weights)).y, outcomes.prior
        side = family.escapes(y) if family and separable else np.zeros(block.count)
        return np.array([block.totals((prior > 0) * v) for v in (1.0, side)])

    weightless = False
    while True:
        count, side = frame.fold(summarise)
        if (chosen := abs(side) < count).all():
            break
        weightless |= not count.all() and frame.weighting().counted < frame.count
        if not all(chosen[span].any() for span in frame.groups.spans):
            raise DataError(
                "No rows are left once the groups whose responses are all zero, or all alike, are "
                "dropped. Absorb a coarser factor."
            )
        frame = within_groups(frame, chosen)
    if frame is model.frame:
        return model, []
    pairs = zip(frame.groups.terms, model.frame.groups.sizes, frame.groups.sizes)
    lost = " and ".join(f"{counted(a - b, 'group')} of {t.label}" for t, a, b in pairs if a > b)
    causes = [f"responses that are all {'alike' if family and family.binomial else 'zero'}"]
    cause = " or ".join(causes * separable + ["no weight"] * (weightless or not separable))
    rows = counted(model.frame.count - frame.count, "row")
    note = f"Groups with {cause} have no finite effect. That dropped {rows}, with {lost}."
    return replace(model, frame=frame), [note]


def _state(
    name: str,
    model: BoundFormula,
    options: Mapping[str, Any],
    estimate: PanelEstimate,
    more: Mapping[str, Any],
    remarks: list[str],
) -> State:
    factor, groups, warnings = estimate.factor, model.frame.groups, list[LmkitWarning]()
    labels = [term.label for term in groups.terms]
    details = {**estimate.details, **more, "absorbed": labels}
    coef = factor.unshifted(estimate.coef)
    if estimate.components:
        details["group_effects"] = estimate.components.normalised(
            estimate.effects, range(len(labels))
        )
        if len(factor.dropped):
            slopes = factor.null_space()
            details["relations"] = slopes, estimate.explained @ slopes, estimate.spreads
    else:
        coef[:1] += estimate.origin
    if not details["solved"]:
        warnings.append(
            ConvergenceWarning(
                f"The effects of {listing(labels)} could not be solved for to full accuracy, so "
                "the estimates are not final. Very few rows link some groups: drop those groups, "
                "or absorb less."
            )
        )
    if not details["df_exact"]:
        warnings.append(
            LmkitWarning(
                f"The effects of {listing(labels)} are redundant in more ways than pairs of them "
                "show, and too many to count exactly. So df_residual is too small, and standard "
                "errors are somewhat too large. Leave out any term that the others imply."
            )
        )
    estimates = estimate.count, factor, coef, estimate.coef, estimate.origin
    return State(
        name, model, options, *estimates, details, tuple(warnings), tuple(remarks), solver=estimate
    )
