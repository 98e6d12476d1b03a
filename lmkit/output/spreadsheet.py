"""Tables whose text stays text when a spreadsheet opens them."""

from __future__ import annotations

import csv
import functools
import inspect
import numbers
import os
import re
from collections.abc import Callable
from typing import IO, Any, TypeVar

import pandas as pd

# Where a formula could begin: at the start, or after what another locale takes for a cell's end.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[ "]*[-=+@－＝＋＠])|^(?=\s+[-=+@]|[\t\r])""")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# Searching more labels than this would slow a prediction, so they are taken to hold a formula.
_MOST_SEARCHED = 10_000

Result = TypeVar("Result", bound=type)


class _Inert:
    def to_csv(self, *args: Any, **options: Any) -> Any:
        """As pandas', with an apostrophe before any text that a spreadsheet would run."""
        chosen = options.pop("columns", None)
        return _inert_table(self, chosen).to_csv(*args, **options)

    def to_excel(self, *args: Any, **options: Any) -> Any:
        """As pandas', with an apostrophe before any text that a spreadsheet would run."""
        chosen = options.pop("columns", None)
        return _inert_table(self, chosen).to_excel(*args, **options)


class InertFrame(_Inert, pd.DataFrame):
    """A DataFrame that is safe to export. Whatever is derived from it is a plain one."""


class InertSeries(_Inert, pd.Series):
    """A Series that is safe to export. Whatever is derived from it is a plain one."""


def inert(value: Any) -> Any:
    """A pandas table with text that could run, as one that is safe to export. All else is kept."""
    if type(value) is dict:
        return {name: inert(each) for name, each in value.items()}
    if type(value) is pd.Series:
        texts = [value.index, value]
    elif type(value) is pd.DataFrame:
        places = (at for at, dtype in enumerate(value.dtypes) if dtype.kind in "OU")
        texts = [value.index, value.columns, *(value.iloc[:, at] for at in places)]
    else:
        return value
    if not any(map(_may_run, texts)):
        return value
    safe = (InertSeries if value.ndim == 1 else InertFrame)(value, copy=False)
    safe.attrs = value.attrs
    return safe


def with_inert_tables(result: Result) -> Result:
    """Pass what each public method and property gives through `inert`, in subclasses too."""

    def through(function: Any) -> Callable[..., Any]:
        return functools.wraps(function)(lambda *args, **named: inert(function(*args, **named)))

    def wrap(owner: type) -> None:
        for name, member in list(vars(owner).items()):
            if not name.startswith("_") and isinstance(member, property):
                setattr(owner, name, member.getter(through(member.fget)))
            elif not name.startswith("_") and inspect.isfunction(member):
                setattr(owner, name, through(member))

    wrap(result)
    result.__init_subclass__ = classmethod(wrap)  # type: ignore[assignment]
    return result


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


def _may_run(texts: pd.Index | pd.Series) -> bool:
    if isinstance(texts, pd.MultiIndex):
        return any(map(_may_run, [*texts.levels, pd.Index(texts.names, object)]))
    listed = [texts.name]
    if texts.dtype.kind in "OU":
        if len(texts) > _MOST_SEARCHED and isinstance(texts, pd.Index):
            return True
        listed += texts.unique().tolist() if isinstance(texts, pd.Series) else texts.tolist()
    return any(_inert(text) != text for text in listed if isinstance(text, str))


def _inert_table(table: Any, columns: Any) -> Any:
    """A plain copy whose labels and cells cannot run."""
    copy = pd.DataFrame(table)
    copy = copy if columns is None else copy.loc[:, list(columns)]
    for at in range(copy.shape[1]):
        if copy.dtypes.iloc[at].kind in "OU":
            copy.isetitem(at, _inert_column(copy.iloc[:, at]).to_numpy())
    return copy.set_axis(_inert_labels(copy.index)).set_axis(_inert_labels(copy.columns), axis=1)


def _inert_labels(labels: pd.Index) -> pd.Index:
    levels = map(labels.get_level_values, range(labels.nlevels))
    texts = [_inert_column(pd.Series(each)) if each.dtype.kind in "OU" else each for each in levels]
    names = [name and _inert(name) for name in labels.names]
    if len(texts) > 1:
        return pd.MultiIndex.from_arrays(texts, names=names)
    return pd.Index(texts[0], name=names[0])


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
