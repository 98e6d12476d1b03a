"""The bootstrap: of rows, clusters, residuals or the model's law (Efron and Tibshirani); wild."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.calls import public
from lmkit.core.counts import FRACTIONS, MOST_WRITTEN_OUT, row_counts
from lmkit.core.parts import Parts, parts_of
from lmkit.core.rows import by_row
from lmkit.core.state import Cache
from lmkit.data.progress import progress_bar
from lmkit.data.table import Table
from lmkit.design.frame import Frame
from lmkit.design.screening import Screening
from lmkit.design.variables import Given, Variables
from lmkit.errors import (
    DataError,
    FitError,
    LmkitError,
    LmkitWarning,
    check_between,
    check_choice,
    check_count,
    held_warnings,
    warn,
)
from lmkit.formula.interpreter import Interpreter
from lmkit.formula.values import Matrix
from lmkit.inference.choice import PREWHITENED, Choice, chosen
from lmkit.inference.clusters import Way, clusters_of
from lmkit.inference.estimates import Estimates
from lmkit.inference.influence import influence
from lmkit.inference.refitting import refitted
from lmkit.inference.simulation import simulations, weights_repeat_rows
from lmkit.inference.wild import wild
from lmkit.limits import check_memory
from lmkit.output.document import Printable, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_RESAMPLES = 1_000_000


class Bootstrap(Printable):
    """The result of `bootstrap`."""

    def __init__(self, table: Estimates, draws: pd.DataFrame) -> None:
        self._table, self._draws = table, draws

    @property
    def table(self) -> pd.DataFrame:
        """The columns of `coef_table`, with the bootstrap's p-values and intervals."""
        return self._table.table

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each resample that was used: its coefficients, or if wild its t statistics."""
        return self._draws.copy()

    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the estimates and their intervals, on `ax` or a new figure."""
        return self._table.plot(ax=ax)

    def _sections(self) -> Sequence[Section]:
        return self._table._sections()


@public
def bootstrap(
    fit: Any,
    kind: str = "rows",
    *,
    cluster: Any = None,
    resamples: int = 999,
    seed: int | None = 0,
    level: float = 0.95,
) -> Bootstrap:
    """Judge the coefficients by resampling. Terms keep what they learnt from all the rows.

    Args:
        kind: "rows" refits to rows drawn with replacement, and gives percentile intervals. "wild",
            for a linear model, flips the signs of residuals with each null hypothesis imposed.
            "residuals" refits to the fitted values plus residuals drawn with replacement.
            "parametric" refits to responses that `simulate` draws, and is the one for mixed models.
            Where weights count rows, the rows are those of the table written out in full.
        cluster: Draw or flip whole clusters, given as for `vcov()`. By default, the fit's own.
        resamples: How many. If there are no more patterns of signs than this, all are used.
        seed: Fixes the draws. With None they differ on every call.
        level: The confidence of the intervals.

    Examples:
        >>> fit = lm("hp ~ width", datasets.load("auto"))
        >>> bootstrap(fit, "wild", cluster="brand", resamples=99).draws.shape
        (99, 2)
    """
    parts = parts_of(fit, "bootstrap()")
    check_choice("kind", kind, ("rows", "wild", "residuals", "parametric"))
    if parts.has("random") and kind != "parametric":
        raise LmkitError(
            'The rows of a mixed model are not independent. Use ⟦bootstrap(kind="parametric")⟧.'
        )
    if kind == "parametric" and cluster is not None:
        raise LmkitError("A parametric bootstrap draws from the model. Leave out ⟦cluster⟧.")
    if kind == "residuals" and cluster is not None:
        raise LmkitError('Residuals are drawn singly. With ⟦cluster⟧, use "wild" or "rows".')
    check_count("resamples", resamples, 2)
    check_count("seed", seed or 0, 0)
    check_between("level", level, 0, 1)
    names: Any = parts.frame.design.names  # which need no covariance, if they are all
    names = names if parts.regression and not parts.state.factors else parts.coefficients.names
    parts.frame.require_rows()
    parts.frame.verify()
    own = chosen(parts)
    inherited = cluster is None and own.cluster is not None and kind in ("rows", "wild")
    cluster = own.cluster if inherited else cluster
    frame, ways = parts.frame, list[tuple[Way, str, int]]()
    if cluster is not None:
        frame, ways = clusters_of(frame, cluster, parts.prior, hashed=kind == "wild")
    if len(ways) > 1:
        raise LmkitError("The bootstrap clusters one way. Name one column as ⟦cluster⟧.")
    way, name, clusters = ways[0] if ways else (None, "", 0)
    unit = f"{clusters:,} clusters of {name}" if way else "rows"
    generator = np.random.default_rng(seed)
    if kind == "wild":
        columns, draws = wild(parts, frame, way, clusters, resamples, generator, level)
        notes = [
            f"Each p-value is from {len(draws):,} patterns of signs on the {unit}. The intervals "
            f"invert that test."
        ]
    else:
        _check_resampling(parts, resamples, len(names))
        repeating = weights_repeat_rows(parts) if kind == "parametric" else parts.weights_count_rows
        counts = None if way else row_counts(parts, repeating and kind == "parametric")
        if kind == "parametric":
            frames, unit = _of_law(parts, counts, generator), "responses, as the model draws them"
        elif kind == "residuals":
            frames, unit = _of_residuals(parts, generator), "residuals"
        elif counts is None:
            frames = _of_units(parts, way, generator)
        else:
            frames = _of_counts(frame, counts, generator)
        draws, failures = _refitted(parts, frames, resamples)
        columns = _percentiles(parts.estimates, draws, level)
        notes = [
            f"From {len(draws):,} resamples of the {unit}. P-values and intervals are by "
            f"percentiles."
        ]
        if repeating and counts is None and not way:
            notes.append(str(FRACTIONS))
            warn(FRACTIONS)
        if failures:
            causes = ", and ".join(f"{count:,} {cause}" for cause, count in failures.items())
            notes.append(
                f"Of {resamples:,} resamples, {causes}. Those are left out, which may narrow the "
                f"intervals."
            )
            warn(LmkitWarning(notes[-1]))
    if inherited:
        notes.insert(1, "The clusters are the fit's own.")
    elif (dependent := _passed_over(own, kind, way is not None)) is not None:
        notes.append(dependent)
        warn(LmkitWarning(dependent))
    titles = {"rows": "Bootstrap", "residuals": "Bootstrap of residuals"}
    title = titles.get(kind, f"{kind.capitalize()} bootstrap")
    heading = f"{title}, with {100 * level:g}% intervals"
    table = Estimates(columns, pd.Index(names)).headed(
        [heading], [*notes, *map(str, parts.warnings)]
    )
    return Bootstrap(table, pd.DataFrame(draws, columns=pd.Index(names)))


def _passed_over(own: Choice, kind: str, clustered: bool) -> str | None:
    """What the fit's own covariance allows for, and this bootstrap does not."""
    if own.plain or own.adjusts or clustered:
        return None
    if own.cluster is not None:
        return 'This bootstrap passes over the fit\'s clusters. "rows" and "wild" follow them.'
    if own.lags is not None or own.kind in ("HAC", PREWHITENED, "DK"):
        return (
            "This bootstrap takes the rows as independent, unlike the fit's own covariance. Give "
            "it blocks of rows as clusters."
        )
    if kind in ("residuals", "parametric"):
        return (
            "This bootstrap trusts the model's variances, unlike the fit's own covariance. "
            '"rows" and "wild" do not.'
        )
    return None


def _check_resampling(parts: Parts, resamples: int, coefficients: int) -> None:
    if parts.streamed:
        raise DataError(
            'Resampling rows needs them in memory. Fit a table, or for lm use kind="wild".'
        )
    if parts.refit.quick is None:
        raise parts.refusal("it cannot be refitted with its terms as they were learnt")
    if resamples > _MOST_RESAMPLES:
        raise LmkitError(
            f"A bootstrap of rows is limited to {_MOST_RESAMPLES:,} resamples, as each is a fit. "
            f"Lower ⟦resamples⟧ from {resamples:,}."
        )
    what = f"A bootstrap with {resamples:,} resamples of {coefficients:,} coefficients"
    check_memory(4 * int(resamples) * coefficients, what, "Lower ⟦resamples⟧")


def _of_units(parts: Parts, way: Way | None, generator: np.random.Generator) -> Iterator[Frame]:
    """Endless resamples of the rows or clusters that have weight. Each row keeps its weight."""
    frame = parts.frame
    counted = frame.collect(parts.prior) > 0
    rows = frame.collect(lambda block: block.table_rows)[counted]
    keys = frame.collect(way)[counted] if way else rows
    rows, sizes = rows[np.argsort(keys, kind="stable")], np.unique(keys, return_counts=True)[1]
    starts = np.cumsum(sizes) - sizes
    while True:
        drawn = generator.integers(len(sizes), size=len(sizes))
        ends = np.cumsum(sizes[drawn])
        places = np.arange(ends[-1]) + np.repeat(starts[drawn] + sizes[drawn] - ends, sizes[drawn])
        yield _taken(frame, rows[places])


def _of_counts(frame: Frame, counts: Array, generator: np.random.Generator) -> Iterator[Frame]:
    """Endless resamples of the table written out in full, each as new counts of the same rows."""
    rows = frame.collect(lambda block: block.table_rows)[counts > 0]
    counts, total = counts[counts > 0], int(counts.sum())
    while True:
        if total <= MOST_WRITTEN_OUT:
            times = np.bincount(generator.integers(total, size=total), minlength=total)
            drawn = np.add.reduceat(times, np.cumsum(counts) - counts)
        else:
            drawn = generator.multinomial(total, counts / total)
        resample = _taken(frame, rows[drawn > 0])
        # Under a name of their own, since the weights' column may be a predictor too.
        resample.variables.store(weights := Given("counts"), drawn[drawn > 0].astype(float))
        yield replace(resample, roles=replace(frame.roles, weights=weights))


def _of_law(parts: Parts, counts: Array | None, generator: np.random.Generator) -> Iterator[Frame]:
    """Endless new responses. A row that counts several times gets a draw for each."""
    frame = parts.frame
    rows = frame.collect(lambda block: block.table_rows)
    if counts is None:
        rows = rows[frame.collect(parts.prior) > 0]
    else:
        check_memory(
            counts.sum() * (frame.design.width + 10), "The rows written out", 'Use kind="rows"'
        )
        rows, frame = (
            np.repeat(rows, counts),
            replace(frame, roles=replace(frame.roles, weights=None)),
        )
    frame, response = _taken(frame, rows), Given("simulated")
    state = replace(
        parts.state, model=replace(parts.model, frame=frame), cache=Cache(parts.cache.statistics)
    )
    for y in simulations(Parts(parts.fit_of(state), parts.verb), generator):
        # Under a name of their own, since the response's column may be in a term too.
        resample = _taken(frame, np.arange(len(rows)))
        resample.variables.store(response, y if y.ndim == 1 else Matrix(y, ("1", "2")))
        yield replace(resample, roles=replace(frame.roles, response=response))


def _of_residuals(parts: Parts, generator: np.random.Generator) -> Iterator[Frame]:
    """Endless fitted values plus residuals, which are first given one variance, as in car's Boot.

    Those of least squares are divided by √(1 - h), and centred (Davison and Hinkley, 1997, 6.2.3).
    """
    own = parts.predictor if parts.regression else None
    if not own or own.law or (own.family and own.family.name != "gaussian"):
        raise LmkitError(
            f"The residuals of this fit by {parts.state.name} have no one law to draw from. Use "
            '⟦bootstrap(kind="rows")⟧, or "parametric".'
        )
    weights = parts.frame.collect(parts.prior)
    if parts.has("instruments") or (np.ptp(weights[weights > 0]) and not parts.has("hat")):
        cause = "bear on its endogenous columns" if parts.has("instruments") else "have weights"
        raise LmkitError(
            f"The residuals of this fit by {parts.state.name} {cause}, so they cannot be moved "
            'between rows. Use ⟦bootstrap(kind="rows")⟧.'
        )
    frame, response = parts.frame, Given("resampled")
    counted, rows, roots = weights > 0, frame.collect(lambda b: b.table_rows), np.sqrt(weights)
    rows, roots, fitted = rows[counted], roots[counted], by_row(parts, "fitted")[counted]
    pool = frame.collect(parts.residuals.scaled)[counted]
    if parts.has("hat"):
        pool = pool / np.sqrt(influence(parts).freedom)
        if not len(pool := pool[~np.isnan(pool)]):
            raise DataError("The fit is exact, and leaves no residuals to draw. Use fewer terms.")
        pool = pool - pool.mean()
    while True:
        resample = _taken(frame, rows)
        resample.variables.store(response, fitted + generator.choice(pool, len(rows)) / roots)
        yield replace(resample, roles=replace(frame.roles, response=response))


def _refitted(parts: Parts, frames: Iterator[Frame], resamples: int) -> tuple[Array, Counter[str]]:
    whole, draws, failures = parts.estimates, [], Counter[str]()
    with progress_bar(resamples, "resample") as advance:
        for frame in itertools.islice(frames, resamples):
            advance(1)
            try:
                with held_warnings():
                    again = refitted(parts, replace(parts.model, frame=frame))
                    again = again.refit.released() if again.refit.released else again
                    found = again.estimates
            except LmkitError:
                failures["could not be fitted"] += 1
                continue
            if not np.array_equal(np.isnan(found), np.isnan(whole)):
                failures["lost a level or a class"] += 1
            elif again.state.estimate.converged is False:
                failures["did not converge"] += 1
            else:
                draws.append(found)
    if len(draws) < max(2, resamples / 10):
        cause = failures.most_common(1)[0][0]
        raise FitError(
            f"Only {len(draws):,} of {resamples:,} resamples could be used: most {cause}. Merge "
            f"rare levels, or simplify the model."
        )
    return np.array(draws), failures


def _taken(frame: Frame, rows: Array) -> Frame:
    """Some of a frame's rows, which may repeat, with every variable as it was computed."""
    own = frame.variables.interpreter
    table = Table(pd.DataFrame(index=pd.RangeIndex(len(rows))))
    variables = Variables(Interpreter(table, own.env, own.memory, new=True))
    nodes = [each.node for each in frame.predictors.values()]
    nodes += [node for design in frame.designs.values() for node in design.offsets]
    nodes += frame.groups.slopes
    for term in (*frame.groups.terms, *frame.random.terms):
        variables.store(term.node, frame.variables.stored(term.node)[rows])
    for node in (*frame.roles.nodes, *nodes):
        variables.store(node, frame.variables.value(node, rows))
    return replace(frame, variables=variables, screening=Screening(None, len(rows), 0, {}, {}))


def _percentiles(estimates: Array, draws: Array, level: float) -> dict[str, Array]:
    errors = draws.std(axis=0, ddof=1)
    beyond = np.minimum((draws <= 0).sum(axis=0), (draws >= 0).sum(axis=0))
    p_values = np.where(
        np.isnan(estimates), np.nan, np.minimum(2 * (beyond + 1) / (len(draws) + 1), 1.0)
    )
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    columns = {"estimate": estimates, "std_error": errors, "statistic": estimates / errors}
    return {**columns, "p_value": p_values, "lower": lower, "upper": upper}
