"""The lmkit command. Results go to standard output, and messages to standard error."""

from __future__ import annotations

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence

import lmkit
from lmkit.cli.arguments import build_parser

# How a message's advice, which is worded for Python, is spelt on the command line.
_AS_FLAGS = {
    r"lmkit\.options\.max_columns": "--max-columns",
    r'glm\(family="(\w+)"\)': r"glm --family \1",
    r'\b(family|link|method|missing)="(\w+)"': r"--\1 \2",
    r'\bsubset=(?=")': "--subset ",
    r"\bfirth=True": "--firth",
    r"(?<!')\bmax_iter\b": "--max-iter",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = vars(build_parser().parse_args(argv))
    fitter = getattr(lmkit, arguments.pop("fitter"))
    usual_limit = lmkit.options.max_columns
    lmkit.options.max_columns = arguments.pop("max_columns", usual_limit)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the console lacks must not stop it
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", lmkit.LmkitWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            print(fitter(**arguments).summary(), flush=True)
    except lmkit.LmkitError as error:
        _say("error", error)
        return 1
    except MemoryError:
        _say("error", "There is not enough memory. Use fewer terms, or a smaller file.")
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        # Python flushes standard output again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    finally:
        lmkit.options.max_columns = usual_limit
    return 0


def _say(kind: str, message: object) -> None:
    text = str(message)
    for python, flag in _AS_FLAGS.items():
        text = re.sub(python, flag, text)
    print(f"lmkit: {kind}: {text}", file=sys.stderr)
