"""R's lm() and glm() for Python: a formula and a table in, R's answers out.

The names in `__all__` are the public interface. The folders of this package are not.
"""

from lmkit import datasets
from lmkit.data.files import read_table
from lmkit.data.scan import scan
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
from lmkit.models.checks import box_cox, breusch_pagan, durbin_watson
from lmkit.models.comparison import compare
from lmkit.models.generalized import GeneralizedFit
from lmkit.models.glm import glm
from lmkit.models.linear import LinearFit, lm
from lmkit.models.nested import anova
from lmkit.models.stepwise import step
from lmkit.models.sums import Sums, sums
from lmkit.settings import options

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "FitError",
    "FormulaError",
    "GeneralizedFit",
    "LinearFit",
    "LmkitError",
    "LmkitWarning",
    "RankWarning",
    "SeparationWarning",
    "Sums",
    "anova",
    "box_cox",
    "breusch_pagan",
    "compare",
    "datasets",
    "durbin_watson",
    "glm",
    "lm",
    "options",
    "read_table",
    "scan",
    "step",
    "sums",
]
