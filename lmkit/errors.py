"""The errors and warnings that lmkit raises, and helpers for wording them."""

from __future__ import annotations

import difflib
import inspect
import math
import numbers
import os
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Self

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


_MARKED = re.compile(r"⟦([a-z][\w.]*(?:[=(][^⟦⟧]*)?)⟧")


class Message:
    """Text that knows which of its words are options, so that the command can spell them as flags.

    The source marks them: "Raise ⟦max_iter⟧", or 'Use ⟦glm(family="binomial")⟧'.

    Attributes:
        pieces: Plain text and options by turns. `str()` joins them.
    """

    def __init__(self, *args: object) -> None:
        marked = len(args) == 1 and isinstance(args[0], str)
        self.pieces = tuple(_MARKED.split(str(args[0]))) if marked else ()
        super().__init__(*(["".join(self.pieces)] if marked else args))

    def after(self, prefix: str) -> Self:
        """The same message, with some plain text before it."""
        longer = type(self)(f"{prefix}{self}")
        first, *rest = self.pieces or [str(self)]
        vars(longer).update(vars(self), pieces=(prefix + first, *rest))
        return longer


class LmkitError(Message, ValueError):
    """The base of every error that lmkit raises on bad input."""


class OptionError(LmkitError, TypeError):
    """A function is given an option that it lacks."""


class UnavailableError(LmkitError, AttributeError):
    """A model's mathematics does not allow a verb or a statistic."""


class FormulaError(LmkitError):
    """A formula cannot be read, or names something that does not exist."""


class DataError(LmkitError):
    """The data cannot be used as the model asks."""


class FitError(LmkitError):
    """The computation cannot give an answer that could be trusted."""


class LmkitWarning(Message, UserWarning):
    """The base of every warning that lmkit gives.

    Attributes:
        origin: The module and line that made it, which tell its kind whatever its words.
    """

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        maker = sys._getframe(1)
        self.origin = maker.f_globals.get("__name__"), maker.f_lineno


class RankWarning(LmkitWarning):
    """Some columns are combinations of earlier ones, so their coefficients are NaN."""


class ConvergenceWarning(LmkitWarning):
    """An iteration stopped short of an ordinary maximum."""


class SeparationWarning(LmkitWarning):
    """Some outcomes are predicted perfectly, so some coefficients have no finite estimate."""


_held: ContextVar[list[LmkitWarning] | None] = ContextVar("held", default=None)


@contextmanager
def held_warnings() -> Iterator[list[LmkitWarning]]:
    """Collect this thread's warnings and give none. Python's filters would silence every thread."""
    found: list[LmkitWarning] = []
    token = _held.set(found)
    try:
        yield found
    finally:
        _held.reset(token)


def users_frame() -> tuple[FrameType | None, int]:
    """The first frame of the call stack outside lmkit, and its level counted from this one."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(*messages: LmkitWarning) -> None:
    """Give each warning, pointing at the first line of the call stack outside lmkit."""
    if (held := _held.get()) is not None:
        held.extend(messages)
        return
    level = users_frame()[1] - 1
    for message in messages:
        # A copy, since a warning that is turned into an error gains a traceback.
        warnings.warn(message.after(""), stacklevel=level)


def overflow(culprits: str = "the columns") -> FitError:
    """The error for a result that is not finite."""
    return FitError(f"The values are too extreme in size to fit in doubles. Rescale {culprits}.")


def correct_digits(error: float) -> int:
    """How many digits a relative error leaves."""
    return math.floor(-math.log10(error)) if error < 1 else 0


def listing(names: Iterable[object], most: int = 8, last: str = "and") -> str:
    """Quote names in a sentence: 'a', 'b' and 'c'."""
    quoted = [f"'{name}'" for name in names]
    if len(quoted) > most:
        quoted[most:] = [f"{len(quoted) - most:,} more"]
    if len(quoted) < 2:
        return "".join(quoted) or "none"
    return f"{', '.join(quoted[:-1])} {last} {quoted[-1]}"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun: 1 row, 2 rows."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """Offer the nearest known name as a sentence with a leading space, or nothing."""
    folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean '{folded[nearest[0]]}'?" if nearest else ""


def _subject(option: str) -> str:
    return f"⟦{option}⟧" if " " not in option else option


def check_choice(option: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not one of the option's choices."""
    if isinstance(value, str | numbers.Integral) and value in choices:
        return
    hint = suggestion(value, map(str, choices)) if isinstance(value, str) else ""
    shown = listing(choices, 20, "or")
    if not any(isinstance(choice, str) for choice in choices):
        shown = shown.replace("'", "")
    raise LmkitError(f"{_subject(option)} must be {shown}, not {value!r}.{hint}")


def check_between(option: str, value: object, low: float, high: float) -> None:
    """Refuse a value that is not a number strictly between the limits."""
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        span = f"above {low:g}" if high == float("inf") else f"between {low:g} and {high:g}"
        raise LmkitError(f"{_subject(option)} must be a number {span}, not {value!r}.")


def check_count(option: str, value: object, least: int) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise LmkitError(
            f"{_subject(option)} must be a whole number of {least} or more, not {value!r}."
        )


def not_converged(iterations: int, most: int, other: str = "a simpler model") -> ConvergenceWarning:
    """The warning of a fit that stopped short, with what `other` thing to try."""
    advice = f"Raise ⟦max_iter⟧, or try {other}" if iterations >= most else f"Try {other}"
    return ConvergenceWarning(
        f"The fit did not converge in {counted(iterations, 'iteration')}, so its estimates are not "
        f"final. {advice}."
    )
