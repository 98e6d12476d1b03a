"""The plots of a regression."""

from __future__ import annotations

from lmkit.models.fit import Fit


class Drawn(Fit):
    """A fit that can be drawn."""
