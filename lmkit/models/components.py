"""pcr() and pls(): least squares on a few combinations of the standardized columns."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.calls import public
from lmkit.core import classes
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Classes, Panels, Refit
from lmkit.core.responses import require_numbers
from lmkit.core.state import State
from lmkit.design.binding import Inputs
from lmkit.errors import LmkitError, LmkitWarning, correct_digits, counted
from lmkit.evaluation.tuning import RULES, Splits
from lmkit.fitting.penalized.components import components_of
from lmkit.fitting.penalized.samples import Standardized
from lmkit.models import tuned
from lmkit.models.fitters import fitter, gather
from lmkit.models.regression import RegressionFit
from lmkit.output.document import Section
from lmkit.streaming.survey import model_of

_NO_ERRORS = (
    "leaving components out biases the coefficients, so the usual standard errors and p-values "
    "would be wrong. Judge it by cross_validate()"
)


@fitter
def pcr(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    components: int | str = "cv",
    standardize: bool = True,
    folds: Any = 10,
    rule: str = "min",
    seed: int | None = 0,
) -> ComponentsFit:
    """Regress on the first principal components of the standardized columns.

    Coefficients are on the columns' own scales. The arguments up to `missing` are those of `lm`.

    Args:
        components: How many, or "cv" to choose by cross-validation.
        standardize: Scale each column to a variance of one first, as R's `scale = TRUE` does.
        folds: A count of random folds, "loo", or a label for each row.
        rule: "min" takes the count with the least error, and "1se" the smallest whose error is
            within a standard error of that.
        seed: Fixes the random folds.

    Examples:
        >>> pcr("y ~ .", datasets.load("cement"), components=2).path().index.tolist()
        [0, 1, 2, 3, 4]
    """
    options = _options(components, standardize, folds, rule, seed)
    inputs = gather("pcr", formula, data, weights, offset, subset, contrasts, env, missing)
    return _fitted("pcr", inputs, options, folds)


@fitter
def pls(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    components: int | str = "cv",
    standardize: bool = True,
    folds: Any = 10,
    rule: str = "min",
    seed: int | None = 0,
) -> ComponentsFit:
    """Fit partial least squares, whose components covary most with the response.

    Coefficients are on the columns' own scales. The arguments up to `missing` are those of `lm`.

    Args:
        components: How many, or "cv" to choose by cross-validation.
        standardize: Scale each column to a variance of one first, as R's `scale = TRUE` does.
        folds: A count of random folds, "loo", or a label for each row.
        rule: "min" takes the count with the least error, and "1se" the smallest whose error is
            within a standard error of that.
        seed: Fixes the random folds.

    Examples:
        >>> pls("y ~ x", {"x": [-1, 0, 1], "y": [0, 2, 4]}, components=1).coef.round(2).tolist()
        [2.0, 2.0]
    """
    options = _options(components, standardize, folds, rule, seed)
    inputs = gather("pls", formula, data, weights, offset, subset, contrasts, env, missing)
    return _fitted("pls", inputs, options, folds)


def _options(
    count: Any, standardize: bool, folds: Any, rule: str, seed: int | None
) -> dict[str, Any]:
    if isinstance(count, numbers.Integral) and not isinstance(count, bool) and int(count) >= 0:
        count = int(count)
    elif not (isinstance(count, str) and count == "cv"):
        raise LmkitError(
            f'⟦components⟧ must be "cv" or a whole number of 0 or more, not {count!r}.'
        )
    tuned.check_switches(standardize=standardize)
    own = {"components": count, "standardize": bool(standardize)}
    return own | tuned.tuning_options(folds, rule, seed)


def _fitted(name: str, inputs: Inputs, options: Mapping[str, Any], folds: Any) -> ComponentsFit:
    model, at = model_of(inputs), options["components"]
    require_numbers(model)
    frame, curve, said = model.frame, None, []
    splits = Splits(frame, folds if at == "cv" else None, options["seed"])
    found = components_of(splits.whole, name == "pls", frame.design.width, options["standardize"])
    most = len(found.coef) - 1

    def path(problem: Standardized) -> Array:
        """Beyond a fold's own rank, more components change nothing."""
        coef = components_of(problem, name == "pls", most, options["standardize"]).coef
        return coef[np.minimum(np.arange(most + 1), len(coef) - 1)]

    if at == "cv":
        curve = splits.curve(path)
        at = curve.chosen(options["rule"])
    elif at > most:
        raise LmkitError(
            f"The columns have only {counted(most, 'component')} that rounding does not hide, so "
            f"⟦components={at}⟧ cannot be fitted. Ask for fewer."
        )
    if found.error[at] > 1e-5:
        said.append(
            LmkitWarning(
                f"The coefficients may have as few as {correct_digits(found.error[at])} correct "
                f"digits: component {at} has almost no variance, or the same as the next, so the "
                "data does not determine it. Choose another number of ⟦components⟧."
            )
        )
    estimate = ComponentsEstimate(
        components=at,
        path=tuned.unshifted(frame.shift, found.coef, splits.origin),
        x_explained=found.x_explained,
        explained=found.explained,
        deviance=float(splits.whole.total * splits.weight * max(1 - found.explained[at], 0.0)),
        **tuned.curve_fields(curve, splits.count),
    )
    estimates = frame.weighting().counted, found.coef[at], splits.origin
    constant = splits.whole.spread == 0
    state = tuned.tuned_state(
        name, model, options, *estimates, estimate, constant, splits.dealt, said
    )
    return ComponentsFit(state)._announced()


@dataclass(frozen=True, eq=False, kw_only=True)
class ComponentsEstimate(tuned.TunedEstimate):
    """The number of components, and for each number the shares of X and y that are explained."""

    components: int
    x_explained: Array
    explained: Array


class ComponentsFit(RegressionFit):
    """The result of `pcr` or `pls`."""

    _ESTIMATE = ComponentsEstimate
    _state: State[ComponentsEstimate]
    _STATISTICS = ("components", "r_squared", "deviance")
    _LACKS = {"coefficients": _NO_ERRORS, "scores": _NO_ERRORS, "comparisons": _NO_ERRORS}

    @property
    def components(self) -> int:
        """The number of components that was given or chosen."""
        return self._state.estimate.components

    @property
    def rank(self) -> int:
        """The number of components, and one for any intercept."""
        return self.components + self._state.model.frame.design.intercept

    @property
    def r_squared(self) -> float:
        """The share of variation explained: about the mean, or about zero with no intercept."""
        return float(self._state.estimate.explained[self.components])

    @public
    def path(self) -> pd.DataFrame:
        """A row for each count of components, from zero.

        It has the coefficients; `x_explained` and `r_squared`, the shares of the variance of the
        columns and of the response; and `cv_error` and `cv_std_error`, or NaN for a given count.

        Examples:
            >>> pcr("y ~ .", datasets.load("cement")).path()["x_explained"].round(2).tolist()
            [0.0, 0.56, 0.95, 1.0, 1.0]
        """
        own = self._state.estimate
        index = pd.RangeIndex(len(own.path), name="components")
        shares = {"x_explained": own.x_explained, "r_squared": own.explained}
        return tuned.path_table(self._state, index, **shares)

    def _rounding_error(self) -> float:
        """The fit has its own warning of that."""
        return 0.0

    def _df(self) -> float:
        """No scale is estimated."""
        return math.inf

    def _classes(self) -> Classes:
        return classes.of_regression(self._state, self._predictor())

    def _refit(self) -> Refit:
        return tuned.refit_of(self._state)

    def _panels(self) -> Panels:
        from lmkit.output.figures import estimates

        estimate, curve = self._state.estimate, tuned.curve_of(self._state)
        shares = estimate.x_explained, estimate.explained, self.components
        own = {"explained": lambda ax, new: estimates.variance_explained(ax, *shares)}
        if curve:
            counts, marks = np.arange(len(curve.error)), {r: curve.chosen(r) for r in RULES}
            own["cv"] = lambda ax, new: estimates.cv_curve(
                ax, counts, curve.error, curve.std_error, marks, "squared error", penalties=False
            )
        return Panels(own, list(own))

    def _shown(self) -> Mapping[str, Any]:
        scaled = self._state.options.get("standardize", True)
        return {"components": self.components} | ({} if scaled else {"standardize": "FALSE"})

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        shares = self._state.estimate.x_explained
        lines = [
            f"Components: {self.components} of {len(shares) - 1}",
            f"Variance explained: {shares[self.components]:.1%} of the columns',  "
            f"{self.r_squared:.1%} of the response's",
            *self._deleted(),
        ]
        counts = np.arange(len(shares))
        return [lines, tuned.choice_lines(self._state, "components =", counts, "squared error")]

    def _notes(self) -> list[str]:
        return [*super()._notes(), f"There are no p-values: {_NO_ERRORS}."]
