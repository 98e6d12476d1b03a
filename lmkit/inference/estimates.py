"""Tables of quantities that are derived from the coefficients, by the delta method."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.calls import public
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Parts
from lmkit.data.table import Table
from lmkit.errors import FormulaError, LmkitError, listing
from lmkit.formula.differentiator import Differentiator
from lmkit.formula.environment import Environment
from lmkit.formula.interpreter import Interpreter, Memory
from lmkit.formula.parsing.parser import parse_expression
from lmkit.inference import tails
from lmkit.inference.choice import Choice
from lmkit.inference.coefficients import df_of
from lmkit.inference.hypotheses import contrast_df
from lmkit.inference.restrictions import numbered
from lmkit.inference.sandwich import covariance_of
from lmkit.output.tables import ReportTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Estimates(ReportTable):
    """A table of estimates with their intervals. Any columns before `estimate` label the rows."""

    _metadata: ClassVar[list[str]] = [*ReportTable._metadata, "_ratios"]
    _ratios = False

    @property
    def table(self) -> ReportTable:
        """A copy of the table."""
        return ReportTable(self.copy()).headed(self.heading, self.notes)

    @public
    def plot(self, *, ax: Any = None) -> Figure:
        """Draw the estimates and their intervals as a forest plot, on `ax` or a new figure."""
        from lmkit.output.figures import estimates
        from lmkit.output.figures.canvas import figure_of

        names = [", ".join([str(name), *each]) for name, each in zip(self.index, self._labels())]
        values = self[["estimate", "lower", "upper"]].to_numpy(float)
        size = (6.4, min(1.5 + 0.3 * len(self), 60))
        title = self.heading[0].split(",")[0]
        return figure_of(
            [lambda axes: estimates.coefficients(axes, names, values, self._ratios, title)],
            ax,
            size,
        )

    def _labels(self, first: int = 0) -> list[list[str]]:
        keys = self.iloc[:, first : self.columns.get_loc("estimate")]
        return [
            [f"{name} = {spelt(value)}" for name, value in zip(keys, row)]
            for row in keys.to_numpy(object)
        ]


def spelt(value: Any) -> str:
    """A column's value in a label or a note."""
    return f"{value:.6g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def errors_of(parts: Parts, covariance: Covariance, gradients: Array) -> tuple[Array, Array]:
    """The standard errors and degrees of freedom of functions, given as gradient @ root."""
    spread, df = covariance.known_spread(gradients), df_of(parts.coefficients, covariance)
    if np.ndim(df):
        df = [
            contrast_df(covariance, row[:, None]) if size > 0 else np.nan
            for row, size in zip(gradients, spread)
        ]
    return covariance.scale * np.sqrt(spread), np.broadcast_to(np.asarray(df, float), len(spread))


def wald_columns(values: Array, errors: Array, df: Array, level: float) -> dict[str, Array]:
    """The columns of `coef_table`. A constant, whose error is zero, has no test."""
    statistic = values / np.where(errors == 0, np.nan, errors)
    reach = tails.critical_value(level, df) * errors
    columns = {"estimate": values, "std_error": errors, "statistic": statistic}
    return {
        **columns,
        "p_value": tails.two_sided(statistic, df),
        "lower": values - reach,
        "upper": values + reach,
    }


def labelled(keys: pd.DataFrame, columns: dict[str, Array]) -> dict[str, Any]:
    """Columns of labels before those of the results.

    A name that would clash gains an underscore.
    """
    taken = {*columns, "statistic", "p_value"}
    return {f"{name}_" if name in taken else name: keys[name].array for name in keys} | columns


def delta_method(parts: Parts, expressions: Any, choice: Choice, level: float) -> Estimates:
    """Var f(β) = ∇f' V ∇f, with the exact gradient."""
    texts: Sequence[Any] = [expressions] if isinstance(expressions, str) else expressions
    if (
        not isinstance(texts, list | tuple)
        or not texts
        or not all(isinstance(t, str) for t in texts)
    ):
        raise LmkitError('delta_method() takes text such as "exp(a) / b", or a list of such.')
    own, covariance, values, gradients = parts.coefficients, covariance_of(parts, choice), [], []
    for text in texts:
        code = "".join(numbered(text, list(own.names), functions=True))
        try:
            node = parse_expression(code)
        except FormulaError:
            raise FormulaError(
                f"'{text}' is not an expression. Write it like \"exp(a) / b\"."
            ) from None
        used = np.array([int(name[1:]) for name in dict.fromkeys(node.names)], int)
        if lost := own.names[np.intersect1d(used, covariance.aliased)].tolist():
            raise LmkitError(f"{listing(lost)} is aliased, and has no estimate. Leave it out.")
        # Each row is the estimates, and moves one of them.
        names = [f"b{at}" for at in used]
        table = Table(pd.DataFrame(np.tile(own.values[used], (len(used), 1)), columns=names))
        interpreter = Interpreter(table, Environment(), Memory())
        value = interpreter.evaluate(node)
        if not isinstance(value, np.ndarray) or any(interpreter.memory.learnt.values()):
            raise FormulaError(
                f"'{text}' must make one number of the coefficients, by arithmetic and functions "
                f"such as exp."
            )
        gradient = Differentiator(interpreter, dict(zip(names, np.eye(len(used))))).slope(node)
        if gradient is None:
            raise LmkitError(
                f"'{text}' changes only in steps, and has no slope. Leave out the rounding."
            )
        if not np.isfinite([value, gradient]).all():
            raise LmkitError(
                f"'{text}' or its slope is not finite at the estimates. "
                "Check its logs, roots and divisors."
            )
        values.append(value[0])
        gradients.append(gradient @ covariance.root[used])
    columns = wald_columns(
        np.array(values), *errors_of(parts, covariance, np.array(gradients)), level
    )
    heading = [f"The delta method, with {100 * level:g}% intervals"]
    return Estimates(columns, list(texts)).headed(heading, [*covariance.notes, *parts.cautions])
