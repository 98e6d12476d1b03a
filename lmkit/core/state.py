"""All that a fitted model holds, which is also what a saved file holds."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.binding import BoundFormula
from lmkit.errors import LmkitWarning
from lmkit.linalg.factor import SmallFactor

Value = TypeVar("Value")


@dataclass(eq=False)
class Cache:
    """What has been computed since the fit.

    Attributes:
        statistics: Small values that took a pass over the rows. They are saved under their keys.
        values: Anything else. It can be computed again, and is left out of a pickle.
    """

    statistics: dict[str, Any] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)

    def get(self, key: str, compute: Callable[[], Value], saved: bool = False) -> Value:
        """The value of a key, which is computed when it is first asked for."""
        known = self.statistics if saved else self.values
        if key not in known:
            known[key] = ignore_float_errors(compute)()
        return known[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self.statistics.copy(),)


@dataclass(frozen=True, eq=False)
class State:
    """A fit as plain values.

    Attributes:
        name: The fitter's name in the registry.
        options: The fitter's own arguments, with which it would fit the model again.
        count: The number of rows with positive weight.
        factor: R of the weighted model matrix, which knows the aliased columns.
        coef: The coefficients, with zero for aliased columns. Classes have a row each.
        shifted_coef: Those of the shifted columns, for the response less `origin`.
        details: The model's own numbers, text and arrays. They are saved under their keys.
        warnings: What went wrong in fitting.
        remarks: What must be said under any table of tests.
        members: The fits that an ensemble is made of.
        covariances: Sandwich covariances that were saved, by the arguments that asked for them.
        solver: Whatever refitting the rows needs. It is not saved.
    """

    name: str
    model: BoundFormula
    options: Mapping[str, Any]
    count: int
    factor: SmallFactor
    coef: Array
    shifted_coef: Array
    origin: float = 0.0
    details: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[LmkitWarning, ...] = ()
    remarks: tuple[str, ...] = ()
    members: tuple[State, ...] = ()
    covariances: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    solver: Any = None
    cache: Cache = field(default_factory=Cache)
