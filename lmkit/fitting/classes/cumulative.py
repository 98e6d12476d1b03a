"""The cumulative link model P(Y ≤ k) = F(θₖ - xβ - offset), by Newton's method.

A row of class k has the probability F(a) - F(b), with a = θₖ - η and b = θₖ₋₁ - η. Its logarithm is
concave wherever the density is log-concave (Pratt, 1981), so halved Newton steps find any maximum.
See McCullagh (1980), "Regression models for ordinal data".
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block, Rows
from lmkit.errors import FitError
from lmkit.families.links import Link
from lmkit.fitting.classes.counts import ClassCounts
from lmkit.fitting.linear_programs import moved_by, separating
from lmkit.fitting.newton import FLAT, Control, Point, Runaway, lowest
from lmkit.linalg.factor import SmallFactor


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


def by_class(link: Link, thresholds: Array) -> Array:
    """The three values of `between`, each by row and class, from θ - η by row and threshold."""
    ends = [None, *thresholds.T, None]
    return np.transpose([between(link, a, b) for a, b in zip(ends[1:], ends)], (1, 2, 0))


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
        return float(FLAT * self.counts.weights.sum() / np.sqrt(self.counts.rows.sum()))

    def shifted(self, values: Array) -> tuple[Array, Array]:
        """The coefficients of the shifted columns, with zero for the intercept, and their cuts."""
        coef = self.slopes @ values[: self.slopes.shape[1]]
        cuts = values[self.slopes.shape[1] :] - coef[0]
        coef[0] = 0.0
        return coef, cuts

    def bases(self) -> tuple[Array, Array]:
        """Take the parameters to the slopes and then the thresholds: shifted, and as reported."""
        coef, cuts = self.shifted(np.eye(self.size))
        return np.vstack([coef[1:], cuts]), np.vstack([coef[1:], cuts + self.rows.shift @ coef])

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

    def at(self, values: Array) -> Point | None:
        """One pass. None if the thresholds have crossed."""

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
        return Point(values, float(deviance), score, information)

    def margins(self, block: Block) -> Iterator[Array]:
        """The gradients of each row's a and -b, of length one. A rise in either helps its fit."""
        for rows, x, upper, lower in self._ends(block):
            for at, sign in ((upper, 1), (lower, -1)):
                if at is not None:
                    gradients = np.zeros((len(rows), self.size))
                    gradients[:, at] = sign * x / lengths(x, axis=1)[:, None]
                    yield gradients

    def start(self) -> Point:
        """The thresholds that give each class its share, with the offset regressed out."""
        weights, basis = self.counts.weights, np.hstack([self.slopes, self.nominal])
        cuts = self.link.link(weights.cumsum()[:-1] / weights.sum())

        def along(block: Block) -> Array:
            if block.offset is None:
                return np.zeros(basis.shape[1])
            return block.transpose_times(block.prior * block.offset) @ basis / weights.sum()

        offset = self.rows.fold(along)
        if (point := self.at(np.append(-offset[:-1], cuts + offset[-1]))) is None:
            raise FitError(
                "Some class has no probability that a double can hold. Check the size of the "
                "offset and of the weights."
            )
        return point

    def runaway(self, point: Point) -> Runaway | None:
        """If some direction helps rows and harms none, all those that the other rows cannot see."""
        directions = separating(self.rows, self.margins, self.size)
        if not directions.size:
            return None

        def gram(block: Block) -> Array:
            held = (part[~moved_by(part, directions)] for part in self.margins(block))
            return sum((part.T @ part for part in held), np.zeros((self.size,) * 2))

        spectrum, axes = np.linalg.eigh(self.rows.fold(gram, full=True))
        unseen = int(np.count_nonzero(spectrum <= 1e-13 * spectrum[-1]))
        return Runaway(axes[:, : max(unseen, directions.shape[1])])


def freed(
    own: Cumulative, top: Point, factor: SmallFactor, columns: Array, control: Control
) -> tuple[int, float, int]:
    """Give each threshold its own slopes for some columns.

    Returns the further parameters, the fall in deviance, and in how many rows thresholds cross.
    """
    from scipy.linalg import null_space

    scale = np.sqrt(own.counts.weights.sum())
    nominal = factor.within(np.append(0, columns), True).inverse
    slopes = factor.inverse @ null_space((factor.r @ nominal).T)
    wider = replace(own, slopes=slopes * scale, nominal=nominal * scale)
    start = wider.parameters(*own.shifted(top.values), factor)
    if (point := lowest(wider, start, control)) is None:
        return wider.size - own.size, math.nan, 0
    gaps = wider.nominal @ np.diff(point.values[slopes.shape[1] :].reshape(-1, nominal.shape[1]).T)
    crossed = own.rows.fold(lambda b: int((b.times(gaps)[b.prior > 0] < 0).any(axis=1).sum()), True)
    return wider.size - own.size, max(top.deviance - point.deviance, 0.0), crossed
