"""The models. The package's names, loading, the command and the estimators all come from here."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple


class Entry(NamedTuple):
    """Where a model is, and what its users need to know before they import it.

    Attributes:
        module: Its file in this folder, which has a fitter of the model's name.
        result: The name of its result's class.
        classes: Whether the response is classes, and not numbers.
        streams: Whether it can fit more rows than memory holds.
        changes: Whether the fitter gives a model that takes more rows, and has a `result()`.
        absorbing: The name of its result's class with absorbed effects, if that differs.
    """

    module: str
    result: str
    title: str
    classes: bool = False
    streams: bool = False
    changes: bool = False
    absorbing: str = ""


MODELS = {
    "lm": Entry("linear", "LinearFit", "Linear model", streams=True, absorbing="AbsorbedLinearFit"),
    "glm": Entry(
        "generalized",
        "GeneralizedFit",
        "Generalized linear model",
        streams=True,
        absorbing="AbsorbedGeneralizedFit",
    ),
    "ridge": Entry("ridge", "RidgeFit", "Ridge regression", streams=True),
    "lasso": Entry("lasso", "LassoFit", "Lasso and elastic net", streams=True),
    "pcr": Entry("components", "ComponentsFit", "Principal components regression", streams=True),
    "pls": Entry("components", "ComponentsFit", "Partial least squares", streams=True),
    "rq": Entry("quantile", "QuantileFit", "Quantile regression"),
    "lad": Entry("quantile", "QuantileFit", "Least absolute deviations"),
    "rlm": Entry("robust", "RobustFit", "Robust regression"),
    "heavy_lm": Entry("heavy_tailed", "HeavyFit", "Regression with heavy-tailed errors"),
    "iv": Entry("instrumental", "InstrumentalFit", "Two-stage least squares", streams=True),
    "zeroinfl": Entry("two_part", "TwoPartFit", "Zero-inflated count model", streams=True),
    "hurdle": Entry("two_part", "TwoPartFit", "Hurdle model of counts", streams=True),
    "betareg": Entry("beta", "BetaFit", "Beta regression", streams=True),
    "tobit": Entry("censored", "TobitFit", "Tobit model of a censored response", streams=True),
    "lmer": Entry("linear_mixed", "LinearMixedFit", "Linear mixed model", streams=True),
    "glmer": Entry("generalized_mixed", "GeneralizedMixedFit", "Generalized linear mixed model"),
    "gam": Entry("additive", "AdditiveFit", "Additive model", streams=True),
    "rls": Entry("recursive", "RecursiveFit", "Recursive least squares", changes=True),
    "multinom": Entry("multinomial", "MultinomialFit", "Multinomial logit", True, True),
    "ordinal": Entry("ordered", "OrdinalFit", "Ordinal regression", True, True),
    "lda": Entry(
        "discriminant", "LinearDiscriminantFit", "Linear discriminant analysis", True, True
    ),
    "qda": Entry("discriminant", "DiscriminantFit", "Quadratic discriminant analysis", True, True),
    "one_vs_rest": Entry("one_vs", "OneVsRestFit", "One-vs-rest classifier", classes=True),
    "one_vs_one": Entry("one_vs", "OneVsOneFit", "One-vs-one classifier", classes=True),
}


def fitter(name: str) -> Callable[..., Any]:
    """A model's fitter. Its file is imported only now, so that `import lmkit` is quick."""
    return getattr(importlib.import_module(f"lmkit.models.{MODELS[name].module}"), name)


def result(name: str, absorbed: bool = False) -> Any:
    """The class of a model's result."""
    entry = MODELS[name]
    module = importlib.import_module(f"lmkit.models.{entry.module}")
    return getattr(module, (absorbed and entry.absorbing) or entry.result)


def with_option(option: str) -> list[str]:
    """The fitters that have an option."""
    return [name for name in MODELS if option in inspect.signature(fitter(name)).parameters]
