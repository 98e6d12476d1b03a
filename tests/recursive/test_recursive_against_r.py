import numpy as np
import pytest
from support import assert_close, reference, table_called

from lmkit import rls

CASES = reference("recursive")
TABLE = table_called("robust_table").astype({"g": "category", "many": "category"})
pytestmark = pytest.mark.filterwarnings("ignore::lmkit.RankWarning")


def grown(formula, size, **options):
    model = rls(formula, TABLE[:2], weights=CASES[formula]["weights"], **options)
    for first in range(2, len(TABLE), size):
        model.add(TABLE[first : first + size])
    return model


@pytest.mark.parametrize("size", [1, 7, 100])
@pytest.mark.parametrize("formula", CASES)
def test_every_stage_agrees_with_lm_in_r(formula, size):
    case, model = CASES[formula], grown(formula, size)
    for name, expected in case["final"].items():
        assert_close(getattr(model, name), expected)
    if case["shares"]:
        assert_close([model.r_squared, model.adj_r_squared], case["shares"])
    history = model.history()
    for name, expected in case["half"].items():
        assert_close(history[name].loc[49], expected)
    residuals = model.recursive_residuals
    assert_close(residuals.loc[44:78], case["residuals"])
    assert len(residuals) == model.df_residual
    assert_close(residuals @ residuals, case["final"]["deviance"])
    predicted = model.result().predict(TABLE[3:6], interval="prediction")
    assert_close(predicted[["fit", "lower", "upper"]], case["predicted"])


@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.parametrize("formula", CASES)
def test_forgetting_is_weighted_least_squares(formula, size):
    model = grown(formula, size, forgetting=0.9)
    history = model.history()
    for name, expected in CASES[formula]["faded"].items():
        assert_close(getattr(model, name), expected)
        assert_close(history[name].iloc[-1], expected)
    assert_close(history["se"].iloc[-1], model.se)
    assert_close(model.df_residual, np.sum(0.9 ** np.arange(model.nobs - model.rank)))
