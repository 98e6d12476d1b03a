"""Predictions, with standard errors by the delta method."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lmkit.arrays import Array
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Parts, parts_of
from lmkit.core.rows import predicted
from lmkit.design.blocks import Block
from lmkit.errors import LmkitError, OptionError, check_choice, listing
from lmkit.inference import tails
from lmkit.inference.coefficients import df_of
from lmkit.inference.hypotheses import contrast_df
from lmkit.inference.sandwich import Choice, covariance_of
from lmkit.inference.transforms import undoing

_COLUMNS = ["fit", "se", "lower", "upper"]
# Under CR2 each prediction has its own degrees of freedom, which take a pass over the fitting rows.
_MOST_CR2_CELLS = 2_000_000_000


def predict(
    parts: Parts,
    new: Any,
    type: str,
    interval: str | None,
    level: float,
    se: bool,
    choice: Choice,
    **arguments: Any,
) -> Any:
    """`arguments` are the weights and the offset of the new rows."""
    regression = parts.has("predictor")
    check_choice("type", type, ("response", "link", "original")[: 2 + regression])
    check_choice("interval", interval or "confidence", ("confidence", "prediction"))
    if not (interval or se or choice.plain):
        raise OptionError(
            "⟦vcov⟧, ⟦cluster⟧ and ⟦lags⟧ change only standard errors. Add ⟦se=True⟧ or "
            "⟦interval=⟧."
        )
    if not regression:
        idle = {
            "weights": arguments.pop("weights") is not None,
            "prediction intervals": interval == "prediction",
        }
        if any(idle.values()):
            raise OptionError(
                f"{listing(k for k in idle if idle[k])} are for regressions. Leave that out."
            )
        covariance = covariance_of(parts, choice) if interval or se else None
        return _of_classes(parts, new, type, covariance, level, arguments)
    predictor, interpreter = parts.predictor, parts.frame.variables.interpreter
    undo = undoing(parts.model.response, interpreter) if type == "original" else np.positive
    if not (interval or se):

        def label(eta: Array, index: pd.Index) -> pd.Series:
            return pd.Series(
                eta if type == "link" else undo(predictor.mean(eta)), index, name="fit"
            )

        return predicted(parts, new, predictor.eta, label, full=False, **arguments)
    parts_of(parts, "standard errors of predictions").require_columns()
    covariance = covariance_of(parts, choice)
    df, link = df_of(parts.coefficients, covariance), predictor.family and predictor.family.link
    tails.critical_value(level, math.inf)

    def compute(block: Block) -> Array:
        whitened = np.dot(block.matrix(), covariance.shifted_root)
        total = spread = _variances(covariance, whitened)
        if interval == "prediction":
            total = spread + (predictor.noise(block, level) if predictor.noise else 1 / block.prior)
        critical = tails.critical_value(
            level, _row_df(parts, covariance, whitened) if np.ndim(df) else df
        )
        return np.column_stack([predictor.eta(block), np.sqrt(spread), critical * np.sqrt(total)])

    def table(values: Array, index: pd.Index) -> pd.DataFrame:
        """Intervals are symmetric in η, and their ends are carried to the scale asked for."""
        eta, errors, reach = values.T * np.array([1, covariance.scale, covariance.scale])[:, None]
        limits = np.array([eta, eta - reach, eta + reach])
        if type != "link" and link:
            if link.name not in ("identity", "log") and link.means != (0.0, 1.0):
                limits = np.where(limits * eta > 0, limits, 0.0 * eta)  # a power turns back at zero
            limits, errors = predictor.mean(limits), errors * abs(predictor.slope(eta))
        if type == "original":
            mean, limits = limits[0], undo(limits)
            step = 1e-5 * np.maximum(abs(mean), errors) + 1e-300
            errors = errors * abs(undo(mean + step) - undo(mean - step)) / (2 * step)
        columns = limits[0], errors, limits[1:].min(axis=0), limits[1:].max(axis=0)
        return pd.DataFrame(dict(zip(_COLUMNS, columns)), index)

    return predicted(parts, new, compute, table, **arguments)


def _variances(covariance: Covariance, whitened: Array) -> Array:
    """Under a sandwich, NaN where the variance is zero by construction."""
    spread = covariance.spread(whitened)
    if covariance.middle is None:
        return spread
    return np.where(spread < covariance.floor * np.square(whitened).sum(axis=1), np.nan, spread)


def _row_df(parts: Parts, covariance: Covariance, whitened: Array) -> Array:
    distinct, places = np.unique(whitened, axis=0, return_inverse=True)
    if distinct.size * parts.state.count > _MOST_CR2_CELLS:
        raise LmkitError(
            f"Under CR2 each of the {len(distinct):,} predictions needs a pass over the fitting "
            'rows. Predict fewer rows, or use ⟦vcov="HC2"⟧ with the clusters.'
        )
    return np.array([contrast_df(covariance, row[:, None]) for row in distinct])[places.ravel()]


def _of_classes(
    parts: Parts,
    new: Any,
    type: str,
    covariance: Covariance | None,
    level: float,
    arguments: dict[str, Any],
) -> Any:
    """A column for each class. The interval of a probability is symmetric in its log odds."""
    classes = parts.classes
    labels = pd.Index(classes.labels)

    def fits(block: Block) -> Array:
        link = type == "link"
        return (
            classes.scores(block, False)
            if link
            else np.exp(classes.log_probabilities(block, False))
        )

    if covariance is None:
        return predicted(
            parts, new, fits, lambda v, index: pd.DataFrame(v, index, labels), **arguments
        )
    critical = tails.critical_value(level, df_of(parts.coefficients, covariance))

    def compute(block: Block) -> Array:
        assert classes.gradients is not None
        gradients, scores = (
            classes.gradients(block, covariance.shifted_root),
            classes.scores(block, False),
        )
        found = []
        for at in range(len(labels)):
            centre, gradient = scores[:, at], gradients[at]
            if type != "link":  # the log odds of the class against all the others
                others = np.delete(scores, at, axis=1)
                centre = centre - special.logsumexp(others, axis=1)
                shares = special.softmax(others, axis=1)
                gradient = gradient - np.einsum(
                    "nk,knm->nm", shares, np.delete(gradients, at, axis=0)
                )
            error = covariance.scale * np.sqrt(_variances(covariance, gradient))
            limits = centre + critical * error * np.array([[0], [-1], [1]])
            if type != "link":
                error, limits = (
                    error * special.expit(centre) * special.expit(-centre),
                    special.expit(limits),
                )
            found.append([limits[0], error, limits[1], limits[2]])
        return np.transpose(found, (2, 1, 0)).reshape(block.count, 4 * len(labels))

    columns = pd.MultiIndex.from_product([_COLUMNS, labels])
    return predicted(
        parts, new, compute, lambda v, index: pd.DataFrame(v, index, columns), **arguments
    )
