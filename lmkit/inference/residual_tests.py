"""Tests of a fit's assumptions: constant variance, and independence in order."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from lmkit.arrays import Array, lengths
from lmkit.calls import public
from lmkit.core.parts import Parts, parts_of
from lmkit.design.blocks import MEAN, Block, Rows
from lmkit.design.columns import Design, build_design
from lmkit.design.frame import Frame
from lmkit.design.recoding import with_intercept
from lmkit.errors import DataError, FitError, LmkitError
from lmkit.fitting.least_squares.backends import Backend, Weighted
from lmkit.formula.terms import expand, updated
from lmkit.inference import tails
from lmkit.inference.banded import Banded
from lmkit.inference.hypotheses import TestResult
from lmkit.streaming.survey import model_of

# As in R's lmtest, Durbin and Watson's p-value is exact below this many rows.
_EXACT_BELOW = 100


def _pearson(parts: Parts) -> Callable[[Block], Array]:
    """Gives the Pearson residuals over their scale."""
    hat, own = parts.hat, parts.residuals
    if own.df == 0 or own.exact:
        raise FitError(
            f"The fit is exact, so {parts.verb} has no residuals to judge. Use fewer terms."
        )
    parts.frame.verify()
    return lambda block: (hat.pearson or own.scaled)(block) / hat.scale


def basis_and_residuals(parts: Parts) -> Callable[[Block], Array]:
    """Gives, for the rows that count, an orthonormal basis of the fit and then the residuals."""
    residuals = _pearson(parts)
    if parts.hat.trace is not None:
        raise parts.refusal("that needs a fit with no penalty. See check_basis() and plot()")

    def series(block: Block) -> Array:
        basis = np.dot(parts.columns(block), parts.state.factor.inverse)
        weights = parts.hat.weights(block)
        basis = basis if weights is None else basis * np.sqrt(weights)[:, None]
        return np.column_stack([basis, residuals(block)])[parts.prior(block) > 0]

    return series


def series_of(parts: Parts) -> Callable[[Block], Array]:
    """The same, for a test that takes the rows as one series."""
    if parts.state.absorbed:
        raise parts.refusal("its rows are not one series. Allow for correlation with cluster=")
    return basis_and_residuals(parts)


def _widened(parts: Parts, terms: str) -> tuple[Frame, Design]:
    """The fit's rows with the variables of other terms as well, and the design of those terms."""
    if not isinstance(terms, str):
        raise LmkitError('terms must be written as in a formula, such as "a + I(a^2)".')
    parts.frame.require_rows()
    own, inputs = parts.model.terms, parts.model.inputs
    text = updated(own, terms if "~" in terms else f"~ {terms}", inputs.table.names)
    other = expand(text, inputs.table.names)
    formula = parts.model.with_terms([*own.labels, *other.labels]).formula.text
    frame = replace(model_of(replace(inputs, formula=formula)).frame, groups=parts.frame.groups)
    frame = frame if parts.streamed else frame.encoded()
    if frame.screening.dropped != parts.frame.screening.dropped:
        raise DataError(
            f"'{terms}' has missing values in rows of the fit. Fill them, or refit without them."
        )
    return frame, build_design(other, frame.design.variables)


@public
def breusch_pagan(fit: Any, terms: str | None = None) -> TestResult:
    """Koenker's studentized Breusch-Pagan test that the variance does not depend on the terms.

    The statistic is n·R² of the squared Pearson residuals on the columns and an intercept. So for a
    weighted fit or a GLM it asks whether the weights and the family account for the variance.

    Args:
        terms: What the variance may depend on, such as "a + I(a^2)". By default, the fit's terms.

    Examples:
        >>> breusch_pagan(lm("hp ~ width + fuel", datasets.load("auto"))).df
        2
    """
    parts = parts_of(fit, "breusch_pagan()")
    residuals, own = _pearson(parts), parts.frame
    frame, design = (own, own.design) if terms is None else _widened(parts, terms)
    if terms is not None or not design.constant:
        # The residuals need the fit's own design, which comes along under a name.
        fitted = replace(frame.with_design(with_intercept(design)), designs={}).centred()
        frame = replace(fitted, designs={"fitted": own.predicting[MEAN]})

    def weigh(block: Block) -> Weighted:
        block = block if frame is own else block.under("fitted")
        counted = parts.prior(block) > 0
        return Weighted(counted * 1.0, np.where(counted, residuals(block) ** 2 - 1, 0.0))

    factor, effects, residual, count, _, within = Backend().reduce(frame, weigh)
    explained, df = lengths(effects[1:]), factor.rank - 1
    statistic = float(count * (explained / np.hypot(explained, residual)) ** 2)
    if within:  # the dummies are among the columns
        statistic = float(count - (residual / within.spreads[-1]) ** 2)
        df = df + within.redundancy.rank
    if not df:
        raise LmkitError("breusch_pagan() needs a model with a term for the variance to depend on.")
    p_value = float(tails.chi_squared_tail(statistic, df))
    detail = "A small p-value says that the variance is not constant."
    return TestResult(statistic, df, p_value, "Studentized Breusch-Pagan test", "BP", (detail,))


@public
def durbin_watson(fit: Any) -> TestResult:
    """The Durbin-Watson test against positive correlation of each row's error with the last's.

    Rows are in the table's order. The one-sided p-value is exact for normal errors on fewer than
    100 rows, and otherwise from a normal approximation. It judges Pearson residuals.

    Examples:
        >>> durbin_watson(lm("y ~ 1", {"y": [1, 3, 1, 3]})).statistic
        3.0
    """
    parts = parts_of(fit, "durbin_watson()")
    statistic, p_value = _serial(parts.frame, parts.state.count, series_of(parts))
    detail = "A small p-value says that each error is positively correlated with the one before."
    return TestResult(
        statistic, int(parts.residuals.df), p_value, "Durbin-Watson test", "DW", (detail,)
    )


def _serial(rows: Rows, count: int, series: Callable[[Block], Array]) -> tuple[float, float]:
    """e'Ae/e'e, where e'Ae sums squared differences, and the chance of one so low.

    `series` gives, for the rows that count, orthonormal columns Z that span the fit, and last e.
    """
    if count < _EXACT_BELOW:
        table = np.vstack(rows.fold(lambda block: [series(block)], full=True))
        statistic = np.sum(np.diff(table[:, -1]) ** 2) / np.sum(table[:, -1] ** 2)
        rest = np.linalg.qr(table[:, :-1], mode="complete")[0][:, table.shape[1] - 1 :]
        eigenvalues = np.linalg.svd(np.diff(rest, axis=0), compute_uv=False) ** 2
        eigenvalues = np.pad(eigenvalues, (0, rest.shape[1] - len(eigenvalues)))
        return float(statistic), _chance_negative(eigenvalues - statistic)

    def summarise(block: Block) -> tuple[Banded, Banded, float]:
        table = series(block)
        first, second = np.array([2.0, -1.0]), np.array([6.0, -4.0, 1.0])
        return Banded.of(table, first), Banded.of(table[:, :-1], second), np.sum(table[:, -1] ** 2)

    once, twice, squares = rows.fold(summarise, full=True)
    # A and A² are Toeplitz but for their corners.
    ends = [(once.head[0], twice.head[1]), (once.tail[-1], twice.tail[-2])]
    form = once.total - sum(np.outer(end, end) for end, _ in ends)
    trace = twice.total.trace() + sum(2 * end[:-1] @ (near - 2 * end[:-1]) for end, near in ends)
    statistic, inner, df = form[-1, -1] / squares, form[:-1, :-1], count - len(form) + 1
    mean = (2 * (count - 1) - inner.trace()) / df
    second_moment = (2 * (3 * count - 4) - 2 * trace + np.sum(inner**2)) / df
    variance = 2 * (second_moment - mean**2) / (df + 2)
    return float(statistic), float(special.ndtr((statistic - mean) / np.sqrt(variance)))


def _chance_negative(weights: Array) -> float:
    """P(Σ weights·χ²₁ < 0), by inverting its moment generating function M.

    The path of integration runs through the saddle point, so tiny chances keep their digits.
    """
    from scipy import integrate, optimize

    if not np.isfinite(weights).all() or np.ptp(weights) < 1e-12:
        return math.nan
    if weights.min() >= 0 or weights.max() <= 0:
        return float(weights.max() <= 0)
    weights = weights / -weights.min()

    def logarithm(s: complex) -> complex:
        """log(M(-s)/s)."""
        return -0.5 * np.log(1 + 2 * s * weights).sum() - np.log(s)

    saddle = optimize.minimize_scalar(logarithm, bounds=(1e-6, 0.5 - 1e-6), method="bounded").x
    peak = logarithm(saddle)
    height = integrate.quad(
        lambda t: np.exp(logarithm(saddle * (1 + 1j * t)) - peak).real,
        0,
        np.inf,
        limit=500,
        full_output=1,
    )[0]
    return float(np.clip(saddle * height * np.exp(peak) / np.pi, 0, 1))
