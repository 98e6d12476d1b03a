"""The tables that test a model's terms: ANOVA, single deletions and collinearity."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.columns import Design
from lmkit.design.recoding import has_margins, same_span, with_sum_contrasts
from lmkit.errors import LmkitError, check_choice, listing
from lmkit.inference import tails, term_tests
from lmkit.inference.inflation import generalized_vif
from lmkit.inference.subsets import Change, Comparisons, as_columns
from lmkit.models.common.regression import Regression
from lmkit.models.results.collinearity import Collinearity, diagnose
from lmkit.output.tables import ReportTable

_TYPES = {
    1: "each term after those before it",
    2: "each term after all those that do not contain it",
    3: "each term after all the others, with effects that sum to zero",
}


class TermTables(Regression):
    """A regression whose terms can be tested by comparing the deviances of submodels."""

    _ANOVA_TITLE: str

    @ignore_float_errors
    def anova(self, type: int = 1) -> ReportTable:
        """The analysis of variance, or of deviance, with a row for each term.

        Tests are F tests, or chi-squared tests where the dispersion is known.

        Args:
            type: 1 tests each term after those before it, 2 after all that do not contain it, and
                3 after all the others under sum-to-zero contrasts, whichever were fitted.
        """
        check_choice("type", type, _TYPES)
        design = self._frame.design
        if type == 1:
            changes = self._sequential()
        elif type == 2:
            changes = term_tests.hierarchical(design, self._comparisons(design))
        else:
            # Contrasts matter only where a factor interacts, or stands in for the intercept.
            alone = 1 if design.intercept else 0
            if any(len(term.codings) > alone and any(term.codings) for term in design.terms):
                design = with_sum_contrasts(self._model.terms, design)
                # Without some margins, R's rule lets the contrasts change the model itself.
                if not has_margins(design) and not same_span(self._frame.design, design):
                    return self._redesigned(design).anova(3)
            changes = term_tests.last(design, self._comparisons(design), design.terms)
        heading = [f"{self._ANOVA_TITLE}, type {type}: {_TYPES[type]}", f"Model: {self.formula}"]
        heading += self._deviance_lines(type)
        notes = list(self._table_notes())
        if type == 3 and self.aliased:
            notes.append(
                "With aliased columns, type 3 tests lose some or all of their df. Use type 2."
            )
        return self._anova_table(changes, type)._headed(heading, notes)

    @ignore_float_errors
    def drop1(self) -> ReportTable:
        """Test leaving out each term that no other contains, and give the AIC without it.

        As in R, the AIC of a linear model is n·log(RSS/n) + 2p here, which differs from `aic` by a
        constant.
        """
        design = self._frame.design
        changes = term_tests.last(
            design, self._comparisons(design), term_tests.droppable(design.terms)
        )
        df, rise = as_columns(changes)
        # R's drop1 takes the dispersion from the deviance, where its anova takes Pearson's.
        statistic, p_value = self._tested(df, rise, np.divide(self.deviance, self.df_residual))
        change, remaining = self._DEVIANCE_NAMES
        columns = {"df": df, change: rise, remaining: self.deviance + rise}
        columns |= {"aic": self._criterion(self.deviance + rise, self.rank - df, 2.0)}
        table = ReportTable(columns | {"statistic": statistic, "p_value": p_value}, list(changes))
        own = float(self._criterion(np.array(self.deviance), np.array(self.rank), 2.0))
        heading = ["Single term deletions", f"Model: {self.formula}"]
        if math.isfinite(own):
            heading.append(f"AIC with every term, on the scale of this table: {own:.2f}")
        return table._headed(heading, self._table_notes())

    @ignore_float_errors
    def vif(self) -> ReportTable:
        """Each term's generalized variance inflation factor, which for one column is the VIF.

        `se_inflation` is gvif^(1/(2·df)): how many times wider collinearity makes its intervals.
        """
        if self.aliased:
            raise LmkitError(
                f"{listing(self.aliased)} is aliased, so its variance is inflated without limit. "
                "Drop what is aliased from the formula first."
            )
        design = self._frame.design
        gvif = np.array(
            [generalized_vif(self._factor, t.columns, design.intercept) for t in design.terms]
        )
        df = np.array([len(term.columns) for term in design.terms], dtype=int)
        columns = {"gvif": gvif, "df": df, "se_inflation": gvif ** (0.5 / df)}
        notes = [] if design.intercept else ["With no intercept the columns are not centred."]
        table = ReportTable(columns, [term.label for term in design.terms])
        return table._headed(["Variance inflation factors", f"Model: {self.formula}"], notes)

    @ignore_float_errors
    def collinearity(self, *, centred: bool = False, threshold: float = 30.0) -> Collinearity:
        """Belsley's condition indices and variance proportions, and the dependencies they show.

        The columns are weighted as in the fit, and scaled to length one.

        Args:
            centred: Centre them first, which hides any dependency on the intercept.
            threshold: An index above this marks a near dependency.
        """
        return diagnose(self._factor, self._frame.design, self.formula, centred, threshold)

    # What a subclass supplies.

    # The names of a change in the deviance, and of the deviance.
    _DEVIANCE_NAMES: tuple[str, str]

    @property
    def deviance(self) -> float:
        """The residual deviance."""
        raise NotImplementedError

    def _comparisons(self, design: Design) -> Comparisons:
        """Compares submodels of this design, or of one that differs only in its contrasts."""
        raise NotImplementedError

    def _anova_table(self, changes: dict[str, Change], type: int) -> ReportTable:
        raise NotImplementedError

    def _criterion(self, deviance: Array, rank: Array, penalty: float) -> Array:
        """The information criterion of neighbouring models, as R's drop1 and step reckon it."""
        raise NotImplementedError

    # What is built on that.

    def _deviance_lines(self, type: int) -> list[str]:
        return []

    def _redesigned(self, design: Design) -> Any:
        raise NotImplementedError

    def _sequential(self) -> dict[str, Change]:
        return term_tests.sequential(self._frame.design, self._comparisons(self._frame.design))

    def _tested(self, df: Array, change: Array, dispersion: float) -> tuple[Array, Array]:
        """The statistics and p-values of changes in the deviance."""
        if self._df_tests == math.inf:
            return np.where(df > 0, change, np.nan), tails.chi_squared_tail(change, df)
        statistic = np.where(df > 0, change / df / dispersion, np.nan)
        return statistic, tails.f_tail(statistic, df, self.df_residual)

    def _table_notes(self, each_theta: bool = False) -> Sequence[str]:
        kind = "chi-squared (likelihood ratio)" if self._df_tests == math.inf else "F"
        return [f"The statistic is {kind}.", *self._cautions()]
