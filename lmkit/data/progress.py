"""A progress bar for a long pass, where someone is there to see it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lmkit.settings import options

_DELAY_SECONDS = 1.0


@contextmanager
def progress_bar(total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Give a function to call with each amount of work done."""
    shown = options.progress
    if shown is None:
        shown = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if not shown:
        yield int
        return
    from tqdm import tqdm

    with tqdm(
        desc="lmkit", total=total, unit=unit, unit_scale=True, delay=_DELAY_SECONDS, leave=False
    ) as bar:
        yield bar.update
