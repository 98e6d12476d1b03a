"""A block's rows as they would be if some columns of the data had other values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.chunks import Chunk
from lmkit.data.kinds import take
from lmkit.data.table import Table
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.design.groups import plain
from lmkit.errors import DataError, listing
from lmkit.formula.interpreter import Interpreter
from lmkit.formula.parsing.syntax import Node
from lmkit.formula.values import factor_column, unwrapped


def interpreter_with(
    frame: Frame, block: Block, changes: Mapping[str, Any], nodes: Sequence[Node], spread: bool
) -> Interpreter:
    """Evaluates some expressions on a block's rows, with each changed column set to one value.

    If they read no other column then one row stands for all, unless it is to be `spread`.
    """
    fitted, table = frame.variables.interpreter, frame.variables.table
    names = {name for node in nodes for name in node.names if fitted.is_column(name)}
    columns = {name: take(table.column(name), block.selector) for name in names - changes.keys()}
    index = pd.RangeIndex(block.count if columns or spread else 1)
    changed = Table(pd.DataFrame(dict(changes), index))
    chunk = Chunk(columns | {name: changed.column(name) for name in changes}, index)
    return Interpreter(chunk, fitted.env, fitted.memory, new=True)


def changed(frame: Frame, block: Block, changes: Mapping[str, Any]) -> Block:
    """The same rows, once each of some columns has one value."""
    designs = frame.predicting.values()
    levels = {v.node: v.levels for each in designs for v in each.layout.design.variables.values()}
    levels |= {node: () for each in designs for node in each.offsets}
    nodes = [node for node in levels if changes.keys() & node.names]
    groups = [t for t in frame.groups.terms if any(changes.keys() & n.names for n in t.nodes)]
    read = [*nodes, *(node for term in groups for node in term.nodes)]
    evaluate = interpreter_with(frame, block, changes, read, spread=False).evaluate

    def coded(text: str, codes: Array) -> Array:
        if (codes < 0).any():
            raise DataError(
                f"With {listing(changes)} so changed, '{text}' takes a level that the model has "
                "not seen. Choose other values."
            )
        return codes

    found = {}
    for node in nodes:
        if levels[node]:
            values = coded(node.text, factor_column(evaluate(node)).positions_in(levels[node]))
        else:
            values = np.asarray(unwrapped(evaluate(node)), float)
        found[node.text] = values[:, 0] if values.shape[1:] == (1,) else values
    for term in groups:
        places = term.places([factor_column(evaluate(plain(node))) for node in term.nodes])
        found[term.node.text] = coded(term.label, term.codes(places))
    whole = {text: np.broadcast_to(v, (block.count, *v.shape[1:])) for text, v in found.items()}
    return block_with(frame, block, whole) if whole else block


def block_with(frame: Frame, block: Block, variables: Mapping[str, Array]) -> Block:
    """The same rows, with other values for some variables."""

    def read(node: Any) -> Array:
        return variables[node.text] if node.text in variables else block.read(node)

    offsets = frame.roles.offsets
    offset = sum(map(read, offsets), np.zeros(block.count)) if offsets else None
    return replace(block, read=read, offset=offset, runs=None, _values={}, _dense=None, _cells={})
