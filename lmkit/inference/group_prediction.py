"""A mixed model's predictions: for the population, for a known group, or for a new one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from lmkit.core.parts import Parts
from lmkit.core.rows import Chunks
from lmkit.errors import OptionError
from lmkit.inference.choice import Choice
from lmkit.inference.prediction import predict
from lmkit.output.document import Section
from lmkit.output.tables import ReportTable


def predict_for_groups(
    parts: Parts,
    new: Any,
    random: bool,
    new_groups: bool,
    type: str,
    interval: str | None,
    level: float,
    se: bool,
    choice: Choice,
    **arguments: Any,
) -> Any:
    """`predict`, with a heading on a table of intervals that says whom they are for."""
    if not all(each in (True, False) for each in (random, new_groups)):
        raise OptionError("⟦random⟧ and ⟦new_groups⟧ must each be True or False.")
    observation = interval == "prediction"
    if random:
        parts = parts.for_groups("any" if new_groups else "fitted")
        whom = f"{'a new row' if observation else 'the mean'} of each row's own group"
        notes = ["The errors allow for what the rows leave unknown of a known group's effects."]
        notes += ["For a new group, they allow for the effects' whole variance."] * new_groups
    else:
        parts = parts.for_groups("new" if observation else "none")
        whom = (
            "a row of a new group" if observation else "the population, at random effects of zero"
        )
        notes = ["The limits allow for the variance between groups, but se does not."] * observation
    found = predict(parts, new, type, interval, level, se, choice, **arguments)
    if type == "terms" or not (interval or se):
        return found

    def headed(table: pd.DataFrame) -> Predictions:
        heading = f"Predictions with {100 * level:g}% intervals for {whom}"
        return Predictions(table).headed([heading], notes)

    return (
        Chunks("predict", lambda: map(headed, found))
        if isinstance(found, Chunks)
        else headed(found)
    )


class Predictions(ReportTable):
    """A table of predictions, of which only the ends are printed if it is long."""

    def _sections(self) -> Sequence[Section]:
        if len(self) <= 60:
            return super()._sections()
        ends = ReportTable(pd.concat([self.head(), self.tail()]))
        shown = f"Only the first and last five of {len(self):,} rows are shown."
        return ends.headed(self.heading, [shown, *self.notes])._sections()
