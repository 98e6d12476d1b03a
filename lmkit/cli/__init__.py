"""The lmkit command. Results go to standard output, and messages to standard error."""

from __future__ import annotations

import contextlib
import gc
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import lmkit


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    with _uncollected() if argv is None else contextlib.nullcontext():
        from lmkit.cli.arguments import parse
        from lmkit.cli.console import Console
        from lmkit.cli.fitting import fit_model
        from lmkit.cli.prediction import predict

        request = parse(argv)
    console = Console(request.format)
    try:
        with warnings.catch_warnings(), _settings(request.settings):
            warnings.simplefilter("always", lmkit.LmkitWarning)
            warnings.showwarning = lambda message, *_, **__: console.say("warning", message)
            (predict if request.command == "predict" else fit_model)(request, console)
    except lmkit.LmkitError as error:
        console.say("error", error)
    except MemoryError:
        console.say("error", "There is not enough memory. Use --stream, or fewer terms.")
    except OSError as error:  # a full disk, or a file that has gone
        place = f": '{error.filename}'" if error.filename else ""
        console.say("error", f"{error.strerror or error}{place}.")
    except KeyboardInterrupt:
        return 130
    else:
        return 0
    return 1


@contextlib.contextmanager
def _uncollected() -> Iterator[None]:
    """What imports make lives as long as the process, so to search it for garbage is lost time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if collecting:
            gc.enable()


@contextlib.contextmanager
def _settings(given: Mapping[str, Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for name, value in given.items():
            stack.callback(setattr, lmkit.options, name, getattr(lmkit.options, name))
            setattr(lmkit.options, name, value)
        yield
