"""Build a smooth's basis from two summaries of its rows: where they lie, and the columns' sums."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import DataError
from lmkit.formula.column_summaries import Moments
from lmkit.formula.smooths.basis import Basis, spans_of
from lmkit.formula.smooths.margins import Cubic, Dummies, Margin
from lmkit.formula.smooths.penalised_splines import (
    Spline,
    cubic_regression,
    p_spline,
    polynomial_count,
    thin_plate,
)
from lmkit.formula.smooths.request import LARGEST_BASIS, MarginRequest, Request
from lmkit.formula.smooths.sites import Distinct, Sites

Extent = tuple[Distinct | Sites, tuple[Moments, ...]]


def extent_of(request: MarginRequest, x: Sequence[Array]) -> Extent:
    """Where a margin's covariates lie, as a mergeable summary."""
    moments = tuple(map(Moments.of, x)) if request.kind == "tp" else ()
    return Distinct.of(x[0]) if len(x) == 1 else Sites.of(x), moments


def random_effect(levels: Sequence[tuple[str, ...]], fixed: bool) -> Basis:
    """A column for each combination of levels, times any numbers, under a ridge penalty."""
    margins = tuple(Dummies(np.arange(len(each))) if each else Cubic.line() for each in levels)
    width = int(np.prod([len(each) or 1 for each in levels]))
    return Basis(margins, None, None, np.ones((int(not fixed), width)), tuple(levels), random=True)


@dataclass(frozen=True, eq=False)
class Draft:
    """A smooth's splines, before it is made to sum to zero over the rows."""

    request: Request
    splines: tuple[Spline, ...]
    ranges: tuple[tuple[float, float], ...]
    saturated: bool

    @classmethod
    def of(cls, request: Request, extents: Sequence[Extent]) -> Draft:
        """Place the knots."""
        splines, ranges, saturated = [], list[tuple[float, float]](), True
        for margin, (summary, moments) in zip(request.margins, extents):
            if isinstance(summary, Distinct):
                ranges.append((float(summary.points[0]), float(summary.points[-1])))
            else:
                ranges += [each.ends for each in moments]
            _check_values(request, margin, len(points := summary.points), moments)
            splines.append(_spline(margin, points, moments))
            saturated &= margin.k == len(points)
        return cls(request, tuple(splines), tuple(ranges), saturated)

    def totals(self, x: Sequence[Array]) -> tuple[Array, ...]:
        """The sums that are to be made zero: of each margin under ti(), else of their product."""
        margins = tuple(spline.margin for spline in self.splines)
        spans = spans_of(margins)
        if self.request.node.function == "ti" or len(margins) == 1:
            return tuple(m.totals(x[at.start : at.stop]) for m, at in zip(margins, spans))
        first, last = Basis(margins[:-1], None, None, np.zeros((0, 0)), ()), margins[-1]
        return ((first.shape(x).T @ last.values(x[spans[-1].start : spans[-1].stop])).ravel(),)

    def basis(self, totals: Sequence[Array], centred: bool) -> Basis:
        """The product of the splines, in coefficients that make each one's penalty diagonal.

        A tensor product's penalty on one margin is that margin's own, summed over the coefficients
        of the others (Wood, 2006). Under ti() each margin is centred, whatever `centred` says.
        """
        function, splines = self.request.node.function, self.splines
        changes, diagonals = list[Array](), list[Array]()
        for at, span in enumerate(spans_of([spline.margin for spline in splines])):
            spline, change = splines[at], np.eye(splines[at].root.shape[1])
            if function == "ti":
                change = _complement(totals[at])
            if function != "s" and len(span) == 1 and self.request.margins[at].kind in ("tp", "ps"):
                change = change @ _by_heights(spline.margin.mixed(change), self.ranges[span.start])
            free = spline.unpenalised - (function == "ti")
            diagonal, axes = _diagonalised(spline.root @ change, free)
            changes.append(change @ axes)
            diagonals.append(diagonal)
        penalties = np.array([grid.ravel() for grid in np.meshgrid(*diagonals, indexing="ij")])
        margins = tuple(spline.margin.mixed(change) for spline, change in zip(splines, changes))
        mix = None
        if centred and function != "ti":
            sums = totals[0] @ functools.reduce(np.kron, changes)
            mix, penalties = _centring(sums, penalties.sum(axis=0) == 0), penalties[:, :-1]
        if mix is not None and len(margins) == 1:
            margins, mix = (margins[0].mixed(mix),), None
        penalties = penalties[[not margin.fixed for margin in self.request.margins]]
        levels = ((),) * len(self.ranges)
        return Basis(margins, mix, None, penalties, levels, self.ranges, saturated=self.saturated)


def with_by(basis: Basis, levels: tuple[str, ...], ordered: bool) -> Basis:
    """A copy for each level, but the first of an ordered factor; or with none, times a number."""
    by = Dummies(np.arange(int(ordered), len(levels))) if levels else Cubic.line()
    return replace(basis, by=by, levels=(*basis.levels, levels))


def _check_values(
    request: Request, margin: MarginRequest, count: int, moments: Sequence[Moments]
) -> None:
    names, size = ", ".join(node.text for node in margin.covariates), len(margin.covariates)
    for node, each in zip(margin.covariates, moments):
        if each.low == each.high:
            names, count = node.text, 1
    if margin.k > count:
        least = {"tp": polynomial_count(size, margin.order) + 1, "cr": 3}.get(margin.kind, 4)
        remedy = f"Give k = {count} or less." if count >= least else "No k works. Make it a term."
        raise DataError(
            f"In '{request.node.text}': '{names}' has only {count} distinct "
            f"value{'s' * (count > 1)} in the rows that are used, and k is {margin.k}. {remedy}"
        )


def _spline(request: MarginRequest, points: Array, moments: Sequence[Moments]) -> Spline:
    if request.kind == "ps":
        return p_spline(points[0], points[-1], request.k, request.order)
    if request.kind != "tp":
        return cubic_regression(points, request.k, cyclic=request.kind == "cc")
    if len(points) > LARGEST_BASIS:
        points = points[np.rint(np.linspace(0, len(points) - 1, LARGEST_BASIS)).astype(int)]
    centre, spread = np.array([(each.mean, each.deviation(ddof=0)) for each in moments]).T
    return thin_plate(points.reshape(len(points), -1), centre, spread, request.k, request.order)


def _by_heights(margin: Margin, ends: tuple[float, float]) -> Array:
    """To coefficients that are the function's values at even steps, as a cr spline's are."""
    return np.linalg.pinv(margin.values([np.linspace(*ends, margin.table.shape[1])]))


def _complement(vector: Array) -> Array:
    """Orthonormal columns that are orthogonal to a vector."""
    return np.linalg.qr(vector[:, None], mode="complete")[0][:, 1:]


def _diagonalised(root: Array, unpenalised: int) -> tuple[Array, Array]:
    """A penalty's eigenvalues, falling from one to zero, and its eigenvectors.

    LAPACK's signs, and its basis of the null space, hang on rounding. Fixed probes settle both, so
    that the unpenalised columns are polynomials of rising degree.
    """
    _, values, axes = np.linalg.svd(root)
    axes, size, rank = axes.T, len(axes), len(axes) - unpenalised
    rising = np.linspace(1, 2, size)
    probes = np.vander(rising, unpenalised, increasing=True)
    if not root[:, rank:].any():  # as in a thin-plate spline, whose last columns are the monomials
        probes = np.eye(size)[:, rank:]
    axes[:, rank:] = axes[:, rank:] @ np.linalg.qr(axes[:, rank:].T @ probes)[0]
    axes *= np.where(np.exp(3 * rising) @ axes < 0, -1.0, 1.0)
    return np.append(np.square(values[:rank] / values[0]), np.zeros(unpenalised)), axes


def _centring(sums: Array, unpenalised: Array) -> Array:
    """Combinations of columns that sum to zero, under the same diagonal penalties less the last.

    A penalised column is centred by the shortest combination of unpenalised ones, which costs it
    nothing. Those are centred by the first of them, the constant, which then goes.
    """
    mix, (places,) = np.eye(len(sums)), np.nonzero(unpenalised)
    mix[places] -= np.outer(sums[places], sums) / (sums[places] @ sums[places])
    centred = np.vstack([-sums[places[1:]] / sums[places[0]], np.eye(len(places) - 1)])
    axes, r = np.linalg.qr(centred)  # each keeps its own monomial, if a later one is aliased
    mix[np.ix_(places, places[:-1])] = axes * np.sign(r.diagonal())
    return mix[:, :-1]
