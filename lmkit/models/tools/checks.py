"""Checks of a fit's assumptions: Breusch-Pagan, Durbin-Watson and Box-Cox."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from lmkit.arrays import Array, ignore_float_errors
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.design.recoding import with_intercept
from lmkit.errors import ConvergenceWarning, DataError, FitError, LmkitError, warn
from lmkit.inference import residual_tests, tails
from lmkit.inference.power import WIDEST_POWER, best_power, power_profile
from lmkit.models.common.classical import Classical
from lmkit.models.regressions.linear import LinearFit
from lmkit.models.results.hypothesis import TestResult
from lmkit.output.document import Printable, Prose, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _check_residuals(fit: object, check: str) -> None:
    if not isinstance(fit, Classical):
        raise LmkitError(f"{check}() takes a result of lm() or glm().")
    if fit.df_residual == 0 or fit._perfect:
        raise FitError(
            f"The fit is exact, so {check}() has no residuals to judge. Use fewer terms."
        )
    fit._frame.verify()


@ignore_float_errors
def breusch_pagan(fit: Classical) -> TestResult:
    """Koenker's studentized Breusch-Pagan test that the variance does not depend on the terms.

    It judges Pearson residuals, so for a weighted fit or a GLM it asks whether the weights and the
    family have accounted for the variance.
    """
    _check_residuals(fit, "breusch_pagan")
    frame = fit._frame
    if not frame.design.intercept:
        frame = frame.with_design(with_intercept(frame.design)).centred()

    def residuals(block: Block) -> tuple[Array, Array]:
        own = block if frame is fit._frame else _under(fit._frame, block)
        return fit._prior_weights(own) > 0, fit._scaled_residuals(own)[1] / fit._scale

    statistic, df = residual_tests.koenker(frame, residuals)
    if not df:
        raise LmkitError("breusch_pagan() needs a model with a term for the variance to depend on.")
    p_value = float(tails.chi_squared_tail(statistic, df))
    detail = "A small p-value says that the variance is not constant."
    return TestResult(statistic, df, p_value, "Studentized Breusch-Pagan test", "BP", (detail,))


def _under(frame: Frame, block: Block) -> Block:
    """The same rows of another design of the same variables."""
    own = (block.read, block.response, block.weights, block.offset, block.positions, block.index)
    return Block(frame.layout, frame.shift, *own)


@ignore_float_errors
def durbin_watson(fit: Classical) -> TestResult:
    """The Durbin-Watson test against positive correlation of each row's error with the last's.

    Rows are in the table's order. The one-sided p-value is exact for normal errors on fewer than
    100 rows, and otherwise from a normal approximation. It judges Pearson residuals.
    """
    _check_residuals(fit, "durbin_watson")

    def series(block: Block) -> Array:
        counted, weights, _ = fit._scores(block)
        basis = np.dot(block.matrix(), fit._factor.inverse) * np.sqrt(weights)[:, None]
        return np.column_stack([basis, fit._scaled_residuals(block)[1] / fit._scale])[counted]

    statistic, p_value = residual_tests.durbin_watson(fit._frame, fit.nobs, series)
    detail = "A small p-value says that each error is positively correlated with the one before."
    return TestResult(statistic, fit.df_residual, p_value, "Durbin-Watson test", "DW", (detail,))


@dataclass(frozen=True, repr=False)
class BoxCox(Printable):
    """The best power of the response, and its likelihood-ratio interval at `level`."""

    power: float
    interval: tuple[float, float]
    level: float
    _fit: LinearFit = field(compare=False)

    @ignore_float_errors
    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the profile log-likelihood about the interval, on `ax` or a new figure."""
        from lmkit.models.figures import plot_results
        from lmkit.output.figures.canvas import figure_of

        return figure_of([lambda axes: plot_results.box_cox(axes, self)], ax)

    def _sections(self) -> Sequence[Section]:
        lower, upper = self.interval
        usual = {1: "y itself", 0: "log(y)", 0.5: "sqrt(y)", -1: "1/y", 2: "y^2", -0.5: "1/sqrt(y)"}
        inside = [name for power, name in usual.items() if lower <= power <= upper]
        lines = [
            "Box-Cox transformation",
            f"Power: {self.power:.4g},  {100 * self.level:g}% interval: {lower:.4g} to {upper:.4g}",
        ]
        return [[*lines, *([Prose(f"The interval allows {', '.join(inside)}.")] if inside else [])]]


@ignore_float_errors
def box_cox(fit: LinearFit, *, level: float = 0.95) -> BoxCox:
    """Find the power λ for which (y^λ - 1)/λ best fits the model, with 0 standing for the log."""
    if not isinstance(fit, LinearFit) or fit._frame.roles.offsets:
        raise LmkitError("box_cox() takes a result of lm() with no offset.")
    drop = tails.critical_value(level, np.inf) ** 2 / 2
    frame = fit._frame
    if fit.df_residual == 0:
        raise FitError("The fit is exact under every power. Use fewer terms.")
    if (bad := frame.collect(lambda block: (block.response <= 0) & (block.prior > 0))).any():
        raise DataError(
            f"Box-Cox needs a positive response, but '{fit._model.response.text}' is not in row "
            f"{frame.index[np.argmax(bad)]}. Add a constant to it, or use a GLM."
        )
    power, lower, upper = best_power(power_profile(frame, fit._factor.kept, fit.nobs), drop)
    if abs(power) > WIDEST_POWER - 1e-3:
        warn(
            ConvergenceWarning(
                f"The likelihood is still rising at the power {power:.0f}, where the search ends. "
                "The response varies too little, relative to its size, for a power to help."
            )
        )
    return BoxCox(power, (lower, upper), level, fit)
