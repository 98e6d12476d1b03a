"""A data frame in R's .rds or .RData file. rdata parses the file, and nothing in it is run."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lmkit.data.files.base import LoadedFile
from lmkit.data.files.labelled import labelled, unlabelled
from lmkit.data.files.layout import distinct_names
from lmkit.data.files.options import Options, chosen_part
from lmkit.data.files.source import Source, explained, library
from lmkit.data.labels import number_text
from lmkit.errors import DataError, listing

_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}
# What the low half of a NaN's bits holds if it is R's NA.
_NA_PAYLOAD = 1954


def _as_character(numbers: Any, scipen: int) -> list[str | None]:
    """Numbers as R spells them. `scipen` is how much longer than scientific fixed may be."""
    if numbers.dtype.kind != "f":
        return [None if each is None else str(each) for each in numbers.tolist()]

    def spelling(value: float) -> str:
        short = number_text(value)
        fixed = np.format_float_positional(value, 15, fractional=False, trim="-")
        return fixed if "e" in short and len(fixed) <= len(short) + scipen else short

    values = np.array(numbers, np.float64)
    gaps = np.isnan(values) & (values.view(np.uint64).astype(np.uint32) == _NA_PAYLOAD)
    return [None if gap else spelling(value) for value, gap in zip(values.tolist(), gaps)]


class RFile(LoadedFile):
    """The data frame that `sheet` names, or else the only one."""

    def __init__(self, source: Source, options: Options) -> None:
        super().__init__(source)
        import pyarrow as pa

        self._rdata = library("rdata", "rdata", "r", f"{source.name} is from R")
        with explained(source.name), source.opened() as file:
            data = file.read()
            workspace = data.startswith(b"RD")
            parser = self._rdata.parser
            parsed = parser.parse_data(
                data,
                altrep_constructor_dict={
                    **parser.DEFAULT_ALTREP_MAP,
                    b"deferred_string": self._deferred_text,
                },
                extension=".rda" if workspace else ".rds",
            )
            self._encoding = options.encoding or parsed.extra.encoding or "utf-8"
            objects = dict(self._pairs(parsed.object)) if workspace else {"": parsed.object}
            frame = self._chosen(objects, options.sheet)
            attributes = self._attributes(frame)
            header = [name or "" for name in self._texts(attributes["names"])]
            self.names = distinct_names(header, False, None, self._tell)
            labels = attributes["row.names"]
            if labels.info.type.name == "STR":
                self._row_names = self._texts(labels)
            # Rows that are only numbered are stored as NA and minus their number.
            compact = np.ma.is_masked(labels.value) and len(labels.value) == 2
            rows = abs(int(labels.value[1])) if compact else len(labels.value)
            columns = zip(self.names, frame.value)
            self._table = pa.table({name: self._array(name, each, rows) for name, each in columns})

    def _deferred_text(self, state: Any) -> tuple[Any, list[Any]]:
        """R stores as.character(x) as the numbers x. rdata would make the text "nan" of an NA."""
        parser = self._rdata.parser
        types, flag = parser.RObjectType, parser.CharFlags.ASCII
        whole, each = (
            parser.RObjectInfo(
                type, object=False, attributes=False, tag=False, gp=flag, reference=0
            )
            for type in (types.STR, types.CHAR)
        )
        texts = _as_character(state.value[0].value, int(state.value[1].value[0]))
        return whole, [parser.RObject(each, text and text.encode(), None) for text in texts]

    def _chosen(self, objects: dict[str, Any], wanted: str | int | None) -> Any:
        frames = {name: each for name, each in objects.items() if self._is(each, "data.frame")}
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

    def _pairs(self, node: Any) -> Iterator[tuple[str, Any]]:
        """The names and values in one of R's linked lists."""
        while node is not None and node.info.type.name == "LIST":
            symbol = node.tag.referenced_object or node.tag
            yield self._text(symbol.value) or "", node.value[0]
            node = node.value[1]

    def _attributes(self, node: Any) -> dict[str, Any]:
        return dict(self._pairs(node.attributes))

    def _is(self, node: Any, *classes: str) -> bool:
        own = self._attributes(node).get("class")
        return own is not None and not set(classes).isdisjoint(self._texts(own))

    def _text(self, node: Any) -> Any:
        if node.value is None:
            return None
        flags = self._rdata.parser.CharFlags
        if node.info.gp & flags.LATIN1:
            return node.value.decode("cp1252", "replace")
        return node.value.decode("utf-8" if node.info.gp & flags.UTF8 else self._encoding)

    def _texts(self, node: Any) -> list[Any]:
        return list(map(self._text, node.value))

    def _values(self, node: Any) -> Any:
        import pyarrow as pa

        if node.info.type.name == "STR":
            return pa.array(self._texts(node), pa.string())
        values = np.ma.getdata(node.value)
        values = values.astype(values.dtype.newbyteorder("="))
        if self._is(node, "integer64"):  # bit64 keeps integers in the bits of doubles
            return pa.array(values.view(np.int64), mask=values.view(np.int64) == -(2**63))
        gaps = np.isnan(values) if values.dtype.kind == "f" else np.ma.getmaskarray(node.value)
        # R's integers never overflow, and neither should arithmetic on the table that is read.
        return pa.array(values.astype(np.int64) if values.dtype.kind == "i" else values, mask=gaps)

    def _declared_missing(self, values: Any, attributes: dict[str, Any]) -> Any:
        """Which values are SPSS's user-defined missing ones, as haven records them."""
        import pyarrow as pa

        series = pd.Series(values.to_pandas())
        listed = (
            self._values(attributes["na_values"]).to_pylist() if "na_values" in attributes else []
        )
        missing = series.isin(listed)
        if "na_range" in attributes:
            missing |= series.between(*self._values(attributes["na_range"]).to_pylist())
        return pa.array(missing, pa.bool_())

    def _array(self, name: str, node: Any, rows: int) -> Any:
        import pyarrow as pa
        import pyarrow.compute as pc

        if node.info.type.name not in ("LGL", "INT", "REAL", "STR") or len(node.value) != rows:
            # A list or a matrix. The formula may leave it alone, and is refused if it does not.
            return pa.repeat(pa.scalar([], pa.list_(pa.float64())), rows)
        values, attributes = self._values(node), self._attributes(node)
        if self._is(node, "haven_labelled_spss"):
            values = pc.if_else(self._declared_missing(values, attributes), None, values)
        if self._is(node, "factor"):
            if "contrasts" in attributes:
                self._tell(
                    name,
                    f"'{name}' was given contrasts in R, which are not read. To use them, name "
                    f"them in the formula, as in C({name}, contr.sum).",
                    name,
                )
            levels = ["NA" if each is None else each for each in self._texts(attributes["levels"])]
            codes, ordered = pc.subtract(values, 1), self._is(node, "ordered")
            return pa.DictionaryArray.from_arrays(
                codes, pa.array(levels, pa.string()), ordered=ordered
            )
        if self._is(node, "Date", "POSIXct", "difftime"):
            unit = self._texts(attributes["units"])[0] if "units" in attributes else None
            seconds = _SECONDS[unit or ("days" if self._is(node, "Date") else "secs")]
            counts = pc.round(pc.multiply(values.cast(pa.float64()), seconds * 1e6))
            counts = pc.if_else(pc.less(pc.abs(counts), 2.0**63), counts, None).cast(pa.int64())
            return counts.cast(pa.duration("us") if unit else pa.timestamp("us"))
        if self._is(node, "haven_labelled") and "labels" in attributes:
            codes, series = attributes["labels"], pd.Series(values.to_pandas())
            known = self._values(codes)
            known = pc.if_else(self._declared_missing(known, attributes), None, known)
            pairs = zip(known.to_pylist(), self._texts(self._attributes(codes)["names"]))
            if labels := {code: label for code, label in pairs if code is not None}:
                if not (message := unlabelled(name, series, labels)):
                    return labelled(series, labels)
                self._tell(name, message, name)
        return values
