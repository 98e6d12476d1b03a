"""Join a formula to its fitting data: learn, screen the rows, and settle the design."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lmkit.arrays import Array
from lmkit.data.columns import Factor, Logical, as_factor
from lmkit.data.misread import misreading
from lmkit.data.provenance import ReadWarning
from lmkit.data.sources import Source
from lmkit.data.table import Table
from lmkit.design.bars import expand_parts, updated_parts
from lmkit.design.blocks import NamedDesign
from lmkit.design.checks import check_roles, check_rows, checked_weights
from lmkit.design.columns import Variable, build_design, multiplier
from lmkit.design.frame import Frame, Roles
from lmkit.design.groups import plain
from lmkit.design.lags import spelt_singly, with_lags
from lmkit.design.layout import Layout
from lmkit.design.periods import Clock
from lmkit.design.screening import Screening, screen
from lmkit.design.study import PLAIN, Study
from lmkit.design.variables import Variables
from lmkit.errors import (
    DataError,
    FormulaError,
    LmkitError,
    LmkitWarning,
    check_choice,
    held_warnings,
    listing,
)
from lmkit.formula.environment import Environment
from lmkit.formula.functions.indicators import Indicators, cohort_remarks
from lmkit.formula.functions.table import makes_factor
from lmkit.formula.interpreter import Interpreter, Memory
from lmkit.formula.limits import WidthError, check_levels
from lmkit.formula.parsing.parser import parse_expression, parse_formula
from lmkit.formula.parsing.syntax import Call, Dot, Name, Node
from lmkit.formula.terms import Terms
from lmkit.formula.values import Matrix, Value, factor_column, gaps
from lmkit.settings import options

_SUBSET_FORM = '⟦subset⟧ must be true or false for each row, as in ⟦subset="cyl > 4"⟧.'
# A formula is first tried on a sample, if that is at most one row in so many.
_SAMPLED_STEP = 40
Describe = Callable[[Variables, Node, Array | None, list[LmkitWarning]], Variable]


@dataclass(frozen=True, eq=False)
class Inputs:
    """What every fitter is given, apart from its own options.

    If the rows are in a `source`, then `table` has its columns but no rows.

    Attributes:
        bars: What follows a bar in the formula, as `design/bars.py` says. If empty, it is "or".
        warnings: What there is to say of that reading.
        needed: The columns of the clusters and the panel, whose gaps drop rows.
    """

    formula: str
    table: Table
    weights: Any = None
    offset: Any = None
    subset: Any = None
    contrasts: Mapping[str, Any] = field(default_factory=dict)
    env: Environment = field(default_factory=Environment)
    missing: str = "omit"
    source: Source | None = None
    bars: str = ""
    warnings: tuple[LmkitWarning, ...] = ()
    study: Study = PLAIN
    needed: tuple[str, ...] = ()
    clock: Clock | None = None

    def lagged(self) -> Inputs:
        """With a column for each lag in the formula or the arguments, if there is a panel."""
        if not self.study.panel:
            return self
        formula = spelt_singly(self.formula, self.env)
        parsed, given = parse_formula(formula), (self.weights, self.offset, self.subset)
        nodes = [*filter(None, [parsed.left, parsed.right, parsed.instruments])]
        nodes += [parse_expression(text) for text in given if isinstance(text, str)]
        table = with_lags(self.table, self.study.panel, self.clock, nodes, self.env)
        return replace(self, formula=formula, table=table)


@dataclass(frozen=True, eq=False)
class BoundFormula:
    """A formula bound to its data.

    Attributes:
        outcome: The kind of thing that the response is: its value, perhaps on only one row.
        offset: The offset that was given as an argument, and not in the formula.
        read_warnings: What was warned of already, when the file was read.
    """

    inputs: Inputs
    terms: Terms
    frame: Frame
    outcome: Value
    offset: Node | None
    warnings: tuple[LmkitWarning, ...]
    read_warnings: tuple[str, ...] = ()

    @property
    def response(self) -> Node:
        """The left side of the formula."""
        assert self.terms.formula.left is not None
        return self.terms.formula.left

    @property
    def tied(self) -> list[str]:
        """The later designs that have the first one's terms, since the formula has no bar."""
        name, _, default = self.inputs.bars.partition(" ~ ")
        return [name] if default[:1] == "." and len(self.terms.formula.parts) == 1 else []

    def with_terms(self, labels: Iterable[str]) -> Terms:
        """The formula with these terms in place of those of its first part."""
        first = " + ".join([self.terms.spelt_with(labels), *(t.text for t in self.terms.random)])
        text = updated_parts(self.terms, first, (), self.inputs.bars) if self.inputs.bars else first
        return expand_parts(text, self.inputs.table.names, self.inputs.bars)


@dataclass(frozen=True, eq=False)
class Evaluated:
    """A formula's variables on one table, which may be only a chunk, and the rows that are used."""

    variables: Variables
    roles: Roles
    predictors: list[Node]
    screened: tuple[Node, ...]
    screening: Screening
    offset: Node | None

    def weights(self, allow_none: bool = True) -> Array | None:
        """The weights of those rows."""
        return checked_weights(self.variables, self.roles, self.screening.kept, allow_none)


def terms_of(inputs: Inputs) -> Terms:
    """Expand the formula, which must have a response."""
    check_choice("missing", inputs.missing, ("omit", "raise"))
    terms = expand_parts(inputs.formula, inputs.table.names, inputs.bars)
    if terms.formula.left is None:
        raise FormulaError(f'The formula has no response. Write "response {terms.formula.text}".')
    if found := [*inputs.warnings, *unnamed_terms(terms, inputs.table)]:
        return replace(terms, warnings=(*terms.warnings, *found))
    return terms


def unnamed_terms(terms: Terms, table: Table) -> list[LmkitWarning]:
    """A warning for each column without a name that a `.` has taken in."""
    right = terms.formula.right
    if not any(isinstance(node, Dot) for node in right.walk()):
        return []
    used = {terms.variables[at] for term in terms.terms for at in term}
    return [
        LmkitWarning(
            f"'.' takes in '{name}', a column that had no name and is probably the row numbers "
            f"that pandas and R write. Leave it out with . - {Name(name).text}, or add it by name "
            "if it is a predictor."
        )
        for name in table.unnamed
        if Name(name) in used and name not in right.names
    ]


def variables_of(terms: Terms, table: Table) -> tuple[list[Node], list[Node], list[str]]:
    """The predictors; and of what was subtracted, the expressions and the plain columns."""
    used = {at for term in terms.terms for at in term}
    predictors = [node for at, node in enumerate(terms.variables) if at in used]
    others = [node for at, node in enumerate(terms.variables) if at not in used]
    unused = [node.name for node in others if isinstance(node, Name) and node.name in table]
    computed = [node for node in others if not (isinstance(node, Name) and node.name in table)]
    computed += absorbed_by(terms)
    for other in terms.others.values():
        both = zip((predictors, computed, unused), variables_of(other, table))
        predictors, computed, unused = (list(dict.fromkeys([*a, *b])) for a, b in both)  # type: ignore[misc]
    return predictors, computed, unused


def absorbed_by(terms: Terms) -> list[Node]:
    """The variables that make the groups of absorbed and random effects."""
    groupings = (*terms.absorbed, *(term.grouping for term in terms.random))
    return list(dict.fromkeys(plain(node) for nodes in groupings for node in nodes))


def other_designs(terms: Terms, variables: Mapping[str, Variable]) -> dict[str, NamedDesign]:
    """The designs after the first, unshifted."""
    designs = {name: build_design(other, variables) for name, other in terms.others.items()}
    return {
        name: NamedDesign(Layout(design), np.zeros(design.width), terms.others[name].offsets)
        for name, design in designs.items()
    }


def evaluate(inputs: Inputs, terms: Terms, memory: Memory) -> Evaluated:
    """As in R, terms learn from every row of the table before any is left out."""
    variables = Variables(Interpreter(inputs.table, inputs.env, memory))
    response = terms.formula.left
    predictors, computed, unused = variables_of(terms, inputs.table)
    for node in filter(None, (response, *predictors, *computed)):
        variables.add(node)
    weights = variables.add_argument("weights", inputs.weights)
    offset = variables.add_argument("offset", inputs.offset)
    roles = Roles(response, weights, (*terms.offsets, *([offset] if offset else [])))
    offsets = (*roles.offsets, *(node for other in terms.others.values() for node in other.offsets))
    check_roles(variables, replace(roles, offsets=offsets))
    for node in offsets:  # mostly log(exposure), which every iteration would compute again
        variables.store(node, variables.value(node, slice(0, None)))
    screened = tuple({node.text: node for node in (*roles.nodes, *predictors, *computed)}.values())
    chosen, undecided = _chosen(variables, inputs.subset)
    if inputs.study.labelled and (
        labels := variables.add_argument("cluster", inputs.study.cluster)
    ):
        variables.store(labels, factor_column(variables.stored(labels)))
        screened += (labels,)
    unused += [name for name in inputs.needed if Name(name) not in screened and name not in unused]
    screening = screen(variables, screened, chosen, unused)
    if undecided:  # as in R, a row whose `subset` is missing counts as dropped for a missing value
        missing = screening.missing | {"<subset>": undecided}
        screening = replace(screening, dropped=screening.dropped + undecided, missing=missing)
    return Evaluated(variables, roles, predictors, screened, screening, offset)


def describe_used(
    variables: Variables, node: Node, kept: Array | None, warnings: list[LmkitWarning]
) -> Variable:
    """Say what kind of thing a predictor is, and store a factor under the levels that occur."""
    value = variables.add(node)
    if isinstance(value, Matrix):
        return Variable(node, value.suffixes)
    if not isinstance(value, Factor | Logical):
        return Variable(node)
    factor = as_factor(value)
    # As in R, a logical keeps both levels: if it never varies, it is aliased and no error.
    levels = factor.levels if isinstance(value, Logical) else factor.used_levels(kept)
    if len(levels) < 2:
        raise DataError(
            f"'{node.text}' has only the level {listing(levels)} in the rows that are used, and a "
            "factor needs two. Leave it out of the formula."
        )
    check_levels(node.text, len(levels))
    if factor.text and isinstance(node, Name) and (doubt := misreading(node.text, levels)):
        warnings.append(LmkitWarning(doubt))
    variables.store(node, factor if levels == factor.levels else factor.with_levels(levels))
    if isinstance(own := factor.contrast, Indicators):
        if isinstance(node, Call) and node.function == "sunab":
            known = variables.interpreter.memory.learnt[node.text][0]
            warnings += map(LmkitWarning, cohort_remarks(node.text, known)[1])
        fixed, times = own.references is not None, multiplier(own.times) if own.times else None
        coded = own.coding(levels, node.text) if fixed else "treatment"
        return Variable(node, ("",), levels, coded, stem=own.stem, fixed=fixed, times=times)
    default = "poly" if factor.ordered else "treatment"
    contrast = default if factor.contrast is None else factor.contrast
    return Variable(node, levels=levels, contrast=contrast)


def bind(
    inputs: Inputs,
    memory: Memory | None = None,
    terms: Terms | None = None,
    describe: Describe = describe_used,
) -> BoundFormula:
    """Settle the design on a table in memory, whose terms may have learnt already."""
    if terms is None:
        terms = terms_of(inputs := inputs.lagged())
    if not len(inputs.table):
        raise DataError("The table has no rows. Check how it was read or filtered.")
    memory = memory or Memory()
    if len(inputs.table) > options.max_columns:
        _refuse_identifiers(inputs, terms)
        _try_a_sample(inputs, terms)
    found = evaluate(inputs, terms, memory)
    memory.note_columns(inputs.table, inputs.table.provenance)
    variables, screening, response = found.variables, found.screening, found.roles.response
    assert response is not None
    check_rows(screening, inputs.missing)
    outcome = variables.add(response)
    if isinstance(outcome, Factor):
        used = outcome.with_levels(outcome.used_levels(screening.kept))
        outcome = variables.store(response, used)
    warnings = [*terms.warnings, *screening.warnings]
    if inputs.source is None:  # a stream's table is only a few of its rows
        warnings += _absent_values(variables, found.predictors)
    described = {
        node.text: describe(variables, node, screening.kept, warnings) for node in found.predictors
    }
    described = with_contrasts(described, inputs.contrasts)
    design = build_design(terms, described)
    found.weights(allow_none=False)
    layout, shift = Layout(design), np.zeros(design.width)
    frame = Frame(variables, found.roles, found.screened, screening, layout, shift)
    frame.designs = other_designs(terms, described)
    said = tuple(warnings), relevant(inputs.table.doubts, terms, memory)
    return BoundFormula(inputs, terms, frame.centred(), outcome, found.offset, *said)


def _absent_values(variables: Variables, nodes: Iterable[Node]) -> Iterator[LmkitWarning]:
    """A warning for each `i()` whose `ref` or `keep` names what is no level."""
    for node in nodes:
        value = variables.add(node)
        if not (isinstance(value, Factor) and isinstance(value.contrast, Indicators)):
            continue
        if absent := value.contrast.absent(value.levels):
            yield LmkitWarning(
                f"'{node.text}' names {listing(absent)}, which no row has. Check the spelling, or "
                "leave it out."
            )


def relevant(found: Sequence[ReadWarning], terms: Terms, memory: Memory) -> tuple[str, ...]:
    """The reader's warnings, less those that quote cells of columns which are not used."""
    names = (name for node in terms.variables for name in node.names)
    used = {name.casefold() for name in (*memory.kinds, *names)}
    return tuple(text for text, column in found if column is None or column.casefold() in used)


def _refuse_identifiers(inputs: Inputs, terms: Terms) -> None:
    """Count the levels of what looks like an ID before the far longer work of naming them."""
    table, suspects = inputs.table, {}
    for at in {at for term in terms.terms for at in term}:
        node = terms.variables[at]
        column = node.children[0] if makes_factor(node) else node
        if isinstance(column, Name) and table.is_mostly_distinct(column.name, text=column is node):
            suspects[at] = column.name
    left = terms.formula.left
    response = left.name if isinstance(left, Name) else ""
    label = response if response and table.is_mostly_distinct(response, text=True) else ""
    if not (suspects or label):
        return
    # Only the levels of the rows that are used count.
    others = (Name(suspects[at]) if at in suspects else v for at, v in enumerate(terms.variables))
    rest = tuple(term for term in terms.terms if suspects.keys().isdisjoint(term))
    bare = replace(terms, variables=tuple(others), terms=rest)
    bare = replace(bare, formula=replace(terms.formula, left=None)) if label else bare
    kept = evaluate(inputs, bare, Memory()).screening.kept
    for at, name in suspects.items():
        check_levels(terms.variables[at].text, table.count_distinct(name, kept))
    if label and (count := table.count_distinct(label, kept)) > options.max_columns:
        raise DataError(
            f"The response '{label}' is text or a factor, with {count:,} distinct values: "
            "too many for classes. If they are meant as numbers, convert the column."
        )


def _try_a_sample(inputs: Inputs, terms: Terms) -> None:
    """Refuse from a few rows a formula that is too wide, before its terms learn from them all."""
    step = len(inputs.table) // (2 * options.max_columns)
    simple = (
        isinstance(v, Name) or (makes_factor(v) and isinstance(v.children[0], Name))
        for v in terms.variables
    )
    arguments = inputs.weights, inputs.offset, inputs.subset
    beside = inputs.study.labelled or any(not isinstance(x, str | None) for x in arguments)
    if step < _SAMPLED_STEP or beside or inputs.env.functions or all(simple):
        return
    sample = inputs.table.take(slice(None, None, step))
    try:
        with held_warnings():
            bind(replace(inputs, table=sample), terms=terms)
    except WidthError as error:
        raise error.after(f"In a sample of {len(sample):,} rows: ") from None
    except LmkitError:  # the whole table may have what the sample lacks
        pass


def _chosen(variables: Variables, subset: Any) -> tuple[Array | None, int]:
    """The rows that `subset` selects, and how many it leaves undecided by being missing."""
    if hasattr(subset, "dtype") and subset.dtype.kind in "iu":
        raise DataError(f"{_SUBSET_FORM} Turn row numbers or 0 and 1 into booleans first.")
    node = variables.add_argument("subset", subset)
    if node is None:
        return None, 0
    value = variables.add(node)
    if not isinstance(value, Logical):
        raise DataError(_SUBSET_FORM)
    return value.values == 1, int(np.count_nonzero(gaps(value)))


def with_contrasts(
    variables: dict[str, Variable], contrasts: Mapping[str, Any]
) -> dict[str, Variable]:
    """Give factors the contrasts that the user chose for them."""
    result = dict(variables)
    for key, choice in contrasts.items():
        matches = factors_called(key, variables)
        if not matches:
            factors = [text for text, variable in variables.items() if variable.levels]
            raise FormulaError(
                f"contrasts names '{key}', which is not a factor of the model. "
                f"Its factors are: {listing(factors)}."
            )
        result |= {text: replace(variables[text], contrast=choice) for text in matches}
    return result


def factors_called(key: str, variables: Mapping[str, Variable]) -> list[str]:
    """The factors that a key means: the one so spelt, or else those made of that column."""
    factors = {text: v.node for text, v in variables.items() if v.levels and not v.fixed}
    try:
        spelt = parse_expression(str(key)).text
    except LmkitError:
        spelt = str(key)
    return [spelt] if spelt in factors else [t for t, n in factors.items() if n.names == (key,)]


def contrasts_for(model: BoundFormula, formula: str) -> dict[str, Any]:
    """The user's contrasts, less those of factors that another formula no longer has."""
    bars = (model.inputs.bars or "effects") * (len(parse_formula(formula).parts) == 2)
    terms = expand_parts(formula, model.inputs.table.names, model.inputs.bars or bars)
    used = {node.text for node in variables_of(terms, model.inputs.table)[0]}
    return {
        key: choice
        for key, choice in model.inputs.contrasts.items()
        if used.intersection(factors_called(key, model.frame.predictors))
    }
