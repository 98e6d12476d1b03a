"""Notice text that was probably meant as numbers or dates, or as fewer levels than it has.

One stray cell makes a numeric column text, and its fit a different model.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from lmkit.errors import listing

_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?\s*", re.ASCII | re.IGNORECASE)
# As spreadsheets show numbers: 1,234.5  1 234,5  $5  12%  (3.5)  −2  2-
_FORMATTED = re.compile(r"\s*[-+−($€£¥ ]*\d([.,'’\s]?\d)*[-)%$€£¥\s]*")
_DATE = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}"
    r"|\d\d?[- ][a-z]{3,9}[- ](\d\d){1,2}|[a-z]{3,9} \d\d?, \d{4})([ T]\d\d?:.*)?\s*",
    re.IGNORECASE,
)
_GAP = re.compile(r"\s*(|[-–—.?*]+|n[/.]?a\.?|nan|null|#[a-z/0]+[!?]?)\s*", re.IGNORECASE)
# Fewer distinct numbers or dates than this are as likely to be the labels of groups.
_MANY = 10


def misreading(name: str, levels: Sequence[str]) -> str | None:
    """What to tell the user about a column of text with these levels, if anything."""
    if any(character.isdigit() for character in "".join(levels[: 2 * _MANY])):
        found = _as_dates(levels) or _as_numbers(name, levels)
        if found:
            return (
                f"'{name}' is text, and so is fitted as a factor of {len(levels):,} levels, but "
                f"{found}, or write factor({name}) if a factor is meant."
            )
    return _padded(name, levels)


def _as_numbers(name: str, levels: Sequence[str]) -> str | None:
    others = [level for level in levels if not _NUMBER.fullmatch(level)]
    if not others:
        measured = len(levels) >= _MANY and any("." in level for level in levels)
        return f"all of them are numbers. Write as.numeric({name})" if measured else None
    formatted = [level for level in others if _FORMATTED.fullmatch(level)]
    words = [level for level in others if not _FORMATTED.fullmatch(level)]
    numbers = len(levels) - len(words)
    if numbers < 2 or (len(words) > len(levels) // _MANY and not all(map(_GAP.fullmatch, words))):
        return None
    if formatted:
        return f"they look like numbers, such as '{formatted[0]}'. Convert them to plain ones"
    return (
        f"all of them are numbers except {listing(words, 3)}. "
        f"Write as.numeric({name}) to treat those as missing"
    )


def _as_dates(levels: Sequence[str]) -> str | None:
    dates = [level for level in levels if _DATE.fullmatch(level)]
    if len(dates) < max(_MANY, 0.9 * len(levels)):
        return None
    return (
        f"they look like dates, such as '{dates[0]}'. "
        "Convert them with pd.to_datetime(), save them in a file as 2020-01-31"
    )


def _padded(name: str, levels: Sequence[str]) -> str | None:
    seen = {"": "a missing value", "NA": "a missing value"}
    seen |= {level: f"'{level}'" for level in levels if level == level.strip()}
    for level in levels:
        bare = level.strip()
        if bare != level and bare in seen:
            return (
                f"'{name}' has the level '{level}', which differs from {seen[bare]} only by "
                f"spaces. Strip them, or write factor({name}) if it is a level of its own."
            )
        seen.setdefault(bare, f"'{level}'")
    return None
