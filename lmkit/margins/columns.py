"""The columns of the data that a model reads, and the values at which a margin holds them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.data.columns import Factor, Logical, as_factor
from lmkit.data.labels import label_text
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.design.variables import Given
from lmkit.errors import DataError, LmkitError, check_choice, listing, suggestion
from lmkit.formula.parsing.syntax import Name
from lmkit.formula.values import Matrix, unwrapped
from lmkit.streaming.stream import Stream

Sums = TypeVar("Sums")
OFFSET = Given("offset").text


class Column(NamedTuple):
    """A column with `levels`, which a number has if the model makes a factor of it; or a number.

    A date's `mean` and `sd` are in days.
    """

    levels: Sequence[Any] = ()
    mean: float = np.nan
    sd: float = np.nan
    dates: bool = False


def fold_rows(frame: Frame, summarise: Callable[[Frame, Block], Sums], full: bool = False) -> Sums:
    """Fold over the blocks, each with the frame whose table holds it."""

    def of_frame(own: Frame) -> Sums:
        return own.fold(lambda block: summarise(own, block), full)

    frame.verify()
    return frame.fold_frames(of_frame) if isinstance(frame, Stream) else of_frame(frame)


def read(frame: Frame, block: Block, name: str) -> Any:
    """A column of the data on a block's rows, before any term has transformed it."""
    return frame.variables.interpreter.evaluate(Name(name), block.selector)


def names_of(parts: Parts, offsets: bool = False) -> list[str]:
    """The columns that the terms read, in the formula's order; and then those of offsets."""
    used = parts.frame.design.variables
    nodes = [node for node in parts.model.terms.variables if node.text in used]
    nodes += parts.frame.roles.offsets if offsets else ()
    return list(
        dict.fromkeys(n for node in nodes for n in node.names if n in parts.frame.memory.kinds)
    )


def columns_of(parts: Parts) -> dict[str, Column]:
    """Describe each column, in one pass. What is found is saved with the model."""
    parts.require_columns()
    if "columns" not in parts.cache.statistics and not parts.frame.readable:
        return _from_design(parts)
    found = parts.cache.get("columns", lambda: _described(parts), saved=True)
    return {
        name: Column(each["levels"], each["mean"], each["sd"], each["dates"])
        for name, each in found.items()
    }


def _described(parts: Parts) -> dict[str, dict[str, Any]]:
    frame, names = parts.frame, names_of(parts, offsets=True)
    factors = [v for v in frame.design.variables.values() if v.levels]
    most = {
        name: max((len(v.levels) for v in factors if name in v.node.names), default=0)
        for name in names
    }
    names += [OFFSET] * isinstance(parts.model.offset, Given)

    def summarise(own: Frame, block: Block) -> tuple[Any, ...]:
        counted, found = parts.prior(block) > 0, []
        rows = slice(None) if counted.all() else counted
        for name in names:
            value = block.read(Given("offset")) if name == OFFSET else read(own, block, name)
            if isinstance(value, Matrix):
                raise parts.refusal(f"'{name}' is a matrix. Give its columns one by one")
            labels, moments = [], []
            if (categorical := isinstance(value, Factor | Logical)) or most.get(name):
                factor = as_factor(value)
                used = set(factor.used_levels(counted))
                labels = [
                    each for each, level in zip(factor.labels, factor.levels) if level in used
                ]
            if not categorical and len(
                x := (x := np.asarray(unwrapped(value)[rows], float))[x == x]
            ):
                moments = [(len(x), x.mean(), x.var())]
            found.append((labels if categorical else labels[: most.get(name, 0) + 1], moments))
        return tuple(found)

    described = {}
    for name, (labels, moments) in zip(names, fold_rows(frame, summarise) if names else ()):
        levels, mean, sd = (
            list({label_text(each): each for each in labels}.values()),
            np.nan,
            np.nan,
        )
        if moments:
            counts, means, variances = np.array(moments).T
            mean = means[0] + np.average(means - means[0], weights=counts)
            sd = np.sqrt(np.average(variances + np.square(means - mean), weights=counts))
        if moments and len(levels) > most.get(name, 0):
            levels = []
        # The order is that of the factor that the model makes of the column, where it has one.
        spelt = set(map(label_text, levels))
        order = next(
            (v.levels for v in factors if name in v.node.names and spelt <= set(v.levels)), None
        )
        if order or moments:
            levels.sort(
                key=(lambda each, known=order: known.index(label_text(each))) if order else None
            )
        described[name] = {
            "levels": levels,
            "mean": mean,
            "sd": sd,
            "dates": frame.memory.kinds.get(name) == "dates",
        }
    return described


def _from_design(parts: Parts) -> dict[str, Column]:
    """With no rows and nothing saved, plain factors are known, and the means of unweighted lm."""
    frame, factor = parts.frame, parts.state.factor
    found = {
        name: Column(dates=frame.memory.kinds[name] == "dates")
        for name in names_of(parts, offsets=True)
    }
    for variable in frame.design.variables.values():
        if variable.levels and isinstance(variable.node, Name):
            logical = variable.levels == ("FALSE", "TRUE")
            found[variable.node.name] = Column([False, True] if logical else variable.levels)
    if (
        parts.has("squares")
        and parts.has("hat")
        and frame.design.intercept
        and not frame.roles.weights
    ):
        for term in frame.design.terms:
            if term.codings == (None,) and isinstance(node := term.variables[0].node, Name):
                at = term.first_column
                found[node.name] = found[node.name]._replace(
                    mean=factor.shift[at] + factor.r[0, at] / factor.r[0, 0]
                )
    return found | ({OFFSET: Column()} if isinstance(parts.model.offset, Given) else {})


def named(option: str, given: Any, known: Sequence[str]) -> list[str]:
    """One column or a list of them, which the model must use."""
    if isinstance(given, str) and given not in known:
        given = [each.strip() for each in given.replace("*", ":").replace("+", ":").split(":")]
    names = (
        []
        if given is None
        else list(given)
        if np.iterable(given) and not isinstance(given, str)
        else [given]
    )
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise LmkitError(
                f"{option} names '{name}', which is not a column that the model uses."
                f"{suggestion(str(name), known)} Name a column of the data: "
                f"{listing(known, 12, 'or')}."
            )
    return list(dict.fromkeys(names))


def held(at: Any, columns: Mapping[str, Column]) -> dict[str, list[Any]]:
    """The user's `at`, as a list of checked values for each column."""
    if not isinstance(at := {} if at is None else at, Mapping):
        raise LmkitError('at must be a dict of columns and values, such as {"age": [40, 60]}.')
    found = {}
    for name in named("at", list(at), list(columns)):
        column, values = columns[name], list(at[name]) if np.ndim(at[name]) else [at[name]]
        if column.levels:
            levels = {label_text(each): each for each in column.levels}
            for value in values:
                check_choice(f"A level of '{name}'", label_text(value), levels)
            values = [levels[label_text(value)] for value in values]
        else:
            try:
                values = list(pd.to_datetime(values)) if column.dates else list(map(float, values))
            except (TypeError, ValueError):
                values = []
        if not values or pd.isna(values).any():
            raise LmkitError(f"at must give '{name}' values like its own, not {at[name]!r:.60}.")
        found[name] = list(dict.fromkeys(values))
    return found


def typical(name: str, column: Column) -> list[Any]:
    """Every level of a factor, or the mean of a number."""
    if column.levels:
        return list(column.levels)
    if np.isnan(column.mean):
        raise DataError(
            f"The model has no rows, and did not keep the values of '{name}'. Give them with "
            f"at={{'{name}': ...}}, or refit from the rows."
        )
    return [as_dates(np.array([column.mean]))[0] if column.dates else column.mean]


def as_dates(days: Array) -> pd.DatetimeIndex:
    """From days since 1970."""
    return pd.DatetimeIndex(np.rint(days * 86_400_000).astype("datetime64[ms]"))
