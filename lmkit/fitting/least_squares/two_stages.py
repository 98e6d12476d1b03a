"""Two-stage least squares, from the R of the instruments Z, the columns X and the response.

The tests are those of Wooldridge, "Econometric Analysis of Cross Section and Panel Data",
sections 6.3.1 and 6.3.2, and take the errors to be independent with one variance.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import INSTRUMENTS, Block
from lmkit.design.frame import Frame, middle
from lmkit.errors import FitError, counted, listing, overflow
from lmkit.fitting.absorbed.within import Within, sweep
from lmkit.fitting.least_squares.solve import LeastSquares, target
from lmkit.linalg.factor import SmallFactor, floors_of
from lmkit.linalg.householder import Triangle, echelon


@dataclass(frozen=True, eq=False)
class TwoStages:
    """A fit, whose factor is that of X̂ = Z̃Π and whose residuals are y - Xβ.

    Attributes:
        first_stage: Π.
        instruments: What any absorbed groups explain of Z.
        total_within: The length of what those leave of the response.
        tests: By name, each one's statistic and its two degrees of freedom.
    """

    fit: LeastSquares
    first_stage: Array
    instruments: Within | None
    total_within: float
    endogenous: list[str]
    tests: dict[str, list[float]]

    def instrument_columns(self, block: Block) -> Array:
        """Z̃."""
        given = block.under(INSTRUMENTS)
        return self.instruments.columns(given) if self.instruments else given.matrix()

    def fitted_columns(self, block: Block) -> Array:
        """X̂, whose products with the residuals are zero."""
        return self.instrument_columns(block) @ self.first_stage


def two_stages(frame: Frame, tol: float) -> TwoStages:
    """Fit the rows, with any absorbed effects."""
    design, given, sample = frame.design, frame.designs[INSTRUMENTS], frame.sample(255)
    origin = float(middle(target(sample), sample.weights)) if design.constant else 0.0
    shift, before = np.concatenate([given.shift, frame.shift, [origin]]), len(given.shift)

    def columns(block: Block) -> tuple[Array, Array, None]:
        sides = block.under(INSTRUMENTS).matrix(), block.matrix(), target(block) - origin
        return np.asfortranarray(np.column_stack(sides)), block.prior, None

    def weighted(block: Block) -> Triangle:
        return Triangle.of(columns(block)[0] * np.sqrt(block.prior)[:, None])

    within, count = None, frame.weighting().counted
    if design.absorbs:
        within, whole, _ = sweep(frame, columns)
        floors = within.floors(shift, tol)
    else:
        whole = frame.fold(weighted, full=True).r
        floors = floors_of(whole, shift, design.intercept and given.layout.design.intercept, tol)
    if not np.isfinite(floors).all():
        raise overflow()
    rows, own = count - (within.redundancy.rank if within else 0), whole[:, before:]
    free = rows if not within or within.redundancy.exact else count
    plain, kept = _reduced(own, floors[before:-1], free)
    r, used = _reduced(whole, floors[:before], free)
    stages = _Stages(r[:, before:-1], r[:, -1], len(used), kept, floors[before:-1], free)
    names = np.array(design.names)
    second, endogenous = stages.second(names)
    factor = SmallFactor(second[:, :-1], kept, frame.shift * design.intercept, "qr")
    shifted = factor.solve(effects := second[:, -1])
    coef, residual = factor.unshifted(shifted), lengths(own @ np.append(-shifted, 1.0))
    coef[: int(design.intercept)] += origin
    tests = stages.tests(names, endogenous, shifted, rows, count)
    fit = LeastSquares(
        factor, coef, origin, shifted, effects, float(residual) * (rows > len(kept)), count
    )
    fit = replace(fit, total=float(lengths(plain[int(design.intercept) :, -1])))
    first = SmallFactor(r[: len(used), :before], used, np.zeros(before), "qr")
    return TwoStages(
        fit.absorbing(within.of(slice(before, None))) if within else fit,
        first.solve(stages.x[: len(used)]),
        within and within.of(slice(before)),
        float(lengths(own[:, -1])),
        names[endogenous].tolist(),
        tests,
    )


def _reduced(r: Array, floors: Array, count: int) -> tuple[Array, Array]:
    """Rotate the first columns, one for each floor, to echelon form; and name those that count."""
    padded = np.pad(r, ((0, max(r.shape[1] - len(r), 0)), (0, 0)))
    return echelon(Triangle.of(np.array(padded, order="F")).r, floors, count)


@dataclass(frozen=True, eq=False)
class _Stages:
    """X and y, rotated so that the instruments span the first `rank` rows."""

    x: Array
    y: Array
    rank: int
    kept: Array
    floors: Array
    free: int

    def second(self, names: Array) -> tuple[Array, Array]:
        """The R of [X̂ y], and the endogenous columns."""
        x, rank, kept = self.x, self.rank, self.kept
        inside = lengths(x[rank:]) <= np.maximum(self.floors, 1e-10 * lengths(x))
        if not len(endogenous := kept[~inside[kept]]):
            raise FitError(
                "No column is left to instrument: each is a combination of the instruments and any "
                "absorbed effects. Name an endogenous column that varies apart from them, or use "
                "lm."
            )
        if (excluded := rank - len(kept) + len(endogenous)) < len(endogenous):
            raise FitError(
                f"There are too few instruments: {listing(names[endogenous])} "
                f"{'need' if endogenous[1:].size else 'needs'} at least {len(endogenous)}, but the "
                f"formula gives {counted(excluded, 'instrument')} apart from the other columns and "
                "any absorbed effects. Add instruments, or treat fewer columns as endogenous."
            )
        only = np.where(np.isin(np.arange(len(names)), kept), self.floors, np.inf)
        r, identified = _reduced(np.column_stack([x, self.y])[:rank], only, self.free)
        if len(identified) < len(kept):
            raise FitError(
                f"The instruments do not identify the effect of {listing(names[endogenous])}: what "
                "they predict is a combination of the other columns. Find instruments that bear on "
                "it."
            )
        return r[: len(kept)], endogenous

    def tests(
        self, names: Array, endogenous: Array, coef: Array, rows: int, count: int
    ) -> dict[str, list[float]]:
        """Of the `count` rows, absorbed effects leave the degrees of freedom `rows`."""
        x, y, rank, kept, floors = self.x, self.y, self.rank, self.kept, self.floors
        exogenous, tests = np.setdiff1d(kept, endogenous), {}
        excluded = rank - len(exogenous)
        for at in endogenous:
            left = lengths(x[rank:, at]) ** 2 / np.float64(rows - rank)
            gain = self._misfit(x[:rank, exogenous], x[:rank, at], floors[exogenous])[0]
            name = f"Weak instruments ({names[at]})" if endogenous[1:].size else "Weak instruments"
            tests[name] = [gain / excluded / left, excluded, rows - rank]
        wider = np.hstack([x[:, kept], x[:, endogenous] * (np.arange(len(x)) < rank)[:, None]])
        small = self._misfit(x[:, kept], y, floors[kept])[0]
        large, size = self._misfit(wider, y, floors[np.append(kept, endogenous)])
        df = size - len(kept), rows - size
        tests["Wu-Hausman"] = [np.divide(max(small - large, 0.0) * df[1], large * df[0]), *df]
        residuals, spare = y - x @ coef, rank - len(kept)
        share = (lengths(residuals[:rank]) / lengths(residuals)) ** 2
        tests["Sargan"] = [count * share if spare else np.nan, spare, np.nan]
        return {name: list(map(float, values)) for name, values in tests.items()}

    def _misfit(self, columns: Array, response: Array, floors: Array) -> tuple[float, int]:
        """The residual sum of squares, and the rank."""
        rotated, kept = _reduced(np.column_stack([columns, response]), floors, self.free)
        return float(lengths(rotated[len(kept) :, -1]) ** 2), len(kept)
