"""The lmkit command. Results go to standard output, and messages to standard error."""

from __future__ import annotations

import io
import sys
import warnings
from collections.abc import Sequence

import lmkit
from lmkit.cli.arguments import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = vars(build_parser().parse_args(argv))
    fitter = getattr(lmkit, arguments.pop("fitter"))
    lmkit.options.max_columns = arguments.pop("max_columns", lmkit.options.max_columns)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the console lacks must not stop it
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", lmkit.LmkitWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            print(fitter(**arguments).summary(), flush=True)
    except lmkit.LmkitError as error:
        _say("error", str(error).replace("lmkit.options.max_columns", "--max-columns"))
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:  # the reader, such as head, has seen enough
        sys.stdout = io.StringIO()
    return 0


def _say(kind: str, message: object) -> None:
    print(f"lmkit: {kind}: {message}", file=sys.stderr)
