"""R's lm() and glm() for Python: a formula and a table in, R's answers out.

The names in `__all__` are the public interface, with the module `lmkit.sklearn`. The other folders
of this package are not.
"""

import importlib as _importlib
import typing as _typing

from lmkit import datasets, linalg
from lmkit.errors import (
    ConvergenceWarning,
    DataError,
    FitError,
    FormulaError,
    LmkitError,
    LmkitWarning,
    RankWarning,
    SeparationWarning,
)
from lmkit.settings import options

if _typing.TYPE_CHECKING:
    from lmkit.data.files import read_table
    from lmkit.data.scan import scan
    from lmkit.models.classifiers.committees import OneVsOneFit, OneVsRestFit
    from lmkit.models.classifiers.discriminant import (
        DiscriminantFit,
        LinearDiscriminantFit,
        lda,
        qda,
    )
    from lmkit.models.classifiers.multinom import multinom
    from lmkit.models.classifiers.multinomial import MultinomialFit
    from lmkit.models.classifiers.one_vs import one_vs_one, one_vs_rest
    from lmkit.models.regressions.generalized import GeneralizedFit
    from lmkit.models.regressions.glm import glm
    from lmkit.models.regressions.heavy import HeavyFit, heavy_lm
    from lmkit.models.regressions.linear import LinearFit, lm
    from lmkit.models.regressions.quantile import QuantileFit, lad, rq
    from lmkit.models.regressions.recursive import RecursiveModel, rls
    from lmkit.models.regressions.recursive_fit import RecursiveFit
    from lmkit.models.regressions.ridge import RidgeFit, ridge
    from lmkit.models.regressions.robust import RobustFit, rlm
    from lmkit.models.saving import load
    from lmkit.models.tools.checks import box_cox, breusch_pagan, durbin_watson
    from lmkit.models.tools.comparison import compare
    from lmkit.models.tools.nested import anova
    from lmkit.models.tools.stepwise import step
    from lmkit.models.tools.sums import Sums, sums
    from lmkit.models.validation import cross_validate

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DiscriminantFit",
    "FitError",
    "FormulaError",
    "GeneralizedFit",
    "HeavyFit",
    "LinearDiscriminantFit",
    "LinearFit",
    "LmkitError",
    "LmkitWarning",
    "MultinomialFit",
    "OneVsOneFit",
    "OneVsRestFit",
    "QuantileFit",
    "RankWarning",
    "RecursiveFit",
    "RecursiveModel",
    "RidgeFit",
    "RobustFit",
    "SeparationWarning",
    "Sums",
    "anova",
    "box_cox",
    "breusch_pagan",
    "compare",
    "cross_validate",
    "datasets",
    "durbin_watson",
    "glm",
    "heavy_lm",
    "lad",
    "lda",
    "linalg",
    "lm",
    "load",
    "multinom",
    "one_vs_one",
    "one_vs_rest",
    "options",
    "qda",
    "read_table",
    "ridge",
    "rlm",
    "rls",
    "rq",
    "scan",
    "step",
    "sums",
]

# The modules that are imported when first used, so that `import lmkit` is quick.
_LATER = {
    "data.files": ("read_table",),
    "data.scan": ("scan",),
    "models.classifiers.committees": ("OneVsOneFit", "OneVsRestFit"),
    "models.classifiers.discriminant": ("DiscriminantFit", "LinearDiscriminantFit", "lda", "qda"),
    "models.classifiers.multinom": ("multinom",),
    "models.classifiers.multinomial": ("MultinomialFit",),
    "models.classifiers.one_vs": ("one_vs_one", "one_vs_rest"),
    "models.regressions.generalized": ("GeneralizedFit",),
    "models.regressions.glm": ("glm",),
    "models.regressions.heavy": ("HeavyFit", "heavy_lm"),
    "models.regressions.linear": ("LinearFit", "lm"),
    "models.regressions.quantile": ("QuantileFit", "lad", "rq"),
    "models.regressions.recursive": ("RecursiveModel", "rls"),
    "models.regressions.recursive_fit": ("RecursiveFit",),
    "models.regressions.ridge": ("RidgeFit", "ridge"),
    "models.regressions.robust": ("RobustFit", "rlm"),
    "models.saving": ("load",),
    "models.tools.checks": ("box_cox", "breusch_pagan", "durbin_watson"),
    "models.tools.comparison": ("compare",),
    "models.tools.nested": ("anova",),
    "models.tools.stepwise": ("step",),
    "models.tools.sums": ("Sums", "sums"),
    "models.validation": ("cross_validate",),
}

if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _LATER.items():
            if name in names:
                found = getattr(_importlib.import_module(f"lmkit.{module}"), name)
                return globals().setdefault(name, found)
        raise AttributeError(f"module 'lmkit' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
