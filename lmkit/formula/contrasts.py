"""The columns that stand for a factor's levels."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import contrasts as library

from lmkit.arrays import Array
from lmkit.data.labels import label_text
from lmkit.errors import FormulaError, listing
from lmkit.formula.polynomials import lanczos

_LIBRARY_CONTRASTS: dict[str, library.Contrasts] = {
    "treatment": library.TreatmentContrasts(),
    "sum": library.SumContrasts(),
    "helmert": library.HelmertContrasts(),
    "sas": library.SASContrasts(),
}
KINDS = (*_LIBRARY_CONTRASTS, "poly")


@dataclass(frozen=True, eq=False)
class Coding:
    """A matrix with a row for each level, and the suffix that names each of its columns."""

    matrix: Array
    suffixes: tuple[str, ...]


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
    if not isinstance(choice, str):
        return _own_coding(choice, levels, name)
    kind, count = contrast_kind(choice), len(levels)
    suffixes: Sequence[str] = [str(column) for column in range(1, count)]
    if kind == "poly":
        suffixes = [".L", ".Q", ".C", *(f"^{degree}" for degree in range(4, count))][: count - 1]
    elif kind in ("treatment", "sas"):
        suffixes = levels[1:] if kind == "treatment" else levels[:-1]
    build = _cached_matrix if count <= 100 else _matrix
    return Coding(build(kind, count), tuple(suffixes))


def _matrix(kind: str, count: int) -> Array:
    if kind == "poly":
        return lanczos(np.arange(count) - (count - 1) / 2, np.ones(count), count - 1)[0][:, 1:]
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
