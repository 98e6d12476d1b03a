"""Save a model as versioned JSON, and load it. docs/saving.md describes the format."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any

from lmkit.arrays import ignore_float_errors
from lmkit.data.atomic import write_atomically
from lmkit.errors import DataError, LmkitError
from lmkit.formula.environment import Environment
from lmkit.models.common.fit import Fit

_FORMAT = "lmkit model"
# Raise this with any change that an earlier release could not read, and migrate older files.
_VERSION = 1
_HEAD_BYTES = 64


@ignore_float_errors
def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit, with all that it needs to print and to predict."""
    from lmkit import __version__
    from lmkit.models.saving.records import Writer

    objects = Writer().all_of(fit)
    head: dict[str, Any] = {
        "format": _FORMAT,
        "version": _VERSION,
        "written_by": f"lmkit {__version__}",
    }
    head |= {"call": fit._call(), "checksum": _checksum(objects)}
    lines = [f"{json.dumps(name)}: {json.dumps(value)}," for name, value in head.items()]
    body = ",\n".join(json.dumps(each, allow_nan=False) for each in objects)
    write_atomically(path, "\n".join(["{", *lines, '"objects": [', body, "]}", ""]))


@ignore_float_errors
def load(path: str | os.PathLike[str], *, env: Mapping[str, Any] | None = None) -> Any:
    """Open a model that `save` wrote. Nothing in the file is run as code.

    The model has no rows, so it predicts and is judged only on new data.

    Args:
        env: The functions that the formula took from `env` when it was fitted.
    """
    from lmkit.models.saving.records import Reader

    objects, functions = _objects(path), Environment(env).functions
    try:
        fit = Reader(functions).last_of(objects)
        if not isinstance(fit, Fit):
            raise TypeError
        str(fit.summary())  # type: ignore[attr-defined]
    except LmkitError:
        raise
    except Exception as error:  # whatever the contents, they are at fault
        raise DataError(f"'{path}' does not hold a whole model. Save the model again.") from error
    return fit


def _checksum(objects: Any) -> str:
    """Of the contents and not the text, so that a file may be indented or given other line ends."""
    return hashlib.sha256(json.dumps(objects, sort_keys=True).encode()).hexdigest()


def _objects(path: str | os.PathLike[str]) -> Any:
    document = _document(path)
    version = document.get("version")
    if isinstance(version, int) and version > _VERSION:
        raise DataError(
            f"'{path}' has version {version} of the format, from a newer lmkit, and this one reads "
            f"up to version {_VERSION}. Upgrade lmkit."
        )
    with contextlib.suppress(RecursionError):
        if version == _VERSION and document.get("checksum") == _checksum(document.get("objects")):
            return document["objects"]
    raise DataError(f"'{path}' was damaged or edited after it was saved. Save the model again.")


def _document(path: str | os.PathLike[str]) -> dict[str, Any]:
    if not isinstance(path, str | os.PathLike):
        raise LmkitError(f"load() takes the path of a saved model, not {type(path).__name__}.")
    content = _content(path)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        if _FORMAT.encode() in content[:_HEAD_BYTES]:
            raise DataError(f"'{path}' is cut short or damaged. Save the model again.") from None
        document = None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise DataError(f"'{path}' is not a saved lmkit model. Name a file that save() wrote.")
    return document


def _content(path: str | os.PathLike[str]) -> bytes:
    """The file; or only its head, if that shows it to be no JSON but perhaps a huge table."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            head = file.read(_HEAD_BYTES)
            return head + file.read() if b"{" in head else head
    except OSError as error:
        raise DataError(f"'{path}' cannot be read: {error.strerror}. Check the path.") from None
