"""B^-½ times some columns, for B = Θ(I - U(I - Λ)U')Θ, in time linear in the rows.

Θ and Λ are diagonal, and U has few columns, which are orthonormal. B^-½ is the integral of
(2/π)(B + t²)⁻¹ over t > 0, and Woodbury's identity gives each inverse. The quadrature is the third
method of Hale, Higham and Trefethen (2008), which needs a few dozen nodes to reach rounding error.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from lmkit.arrays import EPSILON, Array

# The most numbers to hold for the nodes that are taken together.
_CELLS = 200_000


def inverse_root_times(diagonal: Array, vectors: Array, values: Array, columns: Array) -> Array:
    """From Θ, U and Λ, which lies in [0, 1]. Where Λ has zeros, it is the pseudo-inverse's root."""
    unit, singular = diagonal.max(), values == 0
    theta, u = diagonal / unit, vectors.T * np.sqrt(1 - values)[:, None]
    # Θ⁻¹U spans B's null space there. Its own axes keep rows of unlike Θ in separate columns.
    null, _, axes = np.linalg.svd(vectors[:, singular] / theta[:, None], full_matrices=False)
    u[singular] = axes @ u[singular]
    columns = columns - null @ (null.T @ columns)
    nodes, weights = _quadrature(theta.min() * np.sqrt(values[~singular].min(initial=1.0)))
    right, total = np.hstack([u.T, columns * theta[:, None]]), np.zeros(columns.shape)
    rank, step = len(u), 1 + _CELLS // max(u.size, 1)
    for start in range(0, len(nodes), step):
        squares = np.square(nodes[start : start + step, None, None])
        damped = (u / (np.square(theta) + squares)).reshape(-1, len(theta))
        products = (damped @ right).reshape(len(squares), rank, right.shape[1])
        # Woodbury's small matrix, as a sum of positive terms so that nothing cancels.
        small = np.diag(values) + squares * products[..., :rank]
        solved = np.linalg.solve(small, products[..., rank:])
        solved *= weights[start : start + step, None, None]
        total += damped.T @ solved.reshape(-1, columns.shape[1])
    product = columns / theta[:, None] + theta[:, None] * total
    return (product - null @ (null.T @ product)) / unit


def _quadrature(least: float) -> tuple[Array, Array]:
    """Nodes t and weights w for which Σw/(x² + t²) is 1/x, for any x from `least` to one.

    It is the midpoint rule in s, for t = k·sc(s, k') with k = `least` and s from 0 to K(k').
    """
    k = min(least, 0.5)
    period = special.ellipkm1(k * k)
    half = int(np.ceil(-np.log(EPSILON / 4) * period / (2 * np.pi * special.ellipk(k * k)) / 2))
    width = period / (2 * half)
    # Landen's descent to a modulus of zero, where sc is sinh. SciPy would round k' to one.
    moduli = [k]
    while moduli[-1] > EPSILON * k:
        moduli.append((moduli[-1] / (1 + np.sqrt(1 - moduli[-1] ** 2))) ** 2)
    sc = np.sinh((np.arange(half) + 0.5) * width / np.prod(np.add(1, moduli[1:])))
    for modulus in moduli[:0:-1]:
        sc = (1 + modulus) * sc / (1 - modulus * sc * sc)
    # The upper half mirrors the lower, as t ↔ k/t.
    nodes = np.append(k * sc, 1 / sc)
    return nodes, 2 / np.pi * width * np.hypot(k, nodes) * np.hypot(1, nodes)
