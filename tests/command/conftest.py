import io
import sys

import pytest

from lmkit.cli import main


@pytest.fixture
def run(capsys, monkeypatch):
    """Run the command in this process, and give its status, output and messages."""

    def run(*arguments, piped=None):
        if piped is not None:
            monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(piped)))
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
