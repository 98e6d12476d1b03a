"""The S-estimate that starts an MM fit: the coefficients whose residuals have the least M-scale.

The scale has many local minima. They are sought from exact fits to random sets of rows, of which
the most promising are improved further, as in Salibian-Barrera and Yohai's fast S.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from lmkit.arrays import Array, lengths
from lmkit.data.fold import single_threaded_blas
from lmkit.design.blocks import Block
from lmkit.fitting.robust.psi import bisquare_weight
from lmkit.fitting.robust.reweighting import Observations, Reweighted, Weighing, reweight
from lmkit.limits import check_matrix
from lmkit.linalg.householder import Triangle

# With this reach the bisquare's χ has a mean of ½ at the normal, so half the rows may be wild.
_REACH = 1.548
_CANDIDATES, _FIRST_STEPS = 500, 2
_FINALISTS, _FINAL_STEPS = 10, 50
_SEARCHED_ROWS = 2_000
# The scale is stationary at its minimum, so it gets twice these digits.
_TOLERANCE = 1e-6
_INDEPENDENT = 1e-9


def s_estimate(observations: Observations, seed: int, max_iter: int) -> Reweighted:
    """Search at most a few thousand rows, and finish the best candidate on all of them."""
    factor, generator = observations.start.factor, np.random.default_rng(seed)

    def read(block: Block) -> list[Array]:
        x = block.matrix()[:, factor.kept] * np.sqrt(block.prior)[:, None]
        return [x[block.prior > 0]]

    def rule(residuals: Array) -> Weighing:
        scaled = observations.scaled(residuals)
        scale = m_scale(scaled, factor.rank)
        return Weighing(bisquare_weight(scaled / scale, _REACH), scale)

    check_matrix(observations.rows.count, factor.rank, 4, "The S-estimate")
    y = observations.scaled(observations.residuals(np.zeros(len(factor.shift))))
    x = np.concatenate(observations.rows.fold(read, full=True))
    whitening = _whitening(x)
    whole, best = _Search(x @ whitening, y), np.zeros(len(factor.shift))
    part = whole.thinned(generator)
    with single_threaded_blas():
        found = [part.improved(part.exact_fit(generator), _FIRST_STEPS) for _ in range(_CANDIDATES)]
        finalists = sorted(found, key=part.scale)[:_FINALISTS]
        found = [part.improved(coef, _FINAL_STEPS) for coef in finalists]
    best[factor.kept] = whitening @ min(found, key=whole.scale)
    return reweight(observations, rule, max_iter, tol=_TOLERANCE, shifted_coef=best)


def _whitening(x: Array) -> Array:
    """R⁻¹ for the rows cut to one length, so that a wild one cannot flatten the rest."""
    typical = np.array([np.median(abs(column[column != 0])) for column in x.T])
    sizes = np.maximum(lengths(x / typical, axis=1), 1.0)
    return np.linalg.inv(Triangle.of(x / sizes[:, None]).r)


def m_scale(residuals: Array, rank: int) -> float:
    """The s at which Σχ(r/s) = (n - rank)/2."""
    from scipy.optimize import brentq

    half = (len(residuals) - rank) / 2
    place = len(residuals) - 1 - int(half)
    # At this scale more than `half` of the residuals have χ = 1.
    least = float(np.partition(abs(residuals), place)[place]) / _REACH
    if not (least > 0 and half):
        return 0.0
    relative = residuals / least

    def excess(log_ratio: float) -> float:
        return _total_chi(relative * math.exp(-log_ratio)) - half

    high = 1.0
    while excess(high) > 0:
        high *= 2
    return least * math.exp(brentq(excess, 0.0, high, xtol=1e-14))


def _total_chi(u: Array) -> float:
    inside = 1 - np.minimum(np.square(u / _REACH), 1.0)
    return len(u) - float(np.dot(inside * inside, inside))


@dataclass(frozen=True, eq=False)
class _Search:
    """Rows whose columns are whitened, so that no step depends on the columns' units."""

    x: Array
    y: Array

    def scale(self, coef: Array) -> float:
        return m_scale(self.y - self.x @ coef, len(coef))

    def thinned(self, generator: np.random.Generator) -> _Search:
        """A random sample, with some bases added so that no rare level is left out."""
        count = max(_SEARCHED_ROWS, 10 * self.x.shape[1])
        if len(self.y) <= 2 * count:
            return self
        sample = generator.choice(len(self.y), count, replace=False)
        rows = np.unique(np.concatenate([sample, *(self._basis(generator) for _ in range(10))]))
        return _Search(self.x[rows], self.y[rows])

    def exact_fit(self, generator: np.random.Generator) -> Array:
        rows = self._basis(generator)
        return np.linalg.lstsq(self.x[rows], self.y[rows], rcond=None)[0]

    def improved(self, coef: Array, steps: int) -> Array:
        """Reweight, with the scale taking just one step towards its root each time."""
        scale, half = self.scale(coef), (len(self.y) - len(coef)) / 2
        residuals = self.y - self.x @ coef
        for _ in range(steps):
            if not scale > 0:
                break
            weighted = self.x.T * bisquare_weight(residuals / scale, _REACH)
            coef = coef + np.linalg.lstsq(weighted @ self.x, weighted @ residuals, rcond=None)[0]
            residuals = self.y - self.x @ coef
            scale *= math.sqrt(_total_chi(residuals / scale) / half)
        return coef

    def _basis(self, generator: np.random.Generator) -> Array:
        """Random rows that determine the coefficients. With factors, few random sets would."""
        order = generator.permutation(len(self.y))
        chosen, free = order[:0], np.eye(self.x.shape[1])
        while free.shape[1] and len(order):
            # Look further ahead the fewer directions are left, as fewer rows will touch them.
            ahead = order[: 4 * len(free) + 20 * len(chosen)]
            rows = self.x[ahead]
            parts = rows @ free / lengths(rows, axis=1)[:, None]
            useful = np.flatnonzero(lengths(parts, axis=1) > _INDEPENDENT)[: free.shape[1]]
            order = order[useful[-1] + 1 if len(useful) else len(ahead) :]
            if len(useful):
                q, r, pivots = linalg.qr(parts[useful].T, pivoting=True)
                rank = int(np.count_nonzero(abs(r.diagonal()) > _INDEPENDENT))
                chosen, free = np.append(chosen, ahead[useful[pivots[:rank]]]), free @ q[:, rank:]
        return chosen
