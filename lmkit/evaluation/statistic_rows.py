"""What stands under the coefficients of models side by side."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lmkit.core.parts import Parts
from lmkit.design.recoding import same_span
from lmkit.errors import DataError, LmkitError, check_choice, held_warnings
from lmkit.evaluation.classification import confusion
from lmkit.inference.choice import Choice
from lmkit.inference.sandwich import covariance_of
from lmkit.inference.variance_components import estimates_of
from lmkit.output.journal import Band, Style

# Each statistic's label. Those with braces have a row for each term, grouping or column.
_LABELS = {
    "random": "Random effects",
    "model": "Model",
    "absorbed": "Absorbed: {}",
    "family": "Family",
    "link": "Link",
    "tau": "Quantile",
    "penalty": "Penalty",
    "components": "Components",
    "edf": "Effective df",
    "theta": "Theta",
    "nobs": "Observations",
    "groups": "Groups: {}",
    "clusters": "Clusters: {}",
    "first_stage_f": "First-stage F: {}",
    "df_residual": "Residual df",
    "r_squared": "R-squared",
    "adj_r_squared": "Adj. R-squared",
    "r_squared_within": "Within R-squared",
    "pseudo_r_squared": "Pseudo R-squared",
    "sigma": "Residual scale",
    "deviance": "Deviance",
    "loglik": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "accuracy": "Accuracy",
}
_ON_REQUEST = ("df_residual", "pseudo_r_squared")
_CRITERIA = ("loglik", "aic", "bic")
# These compare only models of the same response on the same rows.
OF_FIT = frozenset(list(_LABELS)[list(_LABELS).index("r_squared") :])
# These may be so small as to need more decimal places.
_SMALL = ("sigma", "penalty", "theta", "tau", "deviance")


def chosen_statistics(stats: Any, models: Sequence[Parts]) -> list[str]:
    """The names in the user's `stats`, which may also give them by their labels."""
    if stats is None:
        alike = len({parts.state.name for parts in models}) == 1
        hidden = (*_ON_REQUEST, "model") if alike else _ON_REQUEST
        return [name for name in _LABELS if name not in hidden]
    given = [stats] if isinstance(stats, str) else stats
    if not pd.api.types.is_list_like(given) or isinstance(given, Mapping):
        raise LmkitError('stats must be a list of names, such as ["nobs", "r_squared"].')
    names = {label.removesuffix(": {}"): name for name, label in _LABELS.items()}
    given = [names.get(each, each) if isinstance(each, str) else each for each in given]
    for name in given:
        check_choice("A name in stats", name, _LABELS)
    return list(dict.fromkeys(given))


def statistic_bands(
    models: Sequence[Parts],
    choices: Sequence[Choice],
    stats: Sequence[str],
    added: Sequence[Sequence[str]],
    style: Style,
) -> tuple[list[Band], list[list[str]]]:
    """Any variance components; then the user's rows and the statistics. Also each model's notes."""
    measures, notes = list(map(measures_of, models)), [list[str]() for _ in models]
    if not set(stats).isdisjoint(_CRITERIA):
        _make_comparable(models, measures, notes)
    for parts, choice, own, note in zip(models, choices, measures, notes):
        own["model"] = parts.state.name
        own["absorbed"] = dict.fromkeys(parts.frame.groups.labels, True)
        own["random"], own["groups"] = _random(parts, style) if parts.has("random") else ({}, {})
        if "sigma" in own:  # the scale says it
            own["deviance"] = None
        covariance = None
        if not choice.plain and {"clusters", "first_stage_f"}.intersection(stats):
            with held_warnings():  # the coefficients' table has given them
                covariance = covariance_of(next(iter(parts.members.values()), parts), choice)
            own["clusters"] = covariance.clusters
        if "first_stage_f" in stats and parts.has("instruments"):
            endogenous, tests, _ = parts.instruments
            plain = [test[0] for test in tests.values()]
            found = (covariance.instruments or [np.nan] * len(plain)) if covariance else plain
            own["first_stage_f"] = strengths = dict(zip(endogenous, found))
            if np.isnan(list(strengths.values())).any():
                note.append("The first-stage F under this covariance is not known.")
    random, rows = [], list(added)
    for name in stats:
        label, values = _LABELS[name], [own.get(name) for own in measures]
        if name != "random" and "{}" not in label:
            cells = [style.cell(value, name in _SMALL) for value in values]
            rows += [[style.label(name, label), *cells]] if any(cells) else []
            continue
        for key in dict.fromkeys(key for each in values for key in each or ()):
            absent = False if name == "absorbed" else None
            cells = [style.cell((each or {}).get(key, absent), name == "random") for each in values]
            if not any(cells):
                continue
            if name == "random":
                random.append([style.labels.get(key, key), *cells])
                continue
            kind = style.label(name, label.removesuffix(": {}"))
            rows.append(
                [style.labels.get(label.format(key), f"{kind}: {style.label(key)}"), *cells]
            )
    return [Band(random, style.label("random", _LABELS["random"])), Band(rows)], notes


def measures_of(parts: Parts) -> dict[str, Any]:
    """The fit's statistics; and while a classifier's rows are in memory, its accuracy on them."""
    if parts.regression or parts.streamed:
        return dict(parts.statistics)
    return {**parts.statistics, "accuracy": confusion(parts, None, None).accuracy}


def _random(parts: Parts, style: Style) -> tuple[dict[str, float], dict[str, int]]:
    """The standard deviations and correlations by their labels, and each grouping's size."""
    random, estimates, rows, sizes = parts.random, estimates_of(parts.random), {}, {}
    for component in random.components:
        group = random.groupings[component.grouping].groups.label
        sizes[group] = random.modes[component.grouping].shape[1]
        names = {name: style.label(name) for name in random.names(component)}
        names = {name: label.replace("(Intercept)", "intercept") for name, label in names.items()}
        for name, label in names.items():
            rows[f"{style.label(group)}: SD of {label}"] = estimates[f"sd_{name}|{group}"]
        for a, b in itertools.combinations(names, 2):
            label = f"{style.label(group)}: Corr. of {names[a]}, {names[b]}"
            rows[label] = estimates[f"cor_{b}.{a}|{group}"]
    return rows, sizes


def _make_comparable(
    models: Sequence[Parts], measures: Sequence[dict[str, Any]], notes: Sequence[list[str]]
) -> None:
    """REML's criteria stand only beside those of the same fixed columns."""
    restricted = [parts.has("random") and parts.criteria.restricted for parts in models]
    alike = all(restricted) and all(_same_columns(parts, models[0]) for parts in models)
    for parts, own, note in itertools.compress(zip(models, measures, notes), restricted):
        if alike:
            note.append("The log-likelihood, AIC and BIC are those of REML.")
            continue
        try:
            others = parts.comparable.statistics
            note.append("The log-likelihood, AIC and BIC are from a refit by maximum likelihood.")
        except DataError:  # a saved model that lacks its cross-products
            others = {}
            note.append(
                "The criteria of REML cannot be compared with the others, and are left out."
            )
        own |= {name: others.get(name) for name in _CRITERIA}


def _same_columns(one: Parts, other: Parts) -> bool:
    """Whether two fits have the same fixed terms, in units and contrasts that REML takes alike."""

    def log_volume(parts: Parts) -> float:
        assert parts.comparisons.plain_factor
        r = parts.comparisons.plain_factor()[:, parts.state.factor.kept]
        return float(np.log(abs(r.diagonal())).sum())

    same = same_span(one.frame.design, other.frame.design)
    return same and math.isclose(log_volume(one), log_volume(other), abs_tol=1e-7)
