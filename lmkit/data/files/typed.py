"""Files that store the types of their columns: Parquet and Stata."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd

from lmkit.data.files.base import Batches, TableFile, joined, to_frame
from lmkit.data.files.source import Source, explained
from lmkit.data.foreign import _STORED_INDEX
from lmkit.errors import DataError

_BATCH_ROWS = 1 << 17
_BATCH_CELLS = 1 << 21


class _TypedFile(TableFile):
    def read(self) -> pd.DataFrame:
        table = joined([table for table, _ in self._batches(self.names)])
        self._check_case(table)
        with explained(self._source.name):
            return to_frame(table)

    def _position(self, done: int, rows: int) -> int:
        return (self._source.size or 0) * min(done, rows) // max(rows, 1)


def _batch_rows(columns: int) -> int:
    return max(1, min(_BATCH_ROWS, _BATCH_CELLS // max(columns, 1)))


class ParquetFile(_TypedFile):
    """A Parquet file, read a few pages at a time however large its row groups are."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        with self._opened() as file:
            self.names = [
                name for name in file.schema_arrow.names if not _STORED_INDEX.fullmatch(name)
            ]
            meta = file.metadata
            stored = sum(meta.row_group(at).total_byte_size for at in range(meta.num_row_groups))
            self.memory = max(stored, 8 * meta.num_rows * len(self.names))
        if repeated := [name for name in self.names if self.names.count(name) > 1]:
            raise DataError(f"{source.name} has two columns called '{repeated[0]}'. Rename one.")

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        from pyarrow import parquet

        with explained(self._source.name), self._source.opened() as file:
            yield parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)

    def _batches(self, columns: list[str]) -> Batches:
        import pyarrow as pa

        with self._opened() as file:
            done, rows = 0, file.metadata.num_rows
            # One reader for the whole file would keep what it has read until the end.
            for group in range(file.num_row_groups):
                for batch in file.iter_batches(_batch_rows(len(columns)), [group], columns):
                    done += len(batch)
                    batch.validate(full=True)
                    yield pa.table(batch).select(columns), self._position(done, rows)
            if not done:
                yield file.schema_arrow.empty_table().select(columns), 0


class StataFile(_TypedFile):
    """A Stata file. A column with value labels is a factor, in the order of its codes."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        with self._opened() as reader, _quiet():
            self.names = list(reader.variable_labels())
        self._labels: dict[str, dict[int, str] | None] = {}
        # A value takes from one to eight bytes there, and most often four.
        self.memory = 2 * (source.size or 0)

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        with (
            explained(self._source.name),
            self._source.opened() as file,
            pd.read_stata(file, iterator=True, convert_categoricals=False) as reader,
        ):
            yield reader

    def _batches(self, columns: list[str]) -> Batches:
        import pyarrow as pa

        self._find_labels([name for name in columns if name not in self._labels])
        with contextlib.closing(self._frames(columns)) as frames:
            for frame, position in frames:
                arrays = {name: _array(frame[name], self._labels[name]) for name in columns}
                yield pa.table(arrays), position

    def _frames(self, columns: list[str]) -> Batches:
        with self._opened() as reader:
            with _quiet():
                reader.variable_labels()  # reads the header
            rows, step = int(reader._nobs), _batch_rows(len(self.names))
            for done in range(0, max(rows, 1), step):
                with _quiet():
                    frame = reader.read(min(step, rows - done), columns=columns)
                yield frame, self._position(done + step, rows)

    def _find_labels(self, names: list[str]) -> None:
        """Keep a column's labels if every value has one, which takes a pass to find out."""
        with self._opened() as reader, _quiet():
            tables = reader.value_labels()
            # pandas has no public way to tell which labels are a column's, or the number of rows.
            keys = dict(zip(self.names, reader._lbllist))
        labels = {name: tables[keys[name]] for name in names if tables.get(keys[name])}
        for frame, _ in self._frames(list(labels)) if labels else ():
            for name in list(labels):
                known = frame[name].isin(list(labels[name]))
                if not (known | frame[name].isna()).all():
                    code, label = min(labels.pop(name).items())
                    self._tell(
                        name,
                        f"only some values of '{name}' have labels, such as '{label}' for {code}, "
                        f"so it was read as numbers. Write factor({name}) if they are codes.",
                    )
        self._labels |= {name: labels.get(name) for name in names}


def _quiet() -> warnings.catch_warnings[None]:
    """pandas warns for each string where it falls back on Latin-1, as older files need."""
    return warnings.catch_warnings(action="ignore", category=UnicodeWarning)


def _array(values: pd.Series, labels: dict[int, str] | None) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    if values.dtype.kind == "O":
        text = pa.array(values, from_pandas=True).cast(pa.string())
        return pc.if_else(pc.equal(text, ""), None, text)
    if not labels:
        return pa.array(values.astype(float) if values.dtype.kind == "f" else values)
    levels = pd.Index([label for _, label in sorted(labels.items())]).unique()
    codes = values.map({code: levels.get_loc(label) for code, label in labels.items()})
    return pa.DictionaryArray.from_arrays(pa.array(codes).cast(pa.int32()), list(levels))
