"""Results for each row of a stream, which come a chunk at a time."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.scan import as_source
from lmkit.streaming.stream import Stream

Method = TypeVar("Method", bound=Callable[..., Any])


class Chunks:
    """A Series or DataFrame in parts. Each time it is iterated over, it makes a pass."""

    def __init__(self, name: str, parts: Callable[[], Iterator[Any]]) -> None:
        self._name, self._parts = name, parts

    def __iter__(self) -> Iterator[Any]:
        return self._parts()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.collect(), dtype=dtype)

    def __repr__(self) -> str:
        return f"<{self._name}, a chunk at a time: loop over it, or call .collect()>"

    def collect(self) -> Any:
        """All the parts as one Series or DataFrame, in memory."""
        return pd.concat(list(self))


def per_row(method: Method) -> Method:
    """Let a method of a fit that gives a value for each row do so for each chunk of a stream.

    The stream is the method's argument `new` if that is given, and else the fitting data.
    """
    takes_new = "new" in inspect.signature(method).parameters

    @functools.wraps(method)
    def chunked(fit: Any, *args: Any, **options: Any) -> Any:
        new = (args[0] if args else options.pop("new", None)) if takes_new else None
        rest = args[1:] if takes_new else args
        if new is not None:
            if (source := as_source(new)) is None:
                return method(fit, new, *rest, **options)
            tables = functools.partial(fit._chunks_of, source, options)
            return Chunks(
                method.__name__, lambda: (method(fit, t, *rest, **options) for t in tables())
            )
        if not isinstance(stream := fit._frame, Stream):
            return method(fit, *rest, **options)
        stream.require_rows()
        return Chunks(
            method.__name__, lambda: (method(fit._on(f), *rest, **options) for f in stream.frames())
        )

    return cast(Method, chunked)
