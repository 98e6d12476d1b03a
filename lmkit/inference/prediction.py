"""Predictions, with standard errors by the delta method."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Parts, parts_of
from lmkit.core.rows import chunked, predicted, predicted_by
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import LmkitError, OptionError, check_choice, listing
from lmkit.inference import tails
from lmkit.inference.choice import Choice
from lmkit.inference.coefficients import df_of
from lmkit.inference.hypotheses import contrast_df
from lmkit.inference.sandwich import covariance_of
from lmkit.inference.scales import Scale, law_of, scales_of
from lmkit.limits import check_memory
from lmkit.linalg.products import squared_lengths

_COLUMNS = ["fit", "se", "lower", "upper"]
# Under CR2 each prediction has its own degrees of freedom, which take a pass over the fitting rows.
_MOST_CR2_CELLS = 2_000_000_000
_MOST_GROUPS = 2_000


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
    law = law_of(parts)
    counts = ["probabilities"] if law and law.counts else []
    check_choice("type", type, [*scales_of(parts), "terms", *counts])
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
    if type == "probabilities":
        if interval or se:
            raise OptionError(
                "The chances of the counts have no errors. Leave out ⟦se⟧ and ⟦interval⟧."
            )
        return _of_counts(parts, new, arguments)
    if not parts.regression:
        idle = {
            "weights": arguments.pop("weights") is not None,
            "prediction intervals": interval == "prediction",
        }
        if any(idle.values()):
            raise OptionError(
                f"{listing(k for k in idle if idle[k])} are for regressions. Leave that out."
            )
    scale = Scale(parts, type)
    undo = scale.undo
    if interval or se:
        return _with_errors(scale, new, interval, level, choice, arguments)
    if parts.regression:

        def label(eta: Array, index: pd.Index) -> pd.Series:
            fits = eta if type == "link" else undo(scale.predictor.mean(eta))
            return pd.Series(fits, index, name="fit")

        return predicted(parts, new, scale.predictor.eta, label, full=False, **arguments)
    classes, labels = parts.classes, pd.Index(parts.classes.labels)

    def fits(block: Block) -> Array:
        if type == "link":
            return classes.scores(block, False)
        return np.exp(classes.log_probabilities(block, False))

    return predicted(parts, new, fits, lambda v, index: pd.DataFrame(v, index, labels), **arguments)


def _of_counts(parts: Parts, new: Any, arguments: Any) -> Any:
    """The chance of each count, from zero to the largest that was fitted."""
    predictor, counts = parts.predictor, pd.RangeIndex(int(parts.state.estimate.largest or 0) + 1)
    law = predictor.law
    assert law is not None

    def chances(block: Block) -> Array:
        eta, found = predictor.etas(block), np.empty((block.count, len(counts)))
        step = max(50_000 // max(block.count, 1), 1)
        for first in counts[::step]:
            k = np.arange(first, min(first + step, len(counts)), dtype=float)
            logs = law.loglik(np.tile(k, block.count), np.repeat(eta, len(k), axis=1)).value
            found[:, first : first + step] = np.exp(logs).reshape(block.count, len(k))
        return found

    def of_rows(frame: Frame) -> Array:
        what = f"The chances of {len(counts):,} counts in {frame.count:,} rows"
        check_memory(2 * len(counts) * frame.count, what, "Predict fewer rows at a time")
        return frame.collect(chances)

    return predicted_by(
        parts, new, of_rows, lambda v, index: pd.DataFrame(v, index, counts), **arguments
    )


def _with_errors(
    scale: Scale, new: Any, interval: str | None, level: float, choice: Choice, arguments: Any
) -> Any:
    """Intervals are symmetric on one scale, and their ends are carried to the one asked for."""
    parts = scale.parts
    # With absorbed effects, the covariance is mostly that of just the groups which are predicted.
    by_groups = parts.state.absorbed and not (choice.plain and parts.has("hat"))
    usual = None if by_groups else covariance_of(parts, choice)
    tails.critical_value(level, math.inf)

    def compute(covariance: Covariance, block: Block) -> Array:
        centre, first, _ = scale.symmetric(block)
        spread, df = _spreads(parts, covariance, block, first)
        reach = errors = covariance.scale * np.sqrt(spread)
        if interval == "prediction":
            noise = (
                parts.predictor.noise(block, level) if parts.predictor.noise else 1 / block.prior
            )
            reach = covariance.scale * np.sqrt(spread + np.reshape(noise, (-1, 1)))
        found = scale.interval(centre, errors, reach * tails.critical_value(level, df))
        return found.transpose(1, 0, 2).reshape(block.count, 4 * scale.outputs)

    def of_rows(frame: Frame) -> Array:
        covariance = usual or covariance_of(parts, choice, _spanning_groups(frame))
        return frame.collect(partial(compute, covariance), full=True)

    names = pd.Index(_COLUMNS)
    names = names if parts.regression else pd.MultiIndex.from_product([names, parts.classes.labels])
    return predicted_by(
        parts, new, of_rows, lambda v, index: pd.DataFrame(v, index, names, copy=False), **arguments
    )


def _spreads(parts: Parts, covariance: Covariance, block: Block, first: Array) -> tuple[Array, Any]:
    """The variance of each row's outputs over the scale², and the degrees of freedom."""
    predictor, root = parts.predictor, covariance.shifted_root
    df = df_of(parts.coefficients, covariance)
    if parts.has("random"):
        # Henderson's variance of prediction. The df are those of the fixed part.
        whitened, variance = block.times(root), np.zeros(block.count)
        df = _row_df(parts, covariance, whitened)[:, None] if np.ndim(df) else df
        if parts.random.read:
            variance, slopes = parts.random.uncertainty().of_rows(parts.random.rows(block))
            whitened = whitened - slopes
        return (covariance.spread(whitened) + variance)[:, None], df
    if covariance.middle is None and not predictor.combine and len(root) == len(block.shift):
        spread = squared_lengths(parts.columns(block), root)
        spread += parts.within.inverse.spread(block) if parts.state.absorbed else 0.0
        return spread[:, None], df
    pairs = zip(predictor.linears, predictor.whitening(root))
    whitened = first @ np.stack([block.under(each.design).times(w) for each, w in pairs], axis=1)
    whitened, shape = whitened.reshape(-1, root.shape[1]), first.shape[:2]
    df = _row_df(parts, covariance, whitened).reshape(shape) if np.ndim(df) else df
    return covariance.known_spread(whitened).reshape(shape), df


def _spanning_groups(frame: Frame) -> Array:
    """Random combinations of some rows' dummies, enough to span them all."""
    count = min(
        frame.count, int(np.count_nonzero(frame.fold(lambda block: block.totals(None, True))))
    )
    if count > _MOST_GROUPS:
        raise LmkitError(
            f"With absorbed effects, these errors are found for up to {_MOST_GROUPS:,} rows or "
            f"groups at once, and there are {count:,}. Predict fewer rows at a time."
        )
    what = f"The errors of {count:,} predictions among {sum(frame.groups.sizes):,} groups"
    check_memory(8 * count * sum(frame.groups.sizes), what, "Predict fewer rows at a time")

    def summarise(block: Block) -> Array:
        random = np.random.default_rng(block.table_rows[:1])
        return np.array([block.totals(random.normal(size=block.count)) for _ in range(count + 5)])

    return frame.fold(summarise)


def model_matrix(parts: Parts, new: Any) -> Any:
    """The columns of the design, for the fitting rows or new ones."""
    parts = parts.for_groups("none")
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
    if not frame.design.constant:
        return np.zeros(frame.design.width)
    if parts.least_squares and frame.design.intercept and not frame.roles.weights:
        return r[0] / r[0, 0]

    def compute() -> Array:
        frame.require_rows()
        frame.verify()
        return frame.fold(lambda block: block.transpose_times(np.ones(block.count))) / frame.count

    return parts.cache.get("column_means", compute, saved=True)


def _of_terms(parts: Parts, new: Any, choice: Choice | None, level: float) -> Any:
    """Each term's part of the linear predictor, less its mean if there is an intercept."""
    parts = parts_of(parts, 'predict(type="terms")').for_groups("none")
    design, own = parts.frame.design, parts.coefficients
    places = [own.of(term.columns) for term in design.terms]
    several = any(each.layout.design.terms for each in list(parts.frame.predicting.values())[1:])
    if several or any(len(at) != len(term.columns) for at, term in zip(places, design.terms)):
        raise LmkitError(
            f"A fit by {parts.state.name} has several linear predictors, so a term has no "
            'one part. Use ⟦type="link"⟧.'
        )
    means, labels = _column_means(parts), pd.Index([term.label for term in design.terms])
    first = parts.state.coef[: design.width]
    constant = float((means + parts.frame.shift) @ first) if design.intercept else 0.0
    if parts.state.absorbed:  # the mean of η without the offset, which has the effects in it
        parts.frame.require_rows()
        total = parts.frame.fold(lambda block: block.times(parts.predictor.coef).sum())
        constant = float(total / parts.frame.count + parts.state.origin)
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
    if covariance.variations is not None:  # a row with no fixed part has that of the variances
        df = covariance.satterthwaite_df(whitened)
        return np.where(np.isnan(df), parts.residuals.df, df)
    distinct, places = np.unique(whitened, axis=0, return_inverse=True)
    if distinct.size * parts.state.count > _MOST_CR2_CELLS:
        raise LmkitError(
            f"Under CR2 each of the {len(distinct):,} predictions needs a pass over the fitting "
            'rows. Predict fewer rows, or use ⟦vcov="HC2"⟧ with the clusters.'
        )
    return np.array([contrast_df(covariance, row[:, None]) for row in distinct])[places.ravel()]
