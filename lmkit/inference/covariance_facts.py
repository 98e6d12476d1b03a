"""What a table reports of a choice of covariance: its clusters, and its first-stage F."""

from __future__ import annotations

import contextlib
import math
import re

from lmkit.core.parts import Parts
from lmkit.errors import FitError, held_warnings
from lmkit.inference.clusters import clusters_of
from lmkit.inference.first_stage import first_stages
from lmkit.inference.sandwich import Choice, _Sandwich, covariance_of

# A saved file has the numbers of clusters only in the first note of its covariance.
_SAVED_WAY = re.compile(r"(?:clustered by| and) (.+?) \(([\d,]+) clusters\)")


def cluster_counts(parts: Parts, choice: Choice) -> dict[str, int]:
    """The number of clusters in each way of clustering, by its name."""
    if choice.cluster is None:
        return {}
    parts = next(iter(parts.members.values()), parts)
    if parts.frame.readable:
        ways = [way[1:] for way in clusters_of(parts.frame, choice.cluster, parts.prior)[1]]
    else:
        with held_warnings():
            note = covariance_of(parts, choice).notes[0]
        ways = [(name, int(count.replace(",", ""))) for name, count in _SAVED_WAY.findall(note)]
    return {name.removeprefix("'").removesuffix("'"): count for name, count in ways}


def first_stage_strengths(parts: Parts, choice: Choice) -> dict[str, float]:
    """Wald's F for each endogenous column's excluded instruments. A sandwich's needs the rows."""
    endogenous, tests, _ = parts.instruments
    if choice.plain:
        return {name: float(test[0]) for name, test in zip(endogenous, tests.values())}
    strengths = dict.fromkeys(endogenous, math.nan)
    if not parts.frame.readable:
        return strengths
    kind, cluster, lags = choice.resolved(parts)
    rows, ways = (
        (parts.frame, []) if cluster is None else clusters_of(parts.frame, cluster, parts.prior)
    )
    if kind.startswith("HAC"):  # the first stages take the lags of the second
        second = _Sandwich(parts, rows, parts.scores, parts.coefficients.covariance)
        lags = second.of_kind(kind, lags)[2]
    for stage in first_stages(parts):
        sandwich = _Sandwich(parts, rows, stage.scores, stage.covariance, ways)
        with contextlib.suppress(FitError):  # its scores may be too few to prewhiten
            strengths[stage.name] = stage.strength(sandwich.of_kind(kind, lags)[0].middle)
    return strengths
