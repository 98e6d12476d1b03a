"""Whether the fitting rows determine the predictions for new ones."""

from __future__ import annotations

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block
from lmkit.design.frame import Frame
from lmkit.errors import RankWarning, listing, warn
from lmkit.linalg.factor import SmallFactor


def undetermined(frame: Frame, factor: SmallFactor, nobs: int) -> Array:
    """Which new rows break the relation that made a column aliased."""
    relations = factor.null_space()
    root_weight = factor.column_lengths[0] if frame.design.intercept else np.sqrt(nobs)
    typical = factor.column_lengths / root_weight

    def broken(block: Block) -> Array:
        x = block.matrix()
        allowed = (1e-6 * (abs(x) + typical) + 1e-13 * abs(factor.shift)) @ abs(relations)
        return (abs(x @ relations) > allowed).any(axis=1)

    return frame.collect(broken, full=True)


def check_estimable(frame: Frame, factor: SmallFactor, aliased: list[str], nobs: int) -> None:
    """Warn of new rows whose predictions the fitting rows do not determine."""
    if aliased and (rows := undetermined(frame, factor, nobs)).any():
        warn(
            RankWarning(
                f"The fitting data cannot determine the predictions for the rows "
                f"{listing(frame.index[rows], 3)}: they take the aliased coefficients of "
                f"{listing(aliased, 3)} to be zero. Do not rely on them."
            )
        )
