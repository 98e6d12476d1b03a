"""What the command knows of each fitter."""

from __future__ import annotations

from dataclasses import dataclass

import lmkit
from lmkit.cli import flags


@dataclass(frozen=True)
class Fitter:
    """A subcommand that fits a model. `lacks` names the shared flags that it does not take."""

    purpose: str
    result: type
    own: flags.Flags
    example: str
    streams: bool = False
    sandwich: bool = False
    lacks: tuple[str, ...] = ()


_AUTO = '"log(city_distance) ~ log(engine_size) + fuel" datasets/auto.csv'
_HEART = '"chd ~ . - adiposity - typea" datasets/heart.csv'
_DRIVE = '"drive_wheels ~ length + engine_size" datasets/auto.csv'
_OFFSET = ("offset",)

FITTERS = {
    "lm": Fitter(
        "a linear model, by least squares",
        lmkit.LinearFit,
        flags.METHOD | flags.ALIASING,
        _AUTO,
        streams=True,
        sandwich=True,
    ),
    "glm": Fitter(
        "a generalized linear model",
        lmkit.GeneralizedFit,
        flags.GENERALIZED,
        f"{_HEART} --family binomial",
        streams=True,
        sandwich=True,
    ),
    "ridge": Fitter(
        "a ridge regression", lmkit.RidgeFit, flags.RIDGE, f"{_AUTO} --penalty loo", streams=True
    ),
    "rq": Fitter("a quantile regression", lmkit.QuantileFit, flags.QUANTILE, f"{_AUTO} --tau 0.9"),
    "lad": Fitter("a median regression", lmkit.QuantileFit, flags.MEDIAN, _AUTO),
    "rlm": Fitter(
        "a linear model that resists outliers",
        lmkit.RobustFit,
        flags.ROBUST,
        f"{_AUTO} --method MM",
    ),
    "heavy_lm": Fitter(
        "a linear model with heavy-tailed errors", lmkit.HeavyFit, flags.HEAVY, f"{_AUTO} --df 4"
    ),
    "multinom": Fitter(
        "a multinomial logit", lmkit.MultinomialFit, flags.ITERATION, _DRIVE, streams=True
    ),
    "lda": Fitter(
        "linear discriminants",
        lmkit.LinearDiscriminantFit,
        flags.DISCRIMINANT,
        f"{_HEART} --priors 0.5,0.5",
        streams=True,
        lacks=_OFFSET,
    ),
    "qda": Fitter(
        "quadratic discriminants",
        lmkit.DiscriminantFit,
        flags.DISCRIMINANT,
        _DRIVE,
        streams=True,
        lacks=_OFFSET,
    ),
    "one_vs_rest": Fitter(
        "a regression for each class",
        lmkit.OneVsRestFit,
        flags.COMMITTEE,
        f"{_DRIVE} --fitter ridge --penalty 1",
        lacks=_OFFSET,
    ),
    "one_vs_one": Fitter(
        "a regression for each pair of classes",
        lmkit.OneVsOneFit,
        flags.COMMITTEE,
        _DRIVE,
        lacks=_OFFSET,
    ),
    "rls": Fitter(
        "a linear model, by recursive least squares",
        lmkit.RecursiveFit,
        flags.RECURSIVE,
        f"{_AUTO} --forgetting 0.99",
        lacks=("subset",),
    ),
}
