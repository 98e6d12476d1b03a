"""The public names, for editors and type checkers. A test holds this to `__all__`."""

from lmkit import datasets as datasets, linalg as linalg
from lmkit.data.files import read_table as read_table
from lmkit.data.scan import scan as scan
from lmkit.errors import (
    ConvergenceWarning as ConvergenceWarning,
    DataError as DataError,
    FitError as FitError,
    FormulaError as FormulaError,
    LmkitError as LmkitError,
    LmkitWarning as LmkitWarning,
    RankWarning as RankWarning,
    SeparationWarning as SeparationWarning,
)
from lmkit.evaluation.best_subsets import best_subsets as best_subsets
from lmkit.evaluation.comparison import compare as compare
from lmkit.evaluation.cross_validation import cross_validate as cross_validate
from lmkit.inference.nested_models import anova as anova
from lmkit.inference.bootstrap import bootstrap as bootstrap
from lmkit.inference.box_cox import box_cox as box_cox
from lmkit.inference.residual_tests import (
    breusch_pagan as breusch_pagan,
    durbin_watson as durbin_watson,
)
from lmkit.inference.specification import (
    breusch_godfrey as breusch_godfrey,
    overdispersion as overdispersion,
    ramsey_reset as ramsey_reset,
)
from lmkit.inference.stepwise import step as step
from lmkit.models.additive import AdditiveFit as AdditiveFit, gam as gam
from lmkit.models.base import load as load
from lmkit.models.components import ComponentsFit as ComponentsFit, pcr as pcr, pls as pls
from lmkit.models.discriminant import (
    DiscriminantFit as DiscriminantFit,
    LinearDiscriminantFit as LinearDiscriminantFit,
    lda as lda,
    qda as qda,
)
from lmkit.models.generalized import GeneralizedFit as GeneralizedFit, glm as glm
from lmkit.models.heavy_tailed import HeavyFit as HeavyFit, heavy_lm as heavy_lm
from lmkit.models.lasso import LassoFit as LassoFit, lasso as lasso
from lmkit.models.instrumental import InstrumentalFit as InstrumentalFit, iv as iv
from lmkit.models.panel import PanelFit as PanelFit
from lmkit.models.linear import LinearFit as LinearFit, lm as lm
from lmkit.models.linear_mixed import LinearMixedFit as LinearMixedFit, lmer as lmer
from lmkit.models.generalized_mixed import (
    GeneralizedMixedFit as GeneralizedMixedFit,
    glmer as glmer,
)
from lmkit.models.multinomial import MultinomialFit as MultinomialFit, multinom as multinom
from lmkit.models.one_vs import (
    OneVsOneFit as OneVsOneFit,
    OneVsRestFit as OneVsRestFit,
    one_vs_one as one_vs_one,
    one_vs_rest as one_vs_rest,
)
from lmkit.models.ordered import OrdinalFit as OrdinalFit, ordinal as ordinal
from lmkit.models.quantile import QuantileFit as QuantileFit, lad as lad, rq as rq
from lmkit.models.recursive import (
    RecursiveFit as RecursiveFit,
    RecursiveModel as RecursiveModel,
    rls as rls,
)
from lmkit.models.ridge import RidgeFit as RidgeFit, ridge as ridge
from lmkit.models.robust import RobustFit as RobustFit, rlm as rlm
from lmkit.models.sums import Sums as Sums, sums as sums
from lmkit.settings import options as options
from lmkit.models.beta import BetaFit as BetaFit, betareg as betareg
from lmkit.models.censored import TobitFit as TobitFit, tobit as tobit
from lmkit.models.two_part import (
    TwoPartFit as TwoPartFit,
    hurdle as hurdle,
    zeroinfl as zeroinfl,
)

__version__: str
