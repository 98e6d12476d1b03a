"""The link scale of a cumulative link model, which is that of its latent variable."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.core.predictor import Jet, Predictor
from lmkit.inference.scales import Scale


def scale_of(parts: Parts, type: str) -> Scale:
    """The scale of a margin. Classes whose linear predictors are all θₖ - xβ have a latent one."""
    scale = Scale(parts, type)
    if type != "link" or parts.regression:
        return scale
    cumulative = all(each.offset_sign < 0 for each in parts.predictor.linears)
    return Latent(parts, type) if cumulative else scale


class Latent(Scale):
    """xβ less the mean threshold, as in emmeans. Under a logit, differences are log odds ratios."""

    @property
    def predictor(self) -> Predictor:
        """Minus the mean of the linear predictors."""

        def combine(ends: Array, rates: Array | None) -> Jet:
            count, cuts = ends.shape
            return Jet(-ends.mean(axis=1, keepdims=True), np.full((count, 1, cuts), -1 / cuts))

        return replace(self.parts.predictor, combine=combine)

    @property
    def outputs(self) -> int:
        """One, for all the classes."""
        return 1

    @property
    def subject(self) -> str:
        """What is predicted, in words."""
        link, response = self.parts.statistics["link"], self.parts.model.response.text
        if link == "logit":
            return f"the log odds of a higher {response}"
        return f"{response} on the latent {link} scale"
