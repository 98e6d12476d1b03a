"""What a check concludes, and the record of what could not be done."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from lmkit.errors import LmkitError

# A model gets at most six checks that rest on a test. They share a 2% chance of a false alarm.
LEVEL = 0.02 / 6
# Some tables fit a model for each term. This bounds the rows times those fits.
MOST_REFITTED = 10_000_000


@dataclass(frozen=True)
class Finding:
    """The outcome of a check. Only one that is raised has a meaning and advice."""

    check: str
    heading: str
    statistic: str
    raised: bool = False
    meaning: str = ""
    advice: str = ""


@dataclass
class Omissions:
    """The parts that are left out of the page, by the reason."""

    parts: dict[str, list[str]] = field(default_factory=dict)

    def add(self, part: str, reason: str) -> None:
        """Note that a part is left out."""
        self.parts.setdefault(reason, []).append(part)

    @contextlib.contextmanager
    def attempt(self, part: str) -> Iterator[None]:
        """Go on without a part that the fit refuses to give."""
        try:
            yield
        except LmkitError as error:
            self.add(part, str(error))

    def sentences(self) -> list[str]:
        """One for each reason."""
        lines = (f"{', '.join(parts)}. {reason}" for reason, parts in self.parts.items())
        return [line[0].upper() + line[1:] for line in lines]


def chance(p_value: float) -> str:
    """A p-value in a sentence. A test that has none must not pass for one that found nothing."""
    if math.isnan(p_value):
        raise LmkitError("Its test cannot be computed on these rows.")
    return "p < 1e-15" if p_value < 1e-15 else f"p = {min(p_value, 1):.2g}"
