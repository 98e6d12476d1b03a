"""iv(): two-stage least squares, β = (X̂'WX̂)⁻¹X̂'Wy, where X̂ is the fit of X to the instruments."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from lmkit.arrays import Array
from lmkit.core import classes
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Classes, Comparisons, Instruments, Parts, Refit, Scores, Squares
from lmkit.core.responses import require_numbers
from lmkit.core.state import State, unsaved
from lmkit.data.fold import between_folds
from lmkit.design.bars import IV_FORMS
from lmkit.design.binding import BoundFormula
from lmkit.design.blocks import INSTRUMENTS, Block
from lmkit.design.study import Study
from lmkit.errors import FormulaError, check_between
from lmkit.fitting.least_squares.two_stages import TwoStages, two_stages
from lmkit.formula.parsing.parser import parse_formula
from lmkit.inference import instruments, submodels
from lmkit.inference.hypotheses import overall_test
from lmkit.linalg.factor import ALIASING_TOL
from lmkit.models import linear
from lmkit.models.absorbing import informative
from lmkit.models.fitters import fitter, gather
from lmkit.models.panel import PanelFit
from lmkit.output.document import Section
from lmkit.streaming.survey import model_of


@fitter
def iv(
    formula: str,
    data: Any,
    *,
    weights: Any = None,
    offset: Any = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    vcov: str = "model",
    cluster: Any = None,
    lags: int | None = None,
    panel: Sequence[str] | None = None,
    singletons: str = "keep",
    tol: float = ALIASING_TOL,
) -> InstrumentalFit:
    """Fit a linear model with instrumental variables, by two-stage least squares.

    `data`, `weights`, `offset`, `subset`, `contrasts`, `env`, `vcov`, `cluster`, `lags`, `panel`,
    `singletons`, `missing` and `tol` are as for `lm`.

    Args:
        formula: "y ~ w | x ~ z" instruments x by z, with w as a control. "y ~ w | firm | x ~ z"
            also absorbs a factor. "y ~ x + w | z + w" lists the regressors, then all instruments.

    Examples:
        >>> data = {"z": [0, 0, 1, 1], "x": [1.0, 1.2, 3.0, 3.2], "y": [2, 3, 7, 6]}
        >>> iv("y ~ 1 | x ~ z", data).coef.round(2).to_dict()
        {'(Intercept)': 0.3, 'x': 2.0}
    """
    check_between("tol", tol, 0, 1)
    if len(parse_formula(formula).parts) == 1:
        raise FormulaError(f"The formula names no instruments. Write it as {IV_FORMS}.")
    arguments = weights, offset, subset, contrasts, env, missing
    model = model_of(
        gather(
            "iv",
            formula,
            data,
            *arguments,
            INSTRUMENTS,
            study=Study(vcov, cluster, lags, panel, singletons),
        )
    )
    require_numbers(model)
    return _fitted(model, tol)._announced()


def _fitted(model: BoundFormula, tol: float) -> InstrumentalFit:
    frame = model.frame
    if not frame.under(INSTRUMENTS).design.constant:  # a shifted control would be no instrument
        model = replace(model, frame=replace(frame, shift=0 * frame.shift))
    model, remarks = informative(model)
    with between_folds(frame.count, frame.design.width):
        stages = two_stages(model.frame, tol)
    state = linear.state_of("iv", model, {"tol": tol}, stages.fit)
    estimate = InstrumentalEstimate(
        **vars(state.estimate),
        total_within=stages.total_within,
        endogenous=stages.endogenous,
        instrument_tests=stages.tests,
        stages=stages,
    )
    warnings = *state.warnings, *instruments.instrument_warnings(model, stages)
    return InstrumentalFit(replace(state, estimate=estimate, warnings=warnings, remarks=remarks))


@dataclass(frozen=True, eq=False, kw_only=True)
class InstrumentalEstimate(linear.LinearEstimate):
    """The numbers of `TwoStages`."""

    total_within: float
    endogenous: list[str]
    instrument_tests: dict[str, list[float]]
    stages: TwoStages = unsaved()


class InstrumentalFit(PanelFit):
    """The result of `iv`.

    Examples:
        >>> iv("city_distance ~ 1 | hp ~ width", datasets.load("auto")).anova()["df"].to_dict()
        {'hp': 1}
    """

    _ESTIMATE = InstrumentalEstimate
    _STATISTICS = (*linear.STATISTICS[:5], "r_squared_within", "f_test", "deviance")
    _LACKS = {
        "hat": "two-stage least squares is no orthogonal projection. Fit the same columns by lm",
        "criteria": "two-stage least squares maximises none. Test terms with anova() or drop1()",
    }
    _state: State[InstrumentalEstimate]

    def _row_residuals(self, block: Block) -> Array:
        return linear.residuals_of(self._state, self._predictor(), block)

    def _squares(self) -> Squares:
        return replace(linear.squares_of(self._state), within=self._state.estimate.total_within)

    def _scores(self) -> Scores:
        return Scores(
            lambda block: block.prior * self._row_residuals(block),
            [self._state.factor.inverse],
            lambda block: self._state.estimate.stages.fitted_columns(block),
        )

    def _instruments(self) -> Instruments:
        own = self._state.estimate
        return Instruments(own.endogenous, own.instrument_tests, own.stages)

    def _comparisons(self) -> Comparisons:
        state = self._state
        return submodels.by_wald(state, lambda: (state.factor, self.sigma), self.df_residual)

    def _classes(self) -> Classes:
        return classes.of_regression(self._state, self._predictor())

    def _refit(self) -> Refit:
        tol = self._state.options["tol"]
        return replace(super()._refit(), quick=lambda model: Parts(_fitted(model, tol), "refit"))

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        parts = Parts(self, "summary()")
        lines = linear.lines_of(self, self.df_residual, overall_test(parts, covariance))
        return [lines, instruments.section(parts, covariance)]
