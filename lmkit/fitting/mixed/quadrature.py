"""Adaptive Gauss-Hermite quadrature for one scalar random effect (Liu and Pierce, 1994).

A group's nodes are its mode û plus multiples of A^(-1/2), where A = 1 + Λ²·Σz²W. The gradient is
the mean over the nodes of that with the nodes held, plus what û and A bring by moving them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from lmkit.arrays import Array
from lmkit.fitting.mixed.laplace import Laplace, Modes


@dataclass(eq=False)
class Quadrature(Laplace):
    """With one node it would be Laplace's approximation."""

    nodes: int = 1

    def _differentiated(self, modes: Modes) -> tuple[float, Array]:
        (codes,), ((z,),), (size,) = self.z.codes, self.z.columns, self.z.sizes
        mode, eta, law, root = modes.u[0][0], modes.eta, modes.law, modes.factor.roots[0].item()
        products = modes.system.rows[0][0, 0]
        precision = 1 + root**2 * products
        points, weights = special.roots_hermitenorm(self.nodes)
        nodes = mode + points[:, None] / np.sqrt(precision)
        reach = root * z / np.sqrt(precision).take(codes)
        deviances = np.array(
            [np.bincount(codes, law.deviances(eta + at * reach), size) for at in points]
        )
        logs = (np.log(weights / weights.sum()) + points**2 / 2)[:, None] - (
            deviances + nodes**2
        ) / 2
        logs[np.isnan(logs)] = -np.inf  # a node at which some mean is not valid
        likelihoods = special.logsumexp(logs, axis=0)
        shares = np.exp(logs - likelihoods)
        score, by_law, scores = np.zeros(len(eta)), np.zeros(law.parameters), np.empty_like(nodes)
        for at, (point, share) in enumerate(zip(points, shares.take(codes, axis=1))):
            there = np.where(share > 0, eta + point * reach, eta)
            score += share * (own := law.slopes(there).score)
            scores[at] = np.bincount(codes, z * own, size)
            by_law += [share @ each.deviance for each in law.changes(there)]
        slopes = shares * (root * scores - nodes)
        # The criterion's derivative in log A, and then in the equation that û solves.
        by_precision = 1 + points @ slopes / np.sqrt(precision)
        spread = (z * root) ** 2 * (by_precision / precision).take(codes)
        pull = spread * law.bend(eta, modes.slopes)
        followed = (root * np.bincount(codes, z * pull, size) - 2 * slopes.sum(axis=0)) / precision
        shift = root * z * followed.take(codes)
        pull -= modes.slopes.curvature * shift
        by_root = 2 * root * by_precision @ (products / precision) - 2 * np.vdot(
            shares * scores, nodes
        )
        by_root += mode @ np.bincount(codes, z * pull, size) + followed @ modes.scores[0][0]
        by_law += [spread @ each.curvature + shift @ each.score for each in law.changes(eta)]
        deviance = law.constant + modes.factor.logdet - 2 * float(likelihoods.sum())
        return deviance, np.concatenate([[by_root], by_law, self.x @ (pull - 2 * score)])
