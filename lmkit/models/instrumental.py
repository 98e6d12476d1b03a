"""iv(): two-stage least squares, β = (X̂'WX̂)⁻¹X̂'Wy, where X̂ is the fit of X to the instruments."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from lmkit.design.bars import IV_FORMS
from lmkit.errors import FormulaError, check_between
from lmkit.formula.parsing.parser import parse_formula
from lmkit.linalg.factor import ALIASING_TOL
from lmkit.models.absorbing import fit_linear
from lmkit.models.fitters import fitter, gather
from lmkit.models.panel import PanelFit as PanelFit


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
    tol: float = ALIASING_TOL,
) -> PanelFit:
    """Fit a linear model with instrumental variables, by two-stage least squares.

    `data`, `weights`, `offset`, `subset`, `contrasts`, `env`, `missing` and `tol` are as for `lm`.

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
    return fit_linear("iv", gather("iv", formula, data, *arguments, "instruments"), {"tol": tol})
