"""The regressions behind the tests of instruments, as equations that a sandwich can take."""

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
class Auxiliary:
    """A regression in an orthonormal basis of its columns, of which the last are to be tested.

    Attributes:
        scale: The root mean square of its residuals.
        excluded: The coefficients of the last directions, which the others do not span.
    """

    scores: Scores
    scale: float
    excluded: Array

    @property
    def covariance(self) -> Covariance:
        """That of its coefficients under independent errors with one variance."""
        root = np.eye(self.scores.whitening[0].shape[1])
        return Covariance(root, root, self.scale, np.zeros(0, np.intp))

    def strength(self, middle: Array | None) -> float:
        """Wald's F for the excluded columns, or NaN if the sandwich is singular in them."""
        count = len(self.excluded)
        if middle is None or not np.isfinite(middle).all():
            return np.nan
        variances, axes = np.linalg.eigh(middle[-count:, -count:])
        if variances[0] <= 1e-12 * max(variances[-1], 1.0):
            return np.nan
        return float(np.mean(np.square(self.excluded / self.scale @ axes) / variances))


def auxiliaries(parts: Parts) -> Iterator[Auxiliary]:
    """Each first stage, and then Wu and Hausman's regression with their residuals as columns."""
    if not parts.has("instruments"):
        return
    frame, stages = parts.frame, parts.instruments.stages
    names, kept, weights = np.array(frame.design.names), parts.state.factor.kept, stages.first_stage
    instrumented = np.isin(names[kept], stages.endogenous)
    controls, endogenous = kept[~instrumented], kept[instrumented]
    count = int(next(iter(stages.tests.values()))[1])

    def columns(block: Block) -> Array:
        x, z = parts.columns(block), stages.instrument_columns(block)
        return np.hstack(
            [x[:, controls], z, x[:, endogenous], parts.residuals.values(block)[:, None]]
        )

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
    unit = np.eye(r.shape[1])

    def regression(response: Array, regressors: Array, tested: int) -> tuple[Auxiliary, Array]:
        """Both are mixes of the columns, and so is the residual that is returned."""
        basis, triangle = np.linalg.qr(r @ regressors)
        whitening = regressors @ linalg.solve_triangular(triangle, np.eye(len(triangle)))
        mix = response - whitening @ (coef := basis.T @ r @ response)
        scores = Scores(partial(residuals, mix), [whitening], columns)
        scale = float(lengths(r @ mix)) / parts.state.count**0.5
        return Auxiliary(scores, scale, coef[len(coef) - tested :]), mix

    found, left = zip(*(regression(each, unit[:, chosen], count) for each in unit[last:-1]))
    yield from found
    if tested := int(stages.tests["Wu-Hausman"][1]):
        order = linalg.qr((own := r @ np.transpose(left)) / lengths(own), mode="r", pivoting=True)[
            1
        ]
        wider = np.vstack([unit[:first], unit[last:-1], np.array(left)[order[:tested]]])
        yield regression(unit[-1], wider.T, tested)[0]


def weak(strengths: Mapping[str, float], statistic: str) -> Iterator[str]:
    """A warning for each endogenous column that its instruments hardly move."""
    for name, strength in strengths.items():
        if strength < WEAK:
            yield (
                f"The instruments for '{name}' are weak: the first-stage {statistic} is "
                f"{strength:.3g}, under {WEAK:g}. The estimate may be biased and its interval too "
                "narrow. Find stronger instruments, or drop the weakest."
            )
