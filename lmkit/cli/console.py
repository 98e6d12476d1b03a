"""Standard output and standard error, whatever they are joined to."""

from __future__ import annotations

import contextlib
import io
import os
import sys

from lmkit.cli.flags import advice


class Console:
    """Where results and messages go.

    Attributes:
        closed: Whether the reader of the results, such as head, has seen enough.
        names: For each temporary file, what the user knows it as.
    """

    def __init__(self, format: str) -> None:
        self.closed = sys.stdout is None
        self.names: dict[str, str] = {}
        self._said: set[str] = set()
        if isinstance(sys.stdout, io.TextIOWrapper):
            # What a program will read is UTF-8. A name that a console lacks must not stop it.
            for_people = format == "text" or sys.stdout.isatty()
            encoding = None if for_people else "utf-8"
            sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")

    def write(self, text: str) -> None:
        """Write results."""
        if self.closed:
            return
        try:
            sys.stdout.write(self._named(text))
            sys.stdout.flush()
        except OSError as error:
            # Python flushes standard output again as it exits.
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), sys.stdout.fileno())
            self.closed = True
            if not isinstance(error, BrokenPipeError):
                raise

    def say(self, kind: str, message: object) -> None:
        """Give a message, once however many chunks or methods repeat it."""
        text = self._named(str(message))
        if sys.stderr is not None and (kind == "error" or text not in self._said):
            self._said.add(text)
            with contextlib.suppress(OSError):
                print(f"lmkit: {kind}: {self._named(advice(message))}", file=sys.stderr)

    def _named(self, text: str) -> str:
        for path, name in self.names.items():
            text = text.replace(path, name)
        return text
