"""CSV that is safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import numbers
import os
import re
from typing import IO, Any

import pandas as pd

# Where a formula could begin: at the start, or after what another locale takes for a cell's end.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[ "]*[-=+@－＝＋＠])|^(?=\s+[-=+@]|[\t\r])""")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def write_csv(
    table: pd.DataFrame,
    file: str | os.PathLike[str] | IO[str],
    *,
    index: bool = True,
    header: bool = True,
) -> None:
    """Write a table so that none of its text, labels included, can run as a formula.

    Text is quoted, with an apostrophe before whatever would begin a formula. Numbers are bare, with
    all the digits needed to read them back exactly. A missing value is empty.

    Args:
        file: A path, which is written as UTF-8, or an open text file.
        index: Write the rows' labels first.
        header: Write the columns' names. Turn it off for the later chunks of one table.
    """
    levels = range(table.index.nlevels if index else 0)
    columns = [pd.Series(table.index.get_level_values(level)) for level in levels]
    columns += [values.reset_index(drop=True) for _, values in table.items()]
    names = [*(table.index.names[level] for level in levels), *table.columns]
    pd.DataFrame(dict(enumerate(map(_inert_column, columns)))).to_csv(
        file,
        header=header and ["" if name is None else _inert(str(name)) for name in names],
        index=False,
        quoting=csv.QUOTE_NONNUMERIC,
        lineterminator="\n",
    )


def _inert_column(values: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(values.dtype):
        return values
    gaps = values.isna()
    return pd.Series([None if gap else _inert(x) for x, gap in zip(values, gaps)], dtype=object)


def _inert(value: Any) -> Any:
    if isinstance(value, numbers.Real):
        return value
    text = str(value)
    return text if _NUMBER.fullmatch(text) else _FORMULA.sub("'", text)
