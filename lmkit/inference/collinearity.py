"""Collinearity: variance inflation (Fox and Monette, 1992), and Belsley's (1991) diagnostics."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from lmkit.arrays import Array, lengths
from lmkit.core.parts import Parts
from lmkit.design.columns import Design
from lmkit.errors import LmkitError, check_between, listing
from lmkit.linalg.factor import SmallFactor
from lmkit.linalg.householder import Triangle
from lmkit.linalg.singular import relations
from lmkit.output import numbers, summaries
from lmkit.output.document import Grid, Printable, Prose, Section
from lmkit.output.tables import ReportTable

# Indices within this factor of one another share their columns' variance between them.
_COMPETING = 3.0


def vif(parts: Parts) -> ReportTable:
    """GVIF = det(V)·det(G) on each term's columns.

    V is their covariance in least squares, and G⁻¹ what it would be were they alone with the
    intercept. The columns are weighted as in the fit's factor.
    """
    gvif = _inflation(parts, _factor_of(parts), design := parts.frame.design, "")
    for name, prefix in parts.later.items():
        gvif |= _inflation(parts, parts.state.factors[name], parts.frame.under(name).design, prefix)
    values, df = np.reshape(list(gvif.values()), (-1, 2)).T
    columns = {"gvif": values, "df": df.astype(int), "se_inflation": values ** (0.5 / df)}
    notes = [] if design.constant else ["With no intercept the columns are not centred."]
    heading = ["Variance inflation factors", f"Model: {parts.model.terms.formula.text}"]
    return ReportTable(columns, list(gvif)).headed(heading, notes)


def _inflation(
    parts: Parts, factor: SmallFactor, design: Design, prefix: str
) -> dict[str, tuple[float, int]]:
    """The GVIF and the df of each term of one design."""
    if len(factor.dropped):
        raise LmkitError(
            f"{listing(prefix + design.names[at] for at in factor.dropped)} is aliased, so its "
            "variance is inflated without limit. Drop what is aliased from the formula first."
        )

    def log_volume(columns: Array) -> float:
        return float(np.log(abs(Triangle.of(columns.copy()).r.diagonal())).sum())

    centred = factor.r[int(design.intercept) :]
    if design.absorbs:  # the dummies are among the other columns
        sizes = factor.column_lengths
        values, vectors = np.linalg.eigh(parts.within.between() / np.outer(sizes, sizes))
        centred = np.vstack(
            [centred, np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * sizes]
        )
    spans = [(factor.inverse[t.columns].T, centred[:, t.columns]) for t in design.terms]
    gvif = np.exp([2 * sum(map(log_volume, pair)) for pair in spans])
    return {prefix + t.label: (each, len(t.columns)) for t, each in zip(design.terms, gvif)}


def _factor_of(parts: Parts) -> SmallFactor:
    if parts.members:
        raise parts.refusal("each of its `models` weighs the rows in its own way. Ask one of them")
    if parts.has("smooths"):
        raise parts.refusal("its columns are penalised. Use concurvity()")
    if len(parts.state.factor.r) < parts.state.factor.rank:
        raise parts.refusal("it keeps no factor of its columns. Ask lm with the same formula")
    return parts.state.factor


class Spectrum(NamedTuple):
    """The singular values of columns scaled to length one, the largest first.

    Attributes:
        variances: (v/s)², with a row for each singular value. A column adds up to the variance of
            its scaled coefficient.
    """

    values: Array
    variances: Array

    @classmethod
    def of(cls, r: Array) -> Spectrum:
        """From any matrix with the columns' inner products."""
        _, values, vt = np.linalg.svd(r / lengths(r), full_matrices=False)
        return cls(values, np.square(vt / values[:, None]))

    @property
    def indices(self) -> Array:
        """The condition indices, rising from one."""
        return self.values[0] / self.values

    @property
    def proportions(self) -> Array:
        """Each singular value's share in the variance of each coefficient."""
        return self.variances / self.variances.sum(axis=0)

    def near_dependencies(self, threshold: float) -> list[tuple[float, Array]]:
        """Each index above the threshold, the worst first, with the columns that take part.

        A column takes part if it owes more variance to that index than to all the clearly smaller
        ones. For a single dependency this is Belsley's proportion above a half. Among several, it
        keeps one from hiding the columns of another. It takes two columns to make a dependency.
        """
        found, indices = [], self.indices
        for at in np.flatnonzero(indices > threshold)[::-1]:
            smaller = indices <= max(threshold, indices[at] / _COMPETING)
            ratios = self.variances[at] / self.variances[smaller].sum(axis=0)
            columns = np.flatnonzero((ratios > 1) | (ratios >= np.sort(ratios)[-2]))
            found.append((float(indices[at]), columns))
        return found


@dataclass(frozen=True, eq=False, repr=False)
class Collinearity(Printable):
    """The result of `collinearity()`. It prints as Belsley's table."""

    _spectrum: Spectrum
    _names: tuple[str, ...]
    _dependencies: tuple[tuple[float, tuple[str, ...]], ...]
    _threshold: float
    _heading: tuple[str, ...]

    @property
    def condition_number(self) -> float:
        """That of the columns scaled to length one. It is infinite if one is aliased."""
        return self._dependencies[0][0] if self._dependencies else float(self._spectrum.indices[-1])

    @property
    def condition_indices(self) -> pd.Series:
        """The largest singular value over each of them in turn, leaving out aliased columns."""
        return pd.Series(self._spectrum.indices, self._dimensions, name="condition_index")

    @property
    def variance_proportions(self) -> pd.DataFrame:
        """The share of each coefficient's variance (columns) that goes with each index (rows)."""
        return pd.DataFrame(self._spectrum.proportions, self._dimensions, list(self._names))

    @property
    def dependencies(self) -> list[list[str]]:
        """The columns in each dependency, exact or near, the strongest first."""
        return [list(names) for _, names in self._dependencies]

    def table(self) -> pd.DataFrame:
        """The condition indices, and beside them the variance proportions."""
        return pd.concat([self.condition_indices, self.variance_proportions], axis=1)

    @property
    def _dimensions(self) -> pd.Index:
        return pd.RangeIndex(1, len(self._names) + 1, name="dimension")

    def _sections(self) -> Sequence[Section]:
        rows = [
            [f"{index:.3f}" if index < 1e6 else f"{index:.3e}", *(f"{x:.3f}" for x in shares)]
            for index, shares in zip(self._spectrum.indices, self._spectrum.proportions)
        ]
        notes = [_sentence(*dependency) for dependency in self._dependencies]
        return [
            [Prose(line, 4) for line in self._heading],
            [Grid(["Condition index", *self._names], rows, "r" * (len(self._names) + 1))],
            [f"Condition number: {numbers.number(self.condition_number)}"],
            summaries.notes(notes or [f"No condition index is above {self._threshold:g}."]),
        ]


def collinearity(parts: Parts, centred: bool, threshold: float) -> Collinearity:
    """Belsley's diagnostics, from the small factor alone."""
    factor, design, formula = _factor_of(parts), parts.frame.design, parts.model.terms.formula.text
    check_between("threshold", threshold, 1, math.inf)
    if design.absorbs:
        raise parts.refusal("it would need a column for each level. Use vif()")
    if centred and not design.intercept:
        raise LmkitError(
            "centred=True needs a model with an intercept, since centring would change any other. "
            "Add the intercept, or leave the columns uncentred."
        )
    # What the intercept leaves of the other columns is those columns centred.
    first = int(bool(centred))
    kept = factor.kept[first:]
    if not len(kept):
        raise LmkitError("The model has no columns whose collinearity could be measured.")
    spectrum = Spectrum.of((factor.r + factor.r[:, :1] * factor.shift)[first:, kept])
    found = [(math.inf, columns) for columns in exact_dependencies(factor, centred)]
    found += [(index, kept[columns]) for index, columns in spectrum.near_dependencies(threshold)]
    names = np.array(design.names, dtype=object)
    scaling = "centred and scaled" if centred else "scaled"
    return Collinearity(
        spectrum,
        tuple(names[kept]),
        tuple((index, tuple(names[columns])) for index, columns in found),
        float(threshold),
        (f"Variance proportions, with columns {scaling} to length one", f"Model: {formula}"),
    )


def _sentence(index: float, names: Sequence[str]) -> str:
    if index < math.inf:
        return f"{listing(names, 20)} are nearly dependent (index {numbers.number(index)})."
    cause = f"a combination of {listing(names[:-1], 20)}" if names[:-1] else "constant"
    return f"'{names[-1]}' is {cause}. It is aliased, and left out of the table."


def exact_dependencies(factor: SmallFactor, centred: bool) -> list[Array]:
    """For each aliased column, the columns of the relation that it completes."""
    parts = relations(factor)
    # An intercept is what is left of the means, and may be only their rounding.
    means = factor.shift[:, None] * parts
    own = factor.shift[factor.dropped]
    constant = parts[0] - means.sum(axis=0) + own
    size = abs(parts[0]) + abs(means).sum(axis=0) + abs(own)
    parts[0] = 0.0 if centred else np.where(abs(constant) > factor.error * size, constant, 0.0)
    return [np.append(np.flatnonzero(part), at) for part, at in zip(parts.T, factor.dropped)]
