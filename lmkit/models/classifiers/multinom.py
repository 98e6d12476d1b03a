"""multinom(), and what it says of a fit that went wrong."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.columns import Design
from lmkit.errors import (
    ConvergenceWarning,
    LmkitWarning,
    SeparationWarning,
    check_between,
    check_count,
    counted,
    listing,
)
from lmkit.fitting.classes.counts import ClassCounts
from lmkit.fitting.classes.multinomial import Multinomial, multinomial, survey
from lmkit.fitting.glm.irls import Control
from lmkit.models.classifiers.classifier import class_labels, refuse_offset, require_classes
from lmkit.models.classifiers.multinomial import MultinomialFit
from lmkit.models.common.inputs import gather, model_of


@ignore_float_errors
def multinom(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    max_iter: int = Control.max_iter,
    tol: float = Control.tol,
) -> MultinomialFit:
    """Fit a multinomial logit by Newton's method. The first class is the baseline.

    The response is text, categorical, boolean or whole numbers. `formula`, `data`, `subset`,
    `contrasts`, `env` and `missing` are as for `lm`.

    Args:
        weights: How many times each row counts.
        offset: A known part of the log odds, if there are only two classes.
        max_iter: The most steps to take.
        tol: Stop once a step changes the log odds of a typical row by less than this.
    """
    check_count("max_iter", max_iter, 1)
    check_between("tol", tol, 0, 1)
    model = model_of(
        gather(formula, data, weights, offset, subset, contrasts, env, missing, streams=True)
    )
    require_classes(model)
    tally, factor = survey(model.frame)
    labels = class_labels(model, tally)
    if len(labels) > 2:
        refuse_offset(model)
    estimate = multinomial(model.frame, tally, factor, Control(max_iter, tol))
    troubles = _troubles(estimate, tally, labels, model.frame.design)
    options = {"max_iter": max_iter, "tol": tol}
    fit = MultinomialFit(model, multinom, options, tally, estimate, troubles)
    return fit._announced()


def _troubles(
    estimate: Multinomial, tally: ClassCounts, labels: Sequence[Any], design: Design
) -> list[LmkitWarning]:
    if estimate.won is not None and estimate.loose is not None:
        terms = [t.label for t in design.terms if estimate.loose[:, t.columns].any()]
        names = [f"{labels[k + 1]}:{design.names[at]}" for k, at in np.argwhere(estimate.loose)]
        return [
            SeparationWarning(
                f"There is separation{f' by {listing(terms)}' if terms else ''}: "
                f"{_separated(estimate.won, tally, labels)}. So there is no finite estimate for "
                f"{listing(names, 6)}, and the values and tests shown there mean nothing. Merge "
                "classes or levels, drop a term, or use lda."
            )
        ]
    if estimate.converged:
        return []
    problem = f"The fit did not converge in {counted(estimate.iterations, 'iteration')}"
    remedy = "Raise max_iter, or try a simpler model."
    return [ConvergenceWarning(f"{problem}, so its estimates are not final. {remedy}")]


def _separated(won: Array, tally: ClassCounts, labels: Sequence[Any]) -> str:
    """Name the classes that stand apart from all others, and those ruled out only in places."""
    always = (won == tally.rows[:, None]) | np.eye(len(won), dtype=bool)
    apart = (always & always.T).all(axis=1)
    partly = won[~apart].any(axis=0) & ~apart
    findings = (
        (apart, "can be told perfectly from every other"),
        (partly, "can be ruled out with certainty in some rows"),
    )
    return ", and ".join(
        f"the class{'es' * int(which.sum() > 1)} {listing(compress(labels, which))} {finding}"
        for which, finding in findings
        if which.any()
    )
