"""Values as JSON, and back. What JSON lacks is an object with one key, which starts with $."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lmkit.data.labels import label_text
from lmkit.errors import ConvergenceWarning, LmkitWarning, RankWarning, SeparationWarning

# Those of an R factor, in the order of its arguments.
FACTOR_KEYS = ("r", "kept", "shift", "method", "gram_condition", "drift")
_DTYPES: dict[str, Any] = {"f": np.float64, "i": np.int64, "u": np.int64, "b": np.bool_}
_WARNINGS = {
    "rank": RankWarning,
    "convergence": ConvergenceWarning,
    "separation": SeparationWarning,
    "other": LmkitWarning,
}


def encoded(value: Any) -> Any:
    """A value in JSON's types. An array keeps its order in memory, and so its rounding in BLAS."""
    if isinstance(value, np.generic):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"$number": str(value)}
    if isinstance(value, np.ndarray):
        order: Any = "F" if value.flags.f_contiguous and value.ndim > 1 else "C"
        layout = {"kind": value.dtype.kind, "shape": list(value.shape), "order": order}
        return {"$array": layout | {"values": encoded(value.ravel(order).tolist())}}
    if isinstance(value, list | tuple):
        entries = list(map(encoded, value))
        return entries if isinstance(value, list) else {"$tuple": entries}
    if isinstance(value, Mapping | pd.Series):
        pairs = [[encoded(key), encoded(each)] for key, each in value.items()]
        plain = all(isinstance(key, str) and key[:1] != "$" for key, _ in pairs)
        return dict(pairs) if plain else {"$pairs": pairs}
    if isinstance(value, Warning):
        kind = next(name for name, kind in _WARNINGS.items() if isinstance(value, kind))
        return {"$warning": [kind, str(value)]}
    if isinstance(value, datetime.date):
        return {"$moment": [pd.Timestamp(value).isoformat(), pd.Timestamp(value).unit]}
    if type(value).__module__.startswith("lmkit."):
        raise TypeError(f"A {type(value).__name__} cannot be saved. Store its numbers, by name.")
    return label_text(value)  # the user's own label, of a type that JSON lacks


def decoded(value: Any) -> Any:
    """The value that was encoded."""
    match value:
        case list():
            return list(map(decoded, value))
        case {"$number": text}:
            return float(text)
        case {"$array": {"kind": kind, "shape": shape, "order": order, "values": values}}:
            return np.array(decoded(values), _DTYPES[kind]).reshape(shape, order=order)
        case {"$tuple": entries}:
            return tuple(map(decoded, entries))
        case {"$pairs": pairs}:
            return {decoded(key): decoded(each) for key, each in pairs}
        case {"$warning": [kind, text]}:
            return _WARNINGS[kind](text)
        case {"$moment": [text, unit]}:
            return pd.Timestamp(text).as_unit(unit)
        case dict():
            return {key: decoded(each) for key, each in value.items()}
    return value
