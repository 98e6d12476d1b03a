"""The standard deviations and correlations of random effects, and the effects themselves."""

from __future__ import annotations

import itertools
import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from lmkit.arrays import Array, lengths
from lmkit.core.parts import Parts
from lmkit.core.random_effects import RandomEffects
from lmkit.fitting.mixed import profiles
from lmkit.inference import tails
from lmkit.inference.profile import profile_intervals
from lmkit.output import numbers
from lmkit.output.document import Grid, Section, Title
from lmkit.output.tables import ReportTable


class _Parameter(NamedTuple):
    """A standard deviation or a correlation: of one column of a component, or two."""

    name: str
    estimate: float
    component: int
    columns: list[int]


def _spreads(random: RandomEffects, at: int) -> tuple[Array, Array]:
    """A component's standard deviations and correlations. Those of no variance have none."""
    root = random.root(random.components[at])
    directions = root / (spreads := lengths(root, axis=1))[:, None]
    return spreads, (directions @ directions.T).clip(-1, 1)


def _parameters(random: RandomEffects) -> list[_Parameter]:
    found = []
    for at, component in enumerate(random.components):
        names, label = random.names(component), random.groupings[component.grouping].groups.label
        spreads, correlations = _spreads(random, at)
        found += [
            _Parameter(f"sd_{name}|{label}", spreads[a], at, [a]) for a, name in enumerate(names)
        ]
        found += [
            _Parameter(f"cor_{names[b]}.{names[a]}|{label}", correlations[a, b], at, [a, b])
            for a, b in itertools.combinations(range(len(names)), 2)
        ]
    return found


def estimates_of(random: RandomEffects) -> dict[str, float]:
    """Each standard deviation and correlation, under lme4's name."""
    return {each.name: float(each.estimate) for each in _parameters(random)}


def variance_components(parts: Parts, level: float | None) -> ReportTable:
    """The estimates, and with a level the limits of their profile likelihoods."""
    random, parameters = parts.random, _parameters(parts.random)
    names, estimates = [each.name for each in parameters], [each.estimate for each in parameters]
    if random.sigma is not None:
        names, estimates = [*names, "sigma"], [*estimates, random.sigma]
    table, notes = ReportTable({"estimate": estimates}, names), list(parts.cautions)
    if level is None:
        return table.headed(["Standard deviations and correlations"], notes)
    reach = tails.critical_value(level, math.inf)
    summit = partial(parts.cache.get, "summit", random.summit)

    def profile(at: int) -> profiles.MixedProfile:
        if at == len(parameters):
            return profiles.of_dispersion(summit(), parts.state.count)
        _, grouping, columns = random.components[parameters[at].component]
        named = random.groupings[grouping].unshift[columns][parameters[at].columns]
        return profiles.of_covariance(summit(), parameters[at].component, named)

    limits = profile_intervals(parts.state, names, range(len(names)), profile, reach)
    for row, each in zip(limits, parameters):
        row[:] = row.clip(-1, 1) if each.columns[1:] else row.clip(0)
    # The parameter of a gamma is log σ².
    limits[len(parameters) :] = np.exp(limits[len(parameters) :] / (1 if summit().relative else 2))
    table[["lower", "upper"]] = limits
    if parts.criteria.restricted:
        notes.insert(0, "As in lme4, the limits are those of the likelihood, and not of REML.")
    heading = f"Standard deviations and correlations, with {100 * level:g}% profile intervals"
    return table.headed([heading], notes)


def conditional_spreads(parts: Parts) -> list[Array]:
    """For each grouping, the standard deviation of each effect given the rows."""

    def compute() -> list[Array]:
        pairs = zip(parts.random.groupings, parts.random.uncertainty().of_effects())
        variances = (np.einsum("ab,bcg,ac->ag", g.unshift, each, g.unshift) for g, each in pairs)
        return [parts.random.scale * np.sqrt(each.clip(0)) for each in variances]

    return parts.cache.get("conditional_spreads", compute, saved=True)


def random_effects(parts: Parts, se: bool) -> dict[str, pd.DataFrame]:
    """A table for each grouping, of the modes or of their standard deviations."""
    random, tables = parts.random, {}
    modes = [grouping.unshift @ each for grouping, each in zip(random.groupings, random.modes)]
    values = conditional_spreads(parts) if se else modes
    for at in dict.fromkeys(each.grouping for each in random.components):
        order = [
            column for each in random.components if each.grouping == at for column in each.columns
        ]
        groups, names = random.groupings[at].groups, pd.Index(random.groupings[at].names)
        tables[groups.label] = pd.DataFrame(values[at][order].T + 0.0, groups.index(), names[order])
    return tables


def standardized_effects(parts: Parts) -> dict[str, pd.DataFrame]:
    """Each mode over its own standard deviation, so that small groups and large ones are alike.

    A mode's variance is that of the effects, less what the rows leave unknown of them.
    """
    random, modes, spreads = parts.random, random_effects(parts, False), random_effects(parts, True)
    whole: dict[str, list[float]] = {label: [] for label in modes}
    for at, component in enumerate(random.components):
        whole[random.groupings[component.grouping].groups.label] += _spreads(random, at)[0].tolist()
    variances = {label: np.square(whole[label]) - spreads[label] ** 2 for label in modes}
    known = {
        label: each.where(each > 1e-9 * np.square(whole[label]))
        for label, each in variances.items()
    }
    return {label: each / np.sqrt(known[label].to_numpy()) for label, each in modes.items()}


def random_section(parts: Parts) -> Section:
    """The table of random effects in lme4's summary."""
    random, labels, spreads, correlations = parts.random, [], [], []
    for at, component in enumerate(random.components):
        own, matrix = _spreads(random, at)
        label = random.groupings[component.grouping].groups.label
        labels += [["" if row else label, name] for row, name in enumerate(random.names(component))]
        spreads += own.tolist()
        correlations += [
            [f"{each:z.2f}".replace("nan", "NaN") for each in matrix[row, :row]]
            for row in range(len(own))
        ]
    if random.sigma is not None:
        labels, spreads, correlations = (
            [*labels, ["Residual", ""]],
            [*spreads, random.sigma],
            [*correlations, []],
        )
    width = max(map(len, correlations))
    sizes = zip(numbers.column(np.square(spreads)), numbers.column(spreads))
    rows = [[*a, *b, *c, *[""] * (width - len(c))] for a, b, c in zip(labels, sizes, correlations)]
    headers = ["Groups", "Name", "Variance", "Std.Dev.", *["Corr", *[""] * width][:width]]
    groupings = (
        random.groupings[at].groups for at in dict.fromkeys(c.grouping for c in random.components)
    )
    groups = "; ".join(f"{each.label}, {len(each.cells)}" for each in groupings)
    count = f"Number of obs: {parts.state.count}, groups:  {groups}"
    return [Title("Random effects:"), Grid(headers, rows, "ll" + "r" * (2 + width)), count]
