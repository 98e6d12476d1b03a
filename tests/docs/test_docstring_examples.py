"""The examples in docstrings run, with the public names in scope."""

import doctest
import importlib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import lmkit

PACKAGE = Path(lmkit.__file__).parent
MODULES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_of_a_module(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    names = {each: getattr(lmkit, each) for each in lmkit.__all__}
    found = doctest.testmod(
        importlib.import_module(name), extraglobs=names, optionflags=doctest.NORMALIZE_WHITESPACE
    )
    plt.close("all")
    assert found.attempted
    assert not found.failed


def test_every_public_function_has_an_example():
    functions = [
        each for name in lmkit.__all__ if name.islower() and callable(each := getattr(lmkit, name))
    ]
    assert not [each.__name__ for each in functions if ">>>" not in each.__doc__]
