"""The first stage of two-stage least squares, as estimating equations that a sandwich can take."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from lmkit.arrays import Array, lengths
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Parts, Scores
from lmkit.design.blocks import Block
from lmkit.linalg.householder import Triangle

# Staiger and Stock's (1997) rule of thumb for the first-stage F.
WEAK = 10.0


@dataclass(frozen=True, eq=False)
class FirstStage:
    """An endogenous column's regression on the instruments, in an orthonormal basis of them.

    Attributes:
        scale: The root mean square of its residuals.
        excluded: The coefficients of the last directions, which the controls do not span.
    """

    name: str
    scores: Scores
    scale: float
    excluded: Array

    @property
    def covariance(self) -> Covariance:
        """That of its coefficients under independent errors with one variance."""
        root = np.eye(self.scores.whitening[0].shape[1])
        return Covariance(root, root, self.scale, np.zeros(0, np.intp))

    def strength(self, middle: Array | None) -> float:
        """Wald's F for the excluded instruments, or NaN if the sandwich is singular in them."""
        count = len(self.excluded)
        if middle is None or not np.isfinite(middle).all():
            return np.nan
        variances, axes = np.linalg.eigh(middle[-count:, -count:])
        if variances[0] <= 1e-12 * max(variances[-1], 1.0):
            return np.nan
        return float(np.mean(np.square(self.excluded / self.scale @ axes) / variances))


def first_stages(parts: Parts) -> Iterator[FirstStage]:
    """One for each endogenous column, from one pass over the rows."""
    if not parts.has("instruments"):
        return
    frame, stages = parts.frame, parts.instruments.stages
    names, kept, weights = np.array(frame.design.names), parts.state.factor.kept, stages.first_stage
    instrumented = np.isin(names[kept], stages.endogenous)
    controls, endogenous = kept[~instrumented], kept[instrumented]
    count = int(next(iter(stages.tests.values()))[1])

    def columns(block: Block) -> Array:
        x, z = parts.columns(block), stages.instrument_columns(block)
        return np.hstack([x[:, controls], z, x[:, endogenous]])

    def residuals(mix: Array, block: Block) -> Array:
        return block.prior * (columns(block) @ mix)

    r = frame.fold(
        lambda block: Triangle.of(np.asfortranarray(columns(block) * block.prior[:, None] ** 0.5)),
        full=True,
    ).r
    # The instruments repeat the controls, so take those that add most to them. One that has no
    # weight in Π was aliased, and may be nothing but the error in its effects, so it comes last.
    first, last = len(controls), len(controls) + len(weights)
    sizes = lengths(r[:, first:last])
    added = r[first:, first:last] / np.where(sizes > 0, sizes, 1.0)
    added[:, ~weights.any(axis=1)] *= 1e-10
    chosen = np.r_[:first, first + linalg.qr(added, mode="r", pivoting=True)[1][:count]]
    basis, triangle = np.linalg.qr(r[:, chosen])
    whitening = np.zeros((r.shape[1], len(chosen)))
    whitening[chosen] = linalg.solve_triangular(triangle, np.eye(len(chosen)))
    for at, name in enumerate(names[endogenous], last):
        coef = basis.T @ r[:, at]
        mix = np.eye(r.shape[1])[at] - whitening @ coef
        scores = Scores(partial(residuals, mix), [whitening], columns)
        scale = float(lengths(r @ mix)) / parts.state.count**0.5
        yield FirstStage(str(name), scores, scale, coef[first:])


def weak(strengths: Mapping[str, float], statistic: str) -> Iterator[str]:
    """A warning for each endogenous column that its instruments hardly move."""
    for name, strength in strengths.items():
        if strength < WEAK:
            yield (
                f"The instruments for '{name}' are weak: the first-stage {statistic} is "
                f"{strength:.3g}, under {WEAK:g}. The estimate may be biased and its interval too "
                "narrow. Find stronger instruments, or drop the weakest."
            )
