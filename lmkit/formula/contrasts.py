"""The columns that stand for a factor's levels."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import contrasts as library

from lmkit.arrays import Array
from lmkit.data.labels import label_text
from lmkit.errors import FormulaError, listing
from lmkit.formula.functions.polynomials import lanczos

_LIBRARY_CONTRASTS: dict[str, library.Contrasts] = {
    "treatment": library.TreatmentContrasts(),
    "sum": library.SumContrasts(),
    "helmert": library.HelmertContrasts(),
    "sas": library.SASContrasts(),
}
KINDS = (*_LIBRARY_CONTRASTS, "poly", "sdif")
# Their cost is cubic in the number of levels. R stops at 95.
_MOST_ORDERED_LEVELS = 500


@dataclass(frozen=True, eq=False)
class Coding:
    """A matrix with a row for each level, and the suffix that names each of its columns."""

    matrix: Array
    suffixes: tuple[str, ...]


@dataclass(frozen=True)
class Contrast:
    """A kind of contrast, with what C() can add to it.

    Attributes:
        baseline: The level that treatment contrasts leave out, if not the first.
        numbered: Whether columns are named by the positions of levels and not by their labels.
        count: How many of the columns to keep, if not all.
    """

    kind: str
    baseline: str | None = None
    numbered: bool = False
    count: int | None = None


def contrast_kind(name: object) -> str:
    """Read "sum", R's "contr.sum" and statsmodels' "Sum" alike."""
    kind = str(name).lower().removeprefix("contr.").replace("polynomial", "poly")
    if kind not in KINDS:
        raise FormulaError(f"Contrasts must be {listing(KINDS)} or a matrix, not {name!r}.")
    return kind


def dummies(levels: Sequence[str]) -> Coding:
    """An indicator for every level."""
    return Coding(np.eye(len(levels)), tuple(levels))


def coding(choice: Any, levels: Sequence[str], name: str) -> Coding:
    """The contrasts of the factor `name`, from the name of a kind or the user's matrix."""
    if isinstance(choice, Coding):
        return choice
    if isinstance(choice, str):
        choice = Contrast(contrast_kind(choice))
    if not isinstance(choice, Contrast):
        return _own_coding(choice, levels, name)
    kind, count = choice.kind, len(levels)
    if kind == "poly" and count > _MOST_ORDERED_LEVELS:
        raise FormulaError(
            f"'{name}' is ordered and has {count:,} levels, but polynomial contrasts stop at "
            f"{_MOST_ORDERED_LEVELS}. Use it as a number, or choose other contrasts."
        )
    matrix = (_cached_matrix if count <= 100 else _matrix)(kind, count)
    left_out = 0 if kind == "treatment" else count - 1
    if choice.baseline is not None:
        if choice.baseline not in levels:
            raise FormulaError(f"No row of '{name}' has its base level, '{choice.baseline}'.")
        left_out = levels.index(choice.baseline)
        matrix = np.delete(np.eye(count), left_out, axis=1)
    suffixes = _suffixes(choice, levels, left_out)
    return Coding(matrix[:, : choice.count], tuple(suffixes[: choice.count]))


def _suffixes(choice: Contrast, levels: Sequence[str], left_out: int) -> list[str]:
    count = len(levels)
    if choice.kind == "poly":
        return [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, count))][: count - 1]
    if choice.kind == "sdif":
        names = [str(at + 1) for at in range(count)] if choice.numbered else levels
        return [f"{later}-{earlier}" for earlier, later in itertools.pairwise(names)]
    labelled = choice.kind in ("treatment", "sas") and not choice.numbered
    return [levels[at] if labelled else str(at + 1) for at in range(count) if at != left_out]


def _matrix(kind: str, count: int) -> Array:
    if kind == "poly":
        return lanczos(np.arange(count) - (count - 1) / 2, np.ones(count), count - 1)[0][:, 1:]
    if kind == "sdif":  # each coefficient is a level less the one before it
        steps = np.arange(1, count)
        return steps / count - (np.arange(count)[:, None] < steps)
    return np.array(_LIBRARY_CONTRASTS[kind].get_coding_matrix(list(range(count))), dtype=float)


_cached_matrix = functools.cache(_matrix)


def _own_coding(choice: Any, levels: Sequence[str], name: str) -> Coding:
    """A DataFrame names the columns, and has its rows matched to the levels by its index."""
    problem = FormulaError(
        f"The contrasts of '{name}' must be a matrix of finite numbers with a row for each of "
        f"its {len(levels)} levels, {listing(levels)}."
    )
    try:
        frame = pd.DataFrame(choice).astype(float)
    except (TypeError, ValueError):
        raise problem from None
    if not isinstance(frame.index, pd.RangeIndex):
        frame = frame.set_axis([label_text(label) for label in frame.index])
        if not frame.index.is_unique:
            raise problem
        frame = frame.reindex(levels)
    matrix = frame.to_numpy(copy=True)
    if len(matrix) != len(levels) or not matrix.size or not np.isfinite(matrix).all():
        raise problem
    unnamed = isinstance(frame.columns, pd.RangeIndex)
    return Coding(matrix, tuple(map(str, frame.columns + 1 if unnamed else frame.columns)))
