"""The minimum of ½β'Gβ - c'β + Σ l1·|β| + ½Σ l2·β², by an active set.

With the signs s of the active coefficients fixed, the minimum solves (G + l2)β = c - l1·s. A step
toward it stops where a coefficient reaches zero, and that column leaves. Columns whose gradient
exceeds their l1 then enter (Osborne, Presnell and Turlach, 2000). Every step lowers the objective,
and the answer is exact but for rounding.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from lmkit.arrays import EPSILON, Array

# A column is a combination of others if they leave less than this share of its sum of squares.
SINGULAR = 1e-13


class Gram(Protocol):
    """What the solver needs of G."""

    def block(self, columns: Array) -> Array:
        """A copy of the rows and columns at these positions."""

    def times(self, coef: Array) -> Array:
        """G @ coef."""


class WholeGram:
    """A Gram matrix that is held whole."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def block(self, columns: Array) -> Array:
        return self.matrix.take(columns, 0).take(columns, 1)

    def times(self, coef: Array) -> Array:
        return self.matrix @ coef


class LazyGram:
    """X'WX, formed only among the columns that have been asked for. `xt` is X transposed."""

    def __init__(self, xt: Array, weights: Array) -> None:
        self.xt, self.weights, self._count = xt, weights, 0
        self._slots = np.full(len(xt), -1)
        self._seen, self._known = np.empty((0, xt.shape[1])), np.empty((0, 0))

    def block(self, columns: Array) -> Array:
        if len(new := columns[self._slots[columns] < 0]):
            start, stop = self._count, self._count + len(new)
            if stop > len(self._seen):
                room = min(stop + stop // 4 + 16, len(self.xt))
                seen, known = np.empty((room, self.xt.shape[1])), np.empty((room, room))
                seen[:start], known[:start, :start] = (
                    self._seen[:start],
                    self._known[:start, :start],
                )
                self._seen, self._known = seen, known
            self._slots[new], self._count = np.arange(start, stop), stop
            self._seen[start:stop] = self.xt[new]
            products = self._seen[:stop] @ np.multiply(
                self.xt[new].T, self.weights[:, None], order="C"
            )
            self._known[start:stop, :stop], self._known[:stop, start:stop] = products.T, products
        slots = self._slots[columns]
        return self._known.take(slots, 0).take(slots, 1)

    def times(self, coef: Array) -> Array:
        used = _support(coef)
        return self.xt @ (self.weights * (coef[used] @ self.xt[used]))


def _support(coef: Array) -> Array:
    """The positions that are not zero. NumPy finds them far faster in a mask as in floats."""
    return (coef != 0).nonzero()[0]


def violations(coef: Array, gradient: Array, l1: Array, l2: Array) -> Array:
    """How far each coefficient is from the optimality (Karush-Kuhn-Tucker) conditions.

    They are c - Gβ = l1·sign(β) + l2·β where β is not zero, and |c - Gβ| ≤ l1 where it is.
    """
    missed, at = np.maximum(abs(gradient) - l1, 0.0), _support(coef)
    missed[at] = abs(gradient[at] - np.copysign(l1[at], coef[at]) - l2[at] * coef[at])
    return missed


def minimise(
    gram: Gram, c: Array, l1: Array, l2: Array, start: Array, guess: Array
) -> tuple[Array, Array]:
    """The coefficients and their gradient c - Gβ, from a `start` and a `guess` at that gradient.

    The columns must have lengths near one. A column with an infinite l1 stays at zero.
    """
    coef, gradient, settled = start.copy(), guess, False
    largest = abs(c).max(initial=0.0)
    noise = 32 * EPSILON * (largest + abs(start).sum())
    for _ in range(100 + 4 * len(c)):
        active, excess = _support(coef), abs(gradient) - l1
        excess[active] = 0.0
        entering = (excess > noise).nonzero()[0]
        if settled and not len(entering):
            break
        if len(entering) > 1:  # of columns that tie but for rounding, the earlier enters
            order = np.argsort(-(excess[entering] / noise).astype(np.float32), kind="stable")
            entering = entering[order[: 20 + len(active)]]
        columns = np.concatenate([active, entering])
        signs = np.sign(np.concatenate([coef[active], gradient[entering]])) * (l1[columns] > 0)
        matrix = gram.block(columns)
        matrix.flat[:: len(columns) + 1] += l2[columns]
        before = coef[columns]
        after = _descend(matrix, c[columns] - l1[columns] * signs, before.copy(), signs, settled)
        if settled and not after[len(active) :].any() and after[: len(active)].all():
            break  # rounding lets no column in
        coef[columns], settled = after, True
        gradient = c - gram.times(coef)
        noise = 32 * EPSILON * (largest + abs(after).sum())
    return coef, gradient


def _descend(matrix: Array, right: Array, coef: Array, signs: Array, settled: bool) -> Array:
    """Lower ½β'Mβ - right'β without changing a sign, until it is least on the columns left.

    The entering columns come last, at zero. If `settled`, the others start at their own minimum.
    A sign of zero leaves a coefficient free.
    """
    at, own = np.arange(len(coef)), matrix
    while len(at):
        root, failed = lapack.dpotrf(own.T, lower=1, clean=0)
        sound = root.diagonal() ** 2 > SINGULAR * own.diagonal()
        if failed:
            sound[failed - 1 :] = False
        now, reach = coef[at], 1.0
        if sound.all():
            target = lapack.dpotrs(root, right[at], lower=1)[0]
            if (target * signs[at] >= 0).all():
                coef[at] = target
                break
            step = target - now
        elif now[first := int(sound.argmin())] == 0 and not (settled and now[:first].all()):
            at, own = at[:first], own[:first, :first]  # it can enter once the others have settled
            continue
        else:  # trade it for the columns that it is made of, which changes only the penalty
            step = np.zeros(len(at))
            step[first], reach = 1.0, np.inf
            if first:
                step[:first] = -lapack.dpotrs(root[:first, :first], own[first, :first], lower=1)[0]
            step *= np.copysign(1.0, step @ (right[at] - own @ now))
        distances = np.where(step * signs[at] < 0, -now / step, np.inf)
        if (length := min(distances.min(), reach)) == np.inf:
            distances[first] = length = 0.0
        leaving = distances <= length
        if length == 0 and leaving.sum() > 1 and now[~leaving].all():
            leaving[leaving.argmax()] = False  # alone, the first to enter has the right sign
        coef[at] = np.where(leaving, 0.0, now + length * step)
        if reach == 1 and not leaving.any():
            break
        at = at[~leaving]
        own = matrix.take(at, 0).take(at, 1)
    return coef
