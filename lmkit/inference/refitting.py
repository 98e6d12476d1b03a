"""Fit a model again: with changes, or with another design on the same rows."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lmkit.calls import unknown_option
from lmkit.core.parts import Parts
from lmkit.design.bars import expand_parts, updated_parts
from lmkit.design.binding import BoundFormula, absorbed_by, contrasts_for
from lmkit.design.columns import Design
from lmkit.design.lags import spelt_singly
from lmkit.design.layout import Layout
from lmkit.design.study import GIVEN, Study
from lmkit.design.variables import Given
from lmkit.errors import DataError
from lmkit.inference.choice import chosen

_COVARIANCE = ("vcov", "cluster", "lags")


def update(parts: Parts, formula: str, changes: Mapping[str, Any]) -> Any:
    """The user's fit, as the fitter would give it with these changes."""
    refit, inputs = parts.refit, parts.model.inputs
    shared = {
        name: getattr(inputs, name) for name in ("weights", "offset", "subset", "env", "missing")
    }
    data, study = inputs.source or inputs.table.given or inputs.table, inputs.study.arguments()
    if changes.keys() & _COVARIANCE:  # as in any other call, one that is named replaces the fit's
        choice = chosen(parts, *map(changes.get, _COVARIANCE))
        removed = all(changes.get(name) is None for name in _COVARIANCE)
        study = {name: value for name, value in study.items() if name not in _COVARIANCE}
        study |= {} if removed else Study(*choice).arguments()
    if isinstance(cluster := study.get("cluster"), str) and cluster == GIVEN:
        raise DataError("The saved model's clusters were labels. Pass ⟦cluster=⟧ again.")
    arguments = {"data": data, **shared, **study, **refit.options(changes)}
    taken = inspect.signature(refit.fitter).parameters
    known = [*arguments, "contrasts", *(name for name in vars(inputs.study) if name in taken)]
    for name in changes.keys() - set(known):
        raise unknown_option(f"update() of {parts.state.name}", name, list(dict.fromkeys(known)))
    if "data" not in changes:
        parts.frame.verify()
    if arguments.get("panel"):  # as the fit's own formula is
        formula = spelt_singly(formula, inputs.env)
    text = updated_parts(parts.model.terms, formula, inputs.table.names, inputs.bars)
    return refit.fitter(
        text, **{**arguments, "contrasts": contrasts_for(parts.model, text), **changes}
    )


def redesigned(parts: Parts, design: Design, **later: Design) -> Parts:
    """The fit of other designs of the same variables to the same rows."""
    parts.frame.require_rows()
    parts.frame.verify()
    frame = parts.frame.with_design(design)
    changed = {
        name: frame.designs[name]._replace(layout=Layout(each), shift=np.zeros(each.width))
        for name, each in (later | dict.fromkeys(parts.model.tied, design)).items()
    }
    frame = replace(frame, designs={**frame.designs, **changed})
    return refitted(parts, replace(parts.model, frame=frame.centred()))


def refitted(parts: Parts, model: BoundFormula) -> Parts:
    """The same kind of fit to another model, with no warnings given."""
    if parts.refit.quick is None:
        raise parts.refusal("its submodels cannot be refitted")
    return parts.refit.quick(model)


def same_rows(parts: Parts, formula: str, bars: str = "") -> dict[str, Any]:
    """A subset that holds a formula to the fit's rows, if it lacks a variable that had gaps.

    With `bars` it is for another fitter, and keeps neither the response nor the offsets.
    """
    terms = expand_parts(formula, (), bars or parts.model.inputs.bars)
    nodes = (node for each in (terms, *terms.others.values()) for node in each.variables)
    roles = parts.frame.roles
    kept = filter(None, [terms.formula.left, roles.weights]) if bars else roles.nodes
    named = {node.text for node in (*nodes, *absorbed_by(terms), *kept)}
    named |= {*parts.model.inputs.needed, Given("cluster").text}
    screening = parts.frame.screening
    if named.issuperset(screening.missing):
        return {}
    if parts.model.inputs.source is None:
        return {"subset": screening.kept}
    complete = [f"!is.na({text})" for text in screening.missing if text not in {*named, "<subset>"}]
    own = parts.model.inputs.subset
    return {"subset": " & ".join([*([f"({own})"] if own else []), *complete])}
