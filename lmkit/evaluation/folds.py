"""Deal a fit's rows into the folds of a cross-validation."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.columns import as_factor, code_type
from lmkit.data.convert import to_series
from lmkit.design.frame import Frame
from lmkit.errors import DataError, LmkitError, check_count, counted
from lmkit.streaming.stream import Stream

_FEW_FOLDS = 32


@dataclass(frozen=True, eq=False)
class Folds:
    """Which rows are left out together.

    Attributes:
        codes: For each row of the table, the position of its fold; -1 if it is in none.
        used: The positions of the rows that the fit used. Only they are predicted.
        labels: The name of each fold.
        scheme: How they were made, in words.
    """

    codes: Array
    used: Array
    labels: pd.Index
    scheme: str

    @property
    def own(self) -> Array:
        """The fold of each row that is used."""
        return self.codes if len(self.used) == len(self.codes) else self.codes[self.used]

    @property
    def single(self) -> bool:
        """Whether each fold is one row."""
        return len(self.labels) == len(self.used)


def folds_of(frame: Frame, folds: Any, seed: int | None, classes: Array | None) -> Folds:
    """Read the user's `folds`. A count is stratified by `classes`, one for each row used."""
    kept, length = frame.screening.kept, len(frame.variables.table)
    used = np.arange(length) if kept is None else np.flatnonzero(kept)
    if seed is not None:
        check_count("seed", seed, 0)
    if isinstance(folds, str):
        if folds != "loo":
            raise LmkitError(
                f'folds must be a count, "loo" or a label for each row, not {folds!r}. For the '
                f'labels in a column, pass data["{folds}"].'
            )
        codes, labels, scheme = np.arange(len(used)), frame.index, "one row each"
    elif folds is None or isinstance(folds, numbers.Number):
        codes, labels = _dealt(frame, folds, seed, classes), pd.RangeIndex(folds)
        scheme = "at random" + ("" if classes is None else " within each class")
        scheme += "" if seed is None else f", seed {seed}"
    else:
        (codes, labels), scheme = _given(frame, folds, used), "as given"
    if len(labels) < 2:
        raise DataError("All the rows are in one fold, so none is left to fit. Give two or more.")
    spread = np.full(length, -1, dtype=code_type(len(labels)))
    spread[slice(None) if len(codes) == length else used] = codes
    return Folds(spread, used, labels, scheme)


def folds_of_stream(stream: Stream, folds: Any, seed: int | None) -> Folds:
    """The folds that the same rows would have in memory. `codes` has only the rows used."""
    used = np.arange(stream.count)
    if isinstance(folds, str):
        raise LmkitError(f"On a stream, ⟦folds⟧ must be a count or labels, not {folds!r}.")
    if isinstance(folds, numbers.Number):
        return Folds(_dealt(stream, folds, seed, None), used, pd.RangeIndex(folds), "at random")
    labels = to_series(folds, "folds").to_numpy()
    if len(labels) != stream.count:
        masks = ((len(part.variables.table), part.screening.kept) for part in stream.frames())
        kept = np.concatenate([np.ones(n, bool) if mask is None else mask for n, mask in masks])
        if len(labels) != len(kept):
            raise DataError(
                f"folds has {counted(len(labels), 'label')}. Give one for each of the "
                f"{stream.count:,} rows that the fit uses, in their order."
            )
        labels = labels[kept]
    codes, names = pd.factorize(labels)
    if (codes < 0).any() or len(names) < 2:
        raise DataError("folds must label every row that is used, and make two folds or more.")
    return Folds(codes, used, pd.Index(names), "as given")


def standard_error(losses: Array, weights: Array) -> Array:
    """That of the weighted mean of the folds' mean losses, along the last axis, as in glmnet."""
    shares = weights / weights.sum()
    squares = np.square(losses - (losses @ shares)[..., None])
    return np.sqrt(squares @ shares / (len(weights) - 1))


def _dealt(frame: Frame, count: Any, seed: int | None, classes: Array | None) -> Array:
    """Deal in turn, class by class, and shuffle each class: sizes then differ by one at most."""
    check_count("folds", count, 2)
    strata, rows = classes, frame.count
    if frame.roles.weights is not None:
        counts = frame.collect(lambda block: block.prior > 0)
        strata = np.where(counts, np.int16(1) if classes is None else classes + 1, 0)
        rows = int(counts.sum())
    if count > rows:
        raise LmkitError(
            f"There are only {counted(rows, 'row')} for {count:,} folds. Ask for fewer, or for "
            'folds="loo".'
        )
    generator = np.random.default_rng(seed)
    if strata is None and count <= _FEW_FOLDS:
        return _drawn(rows, count, generator)
    strata = np.zeros(rows, np.int8) if strata is None else strata
    turns = np.arange(count, dtype=code_type(count))
    dealt = np.tile(turns, frame.count // count + 1)[: frame.count]
    for hand in np.split(dealt, np.cumsum(np.bincount(strata))):
        generator.shuffle(hand)
    codes = np.empty_like(dealt)
    codes[np.argsort(strata, kind="stable")] = dealt
    return codes


def _drawn(rows: int, count: int, generator: np.random.Generator) -> Array:
    """As random as a shuffle, and quicker: draw each row's fold, and then even out the sizes."""
    codes = generator.integers(count, size=rows, dtype=np.int8)
    sizes = np.array([np.count_nonzero(codes == fold) for fold in range(count)])
    surplus = sizes - (rows // count + (np.arange(count) < rows % count))
    leaving = [
        generator.choice(np.flatnonzero(codes == fold), surplus[fold], replace=False)
        for fold in np.flatnonzero(surplus > 0)
    ]
    places = np.repeat(np.arange(count), np.maximum(-surplus, 0))
    codes[np.concatenate([places[:0], *leaving])] = generator.permutation(places)
    return codes


def _given(frame: Frame, folds: Any, used: Array) -> tuple[Array, pd.Index]:
    """The codes and names of labels that are for every row of the table, or for those used."""
    table, series = frame.variables.table, to_series(folds, "folds")
    labelled = isinstance(folds, pd.Series)
    if len(used) < len(table) and len(series) < len(table):
        if not labelled and len(series) != len(used):
            raise DataError(
                f"folds has {counted(len(series), 'label')}. Give one for each of the table's "
                f"{len(table):,} rows, or for each of the {len(used):,} that the fit used."
            )
        table, used = table.take(used), np.arange(len(used))
    factor = as_factor(table.align(folds if labelled else series.array, "folds"))
    if (gaps := factor.codes[used] < 0).any():
        raise DataError(
            f"folds has no label for row {table.index[used[gaps.argmax()]]}. Give every row that "
            "the fit used a fold."
        )
    factor = factor.with_levels(factor.used_levels(used))
    return factor.codes, pd.Index(factor.labels)
