"""Whether the fitting rows determine the predictions for new ones."""

from __future__ import annotations

import numpy as np

from lmkit.arrays import Array
from lmkit.errors import RankWarning, listing, warn
from lmkit.formula.blocks import Block
from lmkit.formula.frame import Frame
from lmkit.linalg.factor import SmallFactor


def check_estimable(frame: Frame, factor: SmallFactor, aliased: list[str], nobs: int) -> None:
    """Warn if new rows break the relation that made a column aliased."""
    if not aliased:
        return
    relations = factor.null_space()
    root_weight = factor.column_lengths[0] if frame.design.intercept else np.sqrt(nobs)
    typical = factor.column_lengths / root_weight

    def broken(block: Block) -> Array:
        x = block.matrix()
        allowed = (1e-6 * (abs(x) + typical) + 1e-13 * abs(factor.shift)) @ abs(relations)
        return (abs(x @ relations) > allowed).any(axis=1)

    if (rows := frame.collect(broken, full=True)).any():
        warn(
            RankWarning(
                f"The fitting data cannot determine the predictions for the rows "
                f"{listing(frame.index[rows], 3)}: they take the aliased coefficients of "
                f"{listing(aliased, 3)} to be zero. Do not rely on them."
            )
        )
