"""The manual's code runs as written, and its reference leaves out no public name."""

import re
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import lmkit

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def blocks(page):
    """The page's Python blocks, padded so that a traceback gives the line of the page."""
    text = page.read_text(encoding="utf-8")
    found = list(BLOCK.finditer(text))
    assert len(found) == len(re.findall("^ *```py", text, re.MULTILINE))
    return ["\n" * text.count("\n", 0, each.start(2)) + textwrap.dedent(each[2]) for each in found]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_a_page_runs_and_shows_what_it_prints(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    variables = {"__name__": "__main__"}
    for block in blocks(page):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", lmkit.LmkitWarning)
            try:
                exec(compile(block, str(page), "exec"), variables)
            finally:
                plt.close("all")
        # A reader should meet no warning but where a comment promises one.
        said = [str(each.message) for each in caught if each.category is not DeprecationWarning]
        assert bool(said) == ("# warns" in block), said
    printed = " ".join(capsys.readouterr().out.split())
    for output in re.findall(
        r"```\n\n```text\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL
    ):
        assert " ".join(output.split()) in printed


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    listed = set(re.findall(r"^::: lmkit\.(\w+)$", text, re.MULTILINE))
    assert set(lmkit.__all__) - {"options"} <= listed
