"""The result of multinom()."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array, ignore_float_errors, lengths
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import Block
from lmkit.design.recoding import with_sum_contrasts
from lmkit.errors import LmkitWarning, check_choice
from lmkit.fitting.classes.counts import ClassCounts
from lmkit.fitting.classes.multinomial import Multinomial, survey
from lmkit.fitting.glm.irls import Control
from lmkit.inference import tails, term_tests
from lmkit.inference.class_submodels import ClassSubmodels
from lmkit.inference.subsets import Change, as_columns, remaining
from lmkit.models.classifiers.classifier import FactoredClassifier, linear_scores
from lmkit.models.common.chunks import per_row
from lmkit.models.common.coefficients import EXPONENTIATED, wald_table
from lmkit.models.common.drawn import DrawnCoefficients
from lmkit.models.common.fit import remembered
from lmkit.output import numbers
from lmkit.output.document import Section
from lmkit.output.summaries import grid
from lmkit.output.tables import ReportTable


class MultinomialFit(FactoredClassifier, DrawnCoefficients):
    """The result of `multinom`."""

    _SAVED = ("_null_deviance",)

    def __init__(
        self,
        model: BoundFormula,
        fitter: Callable[..., Any],
        options: Mapping[str, Any],
        tally: ClassCounts,
        estimate: Multinomial,
        warnings: Sequence[LmkitWarning],
    ) -> None:
        super().__init__(model, fitter, options, tally)
        self._estimate, self._factor, self._own_warnings = estimate, estimate.factor, warnings

    @property
    def coef(self) -> pd.DataFrame:
        """The log odds of each class against the first, a row each. An aliased column is NaN."""
        return self._by_class(self._factor.unshifted(self._estimate.shifted_coef.T).T)

    @property
    @ignore_float_errors
    def se(self) -> pd.DataFrame:
        """The standard errors of the coefficients."""
        return self._by_class(lengths(self._estimate.root, axis=2))

    @property
    def rank(self) -> int:
        """The number of coefficients that could be estimated for each class."""
        return self._factor.rank

    @property
    def converged(self) -> bool:
        """Whether a maximum was reached. Under separation there is none to reach."""
        return self._estimate.converged

    @property
    def iterations(self) -> int:
        """The number of Newton steps taken on all the rows."""
        return self._estimate.iterations

    @property
    def deviance(self) -> float:
        """Minus twice the log-likelihood."""
        return self._estimate.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance of the model with only the intercept, if there is one, and the offset."""
        return self._null_deviance

    @property
    def loglik(self) -> float:
        """The log-likelihood."""
        return -self.deviance / 2

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self.deviance + 2 * self._parameters

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. As in nnet, it counts rows by their weights."""
        return self.deviance + math.log(self._tally.weights.sum()) * self._parameters

    @property
    @per_row
    def residuals(self) -> pd.DataFrame:
        """Each class's indicator, less its probability."""
        return (
            self._frame.collect(lambda b: b.response[:, None] == self._tally.values) - self.fitted
        )

    @ignore_float_errors
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients, which are named "class:column"."""
        root = self._estimate.root.copy()
        root[:, self._factor.dropped] = np.nan
        root = root.reshape(len(self._long_names), root.shape[2])
        return pd.DataFrame(root @ root.T, self._long_names, self._long_names)

    @ignore_float_errors
    def coef_table(self, *, level: float = 0.95, exponentiate: bool = False) -> ReportTable:
        """Each coefficient with its standard error, Wald test and Wald interval.

        Args:
            level: The confidence of `lower` and `upper`.
            exponentiate: Give the estimate and its limits as ratios of odds.
        """
        coef, errors = self.coef.to_numpy().ravel(), self.se.to_numpy().ravel()
        table = wald_table(coef, errors, math.inf, pd.Index(self._long_names), level, exponentiate)
        heading = f"Against '{self._classes[0]}', with z tests and {100 * level:g}% intervals"
        remarks = [EXPONENTIATED] if exponentiate else []
        return table._headed([heading], [*remarks, *self._cautions()])

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Wald intervals for the coefficients."""
        return self.coef_table(level=level)[["lower", "upper"]]

    @ignore_float_errors
    def anova(self, type: int = 1) -> ReportTable:
        """Likelihood-ratio tests, with a row for each term.

        Args:
            type: 1 tests each term after those before it, 2 after all that do not contain it, and
                3 after all the others under sum-to-zero contrasts, whichever were fitted.
        """
        check_choice("type", type, (1, 2, 3))
        if type == 3:
            design = with_sum_contrasts(self._model.terms, self._frame.design)
            self._frame.verify()
            rows = self._frame.with_design(design).centred()
            submodels = ClassSubmodels(rows, *survey(rows), Control(**self._options))
            changes = term_tests.last(design, submodels, design.terms)
        else:
            tests = term_tests.sequential if type == 1 else term_tests.hierarchical
            changes = tests(self._frame.design, self._submodels())
        return self._tests(f"Analysis of deviance, type {type}", changes, False, type == 1)

    @ignore_float_errors
    def drop1(self) -> ReportTable:
        """Test leaving out each term that no other contains, and give the AIC without it."""
        design = self._frame.design
        changes = term_tests.last(design, self._submodels(), term_tests.droppable(design.terms))
        return self._tests("Single term deletions", changes, with_aic=True)

    def _tests(
        self, title: str, changes: dict[str, Change], with_aic: bool, sequential: bool = False
    ) -> ReportTable:
        df, rise = as_columns(changes)
        columns = {"df": df, "deviance": rise}
        if sequential:
            columns["residual_deviance"] = remaining(df, rise, 0, self.deviance)[
                "residual_deviance"
            ]
        if with_aic:
            columns |= {"residual_deviance": self.deviance + rise, "aic": self.aic + rise - 2 * df}
        columns["statistic"] = np.where(df > 0, rise, np.nan)
        table = ReportTable(columns | {"p_value": tails.chi_squared_tail(rise, df)}, list(changes))
        notes = ["The statistic is chi-squared (likelihood ratio).", *self._cautions()]
        return table._headed(
            [
                title,
                f"Model: {self.formula}",
                f"Residual deviance: {numbers.number(self.deviance, 6)}",
            ],
            notes,
        )

    def _submodels(self) -> ClassSubmodels:
        self._frame.verify()
        known = {frozenset(range(len(self._names))): self._estimate}
        control = Control(**self._options)
        return ClassSubmodels(self._frame, self._tally, self._factor, control, known)

    @remembered
    def _null_deviance(self) -> float:
        weights, intercept = self._tally.weights, self._frame.design.intercept
        if self._frame.roles.offsets:
            return self._submodels().fitted(range(intercept)).deviance
        shares = weights / weights.sum() if intercept else 1 / len(weights)
        return float(-2 * (weights * np.log(shares)).sum())

    @property
    def _parameters(self) -> int:
        return self.rank * (len(self._classes) - 1)

    @property
    def _rounding_error(self) -> float:
        return self._estimate.error

    @property
    def _long_names(self) -> list[str]:
        return [f"{label}:{name}" for label in self._classes[1:] for name in self._names]

    def _by_class(self, values: Array) -> pd.DataFrame:
        values[:, self._factor.dropped] = np.nan
        return pd.DataFrame(values, self._class_index()[1:], self._names.copy())

    def _scores(self, block: Block, evenly: bool = False) -> Array:
        return np.insert(linear_scores(block, self._estimate.shifted_coef, evenly), 0, 0.0, axis=1)

    def _estimates(self) -> Sequence[Section]:
        deviance, aic = (numbers.number(value, 7) for value in (self.deviance, self.aic))
        return [
            grid("Coefficients:", self.coef),
            grid("Std. Errors:", self.se),
            [f"Residual Deviance: {deviance}", f"AIC: {aic}", f"Baseline: {self._classes[0]}"],
        ]

    def _warnings(self) -> list[LmkitWarning]:
        return [*super()._warnings(), *self._own_warnings]

    def _cautions(self) -> list[str]:
        return [str(warning) for warning in self._warnings()]
