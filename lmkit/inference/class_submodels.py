"""Compare a multinomial logit's submodels by refitting them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lmkit.design.blocks import Rows
from lmkit.errors import ConvergenceWarning, listing, warn
from lmkit.fitting.classes.counts import ClassCounts
from lmkit.fitting.classes.multinomial import Multinomial, multinomial
from lmkit.fitting.glm.irls import Control
from lmkit.inference.subsets import Change
from lmkit.linalg.factor import SmallFactor


@dataclass(frozen=True, eq=False)
class ClassSubmodels:
    """Models made of some of the factor's columns, each fitted only once."""

    rows: Rows
    tally: ClassCounts
    factor: SmallFactor
    control: Control
    known: dict[frozenset[int], Multinomial] = field(default_factory=dict)

    def gain(self, base: Sequence[int], extra: Sequence[int]) -> Change:
        """What the columns `extra` add to the columns `base`."""
        small, large = self.fitted(base), self.fitted([*base, *extra])
        df = (large.factor.rank - small.factor.rank) * (self.tally.size - 1)
        return Change(df, max(small.deviance - large.deviance, 0.0) if df else 0.0)

    def fitted(self, columns: Sequence[int]) -> Multinomial:
        """The fit of just these columns."""
        key, design = frozenset(columns), self.rows.layout.design
        if key not in self.known:
            factor = self.factor.within(np.array(sorted(key), dtype=np.intp), design.intercept)
            fit = self.known[key] = multinomial(self.rows, self.tally, factor, self.control)
            if not fit.converged and fit.won is None:
                kept = listing(design.names[column] for column in sorted(key))
                problem = f"The submodel of {kept} did not converge, so its test may be wrong."
                warn(ConvergenceWarning(f"{problem} Refit with a higher max_iter."))
        return self.known[key]
