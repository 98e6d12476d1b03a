"""The criterion of a linear mixed model, which reads no rows.

With V = W⁻¹ + ZΛΛ'Z' and r² = (y - Xβ)'V⁻¹(y - Xβ), it is

    log |V| + r²/σ² + ν log 2πσ²,

where ν is the number of rows. The restricted criterion adds log |X'V⁻¹X|, and takes the number of
coefficients from ν. Both β and σ² = r²/ν have closed forms, and are profiled out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from lmkit.arrays import EPSILON, Array
from lmkit.fitting.mixed.chart import Evaluation, roots_of
from lmkit.fitting.mixed.elimination import Elimination
from lmkit.fitting.mixed.plan import Plan, System
from lmkit.fitting.mixed.products import Products


@dataclass(frozen=True, eq=False)
class LinearCriterion:
    """If natural parameters follow the roots they are log σ and β, and nothing is profiled out.

    Attributes:
        products: Their border is X, whitened, and then y less a fit of X.
        constant: What the weights and that whitening add to the criterion.
    """

    products: Products
    plan: Plan
    rows: int
    restricted: bool
    constant: float

    @cached_property
    def _system(self) -> System:
        return self.plan.arranged(self.products)

    @property
    def df(self) -> int:
        """ν."""
        return self.rows - self.restricted * (len(self.products.gram) - 1)

    def eliminated(self, natural: Array) -> Elimination:
        """The factor there."""
        return Elimination(self.plan, self._system, roots_of(natural, self.plan.widths)[0])

    def at(self, natural: Array) -> Evaluation | None:
        """What is watched is the covariance of β."""
        factor, rest = self.eliminated(natural), roots_of(natural, self.plan.widths)[1]
        if not math.isfinite(factor.logdet):
            return None
        crossed, count = self.plan.width, factor.border - 1
        border = factor.factor[crossed:, crossed:]
        # The factor's transpose times the weights (-u, -β, 1) of the residuals, whose square is r².
        effects = np.zeros(len(factor.factor))
        if len(rest):
            effects[crossed:] = np.append(-rest[1:], 1.0) @ border
            variance = float(np.exp(2 * rest[0]))
        else:
            effects[-1], variance = border[-1, -1], border[-1, -1] ** 2 / self.df
        weights = lapack.dtrtrs(factor.factor, effects, lower=1, trans=1)[0]
        squares = float(effects @ effects)
        deviance = self.constant + factor.logdet + squares / variance
        deviance += self.df * np.log(2 * math.pi * variance)
        if self.restricted:
            deviance += 2 * np.log(border.diagonal()[:-1]).sum()
        adjoint = factor.core_inverse(count * self.restricted)
        adjoint += np.outer(weights, weights / variance)
        gradients = [each.ravel() for each in factor.derivative(adjoint)[0]]
        if len(rest):
            by_coefficients = -2 * border[:-1] @ effects[crossed:] / variance
            gradients.append(np.append(2 * (self.df - squares / variance), by_coefficients))
        root = lapack.dtrtri(border, lower=1)[0][:-1, :-1].T * math.sqrt(variance)

        def modes() -> list[Array]:
            pairs = zip(factor.roots, self.products.border)
            return factor.solve([root.T @ (weights[crossed:] @ side) for root, side in pairs])

        # Elimination cancels as much of a column's square as the random effects explain.
        error = 10 * EPSILON * float((self.products.gram.diagonal() / border.diagonal() ** 2).max())
        return Evaluation(
            natural,
            float(deviance),
            np.concatenate(gradients),
            modes,
            math.sqrt(variance),
            lambda: border,
            len(rest[1:]),
            root @ root.T,
            error,
        )
