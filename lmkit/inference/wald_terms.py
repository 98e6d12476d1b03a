"""Wald's tests of terms and of nested models, under any covariance and with no refitting.

A submodel is a hypothesis Lβ = 0. To test one submodel within another, take the combinations of
its L that are uncorrelated with the other's. For type 2 that is under the chosen covariance, as in
car (Fox and Weisberg, 2019, section 5.3.4). car has no type 1. Here it is under the model's
covariance, so that the hypotheses are those of the classical table.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from lmkit.arrays import Array
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Parts
from lmkit.design.blocks import MEAN
from lmkit.design.columns import Design, Term
from lmkit.design.recoding import translation
from lmkit.errors import LmkitError, LmkitWarning, listing, warn
from lmkit.fitting.least_squares.subsets import Subsets
from lmkit.inference.choice import Choice
from lmkit.inference.coefficients import df_of
from lmkit.inference.hypotheses import wald_test
from lmkit.inference.named_tests import SCORES, check_test
from lmkit.inference.sandwich import covariance_of
from lmkit.inference.submodels import subsets_of
from lmkit.linalg.factor import ALIASING_TOL
from lmkit.output.tables import ReportTable


class Wald(NamedTuple):
    """One row of a table. The denominator's df are infinite for a chi-squared."""

    df: float
    df_denominator: float = math.nan
    statistic: float = math.nan
    p_value: float = math.nan


class WaldTests:
    """A fit's tests under a covariance, as "F" or "Chisq" if one is named."""

    def __init__(self, parts: Parts, choice: Choice, test: str | None) -> None:
        check_test(test)
        self.parts, covariance = parts, covariance_of(parts, choice)
        if test == "LRT" or test in SCORES:
            raise needs_model(f'⟦test="{test}"⟧', "Leave it out for Wald tests")
        known = np.all(df_of(parts.coefficients, covariance, wald=True) == math.inf)
        self.f_test = test == "F" or (test is None and not known)
        if test == "Chisq":
            covariance = replace(covariance, df=math.inf, variations=None)
        elif test == "F" and known:  # as in lmtest's waldtest
            covariance = replace(covariance, df=parts.comparisons.df_residual)
        self.covariance: Covariance = covariance

    def of(self, matrix: Array) -> Wald:
        """The test of Lβ = 0."""
        if not (len(matrix) and np.isfinite(matrix @ self.covariance.root).all()):
            return Wald(len(matrix))
        test = wald_test(self.parts.coefficients, self.covariance, matrix, np.zeros(len(matrix)))
        denominator = test.df[1] if isinstance(test.df, tuple) else math.inf
        return Wald(len(matrix), denominator, test.statistic, test.p_value)

    def of_terms(self, type: int, designs: Mapping[str, Design]) -> dict[str, Wald]:
        """The test of each term of these designs, which span what the fitted ones do."""
        return {
            label: self.of_term(name, designs[name], term, type)
            for label, (name, term) in labelled_terms(self.parts, designs).items()
        }

    def of_term(self, name: str, design: Design, term: Term, type: int = 3) -> Wald:
        """The test of one term of the design with this name."""
        if type == 1:
            waiting = [other for other in design.terms if other.first_column > term.first_column]
        else:
            waiting = [o for o in design.terms if type == 2 and term.members < o.members]
        names = [name, *self.parts.model.tied] if name == MEAN else [name]

        def without(terms: Sequence[Term]) -> Array:
            gone = [column for each in terms for column in each.columns]
            kept = np.delete(np.arange(design.width), gone)
            return np.vstack([self._restricting(each, design, kept) for each in names])

        if not waiting:
            return self.of(without([term]))
        middle = self.covariance.middle if type == 2 else None
        return self._within(without([term, *waiting]), without(waiting), middle)

    def of_model(self, small: Parts) -> Wald:
        """The test that a smaller model is true."""
        own, other = self.parts.frame.predicting, small.frame.predicting
        designs = {name: each.layout.design for name, each in other.items()}
        if not (own.keys() == other.keys() and same_beside_terms(small, self.parts)) or any(
            translation(own[name].layout.design, design) is None for name, design in designs.items()
        ):
            raise LmkitError(
                "For Wald's test the larger model must have every term of the smaller, and the "
                "same offsets and absorbed effects. Add those to it, or use test() on its "
                'coefficients. ⟦vcov="model"⟧ gives the classical comparison.'
            )
        rows = [self._restricting(name, d, np.arange(d.width)) for name, d in designs.items()]
        return self.of(np.vstack(rows))

    def table(
        self, rows: Mapping[Any, Wald], heading: Sequence[str], notes: Sequence[str] = ()
    ) -> ReportTable:
        """With notes that name the covariance, and any test that it cannot support."""
        columns = dict(zip(Wald._fields, np.reshape(list(rows.values()), (-1, 4)).T))
        if np.isfinite(columns["df"]).all():
            columns["df"] = columns["df"].astype(int)
        if not self.f_test:
            del columns["df_denominator"]
        said = []
        if lost := [str(k) for k, row in rows.items() if row.df > 0 and math.isnan(row.statistic)]:
            said.append(
                f"This covariance cannot support the test of {listing(lost)}: it is singular in "
                "the directions needed, as with fewer clusters than coefficients. Choose another."
            )
            warn(LmkitWarning(said[0]))
        statistic = f"The statistic is {'F' if self.f_test else 'chi-squared'} (Wald)."
        notes = [statistic, *self.covariance.notes, *said, *self.parts.cautions, *notes]
        return ReportTable(columns, list(rows)).headed(heading, list(dict.fromkeys(notes)))

    def _restricting(self, name: str, design: Design, columns: Array) -> Array:
        """The L which says that only these columns of a design are needed."""
        count = len(self.parts.coefficients.names)
        rows, matrices = _beyond(self.parts, name, design, columns), [np.zeros((0, count))]
        for places in self._places(name) if len(rows) else ():
            matrices.append(np.zeros((len(rows), count)))
            matrices[-1][:, places] = rows
        return np.vstack(matrices)

    def _places(self, name: str) -> Iterator[Array]:
        """Where a design's coefficients are, for each linear predictor that has its own slopes."""
        predictor, seen = self.parts.predictor, set()
        width = self.parts.frame.predicting[name].layout.design.width
        for each in predictor.linears:
            places = np.arange(len(predictor.coef))[each.places][:width]
            if each.design == name and places[-1] not in seen:
                seen.add(places[-1])
                yield places

    def _within(self, small: Array, large: Array, middle: Array | None) -> Wald:
        """The test of the part of one hypothesis that is uncorrelated with one that it implies."""
        root, df = self.covariance.root, len(small) - len(large)
        if not (df and np.isfinite(root).all() and (middle is None or np.isfinite(middle).all())):
            return Wald(df)
        if not len(large):
            return self.of(small)
        if middle is not None and math.isnan(self.of(large).statistic):
            return Wald(df)
        axes, triangle = linalg.qr((small @ root).T, mode="economic")
        implied = linalg.qr((large @ root).T, mode="economic")[0]
        products = axes.T @ (implied if middle is None else middle @ implied)
        free = linalg.qr(products)[0][:, len(large) :]
        return self.of(linalg.solve_triangular(triangle, free).T @ small)


def _beyond(parts: Parts, name: str, design: Design, columns: Array) -> Array:
    """Rows that take the fitted coefficients to the part of Xβ that some columns cannot make."""
    fitted, factor = parts.frame.predicting[name].layout.design, parts.state.factor_of(name)
    if design is fitted and not len(factor.dropped):
        return np.delete(np.eye(design.width), columns, axis=0)
    tol = parts.state.options.get("tol", ALIASING_TOL) if parts.least_squares else ALIASING_TOL
    subsets = subsets_of(factor, np.zeros(len(factor.r)), fitted, design, tol)
    assert subsets is not None
    beside = np.hstack([subsets.r, factor.r + factor.r[:, :1] * factor.shift])
    floors = np.append(subsets.floors, np.zeros(fitted.width))
    fit = Subsets(beside, subsets.effects, floors).fit(columns.tolist())
    return fit.r[fit.rank :, design.width :]


def labelled_terms(parts: Parts, designs: Mapping[str, Design]) -> dict[str, tuple[str, Term]]:
    """The terms before the bar and after it, each with the name of its design."""
    return {
        prefix + term.label: (name, term)
        for name, prefix in {MEAN: "", **parts.later}.items()
        for term in designs[name].terms
    }


def same_beside_terms(*fits: Parts) -> bool:
    """Whether two fits have the same offsets and absorbed effects."""
    offsets = [[each.offsets for each in fit.frame.predicting.values()] for fit in fits]
    absorbed = [set(map(frozenset, fit.model.terms.absorbed)) for fit in fits]
    return offsets[0] == offsets[1] and absorbed[0] == absorbed[1]


def needs_model(what: str, remedy: str) -> LmkitError:
    """The error for a test that only the model's own covariance can have."""
    return LmkitError(
        f"{what} rests on the model's likelihood, and cannot follow a robust or clustered "
        f'covariance, be it the fit\'s own. {remedy}, or pass ⟦vcov="model"⟧.'
    )
