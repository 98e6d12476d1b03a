"""Write a fit's state to a file, and read it. Every key is chosen here or in `design`, by hand."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from lmkit.core.parts import Parts
from lmkit.core.state import Cache, Estimate, State
from lmkit.data.atomic import write_atomically
from lmkit.errors import DataError, LmkitError
from lmkit.formula.environment import Environment
from lmkit.inference.choice import Choice, chosen
from lmkit.inference.event_study import event_terms, treated_rows
from lmkit.inference.sandwich import covariance_of
from lmkit.inference.summary import residual_spread
from lmkit.linalg.factor import SmallFactor
from lmkit.margins.columns import columns_of
from lmkit.saving import absorbed
from lmkit.saving.design import described, rebuilt
from lmkit.saving.values import FACTOR_KEYS, decoded, encoded
from lmkit.saving.version_1 import migrated
from lmkit.version import VERSION

Result = TypeVar("Result")
# Gives the class of a model's estimate, by the model's name.
EstimateOf = Callable[[str], type[Estimate]]
_FORMAT = "lmkit model"
# Raise this with any change that an earlier release could not read, and migrate older files.
_VERSION = 3
_HEAD = ("format", "version", "written_by", "call", "checksum")
_HEAD_BYTES = 64
_NO_ROWS = "a saved model has none. Pass new data, or refit from the rows."


def save(parts: Parts, path: str | os.PathLike[str], choice: Choice) -> None:
    """Write a fit, with all that it needs to print and to predict."""
    body = encoded(_record(parts, choice))
    head = _FORMAT, _VERSION, f"lmkit {VERSION}", parts.call, _checksum(body)
    document = dict(zip(_HEAD, head)) | body
    lines = (
        f"{json.dumps(key)}: {json.dumps(each, allow_nan=False)}" for key, each in document.items()
    )
    write_atomically(path, "{\n" + ",\n".join(lines) + "\n}\n")


def _record(parts: Parts, choice: Choice) -> dict[str, Any]:
    state, sandwiches = parts.state, dict(parts.state.covariances)
    own = chosen(parts)
    filed = own._replace(cluster=parts.model.inputs.study.saved().get("cluster"))
    for each, name in ((choice, choice), (own, filed)):
        if not (each.plain or parts.members):
            sandwiches[name.resolved(parts).key] = covariance_of(parts, each).sandwich()
    parts.keep()
    with contextlib.suppress(LmkitError):  # the rows are gone
        if parts.has("residuals") and parts.has("refit"):
            residual_spread(parts)
    with contextlib.suppress(LmkitError):  # or the response has no classes
        _ = parts.classes
    with contextlib.suppress(LmkitError):
        if parts.has("coefficients"):
            columns_of(parts)
    with contextlib.suppress(LmkitError):
        for term in event_terms(parts):
            treated_rows(parts, term)
    sections = described(parts.model)
    sections["rows"]["counted"] = state.count
    sections["messages"] |= {"fit": list(state.warnings), "remarks": list(state.remarks)}
    return {
        "model": state.name,
        "options": state.options,
        **sections,
        "coefficients": {
            "values": state.coef,
            "shifted": state.shifted_coef,
            "origin": state.origin,
        },
        "covariance": {
            "factor": _described(state.factor),
            "factors": {design: _described(each) for design, each in state.factors.items()},
            "sandwiches": sandwiches,
        },
        "statistics": dict(sorted(state.cache.statistics.items())),
        "details": state.estimate.saved(),
        "absorbed": state.absorbed and absorbed.described(state.absorbed),
        "members": [_record(member, choice) for member in parts.members.values()],
    }


def _described(factor: SmallFactor) -> dict[str, Any]:
    return {key: getattr(factor, key) for key in FACTOR_KEYS}


def _factor(saved: Mapping[str, Any]) -> SmallFactor:
    return SmallFactor(*(saved[key] for key in FACTOR_KEYS))


def _state(record: Mapping[str, Any], functions: Mapping[str, Any], kind: EstimateOf) -> State:
    coef, said, covariance = record["coefficients"], record["messages"], record["covariance"]
    model, effects = rebuilt(record, functions, _NO_ROWS), record.get("absorbed")
    return State(
        record["model"],
        model,
        record["options"],
        count=record["rows"]["counted"],
        factor=_factor(covariance["factor"]),
        factors={name: _factor(each) for name, each in covariance.get("factors", {}).items()},
        coef=coef["values"],
        shifted_coef=coef["shifted"],
        origin=coef["origin"],
        estimate=kind(record["model"]).restored(record["details"]),
        absorbed=effects and absorbed.rebuilt(effects, model.frame.groups),
        warnings=tuple(said["fit"]),
        remarks=tuple(said["remarks"]),
        members=tuple(_state(member, functions, kind) for member in record["members"]),
        covariances=covariance["sandwiches"],
        cache=Cache(record["statistics"]),
    )


def read(
    path: str | os.PathLike[str],
    env: Mapping[str, Any] | None,
    kind: EstimateOf,
    result: Callable[[State], Result],
) -> Result:
    """The `result` of the state that a file of any version holds."""
    document, functions = _checked(path), Environment(env).functions
    try:
        record = decoded(migrated(document["objects"]) if document["version"] == 1 else document)
        if document["version"] == 2:
            absorbed.from_version_2(record)
        return result(_state(record, functions, kind))
    except LmkitError:
        raise
    except Exception as error:  # whatever the contents, they are at fault
        raise DataError(f"'{path}' does not hold a whole model. Save the model again.") from error


def _checksum(content: Any) -> str:
    """Of the contents and not the text, so that a file may be indented or given other line ends."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _checked(path: str | os.PathLike[str]) -> dict[str, Any]:
    document = _document(path)
    version = document.get("version")
    if isinstance(version, int) and version > _VERSION:
        raise DataError(
            f"'{path}' has version {version} of the format, from a newer lmkit, and this one reads "
            f"up to version {_VERSION}. Upgrade lmkit."
        )
    body = {key: each for key, each in document.items() if key not in _HEAD}
    with contextlib.suppress(RecursionError):
        content = body.get("objects") if version == 1 else body
        if version in range(1, _VERSION + 1) and document.get("checksum") == _checksum(content):
            return document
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
        raise DataError(f"'{path}' is not a saved lmkit model. Name a file that ⟦save()⟧ wrote.")
    return document


def _content(path: str | os.PathLike[str]) -> bytes:
    """The file; or only its head, if that shows it to be no JSON but perhaps a huge table."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            head = file.read(_HEAD_BYTES)
            return head + file.read() if b"{" in head else head
    except OSError as error:
        raise DataError(f"'{path}' cannot be read: {error.strerror}. Check the path.") from None
