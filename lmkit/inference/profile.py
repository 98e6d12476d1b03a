"""Profile intervals: where the root of the rise in deviance reaches a normal quantile."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.core.state import State
from lmkit.errors import ConvergenceWarning, DataError, LmkitError, listing, warn
from lmkit.fitting.newton import Control, Objective, Point, lowest

_MOST_DOUBLINGS = 40


class Profile(Protocol):
    """The deviance along one coefficient, whose values are `origin` plus some `unit`s.

    Attributes:
        peaked: Whether the origin is the maximum. An estimate that has run away is no origin.
    """

    origin: float
    unit: float
    peaked: bool

    def rise(self, value: float) -> float:
        """The least deviance with this value, less the fit's. NaN if that was not reached."""

    def recedes(self, side: int) -> bool:
        """Whether the coefficient is known to run to that infinity at no cost."""


def profile_intervals(
    state: State,
    names: Sequence[str],
    estimated: Iterable[int],
    profile: Callable[[int], Profile | None],
    reach: float,
) -> Array:
    """The limits of some coefficients, at which the root of the rise is `reach`.

    A limit is infinite if the deviance never rises that far, and NaN if it cannot be found.
    """
    if not state.model.frame.readable:
        raise DataError(
            'A profile needs the rows that the model was fitted to. Use ⟦method="wald"⟧.'
        )
    state.model.frame.verify()
    limits, lost = np.full((len(names), 2), np.nan), []
    for at in estimated:
        if (own := profile(at)) is not None:
            limits[at] = [_limit(own, side, reach) for side in (-1, 1)]
        lost += [names[at]] if np.isnan(limits[at]).any() else []
    if lost:
        problem = f"The profile of {listing(lost)} has no maximum or did not converge"
        remedy = 'Raise ⟦max_iter⟧, merge classes or levels, or use ⟦method="wald"⟧.'
        warn(ConvergenceWarning(f"{problem}, so a limit is NaN. {remedy}"))
    return limits


def require_maximum(reached: bool, purpose: str = "A profile") -> None:
    """Refuse a fit that has neither converged nor been shown to have no maximum."""
    if not reached:
        raise LmkitError(f"{purpose} starts from the maximum. Refit with a higher ⟦max_iter⟧.")


class _UnsettledError(Exception):
    """A fit along the profile did not converge."""


def _limit(profile: Profile, side: int, reach: float) -> float:
    from scipy.optimize import brentq

    known, unit = {0.0: -1.0} if profile.peaked else {}, reach * profile.unit

    def excess(distance: float) -> float:
        """The root of the rise over `reach`, less one. It is nearly linear."""
        if distance not in known:
            if math.isnan(rise := profile.rise(profile.origin + distance * unit)):
                raise _UnsettledError
            known[distance] = min(math.sqrt(max(rise, 0.0)) / reach - 1, 1e3)
        return known[distance]

    if profile.recedes(side):
        return side * math.inf
    try:
        inside = excess(0.0) < 0
        near, far = 0.0, 1.1 * (side if inside else -side)
        for _ in range(_MOST_DOUBLINGS):
            if (excess(far) < 0) != inside:
                return float(profile.origin + unit * brentq(excess, near, far, xtol=1e-7))
            near, far = far, 2 * far
    except _UnsettledError:
        return math.nan
    return side * math.inf if inside else math.nan


class NewtonProfile:
    """The profile of gradient·parameters, each fit starting from the nearest that is known."""

    peaked = True

    def __init__(self, objective: Objective, top: Point, gradient: Array, control: Control) -> None:
        from scipy.linalg import null_space

        self.objective, self.gradient, self.control = objective, gradient, control
        self.origin, self.unit = float(gradient @ top.values), float(lengths(gradient @ top.root))
        self.free, self.known = null_space(gradient[None]), {self.origin: top}

    def recedes(self, side: int) -> bool:
        """A finite estimate does not."""
        return False

    def rise(self, value: float, halvings: int = 6) -> float:
        """If the start is not valid, as when thresholds cross, go half of the way first."""
        near = min(self.known, key=lambda each: abs(each - value))
        point = self.known[near]
        # To first order the others follow their regression on this one.
        root = Point(point.values, point.deviance, point.score, point.information).root
        trend = root @ (along := self.gradient @ root / self.unit) / (along @ along) / self.unit
        start = point.values + (value - self.gradient @ point.values) * trend
        if found := lowest(self.objective, start, self.control, self.free):
            self.known[value] = found
            return found.deviance - self.known[self.origin].deviance
        if not halvings or math.isnan(self.rise((near + value) / 2, halvings - 1)):
            return math.nan
        return self.rise(value, halvings - 1)
