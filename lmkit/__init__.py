"""R's lm() and glm() for Python: a formula and a table in, R's answers out.

The names in `__all__` are the public interface, with the module `lmkit.sklearn`. The other folders
of this package are not.
"""

# pyarrow imports this when first used, which Python refuses once the main thread has ended.
import concurrent.futures.thread as _thread
import importlib as _importlib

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
from lmkit.models.registry import MODELS as _MODELS
from lmkit.settings import options
from lmkit.version import VERSION as __version__

# What is imported when first used, so that `import lmkit` is quick. __init__.pyi has it for
# editors.
_LATER = {
    "read_table": "data.files",
    "scan": "data.scan",
    "best_subsets": "evaluation.best_subsets",
    "compare": "evaluation.comparison",
    "cross_validate": "evaluation.cross_validation",
    "anova": "inference.nested_models",
    "bootstrap": "inference.bootstrap",
    "box_cox": "inference.box_cox",
    "breusch_pagan": "inference.residual_tests",
    "durbin_watson": "inference.residual_tests",
    "breusch_godfrey": "inference.specification",
    "overdispersion": "inference.specification",
    "ramsey_reset": "inference.specification",
    "step": "inference.stepwise",
    "load": "models.base",
    "PanelFit": "models.panel",
    "RecursiveModel": "models.recursive",
    "Sums": "models.sums",
    "sums": "models.sums",
    **{
        name: f"models.{each.module}"
        for key, each in _MODELS.items()
        for name in (key, each.result)
    },
}

__all__ = [
    *("ConvergenceWarning", "LmkitWarning", "RankWarning", "SeparationWarning"),
    *("DataError", "FitError", "FormulaError", "LmkitError"),
    *("datasets", "linalg", "options", *_LATER),
]


def __getattr__(name: str) -> object:
    if name in ("datasets", "linalg"):
        return _importlib.import_module(f"lmkit.{name}")
    if name not in _LATER:
        raise AttributeError(f"module 'lmkit' has no attribute '{name}'")
    return globals().setdefault(
        name, getattr(_importlib.import_module(f"lmkit.{_LATER[name]}"), name)
    )


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
