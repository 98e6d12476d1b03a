"""How much of the null model's log-likelihood a fit's terms explain (McFadden, 1974)."""

from __future__ import annotations

import math

import numpy as np

from lmkit.core.parts import Parts
from lmkit.design.columns import Design
from lmkit.errors import LmkitWarning, warn
from lmkit.inference.refitting import redesigned


def pseudo_r_squared(parts: Parts) -> float:
    """1 - log L/log L₀. The null model keeps any intercept, offset and random terms."""
    if not parts.criteria.likelihood or math.isnan(parts.criteria.loglik):
        raise parts.refusal("it has no likelihood. Compare its deviance with that of no terms")
    if parts.criteria.loglik > 0:
        warn(
            LmkitWarning(
                "The log-likelihood is positive, as that of a continuous response can be, so "
                "McFadden's ratio is no share of anything. Compare the aic instead."
            )
        )
    if null := parts.criteria.null:
        return float(1 - np.divide(parts.criteria.loglik, null()))

    def refitted() -> float:
        whole = parts.comparable
        empty = redesigned(whole, Design(parts.frame.design.constant, ()))
        return float(1 - np.divide(whole.criteria.loglik, empty.criteria.loglik))

    return parts.cache.get("pseudo_r_squared", refitted, saved=True)
