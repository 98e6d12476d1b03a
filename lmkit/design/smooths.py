"""The smooths among a design's columns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lmkit.arrays import Array
from lmkit.design.blocks import Block
from lmkit.design.columns import Design
from lmkit.design.frame import Frame
from lmkit.formula.parsing.syntax import Call
from lmkit.formula.smooths.basis import Basis
from lmkit.formula.smooths.request import arguments_of, as_term


@dataclass(frozen=True, eq=False)
class Smooth:
    """Columns with penalties: a whole term, or its copy for one level of `by`.

    Attributes:
        label: mgcv's name for it.
        penalties: The diagonal of each.
        level: The code of that level.
    """

    label: str
    node: Call
    basis: Basis
    columns: range
    penalties: Array
    level: int | None = None

    @property
    def unpenalised(self) -> int:
        """How many of its columns no penalty touches."""
        return int(np.count_nonzero(~self.penalties.any(axis=0)))


def smooths_of(frame: Frame, select: bool) -> list[Smooth]:
    """To `select` is to give what a smooth's penalties leave one more (Marra and Wood, 2011)."""
    smooths = []
    for term in frame.design.terms:
        if (variable := term.variables[0]).smooth and isinstance(node := variable.node, Call):
            basis = Basis.of(frame.memory.learnt[node.text][0])
            penalties, left = basis.penalties, ~basis.penalties.any(axis=0)
            if select and len(penalties) and left.any():
                penalties = np.vstack([penalties, left])
            for at, level in enumerate(basis.copies):
                columns = term.columns[at * basis.width : (at + 1) * basis.width]
                code = basis.by_levels.index(level) if basis.by_levels else None
                label = variable.smooth + level
                smooths.append(Smooth(label, node, basis, columns, penalties, code))
    return smooths


def parametric_width(design: Design) -> int:
    """How many columns come before the smooths'."""
    starts = (term.columns.start for term in design.terms if term.variables[0].smooth)
    return min(starts, default=design.width)


def penalties_of(smooths: list[Smooth], width: int) -> Array:
    """The diagonal of every penalty, across all the columns of the design."""
    padded = (
        np.pad(s.penalties, ((0, 0), (s.columns[0], width - s.columns.stop))) for s in smooths
    )
    return np.vstack([np.zeros((0, width)), *padded])


def covariates_in(block: Block, smooth: Smooth) -> tuple[list[Array], Array]:
    """A spline's covariates on some rows, and what `by` multiplies each row by."""
    covariates, by = arguments_of(smooth.node)
    x = [np.asarray(block.read(as_term(node)), float) for node in covariates]
    multiplier = np.ones(block.count) if by is None else block.read(as_term(by))
    return x, 1.0 * (multiplier if smooth.level is None else multiplier == smooth.level)
