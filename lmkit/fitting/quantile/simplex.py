"""Walk to an optimal vertex of Σwρ(y - xb), prove it optimal, and tell whether it is the only one.

A vertex is a fit through as many rows as there are columns: its basis. An edge frees one of them,
and is followed for as long as the loss falls. Other rows that lie on the fit are put to one side
of it by adding ε·nudge to y, for an ε smaller than any number, so the walk cannot go in circles.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lmkit.arrays import EPSILON, Array
from lmkit.errors import FitError

_ROUNDING = 8 * EPSILON
# A row that moves by less than this along an edge of length one is parallel to it.
_PARALLEL = 1e-11
# Decimals such as 1000.1 are rounded, which tilts an edge that is level on paper by up to this.
_LEVEL = 1e-9


@dataclass(frozen=True, eq=False)
class Programme:
    """The rows of a quantile regression. Each row of x has length one."""

    x: Array
    y: Array
    weights: Array
    nudges: Array


class _Edges(NamedTuple):
    """The ways out of a vertex: each basic row's fit may rise or fall.

    Attributes:
        directions: A column of length one for each.
        slopes: How fast the loss changes along them.
        sides: 1 for each row above the fit, -1 for one below, and 0 for a basic one.
        nudged: The multiple of ε in each residual.
        noise: The rounding error of a slope.
        level: Whether the loss stays the same along each.
    """

    directions: Array
    slopes: Array
    sides: Array
    nudged: Array
    noise: float
    level: Array


def nearest_basis(x: Array, residuals: Array) -> Array:
    """The rows nearest to a fit, passing over those that are combinations of nearer ones."""
    width, distances = x.shape[1], abs(residuals)
    basis: list[int] = []
    span, size = np.zeros((0, width)), 4 * width
    while len(basis) < width:
        rows = _smallest(distances, size)
        left = x[rows] - (x[rows] @ span.T) @ span
        while len(basis) < width:
            sizes = np.sqrt(np.einsum("ij,ij->i", left, left))
            clear = sizes >= (1e-4 if size < len(x) else 1e-2 * sizes.max())
            if not clear.any():
                break
            at = int(clear.argmax())
            basis.append(rows[at])
            span = np.vstack([span, left[at] / sizes[at]])
            left -= np.outer(left @ span[-1], span[-1])
        if size >= len(x) and len(set(basis)) < width:
            raise _lost()
        size *= 8
    return np.array(basis, dtype=np.intp)


def optimal_basis(programme: Programme, tau: float, basis: Array) -> tuple[Array, bool]:
    """Walk from a basis to an optimal one. Also says whether no other fit is as good."""
    basis, rounding, seen = basis.copy(), _ROUNDING, set[bytes]()
    residuals = None
    while rounding < 1e-9:
        inverse = _inverse(programme.x[basis])
        if residuals is None:
            residuals = _residuals(programme, basis, inverse, rounding)
        edges = _edges(programme, tau, basis, inverse, residuals, rounding)
        steepest = int(edges.slopes.argmin())
        if edges.slopes[steepest] >= -edges.noise:
            return basis, _is_unique(programme, edges, residuals)
        entering = _end_of_edge(programme, edges, steepest, residuals)
        basis[steepest % len(basis)] = entering
        if residuals[entering]:  # else the fit is the same, and the same rows must count as on it
            residuals = None
        if (key := np.sort(basis).tobytes()) in seen:  # only rounding can lead back
            rounding, residuals, seen = 8 * rounding, None, set()
        seen.add(key)
    raise _lost()


def _lost() -> FitError:
    return FitError(
        "Rounding hides which fit is best: the columns are too nearly collinear, or the weights or "
        "values too unequal in size. Centre the variables, use poly(), or drop a term."
    )


def _inverse(rows: Array) -> Array:
    try:
        return np.linalg.inv(rows)
    except np.linalg.LinAlgError:
        raise _lost() from None


def _residuals(programme: Programme, basis: Array, inverse: Array, rounding: float) -> Array:
    """The residuals, with those that are only rounding error made zero."""
    rows, values = programme.x[basis], programme.y[basis]
    coef = inverse @ values
    coef += inverse @ (values - rows @ coef)
    residuals = programme.y - programme.x @ coef
    errors = rounding * (abs(rows) @ abs(coef) + abs(values))
    # A basic row's error reaches another row in proportion to its share in that row.
    near = np.flatnonzero(abs(residuals) <= 2 * (abs(inverse) @ errors).sum())
    own = rounding * (abs(programme.x[near]) @ abs(coef))
    tied = abs(residuals[near]) <= abs(programme.x[near] @ inverse) @ errors + own
    residuals[near[tied]] = residuals[basis] = 0.0
    return residuals


def _edges(
    programme: Programme,
    tau: float,
    basis: Array,
    inverse: Array,
    residuals: Array,
    rounding: float,
) -> _Edges:
    x, weights = programme.x, programme.weights
    nudged = programme.nudges - x @ (inverse @ programme.nudges[basis])
    sides = np.copysign(1.0, np.where(residuals == 0, nudged, residuals))
    scores = weights * np.where(sides > 0, tau, tau - 1)
    sides[basis] = scores[basis] = 0.0
    pulls = (scores @ x) @ inverse
    slopes = np.append((1 - tau) * weights[basis] - pulls, tau * weights[basis] + pulls)
    sizes = np.tile(np.linalg.norm(inverse, axis=0), 2)
    noise = 4 * rounding * float(abs(scores).sum())
    level = slopes <= noise * sizes + _LEVEL * min(tau, 1 - tau) * np.tile(weights[basis], 2)
    directions = np.hstack([inverse, -inverse]) / sizes
    return _Edges(directions, slopes / sizes, sides, nudged, noise, level)


def _end_of_edge(programme: Programme, edges: _Edges, edge: int, residuals: Array) -> int:
    """The row at which the loss stops falling. Each row that the fit crosses adds to its slope."""
    speeds = (programme.x @ edges.directions[:, edge]) * edges.sides
    ahead = np.flatnonzero(speeds > _PARALLEL)
    tied, wanted = residuals[ahead] == 0, -edges.slopes[edge] - edges.noise / 2
    for rows, gaps in ((ahead[tied], edges.nudged), (ahead[~tied], residuals)):
        gains, times = programme.weights[rows] * speeds[rows], abs(gaps[rows]) / speeds[rows]
        size = 8
        while size < 8 * len(rows) + 8 and gains.sum() >= wanted:
            size *= 8
            first = _smallest(times, size)
            if (at := np.searchsorted(np.cumsum(gains[first]), wanted)) < len(first):
                return int(rows[first[at]])
        wanted -= gains.sum()
    raise _lost()


def _smallest(values: Array, count: int) -> Array:
    """Where the smallest values are, in rising order."""
    places = np.argpartition(values, count)[:count] if count < len(values) else None
    return np.argsort(values) if places is None else places[np.argsort(values[places])]


def _is_unique(programme: Programme, edges: _Edges, residuals: Array) -> bool:
    """Other optima lie along a mixture of level edges that takes no tied row across the fit."""
    level = edges.directions[:, edges.level]
    if not level.size:
        return True
    tied = np.flatnonzero((residuals == 0) & (edges.sides != 0))
    speeds = (programme.x[tied] @ level) * edges.sides[tied, None]
    blocked = speeds > _LEVEL
    if not blocked.any(axis=0).all():
        return False
    if level.shape[1] == 1:
        return True
    from scipy.optimize import linprog

    limits = np.unique(speeds[blocked.any(axis=1)], axis=0)
    limits /= abs(limits).max(axis=1, keepdims=True)
    # The mixtures form a cone, so the largest one within the unit cube is zero or at least one.
    result = linprog(-np.ones(level.shape[1]), limits, np.zeros(len(limits)), bounds=(0, 1))
    return bool(result.success and result.fun > -0.5)
