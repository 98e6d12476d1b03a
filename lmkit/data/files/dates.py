"""Read dates and times as people spell them."""

from __future__ import annotations

import datetime
import re

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_TIME = (
    r"(?:(?:T|,? +|:)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<part>\d+))?)?"
    r"\s?(?P<half>[ap]m)? ?(?:Z|UTC|GMT|(?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_SPELLINGS = [
    re.compile(spelling + _TIME, re.IGNORECASE | re.ASCII)
    for spelling in (
        r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        rf"(?P<one>\d\d?)(?P<mark>[-/])(?P<two>\d\d?)(?P=mark){_YEAR}",
        # With a short year, 1.2.10 is more likely a version.
        rf"(?=\d\d\.\d\d|.*\.\d{{4}})(?P<one>\d\d?)\. ?(?P<two>\d\d?)\. ?{_YEAR}",
        rf"{_WEEKDAY}{_DAY}\.?[-/ ]?(?P<name>[a-z]{{3,9}})\.?,?[-/ ]?{_YEAR}",
        rf"{_WEEKDAY}(?P<name>[a-z]{{3,9}})\.?[-/ ]{_DAY},?[-/ ]{_YEAR}",
        r"(?P<year>\d{4})[-/ ](?P<name>[a-z]{3,9})[-/ ](?P<day>\d\d?)",
    )
]
# ISO 8601 lets a time stop at the hour.
_BARE_HOUR = re.compile(r"^\d{4}-\d\d-\d\d[T ]\d\d(?=$|[-+Z])")


def _parts(cell: str) -> dict[str, str] | None:
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(cell.replace("\u202f", " ")):
            return {name: part for name, part in found.groupdict().items() if part}
    return None


def has_short_year(cell: str) -> bool:
    """Whether a date leaves out its century."""
    return len((_parts(cell) or {}).get("year", "")) == 2


def moment(cell: str, day_first: bool) -> datetime.datetime | None:
    """The time that a cell spells, in UTC, or None."""
    if not (parts := _parts(_BARE_HOUR.sub(r"\g<0>:00", cell))):
        return None
    if "one" in parts:
        order = ("day", "month") if day_first else ("month", "day")
        parts |= dict(zip(order, (parts["one"], parts["two"])))
    month = _MONTHS.get(parts["name"].lower(), 0) if "name" in parts else int(parts["month"])
    year, day, hour, minute, second, hours, minutes = (
        int(parts.get(name, 0))
        for name in ("year", "day", "hour", "minute", "second", "hours", "minutes")
    )
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000  # as POSIX and R have it
    if "half" in parts and hour <= 12:
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    micro = int(parts.get("part", "")[:6].ljust(6, "0"))
    sign = -1 if parts.get("sign") == "-" else 1
    zone = sign * datetime.timedelta(hours=hours, minutes=minutes)
    try:
        return datetime.datetime(year, month, day, hour, minute, second, micro) - zone
    except (ValueError, OverflowError):
        return None
