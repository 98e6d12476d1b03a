"""Write a file whole or not at all."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid

from lmkit.errors import LmkitError


def write_atomically(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text beside the file, and then put it in the file's place."""
    if not isinstance(path, str | os.PathLike):
        raise LmkitError(f"The path must be text or a Path, not {type(path).__name__}.")
    try:
        given = os.path.expanduser(path)
        if os.path.exists(given) and not os.path.isfile(given):  # a pipe cannot be replaced
            with open(given, "w", encoding="utf-8") as file:
                file.write(text)
        else:
            _replace(os.path.realpath(given), text)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise LmkitError(f"'{path}' cannot be written: {cause}. Check the folder.") from None


def _replace(target: str, text: str) -> None:
    draft = os.path.join(os.path.dirname(target), f".lmkit-{uuid.uuid4().hex}")
    try:
        with open(draft, "x", encoding="utf-8", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if os.path.exists(target):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.remove(draft)
