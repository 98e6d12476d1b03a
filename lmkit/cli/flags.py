"""The command's flags, in groups. Each is passed on to lmkit under its own name."""

from __future__ import annotations

import argparse
import ast
import inspect
import re
import shlex
from collections.abc import Callable
from typing import Any

from lmkit.models import registry

_FUNCTIONS = {"scan": "stream"}
Flags = dict[str, dict[str, Any]]


def _whole(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(
                f"must be a whole number of {least} or more, not '{text}'"
            )
        return int(text)

    return count


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be numbers such as 0.2,0.8, not '{text}'") from None


def _penalty(text: str) -> str | float | list[float]:
    if text.isalpha():
        return text
    grid = _numbers(text)
    return grid if len(grid) > 1 else grid[0]


def _count_or_word(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _character(text: str) -> str:
    return "\t" if text in ("tab", r"\t") else text


class _ByColumn(argparse.Action):
    """Gather each COLUMN=KIND into a dict."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        column, _, kind = values.rpartition("=")
        if not column:
            raise argparse.ArgumentError(self, f"must be written COLUMN=KIND, not '{values}'")
        setattr(namespace, self.dest, {**getattr(namespace, self.dest, {}), column: kind})


def text(metavar: str, help: str, **more: Any) -> dict[str, Any]:
    """A flag that takes a value."""
    return {"metavar": metavar, "help": help, **more}


def number(help: str) -> dict[str, Any]:
    """A flag that takes a number."""
    return text("X", help, type=float)


def count(help: str, least: int = 1) -> dict[str, Any]:
    """A flag that takes a whole number."""
    return text("N", help, type=_whole(least))


def switch(help: str, either_way: bool = False) -> dict[str, Any]:
    """A flag that takes no value. `either_way` gives it a form with --no- too."""
    return {"action": argparse.BooleanOptionalAction if either_way else "store_true", "help": help}


SHARED: Flags = {
    "weights": text("EXPRESSION", "a column, or an expression on the columns"),
    "offset": text("EXPRESSION", 'a known part of the fit: "log(exposure)"'),
    "subset": text("EXPRESSION", 'the rows to use: "cyl > 4"'),
    "contrasts": text(
        "COLUMN=KIND",
        "treatment, sum, helmert, poly or sdif; repeat for each factor",
        action=_ByColumn,
    ),
    "missing": {"choices": ("omit", "raise"), "help": "drop rows with gaps (the default), or stop"},
}
# Options whose type in Python does not say how they are typed.
_TYPED: Flags = {
    "penalty": {"metavar": "RULE", "type": _penalty},
    "folds": {"metavar": "N", "type": _count_or_word},
    "components": {"metavar": "N", "type": _count_or_word},
    "start": {"metavar": "X,X,...", "type": _numbers},
    "priors": {"metavar": "X,X,...", "type": _numbers},
    "panel": {"metavar": "UNIT,PERIOD"},
    "singletons": {"choices": ("keep", "drop")},
    "fitter": {"choices": ("glm", "lm", "ridge")},
}
COVARIANCE: Flags = {
    "vcov": text("KIND", "model (the default), HC0 to HC4, CR2, HAC, HAC-prewhitened or DK"),
    "cluster": text("COLUMN", "cluster by this; repeat to cluster several ways", action="append"),
    "lags": count("the lags of HAC; chosen from the data if not given", 0),
}
ADJUSTMENT: Flags = {"vcov": text("KIND", "model (Satterthwaite's, the default) or KR")}
PREDICTION: Flags = {
    "type": {
        "choices": (
            *("response", "link", "original", "class"),
            *("count", "inflation", "probabilities", "precision"),
        ),
        "help": "response is the default; original undoes a log or root on the left side",
    },
    "interval": {"choices": ("confidence", "prediction"), "help": "for the mean, or for a new row"},
    "level": number("the confidence of the interval (0.95)"),
    "se": switch("give standard errors, and an interval"),
    "threshold": number("of two classes, choose the second above this probability (0.5)"),
    "weights": text("EXPRESSION", "the weights of the new rows, for prediction intervals"),
    "offset": text("EXPRESSION", "the offsets of the new rows, in place of the model's"),
    "random": switch("whether a mixed model adds each group's own effects, as by default", True),
    "new_groups": switch("give effects of zero to groups that a mixed model has not seen"),
}
OUTPUTS: Flags = {
    "save": text("MODEL.json", "save the model, for lmkit predict"),
    "report": text("FILE.html", "write a page with the summary, plots and checks"),
    "plot": text("FILE.png", "draw the model's plots, as .png, .pdf or .svg"),
}
STREAMING: Flags = {
    "stream": switch("read a chunk at a time; from a pipe, in one pass and with no copy on disk"),
    "chunk_rows": count("stream, with at most this many rows at a time"),
}
READING: Flags = {
    "file_format": text("NAME", "text, parquet, feather, excel, stata, spss, sas or r"),
    "encoding": text("NAME", "such as cp1250"),
    "separator": text("CHARACTER", "between cells: ';', tab, or ' ' for blanks", type=_character),
    "quote": text("CHARACTER", "around cells, or '' for none"),
    "comment": text("CHARACTER", "leave out the lines that start with this"),
    "skip": count("the number of lines above the header", 0),
    "header": switch("without one, the columns are V1, V2, ...", True),
    "row_names": switch("whether each row starts with its name", True),
    "ragged": text("ACTION", "for a row of another length: raise (the default), fill or skip"),
    "decimal": text("MARK", "'.' or ','"),
    "thousands": text("MARK", "',', '.', ' ', an apostrophe, or '' for none"),
    "day_first": switch("whether 01/02/2024 is in February", True),
    "na": text("CELL", "a cell that means missing; repeat for each", action="append"),
    "types": text(
        "COLUMN=KIND", "number, text, date or logical; repeat for each", action=_ByColumn
    ),
    "sheet": text("NAME", "a workbook's sheet, or a data frame in an .RData file"),
    "sheet_number": count("a workbook's sheet by its position, from 0", 0),
}
SETTINGS: Flags = {
    "max_columns": count("the widest model matrix allowed (5000)"),
    "max_nesting": count("the deepest that a formula may nest (100)"),
    "max_table_bytes": count("stream a table larger than this (a quarter of memory)", 0),
    "max_work_bytes": count("refuse work that needs more (half of memory)"),
    "threads": count("how many threads to use (the cores, up to 8)"),
}


def spelt(name: str) -> str:
    """An option's name as a flag."""
    return "--" + name.replace("_", "-")


def of_fitter(name: str) -> Flags:
    """A fitter's flags, from its signature and the Args of its docstring."""
    function, found = registry.fitter(name), Flags()
    docstring = inspect.getdoc(function) or ""
    helps = dict(re.findall(r"(?m)^    (\w+): (.*(?:\n        .*)*)", docstring))
    for option, parameter in list(inspect.signature(function).parameters.items())[2:]:
        kind, default = parameter.annotation.split(" |")[0], parameter.default
        help = re.sub('[`"]', "", helps.get(option, "as for lm"))
        help = " ".join(help.replace("%", "%%").split())
        if parameter.kind is parameter.VAR_KEYWORD:  # they are passed on to another fitter
            found = of_fitter("glm") | of_fitter("ridge") | found
            for unused in ("family", "theta", "power", "start", "offset"):
                found.pop(unused, None)
        elif kind == "None" or option in ("env", "keep_history", *COVARIANCE):
            continue
        elif option in SHARED or option in _TYPED:
            found[option] = SHARED.get(option) or {"help": help, **_TYPED[option]}
        elif kind == "bool":
            found[option] = switch(help, either_way=default)
        else:
            help += "" if default in (None, parameter.empty) else f" ({default})"
            by_kind = {"float": number(help), "int": count(help, int(bool(default)))}
            found[option] = by_kind.get(kind) or text(
                "TEXT", help, required=default is parameter.empty
            )
    return found


def advice(message: object) -> str:
    """A message, with each option that it names as that is typed on the command line."""
    pieces = getattr(message, "pieces", None) or [str(message)]
    return "".join(_typed(piece) if at % 2 else piece for at, piece in enumerate(pieces))


def _typed(option: str) -> str:
    """From `name`, `name=value`, `fitter(name=value)` or `lmkit.options.name`."""
    if call := re.fullmatch(r"(\w+)\((.*)\)", option):
        function, argument = call.groups()
        return (
            f"{function} {_typed(argument)}"
            if argument
            else spelt(_FUNCTIONS.get(function, function))
        )
    name, _, given = option.removeprefix("lmkit.options.").partition("=")
    flag = spelt("file_format" if name == "format" else name)
    try:
        value = ast.literal_eval(given)
    except (SyntaxError, ValueError):
        return f"{flag} {given}".rstrip()
    if isinstance(value, bool):
        return flag if value else f"--no-{flag[2:]}"
    if isinstance(value, tuple):
        value = ",".join(map(str, value))
    if isinstance(value, dict):
        value = [f"{column}={kind}" for column, kind in value.items()]
    # A mark is quoted even if the shell does not need it, to part it from the sentence's own.
    words = [
        f"'{each}'" if each in (".", ",") else shlex.quote(str(each))
        for each in (value if isinstance(value, list) else [value])
    ]
    return " ".join(
        flag + ("=" if word.strip("'").startswith("-") else " ") + word for word in words
    )
