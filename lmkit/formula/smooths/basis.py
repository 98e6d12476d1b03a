"""The basis that a smooth has learnt, and the function of the table that evaluates it."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import DataError, FormulaError, LmkitWarning, listing, warn
from lmkit.formula.smooths.margins import MARGINS, Margin
from lmkit.formula.values import Learn, Matrix, Value, factor_column, numeric_column, split


@dataclass(frozen=True, eq=False)
class Basis:
    """Every product of a function from each margin, times `mix` if there is one, times `by`.

    The columns are so chosen that every penalty is diagonal.

    Attributes:
        penalties: A row for each, with its diagonal. Each level of `by` has a copy of them.
        levels: For each covariate and then any `by`, its levels if it is a factor.
        ranges: The least and the greatest value of each covariate of a spline.
        random: Whether it is a random effect, and not a spline.
        saturated: Whether the data have no more distinct values than it has functions.
    """

    margins: tuple[Margin, ...]
    mix: Array | None
    by: Margin | None
    penalties: Array
    levels: tuple[tuple[str, ...], ...]
    ranges: tuple[tuple[float, float], ...] = ()
    random: bool = False
    saturated: bool = False

    @property
    def width(self) -> int:
        """The number of columns, for one level of any `by`."""
        return self.penalties.shape[1]

    @property
    def by_levels(self) -> tuple[str, ...]:
        """The levels of `by`, if that is a factor."""
        return self.levels[-1] if self.by else ()

    @property
    def copies(self) -> list[str]:
        """What each copy of the columns adds to the smooth's name: its level, or nothing."""
        return [self.by_levels[at] for at in self.by.table] if self.by and self.by_levels else [""]

    def shape(self, x: Sequence[Array], along: int | None = None) -> Array:
        """The columns without `by`; or their derivatives along one of the covariates."""
        factors = []
        for margin, span in zip(self.margins, spans_of(self.margins)):
            inner = along - span.start if along is not None and along in span else None
            factors.append(margin.values(x[span.start : span.stop], inner))
        product = functools.reduce(row_products, factors)
        return product if self.mix is None else product @ self.mix

    def columns(self, x: Sequence[Array], along: int | None = None) -> Array:
        """The same with any `by`, which is the last covariate."""
        if self.by is None:
            return self.shape(x, along)
        if along == len(x) - 1:
            return row_products(self.by.values(x[-1:], 0), self.shape(x))
        return row_products(self.by.values(x[-1:]), self.shape(x, along))

    def plain(self) -> dict[str, Any]:
        """As plain data, which is how a term keeps what it learns."""

        def of_margin(margin: Margin) -> tuple[str, dict[str, Any]]:
            return next(name for name in MARGINS if MARGINS[name] is type(margin)), vars(margin)

        margins = tuple(map(of_margin, self.margins))
        return vars(self) | {"margins": margins, "by": self.by and of_margin(self.by)}

    @classmethod
    def of(cls, plain: Mapping[str, Any]) -> Basis:
        """The basis that was kept."""

        def margin(kind: str, fields: Mapping[str, Any]) -> Margin:
            return MARGINS[kind](**fields)

        margins = tuple(itertools.starmap(margin, plain["margins"]))
        return cls(**{**plain, "margins": margins, "by": plain["by"] and margin(*plain["by"])})


def spans_of(margins: Sequence[Margin]) -> list[range]:
    """The places of each margin's covariates."""
    ends = itertools.accumulate((margin.inputs for margin in margins), initial=0)
    return list(itertools.starmap(range, itertools.pairwise(ends)))


def row_products(slow: Array, fast: Array) -> Array:
    """The Kronecker product of each pair of rows."""
    width = slow.shape[1] * fast.shape[1]
    return (slow[:, :, None] * fast[:, None, :]).reshape(len(slow), width)


def outside_gam(name: str) -> FormulaError:
    """The error for a smooth that has learnt no basis, which only gam gives it."""
    return FormulaError(
        f"{name}() is a smooth, which only gam fits, and only as a term of its own. Use gam; or "
        "for a curve with a fixed number of columns, ns(x, df = 4)."
    )


def smooth(
    *covariates: Value,
    by: Value = None,
    k: Value = None,
    bs: Value = None,
    fx: Value = None,
    m: Value = None,
    d: Value = None,
    new_rows: bool,
    learn: Learn[dict[str, Any]],
) -> Matrix:
    """The columns of s(), te() or ti(), or their slopes. The options were read by `Request`."""
    basis = Basis.of(learn(dict))
    values, slopes = zip(*map(split, covariates if by is None else (*covariates, by)))
    x = [_coded(value, levels) for value, levels in zip(values, basis.levels)]
    gaps = functools.reduce(np.logical_or, map(np.isnan, x))
    if new_rows:
        _check_levels(basis, values, x)
    if all(slope is None for slope in slopes):
        columns = basis.columns(x)
    else:
        varying = [at for at, slope in enumerate(slopes) if slope is not None]
        each = (basis.columns(x, at) * numeric_column(slopes[at])[:, None] for at in varying)
        columns = functools.reduce(np.add, each)
    if gaps.any():
        columns[gaps] = np.nan
    return Matrix(columns, ("",) * columns.shape[1])


def _coded(value: Value, levels: Sequence[str]) -> Array:
    """Numbers, or a factor's codes with -2 for an unknown level. A gap is NaN."""
    if not levels:
        return numeric_column(value)
    codes = factor_column(value).positions_in(levels)
    return np.where(codes == -1, np.nan, codes)


def _check_levels(basis: Basis, values: Sequence[Value], x: Sequence[Array]) -> None:
    for at, levels in enumerate(basis.levels):
        if levels and (unknown := x[at] == -2).any():
            factor = factor_column(values[at])
            names = listing((factor.levels[code] for code in np.unique(factor.codes[unknown])), 3)
            if basis.by is not None and at == len(x) - 1:
                raise DataError(
                    f"the new data has the level {names}, but there are smooths only for "
                    f"{listing(levels)}. Drop those rows or refit with them."
                )
            warn(
                LmkitWarning(
                    f"The model has no random effect for {names}, so it takes that to be zero, and "
                    "standard errors leave out how far a new level may lie from it."
                )
            )
