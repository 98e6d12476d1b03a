"""sums(): the mergeable summary of some rows, from which lm and ridge can be fitted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.data.scan import as_source, scan
from lmkit.data.sources import Absent
from lmkit.errors import DataError, counted
from lmkit.models.common.fit import remembered
from lmkit.models.common.inputs import gather
from lmkit.models.common.squares import Summed, surveyed
from lmkit.streaming.survey import Survey

_REASON = "it was fitted from sums, which have none. Pass new data, or refit from the rows."


@ignore_float_errors
def sums(
    formula: str,
    data: Any,
    *,
    weights: str | None = None,
    offset: str | None = None,
    subset: str | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
) -> Sums:
    """Summarise rows for least squares, in one pass.

    Add the sums of several parts, and pass the total to `lm` or `ridge` as `data`. The parts may
    have different levels. The arguments are as for `lm`.
    """
    source = as_source(data) or scan(data)
    found = surveyed(gather(formula, source, weights, offset, subset, None, env, missing, True))
    absent = Absent(_REASON, found.inputs.table.all_names)
    inputs, passes = replace(found.inputs, source=absent), replace(found.passes, source=absent)
    return Sums(replace(found, inputs=inputs, passes=passes, head=None))


class Sums(Summed):
    """The result of `sums`. It is small whatever the number of rows, and it pickles.

    It holds an R factor, which keeps its accuracy on ill-conditioned data. The six sums are worked
    out from that. They are weighted, X is the model matrix, and y is less any offset.
    """

    def __add__(self, other: Sums) -> Sums:
        if not isinstance(other, Sums):
            return NotImplemented
        ours, theirs = self._survey, other._survey
        if _specification(ours) != _specification(theirs):
            raise DataError(
                "Sums add only if their formula, weights, offset, subset and env are equal."
            )
        for text in ours.memory.learnt.keys() | theirs.memory.learnt.keys():
            if ours.memory.learnt.get(text, {}) != theirs.memory.learnt.get(text, {}):
                raise DataError(
                    f"'{text}' learnt different things from the two parts, so their sums cannot be "
                    "added. Give its centre, knots or levels in the formula, or scan() them all."
                )
        # A part without usable rows has only guessed at the kinds of its columns.
        informed = ours if ours.census.screening.used else theirs
        return Sums(
            replace(informed, census=ignore_float_errors(ours.census.__add__)(theirs.census))
        )

    def __radd__(self, other: int) -> Sums:
        """So that sum() works, which starts from zero."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __repr__(self) -> str:
        return f"<sums of {counted(self.n, 'row')} for {self.formula}>"

    @property
    def formula(self) -> str:
        """The formula, as R prints it."""
        return self._survey.terms.formula.text

    @property
    def n(self) -> int:
        """The number of rows, not counting those of weight zero."""
        return self._survey.census.weighting.counted

    @property
    def xtx(self) -> pd.DataFrame:
        """X'X."""
        names, products = self._products
        return pd.DataFrame(products[1:-1, 1:-1], list(names), list(names), copy=True)

    @property
    def xty(self) -> pd.Series:
        """X'y."""
        names, products = self._products
        return pd.Series(products[1:-1, -1], list(names), name="xty", copy=True)

    @property
    def x_sum(self) -> pd.Series:
        """X'1."""
        names, products = self._products
        return pd.Series(products[1:-1, 0], list(names), name="x_sum", copy=True)

    @property
    def y_sum(self) -> float:
        """y'1."""
        return float(self._products[1][-1, 0])

    @property
    def yty(self) -> float:
        """y'y."""
        return float(self._products[1][-1, -1])

    @remembered
    def _products(self) -> tuple[tuple[str, ...], Array]:
        """The names of the columns, and the Gram matrix of [1 X y]."""
        design = self._survey.model().frame.design
        r, shift = self._survey.census.sums.under(design)
        r = r + r[:, :1] * shift
        r = np.column_stack([r[:, :1], r]) if design.intercept else r
        return design.names, r.T @ r


def _specification(found: Survey) -> tuple[Any, ...]:
    inputs = found.inputs
    terms = found.terms.formula.text, found.terms.labels
    # Each part may have its own copy of a function, so they are compared by code or else by name.
    functions = {
        name: getattr(function, "__code__", None) or getattr(function, "__name__", type(function))
        for name, function in inputs.env.functions.items()
        if name in inputs.env.used
    }
    env = inputs.env.used_constants() | functions
    return *terms, inputs.weights, inputs.offset, inputs.subset, env
