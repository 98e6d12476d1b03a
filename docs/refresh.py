"""Rewrite the output that pages show: python docs/refresh.py docs/lm.md ...

A ```text block straight after a ```python block is replaced by what that block prints.
"""

import contextlib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib

BLOCK = re.compile(
    r"^( *)```python\n(.*?)^\1```\n(\n```text\n.*?^```\n)?", re.MULTILINE | re.DOTALL
)


def refreshed(text):
    variables = {"__name__": "__main__"}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(textwrap.dedent(block[2]), variables)
        if not block[3]:
            return block[0]
        return f"{block[0].removesuffix(block[3])}\n```text\n{printed.getvalue().rstrip()}\n```\n"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return BLOCK.sub(run, text)


matplotlib.use("agg")
warnings.simplefilter("ignore")
for page in map(Path, sys.argv[1:]):
    page.write_text(refreshed(page.read_text(encoding="utf-8")), encoding="utf-8")
