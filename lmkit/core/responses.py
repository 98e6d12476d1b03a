"""Check that the response is of a kind, and in a range, that the model can fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array
from lmkit.data.columns import Factor
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block, Rows
from lmkit.errors import DataError, LmkitWarning, listing
from lmkit.families.distributions import is_whole
from lmkit.families.family import Family
from lmkit.formula.values import Matrix, Value


@dataclass(frozen=True)
class Tally:
    """In how many of the `rows` that have weight the response passes a test.

    Attributes:
        first: Where it first does, in words.
        largest: The largest response in any of the rows.
    """

    name: str
    rows: int
    count: int
    first: str
    largest: float

    @classmethod
    def of(cls, model: BoundFormula, *tests: Callable[[Array], Array]) -> tuple[Tally, ...]:
        """One for each test, from one pass."""

        def tally(block: Block, test: Callable[[Array], Array]) -> Tally:
            y, counts = block.response, block.prior > 0
            found = np.flatnonzero(test(y) & counts)
            first = f"{y[found[0]]:g} in row {block.label(int(found[0]))}" if len(found) else ""
            largest = float(y.max(initial=-np.inf, where=counts))
            return cls(model.response.text, int(counts.sum()), len(found), first, largest)

        return model.frame.fold(lambda block: tuple(tally(block, test) for test in tests))

    def __add__(self, other: Tally) -> Tally:
        sums = self.rows + other.rows, self.count + other.count
        return Tally(self.name, *sums, self.first or other.first, max(self.largest, other.largest))

    def said(self, what: str) -> str:
        """A sentence for an error."""
        return (
            f"'{self.name}' {what} in {self.count:,} of {self.rows:,} rows, such as {self.first}."
        )


def require_numbers(model: BoundFormula) -> None:
    """Refuse a response that is text or has several columns."""
    require_numeric_response(model.outcome, model.response.text)


def require_numeric_response(outcome: Value, name: str) -> None:
    """The same, given the response's value."""
    if isinstance(outcome, Factor):
        raise DataError(
            f"The response '{name}' is text or a factor, with levels {listing(outcome.levels, 4)}, "
            'but this model needs numbers. For two classes use ⟦glm(family="binomial")⟧; if the '
            "values are meant as numbers, convert the column."
        )
    if isinstance(outcome, Matrix):
        raise DataError(
            f"The response '{name}' has several columns. Fit a model to each; or, for successes "
            'and failures, use ⟦glm(family="binomial")⟧.'
        )


def check_for_family(model: BoundFormula, family: Family) -> list[LmkitWarning]:
    """Refuse a response outside the family's domain, and warn of counts that are not whole."""
    outcome, name = model.outcome, model.response.text
    if not family.binomial:
        require_numbers(model)
    elif isinstance(outcome, Factor) and len(outcome.levels) != 2:
        raise DataError(
            f"A binomial response needs two classes, but '{name}' has {listing(outcome.levels)}. "
            f'Say which is the event, as in I({name} == "{outcome.levels[-1]}").'
        )
    elif isinstance(outcome, Matrix) and len(outcome.suffixes) != 2:
        raise DataError(f"The response '{name}' must have two columns: successes and failures.")
    elif isinstance(outcome, Matrix) and not model.frame.fold(lambda b: int(b.response.any())):
        raise DataError(f"'{name}' has no trials in any row. Check the counts.")
    if not check_values(model.frame, family, name) or family.free_dispersion:
        return []
    if family.binomial:
        problem = "successes that are not whole numbers. Give the numbers of trials as weights"
        return [LmkitWarning(f"'{name}' and its weights make {problem}, or use quasibinomial.")]
    return [LmkitWarning(f"'{name}' has counts that are not whole numbers. Use quasipoisson.")]


def check_values(rows: Rows, family: Family, name: str) -> bool:
    """Refuse values outside the domain. Returns whether any count is not a whole number."""

    def summarise(block: Block) -> int:
        y, weights, trials = family.outcomes(block.response, block.weights)
        valid = (
            family.distribution.allows(y) if trials is None else (block.response >= 0).all(axis=1)
        )
        if block.weights is not None:
            valid |= block.weights == 0
        if not valid.all():
            raise _out_of_range(block, int(np.argmin(valid)), family, name)
        counts = y if weights is None else y * (weights if family.binomial else weights > 0)
        counts = counts if trials is None else block.response
        whole = (counts == np.rint(counts)).all() or is_whole(
            counts, 1e-3 if family.binomial else 1e-7
        ).all()
        return int(not whole)

    return bool(rows.fold(summarise))


def _out_of_range(block: Block, row: int, family: Family, name: str) -> DataError:
    value, place = block.response[row], f"in row {block.label(row)}"
    if np.ndim(value):
        return DataError(f"'{name}' has a negative count {place}. Give successes, then failures.")
    remedy = "Correct it, or choose another family."
    if value == 0 and family.variance:
        remedy = 'Its deviance is infinite at zero. Use ⟦family="tweedie"⟧, with a power under 2.'
    if family.binomial:
        remedy = (
            "Code the classes as 0 and 1, wrap it in factor(), or use cbind(successes, failures)."
        )
    return DataError(
        f"The response of the {family.name} family must be {family.distribution.domain}, "
        f"but '{name}' is {value:g} {place}. {remedy}"
    )
