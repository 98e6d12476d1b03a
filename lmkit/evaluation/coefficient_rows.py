"""The coefficients of models side by side: which rows there are, in which parts and order."""

from __future__ import annotations

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from lmkit.core.parts import Parts
from lmkit.design.blocks import MEAN
from lmkit.design.columns import Design
from lmkit.errors import LmkitError, listing, suggestion
from lmkit.output.journal import Band, Style


class Row(NamedTuple):
    """What makes the coefficients of two models the same row.

    Attributes:
        part: The name of its design.
        fitter: For a later part, which means another thing in each kind of model.
        members: Those of its term. Two columns can share a name, as level b of a does with ab.
    """

    part: str
    fitter: str
    name: str
    members: frozenset[str]
    repeat: int


def coefficient_bands(
    models: Sequence[Parts],
    tables: Sequence[pd.DataFrame],
    style: Style,
    keep: Any,
    drop: Any,
    order: Any,
) -> list[Band]:
    """Two lines for each coefficient, in the order in which the models bring them in."""
    columns, names, terms = [], defaultdict[Row, list[str]](list), defaultdict[Row, set[str]](set)
    counts = False
    for parts, table in zip(models, tables):
        values = table.reindex(columns=["estimate", "std_error", "p_value"]).to_numpy().tolist()
        column = {}
        for name, (row, term), numbers in zip(table.index, _rows(parts, table.index), values):
            column[row] = style.entry(*numbers)
            names[row] += [name, row.name]
            terms[row].add(term)
            counts |= name == f"count_{row.name}"
        columns.append(column)
    kept = set(names if keep is None else _matching("keep", keep, names, terms))
    kept -= set(_matching("drop", drop, names, terms))
    shown = [row for row in names if row in kept]
    if names and not shown:
        raise LmkitError("keep and drop leave no coefficient to show. Keep more, or drop fewer.")
    places = {row: at for at, row in enumerate(_matching("order", order, names, terms))}
    lines = {(row.part, row.fitter): list[list[str]]() for row in names}
    for row in sorted(shown, key=lambda row: places.get(row, len(places))):
        estimates, errors = zip(*(column.get(row, ("", "")) for column in columns))
        lines[row.part, row.fitter].append([style.label(*names[row]), *estimates])
        lines[row.part, row.fitter] += [["", *errors]] if any(errors) else []
    bands, kinds = [], Counter(part for part, _ in lines)
    for (part, fitter), own in lines.items():
        title = "Count part" if counts and part == MEAN else f"{part.capitalize()} part"
        title += f" ({fitter})" if kinds[part] > 1 else ""
        bands.append(Band(own, style.label(title) if len(lines) > 1 else ""))
    return bands


def _rows(parts: Parts, names: Sequence[str]) -> list[tuple[Row, str]]:
    """Each coefficient's row, and the label of its term. A part's rows lose their prefix."""
    designs = {part: each.layout.design for part, each in parts.frame.predicting.items()}
    columns = [(part, *each) for part, design in designs.items() for each in _columns(design)]
    if len(designs) == 1 and list(names) != [name for _, name, *_ in columns]:
        # There is a set for each class or member, or thresholds take the intercept's place.
        known, columns = {name: (term, members) for _, name, term, members in columns}, []
        for name in names:
            tails = [name, *(name[colon.end() :] for colon in re.finditer(":", name))]
            owner = next((known[x] for x in tails if x in known), ("", frozenset[str]()))
            columns.append((MEAN, name, *owner))
    columns += [(MEAN, name, "", frozenset[str]()) for name in names[len(columns) :]]
    rows, repeats = [], Counter[object]()
    for whole, (part, name, term, members) in zip(names, columns):
        name = name if whole.endswith(name) else whole
        repeats[part, name, members] += 1
        fitter = "" if part == MEAN else parts.state.name
        rows.append((Row(part, fitter, name, members, repeats[part, name, members]), term))
    return rows


def _columns(design: Design) -> list[tuple[str, str, frozenset[str]]]:
    """Each column's name, with the label and the members of its term."""
    terms = [("", frozenset[str]())] if design.intercept else []
    terms += [(term.label, term.members) for term in design.terms for _ in term.columns]
    return [(name, *term) for name, term in zip(design.names, terms)]


def _matching(
    option: str, given: Any, names: Mapping[Row, Sequence[str]], terms: Mapping[Row, set[str]]
) -> list[Row]:
    """The rows that each text picks in turn: as a name or a term, or else as a pattern."""
    texts = [] if given is None else [given] if isinstance(given, str) else given
    if not pd.api.types.is_list_like(texts) or not all(isinstance(x, str) for x in texts):
        raise LmkitError(
            f"{option} must be the name of a coefficient or a term, or a list of such."
        )
    picked = []
    for text in texts:
        rows = [row for row in names if text and (text in names[row] or text in terms[row])]
        try:
            rows = rows or [row for row in names if any(re.search(text, x) for x in names[row])]
        except re.error:  # it was meant as a name
            rows = []
        if not rows:
            known = list(dict.fromkeys(itertools.chain(*names.values())))
            raise LmkitError(
                f"{option} has '{text}', which is no coefficient or term of these models, and as a "
                f"regular expression matches none.{suggestion(text, known)} The coefficients are "
                f"{listing(known, 12)}."
            )
        picked += rows
    return list(dict.fromkeys(picked))
