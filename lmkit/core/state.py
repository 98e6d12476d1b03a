"""All that a fitted model holds, which is also what a saved file holds."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

from lmkit.arrays import Array, ignore_float_errors
from lmkit.core.absorbed import Absorbed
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


def unsaved() -> Any:
    """Marks a field of an estimate that a saved file leaves out, such as one that holds rows."""
    return field(default=None, metadata={"saved": False})


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """A model's own numbers, which a subclass adds to. The names of fields are keys in saved files.

    A model leaves as None those of these that it lacks.

    Attributes:
        sigma: The scale of the errors.
        df_residual: If it is not the rows less the coefficients and any absorbed effects.
        method: The solver that ran, if it is not the one that made the factor.
        rounding_error: The relative error to expect in variances, if it is not the factor's.
        largest: The largest response, for a model that predicts the chance of each count.
        steps: The columns of the path by which `step` chose the terms.
    """

    deviance: float | None = None
    sigma: float | None = None
    converged: bool | None = None
    iterations: int | None = None
    df_residual: float | None = None
    method: str | None = None
    rounding_error: float | None = None
    largest: float | None = None
    steps: Mapping[str, list[Any]] | None = None

    def saved(self) -> dict[str, Any]:
        """What a file holds of it."""
        kept = (each for each in fields(self) if each.metadata.get("saved", True))
        values = ((each, getattr(self, each.name)) for each in kept)
        return {f.name: value for f, value in values if not (value is f.default is None)}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> Self:
        """The estimate that a file holds. Keys that are no longer needed are passed over."""
        return cls(**{each.name: saved[each.name] for each in fields(cls) if each.name in saved})


if TYPE_CHECKING:  # defaults came to the standard library in Python 3.13
    import typing_extensions

    Estimated = typing_extensions.TypeVar(
        "Estimated", bound=Estimate, covariant=True, default=Estimate
    )
else:
    Estimated = TypeVar("Estimated", bound=Estimate, covariant=True)


@dataclass(frozen=True, eq=False)
class State(Generic[Estimated]):
    """A fit as plain values.

    Attributes:
        name: The fitter's name in the registry.
        options: The fitter's own arguments, with which it would fit the model again.
        count: The number of rows with positive weight.
        factor: R of the weighted model matrix, which knows the aliased columns.
        coef: The coefficients, with zero for aliased columns. Classes have a row each.
        shifted_coef: Those of the shifted columns, for the response less `origin`.
        estimate: The model's own numbers.
        warnings: What went wrong in fitting.
        remarks: What must be said under any table of tests.
        members: The fits that an ensemble is made of.
        covariances: Sandwich covariances that were saved, by the arguments that asked for them.
        chosen_by: The search that chose the terms on these same rows, such as "step()". It is
            not saved.
        factors: Those of the formula's other designs, by name.
        absorbed: The effects of any absorbed groups.
    """

    name: str
    model: BoundFormula
    options: Mapping[str, Any]
    _: KW_ONLY
    count: int
    factor: SmallFactor
    coef: Array
    shifted_coef: Array
    estimate: Estimated
    origin: float = 0.0
    factors: Mapping[str, SmallFactor] = field(default_factory=dict)
    absorbed: Absorbed | None = None
    warnings: tuple[LmkitWarning, ...] = ()
    remarks: tuple[str, ...] = ()
    members: tuple[State, ...] = ()
    covariances: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    chosen_by: str = ""
    cache: Cache = field(default_factory=Cache)

    @property
    def rank(self) -> int:
        """The number of columns that are not aliased, with the dummies of any absorbed effects."""
        return self.factor.rank + (self.absorbed.df if self.absorbed else 0)

    def factor_of(self, design: str) -> SmallFactor:
        """That of one of the formula's designs."""
        return self.factors.get(design, self.factor)
