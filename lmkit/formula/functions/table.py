"""The fixed table of what a formula may call, and R's way of matching arguments."""

from __future__ import annotations

import functools
import inspect
import math
import string
from collections.abc import Callable
from typing import Any

import numpy as np

from lmkit.errors import FormulaError, listing
from lmkit.formula.functions import (
    combinations,
    factors,
    indicators,
    mathematics,
    statistics,
    text,
    vectors,
)
from lmkit.formula.functions.polynomials import poly
from lmkit.formula.functions.splines import bs, ns
from lmkit.formula.parsing.syntax import NAMESPACES, Call, Name, Node
from lmkit.formula.smooths.basis import smooth
from lmkit.formula.smooths.request import SMOOTHS
from lmkit.formula.values import Learn, Value

Function = Callable[..., Value]

# These give each row a value from that row alone, so they need never see a whole column.
_ROW_WISE: dict[str, Function] = {
    **{name: mathematics.of_one(function) for name, function in mathematics.OF_ONE.items()},
    "I": mathematics.identity,
    "offset": mathematics.identity,
    "log": mathematics.log,
    "atan2": mathematics.atan2,
    "round": mathematics.rounded,
    "pmin": mathematics.pmin,
    "pmax": mathematics.pmax,
    "ifelse": mathematics.ifelse,
    "is.na": mathematics.is_na,
    "as.logical": mathematics.as_logical,
    "as.Date": mathematics.as_date,
    "cbind": mathematics.cbind,
    "logb": mathematics.log,
    "signif": mathematics.signif,
    "xor": mathematics.xor,
    "substr": text.substr,
    "substring": text.substring,
    "nchar": text.nchar,
    "grepl": text.grepl,
    "c": vectors.combine,
    "as.vector": vectors.as_vector,
    "seq": vectors.seq,
    "rev": vectors.rev,
    "sort": vectors.sort,
    "diff": vectors.diff,
    "[": vectors.subscript,
    "np.power": mathematics.raised,
    "np.clip": mathematics.clip,
    "np.square": mathematics.of_one(np.square),
    "np.cbrt": mathematics.of_one(np.cbrt),
}
FUNCTIONS: dict[str, Function] = {
    **_ROW_WISE,
    **statistics.STATISTICS,
    "scale": statistics.scale,
    "poly": poly,
    "polym": poly,
    "bs": bs,
    "ns": ns,
    **dict.fromkeys(SMOOTHS, smooth),
    "factor": factors.factor,
    "as.factor": factors.as_factor,
    "ordered": factors.ordered,
    "as.ordered": factors.ordered,
    "relevel": factors.relevel,
    "reorder": factors.reorder,
    "droplevels": factors.droplevels,
    "addNA": factors.add_na,
    "interaction": combinations.interaction,
    "paste": combinations.paste,
    "paste0": combinations.paste0,
    "cut": factors.cut,
    "i": indicators.interacted,
    "sunab": indicators.sunab,
    "as.numeric": factors.as_numeric,
    "as.double": factors.as_numeric,
    "as.integer": factors.as_integer,
    "as.character": factors.as_character,
    "C": factors.categorical,
    "contr.treatment": factors.contr_treatment,
    **{
        f"contr.{k}": factors.contr(f"contr.{k}") for k in ("sum", "helmert", "poly", "SAS", "sdif")
    },
    "Treatment": factors.treatment,
    "Sum": lambda: "sum",
    "Helmert": lambda: "helmert",
    "Poly": lambda: "poly",
    "center": statistics.center,
    "standardize": statistics.standardize,
}
# The functions whose answers have been corrected, as models of format 1 were fitted with them.
FORMAT_1: dict[str, Function] = {
    "as.Date": mathematics.as_timestamp,
    "as.vector": vectors.one_column,
    "cut": factors.cut_as_numbers,
}

# R's name for each NumPy function that does the same.
_NUMPY_NAMES = {
    **{name: name for name in mathematics.OF_ONE if hasattr(np, name)},
    **{name: name for name in ("log", "round", "mean", "median", "min", "max", "sum", "quantile")},
    **{f"arc{name[1:]}": name for name in ("asin", "acos", "atan", "asinh", "acosh", "atanh")},
    "arctan2": "atan2",
    "ceil": "ceiling",
    "absolute": "abs",
    "isnan": "is.na",
    "minimum": "pmin",
    "maximum": "pmax",
    "where": "ifelse",
}
_MONTHS = (
    *("January", "February", "March", "April", "May", "June", "July", "August", "September"),
    *("October", "November", "December"),
)
CONSTANTS: dict[str, Value] = {
    "": None,  # a blank subscript
    "TRUE": True,
    "FALSE": False,
    "NULL": None,
    "NA": np.nan,
    "NaN": np.nan,
    "Inf": math.inf,
    "T": True,
    "F": False,
    "pi": math.pi,
    "letters": tuple(string.ascii_lowercase),
    "LETTERS": tuple(string.ascii_uppercase),
    "month.abb": tuple(month[:3] for month in _MONTHS),
    "month.name": _MONTHS,
    "np.pi": math.pi,
    "np.e": math.e,
    "np.inf": math.inf,
    "np.nan": np.nan,
}
# Bare words that name contrasts in C(). R's functions are vectors, as their calls are.
CONTRAST_WORDS: dict[str, Value] = {
    word: (word,) if word.startswith("contr.") else word
    for kind in ("treatment", "sum", "helmert", "poly", "SAS", "sdif")
    for word in (kind, kind.title(), f"contr.{kind}")
}


def plain_name(name: str) -> str:
    """The table's name for a function that may be written with a prefix, as in np.log."""
    namespace, _, rest = name.partition("::")
    if rest and namespace in NAMESPACES:
        return rest
    module, _, rest = name.partition(".")
    return _NUMPY_NAMES.get(rest, f"np.{rest}") if module in ("np", "numpy") else name


def makes_factor(node: Node) -> bool:
    """Whether this is a call that gives a level to each distinct value of its first argument."""
    if not (isinstance(node, Call) and node.arguments) or any(node.keywords):
        return False
    name = plain_name(node.function)
    alone = name in ("factor", "as.factor", "ordered", "as.ordered", "as.character", "addNA")
    return name == "relevel" or len(node.arguments) <= (2 if name == "C" else int(alone))


def is_statistic(name: str) -> bool:
    """Whether a function of the table gives constants that describe the fitting data."""
    return plain_name(name) in statistics.STATISTICS


def is_row_wise(name: str) -> bool:
    """Whether a function of the table learns nothing and gives each row its own value."""
    return plain_name(name) in _ROW_WISE


_signature = functools.cache(inspect.signature)


def call(
    function: Function, node: Call, values: list[Value], learn: Learn[Any], new: bool
) -> Value:
    """Call a function of the table as R would: keywords first, then the rest by position.

    `new` says that the rows are new data, of which a function may have something to say.
    """
    parameters = dict(_signature(function).parameters)
    supplied: dict[str, Any] = {}
    if parameters.pop("learn", None):
        supplied["learn"] = learn
    if parameters.pop("new_rows", None):
        supplied["new_rows"] = new
    if parameters.pop("names", None):
        bare = [argument.name if isinstance(argument, Name) else "" for argument in node.arguments]
        return function(*values, names=tuple(k or n for k, n in zip(node.keywords, bare)))
    if parameters.pop("nodes", None):  # the expression behind each argument
        pairs = list(zip(node.keywords, node.arguments))
        keyed = {_parameter(key, list(parameters)): each for key, each in pairs if key}
        supplied["nodes"] = _by_position(parameters, keyed, [x for key, x in pairs if not key])
    named = [name for name, p in parameters.items() if p.kind is not p.VAR_POSITIONAL]
    gathers = len(named) < len(parameters)
    unnamed = []
    for keyword, value in zip(node.keywords, values):
        if keyword is None or (gathers and keyword == "x"):
            unnamed.append(value)
        elif (name := _parameter(keyword, named)) in supplied:
            raise FormulaError(f"it is given '{keyword}' twice.")
        else:
            supplied[name] = value
    if gathers:
        if not unnamed:
            raise FormulaError("it needs at least one argument.")
        return function(*unnamed, **supplied)
    return function(**_by_position(parameters, supplied, unnamed))


def _parameter(keyword: str, names: list[str]) -> str:
    """The parameter that a keyword names, in full or by a start that only one has."""
    wanted = keyword.replace(".", "_").lower()
    matches = [wanted] if wanted in names else [name for name in names if name.startswith(wanted)]
    if len(matches) != 1:
        raise FormulaError(f"it has no argument '{keyword}'. It takes {_spelt(names)}.")
    return matches[0]


def _by_position(
    parameters: dict[str, inspect.Parameter], supplied: dict[str, Any], unnamed: list[Value]
) -> dict[str, Any]:
    free = [n for n, p in parameters.items() if n not in supplied and p.kind is not p.KEYWORD_ONLY]
    if len(unnamed) > len(free):
        raise FormulaError(f"it has too many arguments. It takes {_spelt(list(parameters))}.")
    supplied = supplied | dict(zip(free, unnamed))
    if absent := [n for n, p in parameters.items() if p.default is p.empty and n not in supplied]:
        raise FormulaError(f"it needs the argument {_spelt(absent)}.")
    return supplied


def _spelt(names: list[str]) -> str:
    return listing(name.rstrip("_").replace("_", ".") for name in names)
