"""Find a result's verbs, call them by their parameters' names, and lay out what they give.

A question is one call, such as "anova(type=2)". Its answer is a dict of leaves, whose paths, such
as "anova(type=2).p_value", go down through the columns and public members of what it returned.
"""

import enum
import functools
import inspect
import numbers
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.figure import Figure

import lmkit

# The values to try for a parameter, under its name or "verb.name". A required one gets the first.
# An optional one is left out, and then given each in turn. A side supplies those in <brackets>.
ARGUMENTS = {
    "new": ["<new>"],
    "path": ["<path>"],
    "fits": ["<smaller and itself>"],
    "hypotheses": ["<slope>"],
    "expression": ["<ratio>"],
    "scope": [". + extra"],
    "type": ["link", "original", "terms"],
    "interval": ["prediction"],
    "se": [True],
    "by": ["h"],
    "average": ["observed"],
    "test": ["score"],
    "drop1.test": ["score", "Chisq", "F"],
    "effect_size": [True],
    "coef_table.standardize": [True],
    "flag": [True],
    "centred": [True],
    "anova.type": [2, 3],
    "bootstrap.kind": ["wild", "parametric", "residuals"],
    "predict.random": [False],
    "drop1.random": [True],
    "cross_validate.folds": [3],
    "marginal_means.terms": ["h"],
}
# These replace defaults that are slow, or that depend on the order of the rows.
DEFAULTS = {"resamples": 3, "folds": "<folds>", "marginal_means.terms": "g"}


def _kinds_of_covariance():
    """All that there are, from the refusal of one that there is not."""
    try:
        lmkit.lm("y ~ 1", {"y": [1, 2, 4]}).vcov("?")
    except lmkit.LmkitError as error:
        return [kind for kind in re.findall(r"'([\w-]+)'", str(error)) if kind != "model"]


KINDS = _kinds_of_covariance()
COVARIANCES = [
    *({"vcov": kind} for kind in KINDS),
    {"vcov": "HAC", "lags": 2},
    {"cluster": "site"},
    {"cluster": ["site", "wave"]},
    *({"vcov": kind, "cluster": "site"} for kind in ("HC0", "HC3", "CR2")),
]
FUNCTIONS = {
    f"lmkit.{name}": function
    for name in lmkit.__all__
    if inspect.isfunction(function := getattr(lmkit, name))
    and next(iter(inspect.signature(function).parameters)) in ("fit", "fits")
}


class Depth(enum.IntEnum):
    """How far to go into a result: its values, also its methods, or also its pages and plots."""

    VALUES, METHODS, PAGES = range(3)


class Question(NamedTuple):
    """A verb with its arguments, or an attribute, whose `options` are None."""

    verb: str
    options: dict | None = None
    name: str = ""


class Leaf(NamedTuple):
    """Numbers or text, each with a label."""

    labels: list
    values: np.ndarray


class Refusal(NamedTuple):
    kind: str
    message: str


@functools.cache
def _signature(function):
    return inspect.signature(function).parameters


def calls(verb, function, covariances=()):
    """The plainest call of a function, and one more for each other value of each parameter."""
    plain, variations = {}, []
    short = verb.rpartition(".")[2]
    parameters = _signature(function)
    for name, parameter in parameters.items():
        key = f"{short}.{name}"
        values = ARGUMENTS.get(key, ARGUMENTS.get(name))
        gathers = parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        if name in ("self", "fit") or (gathers and not values):
            continue
        if parameter.default is parameter.empty:
            assert values, f"{verb}() cannot be called: give '{name}' a value in ARGUMENTS."
            plain[name], *values = values
        elif (default := DEFAULTS.get(key, DEFAULTS.get(name))) is not None:
            plain[name] = default
        variations += [{name: value} for value in values or ()]
    for covariance in covariances:
        options = {
            "kind" if name == short == "vcov" else name: value for name, value in covariance.items()
        }
        if options.keys() <= parameters.keys():
            # A prediction shows its covariance only in its errors.
            variations.append(options | ({"se": True} if "se" in parameters else {}))
    for options in [{}, *variations]:
        shown = ", ".join(f"{name}={value}" for name, value in options.items())
        yield Question(verb, plain | options, f"{verb}({shown})")


def members(value):
    """The public names that lmkit gave to a value, and not those that it has from pandas."""
    classes = [each for each in type(value).__mro__ if each.__module__.startswith("lmkit.")]
    names = {name for each in classes for name in vars(each)}
    names |= set(getattr(value, "__dict__", ())) if classes else set()
    return sorted(name for name in names if not name.startswith("_"))


def _questions_of(value, name, covariances=()):
    function = getattr(type(value), name, None)
    if inspect.isfunction(function):
        return calls(name, function, covariances)
    return [Question(name, None, name)]


def questions(fit, covariances):
    """Every call of a fit's members, and of the public functions that take a fit.

    Args:
        covariances: Gives those to try for a verb, from its name.
    """
    for name in members(fit):
        yield from _questions_of(fit, name, covariances(name))
    for name, function in FUNCTIONS.items():
        yield from calls(name, function, covariances(name))


def ask(value, question, side):
    """What a call returns. If it writes a file, that is the file's text."""
    if question.options is None:
        return getattr(value, question.verb)
    options = {name: side.argument(given) for name, given in question.options.items()}
    if question.verb in FUNCTIONS:
        return FUNCTIONS[question.verb](*options.pop("fits", [value]), **options)
    result = getattr(value, question.verb)(**options)
    return Path(options["path"]) if "path" in options else result


def answer(question, side, depth):
    """All the leaves of one question, with the kinds of warning that it gave."""
    if question.verb not in (*FUNCTIONS, *members(side.fit)):
        return {question.name: Refusal("AttributeError", "The result has no such member.")}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lmkit.LmkitWarning)
        leaves = dict(_asked(question.name, side.fit, question, side, depth))
    kinds = sorted({each.category.__name__ for each in caught} - {"DeprecationWarning"})
    return leaves | {f"{question.name} warns": Leaf([""], np.array([" ".join(kinds)]))}


def _asked(path, value, question, side, depth):
    try:
        result = ask(value, question, side)
        # A scan gives the values of its rows a chunk at a time.
        result = result.collect() if hasattr(type(result), "collect") else result
    except lmkit.LmkitError as error:
        yield path, Refusal(type(error).__name__, str(error))
    else:
        yield from _leaves(path, side.handled(result), side, depth)


def _label(key):
    return ".".join(map(str, key)) if isinstance(key, tuple) else key


def _leaf(labels, values):
    values = np.asarray(values)
    if values.dtype == object and all(isinstance(each, numbers.Real) for each in values):
        values = values.astype(float)
    return Leaf(list(labels), values.astype(float if values.dtype.kind in "fiub" else str))


def _leaves(path, value, side, depth):
    if isinstance(value, pd.DataFrame):
        labels = [*map(_label, value.index.tolist())]
        if value.index.dtype == float:  # such as penalties, which are themselves answers
            yield f"{path}.index", _leaf(labels := range(len(value)), value.index)
        for column, values in value.items():
            yield f"{path}.{_label(column)}", _leaf(labels, values)
    elif isinstance(value, pd.Series):
        yield path, _leaf(map(_label, value.index.tolist()), value)
    elif isinstance(value, pd.Index):
        yield path, _leaf(range(len(value)), value.sort_values())
    elif isinstance(value, dict):
        for key, each in value.items():
            yield from _leaves(f"{path}.{_label(key)}", each, side, depth)
    elif isinstance(value, list | tuple) and any(map(np.ndim, value)):
        yield from _leaves(path, dict(enumerate(value)), side, depth)
    elif isinstance(value, list | tuple | np.ndarray):
        yield path, _leaf(range(np.size(value)), np.ravel(value))
    elif isinstance(value, str | numbers.Real | np.bool_ | None):
        yield path, _leaf([""], [value])
    elif isinstance(value, Figure):
        yield from _drawn(path, value)
    elif isinstance(value, Path):
        yield from _written(path, value)
    elif hasattr(type(value), "predict"):
        # A verb that gives a fit is judged by its terms and what it predicts.
        yield f"{path}.formula", _leaf([""], [value.formula])
        yield from _asked(
            f"{path}.predict()", value, Question("predict", {"new": "<new>"}), side, Depth.VALUES
        )
        return
    else:
        assert members(value), f"{path} gave a {type(value).__name__}, which cannot be compared."
    if members(value):
        yield from _members(path, value, side, depth)


def _members(path, value, side, depth):
    if depth == Depth.PAGES:
        yield f"{path} printed", _leaf([""], [str(value)])
    for name in members(value):
        # `headed` changes a table, and the others give the same numbers again.
        if isinstance(value, pd.DataFrame) and name in ("headed", "table", "to_excel"):
            continue
        if name == "to_docx":  # an archive that holds the time, with the cells of `to_html`
            continue
        needed = Depth.PAGES if name.startswith(("to_", "plot")) else Depth.METHODS
        for question in _questions_of(value, name):
            if question.options is None or depth >= needed:
                yield from _asked(f"{path}.{question.name}", value, question, side, Depth.VALUES)


def _drawn(path, figure):
    """The coordinates of all that is drawn. Those of the rows are sorted, as no order shows."""
    for number, axes in enumerate(figure.axes):
        marks = [line.get_xydata() for line in axes.lines]
        for each in axes.collections:
            marks += [each.get_offsets(), *(outline.vertices for outline in each.get_paths())]
        for index, points in enumerate(marks):
            points = np.asarray(points, float)
            for name, values in zip("xy", (np.sort(points, 0) if len(points) > 20 else points).T):
                yield f"{path}.{number}.{index}.{name}", Leaf([""] * len(values), values)
    pyplot.close(figure)


def _written(path, file):
    """A model file must open. A page is judged by its headings, and by all its text."""
    text = file.read_text(encoding="utf-8")
    if text.startswith("{"):
        yield f"{path}.formula", _leaf([""], [lmkit.load(file).formula])
    else:
        yield f"{path}.headings", _leaf([""], [" ".join(re.findall(r"<h[23].*?</h[23]>", text))])
        yield f"{path} printed", _leaf([""], [text])
