"""The criteria that choose smoothing parameters, with exact derivatives in their logs ρ.

β minimises D(β) + β'Sβ, where S = ΣSⱼ and each diagonal Sⱼ is proportional to exp ρⱼ. With
H = X'WX, A = H + S and τ = tr(A⁻¹H), each criterion is on the scale of -2 log L:

    GCV    n log(D/(n - τ)²)
    UBRE   D + 2τ
    REML   (D + β'Sβ)/φ - 2 log L(saturated) + log|A| - log|S|₊ - (unpenalised columns)·log φ
    ML     the same without the last term, and with only the penalised columns of A

The derivatives are those of Wood (2011), who differentiates through β and so through W.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lmkit.arrays import Array
from lmkit.linalg.factor import SmallFactor
from lmkit.linalg.householder import Triangle


@dataclass(frozen=True, eq=False)
class Taylor:
    """A function's value, gradient and Hessian."""

    value: float
    gradient: Array
    hessian: Array

    def __add__(self, other: Taylor) -> Taylor:
        sums = self.gradient + other.gradient, self.hessian + other.hessian
        return Taylor(self.value + other.value, *sums)

    def through(self, value: float, slope: float, bend: float = 0.0) -> Taylor:
        """The chain rule, for a function of this one with that value and those derivatives."""
        hessian = slope * self.hessian + bend * np.outer(self.gradient, self.gradient)
        return Taylor(value, slope * self.gradient, hessian)

    def times(self, factor: float) -> Taylor:
        """A multiple."""
        return self.through(factor * self.value, factor)

    def log(self) -> Taylor:
        """The logarithm, in units in which the function's square cannot overflow."""
        return self.times(1 / self.value).through(np.log(self.value), 1.0, -1.0)


class Drift(NamedTuple):
    """How the weights w follow ρ. Below, z = root'x, h = z'(middle)z and ηⱼ = x'∂β/∂ρⱼ.

    Attributes:
        information: Σw'ηⱼzz' for each j, which is ∂H/∂ρⱼ in the root's coordinates.
        pull: Σw'hx, the gradient in β of tr(root @ middle @ root' H).
        bend: Σw''hηⱼηₖ.
        third: Σw'ηⱼηₖx under the observed weights, which the second derivatives of β need.
    """

    information: Array
    pull: Array
    bend: Array
    third: Array


# Makes a pass for the drift, given ∂β/∂ρ, a root, and a middle. With one, the weights are Fisher's.
Drifting = Callable[[Array, Array, Array | None], Drift]


@dataclass(frozen=True, eq=False)
class Mode:
    """The penalised fit at some smoothing parameters.

    Attributes:
        penalties: A row for the diagonal of each Sⱼ.
        factor: The root of A under Fisher's weights, and `observed` under the likelihood's own.
        drifting: None if the weights are held fixed.
    """

    penalties: Array
    coef: Array
    deviance: float
    factor: SmallFactor
    observed: SmallFactor
    drifting: Drifting | None = None

    @cached_property
    def forces(self) -> Array:
        """Sⱼβ, a row for each j."""
        return self.penalties * self.coef

    @cached_property
    def rates(self) -> Array:
        """∂β/∂ρⱼ = -A⁻¹Sⱼβ."""
        return -self.forces @ self.observed.inverse @ self.observed.inverse.T

    def penalised_deviance(self) -> Taylor:
        """D + β'Sβ, which β minimises, so that its own movement does not enter the gradient."""
        sizes = self.forces @ self.coef
        hessian = np.diag(sizes) + 2 * self.forces @ self.rates.T
        return Taylor(self.deviance + sizes.sum(), sizes, hessian)

    def deviance_and_edf(self) -> tuple[Taylor, Taylor]:
        """D and τ = rank - tr(A⁻¹S)."""
        root, force = self.factor.inverse, self.forces.sum(axis=0)
        parts = self.whitened(root)
        shrunk = parts.sum(axis=0)
        drift = self.drifting(self.rates, root, shrunk) if self.drifting else None
        changes = parts + drift.information if drift else parts
        crossed = _traces(changes, parts) - _traces(changes, changes @ shrunk)
        sizes = np.trace(parts, axis1=1, axis2=2)
        hessian = crossed + crossed.T + np.diag(_traces(parts, shrunk[None])[:, 0] - sizes)
        if drift:
            hessian += drift.bend + self._accelerations(drift.pull, drift)
        gradient = _traces(changes, shrunk[None])[:, 0] - sizes
        edf = Taylor(self.factor.rank - sizes.sum(), gradient, hessian)
        # At the mode, the deviance's gradient in β is -2Sβ.
        bends = self.rates @ (self.forces + self.penalties.sum(axis=0) * self.rates).T
        bends += self._accelerations(force, drift)
        return Taylor(self.deviance, -2 * self.rates @ force, -2 * bends), edf

    def log_determinants(self, restricted: bool) -> Taylor:
        """log|A| - log|S|₊. Unless the likelihood is `restricted`, A is cut to where S is."""
        total, factor = self.penalties.sum(axis=0), self.observed
        (penalised,) = np.nonzero(total)
        if not restricted:
            r = np.zeros((len(penalised), len(total)))
            r[:, penalised] = Triangle.of(factor.r[:, penalised]).r
            factor = SmallFactor(r, penalised, factor.shift, factor.method)
        parts, shares = (
            self.whitened(factor.inverse),
            self.penalties[:, penalised] / total[penalised],
        )
        drift = self.drifting(self.rates, factor.inverse, None) if self.drifting else None
        changes = parts + drift.information if drift else parts
        value = 2 * np.log(abs(factor.triangle.diagonal())).sum() - np.log(total[penalised]).sum()
        hessian = np.diag(np.trace(parts, axis1=1, axis2=2) - shares.sum(axis=1))
        hessian += shares @ shares.T - _traces(changes, changes)
        if drift:
            hessian += drift.bend + self._accelerations(drift.pull, drift)
        return Taylor(value, np.trace(changes, axis1=1, axis2=2) - shares.sum(axis=1), hessian)

    def whitened(self, root: Array) -> Array:
        """root'Sⱼroot for each j."""
        parts = np.empty((len(self.penalties), root.shape[1], root.shape[1]))
        for part, diagonal in zip(parts, self.penalties):
            rows = root[diagonal > 0] * np.sqrt(diagonal[diagonal > 0])[:, None]
            np.dot(rows.T, rows, out=part)
        return parts

    def _accelerations(self, vector: Array, drift: Drift | None) -> Array:
        """vector'∂²β/∂ρⱼ∂ρₖ, from differentiating A ∂β/∂ρⱼ = -Sⱼβ once more."""
        solved = self.observed.inverse @ (vector @ self.observed.inverse)
        crossed = self.penalties * solved @ self.rates.T
        products = np.diag(self.rates @ vector) - crossed - crossed.T
        return products - drift.third @ solved if drift else products


def _traces(first: Array, second: Array) -> Array:
    """tr(FⱼGₖ) for two stacks of matrices, of which the first are symmetric."""
    size = first.shape[1] ** 2
    return first.reshape(len(first), size) @ second.reshape(len(second), size).T


def prediction_error(mode: Mode, count: int, known_scale: bool) -> Taylor | None:
    """UBRE if the scale is known, and else GCV, which needs a degree of freedom left over."""
    deviance, edf = mode.deviance_and_edf()
    if known_scale:
        return deviance + edf.times(2.0)
    if not (left := count - edf.value) > 0:
        return None
    return (deviance.log() + edf.through(left, -1.0).log().times(-2.0)).times(count)


def marginal_likelihood(
    mode: Mode, restricted: bool, log_scale: float = 0.0, last: Taylor | None = None
) -> Taylor:
    """REML or ML in ρ; and in log φ too, given the saturated likelihood's term as the `last`."""
    misfit = mode.penalised_deviance().times(np.exp(-log_scale))
    rest = mode.log_determinants(restricted)
    if last is None:
        return misfit + rest
    free = restricted * (mode.factor.rank - np.count_nonzero(mode.penalties.any(axis=0)))
    crossed = -misfit.gradient[:, None]
    return Taylor(
        misfit.value + rest.value + last.value - free * log_scale,
        np.append(misfit.gradient + rest.gradient, last.gradient - misfit.value - free),
        np.block(
            [[misfit.hessian + rest.hessian, crossed], [crossed.T, last.hessian + misfit.value]]
        ),
    )
