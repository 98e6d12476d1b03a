"""A regression that is given by the `Law` of each row, in one linear predictor a design."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Coefficients, LaterTerm, Parts, Residuals
from lmkit.core.predictor import Predictor
from lmkit.core.responses import require_numbers
from lmkit.core.state import State
from lmkit.design.bars import CONSTANT_DESIGN
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import MEAN, Block
from lmkit.design.columns import Design
from lmkit.design.linear import Linear
from lmkit.errors import (
    ConvergenceWarning,
    LmkitError,
    LmkitWarning,
    SeparationWarning,
    check_between,
    check_count,
    listing,
    not_converged,
    warn,
)
from lmkit.families.laws import Law
from lmkit.fitting.least_squares.backends import Backend, Weighted
from lmkit.fitting.least_squares.solve import least_squares
from lmkit.fitting.row_likelihood import RowLikelihood
from lmkit.inference import tails
from lmkit.inference.coefficients import wald_table
from lmkit.linalg.factor import SmallFactor
from lmkit.models.base import Fit
from lmkit.models.likelihood import LikelihoodFit, MaximumEstimate, control_of, maximised
from lmkit.models.regression import RegressionFit
from lmkit.output import numbers, summaries
from lmkit.output.document import Section

_COLLAPSE = ConvergenceWarning(
    "No maximum was found: some rows are fitted so nearly exactly that their spread runs to zero. "
    "Drop a term, or check that no term is made from the response."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class RowEstimate(MaximumEstimate):
    """Also how many rows the weights stand for, and which parameters have no finite estimate."""

    weight: float
    infinite: Sequence[int] = ()


class RowWiseFit(LikelihoodFit, RegressionFit):
    """A subclass gives `_law_of`.

    A constant linear predictor, such as log σ, is shown in the summary and is no coefficient.
    """

    _ESTIMATE: ClassVar[type[RowEstimate]] = RowEstimate
    _STATISTICS: ClassVar[tuple[str, ...]] = (
        *("rank", "df_residual", "loglik", "aic", "bic", "converged", "iterations"),
    )
    # What the names of each design's coefficients start with. By default a later one's is "name:".
    _PREFIXES: ClassVar[dict[str, str]] = {}
    # What the summary calls the constant linear predictor.
    _CONSTANT_NAME: ClassVar[str] = "Log(scale)"
    _state: State[RowEstimate]

    @staticmethod
    def _law_of(name: str, options: Mapping[str, Any]) -> Law:
        raise NotImplementedError

    @staticmethod
    def _surveyed(model: BoundFormula, options: Mapping[str, Any]) -> dict[str, Any]:
        """Refuse responses that the law cannot have. Gives more fields of the estimate."""
        return {}

    @classmethod
    def _fitted(cls, name: str, model: BoundFormula, options: Mapping[str, Any]) -> Self:
        check_count("max_iter", control_of(options).max_iter, 1)
        check_between("tol", control_of(options).tol, 0, 1)
        require_numbers(model)
        frame, backend, own = model.frame, Backend(error=1e-8), cls._surveyed(model, options)
        first, weight = least_squares(frame, backend), float(frame.fold(lambda b: b.prior.sum()))
        factors = dict.fromkeys(frame.predicting, first.factor)
        for design in factors.keys() - {MEAN, *model.tied}:
            rows = frame.under(design)
            factors[design] = backend.reduce(rows, lambda b: Weighted(b.weights)).factor
        law, spread = cls._law_of(name, options), first.residual / math.sqrt(weight) or 1.0
        if law.gives("bearing"):
            found = backend.reduce(frame, lambda b: Weighted(b.prior * law.bearing(b.response)))
            factors[MEAN] = found.factor
        likelihood = RowLikelihood(frame, factors, law, spread, weight, first.count).in_own_units()
        error = max(factor.error for factor in factors.values())
        reported = replace(likelihood, reported=True) if law.gives("information") else None
        shifted, coef, fields = maximised(likelihood, options, error, reported)
        free = max(weight - sum(factor.rank for factor in factors.values()), 0)
        own |= {"weight": weight, "df_residual": free if free % 1 else int(free)}
        state = State(
            name=name,
            model=model,
            options=options,
            count=first.count,
            factor=factors[MEAN],
            factors={design: factor for design, factor in factors.items() if design != MEAN},
            coef=coef,
            shifted_coef=shifted,
            estimate=cls._ESTIMATE(**fields, **own),
        )
        return cls(state)._judged(error)

    def _judged(self, error: float) -> Self:
        """With warnings, and with no standard errors where there is no ordinary maximum."""
        state, own = self._state, self._state.estimate
        if own.converged:
            return self
        infinite = self._infinite()
        if own.maximum.runaway:
            found: tuple[LmkitWarning, ...] = tuple(
                self._boundaries({name: infinite[at] for name, at in self._spans.items()})
            )
        elif np.linalg.eigvalsh(own.maximum.point.information)[-1] > 1e10 * own.weight:
            infinite[:], found = True, (_COLLAPSE,)
        else:
            found = (not_converged(own.maximum.iterations, control_of(state.options).max_iter),)
        own = replace(own, infinite=np.flatnonzero(infinite).tolist(), rounding_error=error)
        return type(self)(replace(state, estimate=own, warnings=found))

    def _boundaries(self, lost: Mapping[str, Array]) -> Iterator[LmkitWarning]:
        """Name them, given which coefficients of each design have no finite estimate."""
        finding = "the likelihood is highest at a boundary"
        yield from self._separation(lost, list(lost), finding)

    def _separation(
        self, lost: Mapping[str, Array], designs: Sequence[str], finding: str
    ) -> Iterator[LmkitWarning]:
        names = np.array([*self._names, self._CONSTANT_NAME], object)
        if found := [name for each in designs for name in names[self._spans[each]][lost[each]]]:
            yield SeparationWarning(
                f"There is separation: {finding}. So there is no finite estimate for "
                f"{listing(found, 6)}, and the values shown there mean nothing. Merge levels, or "
                "drop a term."
            )

    _estimates = Fit._estimates

    @property
    def rank(self) -> int:
        """The number of coefficients that are not aliased, in all the parts."""
        return len(self._names) - len(self._aliased())

    @property
    def _law(self) -> Law:
        return self._law_of(self._state.name, self._state.options)

    @property
    def _designs(self) -> dict[str, Design]:
        return {name: own.layout.design for name, own in self._state.model.frame.predicting.items()}

    @property
    def _spans(self) -> dict[str, slice]:
        ends = itertools.accumulate((each.width for each in self._designs.values()), initial=0)
        return dict(zip(self._designs, itertools.starmap(slice, itertools.pairwise(ends))))

    def _prefix(self, design: str) -> str:
        return self._PREFIXES.get(design, "" if design == MEAN else f"{design}:")

    @property
    def _prefixes(self) -> dict[str, str]:
        later = (name for name in self._designs if name not in self._state.model.tied)
        return {name: self._prefix(name) for name in later if name not in (MEAN, CONSTANT_DESIGN)}

    @property
    def _names(self) -> pd.Index:
        designs = (each for each in self._designs.items() if each[0] != CONSTANT_DESIGN)
        return pd.Index([self._prefix(key) + name for key, own in designs for name in own.names])

    @property
    def _weight(self) -> float:
        return self._state.estimate.weight

    def _labelled(self) -> tuple[pd.Index, Array]:
        return self._names, self._state.coef[: len(self._names)]

    def _coefficients(self) -> Coefficients:
        own = super()._coefficients()
        infinite = tuple(at for at in self._state.estimate.infinite if at < len(own.names))
        terms = {
            self._prefix(name) + term.label: np.array(term.columns) + self._spans[name].start
            for name, design in self._designs.items()
            for term in design.terms
            if self._prefix(name)
        }
        covariance = replace(own.covariance, infinite=infinite)
        return replace(own, covariance=covariance, terms=terms, prefixes=self._prefixes)

    def _aliased(self) -> list[str]:
        return self._names[self._coefficients().covariance.aliased].tolist()

    def _df(self) -> float:
        return math.inf

    def _likelihood(self, factors: Mapping[str, SmallFactor]) -> RowLikelihood:
        return replace(self._state.estimate.likelihood, factors=factors)

    def _later(self) -> tuple[list[LaterTerm], list[str]]:
        terms, names, first = [], list[str](), self._designs[MEAN].width
        for name, prefix in self._prefixes.items():
            design = self._designs[name]
            for term in design.terms:
                start = first + len(names)
                names += [prefix + design.names[at] for at in term.columns]
                members = frozenset(f"{name}|{each}" for each in term.members)
                columns = range(start, first + len(names))
                terms.append(LaterTerm(prefix + term.label, members, columns))
        return terms, names

    def _predictor(self) -> Predictor:
        def noise(block: Block, level: float) -> Array:
            raise LmkitError(
                f"A fit by {self._state.name} has no prediction interval. Use "
                '⟦interval="confidence"⟧ for the mean.'
            )

        law = self._law
        linears = [Linear(span, name) for name, span in self._spans.items()]
        own = Predictor(self._state.shifted_coef, noise=noise, linears=linears, law=law)
        return own.of(law.quantities()["response"])

    def _row_scores(self, block: Block) -> Array:
        law, eta = self._law, self._predictor().etas(block)
        found, rows = np.zeros(eta.shape), np.flatnonzero(block.prior)
        found[:, rows] = law.loglik(block.response[rows], eta[:, rows]).slopes
        return found * block.prior

    def _residuals(self) -> Residuals:
        own, law = super()._residuals(), self._law

        def pearson(block: Block) -> Array:
            return own.scaled(block) / np.sqrt(law.variance(self._predictor().etas(block)))

        # Weights that sum to little leave no df, and yet there are residuals.
        own = replace(own, df=max(own.df, self.nobs - self._parameters))
        known = law.gives("variance")
        return replace(own, scaled=pearson, title="Pearson residuals:") if known else own

    def _keep_statistics(self) -> None:
        with contextlib.suppress(LmkitError):  # the rows may be gone already
            self.null_deviance  # noqa: B018

    def _announced(self) -> Self:
        """The null deviance takes a fit of its own, so a stream leaves it until it is wanted."""
        warn(*self._warnings())
        return self

    def _heading(self, design: str) -> str:
        """What stands above a design's coefficients in the summary."""
        return "Coefficients:" if design == MEAN else f"Coefficients of the {design}:"

    def _foot(self) -> list[str]:
        """The model's own lines, above its likelihood."""
        return []

    def _tables(self) -> Callable[[Covariance], Sequence[Section]]:
        return self._tables_under

    def _tables_under(self, covariance: Covariance) -> Sequence[Section]:
        """One for each design, with any constant linear predictor under the first."""
        table = wald_table(Parts(self, "summary()"), covariance).iloc[:, :4]
        sections, spans = [], self._spans
        for name in (name for name in spans if name != CONSTANT_DESIGN):
            own = pd.DataFrame(table.iloc[spans[name]])
            own.index = own.index.str.removeprefix(self._prefix(name))
            if name == MEAN and CONSTANT_DESIGN in spans:
                at, state = spans[CONSTANT_DESIGN].start, self._state
                root, gaps = covariance.shifted_root[at:], np.zeros(0, int)
                alone = replace(covariance, root=root, aliased=gaps, undefined=(), infinite=())
                error = math.nan if at in state.estimate.infinite else alone.errors()[0]
                z = np.divide(state.coef[at], error)
                own.loc[self._CONSTANT_NAME] = (
                    state.coef[at],
                    error,
                    z,
                    tails.two_sided(z, math.inf),
                )
            aliased = own["estimate"].isna().to_numpy()
            sections.append(summaries.coefficients(own, aliased, "z", self._heading(name)))
        return summaries.with_one_legend(sections)

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        loglik, aic = (numbers.number(value, 7) for value in (self.loglik, self.aic))
        lines = [f"Log-likelihood: {loglik} on {self._parameters} Df", f"AIC: {aic}"]
        return [[*self._foot(), *lines], self._deleted()]
