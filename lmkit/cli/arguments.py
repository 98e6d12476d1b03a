"""Read the command line."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import lmkit
from lmkit.cli import flags
from lmkit.core.parts import has_part
from lmkit.models import registry

_FORMATS = ("text", "markdown", "html", "latex", "json", "csv")
_FILE = "a table (CSV, Parquet, Excel, R, ...), several, a folder, a glob, or - for standard input"
_REGRESSION = '"log(city_distance) ~ log(engine_size) + fuel" datasets/auto.csv'
_CLASSES = '"drive_wheels ~ length + engine_size" datasets/auto.csv'
_LOGISTIC = 'glm "chd ~ . - adiposity - typea" datasets/heart.csv --family binomial'
_EXAMPLES = {
    "glm": _LOGISTIC,
    "ordinal": 'ordinal "n_cylinders ~ width" datasets/auto.csv',
    "zeroinfl": 'zeroinfl "articles ~ gender + mentor | mentor" datasets/articles.csv',
    "hurdle": 'hurdle "articles ~ mentor" datasets/articles.csv --family negative_binomial',
    "betareg": 'betareg "I(1 / city_distance) ~ engine_size" datasets/auto.csv',
    "tobit": 'tobit "alcohol ~ age + tobacco" datasets/heart.csv',
    "lmer": 'lmer "reaction ~ days + (days | subject)" datasets/sleep.csv',
    "glmer": 'glmer "hp ~ width + (1 | brand)" datasets/auto.csv --family gamma --link log',
    "gam": 'gam "acceleration ~ s(time, k = 20)" datasets/motorcycle.csv --method REML',
    "iv": 'iv "city_distance ~ fuel | hp ~ engine_size" datasets/auto.csv',
}
_PREDICTING = (
    'lm "city_distance ~ engine_size" datasets/auto.csv --save model.json',
    "predict model.json datasets/auto.csv --interval prediction",
)


@dataclass(frozen=True)
class Request:
    """What was asked for. A flag that was not given is absent, so that lmkit's default holds."""

    command: str
    model: str  # a formula; or, to predict, a saved model's path
    files: list[str]
    format: str
    options: dict[str, Any]
    covariance: dict[str, Any]
    outputs: dict[str, str]
    streaming: dict[str, Any]
    reading: dict[str, Any]
    settings: dict[str, Any]


def parse(argv: Sequence[str] | None) -> Request:
    """Sort the arguments by what they are passed to. Bad usage exits with a status of 2."""
    # argparse loses the value of --na=--. A space keeps it, and means nothing around a cell.
    words = sys.argv[1:] if argv is None else argv
    words = [re.sub(r"^(--[\w-]+=)--$", r"\1 --", word) for word in words]
    given = vars(_parser(words).parse_args(words))
    if len(given.get("cluster", ())) == 1:
        given["cluster"] = given["cluster"][0]

    def taken(group: flags.Flags, **renamed: str) -> dict[str, Any]:
        return {renamed.get(name, name): given.pop(name) for name in group if name in given}

    return Request(
        command=given.pop("command").replace("-", "_"),
        model=given.pop("model"),
        files=given.pop("files"),
        format=given.pop("format"),
        covariance=taken(flags.COVARIANCE),
        outputs=taken(flags.OUTPUTS),
        streaming=taken(flags.STREAMING),
        reading=taken(flags.READING, file_format="format", sheet_number="sheet"),
        settings=taken(flags.SETTINGS),
        options=given,
    )


def _parser(words: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "lmkit",
        description="Fit a model to a table, and print R's summary.\n"
        "lmkit COMMAND --help lists the flags of a command.",
        **_style(f"lm {_REGRESSION}", _LOGISTIC, *_PREDICTING),
    )
    parser.add_argument("--version", action="version", version=f"lmkit {lmkit.__version__}")
    commands = parser.add_subparsers(
        dest="command", required=True, title="commands", metavar="COMMAND", prog="lmkit"
    )
    for name in registry.MODELS:
        _add_fitter(commands, name, bool({name, name.replace("_", "-")} & {*words}))
    _add_predict(commands)
    return parser


def _add_fitter(commands: Any, name: str, mentioned: bool) -> None:
    """The flags come from the fitter, which is imported only if the command is mentioned."""
    entry = registry.MODELS[name]
    parser = commands.add_parser(
        name,
        aliases=[name.replace("_", "-")] if "_" in name else [],
        help=entry.title[0].lower() + entry.title[1:],
        usage="%(prog)s FORMULA FILE [flags]",
        **_style(_EXAMPLES.get(name) or f"{name} {_CLASSES if entry.classes else _REGRESSION}"),
    )
    if not mentioned:
        return
    parser.description = (registry.fitter(name).__doc__ or "").splitlines()[0].replace("%", "%%")
    parser.add_argument("model", metavar="FORMULA", help='as in R, in quotes: "log(y) ~ x + group"')
    _add_group(parser, "the model", flags.of_fitter(name))
    if has_part(registry.result(name), "scores"):
        _add_group(parser, "standard errors", flags.COVARIANCE)
    elif "reml" in flags.of_fitter(name):
        _add_group(parser, "standard errors", flags.ADJUSTMENT)
    _add_files(parser, "text", flags.OUTPUTS)


def _add_predict(commands: Any) -> None:
    parser = commands.add_parser(
        "predict",
        help="predictions from a saved model",
        description="Predict each row of a table from a model that --save wrote.\n"
        "A classifier gives the class, and the probability of each.",
        usage="%(prog)s MODEL.json FILE [flags]",
        **_style(*_PREDICTING),
    )
    parser.add_argument("model", metavar="MODEL.json", help="a saved model")
    _add_group(parser, "predictions", flags.PREDICTION)
    _add_group(parser, "standard errors, if the model was saved with them", flags.COVARIANCE)
    _add_files(parser, "csv", {})


def _add_files(parser: argparse.ArgumentParser, format: str, outputs: flags.Flags) -> None:
    parser.add_argument("files", metavar="FILE", nargs="+", help=_FILE)
    shown = {"choices": _FORMATS, "default": format, "help": f"{format} is the default"}
    _add_group(parser, "output", {"format": shown, **outputs})
    _add_group(parser, "reading the file (found from it if not given)", flags.READING)
    _add_group(parser, "large problems", flags.STREAMING | flags.SETTINGS)


def _add_group(parser: argparse.ArgumentParser, title: str, members: flags.Flags) -> None:
    group = parser.add_argument_group(title)
    for name, how in members.items():
        group.add_argument(flags.spelt(name), **how)


def _style(*examples: str) -> dict[str, Any]:
    return {
        "argument_default": argparse.SUPPRESS,
        "allow_abbrev": False,
        "epilog": "\n  lmkit ".join(["examples:", *examples]),
        "formatter_class": argparse.RawDescriptionHelpFormatter,
    }
