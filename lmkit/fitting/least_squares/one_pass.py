"""Least squares in one pass over a stream, before its levels, and so its design, are known.

Each chunk gives the R factor of columns that need no design: a constant, each term with a dummy
for every level that the chunk has, and the response. R factors merge by those names. The model's
own columns are combinations of these, X = ZT, so its factor is that of RT.
"""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from lmkit.arrays import Array, lengths
from lmkit.data.columns import Factor, Logical
from lmkit.design.binding import Evaluated
from lmkit.design.columns import Design, Term, Variable, check_widths
from lmkit.design.frame import Frame
from lmkit.design.layout import Layout
from lmkit.errors import FormulaError, overflow
from lmkit.fitting.least_squares.backends import Backend, Weighted
from lmkit.fitting.least_squares.solve import LeastSquares, from_triangle, origin_of, target
from lmkit.formula.contrasts import dummies
from lmkit.formula.functions.indicators import Indicators
from lmkit.formula.parsing.syntax import Node
from lmkit.formula.terms import Terms
from lmkit.formula.values import Matrix, factor_column
from lmkit.linalg.householder import Triangle

# A column, by the level or the numeric column that it takes of each of its variables.
Key = frozenset[tuple[str, str]]
_CONSTANT: Key = frozenset()
# Within a chunk, only a column that is aliased to rounding error may be taken as aliased.
_CHUNK_TOL = 1e-13
# Wide factors need Cholesky's speed, and so must allow for its rounding.
_WIDE_TOL = 1e-11
# With less of the response left than this, its residual would be lost in a Gram matrix.
_LEAST_SHARE = 3e-3


@dataclass(frozen=True, eq=False)
class Roots:
    """R in √W ([Z y] - shift) = QR. The constant is first, and the response follows the keys."""

    keys: tuple[Key, ...]
    shift: Array
    r: Array

    def __add__(self, other: Roots) -> Roots:
        keys = tuple(dict.fromkeys(self.keys + other.keys))
        place = {key: at for at, key in enumerate(keys)}
        parts = [(part, [*map(place.__getitem__, part.keys), len(keys)]) for part in (self, other)]
        shift = np.zeros(len(keys) + 1)
        for part, columns in sorted(parts, key=lambda each: lengths(each[0].r[:, 0])):
            shift[columns] = part.shift  # the heavier part's, where both have the column

        def widened(part: Roots, columns: list[int]) -> Array:
            r, moved = np.zeros((len(part.r), len(shift))), -shift
            r[:, columns] = part.r
            moved[columns] += part.shift
            return r + r[:, :1] * moved

        return Roots(keys, shift, Triangle.of(np.vstack([widened(*each) for each in parts])).r)

    def under(self, design: Design) -> tuple[Array, Array]:
        """R of the constant, the design's other columns and the response; and their shifts."""
        place = {key: at for at, key in enumerate(self.keys)}
        r, shift = [self.r[:, :1]], [np.zeros(1)]
        for term in design.terms:
            places = np.array([place.get(key, -1) for key in _keys(_with_dummies(term))])
            change = _coding_of(term)[places >= 0]
            r.append(self.r[:, places[places >= 0]] @ change)
            shift.append(self.shift[places[places >= 0]] @ change)
        triangle = Triangle.of(np.hstack([*r, self.r[:, -1:]]))
        return triangle.r, np.concatenate([*shift, self.shift[-1:]])


def roots_of(terms: Terms, found: Evaluated, method: str = "auto") -> Roots:
    """Summarise a chunk."""
    variables = {node.text: _local(found, node) for node in found.predictors}
    members = [[variables[terms.variables[at].text] for at in term] for term in terms.terms]
    check_widths(terms, members, [[False] * len(term) for term in members])
    built: list[Term] = []
    for term in members:
        first = built[-1].columns.stop if built else 1
        built.append(_with_dummies(Term("", tuple(term), (), first)))
    layout = Layout(Design(True, tuple(built)))
    shift = np.zeros(layout.design.width)
    frame = Frame(found.variables, found.roles, found.screened, found.screening, layout, shift)
    frame = frame.centred()
    r, origin = _reduced(frame, method)
    keys = (_CONSTANT, *(key for term in built for key in _keys(term)))
    return Roots(keys, np.append(frame.shift, origin), r)


def _reduced(frame: Frame, method: str) -> tuple[Array, float]:
    origin = origin_of(frame)
    tol = _WIDE_TOL if frame.layout.groups else _CHUNK_TOL
    for each in (method, "qr"):
        factor, effects, residual, *_ = Backend(each, tol).reduce(
            frame, lambda block: Weighted(block.weights, target(block) - origin)
        )
        if factor.method == "qr" or residual >= _LEAST_SHARE * lengths(effects):
            break
    last = np.append(np.zeros(factor.r.shape[1]), residual)
    return np.vstack([np.column_stack([factor.r, effects]), last]), origin


def _local(found: Evaluated, node: Node) -> Variable:
    """A predictor as this chunk has it. Its commonest level goes last, to be the aliased one."""
    value, kept = found.variables.add(node), found.screening.kept
    if not isinstance(value, Factor | Logical):
        return Variable(node, value.suffixes if isinstance(value, Matrix) else ("",))
    factor = factor_column(value)
    if isinstance(factor.contrast, Indicators):
        raise FormulaError(
            f"'{node.text}' cannot be summed in one pass. Pass the rows to lm, or write factor()."
        )
    counts = np.bincount(factor.codes if kept is None else factor.codes[kept])
    levels = tuple(factor.levels[code] for code in np.argsort(counts) if counts[code])
    found.variables.store(node, factor.with_levels(levels))
    return Variable(node, levels=levels)


def _with_dummies(term: Term) -> Term:
    codings = tuple(dummies(v.levels) if v.levels else None for v in term.variables)
    return replace(term, codings=codings)


def _coding_of(term: Term) -> Any:
    """The term's columns, as combinations of those that it would have with dummies."""
    parts = [
        sparse.csr_array(coding.matrix if coding else np.eye(len(variable.suffixes)))
        for variable, coding in zip(term.variables, term.codings)
    ]
    return functools.reduce(lambda first, later: sparse.kron(later, first, "csr"), parts)


def _keys(term: Term) -> list[Key]:
    parts = [
        [(v.node.text, suffix if v.levels else str(at)) for at, suffix in enumerate(suffixes)]
        for v, suffixes in zip(term.variables, term.suffixes)
    ]
    return list(map(frozenset, itertools.product(*reversed(parts))))


def solved(roots: Roots, layout: Layout, count: int, tol: float) -> LeastSquares:
    """The fit of a design to the `count` rows of positive weight that were summarised."""
    design = layout.design
    r, old = roots.under(design)
    # Move each shift to its column's mean, or to zero where a block cannot hold one.
    shift = np.zeros(len(old))
    if design.intercept:
        centred = np.append(layout.dense_columns[1:], -1)
        shift[centred] = (old + r[0] / r[0, 0])[centred]
    r[0] += r[0, 0] * (old - shift)
    if not design.intercept:
        r, shift = Triangle.of(r[:, 1:]).r, shift[1:]
    if not np.isfinite(r).all():
        raise overflow()
    return from_triangle(r, shift[:-1], float(shift[-1]), design.intercept, tol, count)
