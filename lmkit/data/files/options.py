"""What the user says about a file, each in place of a guess."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from lmkit.errors import DataError, LmkitError, check_choice, check_count, listing, suggestion

WHITESPACE = " "
# The separator of a file with one column: no line is expected to hold it.
NO_SEPARATOR = "\x1f"
_MISSING = ("", "NA", "#N/A", ".")
# Among text these may be answers, so they are missing only among numbers, dates and logicals.
_MISSING_VALUE = ("N/A", "n/a", "na", "NULL", "null", "\\N", "<NA>", "NaN", "nan", "NaT")


@dataclass(frozen=True)
class Options:
    """The options of `read_table`, checked."""

    format: str | None = None
    encoding: str | None = None
    separator: str | None = None
    quote: str = '"'
    comment: str | None = None
    skip: int | None = None
    header: bool | None = None
    row_names: bool | None = None
    ragged: str = "raise"
    decimal: str | None = None
    thousands: str | None = None
    day_first: bool | None = None
    na: Any = None
    types: Mapping[str, str] = field(default_factory=dict)
    sheet: str | int | None = None

    @property
    def gaps(self) -> tuple[str, ...]:
        """The cells that are missing in any column."""
        return _MISSING if self.na is None else ("", *self.na)

    @property
    def value_gaps(self) -> tuple[str, ...]:
        """The cells that are missing in a column that is not text."""
        return _MISSING + _MISSING_VALUE if self.na is None else self.gaps

    def refuse_for(self, kind: str, *allowed: str) -> None:
        """Refuse the options that would be ignored."""
        default = vars(Options())
        given = [name for name, value in vars(self).items() if value != default[name]]
        if idle := [name for name in given if name not in ("format", *allowed)]:
            raise LmkitError(f"{listing(idle)} cannot be used with {kind}. Leave it out.")


def chosen_part(titles: list[str], wanted: str | int, file: str, part: str) -> int:
    """The position of the sheet, or of R's data frame, that the option `sheet` means."""
    for at, title in enumerate(titles):
        if wanted in (at, title):
            return at
    hint = suggestion(str(wanted), titles) or f" It has {listing(titles)}, counted from 0."
    raise DataError(f"{file} has no {part} {wanted!r}.{hint}")


def checked(given: Mapping[str, Any]) -> Options:
    """Check the options that were passed by keyword. None leaves the choice to lmkit."""
    known = [option.name for option in dataclasses.fields(Options)]
    for name in given:
        if name not in known:
            hint = suggestion(name, known) or f" The options are {listing(known, 20)}."
            raise LmkitError(f"A file has no option '{name}'.{hint}")
    values = {name: value for name, value in given.items() if value is not None}
    for name, value in values.items():
        _check(name, value)
    if "na" in values:
        single = isinstance(values["na"], str) or not isinstance(values["na"], Iterable)
        gaps = [values["na"]] if single else values["na"]
        values["na"] = tuple(str(gap).strip() for gap in gaps)
    if "types" in values:
        values["types"] = dict(values["types"])
    if values.get("thousands") in (".", ","):
        other = "," if values["thousands"] == "." else "."
        if values.setdefault("decimal", other) != other:
            raise LmkitError("decimal and thousands must differ. Change one of them.")
    return Options(**values)


def _check(name: str, value: Any) -> None:
    choices = {
        "format": ("text", "parquet", "feather", "excel", "stata", "spss", "sas", "r"),
        "quote": ('"', "'", ""),
        "ragged": ("raise", "fill", "skip"),
        "decimal": (".", ","),
        "thousands": (",", ".", " ", "'", ""),
    }
    if name in choices:
        check_choice(name, value, choices[name])
    elif name in ("header", "row_names", "day_first"):
        check_choice(name, value, (True, False))
    elif name == "skip" or (name == "sheet" and not isinstance(value, str)):
        check_count(name, value, 0)
    elif name == "types":
        if not isinstance(value, Mapping):
            raise LmkitError(f'types must be a dict such as {{"zip": "text"}}, not {value!r}.')
        for column, kind in value.items():
            check_choice(f"The type of '{column}'", kind, ("number", "text", "date", "logical"))
    elif name in ("separator", "comment"):
        single = isinstance(value, str) and len(value) == 1 and value.isascii()
        if not single or value in "\r\n\0\"'":
            raise LmkitError(f"{name} must be one ASCII character, such as ';', not {value!r}.")
    elif name == "encoding":
        try:
            "a".encode(value)
        except (LookupError, TypeError, ValueError):
            raise LmkitError(f"There is no encoding {value!r}. Try 'cp1252' or 'utf-16'.") from None
