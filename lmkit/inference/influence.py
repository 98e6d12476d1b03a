"""What each row does to a fit, from closed forms that need no refitting and no n×n matrix.

See Belsley, Kuh and Welsch (1980), chapter 2, and for GLMs Williams (1987).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core import rows
from lmkit.core.parts import Parts
from lmkit.design.blocks import Block
from lmkit.inference import tails


def leverages(parts: Parts, block: Block, x: Array) -> Array:
    """The diagonal of the hat matrix, given `parts.columns`. Within rounding of one, it is one."""
    if diagonal := parts.influence_hat.diagonal:
        return diagonal(block)
    factor, weights = parts.state.factor, parts.hat.weights(block)
    spread, rounding = factor.spread(x), min(factor.error, 1e-7)
    if parts.state.absorbed:
        spread, rounding = spread + parts.within.inverse.spread(block), max(rounding, 1e-9)
    leverage = spread if weights is None else weights * spread
    return np.where(leverage > 1 - rounding, 1.0, leverage)


@dataclass(frozen=True, eq=False)
class Influence:
    """Deletion diagnostics. A row of leverage one has no residual to judge, so they are NaN.

    Attributes:
        residual: Weighted residuals, which for a GLM are the deviance residuals.
        pearson: Pearson residuals, which for least squares are the same.
    """

    leverage: Array
    residual: Array
    pearson: Array
    rank: float
    df_residual: float
    deviance: float
    dispersion: float

    @cached_property
    def freedom(self) -> Array:
        """1 - h, the share of a row's variance that is left in its residual."""
        return np.where(self.leverage < 1, 1 - self.leverage, np.nan)

    @cached_property
    def deleted_sigma(self) -> Array:
        """The residual standard error without each row."""
        saved = np.fmax(self.residual**2 / self.freedom, 0.0)
        df = self.df_residual - 1
        left = np.maximum(self.deviance - saved, 0.0)
        return np.sqrt(left / df) if df > 0 else np.full(len(left), np.nan)

    def standardized(self) -> Array:
        """Each residual over its standard error."""
        return self.residual / np.sqrt(self.dispersion * self.freedom)

    def studentized(self, known_dispersion: bool) -> Array:
        """The signed root of the fall in deviance without each row, by Williams's approximation."""
        fall = self.residual**2 + self.leverage * self.pearson**2 / self.freedom
        root = np.sign(self.residual) * np.sqrt(fall)
        return root if known_dispersion else root / self.deleted_sigma

    def cooks_distance(self) -> Array:
        """How far the coefficients move without each row, in units of their confidence region."""
        return (self.pearson / self.freedom) ** 2 * self.leverage / (self.dispersion * self.rank)

    def dffits(self) -> Array:
        """How many standard errors each row moves its own fit."""
        return self.residual * np.sqrt(self.leverage) / (self.deleted_sigma * self.freedom)

    def covratio(self) -> Array:
        """The determinant of the covariance without each row, over that with it."""
        ratio = self.deleted_sigma**2 * self.df_residual / self.deviance
        return np.exp(self.rank * np.log(ratio)) / self.freedom


def _measured(parts: Parts, leverage: Array, residual: Array, pearson: Array) -> Influence:
    fit = (
        parts.influence_hat.trace or parts.state.rank,
        parts.residuals.df,
        parts.influence_hat.deviance,
        np.square(parts.influence_hat.scale),
    )
    return Influence(leverage, residual, pearson, *fit)


def _of_block(parts: Parts, block: Block) -> list[Array]:
    hat, residual = parts.influence_hat, parts.residuals.scaled(block)
    if hat.diagonal and parts.predictor.family:  # whose summary shows Pearson's
        residual = parts.residuals.values(block)
    leverage = leverages(parts, block, parts.columns(block))
    return [leverage, residual, hat.pearson(block) if hat.pearson else residual]


def influence(parts: Parts) -> Influence:
    """That of the rows of positive weight."""

    def compute() -> Influence:
        parts.require("leverages" if parts.has("leverages") else "hat")
        found = parts.frame.collect(lambda block: np.array(_of_block(parts, block)).T, full=True)
        return _measured(parts, *found[rows.counted_rows(parts)].T)

    return parts.cache.get("influence", compute)


def leverage(parts: Parts) -> pd.Series:
    """The diagonal of the hat matrix, labelled."""
    values = influence(parts).leverage
    return pd.Series(
        values, parts.frame.index[rows.counted_rows(parts)], name="leverage", copy=True
    )


def diagnostics(parts: Parts, flag: bool = False) -> pd.DataFrame:
    """Every measure, with a row for each row of positive weight."""
    hat, own, predictor = parts.influence_hat, parts.residuals, parts.predictor
    names = [
        "fitted",
        "residual",
        "leverage",
        "std_residual",
        "student_residual",
        "cooks_distance",
        "dffits",
        "covratio",
    ]
    names += (
        ["pearson_residual", "working_residual", "response_residual"] if predictor.family else []
    )

    def of_block(block: Block) -> Array:
        measures = _measured(parts, *_of_block(parts, block))
        eta = block.predictor(predictor.coef) + predictor.origin
        eta = eta + predictor.random(block) if predictor.random else eta
        residual = measures.residual if block.weights is None else own.values(block)
        columns = [predictor.mean(eta), residual, measures.leverage, measures.standardized()]
        columns += [
            measures.studentized(hat.fixed_scale),
            measures.cooks_distance(),
            measures.dffits(),
            measures.covratio(),
        ]
        if predictor.family:
            misses = predictor.difference(block)
            columns += [measures.pearson, misses / predictor.slope(eta), misses]
        return np.array(columns).T

    counted = rows.counted_rows(parts)
    table = pd.DataFrame(
        parts.frame.collect(of_block, full=True)[counted],
        parts.frame.index[counted],
        names,
        copy=False,
    )
    if hat.diagonal:  # these rest on what deleting a row does to a projection
        table = table.drop(columns=["student_residual", "dffits", "covratio"])
    if not flag:
        return table
    flags = _flags(influence(parts), dfbetas(parts).to_numpy())
    return table.assign(
        **{f"flag_{name}": each for name, each in flags.items()},
        influential=np.any(list(flags.values()), axis=0),
    )


def _flags(measures: Influence, moves: Array) -> dict[str, Array]:
    """The cut-offs that R's influence.measures documents, for k coefficients and n rows."""
    k, df = measures.rank, np.float64(measures.df_residual)
    return {
        "dfbetas": (abs(moves) > 1).any(axis=1),
        "dffits": abs(measures.dffits()) > 3 * np.sqrt(k / df),
        "covratio": abs(1 - measures.covratio()) > 3 * k / df,
        "cooks_distance": tails.f_tail(measures.cooks_distance(), k, df) < 0.5,
        "leverage": measures.leverage > 3 * k / (df + k),
    }


def dfbetas(parts: Parts) -> pd.DataFrame:
    """The same as `dfbeta`, in standard errors that leave the row out."""
    return dfbeta(parts, standardized=True)


def dfbeta(parts: Parts, standardized: bool = False) -> pd.DataFrame:
    """(X'WX)⁻¹ x √w e/(1 - h) for each row."""
    parts.require("hat")
    measures, counted, factor = influence(parts), rows.counted_rows(parts), parts.state.factor
    kept = factor.kept[factor.kept < len(factor.shift[: parts.coefficients.tabled])]
    directions = factor.root[kept] / (factor.unit_errors[kept, None] if standardized else 1.0)

    def pulls(block: Block) -> Array:
        found = np.dot(np.dot(parts.columns(block), factor.inverse), directions.T)
        weights = parts.hat.weights(block)
        return found if weights is None else found * np.sqrt(weights)[:, None]

    sizes = np.nan_to_num(measures.residual / measures.freedom)
    sizes = sizes / measures.deleted_sigma if standardized else sizes
    values = parts.frame.collect(pulls, full=True)[counted] * sizes[:, None]
    return pd.DataFrame(values, parts.frame.index[counted], parts.coefficients.names[kept])
