"""The submodels that terms are tested by: from the small factor, or by refitting the rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array
from lmkit.core.parts import Comparisons
from lmkit.core.state import State
from lmkit.design.columns import Design
from lmkit.design.recoding import translation
from lmkit.errors import ConvergenceWarning, FitError, listing, warn
from lmkit.fitting.least_squares.subsets import Change, Subsets
from lmkit.linalg.factor import ALIASING_TOL, SmallFactor, floors_of


def from_factor(
    state: State, factor: SmallFactor, effects: Array
) -> Callable[[Design], Subsets | None]:
    """Least squares on R and the effects Q'y, which needs no rows."""
    fitted, tol = state.model.frame.design, state.options.get("tol", ALIASING_TOL)

    def subsets(design: Design) -> Subsets | None:
        if design is fitted:
            return state.cache.get(
                "subsets", lambda: subsets_of(factor, effects, fitted, design, tol)
            )
        return subsets_of(factor, effects, fitted, design, tol)

    return subsets


def subsets_of(
    factor: SmallFactor, effects: Array, fitted: Design, design: Design, tol: float
) -> Subsets | None:
    """The problem in the columns of a design, if the fitted one can make them."""
    if design is fitted:
        floors = floors_of(factor.r, factor.shift, design.intercept, tol)
        return Subsets(factor.r, effects, floors, factor.kept)
    if (change := translation(fitted, design)) is None:
        return None
    r = (factor.r + factor.r[:, :1] * factor.shift) @ change
    return Subsets(r, effects, floors_of(r, np.zeros(design.width), design.intercept, tol))


def by_wald(
    state: State, covariance: Callable[[], tuple[SmallFactor, float]], df: float
) -> Comparisons:
    """Wald's tests, where the covariance is s²(R'R)⁻¹ for the R and s given.

    F if `df` is finite.
    """

    def subsets(design: Design) -> Subsets | None:
        factor, scale = covariance()
        if not scale > 0:
            raise FitError(
                "The fit has no standard errors to test its terms by. See its summary()."
            )
        constant = factor.r[:, : int(state.model.frame.design.intercept)].sum(axis=1)
        effects = factor.r @ state.shifted_coef + constant * state.origin
        return from_factor(state, factor, effects / scale)(design)

    rank = state.rank
    return Comparisons(subsets, "wald", rank, state.count - rank, f_test=df < math.inf)


def by_refitting(
    state: State,
    fit: Callable[[Array], tuple[int, float, bool]],
    rank: int,
    deviance: float,
    later: Sequence[str] = (),
) -> Callable[[Design], Refitted | None]:
    """The submodels of a model with so many coefficients, this deviance and any later columns."""
    frame = state.model.frame

    def refitted(design: Design) -> Refitted | None:
        frame.require_rows()
        frame.verify()
        names = [*design.names, *later]
        whole = {frozenset(range(len(names))): (rank, deviance)}
        own = design is frame.design
        return Refitted(fit, names, state.cache.get("submodels", lambda: whole)) if own else None

    return refitted


@dataclass(frozen=True, eq=False)
class Refitted:
    """Models made of some of a fit's columns, each fitted only once.

    Attributes:
        fit: Gives their number of coefficients, their deviance, and whether they converged.
        known: The first two of those, by the columns.
    """

    fit: Callable[[Array], tuple[int, float, bool]]
    names: Sequence[str]
    known: dict[frozenset[int], tuple[int, float]]

    def gain(self, base: Sequence[int], extra: Sequence[int]) -> Change:
        """What the columns `extra` add to the columns `base`."""
        (rank, deviance), (larger, lower) = self.fitted(base), self.fitted([*base, *extra])
        return Change(larger - rank, max(deviance - lower, 0.0) if larger > rank else 0.0)

    def fitted(self, columns: Sequence[int]) -> tuple[int, float]:
        """The number of coefficients and the deviance with just these columns."""
        if (key := frozenset(columns)) not in self.known:
            rank, deviance, converged = self.fit(np.array(sorted(key), dtype=np.intp))
            self.known[key] = rank, deviance
            if not converged:
                kept = listing(self.names[column] for column in sorted(key))
                problem = f"The submodel of {kept} did not converge, so the tests that use it"
                warn(ConvergenceWarning(f"{problem} may be wrong. Refit with a higher ⟦max_iter⟧."))
        return self.known[key]


def by_scores(
    state: State,
    test: Callable[[Sequence[int], Sequence[int]], tuple[Change, bool]],
    later: Sequence[str] = (),
) -> Callable[[Design], Scored | None]:
    """Rao's tests. `test` also says whether the smaller model has an ordinary maximum."""
    frame = state.model.frame

    def scored(design: Design) -> Scored | None:
        frame.require_rows()
        frame.verify()
        return Scored(test, [*design.names, *later]) if design is frame.design else None

    return scored


@dataclass(frozen=True, eq=False)
class Scored:
    """Submodels that are compared by U'I⁻¹U at the smaller one, where U is the larger's score."""

    test: Callable[[Sequence[int], Sequence[int]], tuple[Change, bool]]
    names: Sequence[str]

    def gain(self, base: Sequence[int], extra: Sequence[int]) -> Change:
        """The statistic for adding the columns `extra` to the columns `base`."""
        change, regular = self.test(base, extra)
        if not regular:
            added = listing(self.names[column] for column in extra)
            problem = f"The model without {added} has no ordinary maximum, so that score test"
            warn(ConvergenceWarning(f"{problem} may be wrong. Use the likelihood-ratio test."))
        return change
