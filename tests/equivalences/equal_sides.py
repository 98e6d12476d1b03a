"""The equivalences. Each makes a second fit that must answer as the first does."""

import atexit
import copy
import functools
import itertools
import pickle
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
from model_cases import CASES, FIXED, LEARNT, LEVELS, Case, table
from verb_calls import answer

import lmkit
from lmkit.core.parts import parts_of
from lmkit.models.registry import MODELS

FOLDER = Path(tempfile.mkdtemp())
atexit.register(shutil.rmtree, FOLDER)
SAVED_COVARIANCE = {"cluster": "site"}
UNIT, ORIGIN = 1e9, 1e9


@dataclass(eq=False)
class Side:
    """One way to come by a fit, with the answers that it has given so far.

    Attributes:
        source: Turns the table into what the fitter is given.
        remade: Turns the fit into the one that is questioned.
        handled: Is applied to all that a verb returns.
        spelling: The first side's text for each of this one's, in names and labels.
    """

    case: Case
    terms: str
    data: pd.DataFrame
    new: pd.DataFrame
    options: dict = field(default_factory=dict)
    source: Callable = lambda data: data
    remade: Callable = lambda fit: fit
    handled: Callable = lambda result: result
    spelling: dict = field(default_factory=dict)
    answers: dict = field(default_factory=dict, init=False)

    def fitted(self, terms):
        folds = {"folds": self.argument("<folds>")} if "folds" in self.case.parameters else {}
        return self.remade(self.case.fit(terms, self.source(self.data), **self.options, **folds))

    @functools.cached_property
    def fit(self):
        return self.fitted(self.terms)

    @functools.cached_property
    def smaller(self):
        return self.fitted(self.terms.removeprefix("x + "))

    @functools.cached_property
    def slopes(self):
        """The names of the coefficients of x and of z, which a classifier starts with a class."""
        try:
            names = self.fit.coef_table().index
        except lmkit.LmkitError:
            return "x", "z"
        return [next(f"`{name}`" for name in names if end in name) for end in ("x", "(z")]

    def argument(self, given):
        match given:
            case "<new>":
                return self.new
            case "<path>":
                return FOLDER / "written"
            case "<folds>":
                return self.data.dropna()["fold"].to_numpy()
            case "<slope>":
                return self.slopes[0]
            case "<ratio>":
                return " / ".join(self.slopes)
            case "<smaller and itself>":
                return self.smaller, self.fit
        return given

    def answer(self, question, depth):
        if (key := (question.name, depth)) not in self.answers:
            self.answers[key] = answer(question, self, depth)
        return self.answers[key]

    def changed(self, change, **others):
        """This side, with the same change to its table and to the new rows."""
        return replace(self, data=change(self.data), new=change(self.new), **others)


@functools.lru_cache(2)
def first_side(name, seed, untidy):
    """An untidy fit has gaps, a term that learns and, at every other seed, weights."""
    data, new = table(seed), table(seed + 10**6)[::9].assign(w=1)
    if not untidy:
        return Side(CASES[name], FIXED, data, new)
    gaps = data[:5].assign(x=np.nan).set_axis(data.index[-5:] + 5)
    weights = {} if seed % 2 else {"weights": "w"}
    return Side(CASES[name], LEARNT, pd.concat([data, gaps]), new, weights)


@dataclass(frozen=True)
class Equivalence:
    """Two sides that must agree.

    Attributes:
        sides: Makes the two from the first side and the seed.
        untidy: Which first side that is.
        applies: Whether a case has such a second side.
        exact: Whether not a bit or a printed character may differ.
        restored: Takes the second side's numbers to the units of the first's, which it is given.
        shared_only: Whether to pass over the rows and attributes that only one side has.
    """

    sides: Callable
    untidy: bool = True
    applies: Callable = lambda case: True
    exact: bool = False
    restored: Callable = lambda found, expected: found
    shared_only: bool = False


def scanned(side, seed):
    return side, replace(side, source=functools.partial(lmkit.scan, chunk_rows=45 + seed % 30))


def loaded(side, seed):
    def reopened(fit):
        path = FOLDER / "model.json"
        try:
            fit.save(path, **SAVED_COVARIANCE)
        except lmkit.LmkitError:
            fit.save(path)
        return lmkit.load(path)

    return side, replace(side, remade=reopened)


def copied(side, seed):
    def copy_of(value):
        if type(value).__module__.startswith("lmkit.") and not hasattr(type(value), "savefig"):
            return copy.deepcopy(pickle.loads(pickle.dumps(value)))
        return value

    return side, replace(side, remade=copy_of, handled=copy_of)


def in_units(sign):
    def sides(side, seed):
        unit = UNIT**sign
        units = {"x": unit, "z": unit if seed % 2 else 1 / unit, "y": 1 / unit, "dose": unit}
        units["grouped"] = 1 / unit
        # Under a log link a unit is an origin of the linear predictor.
        units |= {} if "link" in side.case.options else {"size": 1 / unit}
        return side, side.changed(lambda rows: rows.assign(**rows[[*units]] * pd.Series(units)))

    return sides


def without_units(found, expected):
    """A number is multiplied by a power of the unit, or else is the log of one that is.

    The power is whole, or under sqrt() a half, so a wrong number is most unlikely to have one.
    """
    step = np.log(UNIT) / 2
    shifted = found - step * np.round((found - expected) / step)
    power = np.round(np.log(abs(found / expected)) / step) / 2
    # Where the first side has exactly zero, any rounding error is of the size of the others.
    usual = np.max(power[np.isfinite(power)], initial=0)
    scaled = found / UNIT ** np.where(np.isfinite(power), power, usual)
    is_log = (abs(found) < 1e5) & (abs(shifted - expected) < abs(scaled - expected))
    return np.where(is_log, shifted, scaled)


def moved(side, seed):
    origin = ORIGIN * (-1) ** seed
    return side, side.changed(lambda rows: rows.assign(x=rows["x"] + origin))


def without_origin(found, expected):
    return found - ORIGIN * np.clip(np.nan_to_num(np.round((found - expected) / ORIGIN)), -1, 1)


def counts_rows(case):
    """Other models take weights as precisions, and then a row is one observation."""
    fit = case.fit(FIXED, table(0), weights="w")
    return parts_of(fit, "").weights_count_rows


def repeated(side, seed):
    rows = side.data.loc[side.data.index.repeat(side.data["w"])]
    return replace(side, data=rows), replace(side, options={"weights": "w"})


def with_weightless_rows(side, seed):
    """The added rows lie far out, where sqrt(z) has no slope, in clusters of their own."""
    rows = table(seed + 1)[::20].assign(x=9.0, z=0.0, w=0, site="s99", wave="v99")
    rows.index += len(side.data)
    data = pd.concat([rows[:3], side.data.assign(w=1), rows[3:]])
    return side, replace(side, data=data, options={"weights": "w"})


def shuffled(side, seed):
    return side, replace(side, data=side.data.sample(frac=1, random_state=seed))


def as_codes(side, seed):
    def codes(rows):
        labels = {name: rows[name].str[1:].astype(int) for name in ("site", "wave")}
        return rows.astype({"g": int, "kind": int}).assign(**labels)

    terms = side.terms.replace(" g ", " factor(g) ")
    # As in emmeans, the label of a contrast has a column's name before a number.
    pairs = itertools.product(LEVELS, "-/", LEVELS)
    spelling = {f"g{a} {sign} g{b}": f"{a} {sign} {b}" for a, sign, b in pairs}
    return side, side.changed(codes, terms=terms, spelling=spelling | {"factor(g)": "g"})


def as_text(side, seed):
    """The categoricals become text, and the text categoricals with a level that no row has."""

    def swapped(rows):
        unused = {
            name: pd.Categorical(rows[name], ["absent", *sorted(set(side.data[name]))])
            for name in ("h", "site", "firm")
        }
        return rows.astype({"g": str, "kind": str}).assign(**unused)

    levels = ", ".join(f'"{level}"' for level in LEVELS)
    g, kind = f"factor(g, levels = c({levels}))", f"ordered(kind, c({levels}))"
    case = replace(side.case, response=side.case.response.replace("kind", kind))
    terms = side.terms.replace(" g ", f" {g} ")
    return side, side.changed(swapped, case=case, terms=terms, spelling={g: "g", kind: "kind"})


def recoded(side, seed):
    contrasts = {"g": ("sum", "helmert", "poly")[seed % 3], "h": "sum"}
    return side, replace(side, options=side.options | {"contrasts": contrasts})


def with_dummies(side, seed):
    terms = f"{side.case.absorbed} + {side.terms}"
    return replace(side, case=replace(side.case, absorbed=""), terms=terms), side


EQUIVALENCES = {
    "scan": Equivalence(scanned, applies=lambda case: MODELS[case.model].streams),
    "loaded": Equivalence(loaded, exact=True),
    "copied": Equivalence(copied, exact=True),
    "shuffled": Equivalence(shuffled),
    "codes": Equivalence(as_codes),
    "text": Equivalence(as_text),
    "contrasts": Equivalence(recoded),
    "dummies": Equivalence(with_dummies, applies=lambda case: case.absorbed, shared_only=True),
    "large units": Equivalence(in_units(1), untidy=False, restored=without_units),
    "small units": Equivalence(in_units(-1), untidy=False, restored=without_units),
    "origin": Equivalence(moved, untidy=False, restored=without_origin),
    "zero weights": Equivalence(with_weightless_rows, untidy=False),
    "counts": Equivalence(repeated, untidy=False, applies=counts_rows),
}
