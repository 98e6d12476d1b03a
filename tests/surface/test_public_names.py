"""The public names are promised for ever, and the rarer ones load only when used."""

import functools
import json
import re
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
from surface import surface

import lmkit

RELEASED = """
    lm glm ridge rq lad rlm heavy_lm multinom lda qda one_vs_rest one_vs_one rls anova step
    breusch_pagan durbin_watson box_cox cross_validate compare read_table scan sums load datasets
    linalg options LmkitError FormulaError DataError FitError LmkitWarning RankWarning
    ConvergenceWarning SeparationWarning LinearFit GeneralizedFit RidgeFit QuantileFit RobustFit
    HeavyFit MultinomialFit DiscriminantFit LinearDiscriminantFit OneVsRestFit OneVsOneFit
    RecursiveModel RecursiveFit Sums bootstrap lasso pcr pls best_subsets LassoFit ComponentsFit
    OrdinalFit breusch_godfrey ordinal overdispersion ramsey_reset iv PanelFit InstrumentalFit
    zeroinfl hurdle betareg tobit TwoPartFit BetaFit TobitFit
    lmer glmer LinearMixedFit GeneralizedMixedFit
    gam AdditiveFit
"""


def test_every_name_is_there_and_documented():
    assert set(lmkit.__all__) == set(RELEASED.split()) <= set(dir(lmkit))
    assert all(getattr(lmkit, name).__doc__ for name in lmkit.__all__)


def test_importing_leaves_the_heavy_libraries_alone():
    listed = "import sys, lmkit; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", listed], text=True).split()
    assert not {"matplotlib", "dask", "sklearn", "scipy.stats", "scipy.optimize"} & set(loaded)


def test_a_name_from_another_package_gets_a_hint(auto):
    with pytest.raises(AttributeError, match="In lmkit that is 'r_squared'"):
        lmkit.lm("hp ~ width", auto).rsquared  # noqa: B018


@functools.cache
def current():
    with warnings.catch_warnings():
        return surface()


RECORDED = [
    (owner, promised)
    for path in sorted(Path(__file__).parent.glob("*.json"))
    for owner, promised in json.loads(path.read_text()).items()
]


@pytest.mark.parametrize(("owner", "promised"), RECORDED, ids=[owner for owner, _ in RECORDED])
def test_a_released_surface_still_stands(owner, promised):
    now = current()[owner]
    assert promised.keys() <= now.keys()
    for name, arguments in promised.items():
        # None is the fit's own covariance, which is the model's for any fit that those could make.
        spelt = re.sub(r"\b(vcov|kind)='model'", r"\1=None", arguments or "")
        old, new = spelt.split(), (now[name] or "").split()
        by_position = [each for each in old if not each.startswith("*")]
        assert new[: len(by_position)] == by_position, name
        assert {each.lstrip("*") for each in old} <= {each.lstrip("*") for each in new}, name
        assert all("=" in each for each in set(new) - set(old)), name


def test_result_classes_keep_their_kinship(auto):
    assert isinstance(lmkit.lda("fuel ~ hp", auto), lmkit.DiscriminantFit)
