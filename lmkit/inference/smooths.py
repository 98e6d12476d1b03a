"""The table of smooths, with the test that each is zero."""

from __future__ import annotations

import math

import numpy as np

from lmkit.arrays import EPSILON, lengths
from lmkit.core.parts import Parts
from lmkit.design.smooths import Smooth
from lmkit.inference.quadratic_forms import mixture_tail
from lmkit.linalg.householder import Triangle
from lmkit.output.tables import ReportTable


def smooth_table(parts: Parts) -> ReportTable:
    """A row for each smooth. The statistic is F if the dispersion is estimated, or chi-squared."""
    smooths, df = parts.smooths, parts.coefficients.df
    rows = []
    for smooth in smooths.terms:
        test = _wald_test if smooth.unpenalised else _variance_test
        rank, statistic, p_value = test(parts, smooth)
        statistic /= rank if df < math.inf else 1.0
        rows.append([smooths.edf[smooth.columns].sum(), rank, statistic, p_value])
    columns, labels = ["edf", "ref_df", "statistic", "p_value"], [s.label for s in smooths.terms]
    table = ReportTable(np.reshape(rows, (-1, 4)), labels, columns)
    kind = "F" if df < math.inf else "chi-squared"
    return table.headed([f"Smooth terms, with approximate {kind} tests"], parts.cautions)


def _wald_test(parts: Parts, smooth: Smooth) -> tuple[float, float, float]:
    """Wood's (2013a) test f'V⁻f of the fitted curve f, with V inverted to the rank r of its df.

    A fractional r gives V's last two directions the matrix [[1, ±b], [±b, ν]], where ν = r mod 1
    and b² = ν(1 - ν)/2. The sign of b is arbitrary, so both statistics are taken, and averaged.
    """
    coefficients, at = parts.coefficients, list(smooth.columns)
    covariance, r = coefficients.covariance, Triangle.of(parts.smooths.root[:, at]).r
    axes, errors, _ = np.linalg.svd(r @ covariance.root[at], full_matrices=False)
    usable = np.count_nonzero(errors > EPSILON**0.45 * errors[0])
    rank = float(min(parts.smooths.reference_df[at].sum(), usable))
    if not rank > 0:
        return math.nan, math.nan, math.nan
    z = (r @ coefficients.values[at]) @ axes / (errors * covariance.scale)
    whole, share = int(rank), rank % 1
    statistics, weights = np.array([np.square(z[: whole or 1]).sum()]), np.ones(whole or 1)
    if whole and share:
        crossed = math.sqrt(2 * share * (1 - share)) * z[whole - 1] * z[whole]
        statistics = statistics + share * z[whole] ** 2 + np.array([-crossed, crossed])
        larger = (1 + share + math.sqrt(1 - share**2)) / 2
        weights = np.append(weights[1:], [larger, 1 + share - larger])
    df = np.maximum(np.rint(coefficients.df), 1) if share else coefficients.df
    p_value = np.mean([mixture_tail(statistic, weights, df) for statistic in statistics])
    return max(rank, 1.0), statistics.mean(), float(p_value)


def _variance_test(parts: Parts, smooth: Smooth) -> tuple[float, float, float]:
    """Wood's (2013b) test that a wholly penalised term has no variance.

    The statistic is the likelihood ratio's quadratic form in the term's coefficients. Under the
    null it is a weighted sum of chi-squares, in which other random effects vary as well as y.
    """
    coefficients, smooths, at = parts.coefficients, parts.smooths, list(smooth.columns)
    covariance, r = coefficients.covariance, smooths.root
    others = [s for s in smooths.terms if s.basis.random and len(s.penalties) and s is not smooth]
    random = [column for other in others for column in other.columns]
    # noise'noise is the variance of the effects Q'y over φ.
    noise = np.vstack([np.eye(len(r)), (r[:, random] / np.sqrt(smooths.penalty[random])).T])
    order = [*np.setdiff1d(parts.state.factor.kept, [*random, *at]), *at]
    stacked = np.vstack([noise @ r[:, order], np.diag(np.sqrt(smooths.penalty[order]))])
    metric, root = Triangle.of(stacked).r[-len(at) :, -len(at) :], covariance.shifted_root
    statistic = np.square(metric @ coefficients.values[at] / covariance.scale).sum()
    weights = np.square(np.linalg.svd(metric @ root[at] @ (noise @ r @ root).T, compute_uv=False))
    if not (rank := _free_rank(parts, at)):
        return math.nan, math.nan, math.nan
    df = np.maximum(np.rint(coefficients.df), 1)
    return rank, statistic, mixture_tail(statistic, weights[:rank], df)


def _free_rank(parts: Parts, columns: list[int]) -> int:
    """The rank of what the unpenalised columns leave of these, as an intercept takes one level."""
    r, kept = parts.smooths.root, parts.state.factor.kept
    fixed, sizes = kept[parts.smooths.penalty[kept] == 0], lengths(r[:, columns])
    both = np.hstack([r[:, fixed], r[:, columns] / np.where(sizes > 0, sizes, 1.0)])
    left = Triangle.of(both).r[len(fixed) :, len(fixed) :]
    return int(np.count_nonzero(np.linalg.svd(left, compute_uv=False) > 1e-7)) if left.size else 0
