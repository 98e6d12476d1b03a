"""What the fits that choose their own complexity share: lasso, ridge, pcr and pls."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core.parts import Refit
from lmkit.core.state import Estimate, State, unsaved
from lmkit.design.binding import BoundFormula
from lmkit.errors import LmkitError, LmkitWarning, RankWarning, check_choice, check_count, listing
from lmkit.evaluation.folds import Folds
from lmkit.evaluation.tuning import RULES, Curve
from lmkit.linalg.factor import SmallFactor
from lmkit.models import registry
from lmkit.output.numbers import number


@dataclass(frozen=True, eq=False, kw_only=True)
class TunedEstimate(Estimate):
    """The coefficients along a path, and any cross-validation that chose among them.

    Attributes:
        labels: The user's fold of each row, if they gave those.
    """

    path: Array
    cv_error: Array | None = None
    cv_std_error: Array | None = None
    folds: int | None = None
    labels: Array | None = unsaved()


Tuned = TypeVar("Tuned", bound=TunedEstimate)


def tuning_options(folds: Any, rule: str, seed: int | None) -> dict[str, Any]:
    """The options of the cross-validation as they are saved, which is without a label a row."""
    check_choice("rule", rule, RULES)
    if seed is not None:
        check_count("seed", seed, 0)
    if folds is None or isinstance(folds, numbers.Number):
        check_count("folds", folds, 2)
    elif not isinstance(folds, str):
        folds = None
    return {"folds": folds, "rule": rule, "seed": seed}


def check_switches(**switches: Any) -> None:
    """Refuse what is not True or False."""
    for name, value in switches.items():
        if not isinstance(value, bool | np.bool_):
            raise LmkitError(f"⟦{name}⟧ must be True or False, not {value!r}.")


def penalty_grid(values: Any, option: str, word: str = "") -> Array:
    """One penalty or a list of them, as an array. `word` is any text that the option also takes."""
    try:
        grid = np.array(values, ndmin=1)
    except ValueError:
        grid = np.zeros(0)
    if grid.dtype.kind not in "iuf" or grid.ndim != 1 or not len(grid) or not (grid >= 0).all():
        wanted = f'"{word}", a number' if word else "a number"
        raise LmkitError(
            f"⟦{option}⟧ must be {wanted} of zero or more, or a list of such, not {values!r:.60}."
        )
    return grid.astype(float) + 0.0


def tuned_state(
    name: str,
    model: BoundFormula,
    options: Mapping[str, Any],
    count: int,
    shifted: Array,
    origin: float,
    estimate: Tuned,
    constant: Array,
    dealt: Folds | None,
    warnings: list[LmkitWarning],
) -> State[Tuned]:
    """The state of a fit with no R factor and no aliased column."""
    frame, remarks, labels = model.frame, [], None
    width, first = frame.design.width, int(frame.design.intercept)
    factor = SmallFactor(np.zeros((0, width)), np.arange(width), frame.shift, name)
    if names := [frame.design.names[at] for at in np.flatnonzero(constant) if at >= first]:
        said = f"Columns that never vary have a coefficient of zero: {listing(names)}."
        if first:
            remarks.append(said)
        else:
            said += " If one stands for an intercept, fit that instead."
            warnings.append(RankWarning(said))
    if dealt and options["folds"] is None:
        labels = np.where(dealt.codes < 0, np.nan, dealt.codes)
    return State(
        name,
        model,
        options,
        count=count,
        factor=factor,
        coef=unshifted(frame.shift, shifted[None], origin)[0],
        shifted_coef=shifted,
        origin=origin,
        estimate=replace(estimate, labels=labels),
        warnings=tuple(warnings),
        remarks=tuple(remarks),
    )


def unshifted(shift: Array, coef: Array, origin: float) -> Array:
    """Rows of coefficients of X, from those of X - shift for the response less `origin`."""
    coef = coef + 0.0
    coef[:, :1] += origin - (coef @ shift)[:, None]
    return coef


def curve_fields(curve: Curve | None, folds: int) -> dict[str, Any]:
    """A cross-validation as it is saved."""
    if curve is None:
        return {}
    return {"cv_error": curve.error, "cv_std_error": curve.std_error, "folds": folds}


def curve_of(state: State[TunedEstimate]) -> Curve | None:
    """The cross-validation that chose the fit, if one did."""
    error, std_error = state.estimate.cv_error, state.estimate.cv_std_error
    return None if error is None or std_error is None else Curve(error, std_error)


def path_table(state: State[TunedEstimate], index: pd.Index, **more: Array) -> pd.DataFrame:
    """The coefficients along the path, `more` columns, and the cross-validation or NaN."""
    curve = curve_of(state) or Curve(*np.full((2, len(index)), np.nan))
    more |= {"cv_error": curve.error, "cv_std_error": curve.std_error}
    values = np.column_stack([state.estimate.path, *more.values()])
    return pd.DataFrame(values, index, [*state.model.frame.design.names, *more])


def refit_of(state: State[TunedEstimate]) -> Refit:
    """Refit with the same options, and with any labels of the folds."""
    options = dict(state.options)
    if options["folds"] is None:
        options["folds"] = 10 if state.estimate.labels is None else state.estimate.labels
    return Refit(registry.fitter(state.name), lambda changes: dict(options))


def choice_lines(state: State[TunedEstimate], what: str, values: Array, loss: str) -> list[str]:
    """What each rule chooses among the `values`, and which was followed."""
    if (curve := curve_of(state)) is None:
        return []
    lines = [f"Cross-validated mean {loss} in {state.estimate.folds:,} folds:"]
    for rule in RULES:
        at = curve.chosen(rule)
        error = f"{number(curve.error[at])} (standard error {number(curve.std_error[at])})"
        mark = " (chosen)" if rule == state.options["rule"] else ""
        lines.append(f"  {rule}: {error} at {what} {values[at]:.4g}{mark}")
    return lines
