"""Least squares for lm and ridge: of a table, of a stream in one pass, or of mergeable sums()."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.calls import public
from lmkit.core.responses import require_numbers, require_numeric_response
from lmkit.data.fold import between_folds
from lmkit.data.scan import as_source, scan
from lmkit.data.sources import Absent
from lmkit.design.binding import BoundFormula, Evaluated, Inputs, terms_of
from lmkit.design.checks import check_rows
from lmkit.errors import DataError, counted
from lmkit.fitting.least_squares.backends import AUTO_ERROR, Backend
from lmkit.fitting.least_squares.one_pass import roots_of, solved
from lmkit.fitting.least_squares.solve import LeastSquares, least_squares
from lmkit.formula.parsing.syntax import Call
from lmkit.formula.terms import Terms
from lmkit.models.fitters import gather
from lmkit.streaming.survey import Survey, model_of, survey

_REASON = "it was fitted from sums, which have none. Pass new data, or refit from the rows."


@public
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

    Examples:
        >>> auto = datasets.load("auto")
        >>> total = sums("hp ~ width", auto[:100]) + sums("hp ~ width", auto[100:])
        >>> lm("hp ~ width", total).nobs
        203
    """
    source = as_source(data) or scan(data)
    found = surveyed(gather("lm", formula, source, weights, offset, subset, None, env, missing))
    absent = Absent(_REASON, found.inputs.table.all_names)
    inputs, passes = replace(found.inputs, source=absent), replace(found.passes, source=absent)
    return Sums(replace(found, inputs=inputs, passes=passes, head=None))


class Sums(Absent):
    """The result of `sums`. It is small whatever the number of rows, and it pickles.

    It holds an R factor, which keeps its accuracy on ill-conditioned data. The six sums are worked
    out from that. They are weighted, X is the model matrix, and y is less any offset.
    """

    def __init__(self, found: Survey) -> None:
        absent = found.passes.source
        assert isinstance(absent, Absent)
        super().__init__(absent._reason, absent._names)
        self._survey = found

    def _surveyed(self, inputs: Inputs) -> Survey:
        """The survey, if it is of this model. Only the contrasts are still free."""
        own, terms = self._survey.inputs, self._survey.terms
        same = all(
            getattr(inputs, role) is None
            or (isinstance(given := getattr(inputs, role), str) and given == getattr(own, role))
            for role in ("weights", "offset", "subset")
        )
        if not same or terms_of(inputs).formula.text != terms.formula.text:
            raise DataError(
                f"These are the sums of {terms.formula.text}, with their own weights, offset and "
                "subset. Fit that model, or take the sums of this one."
            )
        check_rows(self._survey.census.screening, inputs.missing)
        own = replace(own, contrasts=inputs.contrasts, study=inputs.study)
        return replace(self._survey, inputs=own)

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
        census = ignore_float_errors(ours.census.__add__)(theirs.census)
        return Sums(replace(informed, census=census))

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

    @functools.cached_property
    @ignore_float_errors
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


def fit_squares(inputs: Inputs, backend: Backend) -> tuple[BoundFormula, LeastSquares]:
    """Bind the formula and fit it."""
    if isinstance(inputs.source, Sums) and backend.method in ("auto", "qr"):
        return from_survey(inputs.source._surveyed(inputs), backend.tol)
    if inputs.source is None or backend.method not in ("auto", "qr") or _has_indicators(inputs):
        model = model_of(inputs)
        require_numbers(model)
        with between_folds(model.frame.count, model.frame.design.width):
            return model, least_squares(model.frame, backend)
    model, estimate = from_survey(surveyed(inputs, backend.method), backend.tol)
    if estimate.factor.error > AUTO_ERROR and model.frame.readable:
        # So ill-conditioned a fit is worth the further passes that refinement takes.
        estimate = least_squares(model.frame, replace(backend, method="qr"))
    return model, estimate


def _has_indicators(inputs: Inputs) -> bool:
    calls = {node.function for node in terms_of(inputs).variables if isinstance(node, Call)}
    return bool(calls & {"i", "sunab"} - inputs.env.functions.keys())


def surveyed(inputs: Inputs, method: str = "auto") -> Survey:
    """Make the one pass."""
    return survey(inputs, functools.partial(_roots, method=method))


def _roots(terms: Terms, found: Evaluated, method: str) -> object:
    response = found.roles.response
    assert response is not None
    require_numeric_response(found.variables.add(response), response.text)
    return roots_of(terms, found, method)


def from_survey(found: Survey, tol: float) -> tuple[BoundFormula, LeastSquares]:
    """Settle the design, and solve."""
    model, census = found.model(), found.census
    estimate = solved(census.sums, model.frame.layout, census.weighting.counted, tol)
    return replace(model, frame=replace(model.frame, shift=estimate.factor.shift)), estimate
