"""The package has no import circles, shallow classes, and no tests of the class of a fit."""

import ast
import graphlib
from pathlib import Path

import lmkit
from lmkit.models import registry

PACKAGE = Path(lmkit.__file__).parent
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imported(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{each.name}" for each in node.names)
            yield from (name if name in TREES else node.module for name in names)


def test_no_imports_run_in_a_circle_even_inside_functions():
    graph = {name: set(imported(tree)) & TREES.keys() for name, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_a_result_is_at_most_four_classes_deep():
    def depth(kind):
        return 0 if kind is object else 1 + max(map(depth, kind.__bases__))

    results = (registry.result(name, absorbed) for name in registry.MODELS for absorbed in (0, 1))
    assert max(map(depth, results)) == 4


def test_nothing_asks_for_the_class_of_a_fit():
    tests = [
        (name, ast.unparse(node))
        for name, tree in TREES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
    ]
    assert tests
    assert not [test for test in tests if "Fit" in test[1] or "RecursiveModel" in test[1]]


def test_editors_see_every_public_name():
    stub = ast.parse((PACKAGE / "__init__.pyi").read_text())
    assert {node.asname for node in ast.walk(stub) if isinstance(node, ast.alias)} == set(
        lmkit.__all__
    )
