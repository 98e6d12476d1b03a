"""G(t), the chance that the largest |Z| of a family of correlated normal statistics exceeds t.

Three kinds of family need only integrals in one dimension: all pairs of equal groups, groups
against a control, and each group against the one before. Any other is integrated on Sobol's points.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from lmkit.arrays import Array, ignore_float_errors
from lmkit.errors import LmkitError

Tail = Callable[[Array], Array]
MOST_CONTRASTS = 1_000
# Beyond 30, a normal statistic's tail is under 1e-190.
_NODES = np.append(np.arange(0, 6, 0.02), np.arange(6, 30.1, 0.25))


@functools.lru_cache(32)
@ignore_float_errors
def of_pairs(means: int) -> Tail:
    """P(range > t√2) = k∫φ(z)[Φ(z)ᵏ⁻¹ - (Φ(z) - Φ(z - t√2))ᵏ⁻¹]dz."""
    z = np.arange(-9, 36, 0.125)
    share = special.ndtr(z - _NODES[:, None] * math.sqrt(2)) / special.ndtr(z)
    integrand = -means * special.ndtr(z) ** (means - 1) * np.expm1((means - 1) * np.log1p(-share))
    return _interpolated(_NODES, integrand @ _density(z) * 0.125)


@ignore_float_errors
def of_family(correlation: Array) -> Tail:
    """For any correlation. Negative eigenvalues, as of two-way clusters, are taken as zero."""
    if (loadings := _loadings(correlation)) is not None:
        return _of_star(loadings)
    _check_size(correlation)
    if (links := _links(correlation)) is not None:
        return _of_chain(links)
    return _sampled(_root(correlation))


@ignore_float_errors
def on_one_side(correlation: Array) -> Tail:
    """The chance that the largest Z, with its sign, exceeds t."""
    from scipy.interpolate import CubicSpline

    t = np.append(np.arange(-8, 6, 0.05), np.arange(6, 30.1, 0.25))[:, None]
    if (loadings := _loadings(correlation)) is not None:  # as in `_of_star`
        step = min(0.125, math.sqrt(1 - abs(loadings).max() ** 2) / 3)
        z = np.arange(-36, 36, step)
        logs = sum(special.log_ndtr((t - x * z) / math.sqrt(1 - x * x)) for x in loadings)
        tails = -np.expm1(logs) @ _density(z) * step
    else:
        _check_size(correlation)
        tails = _sampled_on_one_side(correlation, t)
    ratios = (tails / special.ndtr(-t[:, 0])).clip(1, len(correlation))
    spline = CubicSpline(t[:, 0], np.log(ratios))
    return lambda x: special.ndtr(-x) * np.exp(spline(x.clip(t[0, 0], t[-1, 0])))


def _sampled_on_one_side(correlation: Array, t: Array) -> Array:
    """By the two estimates of `_sampled`. Here Zᵢ is the largest past Bᵢ = max Wⱼ/(1 - ρⱼ)."""
    from scipy.stats import qmc

    root = _root(correlation, signed=True)
    count, rank = root.shape
    draws = 2 ** round(math.log2(np.clip(2**24 / count, 2**17, 2**19) / count))
    points, shares, bars = qmc.Sobol(rank, rng=0), [], []
    for at, correlations in enumerate(root @ root.T):
        z = special.ndtri(points.random(draws).T + 2.0**-31)
        statistics = root @ z
        shares.append(statistics.max(axis=0) / np.linalg.norm(z, axis=0))
        rho = np.delete(correlations, at)[:, None]
        rest = np.delete(statistics, at, axis=0) - rho * statistics[at]
        bars.append((rest / (1 - rho)).max(axis=0, initial=-9.0))
    share, chances = _binned(np.concatenate(shares) + 2)
    beyond = special.chdtrc(rank, np.square(t / (share := share - 2)))
    by_length = np.where(share > 0, np.where(t > 0, beyond, 1), np.where(t < 0, 1 - beyond, 0))
    bar, bar_chances = _binned(np.concatenate(bars).clip(max=t[-1] + 1) + 9)
    by_largest = count * special.ndtr(-np.maximum(t, bar - 9)) @ bar_chances
    weight = special.ndtr(t[:, 0]) / (1 + (count * special.ndtr(-t[:, 0])) ** 2)
    return weight * by_largest + (1 - weight) * (by_length @ chances)


def _check_size(correlation: Array) -> None:
    if len(correlation) > MOST_CONTRASTS:
        raise LmkitError(
            f"Dunnett's adjustment takes {MOST_CONTRASTS:,} contrasts of this kind, not "
            f'{len(correlation):,}. Use adjust="holm", or fewer levels.'
        )


def _loadings(correlation: Array) -> Array | None:
    """The λ, if each correlation is λᵢλⱼ, as it is against an independent control."""
    off = correlation - np.eye(len(correlation))
    j, k = np.unravel_index(abs(off).argmax(), off.shape)
    third = abs(off[j] * off[k]).argmax()
    ratio = off[j, third] / off[k, third] if abs(off[j, third] * off[k, third]) > 1e-18 else 1.0
    first = math.sqrt(abs(off[j, k] * ratio)) or 1e-9
    loadings = off[j] / first
    loadings[j] = first
    products = np.outer(loadings, loadings) - np.diag(loadings**2)
    return loadings if np.allclose(products, off, 0, 1e-9) and abs(loadings).max() < 0.999 else None


def _of_star(loadings: Array) -> Tail:
    """Zᵢ = λᵢz + √(1 - λᵢ²)eᵢ are independent given z (Dunnett, 1955)."""
    step = min(0.125, math.sqrt(1 - abs(loadings).max() ** 2) / 3)
    z, t, logs = np.arange(step / 2, 36, step), _NODES[:, None], 0.0
    for loading, repeats in zip(*np.unique(abs(loadings).round(12), return_counts=True)):
        sd = math.sqrt(1 - loading**2)
        outside = special.ndtr((loading * z - t) / sd) + special.ndtr((-loading * z - t) / sd)
        logs += repeats * np.log1p(-np.minimum(outside, 1.0))
    return _interpolated(_NODES, -np.expm1(logs) @ _density(z) * 2 * step)


def _links(correlation: Array) -> Array | None:
    """If only neighbours are correlated, the b with Zᵢ = bᵢeᵢ₋₁ + √(1 - bᵢ²)eᵢ, up to signs."""
    if abs(np.triu(correlation, 2)).max() > 1e-9:
        return None
    neighbours, most = np.square(correlation.diagonal(1)), 1.0
    for square in neighbours[::-1]:
        most = 1 - square / most
    # Any b₁² up to that will do, and one in the middle keeps the integrands smooth.
    shares = [most / 2]
    for square in neighbours:
        shares.append(square / (1 - shares[-1]))
    return np.sqrt(shares) if min(shares) > 0.002 and max(shares) < 0.998 else None


def _of_chain(links: Array) -> Tail:
    """Carry along the chain the chance, given eᵢ, that one of the first i statistics exceeds t."""
    from scipy.interpolate import CubicSpline

    step = min(0.06, links.min() / 2, math.sqrt(1 - links.max() ** 2) / 2)
    e, t = np.arange(-11, 11, step)[:, None], np.arange(0, 8, 0.05)
    exceeded = np.zeros((len(e), len(t)))
    for link in links:
        # Zᵢ is within ±t when eᵢ₋₁ is between these ends.
        ends = (np.array([-t, t])[:, None] - math.sqrt(1 - link**2) * e) / link
        pieces = CubicSpline(e[:, 0], _density(e) * exceeded).antiderivative().c
        places, rests = np.divmod(ends.clip(e[0], e[-2]) - e[0], step)
        low, high = np.polyval(pieces[:, places.astype(int), np.arange(len(t))], rests)
        exceeded = special.ndtr(ends[0]) + special.ndtr(-ends[1]) + high - low
    return _interpolated(t, _density(e[:, 0]) @ exceeded * step)


def _root(correlation: Array, signed: bool = False) -> Array:
    """Rows of length one whose products are the correlations, less any that repeats another."""
    values, vectors = np.linalg.eigh(correlation)
    kept = values > 1e-11 * values[-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    products = root @ root.T if signed else abs(root @ root.T)
    root = root[~np.triu(products > 1 - 1e-11, 1).any(axis=0)]
    # Rounding would turn the axes of equal eigenvalues, and the answer with them. Unequal weights
    # on the rows settle the axes and their signs.
    weights = 1 + np.random.default_rng(0).random(len(root)) / 4
    left, _, axes = np.linalg.svd(weights[:, None] * root, full_matrices=False)
    return root @ axes.T * np.sign(weights @ left)


def _sampled(root: Array) -> Tail:
    """With Z = root @ z, each draw of z gives two estimates of G, for every t at once.

    The length of z is independent of its direction, so G(t) = E[P(χ² > t²|z|²/max Z²)] (Deák,
    1980). That is poor in the far tail. But Z = ρZᵢ + W with W independent of Zᵢ, and so a
    positive Zᵢ is the largest just when it passes Bᵢ = max ±Wⱼ/(1 ∓ ρⱼ). Hence also
    G(t) = 2ΣE[Φ(-max(t, Bᵢ))], which is the better where Bonferroni's bound is under one.
    """
    from scipy.stats import qmc

    count, rank = root.shape
    if count == 1:
        return _single
    draws = 2 ** round(math.log2(np.clip(2**24 / count, 2**17, 2**19) / count))
    points, shares, bars = qmc.Sobol(rank, rng=0), [], []
    for at, correlations in enumerate(root @ root.T):
        z = special.ndtri(points.random(draws).T + 2.0**-31)
        statistics = root @ z
        shares.append(abs(statistics).max(axis=0) / np.linalg.norm(z, axis=0))
        rho = np.delete(correlations, at)[:, None]
        rest = np.delete(statistics, at, axis=0) - rho * statistics[at]
        bars.append(((abs(rest) + rho * rest) / (1 - rho**2)).max(axis=0))
    t = np.append(np.arange(0, 6, 0.05), np.arange(6, 30.1, 0.5))
    share, chances = _binned(np.concatenate(shares))
    by_length = special.chdtrc(rank, np.square(t[:, None] / share)) @ chances
    bar, chances = _binned(np.concatenate(bars).clip(max=t[-1] + 1))
    by_largest = count * _single(np.maximum(t[:, None], bar)) @ chances
    weight = 1 / (1 + (count * _single(t)) ** 2)
    weight *= -np.expm1(-4 * t * t)  # so that G(0) is one
    return _interpolated(t, weight * by_largest + (1 - weight) * by_length)


def _binned(values: Array) -> tuple[Array, Array]:
    """A sample as the means of 4,096 narrow bins, and their shares of it."""
    bins = (values * (4095 / values.max())).astype(int)
    counts, sums = np.bincount(bins), np.bincount(bins, values)
    return sums[counts > 0] / counts[counts > 0], counts[counts > 0] / len(values)


def _interpolated(nodes: Array, tails: Array) -> Tail:
    """Through a spline of the log of the tail over that of one statistic."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(nodes, np.log(np.fmax(tails / _single(nodes), 1.0)))
    return lambda t: _single(t) * np.exp(spline(np.minimum(t, nodes[-1])))


def _single(t: Array) -> Array:
    return 2 * special.ndtr(-t)


def _density(z: Array) -> Array:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
