"""The tables that ship with lmkit. SOURCES.md, beside the files, gives their credit."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from lmkit.errors import check_choice

__all__ = ["load", "names"]

_NAMES = ("auto", "cement", "heart", "phones", "articles", "sleep", "motorcycle")


def names() -> list[str]:
    """The names that `load` knows."""
    return list(_NAMES)


def load(name: str) -> pd.DataFrame:
    """Read a bundled table, such as "auto" or "heart". `names` lists them all."""
    from lmkit.data.files import read_table

    check_choice("The dataset", name, _NAMES)
    package = Path(__file__).parent
    # A wheel holds the tables inside the package; a checkout holds them beside it.
    folder = package / "_tables" if (package / "_tables").is_dir() else package.parent / "datasets"
    return read_table(folder / f"{name}.csv")
