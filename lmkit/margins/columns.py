"""The columns of the data that a model reads, and the values at which a margin holds them."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.data.columns import Factor, Logical, as_factor
from lmkit.data.kinds import stacked, take
from lmkit.data.labels import label_text
from lmkit.design.blocks import Block
from lmkit.design.columns import Variable
from lmkit.design.frame import Frame
from lmkit.design.groups import plain
from lmkit.design.variables import Given
from lmkit.errors import DataError, LmkitError, check_choice, listing, suggestion
from lmkit.formula.parsing.syntax import Name, Node
from lmkit.formula.values import Matrix, unwrapped
from lmkit.margins.nesting import Cells, parents_in_terms
from lmkit.streaming.stream import Stream

Sums = TypeVar("Sums")
OFFSET = Given("offset").text
MOST_CELLS = 1_000_000
# By the kind of a column, makes its values from the names of its levels.
_LABELS = {"numbers": pd.to_numeric, "dates": pd.to_datetime, "logicals": lambda x: x == "TRUE"}


class Column(NamedTuple):
    """A column with `levels`, which a number has if the model makes a factor of it; or a number.

    A date's `mean` and `sd` are in days. A nested factor has a `nest`: for itself and each of its
    parents, the place among the levels in each combination that occurs.
    """

    levels: Sequence[Any] = ()
    mean: float = np.nan
    sd: float = np.nan
    dates: bool = False
    nest: Mapping[str, Sequence[int]] | None = None


def fold_rows(frame: Frame, summarise: Callable[[Frame, Block], Sums]) -> Sums:
    """Fold over the blocks, each with the frame whose table holds it."""

    def of_frame(own: Frame) -> Sums:
        return own.fold(lambda block: summarise(own, block))

    frame.verify()
    return frame.fold_frames(of_frame) if isinstance(frame, Stream) else of_frame(frame)


def read(frame: Frame, block: Block, name: str) -> Any:
    """A column of the data on a block's rows, before any term has transformed it."""
    return frame.variables.interpreter.evaluate(Name(name), block.selector)


def names_of(parts: Parts, offsets: bool = False) -> list[str]:
    """The columns that the terms read, in the formula's order; and then those of offsets."""
    terms, designs = parts.model.terms, parts.frame.predicting.values()
    used = {text for each in designs for text in each.layout.design.variables}
    written = (node for each in (terms, *terms.others.values()) for node in each.variables)
    nodes = [node for node in written if node.text in used]
    nodes += [node for each in designs for node in each.offsets] if offsets else ()
    return _columns_in(parts, nodes)


def names_in_groups(parts: Parts) -> list[str]:
    """The columns that only absorbed terms read, and as they are."""
    nodes = [plain(node) for term in parts.frame.groups.terms for node in term.nodes]
    names = _columns_in(parts, [node for node in nodes if isinstance(node, Name)])
    return [name for name in names if name not in names_of(parts, offsets=True)]


def _columns_in(parts: Parts, nodes: Sequence[Node]) -> list[str]:
    kinds = parts.frame.memory.kinds
    return list(dict.fromkeys(name for node in nodes for name in node.names if name in kinds))


def _factors(parts: Parts) -> list[Variable]:
    """Those of the terms, and then the absorbed ones."""
    designs, groups = parts.frame.predicting.values(), parts.frame.groups.terms
    own = [v for each in designs for v in each.layout.design.variables.values() if v.levels]
    return own + [
        Variable(plain(n), levels=tuple(v)) for t in groups for n, v in zip(t.nodes, t.levels)
    ]


def columns_of(parts: Parts, wanted: Collection[str] = ()) -> dict[str, Column]:
    """Describe each column of the terms, in one pass; and any absorbed one that is `wanted`.

    What the pass finds is saved with the model.
    """
    sloping = {name for node in parts.frame.groups.slopes for name in node.names}
    if shared := sloping.intersection([*wanted, *names_of(parts)]):
        raise parts.refusal(
            f"its groups have slopes in '{min(shared)}'. Use predict() on chosen rows"
        )
    if "columns" not in parts.cache.statistics and not parts.frame.readable:
        found = _from_design(parts)
    else:
        saved = parts.cache.get("columns", lambda: _described(parts), saved=True)
        found = {name: Column(**fields) for name, fields in saved.items()}
    for name in (name for name in names_in_groups(parts) if name in wanted):
        node, kind = Name(name), parts.frame.memory.kinds[name]
        levels = pd.Index(next(v.levels for v in _factors(parts) if v.node == node))
        found[name] = Column(_LABELS.get(kind, pd.Index)(levels).tolist())
    return found


def zeros_and_ones(parts: Parts, columns: Mapping[str, Column]) -> list[str]:
    """The numeric columns that hold only 0 and 1."""
    names = [name for name, c in columns.items() if 0 < c.mean < 1 and not (c.levels or c.dates)]
    names = [name for name in names if name != OFFSET]
    if not parts.frame.readable:  # a loaded model knows them by a variance of p(1 - p)
        moments = ((name, columns[name].mean, columns[name].sd) for name in names)
        return [name for name, p, sd in moments if math.isclose(sd**2, p * (1 - p), rel_tol=1e-11)]

    def count_others(frame: Frame, block: Block) -> Array:
        counted = parts.prior(block) > 0
        values = np.array([read(frame, block, name)[counted] for name in names], float)
        return (abs(values * (values - 1)) > 0).sum(axis=1)

    others = fold_rows(parts.frame, count_others) if names else ()
    return [name for name, count in zip(names, others) if not count]


def names_in_terms(parts: Parts) -> list[set[str]]:
    """The columns that each term reads."""
    terms = (term for each in parts.frame.predicting.values() for term in each.layout.design.terms)
    return [{name for v in term.variables for name in v.node.names} for term in terms]


def _described(parts: Parts) -> dict[str, dict[str, Any]]:
    frame, names = parts.frame, names_of(parts, offsets=True)
    factors = _factors(parts)
    most = {
        name: max((len(v.levels) for v in factors if name in v.node.names), default=0)
        for name in names
    }
    names += [OFFSET] * isinstance(parts.model.offset, Given)
    classed = [name for name in names if most.get(name)]
    parents = parents_in_terms(classed, names_in_terms(parts))

    def summarise(chunk: Frame, block: Block) -> tuple[Any, ...]:
        prior, summaries, coded = parts.prior(block), [], {}
        rows = slice(None) if (prior > 0).all() else prior > 0
        counts = prior[rows] if parts.weights_count_rows else np.ones(len(prior))[rows]
        for name in names:
            value = block.read(Given("offset")) if name == OFFSET else read(chunk, block, name)
            if isinstance(value, Matrix):
                raise parts.refusal(f"'{name}' is a matrix. Give its columns one by one")
            value, examples, moments = take(value, rows), [], []
            if not (categorical := isinstance(value, Factor | Logical)):
                moments = _moments(np.asarray(unwrapped(value), float), counts)
            if categorical or most.get(name):
                factor = as_factor(value)
                # A number with more values than the model makes classes of it has no levels.
                if not categorical and len(factor.levels) > most[name]:
                    factor = factor.with_levels(factor.levels[: most[name] + 1])
                coded[name], examples = factor, [_examples(factor)]
            summaries.append((examples, moments))
        return tuple(summaries), Cells.of({name: coded[name] for name in classed}, parents)

    if not names:
        return {}
    summaries, cells = fold_rows(frame, summarise)
    described: dict[str, dict[str, Any]] = {}
    for name, (examples, moments) in zip(names, summaries):
        levels, mean, sd = [], np.nan, np.nan
        if examples:
            factor = as_factor(stacked(examples))
            levels = list(factor.with_levels(factor.used_levels()).labels)
        if moments:
            counts, means, variances = np.array(moments).T
            mean = means[0] + np.average(means - means[0], weights=counts)
            sd = np.sqrt(np.average(variances + np.square(means - mean), weights=counts))
            levels = sorted(levels) if len(levels) <= most.get(name, 0) else []
        # The order is that of the factor that the model makes of the column, where it has one.
        spelt = {label_text(level): level for level in levels}
        orders = (v.levels for v in factors if name in v.node.names and set(v.levels) >= {*spelt})
        described[name] = {
            "levels": [spelt[text] for text in next(orders, spelt) if text in spelt],
            "mean": mean,
            "sd": sd,
            "dates": frame.memory.kinds.get(name) == "dates",
        }
    texts = {name: list(map(label_text, described[name]["levels"])) for name in classed}
    for name, nest in cells.nests(texts).items():
        described[name]["nest"] = nest
    return described


def _moments(x: Array, counts: Array) -> list[tuple[float, float, float]]:
    """The count, mean and variance of the values, if there are any."""
    x, counts = x[x == x], counts[x == x]
    if not len(x):
        return []
    mean = np.average(x, weights=counts)
    return [(counts.sum(), mean, np.average(np.square(x - mean), weights=counts))]


def _examples(factor: Factor) -> Factor:
    """A row of each level that occurs. Only a categorical's order needs the other levels."""
    examples = replace(factor, codes=np.unique(factor.codes))
    return examples.with_levels(examples.used_levels()) if factor.text else examples


def _from_design(parts: Parts) -> dict[str, Column]:
    """With no rows and nothing saved, plain factors are known, and the means of unweighted lm."""
    frame, factor = parts.frame, parts.state.factor
    found = {
        name: Column(dates=frame.memory.kinds[name] == "dates")
        for name in names_of(parts, offsets=True)
    }
    for variable in _factors(parts):
        if isinstance(variable.node, Name) and variable.node.name in found:
            logical = variable.levels == ("FALSE", "TRUE")
            found[variable.node.name] = Column([False, True] if logical else variable.levels)
    if parts.least_squares and frame.design.intercept and not frame.roles.weights:
        for term in frame.design.terms:
            if term.codings == (None,) and isinstance(node := term.variables[0].node, Name):
                at = term.first_column
                found[node.name] = found[node.name]._replace(
                    mean=factor.shift[at] + factor.r[0, at] / factor.r[0, 0]
                )
    return found | ({OFFSET: Column()} if isinstance(parts.model.offset, Given) else {})


def named(
    option: str, given: Any, known: Sequence[str], whose: str = "that the model uses"
) -> list[str]:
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
                f"{option} names '{name}', which is not a column {whose}."
                f"{suggestion(str(name), known)} Name a column of the data: "
                f"{listing(known, 12, 'or')}."
            )
    return list(dict.fromkeys(names))


def held(at: Any, columns: Mapping[str, Column]) -> dict[str, list[Any]]:
    """The user's `at`, as a list of checked values for each column."""
    if not isinstance(at := {} if at is None else at, Mapping):
        raise LmkitError('at must be a dict of columns and values, such as {"age": [40, 60]}.')
    given = {
        name: at[name] if _is_sequence(at[name]) else [at[name]]
        for name in named("at", list(at), list(columns))
    }
    # A range holds no values yet and repeats none, so ranges alone show how large the grid must be.
    sizes = {
        name: len(values[: MOST_CELLS + 1] if isinstance(values, range) else values)
        for name, values in given.items()
    }
    least = math.prod(sizes[name] for name in given if isinstance(given[name], range))
    if max([least, *sizes.values()]) > MOST_CELLS:
        raise LmkitError(
            f"at gives {listing(name for name in sizes if sizes[name] > 1)} too many values: the "
            f"limit is {MOST_CELLS:,} combinations. Choose fewer."
        )
    found = {}
    for name, values in given.items():
        column, values = columns[name], list(values)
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


def _is_sequence(values: Any) -> bool:
    listlike = pd.api.types.is_list_like(values, allow_sets=False)
    return listlike and isinstance(values, Sized) and not isinstance(values, Mapping)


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
