"""The check of every mesh: no cell may be tangled or flat, or lie folded over a neighbour."""

from __future__ import annotations

from itertools import combinations

import basix
import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.meshes.cells import OUTWARD_FACETS, Cells, hashed, lagrange_element

# A Jacobian may pass zero by this share of its largest value. It is exactly zero at a crack tip or
# a straight corner, and rounded coordinates then give it either sign.
_LEEWAY = 1e-3
_SUSPECT = 0.1  # below this share it may pass zero between the samples, so they are refined
_FLAT = 1e-14  # the rounding of a determinant, over the product of its columns' lengths
_CHUNK = 2**15  # samples at a time, which stay in the cache


def unsound_cells(cells: Cells, points: Array) -> tuple[Array, str]:
    """Return the rows of the cells that have a fault, if any do, and words for that fault."""
    is_affine = cells.nodes.shape[1] == cells.dim + 1
    lowest, signs = _sampled(cells, points, 0 if is_affine else 2 * cells.degree)
    if not is_affine and len(rows := np.flatnonzero(lowest < _SUSPECT)):
        finer, _ = _sampled(cells.chosen(rows), points, min(6 * cells.degree, 18))
        lowest[rows] = np.minimum(lowest[rows], finer)
    if (lowest < -_LEEWAY).any():
        return np.flatnonzero(lowest < -_LEEWAY), "are tangled: their Jacobian changes sign"
    if not signs.all():
        return np.flatnonzero(signs == 0), "are flat: their Jacobian is zero"
    is_embedded = points.shape[1] > cells.dim  # then a facet has no two sides
    folded = np.zeros(0, int) if is_embedded else _folded(cells, signs)
    return folded, "are tangled: they lie folded over a neighbour"


def _sampled(cells: Cells, points: Array, divisions: int) -> tuple[Array, Array]:
    """Return each cell's least Jacobian on a lattice over its largest, and the sign of the mean.

    On a shell or a wire, the Jacobian is the normal or tangent, projected on its mean.
    """
    element, dim = lagrange_element(cells.shape, cells.degree), cells.dim
    lattice = basix.create_lattice(element.cell_type, divisions, basix.LatticeType.equispaced, True)
    slopes = element.tabulate(1, lattice)[1:, :, :, 0].reshape(dim * len(lattice), -1)
    lowest, signs = np.zeros((2, len(cells.nodes)))
    coordinates, step = np.ascontiguousarray(points.T), 1 + _CHUNK // len(lattice)
    for start in range(0, len(cells.nodes), step):
        rows = slice(start, start + step)
        x = coordinates.take(cells.nodes[rows].T, axis=1)
        jacobian = (slopes @ (x - x[:, :1])).reshape(len(x), dim, len(lattice), -1)
        minors = np.array([_determinant(each) for each in combinations(jacobian, dim)])
        mean = minors.mean(axis=1)
        along = np.einsum("msc,mc->sc", minors, mean)
        lengths = np.sqrt(np.einsum("xdsc,xdsc->dsc", jacobian, jacobian)).prod(axis=0)
        is_flat = (np.abs(minors) <= _FLAT * lengths).all(axis=(0, 1))
        # A mean of zero leaves no direction; it belongs to a symmetric twist.
        largest = along.max(axis=0)
        shares = np.where(largest > 0, along.min(axis=0), -1) / np.where(largest > 0, largest, 1)
        lowest[rows] = np.where(is_flat, 0, shares)
        signs[rows] = np.where(is_flat, 0, np.copysign(1, mean[0]))
    return lowest, signs


def _determinant(rows: tuple[Array, ...]) -> Array:
    """Expand along the first row. For so small matrices, that is far quicker than LAPACK."""
    if len(rows) == 1:
        return rows[0][0]
    if len(rows) == 2:
        return rows[0][0] * rows[1][1] - rows[0][1] * rows[1][0]
    a, b, c = rows
    terms = [a[n] * (b[n - 2] * c[n - 1] - b[n - 1] * c[n - 2]) for n in range(3)]
    return terms[0] + terms[1] + terms[2]


def _folded(cells: Cells, signs: Array) -> Array:
    """Return the cells that lie on the same side of a facet as another.

    Neighbours run round their common facet in opposite directions. Each facet gets a hash that
    changes sign with that direction, so in a sound mesh no hash occurs twice.
    """
    numbers = np.arange(cells.vertices.max() + 1)
    f, g = (hashed(2 * numbers + n)[cells.vertices.T] for n in (0, 1))
    if cells.dim == 1:
        keys = np.array([-f[0], f[1]])
    else:
        keys = np.zeros((len(OUTWARD_FACETS[cells.shape]), len(signs)), np.uint64)
        for key, facet in zip(keys, OUTWARD_FACETS[cells.shape], strict=True):
            for a, b in zip(facet, facet[1:] + facet[: cells.dim - 2], strict=False):
                key += f[a] * g[b] - f[b] * g[a]
    keys *= signs.astype(np.int64).view(np.uint64)
    ordered = np.sort(keys, axis=None)
    return np.flatnonzero(np.isin(keys, ordered[1:][ordered[1:] == ordered[:-1]]).any(axis=0))
