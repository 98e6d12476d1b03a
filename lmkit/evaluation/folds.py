"""Deal a fit's rows into the folds of a cross-validation."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core.counts import MOST_WRITTEN_OUT
from lmkit.core.parts import Parts
from lmkit.data.columns import as_factor, code_type
from lmkit.data.convert import to_series
from lmkit.design.frame import Frame
from lmkit.errors import DataError, LmkitError, check_count, counted
from lmkit.inference.clusters import clusters_of
from lmkit.limits import check_memory
from lmkit.streaming.stream import Stream

_FEW_FOLDS = 32
_MOST_REFITS = 100_000


@dataclass(frozen=True, eq=False)
class Folds:
    """Which rows are left out together.

    Attributes:
        codes: For each row of the table, the position of its fold; -1 if it is in none.
        used: The positions of the rows that the fit used. Only they are predicted.
        labels: The name of each fold.
        scheme: How they were made, in words.
        shares: Where weights count rows, how many of each used row lie in each fold. Only the rows
            of weight zero then have `codes`.
        one_by_one: Whether each fold stands for as many folds as its row's weight, each of which
            leaves out one of that count.
    """

    codes: Array
    used: Array
    labels: pd.Index
    scheme: str
    shares: Array | None = None
    one_by_one: bool = False

    @property
    def own(self) -> Array:
        """The fold of each row that is used."""
        return self.codes if len(self.used) == len(self.codes) else self.codes[self.used]

    @property
    def single(self) -> bool:
        """Whether each fold is one row."""
        return len(self.labels) == len(self.used)

    def split(self, fold: int, weights: Array) -> tuple[Array, Array, Array]:
        """For each row used: whether a fold has it, its weight there, and that left to fit to."""
        inside = self.own == fold
        held = weights * inside if self.shares is None else self.shares[:, fold]
        left = weights - (np.minimum(held, 1) if self.one_by_one else held)
        return inside | (held > 0), held, left


def folds_of(
    frame: Frame, folds: Any, seed: int | None, classes: Array | None, counts: Array | None = None
) -> Folds:
    """Read the user's `folds`. A count is stratified by `classes`, one for each row used.

    With `counts`, the folds are those of the table in which each row is written so many times.
    """
    kept, length = frame.screening.kept, len(frame.variables.table)
    used = np.arange(length) if kept is None else np.flatnonzero(kept)
    shares, repeated = None, counts is not None and bool(counts.max() > 1)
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
        if repeated:
            shares = _dealt_counts(counts, folds, seed, classes)
        else:
            codes = _dealt(frame, folds, seed, classes)
        labels = pd.RangeIndex(folds)
        scheme = "at random" + ("" if classes is None else " within each class")
        scheme += "" if seed is None else f", seed {seed}"
    elif isinstance(folds, pd.DataFrame) and folds.shape[1] > 1:
        shares, labels, scheme = _given_counts(frame, folds, counts), folds.columns, "as given"
    else:
        (codes, labels), scheme = _given(frame, folds, used), "as given"
    if shares is not None:
        codes = np.where(shares.any(axis=1), -1, 0)
    if len(labels) < 2:
        raise DataError("All the rows are in one fold, so none is left to fit. Give two or more.")
    spread = np.full(length, -1, dtype=code_type(len(labels)))
    spread[slice(None) if len(codes) == length else used] = codes
    return Folds(spread, used, labels, scheme, shares, repeated and isinstance(folds, str))


def folds_of_clusters(parts: Parts, folds: Any, seed: int | None, cluster: Any) -> Folds:
    """Folds that each hold whole clusters: a count of them, or with "loo" one for each."""
    frame, ways = clusters_of(parts.frame, cluster, parts.prior)
    if ways[1:] or np.ndim(folds):
        raise LmkitError(
            '⟦cluster⟧ names one way of clustering, and ⟦folds⟧ is then a count or "loo".'
        )
    (way, name, count), weighty = ways[0], frame.collect(parts.prior) > 0
    keys = frame.collect(way)
    codes = pd.Index(pd.unique(keys[weighty])).get_indexer(keys).clip(0)
    if folds != "loo":
        check_count("folds", folds, 2)
        check_count("seed", 0 if seed is None else seed, 0)
        if folds > count:
            raise LmkitError(
                f"There are only {counted(count, 'cluster')} of {name} for {folds:,} folds. Ask "
                "for "
                'fewer, or for folds="loo".'
            )
        codes = _shuffled(count, folds, seed, None)[codes]
    return replace(folds_of(parts.frame, codes, seed, None), scheme=f"whole clusters of {name}")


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


def check_refits(count: int, most: int = _MOST_REFITS) -> None:
    """Refuse so many folds that take a fit each."""
    if count > most:
        raise LmkitError(
            f"These folds take {count:,} fits, and the limit is {most:,}. Ask for fewer, as with "
            "⟦folds=10⟧."
        )


def standard_error(losses: Array, weights: Array, folds: float | None = None) -> Array:
    """That of the weighted mean of the folds' mean losses, along the last axis, as in glmnet.

    `folds` is their number, if each stands for several that are alike.
    """
    shares = weights / weights.sum()
    squares = np.square(losses - (losses @ shares)[..., None])
    return np.sqrt(squares @ shares / ((folds or len(weights)) - 1))


def _dealt(frame: Frame, count: Any, seed: int | None, classes: Array | None) -> Array:
    """The rows that have weight are dealt as if there were no others, which then follow in turn."""
    weighty = np.ones(frame.count, bool) if classes is None else classes >= 0
    if frame.roles.weights is not None:
        weighty &= frame.collect(lambda block: block.prior > 0)
    if weighty.all():
        return _shuffled(frame.count, count, seed, classes)
    classes = None if classes is None else classes[weighty]
    dealt = _shuffled(int(weighty.sum()), count, seed, classes)
    codes = np.empty(frame.count, dealt.dtype)
    codes[weighty], codes[~weighty] = dealt, np.arange(frame.count - len(dealt)) % count
    return codes


def _dealt_counts(counts: Any, count: Any, seed: int | None, classes: Array | None) -> Array:
    """How many of each row's count fall in each fold."""
    _check_folds(count, total := int(counts.sum()))
    check_refits(count)
    what = f"Sharing the counts of {len(counts):,} rows among {count:,} folds"
    check_memory(2 * len(counts) * int(count), what, "Lower ⟦folds⟧")
    if total > MOST_WRITTEN_OUT:  # each of so many rows may as well draw its own fold
        return np.random.default_rng(seed).multinomial(counts, np.full(count, 1 / count))
    rows = np.repeat(np.arange(len(counts)), counts)
    codes = _shuffled(total, count, seed, None if classes is None else classes[rows])
    return np.bincount(rows * count + codes, minlength=len(counts) * count).reshape(-1, count)


def _check_folds(count: Any, rows: int) -> None:
    check_count("folds", count, 2)
    if count > rows:
        raise LmkitError(
            f"There are only {counted(rows, 'row')} for {count:,} folds. Ask for fewer, or for "
            'folds="loo".'
        )


def _shuffled(rows: int, count: Any, seed: int | None, classes: Array | None) -> Array:
    """Deal in turn, class by class, and shuffle each class: sizes then differ by one at most."""
    _check_folds(count, rows)
    generator = np.random.default_rng(seed)
    if classes is None and count <= _FEW_FOLDS:
        return _drawn(rows, count, generator)
    strata = np.zeros(rows, np.int8) if classes is None else classes
    dealt = np.tile(np.arange(count, dtype=code_type(count)), rows // count + 1)[:rows]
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


def _given_counts(frame: Frame, folds: pd.DataFrame, counts: Array | None) -> Array:
    """The `folds` of an earlier result, which must share out these same counts."""
    shares = folds.to_numpy()
    whole = shares.dtype.kind in "iu" and (shares >= 0).all() and folds.index.equals(frame.index)
    if counts is None or not whole or not np.array_equal(shares.sum(axis=1), counts):
        raise DataError(
            "A table of folds shares out weights that count rows, so it needs a classifier with "
            "those same rows and weights. Give a count of folds, or one label for each row."
        )
    return shares.copy()
