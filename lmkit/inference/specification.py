"""Tests of a model's form: for a missing curve, for serial correlation, and for overdispersion."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from lmkit.arrays import Array, lengths
from lmkit.calls import public
from lmkit.core.parts import Parts, parts_of
from lmkit.design.blocks import Block
from lmkit.errors import DataError, FitError, LmkitError, check_choice, check_count
from lmkit.families.distributions import is_whole
from lmkit.fitting.absorbed.within import sweep
from lmkit.inference import tails
from lmkit.inference.hypotheses import TestResult
from lmkit.inference.lagged import Lagged
from lmkit.inference.residual_tests import basis_and_residuals, series_of
from lmkit.limits import check_memory
from lmkit.linalg.householder import Triangle
from lmkit.output import numbers

_MOST_POWERS = 1_000


@public
def ramsey_reset(fit: Any, powers: Sequence[int] = (2, 3)) -> TestResult:
    """Ramsey's (1969) RESET: do powers of the linear predictor explain what the model leaves?

    For least squares it is the F test of adding them. For a GLM it is their score test, which is
    chi-squared if the dispersion is known. As in lmtest, with an intercept it is centred first.

    Examples:
        >>> ramsey_reset(lm("hp ~ width", datasets.load("auto"))).df
        (2, 199)
    """
    parts = parts_of(fit, "ramsey_reset()")
    series, predictor, frame = basis_and_residuals(parts), parts.predictor, parts.frame
    wanted = list(itertools.islice(powers, _MOST_POWERS + 1)) if np.iterable(powers) else [powers]
    if len(wanted) > _MOST_POWERS:
        raise LmkitError(f"ramsey_reset() takes up to {_MOST_POWERS} powers. Two are usual.")
    for power in wanted or [0]:
        check_count("Each of powers", power, 2)
    degrees = np.unique([min(power, 2**62) for power in wanted])

    def moments(centre: float) -> Array:
        def sums(block: Block) -> Array:
            return parts.prior(block) @ (predictor.eta(block)[:, None] - centre) ** np.arange(3)

        return (total := frame.fold(sums))[1:] / total[0]

    centre = moments(0.0)[0] if frame.design.constant else 0.0
    size = np.sqrt(moments(centre)[1])
    size = size if size > 1e-12 * abs(centre) else math.inf  # a constant has no powers to test

    def columns(block: Block) -> tuple[Array, Array, None]:
        """The basis, the powers and the residuals, before they are weighted."""
        weights, counted = parts.hat.weights(block), parts.prior(block) > 0
        weights = block.prior if weights is None else weights
        table = np.zeros((block.count, rank + 1))
        table[counted] = np.nan_to_num(
            series(block) / np.sqrt(weights[counted, None]), posinf=0, neginf=0
        )
        added = np.where(counted, (predictor.eta(block) - centre) / size, 0.0)[:, None] ** degrees
        if not (abs(added) < 1e150).all():
            raise LmkitError(f"The fit to the power {max(wanted)} overflows. Lower ⟦powers⟧.")
        return np.hstack([table[:, :-1], added, table[:, -1:]]), weights, None

    def weighted(block: Block) -> Triangle:
        table, weights, _ = columns(block)
        return Triangle.of(table * np.sqrt(weights)[:, None])

    rank = parts.state.factor.rank
    if parts.state.absorbed:
        within, r, _ = sweep(frame, columns)
        r *= lengths(r) > within.floors(np.zeros(r.shape[1]), 1e-9)  # or the groups hold it all
    else:
        r = frame.fold(weighted, full=True).r
    df, explained, left = _explained(r, rank)
    if not df or df >= parts.residuals.df:
        raise LmkitError(
            "ramsey_reset() has nothing to test: the model holds every power of its fit already, "
            "as one of a single factor does, or it has too few rows."
        )
    title, detail = "Ramsey's RESET", ("A small p-value says that a curve or a term is missing.",)
    if parts.coefficients.df == math.inf:
        p_value = float(tails.chi_squared_tail(explained, df))
        return TestResult(explained, df, p_value, title, "Chi-squared", detail)
    rest = int(parts.residuals.df) - df
    statistic = float(np.divide(explained / df, left / rest))
    p_value = float(tails.f_tail(statistic, df, rest))
    return TestResult(statistic, (df, rest), p_value, title, "RESET", detail)


def _explained(r: Array, rank: int) -> tuple[int, float, float]:
    """From R of [X, Z, e]: the df that Z adds, and the squares of e that it takes and leaves."""
    sizes, residual = lengths(r[:, rank:-1]), r[rank:, -1]
    added = r[rank:, rank:-1] / np.where(sizes > 0, sizes, 1.0)
    axes, values, _ = np.linalg.svd(added)
    df, squares = int(np.count_nonzero(values > 1e-9)), np.square(residual @ axes)
    return df, float(squares[:df].sum()), float(squares[df:].sum())


@public
def breusch_godfrey(fit: Any, order: int = 1) -> TestResult:
    """The Breusch-Godfrey test that errors are not correlated with those up to `order` rows before.

    The statistic is n·R² of the Pearson residuals on the columns and their own lags, which start
    from zero. Rows are in the table's order. Lags of the response may be among the terms.

    Examples:
        >>> breusch_godfrey(lm("hp ~ width", datasets.load("auto")), order=2).df
        2
    """
    parts = parts_of(fit, "breusch_godfrey()")
    series, rank = series_of(parts), parts.state.factor.rank
    check_count("order", order, 1)
    if order >= parts.residuals.df:
        raise LmkitError(
            f"order must be less than the {parts.residuals.df} residual degrees of freedom."
        )
    rows = min(parts.state.count, parts.frame.layout.block_rows(True))
    what = f"A test of order {order:,}"
    check_memory(4 * (rows + order) * (rank + order), what, "Lower ⟦order⟧")

    def summarise(now: Array, *before: Array) -> Array:
        table = np.hstack([now[:, :-1], *(rows[:, -1:] for rows in before), now[:, -1:]])
        return table.T @ table

    start = Lagged.of(np.zeros((order, rank + 1)), order, summarise)
    gram = (start + parts.frame.fold(lambda b: Lagged.of(series(b), order, summarise), True)).total
    explained = gram[-1, :-1] @ np.linalg.lstsq(gram[:-1, :-1], gram[-1, :-1], rcond=None)[0]
    statistic = float(parts.state.count * explained / gram[-1, -1])
    return TestResult(
        statistic,
        order,
        float(tails.chi_squared_tail(statistic, order)),
        f"Breusch-Godfrey test for serial correlation of order up to {order}",
        "LM",
        ("A small p-value says that each error is correlated with those before it.",),
    )


@dataclass(frozen=True, repr=False)
class DispersionTest(TestResult):
    """A one-sided z test, with the `estimate` of the variance's factor or of its α."""

    estimate: float = math.nan

    def line(self) -> str:
        """The test in one line."""
        p_value = numbers.p_values(np.array([self.p_value]), 4)[0]
        statistic, estimate = map(numbers.number, (self.statistic, self.estimate))
        return f"{self._symbol}: {estimate},  z: {statistic},  p-value: {p_value}"


@public
def overdispersion(fit: Any, variance: str = "linear") -> DispersionTest:
    """Cameron and Trivedi's (1990) test that counts vary more than a Poisson model allows.

    It regresses ((y - μ)² - y)/μ on one or on μ. A weight is the number of times that a row counts.

    Args:
        variance: The alternative. "linear" is φμ, as of the quasipoisson family, and "quadratic"
            is μ + αμ², as of the negative binomial.

    Examples:
        >>> round(overdispersion(glm("y ~ 1", {"y": [0, 0, 1, 7]}, "poisson")).estimate, 2)
        4.25
    """
    parts: Parts = parts_of(fit, "overdispersion()")
    check_choice("variance", variance, ("linear", "quadratic"))
    own, linear = parts.predictor, variance == "linear"
    if parts.has("random"):
        raise parts.refusal(
            "the test takes the means as known. Compare it by anova() with the negative binomial "
            "fit, or with one that has a random effect for each row"
        )
    if not (own.family and own.family.name in ("poisson", "quasipoisson")):
        raise LmkitError('overdispersion() tests a model of counts. Fit ⟦glm(family="poisson")⟧.')
    parts.frame.verify()

    def summarise(block: Block) -> tuple[Array, float]:
        counted = block.prior > 0
        y, mean, w = (v[counted] for v in (block.response, own.mean(own.eta(block)), block.prior))
        if not is_whole(y).all():
            raise DataError(
                f"overdispersion() needs whole counts, but '{parts.model.response.text}' has "
                "others. For rates, fit the counts with the log of the exposure as an offset."
            )
        excess = np.where(y > 0, (np.square(y - mean) - y) / mean, mean)
        table = np.array([np.ones(len(y)) if linear else mean, excess])
        return (table * w) @ table.T, w.sum()

    ((squares, products), (_, total)), count = parts.frame.fold(summarise)
    slope, left = products / squares, total - products**2 / squares
    if count <= 1 or not left > 1e-12 * total:
        raise FitError("The counts are too few or too alike to test. Add rows or drop terms.")
    statistic = float(slope * np.sqrt(squares * (count - 1) / left))
    return DispersionTest(
        statistic,
        1,
        float(special.ndtr(-statistic)),
        "Overdispersion test",
        "Dispersion" if linear else "Alpha",
        ("A small p-value says that the counts vary more than Poisson counts.",),
        float(slope + linear),
    )
