"""rls(): least squares that is updated as rows arrive. It is the one model that changes."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors
from lmkit.calls import public
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Comparisons, Criteria, Squares
from lmkit.core.responses import require_numbers
from lmkit.core.state import State
from lmkit.data.fold import single_threaded_blas
from lmkit.data.snapshot import as_table
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame, Weighting
from lmkit.design.rebinding import bind_first, bind_more
from lmkit.design.screening import Screening
from lmkit.errors import LmkitError, RankWarning, check_between, counted, listing, overflow, warn
from lmkit.fitting.least_squares.recursive import Recent, Recursion
from lmkit.fitting.least_squares.running import Running, joined, running
from lmkit.limits import check_matrix
from lmkit.linalg.factor import ALIASING_TOL
from lmkit.models import linear
from lmkit.models.fitters import fitter, gather
from lmkit.models.regression import RegressionFit
from lmkit.output.document import Section
from lmkit.output.spreadsheet import with_inert_tables
from lmkit.saving.design import described, rebuilt

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NO_ROWS = (
    "a recursive fit does not keep its table. Pass the rows to predict(), read the model's "
    "recursive_residuals, or fit all the rows with lm."
)


@fitter
def rls(
    formula: str,
    data: Any,
    *,
    forgetting: float = 1.0,
    prior: float | None = None,
    keep_history: bool = True,
    weights: Any = None,
    offset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    tol: float = ALIASING_TOL,
) -> RecursiveModel:
    """Start a least-squares fit to which rows can be added.

    The options not listed are those of `lm`.

    Args:
        data: The first rows. They settle the levels of factors and whatever the terms learn.
        forgetting: Each new row multiplies the weights of all before it by this.
        prior: Start from coefficients of zero and V = prior * I, and not from an exact fit.
        keep_history: Keep what `history()` and `recursive_residuals` need, which grows with the
            rows. Without it, memory is constant.

    Examples:
        >>> model = rls("y ~ 1", {"y": [1.0, 2.0]})
        >>> model.add({"y": 6.0})
        >>> model.coef.round(2).tolist()
        [3.0]
    """
    if not (np.isscalar(forgetting) and forgetting == 1):
        check_between("forgetting, unless it is 1,", forgetting, 0, 1)
    if prior is not None:
        check_between("prior", prior, 0, np.inf)
    check_between("tol", tol, 0, 1)
    model = bind_first(gather("rls", formula, data, weights, offset, None, contrasts, env, missing))
    require_numbers(model)
    recursion = Recursion.of(model.frame, float(forgetting), prior and float(prior), tol)
    return RecursiveModel(model, recursion, keep_history)


@dataclass(frozen=True, eq=False)
class _Totals:
    """All that an addition changes, apart from the history. `offered` counts every row given."""

    state: Recent
    offered: int = 0
    log_weights: float = 0.0
    dropped: int = 0
    gaps: tuple[str, ...] = ()


class _Batch(NamedTuple):
    rows: Array
    labels: pd.Index


@with_inert_tables
class RecursiveModel:
    """The result of `rls`. It also has every attribute and method of its current `result()`."""

    def __init__(self, model: BoundFormula, recursion: Recursion, keep_history: bool) -> None:
        self._model, self._recursion, self._keep_history = model, recursion, keep_history
        # The frame has only the first rows, which must never pass for all of them.
        self._rowless = rebuilt(described(model), model.inputs.env.functions, _NO_ROWS)
        self._totals = _Totals(recursion.start())
        self._fit: RecursiveFit | None = None
        # Rows wait here until the history is read, so that adding them costs only the update.
        self._waiting: list[_Batch] = []
        self._followed: tuple[Recent, list[Running], list[pd.Index]] = (recursion.start(), [], [])
        self._take(model.frame)
        # First rows that are too few to determine the fit are an ordinary way to start.
        few = self._totals.state.count < len(recursion.shift)
        self._said: set[type] = {RankWarning} if few else set()
        self._current()

    @public
    def add(self, rows: Any, *, weights: Any = None, offset: Any = None) -> None:
        """Update the fit with further rows, in order. If it raises, nothing has changed.

        Args:
            rows: A table of any length, or one row as a dict or a Series.
            weights: The rows' weights, in place of the expression that the model started with.
            offset: Their offsets, likewise.
        """
        if isinstance(rows, pd.Series):
            rows = pd.DataFrame([rows.to_dict()], None if rows.name is None else [rows.name])
        expected = self._model.frame.memory.expected()
        self._take(bind_more(self._model, as_table(rows, expected), weights, offset))

    def result(self) -> RecursiveFit:
        """The fit as it stands, which later rows will not change."""
        self._said.clear()
        self._fit = None
        return self._current()

    @property
    def recursive_residuals(self) -> pd.Series:
        """Each row's error of forecast from the rows before it, scaled to have the variance σ².

        The rows that first determine the coefficients have none, and are left out.
        """
        path, labels = self._path()
        known = ~np.isnan(path.residuals)
        return pd.Series(path.residuals[known], labels[known], name="recursive_residual")

    @ignore_float_errors
    def history(self) -> pd.DataFrame:
        """The fit after each row, with NaN for whatever was not yet determined.

        `history()["coef"]` and `["se"]` have a column for each coefficient. `["deviance"]`,
        `["sigma_squared"]` and `["nobs"]` are Series.
        """
        path, labels = self._path()
        counts = np.arange(1, len(labels) + 1)
        freedom = self._recursion.freedom(counts - path.ranks)
        sigma = np.where(freedom > 0, path.lengths / np.sqrt(freedom), np.nan)
        names = self._model.frame.design.names
        columns = {("coef", name): values for name, values in zip(names, path.coef.T)}
        columns |= {("se", name): sigma * values for name, values in zip(names, path.unit_errors.T)}
        rest = {"deviance": np.square(path.lengths), "sigma_squared": sigma**2, "nobs": counts}
        return pd.DataFrame(columns | {(name, ""): v for name, v in rest.items()}, labels.copy())

    @public
    def plot(self, terms: Any = None, *, level: float = 0.95, ax: Any = None) -> Figure:
        """Draw each coefficient as the rows arrived, with a band of normal intervals.

        `terms` names terms or coefficients, by default all. `ax` has an Axes for each coefficient.
        """
        from lmkit.plots.terms import plot_paths

        return plot_paths(self._model.frame.design, self.history(), terms, level, ax)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(RecursiveFit, name):
            raise AttributeError(f"'RecursiveModel' object has no attribute '{name}'")
        return getattr(self._current(), name)

    def __dir__(self) -> list[str]:
        return [*{*super().__dir__(), *(n for n in dir(RecursiveFit) if not n.startswith("_"))}]

    def __repr__(self) -> str:
        return repr(self._current())

    def __getstate__(self) -> dict[str, Any]:
        """A copy must not share what grows in place."""
        return vars(self) | {"_waiting": [*self._waiting], "_said": {*self._said}, "_fit": None}

    def _take(self, frame: Frame) -> None:
        """Compute everything, and only then change the model."""
        recursion, old, table = self._recursion, self._totals, frame.variables.table
        # Rows that have no labels of their own are numbered on from those before.
        labels = table.index if table.labelled else table.index + old.offered

        def read(block: Block) -> tuple[list[_Batch], float]:
            own, counted = labels[block.selector], block.prior > 0
            batch = _Batch(recursion.rows_of(block), own if counted.all() else own[counted])
            return [batch] if counted.any() else [], np.log(block.prior[counted]).sum()

        check_matrix(frame.count, frame.design.width, 2, "rls")
        batches, log_weights = frame.fold(read, full=True)
        with single_threaded_blas():
            state = functools.reduce(Recent.extended, (each.rows for each in batches), old.state)
        new = _Totals(
            state=state,
            offered=old.offered + len(table),
            log_weights=old.log_weights + float(log_weights),
            dropped=old.dropped + frame.screening.dropped,
            gaps=tuple(dict.fromkeys([*old.gaps, *frame.screening.missing])),
        )
        if not np.isfinite(state.r).all():
            raise overflow("them")
        self._totals, self._fit = new, None
        self._waiting += batches if self._keep_history else []

    @ignore_float_errors
    def _current(self) -> RecursiveFit:
        """Solve when a result is first read. Each kind of trouble is warned of as it appears."""
        if self._fit is None:
            recursion, totals = self._recursion, self._totals
            estimate = recursion.solved(totals.state)
            df = float(recursion.freedom(np.array(estimate.count - estimate.factor.rank)))
            gaps = dict.fromkeys(totals.gaps, 0)
            screening = Screening(None, estimate.count, totals.dropped, gaps, {})
            weights = Weighting(estimate.count, totals.log_weights, 1.0, 1.0)
            frame = replace(self._rowless.frame, screening=screening, weights=weights)  # type: ignore[call-arg]
            options = {"forgetting": recursion.forgetting, "prior": recursion.prior}
            model = replace(self._rowless, frame=frame)
            freedom = df if recursion.forgetting < 1 else int(df)
            fit = RecursiveFit(linear.state_of("rls", model, options, estimate, freedom))
            found = fit._warnings()
            warn(*(warning for warning in found if type(warning) not in self._said))
            self._fit, self._said = fit, set(map(type, found))
        return self._fit

    @ignore_float_errors
    def _path(self) -> tuple[Running, pd.Index]:
        if not self._keep_history:
            raise LmkitError("The model keeps no history. Start it with ⟦keep_history=True⟧.")
        state, parts, labels = self._followed
        if self._waiting:
            rows = np.concatenate([batch.rows for batch in self._waiting])
            part, state = running(self._recursion, state, rows)
            first, *others = [*labels, *(batch.labels for batch in self._waiting)]
            parts, labels = [joined([*parts, part])], [first.append(others)]
            self._followed, self._waiting = (state, parts, labels), []
        return parts[0], labels[0]


class RecursiveFit(RegressionFit):
    """What `rls(...).result()` gives. It never changes, and has no values for each row.

    Under forgetting, its sums of squares are discounted. With a prior, `deviance` includes the
    penalty, and `r_squared`, `adj_r_squared` and `f_test` are NaN. Under either, so is `loglik`.
    """

    _ESTIMATE = linear.LinearEstimate
    _state: State[linear.LinearEstimate]
    _STATISTICS = linear.STATISTICS
    _LACKS = dict.fromkeys(("refit", "scores", "hat"), _NO_ROWS[:-1])

    @property
    def dropped(self) -> int:
        """How many rows were left out for a missing value."""
        return self._state.model.frame.screening.dropped

    def _squares(self) -> Squares:
        own = linear.squares_of(self._state)
        return replace(own, explained=math.nan) if self._state.options["prior"] else own

    def _criteria(self) -> Criteria:
        own = linear.criteria_of(self._state)
        return replace(own, loglik=math.nan, likelihood="") if self._shown() else own

    def _comparisons(self) -> Comparisons:
        own = linear.comparisons_of(self._state)
        return replace(own, criterion=None) if self._shown() else own

    def _shown(self) -> Mapping[str, Any]:
        plain = {"forgetting": 1, "prior": None}
        return {name: value for name, value in self._state.options.items() if value != plain[name]}

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        df, own = self.df_residual, self._shown()
        test = self.f_test if df and "prior" not in own else None
        return [linear.lines_of(self, f"{df:.4g} discounted" if "forgetting" in own else df, test)]

    def _notes(self) -> list[str]:
        notes = [*self._cautions(), *self._state.model.read_warnings]
        if self.dropped:
            rows = counted(self.dropped, "row")
            gaps = listing(self._state.model.frame.screening.missing)
            notes.append(f"Missing values dropped {rows}. They are in {gaps}.")
        if self._state.options["prior"]:
            notes.append(
                "The prior pulls the estimates to zero, and its penalty is in the deviance."
            )
        return notes
