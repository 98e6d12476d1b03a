"""Respell a message's advice, which is worded for Python, as flags."""

from __future__ import annotations

import ast
import re
import shlex

from lmkit.cli import flags
from lmkit.cli.fitters import FITTERS

_GROUPS = (flags.SHARED, flags.COVARIANCE, flags.PREDICTION, flags.READING)
_NAMES = "|".join(
    sorted({name for group in (*_GROUPS, *(f.own for f in FITTERS.values())) for name in group})
)
_TEXT = r"""(?:'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")"""
_VALUE = rf"{_TEXT}|True|False|\d+(?:\.\d+)?|\[{_TEXT}(?:, {_TEXT})*\]|\{{{_TEXT}: {_TEXT}\}}"
_PHRASES = {
    "Give scan() a file, a list of tables, or a function that returns the tables afresh each "
    "time.": "Name a file, or leave out --stream and --chunk-rows.",
    "cannot stream a scan, a Dask frame or a file larger than": "cannot take --stream, several "
    "files, or a table larger than",
    "Pass a table or a sample of the rows": "Name one file, raise that limit",
    "Compute it as a column of the table, or pass a function of your own in env.": "Compute it as "
    "a column of the table.",
    "a file that save() wrote": "a file that --save wrote",
    "since scan() opened it": "since it was opened",
    "out with subset.": "out with --subset.",
    "Give df,": "Give --df,",
    "Raise tol,": "Raise --tol,",
}
_ADVICE = re.compile(
    # The user's own words are left alone: those in quotes, and a formula shown above a caret.
    rf"(?P<kept>^.*\n *\^+$|(?<![\w=]){_TEXT}(?!\w))"
    rf"|\b(?P<fitter>{'|'.join(FITTERS)})\((?P<inside>\w+={_TEXT})\)"
    rf"|\b(?P<name>{_NAMES})=(?P<value>{_VALUE})?"
    rf"|(?:lmkit\.options\.|\b(?=max_iter\b))(?P<bare>\w+)"
    rf"|^(?P<subject>{_NAMES}|format)(?= (?:must|is for|belongs|goes)\b)",
    re.MULTILINE,
)


def as_flags(message: str) -> str:
    """The message, with each option as it is typed on the command line."""
    for python, command in _PHRASES.items():
        message = message.replace(python, command)
    return _ADVICE.sub(_respelt, message)


def _respelt(found: re.Match[str]) -> str:
    if found["kept"]:
        return found[0]
    if found["fitter"]:
        return f"{found['fitter']} {as_flags(found['inside'])}"
    name = found["name"] or found["bare"] or found["subject"]
    flag = flags.spelt("file_format" if name == "format" else name)
    if not found["value"]:
        return flag
    try:
        value = ast.literal_eval(found["value"])
    except (SyntaxError, ValueError):
        return found[0]
    if isinstance(value, bool):
        return flag if value else f"--no-{flag[2:]}"
    if isinstance(value, dict):
        value = [f"{column}={kind}" for column, kind in value.items()]
    values = map(str, value if isinstance(value, list) else [value])
    return " ".join(flag + ("=" if each.startswith("-") else " ") + _word(each) for each in values)


def _word(text: str) -> str:
    """A mark is quoted even if the shell does not need it, to part it from the sentence's own."""
    return f"'{text}'" if text in (".", ",") else shlex.quote(text)
