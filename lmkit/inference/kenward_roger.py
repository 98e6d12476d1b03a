"""Kenward and Roger's (1997) covariance of the fixed effects, from the cross-products alone.

The variance of the response is linear in its parameters: V = Σγ·G. Their method is the same in any
basis of the G, so the first is V itself, and the rest are ZEZ' for a symmetric E in one component.
With X whitened, so that X'V⁻¹X = I, and F = Z'V⁻¹X and D = Z'V⁻¹Z - FF':

    the information is tr(EDE'D)/2,   P = F'EF,   Q - PP' = F'EDE'F,

and the covariance is I + 2ΣΣW(Q - PP'), where W is the inverse information.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from lmkit.arrays import Array
from lmkit.core.covariance import Covariance
from lmkit.core.parts import Parts
from lmkit.core.random_effects import RandomEffects
from lmkit.errors import LmkitError
from lmkit.fitting.mixed.chart import Covariances
from lmkit.fitting.mixed.products import blocks

_MOST_EFFECTS = 4_000
_NOTE = "Standard errors and degrees of freedom are Kenward and Roger's."


def kenward_roger(parts: Parts) -> Covariance:
    """The adjusted covariance, with the variations from which its degrees of freedom follow."""
    random, count = parts.random, sum(each.size for each in parts.random.modes)
    if not parts.criteria.restricted:
        raise LmkitError("Kenward and Roger's method needs a fit by REML. Refit with ⟦reml=True⟧.")
    if count > _MOST_EFFECTS:
        raise LmkitError(
            f"Kenward and Roger's method is for up to {_MOST_EFFECTS:,} random effects, and there "
            f"are {count:,}. Leave out ⟦vcov⟧: with so many, Satterthwaite's tests are nearly the "
            "same."
        )
    d, f, spans = _projections(random)
    basis, rank = _basis(random, parts.state.count), f.shape[1]
    shapes = [each.shape for each in random.modes]
    information = np.full((len(basis) + 1,) * 2, float(parts.state.count - rank))
    moved, traces = np.zeros((len(basis), *f.shape)), {}
    for a, b in itertools.product(range(len(spans)), repeat=2):
        block = d[spans[a], spans[b]].reshape(*shapes[a], *shapes[b])
        traces[a, b] = np.tensordot(block, block, ([1, 3], [1, 3]))
    for at, (a, e) in enumerate(basis):
        moved[at, spans[a]] = (e @ f[spans[a]].reshape(len(e), -1)).reshape(f[spans[a]].shape)
        own = np.einsum("aibi->ab", d[spans[a], spans[a]].reshape(*shapes[a], *shapes[a]))
        information[0, at + 1] = information[at + 1, 0] = np.vdot(e, own)
        information[at + 1, 1:] = [
            np.einsum("ac,abcd,bd", e, traces[a, b], other) for b, other in basis
        ]
    # Variances that the data cannot tell apart are left out, as by a generalized inverse.
    scales = np.sqrt(information.diagonal().clip(1e-20))
    sizes, axes = np.linalg.eigh(information / np.outer(scales, scales))
    root = (axes / scales[:, None] * np.sqrt(2 / sizes))[:, sizes > 1e-10]
    independent = np.tensordot(root[1:].T, moved, 1)
    variations = f.T @ independent + root[0][:, None, None] * np.eye(rank)
    middle = np.eye(rank) + 2 * sum(each.T @ (d @ each) for each in independent)
    return replace(parts.coefficients.covariance, middle=middle, notes=(_NOTE,)).varying(variations)


def _projections(random: RandomEffects) -> tuple[Array, Array, list[slice]]:
    """D and F, and where each grouping lies in them."""
    products, sizes = random.products(), random.products().sizes

    def between(a: int, b: int) -> sparse.csr_array:
        if a == b:
            groups = np.arange(sizes[a])
            return blocks(products.own[a], groups, groups, (sizes[a], sizes[a]))
        pairs = products.between(a, b)
        return blocks(pairs.values, pairs.first, pairs.second, pairs.sizes)

    groupings = range(len(sizes))
    gram = sparse.block_array([[between(a, b) for b in groupings] for a in groupings]).toarray()
    border = np.vstack([np.hstack(list(each[:, :-1])).T for each in products.border])
    each = [sparse.kron(root, sparse.identity(size)) for root, size in zip(random.roots, sizes)]
    root = sparse.csr_array(sparse.block_diag(each)).T
    scaled = root @ gram
    factor = linalg.cholesky(root @ scaled.T + np.eye(len(gram)), lower=True)
    scaled, beside = (
        linalg.solve_triangular(factor, x, lower=True) for x in (scaled, root @ border)
    )
    f = border - scaled.T @ beside
    ends = itertools.accumulate((each.size for each in random.modes), initial=0)
    return (
        gram - scaled.T @ scaled - f @ f.T,
        f,
        [slice(*pair) for pair in itertools.pairwise(ends)],
    )


def _basis(random: RandomEffects, rows: int) -> list[tuple[int, Array]]:
    """Each E with its grouping, in columns that are free of units."""
    covariances = Covariances.of(random.groupings, random.components, random.products().own, rows)
    return [
        (component.grouping, np.outer(a, b) + np.outer(b, a))
        for component, basis in zip(random.components, covariances.bases)
        for a, b in itertools.combinations_with_replacement(basis.T, 2)
    ]
