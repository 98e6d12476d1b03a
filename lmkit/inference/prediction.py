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
from lmkit.core.rows import chunked, predicted
from lmkit.design.blocks import Block
from lmkit.errors import LmkitError, OptionError, check_choice, listing
from lmkit.inference import tails
from lmkit.inference.coefficients import df_of
from lmkit.inference.hypotheses import contrast_df
from lmkit.inference.sandwich import Choice, covariance_of
from lmkit.inference.transforms import Undoing, undoing
from lmkit.linalg.products import squared_lengths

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
    check_choice("type", type, ("response", "link", "terms", "original")[: 3 + regression])
    check_choice("interval", interval or "confidence", ("confidence", "prediction"))
    if not (interval or se or choice.plain):
        raise OptionError(
            "⟦vcov⟧, ⟦cluster⟧ and ⟦lags⟧ change only standard errors. Add ⟦se=True⟧ or "
            "⟦interval=⟧."
        )
    if type == "terms":
        if interval == "prediction" or any(given is not None for given in arguments.values()):
            raise OptionError(
                "A term has no prediction interval, ⟦weights⟧ or ⟦offset⟧. Leave that out."
            )
        return _of_terms(parts, new, choice if interval or se else None, level)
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
    undo = undoing(parts.model.response, interpreter) if type == "original" else Undoing()
    if not (interval or se):

        def label(eta: Array, index: pd.Index) -> pd.Series:
            return pd.Series(
                eta if type == "link" else undo(predictor.mean(eta)), index, name="fit"
            )

        return predicted(parts, new, predictor.eta, label, full=False, **arguments)
    parts_of(parts, "standard errors of predictions").require_columns()
    covariance = covariance_of(parts, choice)
    df = df_of(parts.coefficients, covariance)
    tails.critical_value(level, math.inf)

    def compute(block: Block) -> Array:
        """Intervals are symmetric in η, and their ends are carried to the scale asked for."""
        x, freedom = block.view(), df
        if covariance.middle is None:
            spread = squared_lengths(x, covariance.shifted_root)
        else:
            spread = covariance.known_spread(whitened := np.dot(x, covariance.shifted_root))
            freedom = _row_df(parts, covariance, whitened) if np.ndim(df) else df
        found = np.empty((4, block.count))
        eta, errors, lower, upper = found
        eta[:], errors[:] = (
            block.predictor(predictor.coef) + predictor.origin,
            covariance.scale * np.sqrt(spread),
        )
        reach = errors
        if interval == "prediction":
            noise = (
                predictor.noise(block, level)
                if predictor.noise
                else 1
                if block.weights is None
                else 1 / block.weights
            )
            reach = covariance.scale * np.sqrt(spread + noise)
        reach = reach * tails.critical_value(level, freedom)
        lower[:], upper[:] = eta - reach, eta + reach
        if type == "original" or (type == "response" and predictor.family):
            limits = predictor.mean(predictor.within_reach(found[[0, 2, 3]]))
            errors *= abs(undo.derivatives(limits[0], predictor.slope(eta), 0 * eta)[1])
            limits = undo(limits)
            eta[:], lower[:], upper[:] = limits[0], limits[1:].min(axis=0), limits[1:].max(axis=0)
        return found.T

    def table(values: Array, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, index, _COLUMNS, copy=False)

    return predicted(parts, new, compute, table, **arguments)


def model_matrix(parts: Parts, new: Any) -> Any:
    """The columns of the design, for the fitting rows or new ones."""
    names = parts.frame.design.names

    def matrix(block: Block) -> Array:
        return block.matrix(shifted=False)

    def label(values: Array, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, index, pd.Index(names), copy=False)

    if new is None:
        return chunked(parts, lambda own: label(own.frame.collect(matrix, True), own.frame.index))
    return predicted(parts, new, matrix, label, offset=0.0)


def _column_means(parts: Parts) -> Array:
    """Those of the shifted columns, which as in R take no account of weights."""
    frame, r = parts.frame, parts.state.factor.r
    if not frame.design.intercept:
        return np.zeros(frame.design.width)
    if parts.has("squares") and parts.has("hat") and parts.has("refit") and not frame.roles.weights:
        return r[0] / r[0, 0]

    def compute() -> Array:
        frame.require_rows()
        frame.verify()
        return frame.fold(lambda block: block.transpose_times(np.ones(block.count))) / frame.count

    return parts.cache.get("column_means", compute, saved=True)


def _of_terms(parts: Parts, new: Any, choice: Choice | None, level: float) -> Any:
    """Each term's part of the linear predictor, less its mean if there is an intercept."""
    parts = parts_of(parts, 'predict(type="terms")')
    parts.require_columns()
    design, own = parts.frame.design, parts.coefficients
    columns = np.arange(len(own.names)) % design.width if own.columns is None else own.columns
    places = [np.flatnonzero(np.isin(columns, term.columns)) for term in design.terms]
    if any(len(at) != len(term.columns) for at, term in zip(places, design.terms)):
        raise LmkitError(
            f"A fit by {parts.state.name} has a linear predictor for each class, so a term has no "
            'one part. Use ⟦type="link"⟧.'
        )
    means, labels = _column_means(parts), pd.Index([term.label for term in design.terms])
    constant = float((means + parts.frame.shift) @ parts.state.coef) if design.intercept else 0.0
    covariance = None if choice is None else covariance_of(parts, choice)

    def compute(block: Block) -> Array:
        x = block.matrix() - means
        found = np.empty((block.count, 4 if covariance else 1, len(labels)))
        for number, (term, at) in enumerate(zip(design.terms, places)):
            found[:, 0, number] = fit = x[:, term.columns] @ own.values[at]
            if covariance:
                whitened, df = x[:, term.columns] @ covariance.root[at], df_of(own, covariance)
                error = covariance.scale * np.sqrt(covariance.known_spread(whitened))
                df = _row_df(parts, covariance, whitened) if np.ndim(df) else df
                reach = tails.critical_value(level, df) * error
                found[:, 1:, number] = np.column_stack([error, fit - reach, fit + reach])
        return found.reshape(block.count, found.shape[1] * len(labels))

    def label(values: Array, index: pd.Index) -> pd.DataFrame:
        names = pd.MultiIndex.from_product([_COLUMNS, labels]) if covariance else labels
        table = pd.DataFrame(values, index, names)
        table.attrs["constant"] = constant
        return table

    return predicted(parts, new, compute, label, offset=None if new is None else 0.0)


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
            error = covariance.scale * np.sqrt(covariance.known_spread(gradient))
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
