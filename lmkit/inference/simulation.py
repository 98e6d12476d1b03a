"""New responses for the fitting rows, as the model would make them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.core.rows import counted_rows
from lmkit.data.columns import Factor
from lmkit.design.blocks import Block
from lmkit.errors import DataError, check_count
from lmkit.families import draws
from lmkit.formula.values import Matrix
from lmkit.limits import check_memory


def simulate(parts: Parts, n: int, seed: int | None) -> pd.DataFrame:
    """A column for each simulation, in the form that the response has."""
    check_count("n", n, 1)
    check_count("seed", 0 if seed is None else seed, 0)
    drawn = simulations(parts, np.random.default_rng(seed))
    check_memory(
        2 * n * parts.frame.count, f"{n:,} simulations of {parts.frame.count:,} rows", "Lower ⟦n⟧"
    )
    values = np.array(
        [each if each.ndim == 1 else each[:, 0] for each in itertools.islice(drawn, n)]
    )
    if isinstance(outcome := parts.model.outcome, Factor) and parts.frame.roles.weights is None:
        values = np.array(outcome.labels, object)[values.round().astype(int)]
    return pd.DataFrame(
        values.T, parts.frame.index[counted_rows(parts)], [f"sim_{at + 1}" for at in range(n)]
    )


def simulations(parts: Parts, generator: np.random.Generator) -> Iterator[Array]:
    """Endless responses for the rows of positive weight, each with new random effects."""
    predictor = parts.for_groups("none").predictor if parts.regression else None
    likely = predictor and (predictor.law or (predictor.family and parts.has("criteria")))
    if not (predictor and (likely or parts.least_squares or parts.has("random"))):
        raise parts.refusal("that is for lm, glm, and the mixed and two-part models")
    if parts.streamed or not parts.has("refit"):
        raise DataError(
            "Simulation needs the rows in memory. Fit a table, or a sample of the rows."
        )
    parts.frame.verify()
    scale = (
        parts.influence_hat.scale if parts.has_influence else parts.coefficients.covariance.scale
    )
    if not np.isfinite(scale):
        raise DataError(
            "The fit has no residual degrees of freedom, so the errors' size is unknown."
        )
    # In order, and with Cholesky's roots, so that a seed gives the same draws on any machine.
    roots = parts.random.cholesky_roots() if parts.has("random") else []
    spans = parts.frame.fold(lambda block: [block.take(np.flatnonzero(parts.prior(block)))])
    fixed = [predictor.etas(block) if predictor.law else predictor.eta(block) for block in spans]

    repeating = weights_repeat_rows(parts)

    def drawn(block: Block, eta: Array, effects: list[Array]) -> Array:
        if predictor.law:
            return predictor.law.draw(eta, generator)
        eta = eta + parts.random.rows(block).times(effects) if effects else eta
        outcomes, mean = predictor.outcomes(block), predictor.mean(eta)
        if not predictor.family:
            return generator.normal(mean, scale / np.sqrt(block.prior))
        outcomes = outcomes._replace(weights=None) if repeating else outcomes
        y = draws.responses(predictor.family, outcomes, mean, scale**2, generator)
        if outcomes.trials is None:
            return y
        return np.rint(np.column_stack([y, 1 - y]) * outcomes.trials[:, None])

    def endless() -> Iterator[Array]:
        while True:
            shapes = zip(map(len, roots), parts.frame.random.sizes)
            effects = [root @ generator.normal(size=shape) for root, shape in zip(roots, shapes)]
            yield np.concatenate([drawn(block, eta, effects) for block, eta in zip(spans, fixed)])

    return endless()


def weights_repeat_rows(parts: Parts) -> bool:
    """Whether a weight multiplies its row's log-likelihood, and is no precision or trials."""
    if not (parts.frame.roles.weights and parts.regression and (family := parts.predictor.family)):
        return parts.weights_count_rows
    if family.binomial:
        return isinstance(parts.model.outcome, Matrix)
    return family.name in ("poisson", "negative_binomial") or parts.has("random")
