"""Predict the rows of a file from a saved model, a chunk at a time."""

from __future__ import annotations

import contextlib
import functools
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd
from tabulate import tabulate

import lmkit
from lmkit.cli import files, records
from lmkit.cli.arguments import Request
from lmkit.cli.console import Console
from lmkit.cli.flags import spelt
from lmkit.core.parts import has_part, parts_of
from lmkit.output import latex
from lmkit.output.elements import Grid, visible

_LAYOUTS = {"text": "plain", "markdown": "pipe", "html": "html"}
_MARKUP = re.compile(r"[\\`*_\[\]<>|&$~]")


def predict(request: Request, console: Console) -> None:
    """Run the subcommand predict."""
    parts = _parts(fit := lmkit.load(request.model), request.options | request.covariance)
    # Each part reads the rows for itself.
    once = request.streaming and len(parts) == 1
    direct = contextlib.nullcontext(request.files)
    with direct if once else files.rereadable(request.files, console) as paths:
        # A unit's earlier rows may lie anywhere, so lags take the table whole.
        whole = parts_of(fit, "predict").model.inputs.study.panel and not request.streaming
        table = files.table(paths, request, False) if whole else None
        passes = [part(files.scanned(paths, request) if table is None else table) for part in parts]
        chunks = filter(len, (pd.concat(pieces, axis=1) for pieces in zip(*passes, strict=True)))
        try:
            for text in _written(chunks, request.format):
                console.write(text)
                if console.closed:
                    break
        finally:
            for each in passes:
                each.close()


def _parts(fit: Any, given: Mapping[str, Any]) -> list[Any]:
    """For each group of columns, a function from a scan to its chunks."""
    kind, classifier = given.get("type", "response"), hasattr(fit, "classes")
    if kind == "class" and not has_part(type(fit), "classes"):
        raise lmkit.LmkitError("This model has no classes. Leave out --type class.")
    if not has_part(type(fit), "random"):
        _refuse(given.keys() & {"random", "new_groups"}, "is for mixed models. Leave it out.")
    if classifier or kind == "class":
        _refuse(given.keys() - {"type", "threshold"}, "does not apply to classes. Leave it out.")
        classes = functools.partial(_classes, fit, given.get("threshold"))
        return [classes] if kind == "class" else [classes, functools.partial(_scores, fit, kind)]
    _refuse(given.keys() & {"threshold"}, "goes with --type class. Add that, or leave it out.")
    if not given.keys() & {"interval", "se"}:
        _refuse(given.keys() & {"level"}, "goes with --interval. Add that, or leave it out.")
    return [lambda rows: (pd.DataFrame(chunk) for chunk in _each(fit.predict(rows, **given)))]


def _each(answer: Any) -> Iterable[Any]:
    """The chunks of an answer, of which a table's has one."""
    return [answer] if isinstance(answer, pd.Series | pd.DataFrame) else answer


def _refuse(names: Iterable[str], reason: str) -> None:
    for name in sorted(names):
        raise lmkit.LmkitError(f"{spelt(name)} {reason}")


def _classes(fit: Any, threshold: float | None, rows: Any) -> Iterator[pd.DataFrame]:
    for chunk in _each(fit.classify(rows, threshold=threshold)):
        yield chunk.astype(object).to_frame("class")


def _scores(fit: Any, kind: str, rows: Any) -> Iterator[pd.DataFrame]:
    prefix = "score_" if kind == "link" else "probability_"
    for chunk in _each(fit.predict(rows, type=kind)):
        yield chunk.add_prefix(prefix)


def _written(chunks: Iterator[pd.DataFrame], format: str) -> Iterator[str]:
    """CSV and JSON are written as they come. The other formats align all the rows."""
    if format == "csv":
        yield from (records.as_csv(chunk, header=not at) for at, chunk in enumerate(chunks))
    elif format == "json":
        opening = "[\n"
        for chunk in chunks:
            rows = records.plain(chunk.to_dict("records"))
            yield opening + ",\n".join(json.dumps(row, allow_nan=False) for row in rows)
            opening = ",\n"
        yield "\n]\n"
    else:
        table = pd.concat(chunks)
        cell = functools.partial(_cell, format=format)
        rows = [list(map(cell, row)) for row in table.itertuples(index=False)]
        headers = list(map(cell, table.columns))
        if format == "latex":
            yield latex.tabular(Grid(headers, rows, "r" * len(headers))) + "\n"
            return
        layout = _LAYOUTS[format]
        yield f"{tabulate(rows, headers, layout, disable_numparse=True, stralign='right')}\n"


def _cell(value: Any, format: str) -> str:
    if pd.isna(value):
        return "NA"
    text = f"{value:.7g}" if isinstance(value, float) else visible(str(value))
    # tabulate escapes HTML itself, and `latex` does likewise.
    return _MARKUP.sub(r"\\\g<0>", text) if format == "markdown" else text
