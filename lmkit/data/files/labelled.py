"""The files of Stata, SPSS and SAS, whose numbers may have labels, or a format that makes dates."""

from __future__ import annotations

import contextlib
import os
import re
import warnings
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmkit.data.files import calendars, endings
from lmkit.data.files.base import Batches, TableFile, batch_rows
from lmkit.data.files.source import Source, explained, library
from lmkit.data.labels import label_text
from lmkit.data.provenance import Provenance
from lmkit.errors import DataError

Labels = Mapping[Any, str]
Frames = Generator[tuple[pd.DataFrame, int], None, None]
# Stata files its labels for the missing values . and .a to .z under the codes from this one up.
_STATA_MISSING = 2_147_483_621
# The most columns to read at a time from a file that does not say how many rows it has.
_MOST_UNCOUNTED = 500


def level_names(name: str, labels: Labels, tell: Callable[[object, str, str], None]) -> Labels:
    """A level for each code, in their order. Codes that share a label show in its name."""
    texts = {code: labels[code] or label_text(code) for code in sorted(labels)}
    while shared := {text for text, count in Counter(texts.values()).items() if count > 1}:
        code = next(code for code, text in texts.items() if text in shared)
        label = texts[code]
        texts = {c: f"{t} ({label_text(c)})" if t in shared else t for c, t in texts.items()}
        tell(
            (name, "shared"),
            f"several codes of '{name}' have the label '{label}'. They are kept apart, as in "
            f"'{texts[code]}': if they are one level, give them one code.",
            name,
        )
    return texts


def labelled(values: pd.Series, levels: Labels) -> Any:
    """Codes as a factor, with the levels that `level_names` gave them."""
    import pyarrow as pa

    positions = pa.array(values.map({code: at for at, code in enumerate(levels)})).cast(pa.int32())
    names = pa.array(list(levels.values()), pa.string())
    return pa.DictionaryArray.from_arrays(positions, names)


def unlabelled(name: str, values: pd.Series, labels: Labels) -> str | None:
    """What to warn of if some value has no label, in which case the codes are read as they are."""
    if (values.isin([*labels, ""]) | values.isna()).all():
        return None
    code, label = min(labels.items())
    shown = f"'{code}'" if isinstance(code, str) else f"{code:g}"
    start = f"only some values of '{name}' have labels, such as '{label}' for {shown}, so it was"
    if isinstance(code, str):
        return f"{start} read as the codes. Label the rest to see the labels."
    return f"{start} read as numbers. Write factor({name}) if they are codes."


class _LabelledFile(TableFile):
    """A column whose values all have labels is a factor."""

    _package: str
    _formats: dict[str, str]

    def precedents(self) -> dict[str, Any]:
        names = (name for name, labels in self._labels.copy().items() if labels)
        return super().precedents() | {f"labels of {name}": self._source.name for name in names}

    @abstractmethod
    def _frames(self, columns: list[str]) -> Frames:
        """The values as they are stored, each part with the number of bytes up to its end."""

    @abstractmethod
    def _label_tables(self) -> dict[str, Labels]:
        """Each column's labels, other than those of missing values."""

    def _batches(self, columns: list[str]) -> Batches:
        import pyarrow as pa

        self._find_labels([name for name in columns if name not in self._labels])
        with contextlib.closing(self._frames(columns)) as frames:
            for frame, position in frames:
                yield pa.table({name: self._array(name, frame[name]) for name in columns}), position

    def _find_labels(self, names: list[str]) -> None:
        """Keep a column's labels if every value has one, which takes a pass to find out."""
        tables = self._label_tables() if names else {}
        labels = {name: tables[name] for name in names if tables.get(name)}
        for frame, _ in self._frames(list(labels)) if labels else ():
            for name in list(labels):
                if message := unlabelled(name, frame[name], labels[name]):
                    del labels[name]
                    self._tell(name, message, name)
        self._labels |= {n: level_names(n, labels.get(n, {}), self._tell) for n in names}

    def _array(self, name: str, values: pd.Series) -> Any:
        import pyarrow as pa
        import pyarrow.compute as pc

        if labels := self._labels[name]:
            return labelled(values, labels)
        earlier = self._precedents.get(f"labels of {name}")
        if earlier and not (values.isna() | values.isin([""])).all():
            raise DataError(
                f"'{name}' has a label for every value in {earlier} but not in "
                f"{self._source.name}, so one code would make two levels. Label both alike."
            )
        if values.dtype.kind != "O":
            return pa.array(calendars.decoded(values, self._package, self._formats.get(name) or ""))
        text = pa.array(values, from_pandas=True).cast(pa.string())
        return pc.if_else(pc.equal(text, ""), None, text)


class StataFile(_LabelledFile):
    """A Stata file, read by pandas."""

    _package = "stata"

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        endings.check_stata(source)
        with self._opened() as reader:
            self.names = list(reader.variable_labels())
            # pandas has no public way to tell a column's format or labels, or the number of rows.
            self._formats = dict(zip(self.names, reader._fmtlist))
            self._keys, self._rows = dict(zip(self.names, reader._lbllist)), int(reader._nobs)

    def provenance(self) -> Provenance:
        """pandas writes an index that has no name as a first column called index."""
        return Provenance(unnamed=("index",) if self.names[:1] == ["index"] else ())

    def loaded_size(self) -> int:
        return max(self.size or 0, 8 * self._rows * len(self.names))

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        with (
            explained(self._source.name),
            self._source.opened() as file,
            pd.read_stata(
                file, iterator=True, convert_categoricals=False, convert_dates=False
            ) as reader,
        ):
            with _ignoring_latin_1():
                reader.variable_labels()  # reads the header
            yield reader

    def _frames(self, columns: list[str]) -> Frames:
        with self._opened() as reader:
            rows, step = self._rows, batch_rows(len(self.names))
            for done in range(0, max(rows, 1), step):
                with _ignoring_latin_1():
                    frame = reader.read(min(step, rows - done), columns=columns)
                yield frame, self._position(done + step, rows)

    def _label_tables(self) -> dict[str, Labels]:
        with self._opened() as reader, _ignoring_latin_1():
            tables = reader.value_labels()
        return {
            name: {code: text for code, text in tables[key].items() if code < _STATA_MISSING}
            for name, key in self._keys.items()
            if key in tables
        }


def _ignoring_latin_1() -> warnings.catch_warnings[None]:
    """pandas warns for each string where it falls back on Latin-1, as older files need."""
    return warnings.catch_warnings(action="ignore", category=UnicodeWarning)


class ReadStatFile(_LabelledFile):
    """An SPSS or SAS file, read by pyreadstat. `kind` is sav, por, sas7bdat or xport."""

    def __init__(self, source: Source, kind: str, encoding: str | None) -> None:
        super().__init__(source)
        self._kind, self._package = kind, "spss" if kind in ("sav", "por") else "sas"
        self._options = {"encoding": encoding} if encoding and kind != "por" else {}
        # Only so does pyreadstat say which codes SPSS takes for missing.
        own = {"user_missing": True} if kind == "sav" else {}
        self._meta = self._read(metadataonly=True, **own)[1]
        self.names = list(self._meta.column_names)
        self._formats = self._meta.original_variable_types
        if kind == "xport":
            endings.check_transport(source, sum(self._meta.variable_storage_width.values()))

    def loaded_size(self) -> int:
        return max(self.size or 0, 8 * (self._meta.number_rows or 0) * len(self.names))

    def _read(self, **options: Any) -> tuple[pd.DataFrame, Any]:
        what = f"{self._source.name} is from {self._package.upper()}"
        pyreadstat = library("pyreadstat", "pyreadstat", self._package, what)
        read = getattr(pyreadstat, f"read_{self._kind}")
        with explained(self._source.name), self._source.opened() as file:
            return read(file, disable_datetime_conversion=True, **self._options, **options)

    def _frames(self, columns: list[str]) -> Frames:
        # Each call skips rows from the start of the file, so the parts are long.
        done, step = 0, 16 * batch_rows(len(columns))
        while True:
            frame = self._part(columns, done, step)
            if len(frame) or not done:
                yield frame, self._position(done + len(frame), self._meta.number_rows or 0)
            done += len(frame)
            if len(frame) < step:
                return

    def _part(self, columns: list[str], start: int, rows: int) -> pd.DataFrame:
        """pyreadstat sets 100,000 rows aside for each column if the file does not count its own."""
        step = len(columns) if self._meta.number_rows is not None else _MOST_UNCOUNTED
        groups = [columns[at : at + step] for at in range(0, len(columns), step)]
        # It also searches `usecols` for each column of the file.
        chosen = [None] if step >= len(columns) == len(self.names) else groups
        parts = [self._read(usecols=each, row_offset=start, row_limit=rows)[0] for each in chosen]
        return pd.concat(parts, axis=1) if parts[1:] else parts[0]

    def _label_tables(self) -> dict[str, Labels]:
        if self._package == "sas":
            catalog = self._catalog()
            formats = {n: re.sub(r"\d*\.?\d*$", "", f or "") for n, f in self._formats.items()}
            tables = {name: catalog.get(each.upper(), {}) for name, each in formats.items()}
        else:
            tables = self._meta.variable_value_labels
        return {
            name: {code: text for code, text in labels.items() if not self._missing(name, code)}
            for name, labels in tables.items()
        }

    def _missing(self, name: str, code: Any) -> bool:
        if self._meta.readstat_variable_types[name] == "string":
            special = not isinstance(code, str)
        else:  # a letter stands for one of SAS's special missing values
            special = isinstance(code, str) or bool(np.isnan(code))
        ranges = self._meta.missing_ranges.get(name, ())
        return special or any(each["lo"] <= code <= each["hi"] for each in ranges)

    def _catalog(self) -> dict[str, Labels]:
        """SAS keeps its labels apart from the table, in a catalog of formats."""
        if (path := self._source.path) is None:
            return {}
        import pyreadstat

        # The table's own catalog comes last, so that it overrules the folder's.
        stems = os.path.join(os.path.dirname(path), "formats"), os.path.splitext(path)[0]
        tables: dict[str, Labels] = {}
        for catalog in filter(os.path.lexists, (f"{stem}.sas7bcat" for stem in stems)):
            with explained(f"'{catalog}'"):
                _, meta = pyreadstat.read_sas7bcat(catalog, self._options.get("encoding"))
            tables |= {name.upper(): labels for name, labels in meta.value_labels.items()}
        return tables
