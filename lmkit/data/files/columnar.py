"""The files of Apache Arrow: Parquet and Feather."""

from __future__ import annotations

import contextlib
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from lmkit.data.arrow import UNNAMED_INDEX, index_columns, range_index
from lmkit.data.files.base import Batches, TableFile, batch_rows
from lmkit.data.files.source import Source, explained
from lmkit.data.provenance import Provenance
from lmkit.errors import DataError

# The size of a table is judged from so many rows of each of so many row groups.
_SAMPLE_ROWS, _SAMPLE_GROUPS = 1_000, 8


class _ArrowFile(TableFile):
    def __init__(self, source: Source, schema: Any) -> None:
        super().__init__(source)
        self.schema = schema
        self.names = [name for name in schema.names if not UNNAMED_INDEX.fullmatch(name)]
        if repeated := [name for name, count in Counter(self.names).items() if count > 1]:
            raise DataError(f"{source.name} has two columns called '{repeated[0]}'. Rename one.")
        self._stored = list(self.names)
        self._ranges: dict[str, range] = {}
        if index := range_index(schema):
            name, labels = index
            # A table that was filtered or split keeps the range of the whole, which fits no more.
            if name.casefold() not in map(str.casefold, self.names) and len(labels) == self._rows():
                self._ranges[name] = labels
                self.names.append(name)

    @abstractmethod
    def _rows(self) -> int: ...

    @abstractmethod
    def _stored_batches(self, columns: list[str]) -> Batches: ...

    def provenance(self) -> Provenance:
        return Provenance(index=(*index_columns(self.schema), *self._ranges))

    def _batches(self, columns: list[str]) -> Batches:
        stored, done = [name for name in columns if name not in self._ranges], 0
        with contextlib.closing(self._stored_batches(stored or self._stored[:1])) as batches:
            for table, position in batches:
                for name, labels in self._ranges.items():
                    part = labels[done : done + len(table)]
                    table = table.append_column(name, [np.arange(part.start, part.stop, part.step)])
                done += len(table)
                yield table.select(columns), position


def _loaded_bytes(batch: Any) -> int:
    """Integers with gaps become doubles, so no value is counted as less than eight bytes."""
    import pyarrow as pa

    # Unlike nbytes, the size of the buffers is known for polars' string views in every pyarrow.
    sizes = (
        0 if pa.types.is_dictionary(column.type) else column.get_total_buffer_size()
        for column in batch.columns
    )
    return sum(max(size, 8 * len(batch)) for size in sizes)


class ParquetFile(_ArrowFile):
    """A Parquet file, read a few pages at a time however large its row groups are."""

    def __init__(self, source: Source) -> None:
        self._source = source
        with self._opened() as file:
            super().__init__(source, file.schema_arrow)

    def loaded_size(self) -> int:
        """Text that is stored once for many rows is repeated when loaded, so rows are sampled."""
        with self._opened() as file:
            groups = [file.metadata.row_group(at) for at in range(file.num_row_groups)]
            size = rows = 0
            for at in range(0, len(groups), -(-len(groups) // _SAMPLE_GROUPS) or 1):
                batch = next(file.iter_batches(_SAMPLE_ROWS, [at], self._stored), None)
                if batch is not None:
                    size, rows = size + _loaded_bytes(batch), rows + len(batch)
            sampled = size * file.metadata.num_rows // max(rows, 1)
            return int(max(sampled, sum(group.total_byte_size for group in groups)))

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        from pyarrow import parquet

        with explained(self._source.name), self._source.opened() as file:
            yield parquet.ParquetFile(
                file,
                buffer_size=1 << 20,
                pre_buffer=False,
                page_checksum_verification=True,
                # As nanoseconds, Spark's timestamps would wrap round outside 1677 to 2262.
                coerce_int96_timestamp_unit="us",
            )

    def _rows(self) -> int:
        with self._opened() as file:
            return int(file.metadata.num_rows)

    def _stored_batches(self, columns: list[str]) -> Batches:
        import pyarrow as pa

        with self._opened() as file:
            done, rows = 0, file.metadata.num_rows
            # One reader for the whole file would keep what it has read until the end.
            for group in range(file.num_row_groups):
                for batch in file.iter_batches(batch_rows(len(columns)), [group], columns):
                    done += len(batch)
                    batch.validate(full=True)
                    yield pa.table(batch).select(columns), self._position(done, rows)
            if not done:
                yield self.schema.empty_table().select(columns), 0


class FeatherFile(_ArrowFile):
    """A Feather file of either version, or an Arrow stream."""

    def __init__(self, source: Source) -> None:
        self._source = source
        with self._opened() as (schema, _):
            super().__init__(source, schema)

    def loaded_size(self) -> int:
        """A stream does not say how long it is, and compressed batches do not say how large."""
        with self._opened() as (_, batches):
            size = 0
            for count, (batch, position) in enumerate(batches, 1):
                size += _loaded_bytes(batch)
                if count == _SAMPLE_GROUPS:
                    return int(size * (self.size or 0) // max(position, 1))
            return size

    @contextlib.contextmanager
    def _opened(self) -> Iterator[tuple[Any, Iterator[tuple[Any, int]]]]:
        from pyarrow import feather, ipc

        with explained(self._source.name), self._source.opened() as file:
            start = file.tell()
            magic = file.read(4)
            file.seek(start)
            if magic == b"ARRO":
                reader = ipc.open_file(file)
                count = reader.num_record_batches
                batches = map(reader.get_batch, range(count))
                positions = (self._position(at + 1, count) for at in range(count))
                yield reader.schema, zip(batches, positions)
            elif magic == b"FEA1":
                table = feather.read_table(file)
                yield table.schema, ((batch, self._position(1, 1)) for batch in table.to_batches())
            else:
                reader = ipc.open_stream(file)
                yield reader.schema, ((batch, file.tell() - start) for batch in reader)

    def _rows(self) -> int:
        with self._opened() as (_, batches):
            return sum(len(batch) for batch, _ in batches)

    def _stored_batches(self, columns: list[str]) -> Batches:
        import pyarrow as pa

        with self._opened() as (schema, batches):
            yield schema.empty_table().select(columns), 0
            for batch, position in batches:
                table = pa.table(batch).select(columns)
                table.validate(full=True)
                yield table, position
