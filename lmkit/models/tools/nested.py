"""anova() of several models, each nested in the next."""

from __future__ import annotations

import itertools
import operator

import numpy as np

from lmkit.arrays import Array, ignore_float_errors, lengths
from lmkit.design.blocks import Block
from lmkit.design.recoding import translation
from lmkit.errors import DataError, LmkitError, LmkitWarning, warn
from lmkit.models.common.classical import Classical
from lmkit.output.tables import ReportTable


@ignore_float_errors
def anova(*fits: Classical) -> ReportTable:
    """Compare nested models of the same rows, testing each against the one before it.

    The dispersion is that of the largest. Given one model, this is its `anova()`.
    """
    if not fits or not all(isinstance(fit, Classical) for fit in fits):
        raise LmkitError("anova() compares results of lm() or glm(): anova(small, large).")
    if len(fits) == 1:
        return fits[0].anova()
    notes = []
    for number, (before, fit) in enumerate(itertools.pairwise(fits), 2):
        _check_comparable(before, fit, f"Models {number - 1} and {number}")
        if not _nested(*sorted((before, fit), key=lambda each: each.rank)):
            notes.append(
                f"Models {number - 1} and {number} are not nested, so the test between them does "
                "not hold. Compare their aic instead."
            )
    warn(*map(LmkitWarning, notes))
    largest = max(fits, key=lambda fit: fit.rank)
    deviances = np.array([fit._misfit for fit in fits])
    df = np.append(np.nan, np.diff([fit.rank for fit in fits]))
    change = np.append(np.nan, -np.diff(deviances))
    gain = change * np.sign(df)
    gain = np.where(gain >= -1e-9 * abs(deviances), np.maximum(gain, 0.0), np.nan)
    statistic, p_value = largest._tested(abs(df), gain, np.square(largest._scale))
    change_name, deviance_name = largest._DEVIANCE_NAMES
    own = {}
    if getattr(largest, "_theta", None):  # the test is between likelihoods, and not deviances
        own = {"theta": [fit.theta for fit in fits], "loglik": [fit.loglik for fit in fits]}  # type: ignore[attr-defined]
    columns = {
        **own,
        "df_residual": [fit.df_residual for fit in fits],
        deviance_name: [fit.deviance for fit in fits],
        "df": df,
        change_name: change,
        "statistic": statistic,
        "p_value": p_value,
    }
    models = [f"Model {number}: {fit.formula}" for number, fit in enumerate(fits, 1)]
    table = ReportTable(columns, range(1, len(fits) + 1))
    return table._headed([largest._ANOVA_TITLE, *models], [*largest._table_notes(True), *notes])


def _check_comparable(first: Classical, second: Classical, pair: str) -> None:
    if first._likelihood_name != second._likelihood_name:
        raise LmkitError(
            f"{pair} are of different kinds, {first._likelihood_name} and "
            f"{second._likelihood_name}, so their deviances cannot be compared. Fit them alike."
        )
    same_rows = "Drop the rows with missing values first, or give both the same subset."
    if first.nobs != second.nobs or first._frame.count != second._frame.count:
        raise DataError(
            f"{pair} were fitted on different rows: {first.nobs} and {second.nobs}. {same_rows}"
        )
    if first._model.inputs.source or second._model.inputs.source:
        if first._frame.readable and second._frame.readable:
            _check_sums(first, second, pair)
        return
    if not first._frame.index.equals(second._frame.index):
        raise DataError(f"{pair} were fitted on different rows, or in another order. {same_rows}")
    for part, attribute in (("responses", "response"), ("weights", "prior")):
        one, other = (f._frame.collect(operator.attrgetter(attribute)) for f in (first, second))
        if one.shape != other.shape or not np.allclose(one, other, rtol=1e-12, atol=0):
            raise DataError(f"{pair} have different {part}. Fit them to the same.")


def _check_sums(first: Classical, second: Classical, pair: str) -> None:
    """The rows of streams cannot be set side by side, but their sums can."""

    def summarise(block: Block) -> Array:
        size = abs(block.response).reshape(block.count, -1).sum(axis=1)
        return np.array([block.prior.sum(), block.prior @ size, block.prior @ np.sqrt(size)])

    if not np.allclose(first._frame.fold(summarise), second._frame.fold(summarise), 1e-11, 0):
        raise DataError(f"{pair} have different responses or weights. Fit them to the same rows.")


def _nested(small: Classical, large: Classical) -> bool:
    """Whether, on a sample of rows, the large model can make all that the small one can."""
    if small._model.inputs.source or large._model.inputs.source:
        # Samples of streams need not be of the same rows, so only the terms can tell.
        same_offsets = small._frame.roles.offsets == large._frame.roles.offsets
        return same_offsets and translation(large._frame.design, small._frame.design) is not None
    inner, outer = (fit._frame.sample(1000 + 2 * large.rank) for fit in (small, large))
    offsets = [np.zeros(b.count) if b.offset is None else b.offset for b in (inner, outer)]
    counted = large._prior_weights(outer) > 0
    wanted = np.column_stack([inner.matrix(shifted=False), offsets[0] - offsets[1]])[counted]
    span = outer.matrix()[counted][:, large._factor.kept]
    if span.size:
        basis = np.linalg.qr(span)[0]
        return bool((lengths(wanted - basis @ (basis.T @ wanted)) <= 1e-6 * lengths(wanted)).all())
    return not wanted.any()
