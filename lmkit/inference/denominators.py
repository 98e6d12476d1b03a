"""The denominator degrees of freedom of a joint test in a linear mixed model."""

from __future__ import annotations

import numpy as np

from lmkit.arrays import Array
from lmkit.core.covariance import Covariance


def denominator(covariance: Covariance, axes: Array, triangle: Array) -> tuple[float, float]:
    """Those of an F test of Rβ, and what its statistic is multiplied by.

    `axes` @ `triangle` is root'R'. A covariance with a middle is Kenward and Roger's.
    """
    assert covariance.variations is not None
    count = axes.shape[1]
    if count == 1:
        return float(covariance.satterthwaite_df(axes.T)[0]), 1.0
    if covariance.middle is not None:
        return _kenward_roger(axes.T @ covariance.variations @ axes)
    # Fai and Cornelius (1996): match the mean of F to that of independent t², as lmerTest does.
    each = covariance.satterthwaite_df((axes @ np.linalg.svd(triangle)[0]).T)
    if np.ptp(each) < 1e-4 * each.mean():
        return float(each.mean()), 1.0
    return (2.0 if each.min() <= 2 else 2 + count / float(np.sum(1 / (each - 2)))), 1.0


def _kenward_roger(variations: Array) -> tuple[float, float]:
    """Kenward and Roger (1997), section 4, given the variations of the whitened contrasts."""
    count = variations.shape[1]
    a1, a2 = np.square(np.trace(variations, axis1=1, axis2=2)).sum(), np.square(variations).sum()
    if a1 > (1 - 1e-9) * count * a2:  # it varies only in scale, so the test is exact
        return float(2 * count / a2), 1.0
    b, g = (a1 + 6 * a2) / (2 * count), ((count + 1) * a1 - (count + 4) * a2) / ((count + 2) * a2)
    c1, c2, c3 = np.array([g, count - g, count + 2 - g]) / (3 * count + 2 * (1 - g))
    ratio = ((1 - a2 / count) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (1 - c3 * b)
    df = 4 + (count + 2) / (ratio - 1)
    return float(df), float(df * (1 - a2 / count) / (df - 2))
