"""Read text such as "firm + sector:year" as ways of clustering."""

from __future__ import annotations

import functools

from lmkit.errors import FormulaError, OptionError
from lmkit.formula.parsing.parser import parse_expression
from lmkit.formula.parsing.syntax import Brackets, Chain, Name, Node

# Each subset of the ways takes a pass over the rows.
MOST_WAYS = 4


def ways_in(text: str) -> list[tuple[str, ...]]:
    """For each way, the columns or expressions whose combinations are its clusters.

    Text that has arithmetic of its own, such as "100 * firm + year", is one expression.
    """
    expression = text.strip().removeprefix("~").strip()
    try:
        ways = _ways(parse_expression(expression))
    except FormulaError:  # it may be a column's name, and if not, evaluating it says what is wrong
        ways = []
    return ways or [(expression,)]


def check_ways(count: int) -> None:
    """Refuse too many ways."""
    if count > MOST_WAYS:
        raise OptionError(
            f"⟦cluster⟧ takes up to {MOST_WAYS} ways, not {count:,}. Leave out any that is nested "
            "in another."
        )


def _ways(node: Node) -> list[tuple[str, ...]]:
    """There are none if the node is arithmetic."""
    match node:
        case Brackets(inner):
            return _ways(inner)
        case Chain(operands, operators) if {*operators} <= {"+", ":", "^"}:
            parts = [_ways(operand) for operand in operands]
            if not all(parts):
                return []
            if operators[0] == "+":
                return [way for part in parts for way in part]
            return functools.reduce(_crossed, parts)
        case Chain(_, operators) if {*operators} & {"-", "*", "/"}:
            return []
        case Name(name):
            return [(name,)]
    return [(node.text,)] if node.names else []


def _crossed(first: list[tuple[str, ...]], second: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    check_ways(len(first) * len(second))
    return [one + two for one in first for two in second]
