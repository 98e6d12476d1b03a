"""Check the names of the options that a public function is called with."""

from __future__ import annotations

import dis
import functools
import inspect
import sys
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar, cast

from lmkit import advice
from lmkit.arrays import ignore_float_errors
from lmkit.errors import LmkitError, OptionError, listing, suggestion, users_frame
from lmkit.limits import SizeError

Function = TypeVar("Function", bound=Callable[..., Any])


def unknown_option(
    owner: str, name: str, known: Collection[str], others: Iterable[str] = ()
) -> OptionError:
    """The error for an option that `owner` lacks, and that the fitters `others` have."""
    advised = f" {advice.for_option(name, known)}".rstrip()
    hint = advised or suggestion(name, known)
    if not advised and (others := list(others)):
        hint = f" It belongs to {listing(others).replace(chr(39), '')}.{hint}"
    listed = f" Its options are {listing(known, 20)}." if known else " It takes none."
    return OptionError(f"{owner} has no option '{name}'.{hint or listed}")


class _NotCallableError(LmkitError, TypeError):
    """To call a Series is a TypeError, which this explains."""


def refuse_call(message: str) -> None:
    """In a property, raise if the user's line is about to call its value, as R's would be called.

    The value must stay a plain Series, since pandas treats one that can be called as a function.
    So this reads the user's instruction. If Python's should change, only the advice is lost.
    """
    if (frame := users_frame()[0]) is None or frame.f_lasti < 0:
        return
    code, argument = frame.f_code.co_code[frame.f_lasti : frame.f_lasti + 2]
    flagged = sys.version_info >= (3, 12) and dis.opname[code] == "LOAD_ATTR" and argument & 1
    if flagged or dis.opname[code] == "LOAD_METHOD":
        raise _NotCallableError(message)


def public(
    function: Function, owners: Callable[[str], Iterable[str]] = lambda name: ()
) -> Function:
    """Make a function explain an unknown option, and leak no NumPy warning or raw MemoryError."""
    parameters, guarded = inspect.signature(function).parameters, ignore_float_errors(function)
    kinds = [parameter.kind.name for parameter in parameters.values()]
    known = [name for name, kind in zip(parameters, kinds) if name != "self" and "VAR" not in kind]
    allowed, most = frozenset(known), kinds.count("POSITIONAL_OR_KEYWORD")

    @functools.wraps(function)
    def checked(*args: Any, **options: Any) -> Any:
        if not allowed.issuperset(options) and "VAR_KEYWORD" not in kinds:
            name = next(name for name in options if name not in allowed)
            raise unknown_option(function.__name__, name, known, owners(name))
        if len(args) > most and "VAR_POSITIONAL" not in kinds:
            named = [name for name, kind in zip(parameters, kinds) if kind == "KEYWORD_ONLY"]
            remedy = f"Give the rest by name: {listing(named, 20)}." if named else "Leave them out."
            raise OptionError(
                f"{function.__name__} is given too many arguments by position. {remedy}"
            )
        try:
            return guarded(*args, **options)
        except SizeError:
            raise
        except MemoryError as error:  # under the limit, but other things hold the memory
            raise SizeError(
                f"{function.__name__} ran out of memory. Free some, or use fewer rows or columns."
            ) from error

    return cast(Function, checked)
