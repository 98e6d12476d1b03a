"""Say what is doubtful about the way a column was read, and which option settles it."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from lmkit.data.files.dates import has_short_year
from lmkit.data.files.readings import COMMA, INTEGER, TEXT, Choice, Reader, Reading, first

# Gives the line of the file on which a row starts.
Line = Callable[[int], int]
_CALLED = {"number": "numbers", "date": "dates", "logical": "TRUE and FALSE"}
_SAMPLE = 1000
TOTAL = re.compile(r"((grand|sub) ?)?(totals?|sum|average|mean|summe|gesamt):?", re.IGNORECASE)


def _cell(name: str, cells: Any, row: int, line: Line) -> str:
    return f"'{name}' has {cells[row].as_py()[:40]!r} on line {line(row):,}"


def ambiguity(name: str, cells: Any, row: int, line: Line) -> str:
    """Describe a cell that has two readings."""
    if re.fullmatch(r"[-+−]?[\d.,]+", cells[row].as_py()):
        doubt = "decimals or thousands. Pass ⟦decimal='.'⟧ or ⟦decimal=','⟧"
    else:
        doubt = "the day or the month first. Pass ⟦day_first=True⟧ or ⟦day_first=False⟧"
    return f"{_cell(name, cells, row, line)}, which may have {doubt}"


def misfit(name: str, cells: Any, row: int, line: Line, reading: Reading) -> str:
    """Describe a cell that is not like the rest of its column."""
    cell = cells[row].as_py()[:40]
    remedy = f"pass ⟦na=['NA', {cell!r}]⟧ if it means missing, or ⟦types={{{name!r}: 'text'}}⟧"
    if reading.kind == "number" and re.fullmatch(r"[-+−]?\d*[.,][\d.,]+", cell):
        remedy = f"give the mark with ⟦decimal=⟧, or pass ⟦types={{{name!r}: 'text'}}⟧"
    elif reading.kind == "date" and cell[0].isdigit():
        remedy = f"give the order with ⟦day_first=⟧, or pass ⟦types={{{name!r}: 'text'}}⟧"
    return f"{_cell(name, cells, row, line)}, among {_CALLED[reading.kind]}. Correct it, {remedy}."


def late_mark(name: str, cells: Any, line: Line, other: str) -> str:
    """Describe the first decimal comma of a stream, in which points were taken for decimals."""
    import pyarrow.compute as pc

    row = first(pc.match_substring(cells, ",")) or 0
    return (
        f"{_cell(name, cells, row, line)}, so the points in '{other}' may group thousands. "
        "Pass ⟦decimal=','⟧ if they do, or else ⟦decimal='.'⟧."
    )


def second_header(line: int) -> str:
    """Describe a row that repeats the header."""
    return f"line {line:,} repeats the header, and was left out. Delete it."


def total(line: int, label: str) -> str:
    """Describe a last row that seems to be one of totals."""
    return (
        f"the last row, on line {line:,}, is labelled '{label}', and was read like any other. "
        "Delete it if it sums up the rest."
    )


def stored_as_text(name: str, cells: Any, row: int, line: Line, reading: Reading) -> str:
    """Describe a column of a sheet whose cells are all text, and all look like something else."""
    return (
        f"{_cell(name, cells, row, line)}. Its cells look like {_CALLED[reading.kind]}, but are "
        f"stored as text and were kept so. Pass ⟦types={{{name!r}: {reading.kind!r}}}⟧ to convert "
        f"them, or ⟦types={{{name!r}: 'text'}}⟧ if they are labels."
    )


def stored_na(name: str, cells: Any, row: int, line: Line) -> str:
    """Describe the text NA in a sheet's column of text."""
    return (
        f"{_cell(name, cells, row, line)}, which was kept as a level. Pass ⟦na=['NA']⟧ if it means "
        f"missing, or ⟦types={{{name!r}: 'text'}}⟧ if it is a label."
    )


def nearest(reader: Reader, name: str, cells: Any) -> tuple[Reading, int] | None:
    """The reading that suits most of a text column, and the first row that it does not suit.

    Where a type was demanded, it is the nearest reading of that type however little it suits.
    """
    import numpy as np
    import pyarrow.compute as pc

    present = cells.drop_null()
    sample = present.take(np.unique(np.linspace(0, len(present) - 1, _SAMPLE, dtype=int)))
    candidates = reader.candidates(name)
    if name not in reader.options.types:
        digits = pc.sum(pc.match_substring_regex(sample, r"\d|^(?i:true|false)$")).as_py()
        candidates = candidates if 2 * digits > len(sample) else []
    counts = {one: len(reader.values(sample, one)[0].drop_null()) for one in candidates}
    if not counts:
        return None
    best = max(counts, key=counts.__getitem__)
    if name not in reader.options.types:
        # Levels such as 1, 2, 3 and 4+ leave many cells over, and stray cells few.
        others = len(sample) - counts[best]
        if counts[best] < 2 or others > max(1, len(sample) // 10):
            return None
    row = reader.values(cells, best)[1]
    return None if row is None else (best, row)


def caution(
    reader: Reader, name: str, cells: Any, choice: Choice, line: Line, commas: bool
) -> str | None:
    """What to warn of in a column that was read thus. `commas` says that they separate cells."""
    import pyarrow as pa
    import pyarrow.compute as pc

    reading, options = choice.reading, reader.options
    if choice.doubt is not None:
        return f"{ambiguity(name, cells, choice.doubt, line)}. For now it was read as text."
    if reading == TEXT and (near := nearest(reader, name, cells)):
        return f"{misfit(name, cells, near[1], line, near[0])} For now it was read as text."
    if reading == COMMA and commas and not options.decimal:
        row = first(pc.match_substring_regex(cells, "[.,]")) or 0
        return (
            f"{_cell(name, cells, row, line)}, so it was read as numbers with decimal commas. "
            f"Pass ⟦decimal=','⟧ if the file has those, or else ⟦types={{{name!r}: 'text'}}⟧."
        )
    if name in options.types:
        return None
    if reading.kind == "date" and has_short_year(
        cells[row := first(cells.is_valid()) or 0].as_py()
    ):
        return (
            f"{_cell(name, cells, row, line)}, and its years were taken to lie in 1969 to 2068. "
            f"Write them in full, or pass ⟦types={{{name!r}: 'date'}}⟧ if that is right."
        )
    if reading == INTEGER and pc.max(pc.binary_length(cells)).as_py() > 15:
        long = pc.match_substring_regex(cells, r"^[1-9]\d{15,}$")
        distinct = cells.filter(long).unique()
        if len(distinct.cast(pa.float64()).unique()) < len(distinct):
            return (
                f"{_cell(name, cells, first(long) or 0, line)}, and as numbers some such cells "
                f"cannot be told apart. If they are labels, pass ⟦types={{{name!r}: 'text'}}⟧."
            )
    return None
