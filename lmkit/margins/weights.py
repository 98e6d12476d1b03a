"""The weights of a family of contrasts, and their names."""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lmkit.data.labels import label_text
from lmkit.errors import LmkitError, check_choice, listing
from lmkit.inference.estimates import spelt
from lmkit.margins.averages import MOST_ROWS

# Each kind of contrast, with the adjustment that it has by default.
USUAL = {
    "pairwise": "tukey",
    "control": "dunnett",
    "consecutive": "dunnett",
    "poly": "none",
    "effect": "fdr",
}
_IN_EMMEANS = {"trt.vs.ctrl": "control", "consec": "consecutive", "eff": "effect"}
_PAIRS = ("pairwise", "control", "consecutive")
_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")

# The name of a kind, or the user's own weights by their names.
Kind = str | Mapping[Any, Any]


class Weights(NamedTuple):
    """The names of some contrasts, and a sparse row of weights for each."""

    names: list[str]
    matrix: Any


class Scheme(NamedTuple):
    """Which contrasts to make: one kind over all the means, or a kind for each term, crossed."""

    kinds: Sequence[Kind]
    reverse: bool = False

    @classmethod
    def of(cls, which: Any, interaction: Any, reverse: bool, terms: Sequence[str]) -> Scheme:
        """From the user's arguments."""
        if interaction is None or interaction is False:
            kinds = [which]
        elif len(terms) < 2:
            raise LmkitError(
                "An interaction needs two or more columns to compare, as in "
                'marginal_means(["a", "b"]). Those in by are not compared.'
            )
        elif interaction is True:
            kinds = [which] * len(terms)
        elif which is not None:
            raise LmkitError("interaction names the kinds of contrast, so leave out which.")
        elif isinstance(interaction, str):
            kinds = [interaction] * len(terms)
        elif isinstance(interaction, list | tuple) and len(interaction) == len(terms):
            kinds = list(interaction)
        else:
            raise LmkitError(
                f"interaction must be True, a kind of contrast, or a list with a kind for each of "
                f"{listing(terms)}."
            )
        kinds = list(map(_checked, kinds))
        if reverse and not any(kind in _PAIRS for kind in kinds):
            raise LmkitError("reverse swaps the two sides of a pair, and these are not pairs.")
        if kinds == ["poly"] and len(terms) > 1:
            raise LmkitError(
                f"A trend runs along one column, not {listing(terms)}. Put the others in by, or "
                "give interaction=True."
            )
        return cls(kinds, reverse)

    @property
    def usual(self) -> str:
        """The adjustment that it has by default."""
        first, *others = self.kinds
        return USUAL[first] if isinstance(first, str) and not others else "none"

    def weights(self, keys: pd.DataFrame, sign: str) -> Weights:
        """For the means with these keys, of which the first column varies fastest."""
        if len(self.kinds) == 1:
            return _weights(self.kinds[0], _labels(keys), sign, self.reverse)
        levels = [_labels(keys[[name]].drop_duplicates()) for name in keys]
        if math.prod(map(len, levels)) != len(keys):
            raise LmkitError(
                f"An interaction needs every combination of {listing(keys.columns)}, but one is "
                "nested in another. Compare it within the other, with by."
            )
        each = [_weights(kind, own, sign, self.reverse) for kind, own in zip(self.kinds, levels)]
        _check_count(math.prod(len(own.names) for own in each))
        names = [[f"({x})" if " " in x else x for x in own.names] for own in reversed(each)]
        return Weights(
            [":".join(reversed(crossed)) for crossed in itertools.product(*names)],
            sparse.csr_array(functools.reduce(sparse.kron, [own.matrix for own in each[::-1]])),
        )


def _checked(kind: Any) -> Kind:
    if isinstance(kind, Mapping):
        return kind
    if kind is None or isinstance(kind, str):
        kind = _IN_EMMEANS.get(kind or "", kind or "pairwise")
    check_choice("which", kind, USUAL)
    return kind


def _check_count(count: int) -> None:
    if count > MOST_ROWS:
        raise LmkitError(
            f"That makes {count:,} contrasts in a family, and the limit is {MOST_ROWS:,}. "
            'Use contrasts("control"), or fewer levels.'
        )


def _labels(keys: pd.DataFrame) -> list[str]:
    """As in emmeans, a number follows its column's name, and a sign brings brackets."""

    def label(name: str, value: Any) -> str:
        if isinstance(value, str):
            return value
        return name + (spelt(value) if isinstance(value, float) else label_text(value))

    labels = [" ".join(map(label, keys.columns, row)) for row in keys.to_numpy(object)]
    return [f"({each})" if re.search(r"[-+*/]", each) else each for each in labels]


def _weights(kind: Kind, labels: list[str], sign: str, reverse: bool) -> Weights:
    size = len(labels)
    if not isinstance(kind, str):
        _check_count(len(kind))
        try:
            rows = np.array(list(kind.values()), float)
        except (TypeError, ValueError):
            rows = np.zeros(0)
        if rows.shape[1:] != (size,) or not np.isfinite(rows).all() or not rows.any(axis=1).all():
            raise LmkitError(
                f"Each contrast must be a list of {size} weights, not all zero, for "
                f"{listing(labels, 12)}."
            )
        return Weights(list(map(str, kind)), sparse.csr_array(rows))
    if size < 2:
        return Weights([], sparse.csr_array((0, size)))
    if kind == "poly":
        trends = _trends(size)
        return Weights(list(_DEGREES[: len(trends)]), sparse.csr_array(np.array(trends, float)))
    if kind == "effect":
        return Weights([f"{x} effect" for x in labels], sparse.csr_array(np.eye(size) - 1 / size))
    if kind == "pairwise":
        _check_count(math.comb(size, 2))
        pairs = list(itertools.combinations(range(size), 2))
        pairs = sorted((b, a) for a, b in pairs) if reverse else pairs
    else:
        pairs = [(at, 0 if kind == "control" else at - 1) for at in range(1, size)]
        pairs = [(b, a) for a, b in pairs] if reverse else pairs
    entries = np.tile([1.0, -1.0], len(pairs)), (np.arange(len(pairs)).repeat(2), np.ravel(pairs))
    return Weights(
        [f"{labels[a]} {sign} {labels[b]}" for a, b in pairs],
        sparse.csr_array(entries, (len(pairs), size)),
    )


def _trends(size: int) -> list[list[int]]:
    """Orthogonal polynomials on k equal steps, in the smallest whole numbers.

    They are Chebyshev's discrete ones: (n + 1)tₙ₊₁ = (2n + 1)(2x - k + 1)tₙ - n(k² - n²)tₙ₋₁.
    """
    rows = [[1] * size, linear := list(range(1 - size, size, 2))]
    for n in range(1, min(size - 1, len(_DEGREES))):
        rows.append(
            [
                ((2 * n + 1) * x * last - n * (size**2 - n**2) * before) // (n + 1)
                for x, last, before in zip(linear, rows[-1], rows[-2])
            ]
        )
    divisors = [math.gcd(*row) for row in rows]
    return [[each // divisor for each in row] for row, divisor in zip(rows, divisors)][1:]
