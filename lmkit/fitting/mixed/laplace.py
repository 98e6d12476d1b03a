"""The Laplace approximation to the likelihood of a generalized mixed model, and its gradient.

With η = Xβ + ZΛu, each row's score s and observed curvature W, the criterion is

    -2 log p(y | u) + u'u + log |Λ'Z'WZΛ + I|

at the modes of u, where u = Λ'Z's. Only the determinant feels the modes move. Its derivative in η
is t = W'·z'Cz, where C is the effects' covariance given the rows, and once the modes have followed
that is t - WZCZ't (Kristensen and others, 2016).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array
from lmkit.families.conditional import Conditional, Slopes
from lmkit.fitting.mixed.chart import Evaluation, roots_of
from lmkit.fitting.mixed.elimination import Elimination
from lmkit.fitting.mixed.plan import Plan, System
from lmkit.fitting.mixed.products import GroupedRows, Products
from lmkit.fitting.newton import MOST_HALVINGS

_MOST_STEPS = 200
# So many rows stay in the cache.
_PIECE_ROWS = 8_000
# The modes are found once a step would lower the deviance by less than this for each effect.
_SETTLED = 1e-25


class Modes(NamedTuple):
    """The modes u, with the rows' law and slopes there, Z's, and Z'WZ with its factor."""

    u: list[Array]
    eta: Array
    law: Conditional
    slopes: Slopes
    scores: list[Array]
    system: System
    factor: Elimination


@dataclass(eq=False)
class Laplace:
    """The natural parameters are the roots, any of the law, and β.

    Attributes:
        x: A row for each whitened column.
        offset: With the fit from which β is measured.
        last: The modes that were found last, from which the next are sought.
    """

    z: GroupedRows
    x: Array
    offset: Array
    law: Conditional
    plan: Plan
    last: Modes | None = None

    def modes(self, natural: Array) -> Modes | None:
        """Newton's method, which is penalised IRLS. None if it does not settle."""
        roots, rest = roots_of(natural, self.plan.widths)
        law = self.law.moved(rest[: self.law.parameters])
        fixed = self.offset + rest[self.law.parameters :] @ self.x
        for u in self._starts(roots, fixed):
            if (found := self._climbed(law, roots, fixed, u)) is not None:
                self.last = found
                return found
        return None

    def _starts(self, roots: list[Array], fixed: Array) -> Iterator[list[Array]]:
        """The fit to the last modes' working response, which is right to first order; or zero."""
        if last := self.last:
            working = self.z.totals(last.slopes.curvature * (last.eta - fixed))
            right = [root.T @ (a + b) for root, a, b in zip(roots, working, last.scores)]
            yield Elimination(self.plan, last.system, roots).solve(right)
        yield [np.zeros(shape) for shape in zip(self.plan.widths, self.plan.sizes)]

    def _climbed(
        self, law: Conditional, roots: list[Array], fixed: Array, u: list[Array]
    ) -> Modes | None:
        z, before, count = self.z, math.inf, sum(each.size for each in u)
        eta = fixed + z.times(list(map(np.matmul, roots, u)))
        for _ in range(_MOST_STEPS):
            slopes = law.slopes(eta)
            scores, system = (
                z.totals(slopes.score),
                self.plan.arranged(z.products(slopes.curvature)),
            )
            factor = Elimination(self.plan, system, roots)
            if not (concave := math.isfinite(factor.logdet)):  # far away, under some links
                products = z.products(abs(slopes.curvature))
                factor = Elimination(self.plan, self.plan.arranged(products), roots)
            gradient = [root.T @ score - own for root, score, own in zip(roots, scores, u)]
            steps = factor.solve(gradient)
            if not math.isfinite(gain := float(sum(map(np.vdot, gradient, steps)))):
                return None
            if gain <= _SETTLED * count or before / 4 < gain < 1e-16 * count:
                return Modes(u, eta, law, slopes, scores, system, factor) if concave else None
            move, length, before = z.times(list(map(np.matmul, roots, steps))), 1.0, gain
            if gain > 1e-6 and not law.is_short(move):
                highest = law.deviance(eta) + sum(map(np.vdot, u, u))
                for _ in range(MOST_HALVINGS):
                    trial = [own + length * step for own, step in zip(u, steps)]
                    if (
                        law.deviance(eta + length * move) + sum(map(np.vdot, trial, trial))
                        < highest
                    ):
                        break
                    length /= 2
                else:
                    return None
                move *= length
            u, eta = [own + length * step for own, step in zip(u, steps)], eta + move
        return None

    def at(self, natural: Array) -> Evaluation | None:
        """The criterion and its gradient."""
        if (modes := self.modes(natural)) is None:
            return None
        deviance, gradient = self._differentiated(modes)
        if not (math.isfinite(deviance) and np.isfinite(gradient).all()):
            return None

        @cache
        def border() -> Array:
            products = self.products(modes, self.x)
            factor = Elimination(self.plan, self.plan.arranged(products), modes.factor.roots)
            lower = factor.factor[self.plan.width :, self.plan.width :]
            return lower if math.isfinite(factor.logdet) else np.eye(len(self.x))

        watched, error = np.zeros(0), modes.law.error
        return Evaluation(
            natural, deviance, gradient, lambda: modes.u, 1.0, border, len(self.x), watched, error
        )

    def products(self, modes: Modes, border: Array) -> Products:
        """Those under the curvature at the modes."""
        weights = modes.slopes.curvature
        pieces = (
            slice(first, first + _PIECE_ROWS) for first in range(0, len(weights), _PIECE_ROWS)
        )
        gram = sum((border[:, at] * weights[at]) @ border[:, at].T for at in pieces)
        return self.z.products(weights, list(border))._replace(gram=np.asarray(gram))

    def _differentiated(self, modes: Modes) -> tuple[float, Array]:
        z, (u, eta, law, slopes, scores, _, factor) = self.z, modes
        by_determinant, covariance = factor.derivative(factor.core_inverse(), whole=True)
        spread = z.spread(*self.plan.gathered(covariance))
        pull = spread * law.bend(eta, slopes)
        pulls = z.totals(pull)
        followed = factor.solve([root.T @ each for root, each in zip(factor.roots, pulls)])
        shift = z.times(list(map(np.matmul, factor.roots, followed)))
        pull -= slopes.curvature * shift
        gradients = [
            own + (left - 2 * score) @ mode.T + score @ moved.T
            for own, left, score, mode, moved in zip(
                by_determinant, z.totals(pull), scores, u, followed
            )
        ]
        by_law = [
            each.deviance.sum() + spread @ each.curvature + shift @ each.score
            for each in law.changes(eta)
        ]
        pull -= 2 * slopes.score
        gradient = np.concatenate([*map(np.ravel, gradients), by_law, self.x @ pull])
        return law.deviance(eta) + float(sum(map(np.vdot, u, u))) + factor.logdet, gradient
