"""Compare a GLM's submodels by refitting them."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lmkit.errors import ConvergenceWarning, FitError, listing, warn
from lmkit.fitting.glm.fit import Generalized
from lmkit.inference.subsets import Change


class Submodels:
    """The rank and deviance of models made of some of a fit's columns, each fitted only once."""

    def __init__(self, fit: Generalized) -> None:
        self.fit = fit
        self.names = fit.likelihood.rows.layout.design.names
        whole = fit.maximum.point
        self.known = {frozenset(range(len(self.names))): (whole.factor.rank, whole.deviance)}

    def gain(self, base: Sequence[int], extra: Sequence[int]) -> Change:
        """What the columns `extra` add to the columns `base`."""
        (rank, deviance), (larger, lower) = self._fitted(base), self._fitted([*base, *extra])
        return Change(larger - rank, max(deviance - lower, 0.0) if larger > rank else 0.0)

    def _fitted(self, columns: Sequence[int]) -> tuple[int, float]:
        key = frozenset(columns)
        if key not in self.known:
            self.known[key] = self._refit(sorted(key))
        return self.known[key]

    def _refit(self, columns: list[int]) -> tuple[int, float]:
        try:
            maximum = self.fit.submodel(np.array(columns, dtype=np.intp))
        except FitError:  # as when no column is left to make a mean valid
            return len(columns), math.nan
        if not (maximum.converged or maximum.separation):
            kept = listing(self.names[column] for column in columns)
            warn(
                ConvergenceWarning(
                    f"The submodel of {kept} did not converge, so the tests that use it may be "
                    "wrong. Refit with a higher max_iter."
                )
            )
        return maximum.point.factor.rank, maximum.point.deviance
