"""Which predictions the fitting rows determine: those that keep each relation among the columns."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from lmkit.arrays import Array
from lmkit.core.parts import Parts
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import RankWarning, listing, warn


def is_open(parts: Parts) -> bool:
    """Whether any prediction can be undetermined."""
    absorbed = parts.state.absorbed
    shared = parts.has("smooths") and len(parts.state.factor.dropped)
    return bool(parts.aliased or shared or (absorbed and absorbed.undetermined is not None))


def undetermined(
    parts: Parts, design: str, x: Array, effects: Callable[[Array], Array], sizes: Array
) -> Array:
    """Which of some combinations of a design's shifted rows the fit leaves open.

    Args:
        effects: Gives the same combinations of any absorbed effects.
        sizes: The sum of the sizes of the weights in each, as a yardstick for rounding.
    """
    state, frame = parts.state, parts.frame.under(design)
    unlinked: Array | bool = False
    if absorbed := state.absorbed:
        relations, of_groups = np.split(absorbed.relations, [frame.design.width])
        misses, typical = x @ relations + effects(of_groups), absorbed.spreads
        if absorbed.undetermined is not None:
            unlinked = abs(effects(absorbed.undetermined)) > 1e-2 * sizes
    else:
        factor = state.factor_of(design)
        relations, x = factor.null_space(), x + x[:, :1] * (frame.shift - factor.shift)
        root_weight = factor.column_lengths[0] if frame.design.intercept else state.count**0.5
        misses, typical = x @ relations, factor.column_lengths / root_weight
    allowed = 1e-6 * abs(x) + np.outer(sizes, 1e-7 * typical + 1e-13 * abs(frame.shift))
    return (abs(misses) > allowed @ abs(relations)).any(axis=1) | unlinked


def undetermined_rows(parts: Parts, frame: Frame) -> Array:
    """The same for each row of new data."""

    def of_block(block: Block) -> Array:
        lost, ones = np.zeros(block.count, bool), np.ones(block.count)
        for name, own in parts.frame.predicting.items():  # a member has its own shift
            x = block.under(name).matrix() + (block.under(name).shift - own.shift)
            lost |= undetermined(parts, name, x, block.effects, ones)
        return lost

    return frame.collect(of_block, full=True) if is_open(parts) else np.zeros(frame.count, bool)


def check_estimable(parts: Parts, frame: Frame) -> None:
    """Warn of new rows whose predictions the fitting rows do not determine."""
    for own in {id(p.state.factor): p for p in parts.members.values() or [parts]}.values():
        if is_open(own) and (rows := undetermined_rows(own, frame)).any():
            causes = ["join groups that no fitting rows link"] if own.state.absorbed else []
            if own.has("smooths") and not own.aliased:
                causes.append("part smooths whose covariates moved together in it")
            if own.aliased:
                causes.append(
                    f"take the aliased coefficients of {listing(own.aliased, 3)} to be zero"
                )
            warn(
                RankWarning(
                    f"The fitting data cannot determine the predictions for the rows "
                    f"{listing(frame.index[rows], 3)}: they {', or '.join(causes)}. Do not rely on "
                    "them."
                )
            )
