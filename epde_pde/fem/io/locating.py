"""Finding the cell that holds a point, in a mesh that may be curved."""

from __future__ import annotations

import basix
import numpy as np
from dolfinx import geometry, mesh

from epde_pde.checks import Array
from epde_pde.fem.backend.spaces import geometry_nodes
from epde_pde.stepping.grids import EPS

_MOST_ITERATIONS = 30
_PAIRS_AT_ONCE = 2**15  # of a point and a cell; more would only take more memory


def containing_cells(domain: mesh.Mesh, points: Array) -> Array:
    """Return a local cell for each point, or −1. All lengths go by the size of the mesh."""
    cells, x = np.full(len(points), -1, np.int32), domain.geometry.x
    if not len(x):
        return cells
    element = domain.ufl_domain().ufl_coordinate_element().basix_element
    table = geometry_nodes(domain)
    slack = 1e-9 * np.ptp(x, axis=0).max() + 10 * EPS * np.abs(x).max()
    # A curved cell bulges beyond its nodes, though by less than twice their own bulge.
    bulge = _bulge(element, x[table]) if element.degree > 1 else 0.0
    tree = geometry.bb_tree(domain, domain.topology.dim, padding=slack + 2 * bulge)
    candidates = geometry.compute_collisions_points(tree, points)
    near, owners = candidates.array, np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
    gaps = np.zeros(len(near))
    for start in range(0, len(near), _PAIRS_AT_ONCE):
        some = slice(start, start + _PAIRS_AT_ONCE)
        gaps[some] = _distances(element, x[table[near[some]]] - points[owners[some], None])
    best = np.lexsort((gaps, owners))
    best = best[gaps[best] <= slack]
    found, first = np.unique(owners[best], return_index=True)
    cells[found] = near[best[first]]
    return cells


def _bulge(element: basix.finite_element.FiniteElement, nodes: Array) -> float:
    """Return how far any node lies from its place in the straight cell."""
    straight = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
    weights = straight.tabulate(0, element.points)[0, :, :, 0]
    return float(np.abs(weights @ nodes[:, : straight.dim] - nodes).max())


def _distances(element: basix.finite_element.FiniteElement, nodes: Array) -> Array:
    """Return about how far each cell lies from the origin, by Gauss–Newton steps within it."""
    corners = basix.geometry(element.cell_type)
    is_simplex = len(corners) == corners.shape[1] + 1
    places, active = np.tile(corners.mean(axis=0), (len(nodes), 1)), np.arange(len(nodes))
    gaps = np.zeros(len(nodes))
    for _ in range(_MOST_ITERATIONS):
        basis = element.tabulate(1, places[active])[..., 0]
        position, *tangents = np.einsum("dpn,pnx->dpx", basis, nodes[active])
        gaps[active] = np.linalg.norm(position, axis=1)
        step = np.linalg.pinv(np.stack(tangents, axis=-1)) @ position[..., None]
        moved = np.clip(places[active] - step[..., 0], 0, None if is_simplex else 1)
        if is_simplex:
            moved /= np.maximum(moved.sum(axis=1, keepdims=True), 1)
        still = np.abs(moved - places[active]).max(axis=1) < 1e-12
        places[active] = moved
        if not len(active := active[~still]):
            break
    return gaps
