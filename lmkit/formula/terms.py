"""Expand the right side of a formula into R's terms, with formulaic's term algebra."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.types import Factor, OrderedSet, Term

from lmkit.advice import NEEDS_MIXED
from lmkit.errors import FormulaError, LmkitWarning, warn
from lmkit.formula.functions.table import plain_name
from lmkit.formula.limits import check_width
from lmkit.formula.parsing.parser import Formula, parse_formula
from lmkit.formula.parsing.syntax import (
    LAGS,
    Brackets,
    Call,
    Chain,
    Constant,
    Dot,
    Lag,
    Name,
    Node,
    Number,
    String,
    Subscript,
    Unary,
    marked,
    rewritten,
)
from lmkit.settings import options

TermSet: TypeAlias = OrderedSet[Term]

_ALGEBRA = {
    operator.symbol: operator.to_terms
    for operator in DefaultOperatorResolver().operators
    if operator.arity == 2 and operator.symbol in ("*", "/", ":")
}
_TERM_OPERATORS = {"+", "-", "*", "/", ":", "^", "%in%"}
_PRODUCTS_PER_COLUMN = 60


class RandomTerm(NamedTuple):
    """`(columns | grouping)`, where the grouping is one variable or the crossing of several."""

    columns: Node
    grouping: tuple[Node, ...]
    correlated: bool = True

    @property
    def text(self) -> str:
        """The term as a formula has it."""
        grouping = ":".join(_bracketed(node) for node in self.grouping)
        return f"({self.columns.text} {'|' if self.correlated else '||'} {grouping})"


def _bracketed(node: Node) -> str:
    return f"({node.text})" if isinstance(node, Chain | Unary) else node.text


@dataclass(frozen=True)
class Terms:
    """A formula with its operators and `.` expanded.

    Attributes:
        variables: What the right side mentions, in order of first appearance. As in R this
            includes variables that were subtracted, whose gaps still drop rows.
        terms: For each term, the positions of its variables. Main effects come first.
        absorbed: For each absorbed term, its variables.
        others: The terms of the formula's other designs, by name. Among the "instruments" are
            the exogenous regressors. Each of the `random` terms has one for its columns.
    """

    formula: Formula
    variables: tuple[Node, ...]
    terms: tuple[tuple[int, ...], ...]
    offsets: tuple[Node, ...]
    intercept: bool
    warnings: tuple[LmkitWarning, ...] = ()
    absorbed: tuple[tuple[Node, ...], ...] = ()
    others: Mapping[str, Terms] = field(default_factory=dict)
    random: tuple[RandomTerm, ...] = ()

    @functools.cached_property
    def labels(self) -> tuple[str, ...]:
        """R's name for each term."""
        return tuple(":".join(self.variables[at].text for at in term) for term in self.terms)

    @functools.cached_property
    def spellings(self) -> dict[str, str]:
        """Text that reads back as each term. R's label for (x > 0):z has lost its brackets."""
        texts = list(map(_bracketed, self.variables))
        spelt = (":".join(texts[at] for at in term) for term in self.terms)
        return dict(zip(self.labels, spelt))

    def spelt_with(self, labels: Iterable[str]) -> str:
        """The text of this formula with these terms in place of its own."""
        spelt = (self.spellings.get(label, label) for label in labels)
        right = " + ".join([*spelt, *(offset.text for offset in self.offsets)]) or "1"
        left = f"{self.formula.left.text} " if self.formula.left else ""
        return f"{left}~ {right}{'' if self.intercept else ' - 1'}"


def expand(source: str, columns: tuple[str, ...], format_1: bool = False) -> Terms:
    """Read a formula and expand it, with `.` standing for the columns not in the response.

    `format_1` reads it as models of that format were fitted: `stats::offset()` is a plain term.
    """
    source = parse_formula(source).source
    return _expand(source, columns, format_1, options.max_columns, options.max_nesting)


@functools.lru_cache(maxsize=128)
def _expand(source: str, columns: tuple[str, ...], format_1: bool, *limits: int) -> Terms:
    """The limits are arguments only so that changing one misses the cache."""
    return _Expansion(parse_formula(source), columns).result(format_1)


def updated(old: Terms, change: str, columns: tuple[str, ...]) -> str:
    """Apply a change such as ". ~ . + x", where each `.` is that side of the old formula."""
    new = parse_formula(change)
    old_left = old.formula.left or Dot()
    old_right = parse_formula(old.spelt_with(old.labels)).right
    left = substituted(new.left or Dot(), old_left)
    right = substituted(new.right, Brackets(old_right))
    terms = expand(f"{left.text} ~ {right.text}", columns)
    warn(*terms.warnings)  # the text that is returned no longer shows their cause
    return terms.spelt_with(terms.labels)


def substituted(node: Node, old: Node, in_operation: bool = False) -> Node:
    """The expression with `old` in place of each dot."""
    match node:
        case Dot():
            return Brackets(old) if in_operation and isinstance(old, Chain | Unary) else old
        case Brackets(inner):
            return Brackets(substituted(inner, old))
        case Unary(operator, operand):
            return Unary(operator, substituted(operand, old, True))
        case Chain(operands):
            return replace(node, operands=tuple(substituted(o, old, True) for o in operands))
        case Call(_, arguments):
            tight = isinstance(node, Subscript)
            return replace(node, arguments=tuple(substituted(a, old, tight) for a in arguments))
    return node


class _Expansion:
    """One walk of the tree. formulaic sees each variable as its position, never as its text."""

    def __init__(self, formula: Formula, columns: tuple[str, ...]) -> None:
        self.formula = formula
        sides = filter(None, [formula.left, formula.right])
        calls = (node for side in sides for node in side.walk() if isinstance(node, Call))
        self.lags = {call.text for call in calls if call.function in LAGS}.intersection(columns)
        self.columns = [name for name in columns if name not in self.lags]
        self.variables: list[Node] = []
        self.positions: dict[str, int] = {}
        self.intercept = True
        self.warnings: list[LmkitWarning] = []
        self.products = 0

    def result(self, format_1: bool) -> Terms:
        name = str if format_1 else plain_name
        if self.formula.instruments:
            raise self.error(
                "A second ~ names instruments. Fit this with iv.", self.formula.instruments
            )
        found = self.terms(self.formula.right, True)
        ordered = sorted((self.members(term) for term in found), key=len)
        offsets = [
            at
            for at, node in enumerate(self.variables)
            if isinstance(node, Call) and name(node.function) == "offset"
        ]
        for at in offsets:
            if (at,) not in ordered:
                self.warn(
                    f"'{self.variables[at].text}' cannot be subtracted or crossed, so as in R it "
                    "is simply added. To have no offset, write the formula without it."
                )
        terms = [term for term in ordered if not any(at in term for at in offsets)]
        if (response := (self.response_position,)) in terms:
            terms.remove(response)
            text = self.variables[self.response_position].text
            self.warn(f"The response '{text}' is also on the right, and was dropped.")
        return Terms(
            self.formula,
            tuple(self.variables),
            tuple(terms),
            tuple(self.variables[at] for at in offsets),
            self.intercept,
            tuple(self.warnings),
        )

    @property
    def response_position(self) -> int:
        """Where the right side mentions the response, or -1."""
        return self.positions.get(self.formula.left.text, -1) if self.formula.left else -1

    def members(self, term: Term) -> tuple[int, ...]:
        """A term's variables in order of first appearance, which puts the response first."""
        response = self.response_position
        positions = (int(factor.expr) for factor in term.factors)
        return tuple(sorted(positions, key=lambda at: (at != response, at)))

    def error(self, message: str, node: Node) -> FormulaError:
        return marked(message, self.formula.source, node.start)

    def warn(self, message: str) -> None:
        self.warnings.append(LmkitWarning(message))

    def terms(self, node: Node, adding: bool) -> TermSet:
        """The terms of a node. Under a minus sign, 0 and 1 swap meanings."""
        match node:
            case Brackets(inner) | Unary("+", inner):
                return self.terms(inner, adding)
            case Unary("-", operand):
                self.terms(operand, not adding)
            case Number(0 | 1) | Constant("TRUE" | "FALSE"):
                self.intercept = (node.text in ("1", "TRUE")) == adding
            case Constant("NULL"):
                pass
            case Number() | Constant() | String():
                raise self.error(
                    f"{node.text} cannot be a term. Put arithmetic in I(), as in I(2 * x), "
                    "and an unusual name in `backticks`.",
                    node,
                )
            case Dot():
                response = self.formula.left.names if self.formula.left else ()
                others = [name for name in self.columns if name not in response]
                check_width(len(others), "'.'", "terms")
                return OrderedSet(self.variable(Name(name, start=node.start)) for name in others)
            case Chain(_, operators) if operators[0] in ("+", "-"):
                return self.sum(node, adding)
            case Chain((base, exponent), ("^",)):
                return self.power(node, self.terms(base, adding), exponent)
            case Chain(_, operators) if _TERM_OPERATORS.issuperset(operators):
                return self.product(node, adding)
            case Chain((Number() | Chain((Number(), *_)), *_), ("|" | "||", *_)):
                raise self.error(f"'({node.text})' is a random effect. {NEEDS_MIXED}", node)
            case _:
                return OrderedSet([self.variable(node)])
        return OrderedSet()

    def variable(self, node: Node) -> Term:
        position = self.positions.setdefault(node.text, len(self.variables))
        if position == len(self.variables):
            self.variables.append(rewritten(node, self.as_column) if self.lags else node)
        return Term([Factor(str(position))])

    def as_column(self, node: Node, among_terms: bool) -> Node:
        lagged = isinstance(node, Call) and node.text in self.lags
        return Lag(node.text, start=node.start) if lagged else node

    def sum(self, node: Chain, adding: bool) -> TermSet:
        # In place, where a union of sets for each + would be quadratic in the number of terms.
        found = dict.fromkeys(self.terms(node.operands[0], adding))
        for operator, operand in node.links:
            if operator == "+":
                found.update(dict.fromkeys(self.terms(operand, adding)))
                check_width(len(found), "The formula", "terms or more")
            else:
                for term in self.terms(operand, not adding):
                    found.pop(term, None)
        return OrderedSet(found)

    def product(self, node: Chain, adding: bool) -> TermSet:
        left = self.terms(node.operands[0], adding)
        if any(isinstance(operand, Number) for operand in node.operands):
            self.warn(f"'{node.text}' is not arithmetic in a formula. Write I({node.text}).")
        for operator, operand in node.links:
            right = self.terms(operand, adding)
            if not left:
                continue
            if operator == "%in%":  # each term on the left, crossed with all of the right at once
                operator, right = ":", OrderedSet([Term(f for t in right for f in t.factors)])
            left = self.combine(node, operator, left, right)
        return left

    def combine(self, node: Node, operator: str, left: TermSet, right: TermSet) -> TermSet:
        """Apply one of formulaic's operators a slice at a time, to stop soon after the limit."""
        found = dict.fromkeys(itertools.chain(left, right) if operator == "*" else ())
        slices = [left] if operator == "/" else [OrderedSet([term]) for term in left]
        for part in slices:
            found.update(dict.fromkeys(_ALGEBRA[operator](part, right)))
            check_width(len(found), f"'{node.text:.80}'", "terms or more")
            self.count_products(node, len(right))
        return OrderedSet(found)

    def count_products(self, node: Node, count: int) -> None:
        """Products can repeat one another for minutes without ever making too many terms."""
        self.products += count
        if self.products > _PRODUCTS_PER_COLUMN * options.max_columns:
            raise FormulaError(
                f"'{node.text:.80}' crosses more than {_PRODUCTS_PER_COLUMN} times "
                f"{options.max_columns:,} pairs of terms. Simplify it, "
                "or raise ⟦lmkit.options.max_columns⟧."
            )

    def power(self, node: Node, base: TermSet, exponent: Node) -> TermSet:
        if not isinstance(exponent, Number) or exponent.value < 1 or exponent.value % 1:
            raise self.error(
                "In a formula ^ crosses terms, and takes a whole number of 1 or more. "
                f"For a power, write I({node.text}).",
                exponent,
            )
        if len(base) == 1:
            self.warn(
                f"In a formula '{node.text}' crosses a term with itself, which changes nothing. "
                f"For the power, write I({node.text})."
            )
        order = min(int(exponent.value), len(base))
        main_effects = sum(len(term.factors) == 1 for term in base)
        count = sum(math.comb(main_effects, size) for size in range(1, min(order, 20) + 1))
        check_width(count, f"'{node.text:.80}'", "terms or more")
        crossed = base
        for _ in range(order - 1):
            crossed, before = self.combine(node, ":", base, crossed), crossed
            if list(crossed) == list(before):
                break
        return crossed
