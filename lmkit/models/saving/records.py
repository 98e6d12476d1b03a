"""Turn a fit's estimates into JSON values, and back. Only the classes listed here can be made.

The names of those classes and of their fields are the file format. To rename one, keep its old
name here or migrate; a field may be added if it has a default.
"""

from __future__ import annotations

import dataclasses
import datetime
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

import lmkit
from lmkit.data.labels import label_text
from lmkit.design.binding import BoundFormula
from lmkit.design.frame import Frame, Weighting
from lmkit.families import distributions, heavy_tails
from lmkit.families.family import Family
from lmkit.families.links import LINKS, Link
from lmkit.fitting.classes import counts as classes
from lmkit.fitting.classes import discriminants, multinomial
from lmkit.fitting.glm import fit as generalized
from lmkit.fitting.glm import irls, likelihood, separation, starting, theta
from lmkit.fitting.least_squares import backends
from lmkit.fitting.least_squares import solve as least_squares
from lmkit.fitting.penalized import ridge
from lmkit.fitting.quantile import problem as quantile
from lmkit.fitting.robust import m_estimate, reweighting
from lmkit.fitting.robust.em import HeavyEstimate
from lmkit.linalg.factor import SmallFactor
from lmkit.models.common.fit import Fit
from lmkit.models.saving.design import described, rebuilt

_OLD = {"BoundFormula": "Model", "IrlsResult": "Maximum", "ClassCounts": "Tally"}
_RECORDS: dict[str, Any] = {
    _OLD.get(kind.__name__, kind.__name__): kind
    for kind in (
        *(SmallFactor, Weighting, Family, backends.Backend, least_squares.LeastSquares),
        *(generalized.Generalized, likelihood.Likelihood, likelihood.Point, starting.Totals),
        *(irls.Control, irls.IrlsResult, separation.Separation, theta.Theta),
        *(distributions.Gaussian, distributions.Binomial, distributions.Poisson),
        *(distributions.Gamma, distributions.InverseGaussian, distributions.NegativeBinomial),
        *(ridge.RidgePath, ridge.ShrunkFactor, quantile.Vertex, quantile.Sparsity),
        *(reweighting.Reweighted, m_estimate.MEstimate, HeavyEstimate),
        *(heavy_tails.Student, heavy_tails.Slash, heavy_tails.Contaminated),
        *(classes.ClassCounts, multinomial.Multinomial, discriminants.Discriminant),
    )
}
_PUBLIC = {name: getattr(lmkit, name) for name in lmkit.__all__}
_FITS = {n: v for n, v in _PUBLIC.items() if isinstance(v, type) and issubclass(v, Fit)}
_WARNINGS = {n: v for n, v in _PUBLIC.items() if isinstance(v, type) and issubclass(v, Warning)}
_FITTERS = {
    name: _PUBLIC[name]
    for name in (
        *("lm", "glm", "ridge", "rq", "lad", "rlm", "heavy_lm", "rls"),
        *("multinom", "lda", "qda", "one_vs_rest", "one_vs_one"),
    )
}
_DTYPES: dict[str, Any] = {"f": np.float64, "i": np.int64, "u": np.int64, "b": np.bool_}


class Writer:
    """Lists objects, each after those that it refers to, so that a shared one is written once."""

    def __init__(self) -> None:
        self._objects: list[dict[str, Any]] = []
        # Holding each object keeps its id from being reused.
        self._places: dict[int, tuple[int, Any]] = {}
        self._model = 0

    def all_of(self, fit: Fit) -> list[dict[str, Any]]:
        """The objects of a fit, which is itself the last."""
        self._value(fit)
        return self._objects

    def _value(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = pd.Timestamp(value) if isinstance(value, np.datetime64) else value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"number": str(value)}
        if isinstance(value, Fit | BoundFormula | np.ndarray) or type(value) in _RECORDS.values():
            return {"object": self._place(value)}
        if isinstance(value, list | tuple):
            entries = list(map(self._value, value))
            return entries if isinstance(value, list) else {"tuple": entries}
        if isinstance(value, Mapping | pd.Series):
            return {"pairs": [list(map(self._value, pair)) for pair in value.items()]}
        return self._named(value)

    def _named(self, value: Any) -> Any:
        if isinstance(value, Frame):
            return {"rows": self._model}
        if isinstance(value, Link):
            return {"link": value.name}
        if isinstance(value, Warning):
            return {"warning": [type(value).__name__, str(value)]}
        if isinstance(value, datetime.date):
            return {"moment": [pd.Timestamp(value).isoformat(), pd.Timestamp(value).unit]}
        if callable(value):
            return {"fitter": _FITTERS[value.__name__].__name__}
        if type(value).__module__.startswith("lmkit."):
            raise TypeError(f"{type(value).__name__} is not among the classes that are saved.")
        return label_text(value)  # the user's own label, of a type that JSON lacks

    def _place(self, value: Any) -> int:
        if id(value) not in self._places:
            fields = {name: self._value(each) for name, each in _fields(value).items()}
            self._places[id(value)] = len(self._objects), value
            self._objects.append(
                {"class": _OLD.get(type(value).__name__, type(value).__name__), "fields": fields}
            )
        place = self._places[id(value)][0]
        if isinstance(value, BoundFormula):
            self._model = place
        return place


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, Fit):
        return {name.removeprefix("_"): each for name, each in value._parted().items()}
    if isinstance(value, BoundFormula):
        return described(value)
    if isinstance(value, np.ndarray):
        order = "F" if value.flags.f_contiguous and value.ndim > 1 else "C"
        layout = {"kind": value.dtype.kind, "shape": list(value.shape), "order": order}
        return layout | {"values": value.ravel(order).tolist()}  # type: ignore[arg-type]
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value._asdict() if hasattr(value, "_asdict") else {}


class Reader:
    """Makes the objects again, in order."""

    def __init__(self, functions: Mapping[str, Callable[..., Any]]) -> None:
        self._functions = functions
        self._objects: list[Any] = []
        self._tagged: dict[str, Callable[[Any], Any]] = {
            "number": float,
            "object": self._objects.__getitem__,
            "tuple": lambda entries: tuple(map(self._value, entries)),
            "pairs": lambda pairs: {self._value(key): self._value(each) for key, each in pairs},
            "rows": lambda place: self._objects[place].frame,
            "link": LINKS.__getitem__,
            "warning": lambda pair: _WARNINGS[pair[0]](pair[1]),
            "moment": lambda pair: pd.Timestamp(pair[0]).as_unit(pair[1]),
            "fitter": _FITTERS.__getitem__,
        }

    def last_of(self, objects: list[dict[str, Any]]) -> Any:
        """The last object."""
        for each in objects:
            fields = {name: self._value(value) for name, value in each["fields"].items()}
            self._objects.append(self._made(each["class"], fields))
        return self._objects[-1]

    def _value(self, value: Any) -> Any:
        if isinstance(value, dict):
            [(tag, content)] = value.items()
            return self._tagged[tag](content)
        return list(map(self._value, value)) if isinstance(value, list) else value

    def _made(self, kind: str, fields: dict[str, Any]) -> Any:
        if kind == "ndarray":
            values = np.array(fields["values"], dtype=_DTYPES[fields["kind"]])
            return values.reshape(fields["shape"], order=fields["order"])
        if kind == "Model":
            return rebuilt(fields, self._functions)
        if kind in _RECORDS:
            return _RECORDS[kind](**fields)
        fit = object.__new__(_FITS[kind])
        vars(fit).update({f"_{name}": value for name, value in fields.items()})
        return fit
