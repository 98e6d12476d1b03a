"""The functions that work on each row alone."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable

import numpy as np
from scipy import special

from lmkit.arrays import Array
from lmkit.data.columns import Dates, Factor, Logical, text_factor
from lmkit.data.labels import FALSE, TRUE
from lmkit.errors import FormulaError
from lmkit.formula.limits import check_width
from lmkit.formula.operators import days_of, power
from lmkit.formula.values import (
    ConstantMatrix,
    Day,
    Matrix,
    Value,
    constant,
    elementwise,
    factor_column,
    flag,
    gaps,
    is_column,
    is_text,
    numbers,
    numeric_column,
    spellings,
    vector,
    whole_number,
)

_CLOCK = re.compile(r"(?<=\d)[T ]\d\d?:.*")


def of_one(function: Callable[..., Array]) -> Callable[[Value], Value]:
    """Make a formula function of a NumPy function of one argument."""
    return lambda x: elementwise(function, x)


_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_AS_IN_NUMPY = ("abs", "sign", "sqrt", "exp", "expm1", "log2", "log10", "log1p", "floor", "trunc")
OF_ONE: dict[str, Callable[..., Array]] = {
    **{name: getattr(np, name) for name in (*_AS_IN_NUMPY, *_TRIGONOMETRIC)},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _TRIGONOMETRIC},
    "ceiling": np.ceil,
    "gamma": special.gamma,
    "lgamma": special.gammaln,
    "factorial": lambda x: special.gamma(x + 1),
    "lfactorial": lambda x: special.gammaln(x + 1),
    "sinpi": lambda x: special.sindg(180 * np.fmod(x, 2)),
    "cospi": lambda x: special.cosdg(180 * np.fmod(x, 2)),
    "dnorm": lambda x: np.exp(-x * x / 2) / np.sqrt(2 * np.pi),
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
}


def identity(x: Value) -> Value:
    """I(x) and offset(x): the value itself."""
    return x


def log(x: Value, base: Value = None) -> Value:
    """The logarithm, natural unless a base is given."""
    if base is None:
        return elementwise(np.log, x)
    if isinstance(base, float) and base in (2, 10):
        return elementwise(np.log2 if base == 2 else np.log10, x)
    return elementwise(lambda value, of: np.log(value) / np.log(of), x, base)


def atan2(y: Value, x: Value) -> Value:
    """The angle of the point (x, y)."""
    return elementwise(np.arctan2, y, x)


def raised(x: Value, y: Value) -> Value:
    """np.power(x, y)."""
    return elementwise(power, x, y)


def rounded(x: Value, digits: Value = 0.0) -> Value:
    """Round to the nearer of the two neighbouring decimals, as doubles; to even on a tie."""
    scale = 10.0 ** max(-300, min(whole_number(digits, "digits", -np.inf), 300))

    def nearer(value: Array) -> Array:
        steps = np.floor(value * scale)
        below, above = steps / scale, np.ceil(value * scale) / scale
        lean = (above - value) - (value - below)
        result = np.where((lean > 0) | ((lean == 0) & (steps % 2 == 0)), below, above)
        return np.where(abs(steps) < 2**52, result, value)

    return elementwise(nearer, x)


def signif(x: Value, digits: Value = 6.0) -> Value:
    """Round to so many significant digits."""
    kept = min(whole_number(digits, "digits"), 22)

    def significant(value: Array) -> Array:
        places = kept - 1 - np.floor(np.log10(abs(value)))
        scale = 10.0 ** abs(places)
        coarse, fine = np.rint(value / scale) * scale, np.rint(value * scale) / scale
        result = np.where(places < 0, coarse, fine)
        return np.where(np.isfinite(result), result, value)

    return elementwise(significant, x)


def xor(x: Value, y: Value) -> Value:
    """Whether just one of the two holds."""
    return elementwise(lambda a, b: abs(abs(np.sign(a)) - abs(np.sign(b))), x, y, logical=True)


def pmin(*values: Value, na_rm: Value = False) -> Value:
    """The least of several values in each row."""
    return _extreme(np.fmin if flag(na_rm, "na.rm") else np.minimum, values)


def pmax(*values: Value, na_rm: Value = False) -> Value:
    """The greatest of several values in each row."""
    return _extreme(np.fmax if flag(na_rm, "na.rm") else np.maximum, values)


def _extreme(choose: Callable[..., Array], values: tuple[Value, ...]) -> Value:
    return elementwise(lambda *arrays: functools.reduce(choose, arrays), *values)


def clip(a: Value, a_min: Value, a_max: Value) -> Value:
    """np.clip(a, a_min, a_max), where either limit may be None."""
    low, high = -np.inf if a_min is None else a_min, np.inf if a_max is None else a_max
    return elementwise(np.clip, a, low, high)


def is_na(x: Value) -> Value:
    """Whether each row is missing."""
    if isinstance(x, Factor):
        return Logical(gaps(x))
    return elementwise(np.isnan, x, logical=True)


def as_logical(x: Value) -> Value:
    """Whether each number is other than zero, or what text such as TRUE and F spells."""
    if isinstance(x, Factor):
        spelt = dict.fromkeys(TRUE, 1.0) | dict.fromkeys(FALSE, 0.0)
        return Logical(x.per_row([spelt.get(level, np.nan) for level in x.levels]))
    return elementwise(lambda value: abs(np.sign(value)), x, logical=True)


def as_date(x: Value) -> Value:
    """Dates from timestamps or from text such as 2020-01-31, without the time of day."""

    def day(value: Value) -> float:
        # The date as it is written, which a time zone after it does not move.
        return Day(days_of(_CLOCK.sub("", value) if isinstance(value, str) else numbers(value)))

    if isinstance(x, Factor):
        return Dates(x.per_row(list(map(day, x.levels))))
    if is_column(x):
        return Dates(np.floor(x.values) if isinstance(x, Dates) else numeric_column(x))
    return constant(map(day, vector(x, "x")))


def as_timestamp(x: Value) -> Value:
    """as.Date() as models of format 1 have it, which keeps the time of day."""
    days = days_of(x)
    return Dates(numeric_column(days)) if is_column(days) else days


def ifelse(test: Value, yes: Value, no: Value) -> Value:
    """`yes` where the test holds, `no` where it fails, and missing where it is missing."""
    if not (is_text(yes) or is_text(no)):
        logical = all(isinstance(x, bool | Logical) or x is np.nan for x in (yes, no))
        return elementwise(_choose, test, yes, no, logical=logical)
    if isinstance(yes, tuple) or isinstance(no, tuple):
        raise FormulaError("each branch must be a column or a single constant.")
    branches = [factor_column(x) if is_column(x) else spellings(x, "a branch") for x in (yes, no)]
    levels = [level for x in branches for level in (x.levels if isinstance(x, Factor) else x)]
    codes = [
        x.positions_in(levels) if isinstance(x, Factor) else levels.index(x[0]) if x else -1
        for x in branches
    ]
    chosen = _choose(numeric_column(test), *map(np.asarray, codes))
    return text_factor(np.nan_to_num(chosen, nan=-1).astype(np.intp), levels)


def _choose(test: Array, yes: Array, no: Array) -> Array:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def cbind(*columns: Value, names: tuple[str, ...]) -> Matrix | ConstantMatrix:
    """Columns side by side. R names each after its keyword or variable, or else not at all."""
    if columns and all(isinstance(x, tuple) and len(x) == len(columns[0]) for x in columns):
        return ConstantMatrix(np.column_stack(list(map(numbers, columns))), names)
    length = next((len(numbers(x)) for x in columns if is_column(x)), None)
    if length is None or any(isinstance(x, tuple) for x in columns):
        raise FormulaError("it needs columns of the table.")
    parts = [numbers(x) if is_column(x) else np.full(length, numbers(x)) for x in columns]
    suffixes = [
        suffix
        for x, name in zip(columns, names)
        for suffix in (x.suffixes if isinstance(x, Matrix) else (name,))
    ]
    check_width(len(suffixes), "it")
    if not any(suffixes):
        suffixes = [str(position + 1) for position in range(len(suffixes))]
    return Matrix(np.column_stack(parts), tuple(suffixes))
