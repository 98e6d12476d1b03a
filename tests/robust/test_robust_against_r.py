import pytest
from support import assert_close, reference, table_called

from lmkit import heavy_lm, rlm

CASES = reference("robust")


@pytest.mark.parametrize("name", CASES)
def test_fit_agrees_with_r(name):
    case = dict(CASES[name])
    fitter = {"rlm": rlm, "heavy_lm": heavy_lm}[case.pop("fitter")]
    options = case.pop("options")
    fit = fitter(case.pop("formula"), table_called(case.pop("table")), **options)
    # MASS stops refining its S-estimate early, and optim() works from differences.
    tol = 1e-3 if options.get("method") == "MM" else 1e-7 if fitter is rlm else 1e-5
    assert fit.converged
    for attribute, expected in case.items():
        found = getattr(fit, attribute)
        if attribute == "robust_weights":
            assert found.dropna().to_numpy() == pytest.approx(expected, abs=tol)
        elif attribute == "df":  # the likelihood is flat in a large df, but not in its inverse
            assert 1 / found == pytest.approx(1 / expected, abs=1e-6)
        else:
            assert_close(found, expected, 1e-11 if attribute == "loglik" else tol)
