"""one_vs_rest() and one_vs_one(): classifiers made of two-class regressions."""

from __future__ import annotations

import copy
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.calls import public, unknown_option
from lmkit.core import classes
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Classes, Parts, Refit, parts_of
from lmkit.core.state import State
from lmkit.data.columns import Factor, Logical
from lmkit.design.binding import BoundFormula, Inputs, bind
from lmkit.design.blocks import Block
from lmkit.design.study import Study
from lmkit.errors import LmkitError, LmkitWarning, SeparationWarning, held_warnings
from lmkit.fitting.classes.counts import ClassCounts, log_softmax
from lmkit.fitting.least_squares.indicators import MOST_CONDITION, indicator_fits
from lmkit.formula.parsing.syntax import Brackets, Call, String
from lmkit.formula.terms import expand
from lmkit.models import registry
from lmkit.models.base import Fit
from lmkit.models.fitters import gather
from lmkit.models.generalized import glm
from lmkit.models.linear import lm, state_of
from lmkit.models.ridge import ridge
from lmkit.output import summaries
from lmkit.output.document import Prose, Section

_FITTERS: dict[str, Callable[..., Any]] = {"glm": glm, "lm": lm, "ridge": ridge}


@public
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
    vcov: str = "model",
    cluster: Any = None,
    lags: int | None = None,
    panel: Sequence[str] | None = None,
    **options: Any,
) -> OneVsRestFit:
    """Regress each class's indicator on the terms. The highest fit wins; of equals, the first.

    The response is text, categorical, boolean or whole numbers. `formula`, `data`, `weights`,
    `subset`, `contrasts`, `env`, `vcov`, `cluster`, `lags`, `panel` and `missing` are as for `lm`.

    Args:
        fitter: `glm`, which is then logistic; `lm`; or `ridge`.
        offset: There can be none.
        options: The fitter's own, such as `penalty=1.0` or `firth=True`.

    Examples:
        >>> data = {"x": [0, 1, 3, 2, 4, 5], "y": list("aaabbb")}
        >>> one_vs_rest("y ~ x", data, fitter=lm).classify({"x": [0, 5]}).tolist()
        ['a', 'b']
    """
    inputs = gather(
        "one_vs_rest",
        formula,
        data,
        weights,
        offset,
        subset,
        contrasts,
        env,
        missing,
        study=Study(vcov, cluster, lags, panel),
    )
    problem = _Problem.of(inputs, fitter, options)
    first = problem.fit(0)
    # Other methods are asked for to see what they do, and nearly collinear columns need Q.
    shared = (
        fitter is lm
        and first.factor.method in ("qr", "cholesky")
        and first.factor.condition <= MOST_CONDITION
    )
    rest = problem.sharing(first) if shared else map(problem.fit, range(1, problem.counts.size))
    return OneVsRestFit(problem.state("one_vs_rest", [first, *rest]))._announced()


@public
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
    vcov: str = "model",
    cluster: Any = None,
    lags: int | None = None,
    panel: Sequence[str] | None = None,
    **options: Any,
) -> OneVsOneFit:
    """Fit a regression to each pair of classes, and let them vote.

    A tie goes to the class whose pairwise probabilities have the greatest sum, and then to the
    first. The arguments are as for `one_vs_rest`.

    Examples:
        >>> data = {"x": [0, 1, 3, 2, 4, 5], "y": list("aaabbb")}
        >>> one_vs_one("y ~ x", data, fitter=lm).classify({"x": [0, 5]}).tolist()
        ['a', 'b']
    """
    inputs = gather(
        "one_vs_one",
        formula,
        data,
        weights,
        offset,
        subset,
        contrasts,
        env,
        missing,
        study=Study(vcov, cluster, lags, panel),
    )
    problem = _Problem.of(inputs, fitter, options)
    pairs = itertools.combinations(range(problem.counts.size), 2)
    models = [problem.fit(event, other) for other, event in pairs]
    return OneVsOneFit(problem.state("one_vs_one", models))._announced()


@dataclass(frozen=True, eq=False)
class _Problem:
    """A response of several classes, to be cut into responses of two."""

    model: BoundFormula
    counts: ClassCounts
    fitter: Callable[..., Any]
    options: dict[str, Any]

    @classmethod
    def of(cls, inputs: Inputs, fitter: Callable[..., Any], options: dict[str, Any]) -> _Problem:
        if not any(fitter is known for known in _FITTERS.values()):
            raise LmkitError(
                f"fitter must be the function lm, ridge or glm, not {fitter!r}. Give its options "
                "beside it, as in fitter=ridge, penalty=1.0."
            )
        known = inspect.signature(fitter).parameters
        for name in options.keys() - known.keys():
            raise unknown_option(fitter.__name__, name, known, registry.with_option(name))
        if options.get("family", "binomial") not in ("binomial", "quasibinomial"):
            raise LmkitError("The glm of a classifier is binomial. Leave family out.")
        model = bind(inputs)
        classes.require_classes(model)
        classes.class_fields(model, counts := model.frame.fold(ClassCounts.of))
        return cls(model, counts, fitter, copy.deepcopy(options))

    def state(self, name: str, members: Sequence[State]) -> State:
        """The classifier's, with coefficients for its own shift. Each member has another."""
        frame, shifted = self.model.frame, np.array([each.shifted_coef for each in members])
        for coef, each in zip(shifted, members if frame.design.intercept else ()):
            coef[0] += each.origin + (frame.shift - each.factor.shift) @ coef
        return State(
            name,
            self.model,
            {"fitter": self.fitter.__name__, **self.options},
            count=int(self.counts.rows.sum()),
            factor=members[0].factor,
            coef=np.array([each.coef for each in members]),
            shifted_coef=shifted,
            estimate=classes.ClassEstimate(**classes.class_fields(self.model, self.counts)),
            members=tuple(members),
        )

    def fit(self, event: int, other: int | None = None) -> State:
        """Fit one class against another, or against the rest."""
        inputs, family = self.model.inputs, {"family": "binomial"} if self.fitter is glm else {}
        shared = {name: getattr(inputs, name) for name in ("subset", "contrasts", "env", "missing")}
        weights = inputs.weights if other is None else self._weights(event, other)
        arguments = {
            "weights": weights,
            **shared,
            **inputs.study.arguments(),
            **family,
            **self.options,
        }
        # The classifier gives these warnings itself, and says whose they are.
        with held_warnings():
            fit = self.fitter(self._formula(event), inputs.table, **arguments)
        return parts_of(fit, "fitter").state

    def sharing(self, first: State) -> Sequence[State]:
        """The fits of the later classes, from the factorization of the first's."""
        base, fits = first.model, []
        estimates = indicator_fits(self.model.frame, self.counts, first.factor)
        for event, estimate in enumerate(estimates[1:], 1):
            inputs = replace(base.inputs, formula=self._formula(event))
            terms = expand(inputs.formula, inputs.table.names)
            assert terms.formula.left is not None
            outcome = base.frame.variables.add(terms.formula.left)
            roles = replace(base.frame.roles, response=terms.formula.left)
            frame = replace(base.frame, roles=roles)
            model = replace(base, inputs=inputs, terms=terms, frame=frame, outcome=outcome)
            fits.append(state_of("lm", model, first.options, estimate))
        return fits

    def _formula(self, event: int) -> str:
        return f"I({self._is(event)}) ~ {self.model.terms.formula.right.text}"

    def _is(self, at: int) -> str:
        """The expression that is true in the rows of a class."""
        outcome, value = self.model.outcome, int(self.counts.values[at])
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
        weights = frame.variables.array(frame.roles.weights, slice(None))
        response = frame.variables.array(self.model.response, slice(None))
        return weights * np.isin(response, self.counts.values[list(pair)])


class BinaryEnsemble(Fit):
    """A classifier made of two-class regressions with the same columns."""

    _ESTIMATE = classes.ClassEstimate
    _state: State[classes.ClassEstimate]
    _LACKS = dict.fromkeys(
        ("coefficients", "criteria", "comparisons"),
        "its regressions are fitted apart, with no joint likelihood or covariance. Ask one of its "
        "`models`, or use multinom",
    )
    _RULE: str

    @property
    def models(self) -> dict[Any, Any]:
        """The regressions: by class, or by pair of classes, of which the second is the event."""
        return dict(zip(self._titles(), self._members().values()))

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficients, with a row for each of the `models`."""
        values = [fit.coef.to_numpy() for fit in self.models.values()]
        return pd.DataFrame(values, pd.Index(list(self._titles())), self._names.copy())

    @property
    def _weights_count_rows(self) -> bool:
        """Ridge takes weights as precisions, in scaling its columns and choosing its penalty."""
        return self._state.options["fitter"] != "ridge"

    def _titles(self) -> dict[Any, str]:
        """The key of each model, and its name in words."""
        raise NotImplementedError

    def _members(self) -> Mapping[str, Fit]:
        fits = (registry.result(state.name)(state) for state in self._state.members)
        return dict(zip(self._titles().values(), fits))

    def _aliased(self) -> list[str]:
        return []

    def _member_logs(self) -> Callable[[Block, bool], Array]:
        """Gives, by model and row, the log-probabilities of the other side and of the event."""
        predictor = next(iter(Parts(self, "predict()").members.values())).predictor

        def logs(block: Block, evenly: bool) -> Array:
            scores = classes.linear_scores(block, self._state.shifted_coef, evenly)
            return np.array([classes.binary_logs(predictor, eta) for eta in scores.T])

        return logs

    def _refit(self) -> Refit:
        options = {**self._state.options, "fitter": _FITTERS[self._state.options["fitter"]]}
        if "start" in options:
            options["start"] = None
        return replace(super()._refit(), options=lambda changes: dict(options))

    def _shown(self) -> Mapping[str, Any]:
        options = self._state.options
        return {name: v if name == "fitter" else f"{v!r:.40}" for name, v in options.items()}

    def _sections(self, covariance: Covariance | None) -> Sequence[Section]:
        coef = self.coef.set_axis(list(self._titles().values()))
        return [summaries.grid("Coefficients:", coef), [Prose(self._RULE)], self._deleted()]

    def _warnings(self) -> list[LmkitWarning]:
        """What every model warns of is said once. The rest is said with the model's name."""
        said = {title: fit._warnings() for title, fit in self._members().items()}
        shared = set.intersection(*(set(map(str, warnings)) for warnings in said.values()))
        common, particular = dict[str, LmkitWarning](), {}
        for title, warnings in said.items():
            for warning in warnings:
                if str(warning) in shared and not isinstance(warning, SeparationWarning):
                    common.setdefault(str(warning), warning)
                else:
                    particular[title, str(warning)] = warning.after(f"For {title}: ")
        return [*common.values(), *particular.values()]


class OneVsRestFit(BinaryEnsemble):
    """The result of `one_vs_rest`. Its probabilities are the fits, cut off at zero and rescaled."""

    _RULE = "The class with the highest fit wins; of equals, the first."

    def _titles(self) -> dict[Any, str]:
        return {label: f"{label} vs rest" for label in self.classes}

    def _classes(self) -> Classes:
        member_logs = self._member_logs()

        def scores(block: Block, evenly: bool) -> Array:
            return classes.linear_scores(block, self._state.shifted_coef, evenly)

        def logs(block: Block, evenly: bool) -> Array:
            if self._state.options["fitter"] == "glm":
                return _rescaled(member_logs(block, evenly)[..., 1].T)
            return _rescaled(np.log(np.maximum(scores(block, evenly), 0.0)))

        return classes.of_classifier(self._state, scores, logs)


class OneVsOneFit(BinaryEnsemble):
    """The result of `one_vs_one`. Its scores are votes."""

    _RULE = (
        "The class with the most votes wins. A tie goes to the greatest sum of pairwise "
        "probabilities, and then to the first class."
    )

    def _titles(self) -> dict[Any, str]:
        return {pair: f"{pair[1]} vs {pair[0]}" for pair in itertools.combinations(self.classes, 2)}

    def _classes(self) -> Classes:
        member_logs, size = self._member_logs(), len(self.classes)
        pairs = np.column_stack(np.triu_indices(size, 1))

        def credited(values: Array) -> Array:
            """Add up, for each row and class, values that are by model, row and side."""
            totals = np.zeros((values.shape[1], size))
            for sides, each in zip(pairs, values):
                totals[:, sides] += each
            return totals

        def votes(logs: Array) -> Array:
            return credited((logs[..., 1:] > logs[..., :1]) == np.array([False, True]))

        def best(block: Block) -> Array:
            won = votes(logs := member_logs(block, False))
            leading = won == won.max(axis=1, keepdims=True)
            return np.where(leading, credited(np.exp(logs)), -1.0).argmax(axis=1)

        def coupled(block: Block, evenly: bool) -> Array:
            """1/pᵢ = 1 + Σⱼ pⱼ/pᵢ, and each model estimates one of those odds."""
            inverses = np.zeros((block.count, size))
            for sides, logs in zip(pairs, member_logs(block, evenly)):
                inverses[:, sides] = np.logaddexp(inverses[:, sides], logs[:, ::-1] - logs)
            return _rescaled(-inverses)

        return classes.of_classifier(
            self._state, lambda b, evenly: votes(member_logs(b, evenly)), coupled, best
        )


def _rescaled(logs: Array) -> Array:
    """Make probabilities sum to one. Where all are zero, they are made equal."""
    return log_softmax(np.where(np.isneginf(logs).all(axis=1, keepdims=True), 0.0, logs))
