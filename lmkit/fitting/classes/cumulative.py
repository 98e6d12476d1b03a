"""The cumulative link model P(Y ≤ k) = F(θₖ - xβ - offset), by Newton's method.

A row of class k has the probability F(a) - F(b), with a = θₖ - η and b = θₖ₋₁ - η. Its logarithm is
concave wherever the density is log-concave (Pratt, 1981), so halved Newton steps find any maximum.
See McCullagh (1980), "Regression models for ordinal data".
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lmkit.arrays import EPSILON, Array, lengths
from lmkit.design.blocks import Block, Rows
from lmkit.errors import FitError
from lmkit.families.links import Link
from lmkit.fitting.classes.counts import ClassCounts
from lmkit.fitting.glm.irls import Control
from lmkit.fitting.linear_programs import moved_by, separating
from lmkit.linalg.factor import SmallFactor

_MOST_HALVINGS = 60
# A step that promises less than this, for rows of weight one, changes nothing.
_FLAT = 1e-10
# The information has so many digits to spare that only separation could explain their loss.
_FADED = 1e10
# The first step changes a typical row's η by no more than this.
_LARGEST_STEP = 10.0


def between(link: Link, upper: Array | None, lower: Array | None) -> tuple[Array, Array, Array]:
    """log p, f(a)/p and f(b)/p, for p = F(a) - F(b). An end that is None is infinite.

    The difference is taken in the nearer tail, as a ratio, so that it never rounds to zero.
    """
    if lower is None:
        assert upper is not None
        return *link.lower(upper), np.zeros(len(upper))
    if upper is None:
        log_chance, fall = link.upper(lower)
        return log_chance, np.zeros(len(lower)), fall
    (below_a, rise_a), (above_a, fall_a) = link.tails(upper)
    (below_b, rise_b), (above_b, fall_b) = link.tails(lower)
    left = below_a < above_b
    gap = np.where(left, below_b - below_a, above_a - above_b)
    gap[above_b < -1e200] = -np.inf  # the cloglog's hazard is capped, and so cannot be subtracted
    ratio, rest = np.exp(gap), -np.expm1(gap)
    return (
        np.where(left, below_a, above_b) + np.log(rest),
        np.where(left, rise_a, fall_a * ratio) / rest,
        np.where(left, rise_b * ratio, fall_b) / rest,
    )


def by_class(link: Link, cuts: Array, eta: Array) -> Array:
    """The three values of `between`, each by row and class."""
    ends = [None, *(cut - eta for cut in cuts), None]
    return np.transpose([between(link, a, b) for a, b in zip(ends[1:], ends)], (1, 2, 0))


class Point(NamedTuple):
    """The likelihood at some parameters. `root @ root'` is the inverse observed information."""

    values: Array
    deviance: float
    root: Array
    step: Array
    gain: float
    condition: float


@dataclass(frozen=True, eq=False)
class Cumulative:
    """The likelihood of the slopes, followed by the parameters of each threshold in turn.

    Attributes:
        slopes: Takes shifted rows to the whitened columns that all thresholds share.
        nominal: And to those in which each has its own coefficients: as a rule only the intercept.
    """

    rows: Rows
    counts: ClassCounts
    link: Link
    slopes: Array
    nominal: Array

    @classmethod
    def of(cls, rows: Rows, counts: ClassCounts, link: Link, factor: SmallFactor) -> Cumulative:
        """That of the columns which a factor keeps, the first being the intercept."""
        slopes = factor.inverse[:, 1:] * np.sqrt(counts.weights.sum())
        return cls(rows, counts, link, slopes, np.eye(len(slopes), 1))

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.slopes.shape[1] + self.nominal.shape[1] * (self.counts.size - 1)

    @property
    def flat(self) -> float:
        """A fall in the deviance that is too small to matter."""
        return float(_FLAT * self.counts.weights.sum() / np.sqrt(self.counts.rows.sum()))

    def shifted(self, values: Array) -> tuple[Array, Array]:
        """The coefficients of the shifted columns, with zero for the intercept, and their cuts."""
        coef = self.slopes @ values[: self.slopes.shape[1]]
        cuts = values[self.slopes.shape[1] :] - coef[0]
        coef[0] = 0.0
        return coef, cuts

    def parameters(self, coef: Array, cuts: Array, factor: SmallFactor) -> Array:
        """The reverse of `shifted`, given a factor that keeps all the columns which are in use."""
        each = np.eye(len(coef), 1) * cuts - coef[:, None]
        basis = factor.r @ np.hstack([-self.slopes, self.nominal])
        found, shared = np.linalg.solve(basis, factor.r @ each), self.slopes.shape[1]
        return np.append(found[:shared, 0], found[shared:].T)

    def _ends(self, block: Block) -> Iterator[tuple[Array, Array, Array | None, Array | None]]:
        """For each class: its rows, their [-z, t], and the parameters by which that gives a, b."""
        shared, own = self.slopes.shape[1], self.nominal.shape[1]
        x, codes = block.times(np.hstack([-self.slopes, self.nominal])), self.counts.codes(block)
        codes[block.prior == 0] = -1
        places = [np.r_[:shared, at : at + own] for at in range(shared, self.size, own)]
        for code, (upper, lower) in enumerate(zip([*places, None], [None, *places])):
            rows = np.flatnonzero(codes == code)
            yield rows, x.take(rows, axis=0), upper, lower

    def at(self, values: Array, free: Array | None = None) -> Point | None:
        """One pass, for a step along the columns of `free`. None if the thresholds have crossed."""

        def summarise(block: Block) -> tuple[float, Array, Array]:
            deviance, score, information = 0.0, np.zeros(self.size), np.zeros((self.size,) * 2)
            prior = block.prior
            for rows, x, upper, lower in self._ends(block):
                offset, w = 0.0 if block.offset is None else block.offset[rows], prior[rows]
                a, b = (None if at is None else x @ values[at] - offset for at in (upper, lower))
                logs, rise, fall = between(self.link, a, b)
                deviance -= 2 * w @ logs
                for at, end, slope in ((upper, a, rise), (lower, b, -fall)):
                    if at is not None and end is not None:
                        score[at] += (w * slope) @ x
                        curvature = w * slope * (slope - self.link.bend(end))
                        information[np.ix_(at, at)] += (x.T * curvature) @ x
                if upper is not None and lower is not None:
                    across = (x.T * (w * rise * fall)) @ x
                    information[np.ix_(upper, lower)] -= across
                    information[np.ix_(lower, upper)] -= across
            return deviance, score, information

        deviance, score, information = self.rows.fold(summarise, full=True)
        if not (np.isfinite(deviance) and np.isfinite(information).all()):
            return None
        free = np.eye(self.size) if free is None else free
        spectrum, axes = np.linalg.eigh(free.T @ information @ free)
        top = max(spectrum.max(initial=0.0), EPSILON * self.flat)
        spectrum = np.maximum(spectrum, EPSILON * top)
        root = free @ axes / np.sqrt(spectrum)
        effects, condition = score @ root, top / spectrum.min(initial=top)
        return Point(values, float(deviance), root, root @ effects, effects @ effects, condition)

    def margins(self, block: Block) -> Iterator[Array]:
        """The gradients of each row's a and -b, of length one. A rise in either helps its fit."""
        for rows, x, upper, lower in self._ends(block):
            for at, sign in ((upper, 1), (lower, -1)):
                if at is not None:
                    gradients = np.zeros((len(rows), self.size))
                    gradients[:, at] = sign * x / lengths(x, axis=1)[:, None]
                    yield gradients


class Maximum(NamedTuple):
    """Where Newton's method ended.

    Attributes:
        loose: Under separation, orthonormal directions of the parameters that nothing determines.
    """

    likelihood: Cumulative
    point: Point
    iterations: int
    converged: bool
    loose: Array | None = None


def cumulative(likelihood: Cumulative, control: Control) -> Maximum:
    """Fit from the thresholds that give each class its share, with the offset regressed out."""
    weights, shared = likelihood.counts.weights, likelihood.slopes.shape[1]
    cuts = likelihood.link.link(weights.cumsum()[:-1] / weights.sum())
    basis = np.hstack([likelihood.slopes, likelihood.nominal])

    def along(block: Block) -> Array:
        if block.offset is None:
            return np.zeros(shared + 1)
        return block.transpose_times(block.prior * block.offset) @ basis / weights.sum()

    offset = likelihood.rows.fold(along)
    if (point := likelihood.at(np.append(-offset[:-1], cuts + offset[-1]))) is None:
        raise FitError(
            "Some class has no probability that a double can hold. Check the size of the offset "
            "and of the weights."
        )
    iterations, cleared, flat = 0, False, likelihood.flat
    while True:
        step = lengths(point.step)
        # The deviance has stopped falling, and yet the parameters move or are undetermined.
        if point.gain <= flat and (step > 1e-5 or point.condition > _FADED) and not cleared:
            if (loose := _separation(likelihood)) is not None:
                return Maximum(likelihood, point, iterations, False, loose)
            cleared = True
        if step <= control.tol or (cleared and point.gain <= 1e-12 * flat):
            # The last step is too small to change the information, so it costs no pass.
            point = point._replace(values=point.values + point.step)
            return Maximum(likelihood, point, iterations, True)
        better = _descend(likelihood, point) if iterations < control.max_iter else None
        if better is None:
            loose = None if cleared else _separation(likelihood)
            # A maximum that rounding blurs is still a maximum.
            blurred = iterations < control.max_iter and point.gain <= flat and loose is None
            return Maximum(likelihood, point, iterations, bool(blurred), loose)
        point, iterations = better, iterations + 1


def lowest(
    likelihood: Cumulative, start: Array, control: Control, free: Array | None = None
) -> Point | None:
    """Where the deviance stops falling along the columns of `free`, if that is reached."""
    point = likelihood.at(start, free)
    for _ in range(control.max_iter):
        if point is None or point.gain <= likelihood.flat:
            break
        point = _descend(likelihood, point, free)
    flat = point and point.gain <= likelihood.flat
    return point._replace(deviance=point.deviance - point.gain) if point and flat else None


def _descend(likelihood: Cumulative, point: Point, free: Array | None = None) -> Point | None:
    """Take the step, halved until the thresholds stay in order and the deviance does not rise."""
    size = lengths(point.values)
    highest = point.deviance * (1 + 100 * EPSILON * (1 + size))
    length = min(1.0, float((_LARGEST_STEP + size) / lengths(point.step)))
    for _ in range(_MOST_HALVINGS):
        trial = likelihood.at(point.values + length * point.step, free)
        if trial and trial.deviance <= highest:
            return trial if (trial.values != point.values).any() else None
        length /= 2
    return None


def _separation(likelihood: Cumulative) -> Array | None:
    """If some direction helps rows and harms none, all those that the other rows cannot see."""
    directions = separating(likelihood.rows, likelihood.margins, likelihood.size)
    if not directions.size:
        return None

    def gram(block: Block) -> Array:
        held = (part[~moved_by(part, directions)] for part in likelihood.margins(block))
        return sum((part.T @ part for part in held), np.zeros((likelihood.size,) * 2))

    spectrum, axes = np.linalg.eigh(likelihood.rows.fold(gram, full=True))
    return axes[:, : max(np.count_nonzero(spectrum <= 1e-13 * spectrum[-1]), directions.shape[1])]


def profile_limit(fit: Maximum, gradient: Array, reach: float, control: Control) -> float:
    """The value of gradient·parameters at which the signed root of the rise in deviance is `reach`.

    It is NaN if a fit along the profile fails.
    """
    from scipy.linalg import null_space
    from scipy.optimize import brentq

    likelihood, point, shared = fit.likelihood, fit.point, fit.likelihood.slopes.shape[1]
    error, free = lengths(gradient @ point.root), null_space(gradient[None])
    # To first order the others follow their regression on this one. If thresholds then cross, they
    # are moved all together or not at all.
    rigid = (np.arange(len(gradient)) >= shared) * 1.0 if gradient[shared:].any() else gradient
    trends = [point.root @ (gradient @ point.root) / error**2, rigid / (gradient @ rigid)]
    known = {0.0: -1.0}

    def excess(distance: float) -> float:
        if distance not in known:
            starts = (point.values + distance * reach * error * trend for trend in trends)
            found = (lowest(likelihood, start, control, free) for start in starts)
            rise = next(filter(None, found)).deviance - point.deviance
            known[distance] = math.sqrt(max(rise, 0.0)) / abs(reach) - 1
        return known[distance]

    try:
        far = next(each for each in 1.1 * 2.0 ** np.arange(30) if excess(each) > 0)
        distance = brentq(excess, far / 2 if far > 2 else 0.0, far, xtol=1e-7)
    except StopIteration:
        return math.nan
    return float(gradient @ point.values + distance * reach * error)


def freed(
    fit: Maximum, factor: SmallFactor, columns: Array, control: Control
) -> tuple[int, float, int]:
    """Give each threshold its own slopes for some columns.

    Returns the further parameters, the fall in deviance, and in how many rows thresholds cross.
    """
    from scipy.linalg import null_space

    own, scale = fit.likelihood, np.sqrt(fit.likelihood.counts.weights.sum())
    nominal = factor.within(np.append(0, columns), True).inverse
    slopes = factor.inverse @ null_space((factor.r @ nominal).T)
    wider = replace(own, slopes=slopes * scale, nominal=nominal * scale)
    start = wider.parameters(*own.shifted(fit.point.values), factor)
    if (point := lowest(wider, start, control)) is None:
        return wider.size - own.size, math.nan, 0
    gaps = wider.nominal @ np.diff(point.values[slopes.shape[1] :].reshape(-1, nominal.shape[1]).T)
    crossed = own.rows.fold(lambda b: int((b.times(gaps)[b.prior > 0] < 0).any(axis=1).sum()), True)
    return wider.size - own.size, max(fit.point.deviance - point.deviance, 0.0), crossed
