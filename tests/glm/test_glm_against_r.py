"""Every family, link and form of response gives R's numbers."""

import numpy as np
import pandas as pd
import pytest
from glm_problems import fit_and_warnings
from support import assert_close, reference, table_called

CASES = reference("glm")
NEW = pd.DataFrame({"x": [0.1, 0.9], "twice": [0.2, 1.8], "g": ["c", "b"], "o": [0.01, 0.04]})
ROWS = [0, 1, 3, 4, 19, 35]
TOL = 1e-6


def value_of(fit, name):
    if name in ("link", "response"):
        return fit.predict(NEW, type=name, se=True)[["fit", "se"]].T
    if name == "null_deviance" and fit.null_deviance == np.inf:
        return np.nan  # R's Inf is stored as null
    if name == "dfbetas":
        return fit.dfbetas().loc[ROWS[:2]]
    if name == "p_value":
        return fit.coef_table()["p_value"].dropna()
    return fit._state.estimate.theta_error if name == "theta_se" else getattr(fit, name)


@pytest.mark.parametrize("key", CASES)
def test_fit_is_as_in_r(key):
    case = CASES[key]
    fit, said = fit_and_warnings(case["formula"], table_called("glm_table"), **case["options"])
    assert fit.converged
    assert not said or "twice" in said or case["options"]["weights"] == "part"
    expected = dict(case["values"])
    for name, values in expected.pop("diagnostics", {}).items():
        assert_close(fit.diagnostics()[name].reindex(ROWS), values, TOL)
    for name, values in expected.items():
        assert_close(value_of(fit, name), np.array(values, dtype=float), TOL)


def test_the_null_mean_may_be_zero_under_a_square_root():
    table = table_called("glm_table")
    fit, _ = fit_and_warnings("size ~ 0 + g", table, link="sqrt")
    assert fit.null_deviance == pytest.approx((table["size"] ** 2).sum())
