"""A data frame in R's .rds or .RData file."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lmkit.data.arrow import unread
from lmkit.data.files.base import LoadedFile
from lmkit.data.files.labelled import labelled, level_names, unlabelled
from lmkit.data.files.layout import distinct_names
from lmkit.data.files.options import Options, chosen_part
from lmkit.data.files.serialized import NA_INTEGER, Node, Serialized
from lmkit.data.files.source import Source, explained
from lmkit.data.memory import check_fits
from lmkit.errors import DataError, listing

_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}
# The classes whose meaning is known. Any other may keep a part of each value in an attribute, as
# lubridate's Period does, or give the stored numbers another sense.
_LABELLED = {"haven_labelled", "haven_labelled_spss", "labelled", "labelled_spss"}
_DATES, _DURATIONS = {"Date", "IDate", "POSIXct", "POSIXt"}, {"difftime", "hms", "ITime"}
_PLAIN = {
    *("logical", "integer", "double", "numeric", "character", "matrix", "array", "table", "AsIs"),
    *("vctrs_vctr", "glue", "ts", "pseries", "units", "yearmon", "yearqtr"),
}
_KNOWN = {"factor", "ordered", "integer64"} | _LABELLED | _DATES | _DURATIONS | _PLAIN


class RFile(LoadedFile):
    """The data frame that `sheet` names, or else the only one."""

    def __init__(self, source: Source, options: Options) -> None:
        super().__init__(source)
        import pyarrow as pa

        with explained(source.name), source.opened() as file:
            saved = Serialized(file.read())
            # In the C locale R calls its encoding ASCII, whatever the bytes are.
            stated = None if saved.encoding in ("ANSI_X3.4-1968", "US-ASCII") else saved.encoding
            self._encoding, self._is_text = options.encoding or stated or "utf-8", saved.is_text
            frame = self._chosen(saved.objects, options.sheet)
            header = [name or "" for name in self._texts(frame.attributes["names"].values)]
            self.names = distinct_names(header, False, None, self._tell)
            labels = frame.attributes["row.names"]
            rows = len(labels.values)
            # Rows that are only numbered are stored as NA and minus their number.
            if labels.type == "integer" and rows == 2 and labels.values[0] == NA_INTEGER:
                rows = abs(int(labels.values[1]))
            check_fits(source.name, 8 * rows * len(header))
            if labels.type == "character":
                self._row_names = self._texts(labels.values)
            columns = zip(self.names, frame.values, strict=True)
            self._table = pa.table({name: self._array(name, each, rows) for name, each in columns})

    def _chosen(self, objects: dict[Any, Node], wanted: str | int | None) -> Node:
        frames = {
            self._texts([name])[0]: node
            for name, node in objects.items()
            if node.type == "list" and "data.frame" in _classes(node)
        }
        if not frames:
            raise DataError(
                f"{self._source.name} holds no data frame. In R, save as.data.frame() of the table."
            )
        if wanted is None and len(frames) > 1:
            raise DataError(
                f"{self._source.name} holds the data frames {listing(frames)}. Choose one with "
                f"⟦sheet={next(iter(frames))!r}⟧ as the file is read."
            )
        names = list(frames)
        return frames[names[chosen_part(names, wanted or 0, self._source.name, "data frame")]]

    def _texts(self, values: Any) -> list[Any]:
        try:
            return [v.decode(self._encoding) if isinstance(v, bytes) else v for v in values]
        except (UnicodeDecodeError, LookupError):
            raise DataError(
                f"{self._source.name} has text that is not {self._encoding}. Say what it is, as "
                "with ⟦encoding='cp1252'⟧."
            ) from None

    def _values(self, node: Node) -> Any:
        import pyarrow as pa

        if node.type == "character":
            return pa.array(self._texts(node.values), pa.string())
        values = node.values
        if isinstance(values, range):
            values = np.arange(values.start, values.stop, values.step)
        if node.type != "double":
            # R's integers never overflow, and neither should arithmetic on the table that is read.
            dtype = bool if node.type == "logical" else np.int64
            return pa.array(values.astype(dtype), mask=values == NA_INTEGER)
        values = np.asarray(values, np.float64)
        if "integer64" in _classes(node):  # bit64 keeps integers in the bits of doubles
            return pa.array(values.view(np.int64), mask=values.view(np.int64) == -(2**63))
        return pa.array(values, mask=np.isnan(values))

    def _array(self, name: str, node: Node, rows: int) -> Any:
        import pyarrow as pa
        import pyarrow.compute as pc

        classes, attributes = set(_classes(node)), node.attributes
        if obstacle := self._obstacle(node, rows):
            return unread(obstacle, rows)
        values = self._values(node)
        if "factor" in classes:
            if "contrasts" in attributes:
                self._tell(
                    name,
                    f"'{name}' was given contrasts in R, which are not read. To use them, name "
                    f"them in the formula, as in C({name}, contr.sum).",
                    name,
                )
            texts = self._texts(attributes["levels"].values)
            gap = "<NA>" if "NA" in texts else "NA"
            levels = pa.array([gap if text is None else text for text in texts], pa.string())
            codes, ordered = pc.subtract(values, 1), "ordered" in classes
            return pa.DictionaryArray.from_arrays(codes, levels, ordered=ordered)
        if classes & (_DATES | _DURATIONS):
            unit = attributes["units"].values[0] if "difftime" in classes else "secs"
            seconds = _SECONDS["days" if "Date" in classes else unit]
            counts = pc.round(pc.multiply(values.cast(pa.float64()), seconds * 1e6))
            counts = pc.if_else(pc.less(pc.abs(counts), 2.0**63), counts, None).cast(pa.int64())
            return counts.cast(pa.timestamp("us") if classes & _DATES else pa.duration("us"))
        return self._with_labels(name, values, attributes) if classes & _LABELLED else values

    def _obstacle(self, node: Node, rows: int) -> str | None:
        """What a column is, if that keeps it from being read."""
        classes = _classes(node)
        if unknown := [each for each in classes if each not in _KNOWN]:
            return f"R's class {unknown[0]}"
        if node.type not in ("logical", "integer", "double", "character"):
            return f"R's type {node.type}"
        if len(node.values) != rows:
            return "R's class matrix"
        # The bits of a negative one make a NaN, and as text all NaNs are alike.
        if "integer64" in classes and self._is_text and np.isnan(node.values).any():
            return "R's class integer64, saved with ascii=TRUE"
        return None

    def _with_labels(self, name: str, values: Any, attributes: dict[str, Node]) -> Any:
        values = self._without_declared_missing(values, attributes)
        if "labels" not in attributes or "names" not in attributes["labels"].attributes:
            return values
        codes = self._without_declared_missing(self._values(attributes["labels"]), attributes)
        texts = self._texts(attributes["labels"].attributes["names"].values)
        if labels := {c: text for c, text in zip(codes.to_pylist(), texts) if c is not None}:
            series = pd.Series(values.to_pandas())
            if not (message := unlabelled(name, series, labels)):
                self._labels[name] = level_names(name, labels, self._tell)
                return labelled(series, self._labels[name])
            self._tell(name, message, name)
        return values

    def _without_declared_missing(self, values: Any, attributes: dict[str, Node]) -> Any:
        """Blank SPSS's user-defined missing values, as haven records them."""
        import pyarrow as pa
        import pyarrow.compute as pc

        series = pd.Series(values.to_pandas())
        listed = self._values(attributes["na_values"]) if "na_values" in attributes else values[:0]
        missing = series.isin(listed.to_pylist())
        if "na_range" in attributes:
            missing |= series.between(*self._values(attributes["na_range"]).to_pylist())
        return pc.if_else(pa.array(missing, pa.bool_()), None, values)


def _classes(node: Node) -> list[str]:
    return list(node.attributes["class"].values) if "class" in node.attributes else []
