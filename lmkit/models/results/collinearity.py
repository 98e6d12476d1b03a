"""Belsley's table of a model's columns, with the dependencies among them named."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lmkit.design.columns import Design
from lmkit.errors import LmkitError, check_between, listing
from lmkit.inference.collinearity import Spectrum, exact_dependencies, raw_root
from lmkit.linalg.factor import SmallFactor
from lmkit.output import numbers, summaries
from lmkit.output.document import Grid, Printable, Prose, Section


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


def diagnose(
    factor: SmallFactor, design: Design, formula: str, centred: bool, threshold: float
) -> Collinearity:
    """Belsley's diagnostics, from the small factor alone."""
    check_between("threshold", threshold, 1, math.inf)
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
    spectrum = Spectrum.of(raw_root(factor)[first:, kept])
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
