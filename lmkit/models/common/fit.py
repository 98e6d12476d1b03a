"""What every fitted model has: its formula, its rows, and the means to fit it again."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.data.sources import Source
from lmkit.data.table import Table, as_table
from lmkit.design.binding import BoundFormula, contrasts_for
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.design.rebinding import rebind
from lmkit.errors import LmkitError, LmkitWarning, counted, suggestion, warn
from lmkit.formula.parsing.parser import parse_expression
from lmkit.formula.terms import updated
from lmkit.models.common.chunks import per_row
from lmkit.models.common.inputs import call_text

Result = TypeVar("Result")
# What users of statsmodels and R reach for. These give a hint, and are not second names.
_ELSEWHERE = {
    **dict.fromkeys(("params", "coefficients", "coef_"), "coef"),
    **dict.fromkeys(("pvalues", "tvalues"), "coef_table"),
    "bse": "se",
    "conf_int": "confint",
    "cov_params": "vcov",
    "llf": "loglik",
    "rsquared": "r_squared",
    "rsquared_adj": "adj_r_squared",
    "df_resid": "df_residual",
    "resid": "residuals",
    "fittedvalues": "fitted",
    "predict_proba": "predict",
    **dict.fromkeys(("hatvalues", "hat"), "leverage"),
    **dict.fromkeys(
        ("rstudent", "rstandard", "cooks_distance", "dffits", "covratio"), "diagnostics"
    ),
    **dict.fromkeys(
        ("influence", "influence_measures", "get_influence", "resid_pearson"), "diagnostics"
    ),
    "AIC": "aic",
    "BIC": "bic",
    "logLik": "loglik",
    "Anova": "anova",
    "dfbeta": "dfbetas",
    "fitted_values": "fitted",
    "linear_predictors": "linear_predictor",
    "linearHypothesis": "test",
    "coeftest": "coef_table",
    "tidy": "coef_table",
}


def remembered(compute: Callable[[Any], Result]) -> functools.cached_property[Result]:
    """A private attribute that is computed when first read. Public ones hand out copies."""
    return functools.cached_property(ignore_float_errors(compute))


class Fit:
    """A fitted model. It never changes, whatever becomes of the data."""

    # Small values that take a pass over the rows, and that the model keeps when it is parted from
    # them. Those that are optional may not exist, or be worth a pass when fitting a stream.
    _SAVED: ClassVar[tuple[str, ...]] = ()
    _OPTIONAL: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self, model: BoundFormula, fitter: Callable[..., Any], options: Mapping[str, Any]
    ) -> None:
        self._model = model
        self._fitter = fitter
        self._options = dict(options)

    @property
    def formula(self) -> str:
        """The formula, as R prints it."""
        return self._model.terms.formula.text

    @per_row
    @ignore_float_errors
    def model_matrix(self) -> pd.DataFrame:
        """The model matrix of the rows that were used. Fitting never builds it; this does."""
        matrix = self._frame.collect(lambda block: block.matrix(shifted=False), full=True)
        return pd.DataFrame(matrix, self._frame.index, self._names.copy(), copy=False)

    def update(self, formula: str = ". ~ .", **changes: Any) -> Self:
        """Fit again, with a changed formula, data or options.

        In the formula `.` stands for what was on that side: `fit.update(". ~ . + x")`.
        """
        inputs = self._model.inputs
        arguments = {
            **{name: getattr(inputs, name) for name in ("weights", "offset", "subset")},
            "data": inputs.source or inputs.table,
            "env": inputs.env,
            "missing": inputs.missing,
            "contrasts": inputs.contrasts,
            **self._options,
        }
        for name in changes.keys() - arguments.keys():
            raise LmkitError(f"There is no option '{name}'.{suggestion(name, arguments)}")
        if "data" not in changes:
            self._frame.verify()
        text = updated(self._model.terms, formula, inputs.table.names)
        arguments |= self._carried(text, changes)
        return self._fitter(text, **(arguments | changes))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its rows, to a JSON file that `lmkit.load` opens."""
        from lmkit.models.saving import save

        save(self, path)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: checks in plain words, tables and plots."""
        from lmkit.models.reporting import report

        report(self, path)

    def _parted(self) -> dict[str, Any]:
        """The attributes of the model once it is parted from its rows."""
        for name in self._SAVED:
            getattr(self, name)
        for name in self._OPTIONAL:
            with contextlib.suppress(LmkitError):
                getattr(self, name)
        return self.__getstate__()

    def _announced(self) -> Self:
        """Finish fitting: warn, and take from a stream what it may not be there to give later."""
        if self._model.inputs.source is not None and self._frame.readable:
            for name in self._SAVED:
                getattr(self, name)
        warn(*self._warnings())
        return self

    def _carried(self, formula: str, changes: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments that cannot pass unchanged to a model of this formula."""
        return {"contrasts": contrasts_for(self._model, formula)}

    @property
    def _frame(self) -> Frame:
        return self._model.frame

    @remembered
    def _names(self) -> pd.Index:
        return pd.Index(self._frame.design.names)

    def _call(self, **shown: Any) -> str:
        return call_text(self._fitter.__name__, self._model.inputs, self.formula, shown)

    def _warnings(self) -> list[LmkitWarning]:
        """What is said when the model is fitted, and again under its summary."""
        return list(self._model.warnings)

    def _notes(self) -> list[str]:
        notes = [*map(str, self._warnings()), *self._model.doubts]
        screening = self._frame.screening
        if screening.dropped:
            worst = sorted(screening.missing.items(), key=lambda item: -item[1])
            causes = ", ".join(f"{name} ({count:,})" for name, count in worst[:8])
            notes.append(
                f"Missing values dropped {counted(screening.dropped, 'row')}. "
                f"They are in {causes}{', and others' if len(worst) > 8 else ''}."
            )
        return notes

    def _rows_of(self, new: Any, **arguments: Any) -> Frame:
        """The fitting rows, or the complete rows of new data."""
        if new is not None:
            return rebind(self._model, self._new_table(new), **arguments)
        if any(arguments.get(name) is not None for name in ("weights", "offset")):
            raise LmkitError("weights and offset describe new rows. Pass the new data as well.")
        return self._frame

    def _new_table(self, new: Any) -> Table:
        return as_table(new, self._frame.variables.interpreter.memory.expected())

    def _chunks_of(self, source: Source, arguments: Mapping[str, Any]) -> Iterator[Table]:
        """The tables of a stream of new rows, with the columns that the model or a method reads."""
        texts = [arguments.get(role) for role in ("weights", "offset")]
        given = [parse_expression(text) for text in texts if isinstance(text, str)]
        memory = self._frame.variables.interpreter.memory
        expected = memory.expected(*(name for node in given for name in node.names))
        source = source._expecting(expected)
        return source._tables([name for name in source._names if name in expected.names])

    def _on(self, frame: Frame) -> Self:
        """The same estimates, over one chunk of the fitting rows."""
        other = object.__new__(type(self))
        vars(other).update(self.__getstate__(), _model=replace(self._model, frame=frame))
        return other

    def _by_row(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._frame.index, name=name, copy=True)

    def _per_row(
        self, frame: Frame, compute: Callable[[Block], Array], full: bool
    ) -> tuple[Array, pd.Index]:
        """Compute for each row. A row of new data that has a gap keeps its place, as NaN."""
        values, kept = frame.collect(compute, full), frame.screening.kept
        if frame is self._frame or kept is None:
            return values, frame.index
        spread = np.full((len(kept), *values.shape[1:]), np.nan)
        spread[kept] = values
        return spread, frame.variables.table.index.copy()

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if hasattr(type(self), ours := _ELSEWHERE.get(name, "")):
                raise AttributeError(f"A fit has no '{name}'. In lmkit that is '{ours}'.")
            return object.__getattribute__(self, name)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what can be computed again."""
        self._frame.verify()
        return {
            name: value
            for name, value in vars(self).copy().items()  # another thread may be adding to it
            if name in (*self._SAVED, *self._OPTIONAL)
            or not isinstance(getattr(type(self), name, None), functools.cached_property)
        }
