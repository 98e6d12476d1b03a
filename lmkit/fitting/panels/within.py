"""Least squares within groups, and two-stage least squares.

By the Frisch-Waugh-Lovell theorem, the slopes of a fit with dummies D are those of the columns
X̃ = X - Dγ that the dummies leave. One pass sums D'WD and D'WX, and another makes the R of X̃.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmkit.arrays import Array, lengths
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame, middle
from lmkit.errors import FitError, counted, listing, overflow
from lmkit.fitting.least_squares.solve import target
from lmkit.fitting.panels.links import Components, pairs_of
from lmkit.fitting.panels.schur import TOLERANCE, Schur
from lmkit.linalg.factor import SmallFactor, aliasing_floors
from lmkit.linalg.householder import Triangle, echelon

# Gives a block's columns, newly made; their weights; and any summary to merge in the same pass.
Columns = Callable[[Block], tuple[Array, Array, Any]]


@dataclass(frozen=True, eq=False)
class Within:
    """Some columns less what the groups explain.

    Attributes:
        effects: γ, with a column for each.
        r: The R of √W X̃.
        absorbed: The sum of squares that the groups explain of each column, beyond any start.
        weight: Σw. With it `means`, and the `centred` lengths, describe the columns as they were.
    """

    effects: Array
    r: Array
    absorbed: Array
    weight: float
    means: Array
    centred: Array
    system: Schur | None
    sums: Any

    def floors(self, shift: Array, tol: float, intercept: bool) -> Array:
        """How much must be left of each column for it not to be aliased."""
        root = np.sqrt(self.weight)
        if not (intercept or self.system):
            return aliasing_floors(np.hypot(self.centred, root * self.means), 0 * shift, tol)
        # Effects are found by iteration, whose error must not pass for variation.
        tol = max(tol, 1e-10) if self.system else tol
        return aliasing_floors(self.centred, root * (abs(self.means) + abs(shift)), tol)


def within(
    frame: Frame,
    columns: Columns,
    earlier: Within | None = None,
    tolerance: float = TOLERANCE,
    quick: bool = False,
) -> Within:
    """Take the groups out of the columns. An `earlier` result under other weights is a start.

    If `quick`, R is the root of X'WX - γ'D'WX wherever that is well conditioned, to spare a pass.
    """
    groups, start = frame.groups, earlier.effects if earlier else None

    def left(block: Block, effects: Array | None) -> tuple[Array, Array, Any]:
        x, weights, sums = columns(block)
        if effects is not None and groups:
            for column, own in zip(x.T, effects.T):
                if own.any():
                    column -= block.effects(own)
        return x, weights, sums

    def first_pass(block: Block) -> tuple[Any, ...]:
        x, weights, sums = left(block, start)
        weighted = x * weights[:, None]
        moments = weights.sum(), weighted.sum(axis=0), np.dot(weighted.T, x)
        right = np.array([block.totals(column) for column in weighted.T])
        return moments, right, block.totals(weights), pairs_of(groups, block, weights), sums

    def second_pass(block: Block) -> Triangle:
        x, weights, _ = left(block, effects)
        x *= np.sqrt(weights)[:, None]
        return Triangle.of(x)

    (weight, total, gram), right, totals, pairs, sums = frame.fold(first_pass, full=True)
    squares, r = gram.diagonal(), None
    if not np.isfinite(squares).all() or ((squares < 1e-280) & (total != 0)).any():
        raise overflow()
    effects, system, absorbed = np.zeros(right.T.shape), None, 0 * squares
    if groups:
        system = Schur(groups, totals, pairs, earlier.system if earlier else None)
        del pairs
        # An error that is slight in a weighted length may all lie in one light group.
        tolerance = max(tolerance * min(1e3 * np.sqrt(totals.min() / weight), 1.0), 1e-13)
        effects = system.solve(np.ascontiguousarray(right.T), tolerance * np.sqrt(squares))
        absorbed = abs((explained := right @ effects).diagonal())
        if quick and squares.all():
            scaled = (gram - (explained + explained.T) / 2) / np.outer(squares**0.5, squares**0.5)
            if np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > 1e-3:
                r = np.linalg.cholesky(scaled).T * squares**0.5
        effects = np.asfortranarray(effects if start is None else effects + start)
    r = frame.fold(second_pass, full=True).r if r is None else r
    centred = np.sqrt(np.maximum(squares - total * (total / weight), 0.0))
    return Within(effects, r, absorbed, weight, total / weight, centred, system, sums)


@dataclass(frozen=True, eq=False)
class PanelEstimate:
    """A fit of slopes and effects.

    Attributes:
        coef: For the shifted columns and the response less `origin`; as are the `effects`.
        explained: γ for the model's columns, so that X̃ = X - Dγ.
        first_stage: With instruments, γ for them, and the Π for which X̂ = Z̃Π.
        spreads: The standard deviation of each of those columns.
        details: The numbers that describe the fit.
    """

    count: int
    factor: SmallFactor
    coef: Array
    origin: float
    effects: Array
    explained: Array
    spreads: Array
    details: dict[str, Any]
    components: Components | None = None
    first_stage: tuple[Array, Array] | None = None

    def columns(self, frame: Frame, block: Block) -> Array:
        """The columns whose products with the residuals are zero: X̃, or X̂."""
        if self.first_stage is None:
            x, effects = block.matrix(), self.explained
        else:
            x, effects = block.under("instruments").matrix(), self.first_stage[0]
        for column, own in zip(x.T, effects.T) if frame.groups else ():
            column -= block.effects(own)
        return x if self.first_stage is None else x @ self.first_stage[1]


def reduced(r: Array, floors: Array, count: int) -> tuple[Array, Array]:
    """Rotate the first columns, one for each floor, to echelon form; and name those that count."""
    padded = np.pad(r, ((0, max(r.shape[1] - len(r), 0)), (0, 0)))
    triangle = Triangle.of(np.array(padded, order="F")).r
    return echelon(triangle, floors, count) if len(floors) else (triangle, np.zeros(0, np.intp))


def redundancy_of(system: Schur | None) -> dict[str, Any]:
    """What the dummies cost, and which combinations of groups they leave undetermined."""
    rank, probe, exact = system.redundancy() if system else (0, None, True)
    return {"df_absorbed": rank, "undetermined": probe, "df_exact": exact}


def panel_least_squares(frame: Frame, tol: float) -> PanelEstimate:
    """Fit the rows, with their absorbed effects and their instruments if they have any."""
    design, sample, weighting = frame.design, frame.sample(255), frame.weighting()
    centred = bool(design.intercept or frame.groups)
    origin = float(middle(target(sample), sample.weights)) if centred else 0.0
    given = frame.designs.get("instruments")
    width, before = design.width, given.layout.design.width if given else 0

    def columns(block: Block) -> tuple[Array, Array, Any]:
        x = block.matrix(spare=1)
        x[:, -1] = target(block) - origin
        x = np.asfortranarray(np.hstack([block.under("instruments").matrix(), x])) if given else x
        return x, block.prior, None

    found = first = within(frame, columns)
    details = redundancy_of(first.system)
    if frame.groups and (_cancelled(first) or weighting.most > 1e4 * weighting.least):
        found = within(frame, columns, first)  # a step of refinement
    shift = np.concatenate([given.shift if given else [], frame.shift, [origin]])
    floors, free = first.floors(shift, tol, design.intercept), weighting.counted
    free -= details["df_absorbed"] if details["df_exact"] else 0
    own = found.r[:, before:]
    r, kept = reduced(own, floors[before:-1], free)
    details["df_residual"] = max(weighting.counted - details["df_absorbed"] - len(kept), 0)
    stage = None
    if given:
        r, weights, tests = _two_stages(frame, found.r, floors, kept, free, details["df_absorbed"])
        stage, details = (found.effects[:, :before], weights), details | tests
    factor = SmallFactor(r[: len(kept), :width], kept, frame.shift * design.intercept, "qr")
    coef = factor.solve(effects := r[: len(kept), -1])
    mix = np.append(-coef, 1.0)
    total = first.centred[-1] if centred else lengths(own[:, -1])
    details |= {
        "residual": float(lengths(own @ mix)) if details["df_residual"] else 0.0,
        "explained": float(lengths(effects[int(design.intercept) :])),
        "total": float(total),
        "total_within": float(lengths(own[:, -1])),
        "solved": not found.system or found.system.converged,
    }
    explained = found.effects[:, before:]
    components = found.system.components if found.system else None
    fit = weighting.counted, factor, coef, origin, explained @ mix, explained[:, :-1]
    spreads = first.centred[before:-1] / np.sqrt(first.weight)
    return PanelEstimate(*fit, spreads, details, components, stage)


def _cancelled(found: Within) -> bool:
    """Whether the groups explain so much of a column that the error in γ shows in the rest."""
    return bool((lengths(found.r) < 1e-3 * found.centred).any())


def _two_stages(
    frame: Frame, whole: Array, floors: Array, kept: Array, free: int, absorbed: int
) -> tuple[Array, Array, dict[str, Any]]:
    """From the R of [Z X y]: that of [X̂ y], the first stage's Π, and the instruments' tests.

    The tests are those of Wooldridge, "Econometric Analysis of Cross Section and Panel Data",
    sections 6.3.1 and 6.3.2, and take the errors to be independent with one variance.
    """
    names, width = np.array(frame.design.names), frame.design.width
    before, rows = whole.shape[1] - width - 1, frame.weighting().counted - absorbed
    r, used = reduced(whole, floors[:before], free)
    rank, floors = len(used), floors[before:-1]
    x, y = r[:, before:-1], r[:, -1]
    inside = lengths(x[rank:]) <= np.maximum(floors, 1e-10 * lengths(x))
    exogenous, endogenous = kept[inside[kept]], kept[~inside[kept]]
    if not len(endogenous):
        raise FitError(
            "No column is left to instrument: each is a combination of the instruments and any "
            "absorbed effects. Name an endogenous column that varies apart from them, or use lm."
        )
    if (excluded := rank - len(exogenous)) < len(endogenous):
        raise FitError(
            f"There are too few instruments: {listing(names[endogenous])} need"
            f"{'s' * (len(endogenous) == 1)} at least {len(endogenous)}, but the formula gives "
            f"{counted(excluded, 'instrument')} apart from the other columns and any absorbed "
            "effects. Add instruments, or treat fewer columns as endogenous."
        )
    only = np.where(np.isin(np.arange(width), kept), floors, np.inf)
    second, identified = reduced(r[:rank, before:], only, free)
    if len(identified) < len(kept):
        raise FitError(
            f"The instruments do not identify the effect of {listing(names[endogenous])}: what "
            "they predict is a combination of the other columns. Find instruments that bear on it."
        )
    stage = SmallFactor(r[:rank, :before], used, np.zeros(before), "qr")
    factor = replace(stage, r=second[: len(kept), :width], kept=kept, shift=np.zeros(width))
    residuals = y - x @ factor.solve(second[: len(kept), -1])

    def misfit(columns: Array, response: Array, least: Array) -> tuple[float, int]:
        rotated, counted = reduced(np.column_stack([columns, response]), least, free)
        return float(lengths(rotated[len(counted) :, -1]) ** 2), len(counted)

    tests = {}
    for at in endogenous:
        left = lengths(x[rank:, at]) ** 2
        gain = misfit(x[:rank, exogenous], x[:rank, at], floors[exogenous])[0]
        name = "Weak instruments" + f" ({names[at]})" * (len(endogenous) > 1)
        tests[name] = [gain / excluded / (left / np.float64(rows - rank)), excluded, rows - rank]
    fitted = x[:, endogenous] * (np.arange(len(x)) < rank)[:, None]
    small = misfit(x[:, kept], y, floors[kept])[0]
    large, size = misfit(np.hstack([x[:, kept], fitted]), y, floors[np.append(kept, endogenous)])
    df = size - len(kept), rows - size
    tests["Wu-Hausman"] = [np.divide(max(small - large, 0.0) * df[1], large * df[0]), *df]
    over, share = rank - len(kept), (lengths(residuals[:rank]) / lengths(residuals)) ** 2
    tests["Sargan"] = [(rows + absorbed) * share if over else np.nan, over, np.nan]
    listed = {name: list(map(float, values)) for name, values in tests.items()}
    details = {"instrument_tests": listed, "endogenous": names[endogenous].tolist()}
    return second, stage.solve(x[:rank]), details
