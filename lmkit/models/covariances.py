"""Read the user's choice of covariance, and say in words what it was."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lmkit.arrays import Array
from lmkit.data.table import Table
from lmkit.errors import (
    DataError,
    LmkitError,
    LmkitWarning,
    check_choice,
    check_count,
    counted,
    listing,
    warn,
)
from lmkit.formula.frame import Frame
from lmkit.formula.syntax import Name
from lmkit.formula.values import factor_column
from lmkit.inference.covariance import KINDS, Covariance, Sandwich

# With fewer clusters than this, tests reject too often.
_FEW_CLUSTERS = 30


def chosen_kind(kind: str, cluster: Any, lags: int | None, for_clusters: str) -> str:
    """The kind of covariance. Clusters or lags on their own imply one."""
    check_choice("The covariance", kind, KINDS)
    if kind == "model" and (cluster is not None or lags is not None):
        kind = for_clusters if lags is None else "HAC"
    if (cluster is not None and kind == "HAC") or (lags is not None and kind != "HAC"):
        raise LmkitError("cluster goes with 'HC0' to 'HC3', and lags with 'HAC'. Choose one.")
    if lags is not None:
        check_count("lags", lags, 0)
    return kind


def robust_covariance(
    frame: Frame, sandwich: Sandwich, kind: str, cluster: Any, lags: int | None
) -> tuple[Covariance, list[str]]:
    """A sandwich covariance, and the notes that go with it."""
    frame.verify()
    if kind == "HAC":
        lags = sandwich.automatic_lags() if lags is None else lags
        covariance = sandwich.autocorrelated(lags)
        how = f"robust to autocorrelation (HAC, Newey-West with {counted(lags, 'lag')})."
    elif cluster is None:
        covariance, how = sandwich.heteroskedastic(kind), f"robust to heteroskedasticity ({kind})."
    else:
        ways = [_clusters(frame, sandwich, way) for way in _ways(cluster, frame)]
        covariance = sandwich.clustered(kind, [codes for codes, _, _ in ways])
        by = " and ".join(f"{name} ({count:,} clusters)" for _, name, count in ways)
        how = f"clustered by {by}, with the {kind} correction."
        if min(count for _, _, count in ways) < _FEW_CLUSTERS:
            how += " With so few clusters they tend to be too small."
    notes = [f"Standard errors are {how}"]
    lost = np.isnan(covariance.errors()[covariance.factor.kept])
    if lost.any() and sandwich.count > covariance.factor.rank:
        names = listing(frame.design.names[at] for at in covariance.factor.kept[lost])
        unit = "row" if cluster is None else "cluster"
        notes.append(
            f"The {kind} standard error is NaN for {names}: the estimate hangs on a single {unit}, "
            "which is fitted exactly. Drop the term, or use 'HC1'."
            if covariance.undefined
            else f"Clustering several ways gave a negative variance for {names}. Cluster one way."
        )
        warn(LmkitWarning(notes[-1]))
    return covariance, notes


def _ways(cluster: Any, frame: Frame) -> list[Any]:
    """A short list of column names means several ways; any other list has a label for each row."""
    table = frame.variables.table
    listed = isinstance(cluster, list | tuple) and 0 < len(cluster) <= 4
    if (
        listed
        and all(isinstance(way, str) for way in cluster)
        and len(cluster) not in (len(table), frame.count)
    ):
        return list(cluster)
    return [cluster]


def _clusters(frame: Frame, sandwich: Sandwich, cluster: Any) -> tuple[Array, str, int]:
    """A code for each row of the table, a name, and the number of clusters in the fit."""
    variables, kept = frame.variables.unlearnt(), frame.screening.kept
    name = f"'{cluster}'" if isinstance(cluster, str) else "the given labels"
    if isinstance(cluster, str) and cluster in variables.table:
        values = variables.add(Name(cluster))
    else:
        if kept is not None and not isinstance(cluster, str):
            cluster = _over_all_rows(cluster, frame, kept)
        node = variables.add_argument("cluster", cluster)
        assert node is not None
        values = variables.value(node, slice(None))
    codes = factor_column(values).codes.astype(np.intp)
    used = frame.collect(lambda block: np.asarray(block.positions)[sandwich.scores(block).counted])
    if (absent := used[codes[used] < 0]).size:
        raise DataError(
            f"The cluster, {name}, is missing in row {variables.table.index[absent[0]]}, which the "
            "fit used. Fill it, or leave such rows out with subset."
        )
    count = int(np.count_nonzero(np.bincount(codes[used])))
    if count < 2:
        raise DataError(f"There is only one cluster in {name}. Choose a column that varies.")
    return codes, name, count


def _over_all_rows(cluster: Any, frame: Frame, kept: Array) -> Any:
    """Labels may be given for the fitted rows alone."""
    if not hasattr(cluster, "__len__") or len(cluster) != frame.count:
        return cluster
    labels = factor_column(Table(pd.DataFrame(index=frame.index)).align(cluster, "cluster"))
    spread = np.full(len(kept), np.nan)
    spread[kept] = labels.per_row(np.arange(len(labels.levels)))
    return spread
