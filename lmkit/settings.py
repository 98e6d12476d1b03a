"""The few settings that hold for the whole process."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(slots=True)
class Options:
    """Process-wide settings, changed by assignment: `lmkit.options.max_columns = 20_000`.

    Attributes:
        max_columns: The most terms, or columns of the model matrix, that a formula may make.
        max_nesting: The deepest that brackets, calls and operators may nest in a formula.
        threads: How many threads work on row blocks. None takes the usable cores, up to 8.
        max_table_bytes: A file whose table would be larger is scanned, and not loaded. None takes
            a quarter of the machine's memory.
        progress: Whether a long pass or search shows a progress bar. None shows it on a terminal
            or in a notebook.
        max_work_bytes: Work that would hold more at once is refused before it starts. None takes
            half of the memory that the process may use.
    """

    max_columns: int = 5_000
    max_nesting: int = 100
    threads: int | None = None
    max_table_bytes: int | None = None
    progress: bool | None = None
    max_work_bytes: int | None = None


options = Options()
