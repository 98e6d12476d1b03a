"""The columns of the model matrix: their names, their order, and how factors are coded."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from lmkit.formula.contrasts import Coding, coding, dummies
from lmkit.formula.limits import FEWER_LEVELS, check_width
from lmkit.formula.parsing.syntax import Brackets, Chain, Node, Number
from lmkit.formula.terms import Terms

INTERCEPT = "(Intercept)"


@dataclass(frozen=True, eq=False)
class Variable:
    """One of the things that a term multiplies.

    Attributes:
        suffixes: For numbers, what each of their columns adds to the name.
        levels: For a factor, the levels that were fitted. Numbers have none.
        contrast: For a factor, the name of a kind of contrast, or the user's matrix.
        smooth: For a smooth, mgcv's name for it, which its columns bear.
        stem: What the names of its columns start with, if not its text.
        fixed: Whether a factor keeps its `contrast` in every term, as that of `i()` does.
        times: A number that multiplies the factor's columns, as in `i(f, x)`.
    """

    node: Node
    suffixes: tuple[str, ...] = ("",)
    levels: tuple[str, ...] = ()
    contrast: Any = None
    smooth: str = ""
    stem: str = ""
    fixed: bool = False
    times: Variable | None = None

    @cached_property
    def contrasts(self) -> Coding:
        """The factor's coding wherever the model also holds its margin."""
        return coding(self.contrast, self.levels, self.node.text)


@dataclass(frozen=True, eq=False)
class Term:
    """A product of variables, each with its coding if it is a factor."""

    label: str
    variables: tuple[Variable, ...]
    codings: tuple[Coding | None, ...]
    first_column: int

    @cached_property
    def suffixes(self) -> list[tuple[str, ...]]:
        """For each variable, the suffixes of the columns that it brings."""
        return [(c or v).suffixes for v, c in zip(self.variables, self.codings)]

    @cached_property
    def columns(self) -> range:
        """Where the term lies in the model matrix."""
        return range(self.first_column, self.first_column + math.prod(map(len, self.suffixes)))

    @cached_property
    def members(self) -> frozenset[str]:
        """The text of its variables, which identifies the term in any formula."""
        inner = {variable.times for variable in self.variables}
        return frozenset(v.node.text for v in self.variables if v not in inner)

    def names(self) -> Iterator[str]:
        """R's name for each column. The first variable varies fastest."""
        stems = (v.smooth or v.stem or v.node.text for v in self.variables)
        pieces = [[stem + suffix for suffix in each] for stem, each in zip(stems, self.suffixes)]
        return (":".join(reversed(parts)) for parts in itertools.product(*reversed(pieces)))


@dataclass(frozen=True, eq=False)
class Design:
    """A description of the model matrix, which holds no rows. An intercept is column 0.

    Attributes:
        absorbs: Whether absorbed effects hold the constant. Factors are then coded as with an
            intercept, and it has no column.
    """

    intercept: bool
    terms: tuple[Term, ...]
    absorbs: bool = False

    @property
    def constant(self) -> bool:
        """Whether the model has a constant, in an intercept or in absorbed effects."""
        return self.intercept or self.absorbs

    @cached_property
    def names(self) -> tuple[str, ...]:
        """R's name for each column."""
        names = (name for term in self.terms for name in term.names())
        return (INTERCEPT, *names) if self.intercept else tuple(names)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """The variables that the terms use, by their text."""
        return {v.node.text: v for term in self.terms for v in term.variables}

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.names)


def multiplier(node: Node) -> Variable:
    """The `times` of a factor. It is a variable of its own, and a number even if it is logical."""
    return Variable(Chain((Number(1.0), Brackets(node)), ("*",)), stem=node.text)


def build_design(terms: Terms, variables: Mapping[str, Variable]) -> Design:
    """Lay out the terms, given what kind of thing each of their variables turned out to be."""
    members = [[variables[terms.variables[at].text] for at in term] for term in terms.terms]
    whole = _takes_dummies(members, terms.intercept)
    check_widths(terms, members, whole)
    intercept = terms.intercept and not terms.absorbed
    built, column = [], int(intercept)
    # As in mgcv, smooths come after the other terms.
    laid_out = sorted(zip(terms.labels, members, whole), key=lambda each: bool(each[1][0].smooth))
    for label, term, flags in laid_out:
        codings: dict[Variable, Coding | None] = {}
        for v, full in zip(term, flags):
            codings[v] = None if not v.levels else dummies(v.levels) if full else v.contrasts
            codings |= {v.times: None} if v.times else {}
        built.append(Term(label, tuple(codings), tuple(codings.values()), column))
        column = built[-1].columns.stop
    return Design(intercept, tuple(built), bool(terms.absorbed))


def _takes_dummies(terms: Sequence[Sequence[Variable]], intercept: bool) -> list[list[bool]]:
    """R's rule of marginality, for each variable of each term.

    A factor gets contrasts if what is left of the term without it lies within an earlier term,
    and otherwise a dummy for every level. With no intercept, the first factor gets dummies too.
    """
    earlier: dict[Variable, set[int]] = defaultdict(set)
    result, needs_constant = [], not intercept
    for position, term in enumerate(terms):
        flags = []
        for variable in term:
            others = [earlier[other] for other in term if other is not variable]
            covered = not others or bool(set.intersection(*others))
            free = bool(variable.levels) and not variable.fixed
            flags.append(free and (needs_constant or not covered))
            needs_constant = needs_constant and not free
        result.append(flags)
        for variable in term:
            earlier[variable].add(position)
    return result


def check_widths(
    terms: Terms, members: Sequence[Sequence[Variable]], whole: Sequence[Sequence[bool]]
) -> None:
    """Count columns before any coding is built: an ID's would be as large as the table squared."""

    def width(variable: Variable, full: bool) -> int:
        return len(variable.levels) - (not full) if variable.levels else len(variable.suffixes)

    widths = [math.prod(map(width, term, flags)) for term, flags in zip(members, whole)]
    if widths:
        widest = widths.index(max(widths))
        label = terms.labels[widest]
        has_factor = any(variable.levels for variable in members[widest])
        remedy = FEWER_LEVELS if has_factor else "Simplify it"
        check_width(widths[widest], f"The term '{label}'", remedy=remedy)
        check_width(sum(widths), f"The formula, whose widest term is '{label}',")
