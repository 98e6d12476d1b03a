"""Read text such as "firm + sector:year" as ways of clustering."""

from __future__ import annotations

import functools
from collections.abc import Container

from lmkit.errors import FormulaError, OptionError
from lmkit.formula.parsing.parser import parse_expression
from lmkit.formula.parsing.syntax import Brackets, Chain, Name, Node, Number

# Each subset of the ways takes a pass over the rows.
MOST_WAYS = 4


def ways_in(text: str, columns: Container[str] = ()) -> list[tuple[str, ...]]:
    """For each way, the columns or expressions whose combinations are its clusters.

    Text that has arithmetic of its own, such as "100 * firm + year", is one expression, unless
    it starts as only a formula does. A product of `columns` could be either, and is refused.
    """
    expression = text.strip().removeprefix("~").strip()
    try:
        node = parse_expression(expression)
    except FormulaError:  # it may be a column's name, and if not, evaluating it says what is wrong
        return [(expression,)]
    tilde = text.strip().startswith("~")
    ways = _ways(node, tilde or node.text.startswith("0 + "))
    products = (x for x in node.walk() if isinstance(x, Chain) and {*x.operators} == {"*"})
    bare = any(all(isinstance(x, Name | Chain | Brackets) for x in p.walk()) for p in products)
    doubtful = bare and all(name in columns for name in node.names) and _ways(node, True)
    if not ways and (doubtful or tilde):
        raise OptionError(
            f"⟦cluster⟧ has '{expression}', which may be a formula or arithmetic. Write a:b for a "
            "cluster of each pair, a + b for two ways, or I(a*b) for arithmetic."
        )
    return list(dict.fromkeys(ways)) or [(expression,)]


def named_ways(
    cluster: object, columns: Container[str], rows: Container[int]
) -> list[tuple[str, ...]]:
    """The ways in a text or a short list of texts. Labels for so many `rows` name none."""
    texts = [cluster] if isinstance(cluster, str) else cluster
    if not (isinstance(texts, list | tuple) and len(texts) <= MOST_WAYS):
        return []
    if not all(isinstance(x, str) for x in texts) or (texts is cluster and len(texts) in rows):
        return []
    ways = [way for x in texts for way in ([(x,)] if x in columns else ways_in(x, columns))]
    check_ways(len(ways))
    return ways


def check_ways(count: int) -> None:
    """Refuse too many ways."""
    if count > MOST_WAYS:
        raise OptionError(
            f"⟦cluster⟧ takes up to {MOST_WAYS} ways, not {count:,}. Leave out any that is nested "
            "in another."
        )


def _ways(node: Node, formula: bool) -> list[tuple[str, ...]]:
    """There are none if the node is arithmetic. In a formula, each variable is a way."""
    match node:
        case Brackets(inner):
            return _ways(inner, formula)
        case Chain((base, Number(power)), ("^",)) if power >= 1 and power % 1 == 0:
            ways = _ways(base, formula)
            return ways if formula or sum(map(len, ways)) > 1 else []
        case Chain(operands, operators) if {*operators} <= {":", "^"}:
            return functools.reduce(_crossed, [_ways(operand, formula) for operand in operands])
        case Chain(operands, operators) if {*operators} <= {*"+-*/", *["%in%"] * formula}:
            links = list(zip(("+", *operators), operands))
            if operators[0] in "+-":  # an intercept is no way
                links = [(sign, x) for sign, x in links if x.text not in ("0", "1", "-1", "+1")]
            parts = [_ways(x, formula) if formula or sign == "+" else [] for sign, x in links]
            return [way for part in parts for way in part] if all(parts) else []
        case Name(name):
            return [(name,)]
    return [(node.text,)] if node.names else []


def _crossed(first: list[tuple[str, ...]], second: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    check_ways(len(first) * len(second))
    return [one + two for one in first for two in second]
