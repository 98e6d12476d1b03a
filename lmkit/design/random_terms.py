"""lme4's terms in a formula: `(1 | g)`, `(x | g)`, `(x || g)`, `(1 | a/b)` and `(1 | a:b)`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from lmkit.errors import FormulaError, listing
from lmkit.formula.parsing.parser import Formula, parse_formula
from lmkit.formula.parsing.syntax import Brackets, Chain, Dot, Node, Unary
from lmkit.formula.terms import RandomTerm, Terms, expand, updated

# What a fitter declares that its bars mean, and what the name of each term's design starts with.
RANDOM = "random"
_BARS = ("|", "||")


def expand_random(source: str, columns: tuple[str, ...]) -> Terms:
    """The fixed terms, with the random ones and a design for the columns of each."""
    formula = parse_formula(source)
    fixed, random = _split(formula, [])
    grouped = {name for term in random for node in term.grouping for name in node.names}
    terms = expand(fixed, tuple(name for name in columns if name not in grouped))
    if strays := [node.text for node in terms.variables if _is_bar(node)]:
        raise FormulaError(
            f"'({strays[0]})' is crossed with another term. A random term is only added, as in "
            f'y ~ x + (1 | g). For R\'s "or", write I({strays[0]}).'
        )
    if not random:
        raise FormulaError(
            "The formula has no random effects. Add a term such as (1 | group), or use lm or glm."
        )
    others = {f"{RANDOM} {at}": _columns_of(term) for at, term in enumerate(random)}
    warnings = (*terms.warnings, *(each for other in others.values() for each in other.warnings))
    return replace(terms, formula=formula, random=random, others=others, warnings=warnings)


def updated_random(old: Terms, change: str, columns: tuple[str, ...]) -> str:
    """Apply a change such as ". ~ . + x - (1 | g)". The dot holds the random terms too."""
    new = parse_formula(change)
    fixed, random = _split(new, list(old.random) if Dot() in new.right.walk() else [])
    grouped = {name for term in random for node in term.grouping for name in node.names}
    text = updated(old, fixed, tuple(name for name in columns if name not in grouped))
    return " + ".join([text, *(term.text for term in random)])


def _is_bar(node: Node) -> bool:
    return isinstance(node, Chain) and node.operators[0] in _BARS


def _split(formula: Formula, random: list[RandomTerm]) -> tuple[str, tuple[RandomTerm, ...]]:
    """The formula's text without its random terms; and those, added to or taken from `random`."""
    if _is_bar(formula.right):
        raise FormulaError(
            f"A random term stands in brackets, as in y ~ x + (1 | g), and the bar in "
            f"'{formula.right.text}' has none. Mixed models absorb no factors."
        )
    fixed = []
    for sign, node in _addends(formula.right):
        bar = node.inner if isinstance(node, Brackets) else None
        if not (isinstance(bar, Chain) and _is_bar(bar)):
            fixed.append(f"{sign} {node.text}")
            continue
        for term in _terms_of(bar):
            if sign == "+":
                random += [] if term in random else [term]
            elif term in random:
                random.remove(term)
            else:
                known = listing(each.text for each in random) if random else "none"
                raise FormulaError(
                    f"'{term.text}' cannot be taken out, as it is not among the random terms: "
                    f"{known}. Spell it as it is there."
                )
    right = " ".join(fixed).removeprefix("+ ") or "1"
    return f"{formula.left.text if formula.left else ''} ~ {right}", tuple(random)


def _addends(node: Node) -> Iterator[tuple[str, Node]]:
    """The parts of a sum with their signs. Brackets are opened only to reach a random term."""
    match node:
        case Chain(operands, operators) if operators[0] in "+-":
            for sign, operand in zip(("+", *operators), operands):
                yield from _addends(operand) if sign == "+" else [(sign, operand)]
        case Unary("-", operand):
            yield "-", operand
        case Brackets(inner) if not _is_bar(inner) and any(
            isinstance(each, Brackets) and _is_bar(each.inner) for _, each in _addends(inner)
        ):
            yield from _addends(inner)
        case _:
            yield "+", node


def _terms_of(bar: Chain) -> list[RandomTerm]:
    """One for each grouping. As in lme4, a/b is b:a and then a."""
    if len(bar.operands) > 2 or Dot() in bar.walk():
        raise FormulaError(
            f"'({bar.text})' must have one bar and no dot, as in (1 + x | g). Name the columns, "
            "and give each grouping a term of its own."
        )
    columns, grouping = bar.operands
    terms = expand(f"~ {grouping.text}", ())
    groupings = [tuple(terms.variables[at] for at in term) for term in terms.terms]
    if not groupings or terms.offsets:
        raise FormulaError(f"In '({bar.text})', name the groups after the bar, as in (1 | g).")
    if any(isinstance(node, Chain) and "/" in node.operators for node in grouping.walk()):
        groupings = [nodes[::-1] for nodes in reversed(groupings)]
    return [RandomTerm(columns, nodes, bar.operators[0] == "|") for nodes in groupings]


def _columns_of(term: RandomTerm) -> Terms:
    terms = expand(f"~ {term.columns.text}", ())
    if terms.offsets or not (terms.intercept or terms.terms):
        raise FormulaError(
            f"'{term.text}' must have an intercept or a column before its bar, and no offset."
        )
    return terms
