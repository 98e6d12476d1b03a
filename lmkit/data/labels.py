"""How R spells a value as a level, and the order in which it sorts levels."""

from __future__ import annotations

import datetime
import itertools
import math
import numbers
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from lmkit.arrays import Array

TRUE, FALSE = ("TRUE", "T", "True", "true"), ("FALSE", "F", "False", "false")
# The order of ASCII's symbols under the Unicode collation that R uses in English.
_SYMBOLS = "\t\n\v\f\r _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"
# Letters that sort as plain ones, though Unicode does not decompose them.
_PLAIN_LETTERS = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ð": "d", "æ": "ae", "œ": "oe"})
# Acute, grave, breve, circumflex, caron, ring, diaeresis, double acute, tilde, dot.
_ACCENTS = "\u0301\u0300\u0306\u0302\u030c\u030a\u0308\u030b\u0303\u0307"


def number_text(value: float, digits: int = 15) -> str:
    """Write a number as R does: fixed notation unless scientific notation is shorter."""
    if not math.isfinite(value):
        return {"inf": "Inf", "-inf": "-Inf"}.get(str(value), "NaN")
    mantissa, exponent = f"{value + 0.0:.{digits - 1}e}".split("e")
    if "." in mantissa:
        mantissa = mantissa.rstrip("0").rstrip(".")
    significant = sum(character.isdigit() for character in mantissa)
    fixed = f"{value + 0.0:.{max(0, significant - 1 - int(exponent))}f}"
    return min(fixed, f"{mantissa}e{exponent}", key=len)


def label_text(value: object) -> str:
    """Spell a value as a level. A whole number is spelt the same whatever its dtype."""
    if isinstance(value, str) or type(value) is int:
        return str(value)
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        # By way of str(), a float32 0.1 is 0.1 and not 0.100000001490116.
        number = float(str(value)) if isinstance(value, np.floating) else float(value)
        whole = number.is_integer() and abs(number) <= 2**53
        return str(int(number)) if whole else number_text(number)
    if isinstance(value, datetime.date):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return str(value)


def collation_order(labels: Sequence[str]) -> Array:
    """The positions of the labels in the order of `collation_key`, found without its cost."""
    if not all(map(str.isascii, labels)):
        letters = [unicodedata.normalize("NFKD", x.casefold()).translate(_RANKS) for x in labels]
        order = sorted(range(len(labels)), key=letters.__getitem__)
        runs = (list(run) for _, run in itertools.groupby(order, letters.__getitem__))
        ties = (sorted(r, key=lambda at: collation_key(labels[at])) if r[1:] else r for r in runs)
        return np.array([at for run in ties for at in run], dtype=np.intp)
    keys = [f"{label.translate(_ASCII_RANKS)}\0{label.swapcase()}" for label in labels]
    if len(keys) < 10_000:
        return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=np.intp)
    import pyarrow as pa
    import pyarrow.compute as pc

    return pc.sort_indices(pa.array(keys, pa.large_string())).to_numpy().astype(np.intp)


def collated(labels: Iterable[str]) -> list[str]:
    """The labels in R's order."""
    listed = list(labels)
    return [listed[at] for at in collation_order(listed).tolist()]


def collation_key(text: str) -> tuple[object, ...]:
    """Sort as R does in English: symbols, digits, letters; accents then case break ties."""
    letters: list[tuple[int, int]] = []
    accents: list[int] = []
    for character in unicodedata.normalize("NFKD", text.casefold()):
        if unicodedata.combining(character) and accents:
            accents[-1] = _ACCENTS.find(character) + 1 or ord(character)
            continue
        for plain in character.translate(_PLAIN_LETTERS):
            letters.append(_rank(plain))
            accents.append(0 if plain == character else ord(character))
    # A letter that stands for two, as ß does, comes just after the pair.
    cases = [(character.isupper(), len(character.casefold())) for character in text]
    return letters, accents, cases, text


def _rank(character: str) -> tuple[int, int]:
    if character.isalnum():
        return (2 if character.isdigit() else 3), ord(character)
    position = _SYMBOLS.find(character)
    return (0, position) if position >= 0 else (1, ord(character))


class _Ranks(dict[int, str]):
    """For str.translate: text that sorts as a character's letters do, whatever its accents."""

    def __missing__(self, code: int) -> str:
        plain = "" if unicodedata.combining(chr(code)) else chr(code).translate(_PLAIN_LETTERS)
        return self.setdefault(code, "".join(chr(part) for c in plain for part in _rank(c)))


_RANKS = _Ranks()
_ASCII = sorted({_rank(chr(code).lower()) for code in range(128)})
_ASCII_RANKS = {code: 1 + _ASCII.index(_rank(chr(code).lower())) for code in range(128)}
