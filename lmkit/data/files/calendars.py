"""Turn the numbers that Stata, SPSS and SAS display as dates and times into dates and times."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from lmkit.arrays import Array

_SECOND, _DAY = 1_000_000, 86_400_000_000  # in microseconds
# For each package: its formats, the day from which they count, and their unit. Durations count
# from no day. Formats that are not listed, such as Stata's %ty, %tb and %tg, are plain numbers.
# SAS lets users name formats of their own, so its names are listed in full and never by a prefix.
_FORMATS: dict[str, list[tuple[str, str | None, int]]] = {
    "stata": [(r"%-?t[cC].*", "1960-01-01", 1_000), (r"%-?t?d.*", "1960-01-01", _DAY)],
    "spss": [
        (r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*", "1582-10-14", _SECOND),
        (r"[DM]?TIME[\d.]*", None, _SECOND),
    ],
    "sas": [
        (
            r"(DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(D[NTXZ]|LX)"
            r"|EURDFDT|NLDATM(AP|DT|L|M|MD[LMS]?|MN|S|TM|TZ|W|WN|WZ|Y[MQ][LMS]?|YR|YW|Z)?)[\d.]*",
            "1960-01-01",
            _SECOND,
        ),
        (
            r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WEEK|WORD)DAT[EX]|MONYY|YYMON"
            r"|JUL(IAN|DAY)|(E|B|IS)8601DA|EURDF(D[DEN]|DWN|M[NY]|W[DK]X)|MINGUO|NENGO"
            r"|NLDATE(L|M|MD[LMS]?|MN|S|W|WN|Y[MQ][LMS]?|YR|YW)?"
            # These show only a part of the date that is stored.
            r"|YEAR|QTRR?|MONTH|MONNAME|WEEK[UVW]|WEEKDAY|DOWNAME|DAY)[\d.]*",
            "1960-01-01",
            _DAY,
        ),
        (
            r"(TIME|TIMEAMPM|TOD|HHMM|MMSS|HOUR|NLTIM(E|AP)|(E|B|IS)8601(T[MXZ]|LZ))[\d.]*",
            None,
            _SECOND,
        ),
    ],
}
# Stata's weeks, months, quarters and half-years count from 1960, so many to a year.
_PER_YEAR = {"w": 52, "m": 12, "q": 4, "h": 2}
# The months that began just after a leap second, from the IERS's Bulletin C.
_LEAPS = np.array(
    [
        *("1972-07", "1973-01", "1974-01", "1975-01", "1976-01", "1977-01", "1978-01", "1979-01"),
        *("1980-01", "1981-07", "1982-07", "1983-07", "1985-07", "1988-01", "1990-01", "1991-01"),
        *("1992-07", "1993-07", "1994-07", "1996-01", "1997-07", "1999-01", "2006-01", "2009-01"),
        *("2012-07", "2015-07", "2017-01"),
    ],
    "datetime64[M]",
)
# About 140,000 years, which microseconds can hold with any origin added.
_FARTHEST = 2.0**62


def decoded(values: pd.Series, package: str, format: str) -> pd.Series:
    """The values as dates or durations if their format says so. A period is its first day."""
    if package == "stata" and (period := re.match(r"%-?t([wmqh])", format)):
        return _times(_period_starts(values.to_numpy(float), period[1]) * _DAY, "1970-01-01")
    for pattern, origin, unit in _FORMATS[package]:
        if re.fullmatch(pattern, format if package == "stata" else format.upper()):
            counts = values.to_numpy(float) * unit
            return _times(_less_leap_seconds(counts) if "tC" in format[:4] else counts, origin)
    return values


def _period_starts(counts: Array, period: str) -> Array:
    """Days from 1970. Stata's weeks start afresh each 1 January, and the 52nd is longer."""
    known = abs(counts) < 1e7
    years, part = np.divmod(np.floor(np.where(known, counts, 0)).astype(int), _PER_YEAR[period])
    months = 12 * (years - 10) + (0 if period == "w" else part * (12 // _PER_YEAR[period]))
    days = months.astype("datetime64[M]").astype("datetime64[D]").astype(float)
    return np.where(known, days + (7 * part if period == "w" else 0), np.nan)


def _less_leap_seconds(counts: Array) -> Array:
    """Stata's %tC counts the leap seconds that calendars leave out."""
    starts = (_LEAPS - np.datetime64("1960-01-01", "us")).astype(float)
    leaps = np.searchsorted(starts + _SECOND * np.arange(len(starts)), counts, "right")
    return counts - _SECOND * leaps


def _times(microseconds: Array, origin: str | None) -> pd.Series:
    known = abs(microseconds) < _FARTHEST
    spans = np.rint(np.where(known, microseconds, 0)).astype(np.int64).astype("timedelta64[us]")
    spans[~known] = np.timedelta64("NaT", "us")
    return pd.Series(spans if origin is None else np.datetime64(origin, "us") + spans)
