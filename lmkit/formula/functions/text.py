"""The functions of text. Each works on a column's distinct values, and not on its rows."""

from __future__ import annotations

import re

import numpy as np

from lmkit.data.columns import Logical, text_factor
from lmkit.errors import FormulaError
from lmkit.formula.values import (
    Value,
    constant,
    factor_column,
    flag,
    is_column,
    spellings,
    whole_number,
)

# POSIX's classes, which R's patterns have and Python's lack, as they stand inside brackets.
_CLASSES = {
    "digit": "0-9",
    "xdigit": "0-9A-Fa-f",
    "space": r"\s",
    "blank": r" \t",
    "punct": r"!-/:-@\[-`{-~",
}
_LETTERS = {"alpha": str.isalpha, "alnum": str.isalnum, "upper": str.isupper, "lower": str.islower}


def _distinct(x: Value) -> list[str]:
    return list(factor_column(x).levels) if is_column(x) else spellings(x, "x")


def substr(x: Value, start: Value, stop: Value) -> Value:
    """The characters from `start` to `stop`, counted from 1."""
    first = max(whole_number(start, "start", -np.inf), 1)
    last = max(whole_number(stop, "stop", -np.inf), 0)
    parts = [each[first - 1 : last] for each in _distinct(x)]
    return text_factor(factor_column(x).codes, parts) if is_column(x) else constant(parts)


def substring(text: Value, first: Value, last: Value = 1e6) -> Value:
    """As substr(), but by default to the end."""
    return substr(text, first, last)


def nchar(x: Value) -> Value:
    """The number of characters. A missing value stays missing."""
    sizes = [float(len(each)) for each in _distinct(x)]
    return factor_column(x).per_row(sizes) if is_column(x) else constant(sizes)


def grepl(
    pattern: Value, x: Value, ignore_case: Value = False, perl: Value = False, fixed: Value = False
) -> Value:
    """Whether the text holds a match of a regular expression. As in R, a missing value does not."""
    if not isinstance(pattern, str):
        raise FormulaError("the pattern must be text in quotes, and come first.")
    flag(perl, "perl")  # Python's syntax serves for both of R's
    texts, literal = _distinct(x), flag(fixed, "fixed")
    source = re.escape(pattern) if literal else _translated(pattern, set("".join(texts)))
    folded = flag(ignore_case, "ignore.case") and not literal
    try:
        compiled = re.compile(source, re.DOTALL * (not perl) | re.IGNORECASE * folded)
    except (re.error, OverflowError, RecursionError) as error:
        raise FormulaError(
            f"the pattern is not valid: {error}. Mend it, or use fixed = TRUE."
        ) from None
    found = [bool(compiled.search(each)) for each in texts]
    if is_column(x):
        return Logical(np.array([*found, False])[factor_column(x).codes])
    return constant(found)


def _translated(pattern: str, characters: set[str]) -> str:
    """R's pattern in Python's syntax. A class of letters lists those in `characters`."""

    def members(found: re.Match[str]) -> str:
        if found[1] in _LETTERS:
            return "".join(sorted(filter(_LETTERS[found[1]], characters | set("aA0"))))
        if found[1] not in _CLASSES:
            raise FormulaError(
                f"the pattern has the unknown class {found[0]}. List the characters."
            )
        return _CLASSES[found[1]]

    edges = {r"\<": r"\b(?=\w)", r"\>": r"\b(?<=\w)"}
    pattern = re.sub(r"\\.", lambda escape: edges.get(escape[0], escape[0]), pattern)
    return re.sub(r"\[:(\w+):\]", members, pattern)
