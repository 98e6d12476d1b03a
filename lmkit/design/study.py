"""How the rows of a study hang together: in clusters, or as units that are followed over time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

GIVEN = "<given>"


@dataclass(frozen=True, eq=False)
class Study:
    """The arguments of a fitter that say so, under their own names.

    Attributes:
        vcov: With `cluster` and `lags`, the covariance that verbs use unless given another.
        panel: The columns of the unit and of the period.
        singletons: Whether to "keep" or "drop" the rows that are alone in an absorbed group.
    """

    vcov: str = "model"
    cluster: Any = None
    lags: int | None = None
    panel: Sequence[str] | None = None
    singletons: str = "keep"

    @property
    def labelled(self) -> bool:
        """Whether the clusters are a label for each row, and not named by text."""
        return not isinstance(self.cluster, str | list | None)

    def arguments(self) -> dict[str, Any]:
        """Those that were given."""
        values = ((each, getattr(self, each.name)) for each in fields(self))
        return {
            each.name: value
            for each, value in values
            if value is not None and not (isinstance(value, str) and value == each.default)
        }

    def saved(self) -> dict[str, Any]:
        """The same without any labels."""
        return self.arguments() | ({"cluster": GIVEN} if self.labelled else {})

    def shown(self) -> dict[str, Any]:
        """What a call prints. The notes under a table name its covariance."""
        shown = {"panel": f"({', '.join(self.panel)})"} if self.panel else {}
        return shown | ({"singletons": "drop"} if self.singletons == "drop" else {})


PLAIN = Study()
