"""The modules behind a result's methods, imported when first used so that a fit starts soon."""

from __future__ import annotations

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lmkit.evaluation import classification, comparison
    from lmkit.inference import (
        anova,
        collinearity,
        estimates,
        event_study,
        influence,
        null_model,
        prediction,
        refitting,
        simulation,
        standardized,
        stepwise,
    )
    from lmkit.margins import effects, means

__all__ = [
    "anova", "classification", "collinearity", "comparison", "effects", "estimates", "event_study",
    "influence", "means", "null_model", "prediction", "refitting", "simulation", "standardized",
    "stepwise",
]  # fmt: skip
_FOLDERS = dict.fromkeys(("classification", "comparison"), "evaluation")
_FOLDERS |= dict.fromkeys(("effects", "means"), "margins")


def __getattr__(name: str) -> ModuleType:
    if name not in __all__:
        raise AttributeError(name)
    module = importlib.import_module(f"lmkit.{_FOLDERS.get(name, 'inference')}.{name}")
    return globals().setdefault(name, module)
