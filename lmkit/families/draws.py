"""Random responses from a family."""

from __future__ import annotations

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import LmkitError
from lmkit.families.distributions import Outcomes, is_whole
from lmkit.families.family import Family


def counts(mean: Array, theta: float, generator: np.random.Generator) -> Array:
    """Counts with the variance μ + μ²/θ. An infinite θ gives the Poisson's."""
    if np.isfinite(theta):
        mean = mean * generator.gamma(theta, 1 / theta, len(mean))
    # NumPy refuses a mean near the largest integer, where the count is the mean to nine digits.
    return np.where(mean < 1e18, generator.poisson(np.minimum(mean, 1e18)), mean)


def responses(
    family: Family,
    outcomes: Outcomes,
    mean: Array,
    dispersion: float,
    generator: np.random.Generator,
) -> Array:
    """One for each row, on the scale of the mean. Weights are trials or precisions."""
    if family.name.startswith("quasi"):
        raise LmkitError(
            f"The {family.name} family has only a variance, and no law to draw from. Use "
            'the family without "quasi", or for counts "negative_binomial".'
        )
    low, high = family.distribution.means
    if not ((mean >= low) & (mean <= high)).all():
        raise LmkitError(
            f"Under the {family.link.name} link, the random effects that were drawn give some rows "
            f"a mean that the {family.name} family cannot have. Use the log or the logit link."
        )
    if family.binomial:
        trials = outcomes.prior if outcomes.trials is None else outcomes.trials
        if not is_whole(trials).all():
            raise LmkitError(
                "Binomial responses are drawn for whole numbers of trials. Round the weights."
            )
        return generator.binomial(np.rint(trials).astype(np.int64), mean) / np.rint(trials)
    if family.name in ("poisson", "negative_binomial"):
        return counts(mean, getattr(family.distribution, "theta", np.inf), generator)
    scale = dispersion / outcomes.prior
    power = family.distribution.power
    if power == 0:
        return generator.normal(mean, np.sqrt(scale))
    if power == 3:
        return generator.wald(mean, 1 / scale)
    if power == 2:
        return generator.gamma(1 / scale, mean * scale).clip(1e-300)
    # A Tweedie response is a Poisson number of gamma amounts.
    events = counts(mean ** (2 - power) / (scale * (2 - power)), np.inf, generator)
    if power == 1:
        return scale * events
    return generator.gamma(
        events * (2 - power) / (power - 1), scale * (power - 1) * mean ** (power - 1)
    )
