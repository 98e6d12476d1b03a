"""One pass that finds the rows with a missing value, and refuses infinite ones."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array
from lmkit.data.columns import Factor, Logical
from lmkit.data.fold import fold
from lmkit.design.variables import Variables
from lmkit.errors import DataError, LmkitWarning, counted
from lmkit.formula.parsing.syntax import LAGS, Call, Constant, Name, Node
from lmkit.formula.values import gaps, unwrapped

_SPAN_ROWS = 256_000
# A prime, so that no cycle in the data lines up with the lanes.
_LANES = 1_021


@dataclass(frozen=True, eq=False)
class Screening:
    """Which rows are used.

    Attributes:
        kept: A mask over the table's rows, or None if all are used.
        used: How many are.
        dropped: How many of the chosen rows have a missing value.
        missing: How many of them each variable lacks, for those that lack any.
        undefined: In how many each expression is NaN though the columns behind it are not.
        checksum: Changes if the numbers or their order do, where the table is borrowed.
    """

    kept: Array | None
    used: int
    dropped: int
    missing: dict[str, int]
    undefined: dict[str, int]
    checksum: bytes = b""

    @property
    def warnings(self) -> tuple[LmkitWarning, ...]:
        """A warning for each expression that is undefined somewhere."""
        return tuple(
            LmkitWarning(
                f"'{text}' is undefined (NaN) in {counted(count, 'row')}, treated as missing. "
                "Check that the values suit it, as with the log of a negative number."
            )
            for text, count in self.undefined.items()
        )


def screen(
    variables: Variables, nodes: Sequence[Node], chosen: Array | None, unused: Sequence[str] = ()
) -> Screening:
    """Screen the rows of the mask `chosen`. Of the `unused` columns only the gaps matter."""
    length = len(variables.table)
    scan = _Scan(variables, nodes, chosen)
    spans = [slice(start, start + _SPAN_ROWS) for start in range(0, length or 1, _SPAN_ROWS)]
    checksum, counts, undefined, infinite = fold(scan.span, spans)
    missing = {node.text: int(count) for node, count in zip(nodes, counts) if count}
    for name in unused:
        if count := len(scan.drop(np.flatnonzero(variables.table.gaps(name)), slice(0, None))):
            missing[name] = count
    for node, rows in infinite:
        _refuse_infinite(variables, node, rows[scan.kept[rows]])
    nans = {node.text: int(count) for node, count in zip(nodes, undefined) if count}
    used = int(np.count_nonzero(scan.kept))
    dropped = (length if chosen is None else int(np.count_nonzero(chosen))) - used
    return Screening(None if used == length else scan.kept, used, dropped, missing, nans, checksum)


class _Scan:
    """Each span writes only to its own part of `kept`, so spans can run at once."""

    def __init__(self, variables: Variables, nodes: Sequence[Node], chosen: Array | None) -> None:
        self.variables = variables
        self.nodes = nodes
        self.chosen = chosen
        self.kept = np.ones(len(variables.table), dtype=bool) if chosen is None else chosen.copy()

    def span(self, rows: slice) -> tuple[bytes, Array, Array, list[tuple[Node, Array]]]:
        checksum = 0
        counts, undefined = np.zeros((2, len(self.nodes)), dtype=int)
        infinite = []
        for at, node in enumerate(self.nodes):
            value = self.variables.value(node, rows)
            if isinstance(value, Factor):
                if value.codes.min(initial=0) < 0:
                    counts[at] = len(self.drop(np.flatnonzero(gaps(value)), rows))
                continue
            # A finite sum vouches for every entry, at the cost of one read.
            array = unwrapped(value)
            # Logicals are copies, and become factors once they are screened.
            watched = self.variables.table.borrowed and not isinstance(value, Logical)
            sums = _lane_sums(array) if watched else array.sum()
            if watched:
                checksum = zlib.crc32(sums.astype(float).tobytes(), checksum)
            if np.isfinite(sums).all():
                continue
            spoilt = _spoilt_rows(array, sums) if watched else None
            doubted = array if spoilt is None else array[spoilt]
            if watched:
                checksum = zlib.crc32(_bit_sums(doubted).tobytes(), checksum)
            suspects = np.flatnonzero(~_finite_rows(doubted))
            suspects = suspects if spoilt is None else spoilt[suspects]
            missing = gaps(array[suspects])
            dropped = self.drop(suspects[missing], rows)
            counts[at], undefined[at] = len(dropped), self.undefined(node, dropped)
            infinite.append((node, rows.start + suspects[~missing]))
        return checksum.to_bytes(4), counts, undefined, infinite

    def drop(self, missing: Array, rows: slice) -> Array:
        """Drop these of the span's rows. Returns where those that were chosen lie in the table."""
        positions = rows.start + missing
        self.kept[positions] = False
        return positions if self.chosen is None else positions[self.chosen[positions]]

    def undefined(self, node: Node, missing: Array) -> int:
        """Count the rows that are NaN though the columns behind them are not."""
        if isinstance(node, Name) or not node.names or Constant("NA") in node.walk():
            return 0
        interpreter = self.variables.interpreter
        lags = [
            part.text for part in node.walk() if isinstance(part, Call) and part.function in LAGS
        ]
        for name in filter(interpreter.is_column, (*node.names, *lags)):
            missing = missing[~gaps(interpreter.evaluate(Name(name), missing))]
        return len(missing)


def _lane_sums(array: Array) -> Array:
    """Deal the rows into lanes and sum each. Unlike one sum, these change if rows are shuffled."""
    whole = len(array) - len(array) % _LANES
    lanes = array[:whole].reshape(-1, _LANES, *array.shape[1:]).sum(axis=0)
    lanes[: len(array) - whole] += array[whole:]
    return lanes


def _spoilt_rows(array: Array, sums: Array) -> Array | None:
    """The rows of the lanes whose sums are not finite; or None, for all, if those are many."""
    lanes = np.flatnonzero(~_finite_rows(sums))
    if len(lanes) > _LANES // 8:
        return None
    rows = (np.arange(0, len(array), _LANES)[:, None] + lanes).ravel()
    return rows[: np.searchsorted(rows, len(array))]


def _finite_rows(array: Array) -> Array:
    finite = np.isfinite(array)
    return finite if array.ndim == 1 else np.asarray(finite.all(axis=1))


def _bit_sums(array: Array) -> Array:
    """Sums of the numbers' bits, which a NaN does not swamp."""
    if array.itemsize > 8:  # long doubles have padding, which holds anything
        array = array.astype(float)
    return _lane_sums(array.view(f"i{array.itemsize}"))


def _refuse_infinite(variables: Variables, node: Node, rows: Array) -> None:
    if len(rows):
        computed = node.names and not isinstance(node, Name)
        cause = " The log of zero and division by zero do this." if computed else ""
        remedy = "drop them" if variables.interpreter.new else "leave them out with ⟦subset⟧"
        raise DataError(
            f"'{node.text}' is infinite in row {variables.table.index[rows[0]]}.{cause} "
            f"Correct such rows, or {remedy}."
        )
