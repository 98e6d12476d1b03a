"""one_vs_rest() and one_vs_one(): classifiers made of two-class regressions."""

from __future__ import annotations

import copy
import inspect
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lmkit.arrays import ignore_float_errors
from lmkit.data.columns import Factor, Logical
from lmkit.design.binding import BoundFormula, Inputs, bind
from lmkit.errors import LmkitError, held_warnings, suggestion
from lmkit.fitting.classes.counts import ClassCounts
from lmkit.fitting.least_squares.indicators import MOST_CONDITION, indicator_fits
from lmkit.formula.parsing.syntax import Brackets, Call, String
from lmkit.formula.terms import expand
from lmkit.models.classifiers.classifier import class_labels, refuse_offset, require_classes
from lmkit.models.classifiers.committees import OneVsOneFit, OneVsRestFit
from lmkit.models.common.binary import BinaryRegression
from lmkit.models.common.inputs import gather
from lmkit.models.regressions.glm import glm
from lmkit.models.regressions.linear import LinearFit, lm
from lmkit.models.regressions.ridge import ridge


@ignore_float_errors
def one_vs_rest(
    formula: str,
    data: Any,
    *,
    fitter: Callable[..., Any] = glm,
    weights: Any = None,
    offset: None = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    **options: Any,
) -> OneVsRestFit:
    """Regress each class's indicator on the terms. The highest fit wins; of equals, the first.

    The response is text, categorical, boolean or whole numbers. `formula`, `data`, `weights`,
    `subset`, `contrasts`, `env` and `missing` are as for `lm`.

    Args:
        fitter: `glm`, which is then logistic; `lm`; or `ridge`.
        offset: There can be none.
        options: The fitter's own, such as `penalty=1.0` or `firth=True`.
    """
    inputs = gather(formula, data, weights, offset, subset, contrasts, env, missing)
    problem = _Problem.of(inputs, fitter, options)
    models = [problem.fit(0)]
    if isinstance(first := models[0], LinearFit) and _can_share(first):
        models += problem.sharing(first)
    else:
        models += map(problem.fit, range(1, problem.tally.size))
    fit = OneVsRestFit(problem.model, one_vs_rest, problem.settings, problem.tally, models)
    return fit._announced()


@ignore_float_errors
def one_vs_one(
    formula: str,
    data: Any,
    *,
    fitter: Callable[..., Any] = glm,
    weights: Any = None,
    offset: None = None,
    subset: Any = None,
    contrasts: Mapping[str, Any] | None = None,
    env: Mapping[str, Any] | None = None,
    missing: str = "omit",
    **options: Any,
) -> OneVsOneFit:
    """Fit a regression to each pair of classes, and let them vote.

    A tie goes to the class whose pairwise probabilities have the greatest sum, and then to the
    first. The arguments are as for `one_vs_rest`.
    """
    inputs = gather(formula, data, weights, offset, subset, contrasts, env, missing)
    problem = _Problem.of(inputs, fitter, options)
    pairs = itertools.combinations(range(problem.tally.size), 2)
    models = [problem.fit(event, other) for other, event in pairs]
    fit = OneVsOneFit(problem.model, one_vs_one, problem.settings, problem.tally, models)
    return fit._announced()


def _can_share(fit: LinearFit) -> bool:
    """Other methods are asked for to see what they do, and nearly collinear columns need Q."""
    return fit.method in ("qr", "cholesky") and fit._factor.condition <= MOST_CONDITION


@dataclass(frozen=True, eq=False)
class _Problem:
    """A response of several classes, to be cut into responses of two."""

    model: BoundFormula
    tally: ClassCounts
    fitter: Callable[..., Any]
    options: dict[str, Any]

    @classmethod
    def of(cls, inputs: Inputs, fitter: Callable[..., Any], options: dict[str, Any]) -> _Problem:
        if not any(fitter is known for known in (glm, lm, ridge)):
            raise LmkitError(
                f"fitter must be the function lm, ridge or glm, not {fitter!r}. Give its options "
                "beside it, as in fitter=ridge, penalty=1.0."
            )
        known = inspect.signature(fitter).parameters
        for name in options.keys() - known.keys():
            raise LmkitError(f"{fitter.__name__} has no option '{name}'.{suggestion(name, known)}")
        if options.get("family", "binomial") not in ("binomial", "quasibinomial"):
            raise LmkitError("The glm of a classifier is binomial. Leave family out.")
        model = bind(inputs)
        require_classes(model)
        refuse_offset(model)
        class_labels(model, tally := model.frame.fold(ClassCounts.of))
        return cls(model, tally, fitter, copy.deepcopy(options))

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that would fit it again."""
        return {"fitter": self.fitter, **self.options}

    def fit(self, event: int, other: int | None = None) -> BinaryRegression:
        """Fit one class against another, or against the rest."""
        inputs, family = self.model.inputs, {"family": "binomial"} if self.fitter is glm else {}
        shared = {name: getattr(inputs, name) for name in ("subset", "contrasts", "env", "missing")}
        weights = inputs.weights if other is None else self._weights(event, other)
        arguments = {"weights": weights, **shared, **family, **self.options}
        # The classifier gives these warnings itself, and says whose they are.
        with held_warnings():
            return self.fitter(self._formula(event), inputs.table, **arguments)

    def sharing(self, first: LinearFit) -> list[LinearFit]:
        """The fits of the later classes, from the factorization of the first's."""
        base, fits = first._model, []
        estimates = indicator_fits(self.model.frame, self.tally, first._factor)
        for event, estimate in enumerate(estimates[1:], 1):
            inputs = replace(base.inputs, formula=self._formula(event))
            terms = expand(inputs.formula, inputs.table.names)
            assert terms.formula.left is not None
            outcome = base.frame.variables.add(terms.formula.left)
            frame = replace(
                base.frame, roles=replace(base.frame.roles, response=terms.formula.left)
            )
            model = replace(base, inputs=inputs, terms=terms, frame=frame, outcome=outcome)
            fits.append(LinearFit(model, estimate, first._options))
        return fits

    def _formula(self, event: int) -> str:
        return f"I({self._is(event)}) ~ {self.model.terms.formula.right.text}"

    def _is(self, at: int) -> str:
        """The expression that is true in the rows of a class."""
        outcome, value = self.model.outcome, int(self.tally.values[at])
        if isinstance(outcome, Factor):
            literal = String(outcome.levels[value]).text
        else:
            literal = ("FALSE", "TRUE")[value] if isinstance(outcome, Logical) else str(value)
        response = self.model.response
        grouped = response.children and not isinstance(response, Call | Brackets)
        return f"{f'({response.text})' if grouped else response.text} == {literal}"

    def _weights(self, *pair: int) -> Any:
        """Zero outside the pair. A subset would lose levels, which other rows need for a vote."""
        given, frame = self.model.inputs.weights, self.model.frame
        inside = " | ".join(map(self._is, sorted(pair)))
        if frame.roles.weights is None:
            return inside
        if isinstance(given, str):
            return f"({given}) * ({inside})"
        weights, response = (
            frame.variables.array(node, slice(None))
            for node in (frame.roles.weights, self.model.response)
        )
        return weights * np.isin(response, self.tally.values[list(pair)])
