"""Put the same questions to both sides of an equivalence, and list where their answers differ."""

import collections
import random
import re
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
from equal_sides import EQUIVALENCES, SAVED_COVARIANCE, first_side
from matplotlib.figure import Figure
from model_cases import FIRST_ROW
from verb_calls import COVARIANCES, Depth, Leaf, Refusal, questions

import lmkit

TOLERANCE = 1e-6
# Drawing and refitting take most of the time, so each equivalence gets a share of such calls.
ONE_IN = {
    r"report": 24,
    r"plot|lmkit.step|save|confint\(\)": 10,
    r"lmkit.compare|update|add1|anova\(t|marginal_\w+\(\w": 3,
}
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(e[-+]?\d+)?")


class Difference(NamedTuple):
    """`where` is a leaf's path and then "[label]", " refused: Error", " missing" or " length"."""

    where: str
    detail: str


def _draw(*key):
    """A number that depends on the key alone, so that a new model or verb disturbs no other."""
    return random.Random(repr(key)).getrandbits(32)


def differences(equivalence, case, seed):
    rule = EQUIVALENCES[equivalence]
    first, second = rule.sides(first_side(case, seed, rule.untidy), seed)

    def covariances(verb):
        """Every verb reads the same covariances, so one tries all and the others take turns."""
        if verb == "coef_table":
            return COVARIANCES
        drawn = COVARIANCES[_draw(case, verb, seed) % len(COVARIANCES)]
        return [SAVED_COVARIANCE if _draw(verb, case, seed) % 3 == 0 else drawn]

    found = []
    # Rendering is matplotlib's work, and nine tenths of the time of a report.
    with mock.patch.object(Figure, "savefig"), np.errstate(all="warn"):
        with warnings.catch_warnings(action="ignore", category=lmkit.LmkitWarning):
            asked = list(questions(first.fit, covariances))
            asked += [each for each in questions(second.fit, covariances) if each not in asked]
        for question in asked:
            share = next((n for slow, n in ONE_IN.items() if re.match(slow, question.name)), 1)
            if _draw(equivalence, case, question.name, seed) % share:
                continue
            depth = Depth.METHODS if question.name.endswith("()") else Depth.VALUES
            if depth and rule.exact and _draw(case, question.name, seed) % 3 == 0:
                depth = Depth.PAGES
            expected, actual = (
                _respelt(side.answer(question, depth), side.spelling) for side in (first, second)
            )
            with np.errstate(all="ignore"):
                found += _between(expected, actual, rule)
    return found


def _respelt(leaves, spelling):
    def respelt(text):
        for other, usual in spelling.items():
            text = text.replace(other, usual) if isinstance(text, str) else text
        return text

    def leaf_of(leaf):
        if isinstance(leaf, Refusal):
            return leaf
        is_text = leaf.values.dtype.kind == "U"
        values = np.array([*map(respelt, leaf.values)], str) if is_text else leaf.values
        return Leaf([*map(respelt, leaf.labels)], values)

    return {respelt(path): leaf_of(leaf) for path, leaf in leaves.items()} if spelling else leaves


def _between(expected, actual, rule):
    refused = []
    for path in sorted(expected | actual, key=len):
        pair = expected.get(path), actual.get(path)
        if path.startswith(tuple(f"{each}." for each in refused)):  # a method of what was refused
            continue
        if refusals := [each for each in pair if isinstance(each, Refusal)]:
            refused.append(path)
            if len(refusals) == 1 or pair[0].kind != pair[1].kind:
                side = "second" if refusals[-1] is pair[1] else "first"
                kind, message = refusals[-1]
                yield Difference(f"{path} refused: {kind}", f"by the {side} side: {message}")
    for path in expected | actual:
        if path.startswith(tuple(refused)) or (path.endswith(" printed") and not rule.exact):
            continue
        if path in expected and path in actual:
            yield from _in_leaf(path, expected[path], actual[path], rule)
        elif not rule.shared_only:
            side = "second" if path in expected else "first"
            yield Difference(f"{path} missing", f"on the {side} side")


def _is_row(label):
    return isinstance(label, int) and label >= FIRST_ROW


def _numbered(labels):
    """A label that repeats is told apart by how often it has come before, unless it is a row's."""
    if labels and _is_row(labels[0]):
        return [*map(str, labels)]
    seen = collections.Counter()
    return [str(label) + "'" * (seen.update([label]) or seen[label] - 1) for label in labels]


def _in_leaf(path, expected, actual, rule):
    labels, wanted, found = expected.labels, expected.values, actual.values
    if labels != actual.labels:
        ours, theirs = (_numbered(each.labels) for each in (expected, actual))
        if "" in ours or not (ours and theirs):
            yield Difference(f"{path} length", f"{len(ours)} against {len(theirs)}")
            return
        position = {label: at for at, label in enumerate(theirs)}
        shared = [at for at, label in enumerate(ours) if label in position]
        # Rows may come in any order, and the second side may have more, of weight zero.
        of_rows = _is_row(labels[0])
        lone = set(ours) - set(theirs) if of_rows else set(ours) ^ set(theirs)
        for label in [] if rule.shared_only else sorted(lone)[: 1 if of_rows else None]:
            yield Difference(f"{path}[{'row' if of_rows else label}] missing", "on one side")
        order = [position[ours[at]] for at in shared]
        if not of_rows and order != sorted(order) and not rule.shared_only:
            yield Difference(f"{path} order", f"{ours} against {theirs}")
        labels, wanted, found = [labels[at] for at in shared], wanted[shared], found[order]
    if wanted.dtype.kind == "U" or found.dtype.kind == "U":
        # A class may be a number on one side. The numbers in a sentence are rounded.
        wanted, found = (
            np.array([_as_text(each, rule.exact) for each in values]) for values in (wanted, found)
        )
        wrong = wanted != found
    else:
        found = rule.restored(found, wanted)
        scale = np.max(abs(wanted[np.isfinite(wanted)]), initial=1e-6)
        tolerance = 0 if rule.exact else TOLERANCE * scale
        wrong = ~((abs(found - wanted) <= tolerance) | (found == wanted))
        wrong &= ~(np.isnan(found) & np.isnan(wanted))
    reported = set()
    for at in np.flatnonzero(wrong):
        label = "row" if _is_row(labels[at]) else labels[at]
        if label not in reported:
            reported.add(label)
            yield Difference(f"{path}[{label}]", _contrast(wanted[at], found[at]))


def _as_text(value, exact):
    if not isinstance(value, str):
        return f"{value:g}"
    return value if exact or " " not in value else " ".join(NUMBER.sub("#", value).split())


def _contrast(wanted, found):
    if not isinstance(wanted, str):
        return f"{wanted:.10g} against {found:.10g}"
    start = max(0, next((at for at, (a, b) in enumerate(zip(wanted, found)) if a != b), 0) - 30)
    return f"{str(wanted)[start : start + 110]!r} against {str(found)[start : start + 110]!r}"
