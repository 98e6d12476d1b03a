"""glm(), and what it says of a fit that went wrong."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.data.fold import between_folds
from lmkit.design.columns import Design
from lmkit.errors import (
    ConvergenceWarning,
    LmkitError,
    LmkitWarning,
    SeparationWarning,
    check_between,
    check_choice,
    check_count,
    counted,
    listing,
)
from lmkit.families.family import Family, family_called
from lmkit.fitting.glm.fit import CHOLESKY_ERROR, Generalized, generalized
from lmkit.fitting.glm.irls import Control
from lmkit.fitting.glm.separation import Separation
from lmkit.fitting.glm.theta import Theta, with_estimated_theta
from lmkit.fitting.least_squares.backends import METHODS, Backend
from lmkit.models.common.inputs import gather, model_of
from lmkit.models.common.outcomes import check_for_family
from lmkit.models.regressions.generalized import GeneralizedFit

_FIRTH_FAMILIES = ("binomial", "poisson")


@ignore_float_errors
def glm(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    link: str | None = None,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    start: Any = None,
    max_iter: int = Control.max_iter,
    tol: float = Control.tol,
    method: str = "auto",
    firth: bool = False,
    theta: float | None = None,
) -> GeneralizedFit:
    """Fit a generalized linear model by iteratively reweighted least squares.

    `formula`, `data`, `offset`, `subset`, `contrasts`, `env`, `missing` and `method` are as for
    `lm`. A binomial response is 0 and 1, boolean, two labels of which the second is the event, a
    proportion with its trials as weights, or `cbind(successes, failures)`.

    Args:
        family: "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "quasibinomial",
            "quasipoisson" or "negative_binomial".
        link: "identity", "log", "logit", "probit", "cloglog", "cauchit", "inverse", "sqrt" or
            "1/mu^2". By default the family's usual one.
        weights: Prior weights: an array, a Series, or an expression on the data.
        start: Coefficients to start from, one for each column. They are never needed.
        max_iter: The most scoring steps to take.
        tol: Stop once a step changes the coefficients by less than this share.
        firth: Remove the first-order bias, which keeps estimates finite under separation.
        theta: The negative binomial's θ. It is estimated if not given.
    """
    chosen = family_called(family, link, theta)
    check_choice("method", method, METHODS)
    check_count("max_iter", max_iter, 1)
    check_between("tol", tol, 0, 1)
    if firth and chosen.name not in _FIRTH_FAMILIES:
        raise LmkitError(f"firth=True is for the {listing(_FIRTH_FAMILIES)} families only.")
    model = model_of(
        gather(formula, data, weights, offset, subset, contrasts, env, missing, streams=True)
    )
    design, warnings = model.frame.design, check_for_family(model, chosen)
    backend, control = Backend(method, error=CHOLESKY_ERROR), Control(max_iter, tol)
    with between_folds(model.frame.count, design.width):
        estimate = generalized(model.frame, chosen, backend, control, _start(start, design), firth)
    estimated = None
    if chosen.name == "negative_binomial" and theta is None:
        estimate, estimated = with_estimated_theta(estimate)
    warnings += _troubles(estimate, estimated, design)
    options = {"family": family, "link": link, "theta": theta, "firth": firth, "start": None}
    options |= {"max_iter": max_iter, "tol": tol, "method": method}
    fit = GeneralizedFit(model, glm, options, estimate, estimated, warnings)
    return fit._announced()


def _start(start: Any, design: Design) -> Array | None:
    """The user's start. NaN, as an earlier fit has for an aliased column, counts as zero."""
    if start is None:
        return None
    if isinstance(start, pd.Series) and sorted(map(str, start.index)) == sorted(set(design.names)):
        start = start[list(design.names)]
    try:
        values = np.array(start, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.inf])
    if values.shape != (design.width,) or np.isinf(values).any():
        raise LmkitError(
            f"start must have {counted(design.width, 'number')}, for {listing(design.names)}."
        )
    return np.nan_to_num(values)


def _troubles(estimate: Generalized, theta: Theta | None, design: Design) -> list[LmkitWarning]:
    maximum, family = estimate.maximum, estimate.likelihood.family
    found: list[LmkitWarning] = []
    if maximum.separation:
        found.append(_separated(maximum.separation, family, design))
    elif not maximum.converged:
        exhausted = maximum.iterations >= estimate.control.max_iter
        found.append(
            ConvergenceWarning(
                f"The fit did not converge in {counted(maximum.iterations, 'iteration')}, so its "
                f"estimates are not final. {'Raise max_iter, or try' if exhausted else 'Try'} "
                "another link or a simpler model."
            )
        )
    if pressed := estimate.on_boundary():
        found.append(
            ConvergenceWarning(
                f"The maximum lies on the boundary: the mean of {counted(pressed, 'row')} is at "
                f"the edge of what the {family.name} family allows, so standard errors and tests "
                f"do not hold. The {'logit' if family.binomial else 'log'} link has no boundary."
            )
        )
    if theta and theta.unbounded:
        found.append(
            ConvergenceWarning(
                "theta has no finite estimate, because the counts vary no more than Poisson "
                'counts would. Use family="poisson".'
            )
        )
    return found


def _separated(separation: Separation, family: Family, design: Design) -> SeparationWarning:
    columns = set(separation.columns.tolist())
    terms = [term.label for term in design.terms if columns.intersection(term.columns)]
    names = [design.names[column] for column in separation.columns]
    kind = "complete" if separation.complete else "quasi-complete"
    firth = " Use firth=True for finite estimates." if family.name in _FIRTH_FAMILIES else ""
    others = "are right" if separation.final else "may not have reached their limits"
    others = f" The other coefficients {others}." if len(names) < design.width else ""
    return SeparationWarning(
        f"There is {kind} separation{f' by {listing(terms)}' if terms else ''}: "
        f"{counted(separation.rows, 'row')} can be predicted perfectly. So there is no finite "
        f"estimate for {listing(names)}, and the values and tests shown there mean nothing."
        f"{others}{firth or ' Merge levels or drop the term.'}"
    )
