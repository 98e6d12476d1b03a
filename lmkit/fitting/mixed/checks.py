"""Refuse random terms that the rows cannot support, or that are too large to eliminate."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lmkit.arrays import Array
from lmkit.design.random_columns import Component, GroupColumns
from lmkit.errors import DataError, LmkitError, counted, listing
from lmkit.fitting.mixed.plan import Plan
from lmkit.fitting.mixed.products import Products
from lmkit.limits import check_memory

# Crossed effects make a dense matrix, and each step takes the cube of their number.
MOST_CROSSED = 6_000


def check_size(groupings: Sequence[GroupColumns], columns: int) -> None:
    """Before any rows are summed."""
    effects = sum(len(each.names) * len(each.groups.cells) for each in groupings)
    width = columns + sum(len(each.names) for each in groupings)
    what = f"The products of {effects:,} random effects with {width:,} columns"
    check_memory(8 * effects * width, what, "Use fewer columns")


def check_groups(
    groupings: Sequence[GroupColumns],
    components: Sequence[Component],
    own: Sequence[Array],
    rows: int | None = None,
) -> None:
    """There must be two groups with weight; and beside a residual, more `rows` than effects."""
    for term, grouping, columns in components:
        label = groupings[grouping].groups.label
        count = int(np.count_nonzero(own[grouping].any(axis=(0, 1))))
        if min(len(groupings[grouping].groups.cells), count or 2) < 2:
            raise DataError(
                f"'{label}' has only one group in the rows that are used, so '{term.text}' has no "
                "variance to estimate. Leave the term out."
            )
        if rows is not None and count >= rows:
            raise DataError(
                f"'{label}' has one row for each of its {count:,} groups, so '{term.text}' cannot "
                "be told from the residual. Leave the term out, or group by something coarser."
            )
        if rows is not None and count * len(columns) >= rows:
            raise DataError(
                f"'{term.text}' has {count * len(columns):,} random effects for "
                f"{counted(rows, 'row')}, so it cannot be told from the residual. Give it fewer "
                "columns."
            )


def checked_plan(groupings: Sequence[GroupColumns], products: Products) -> Plan:
    """The order of elimination, unless it leaves too many crossed effects."""
    plan = Plan(products)
    names = [groupings[at].groups.label for at in (*plan.chain, *plan.crossed)]
    if plan.width > MOST_CROSSED:
        raise LmkitError(
            f"The groupings {listing(names)} are not all nested, and beside the largest they have "
            f"{plan.width:,} random effects. The limit is {MOST_CROSSED:,}. Drop a term or a "
            "slope, or merge groups. If they are meant to be nested, write them as (1 | "
            "school/class)."
        )
    check_memory(10 * plan.width**2, f"{plan.width:,} crossed random effects", "Drop a term")
    return plan
