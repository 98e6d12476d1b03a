"""Formulas in parts: `y ~ x | firm + year`, `y ~ w | firm | x ~ z` and `y ~ x + w | z + w`.

Each fitter declares what follows a bar: "effects" to absorb, "instruments", the groups of "random"
effects, or another design. That is declared by its name and its terms when there is no bar, as
"precision ~ 1" or "zero ~ .", where the dot is the first part. `CONSTANT` at the end adds a linear
predictor that no term enters.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lmkit.advice import NEEDS_MIXED
from lmkit.data.columns import Logical
from lmkit.data.table import Table
from lmkit.design.groups import Slope
from lmkit.design.random_terms import RANDOM, expand_random, updated_random
from lmkit.errors import FormulaError, LmkitError, LmkitWarning, held_warnings
from lmkit.formula.environment import Environment
from lmkit.formula.interpreter import Interpreter, Memory, UnknownNameError
from lmkit.formula.parsing.parser import COMPARISONS, Formula, parse_formula
from lmkit.formula.parsing.syntax import (
    Brackets,
    Call,
    Chain,
    Dot,
    Name,
    Node,
    Number,
    Subscript,
    Unary,
    rewritten,
)
from lmkit.formula.terms import Terms, expand, substituted, updated

IV_FORMS = '"y ~ w | x ~ z", "y ~ w | firm | x ~ z" or "y ~ x + w | z + w"'
CONSTANT_DESIGN = "constant"
CONSTANT = f"; {CONSTANT_DESIGN}"


class Sections(NamedTuple):
    """The right side of a formula, cut at its bars."""

    slopes: Node
    absorbed: Node | None = None
    endogenous: Node | None = None
    second: Node | None = None


def sections_of(formula: Formula, bars: str) -> Sections:
    """The `second` design is the instruments, or that which `bars` declares."""
    first, *rest = formula.parts
    if formula.instruments and len(rest) <= 2:
        return Sections(first, rest[0] if rest[1:] else None, rest[-1], formula.instruments)
    if len(rest) > 1:
        forms = {"instruments": IV_FORMS, "effects": 'the factors as a sum: "y ~ x | a + b"'}
        raise FormulaError(f"The formula has too many bars. Write {forms.get(bars, 'only one')}.")
    if bars == "effects":
        return Sections(first, *rest)
    if rest or bars == "instruments":
        return Sections(first, None, None, *rest)
    return Sections(first, second=substituted(parse_formula(bars).right, Brackets(first)))


def expand_parts(source: str, columns: tuple[str, ...], bars: str, format_1: bool = False) -> Terms:
    """The terms of the slopes, with those of the other parts. With no `bars`, a bar is "or"."""
    if bars.endswith(CONSTANT):
        found = expand_parts(source, columns, bars.removesuffix(CONSTANT))
        return replace(found, others={**found.others, CONSTANT_DESIGN: expand("~ 1", ())})
    if not bars:
        return expand(source, columns, format_1)
    if bars == RANDOM:
        return expand_random(source, columns)
    formula = parse_formula(source)
    slopes, absorbed, endogenous, second = sections_of(formula, bars)
    later = list(filter(None, [absorbed, endogenous, endogenous and second]))
    if dotted := [node for node in later if Dot() in node.walk()]:
        raise FormulaError(f"'.' cannot stand in '{dotted[0].text}'. Name the columns.")
    free = tuple(name for name in columns if all(name not in node.names for node in later))
    effects = _effects(absorbed) if absorbed else ()

    def terms(*nodes: Node | None) -> Terms:
        right = " + ".join(f"({node.text})" for node in nodes if node)
        found = expand(f"{formula.left.text if formula.left else ''} ~ {right}", free)
        return replace(found, intercept=True, absorbed=effects) if effects else found

    mean = replace(terms(endogenous, slopes), formula=formula)
    if second is None:
        return mean
    if bars != "instruments":
        other = terms(second)
        others = {bars.partition(" ~")[0]: other}
        return replace(mean, others=others, warnings=(*mean.warnings, *other.warnings))
    if endogenous is None:  # as in AER, a dot stands for the regressors
        return replace(mean, others={bars: terms(substituted(second, Brackets(slopes)))})
    exogenous = terms(slopes, second)
    known = {frozenset(exogenous.variables[at] for at in term) for term in exogenous.terms}
    inner = terms(endogenous)
    for label, term in zip(inner.labels, inner.terms):
        if frozenset(inner.variables[at] for at in term) in known:
            raise FormulaError(
                f"'{label}' is endogenous, so it cannot also be a control or an instrument. "
                "Name it only before the second ~."
            )
    return replace(mean, others={bars: exogenous})


def _effects(node: Node) -> tuple[tuple[Node, ...], ...]:
    """Each term's factors. `id[t]` gives two terms, of which the second ends in its `Slope`."""
    slopes: list[tuple[Node, ...]] = []
    alone: dict[frozenset[Node], str] = {}

    def without_slopes(part: Node) -> Node:
        if isinstance(part, Chain) and {*part.operators} == {"+"}:
            return replace(part, operands=tuple(map(without_slopes, part.operands)))
        *crossed, last = _crossed(part)
        if not _has_slopes(last):
            return part
        base, *within = last.children
        if any(map(_has_slopes, last.children)):
            raise FormulaError(f"In '{last.text}', name columns in the brackets, as in firm[year].")
        factors = *crossed, *_crossed(base)
        term = Chain(factors, (":",) * (len(factors) - 1)) if factors[1:] else factors[0]
        match within:
            case [Call("c", listed)]:  # fixest's id[[t]], a slope with no effect of its own
                slopes.extend((*factors, Slope(each)) for each in listed)
                alone[frozenset(factors)] = term.text
                return Number(1.0)
        slopes.extend((*factors, Slope(each)) for each in within)
        return term

    node = without_slopes(rewritten(node, _with_colons))
    if any(map(_has_slopes, node.walk())):
        raise FormulaError(
            f"In '{node.text}', a slope in each group must be a term of its own, such as "
            "firm[year] or firm^plant[year]."
        )
    terms = expand(f"~ {node.text}", ())
    if terms.offsets:
        raise FormulaError(f"'{terms.offsets[0].text}' cannot be absorbed. Put it before the bar.")
    # Expansion orders a term's variables by their first use. One that is spelt out keeps its own.
    crossings = [_crossed(part) for part in node.walk() if isinstance(part, Chain)]
    spelt = {frozenset(nodes): tuple(dict.fromkeys(nodes)) for nodes in crossings}
    found = [tuple(terms.variables[at] for at in term) for term in terms.terms]
    for text in (alone[factors] for factors in alone.keys() - map(frozenset, found)):
        raise FormulaError(
            f"Slopes in '{text}' are absorbed only beside its effects. Use single brackets for "
            "both; or for slopes alone, put a term such as factor(firm):year before the bar."
        )
    return *(spelt.get(frozenset(nodes), nodes) for nodes in found), *dict.fromkeys(slopes)


def _has_slopes(node: Node) -> bool:
    """Whether it is like id[t], and not a column of a matrix, X[, 1]."""
    return isinstance(node, Subscript) and all(each.names for each in node.arguments)


def _with_colons(part: Node, among_terms: bool) -> Node:
    """a^b is fixest's a:b."""
    power = among_terms and isinstance(part, Chain) and part.operators == ("^",)
    return Chain(part.children, (":",)) if power and part.children[1].names else part


def _crossed(node: Node) -> tuple[Node, ...]:
    """The factors of a:b:c, however it is bracketed."""
    if isinstance(node, Brackets):
        return _crossed(node.inner)
    crossing = isinstance(node, Chain) and {*node.operators} == {":"}
    return tuple(x for each in node.children for x in _crossed(each)) if crossing else (node,)


def may_be_or(formula: Formula) -> bool:
    """Whether each side of the bars is one variable, and not an expression in terms."""
    operators = ("+", "-", "*", "/", ":", "^")
    return not formula.instruments and not any(
        isinstance(node, Number)
        or Dot() in node.walk()
        or (node is formula.parts[-1] and _has_slopes(node))
        or (isinstance(node, Chain) and node.operators[0] in operators)
        for node in formula.parts
    )


def non_logical(formula: Formula, table: Table, env: Environment) -> tuple[int, int]:
    """How many sides of the bars are not logical, and how many of those are not 0 and 1 either."""
    interpreter, numeric = Interpreter(table, env, Memory()), 0
    for node in formula.parts:
        try:
            with held_warnings():
                value = interpreter.evaluate(node)
        except UnknownNameError:
            raise
        except LmkitError:  # these may be too few rows; any true fault is raised in fitting
            return numeric, 1
        if isinstance(value, Logical | bool):
            continue
        numeric += 1
        plain = isinstance(value, np.ndarray)
        if not (plain and ((value == 0) | (value == 1) | np.isnan(value)).all()):
            return numeric, 1
    return numeric, 0


def ambiguous(formula: Formula) -> LmkitWarning:
    """The warning for a bar between columns of 0 and 1."""
    *first, last = (node.text for node in formula.parts)
    return LmkitWarning(
        f"Each side of the bar in '{formula.right.text}' holds only 0 and 1, so it was read as "
        f'"or". Write I({formula.right.text}) for that, or {first[0]} | factor({last}) to '
        f"absorb '{last}'."
    )


def like_random_effects(terms: Terms, kinds: Mapping[str, str]) -> list[LmkitWarning]:
    """A warning for each term `(x | g)` whose g could be a group. `kinds` are the columns'."""
    # A bar outside brackets has been judged already.
    judged = terms.formula.right if len(terms.formula.parts) > 1 else None
    return [
        LmkitWarning(
            f"This model has no random effects, so as in R's lm '({node.text})' was read as "
            f'"or", which is better written I({node.text}). {NEEDS_MIXED}'
        )
        for node in terms.variables
        if isinstance(node, Chain) and node.operators[0] in ("|", "||") and node != judged
        if not _is_logical(node.operands[-1], kinds)
    ]


def _is_logical(node: Node, kinds: Mapping[str, str]) -> bool:
    match node:
        case Name(name):
            return kinds.get(name) == "logicals"
        case Brackets(inner) | Call("I", (inner,)):
            return _is_logical(inner, kinds)
        case Chain(_, operators):
            return operators[-1] in (*COMPARISONS, "%in%", "&", "&&", "|", "||")
        case Unary("!") | Call("is.na" | "grepl" | "xor" | "as.logical"):
            return True
    return False


def updated_parts(old: Terms, change: str, columns: tuple[str, ...], bars: str) -> str:
    """Apply a change part by part. Parts that it does not mention stay as they are."""
    if bars == RANDOM:
        return updated_random(old, change, columns)
    new, bars = parse_formula(change), bars.removesuffix(CONSTANT)
    if not bars and (len(new.parts) == 1 or (may_be_or(new) and len(old.formula.parts) > 1)):
        return updated(old, change, columns)
    if not bars and len(new.parts) > 2 and may_be_or(new):
        return updated(old, change, columns)
    before = sections_of(old.formula, bars) if bars else Sections(old.formula.right)
    kind = "instruments" if before.second and not before.endogenous else "effects"
    after = sections_of(new, kind)
    if "~" in bars and len(old.formula.parts) == len(new.parts) == 1:
        return updated(old, change, columns)
    left = f"{new.left.text if new.left else '.'} ~ {after.slopes.text}"
    if before.endogenous:
        assert old.formula.left
        named = {name for node in before[1:] if node for name in node.names}
        others = tuple(name for name in columns if name not in named)
        old = expand(f"{old.formula.left.text} ~ {before.slopes.text}", others)
    texts = [updated(old, left, columns)]
    marks = "|", "|", "~" if before.endogenous or after.endogenous else "|"
    for was, now, mark in zip(before[1:], after[1:], marks):
        node = was if now is None else substituted(now, Brackets(was or Number(1.0)))
        if node is None:
            continue
        if now and Dot() in now.walk():
            terms = expand(f"~ {rewritten(node, _with_colons).text}", ())
            text = terms.spelt_with(terms.labels).removeprefix("~ ")
        else:
            text = node.text
        texts += [] if text in ("0", "1") and "~" not in bars else [mark, text]
    return " ".join(texts)
