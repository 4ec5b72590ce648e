"""Finding the cell that holds a point, in a mesh that may be curved."""

from __future__ import annotations

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import geometry, mesh

from epde_pde.checks import Array
from epde_pde.fem.backend.spaces import geometry_nodes
from epde_pde.stepping.grids import EPS

_MOST_ITERATIONS = 30
# A point may lie beside a shell or wire by this share of a cell, as one on the true surface does.
_BESIDE = 0.1
_PAIRS_AT_ONCE = 2**15  # of a point and a cell; more would only take more memory


class Places(NamedTuple):
    """For each point: a local cell, the nearest point in it, and the gap, or infinity."""

    cells: Array
    points: Array
    gaps: Array


def locate(domain: mesh.Mesh, points: Array, outside: float = 0.0) -> Places:
    """Find the points in this rank's cells, or ``outside`` one by that share of its size."""
    places = Places(np.zeros(len(points), np.int32), points.copy(), np.full(len(points), np.inf))
    if not len(x := domain.geometry.x) or not len(points):
        return places
    element = domain.ufl_domain().ufl_coordinate_element().basix_element
    table = geometry_nodes(domain)
    slack = np.full(len(table), 1e-9 * np.ptp(x, axis=0).max() + 10 * EPS * np.abs(x).max())
    if outside := max(outside, _BESIDE * (domain.geometry.dim > domain.topology.dim)):
        slack += outside * np.ptp(x[table], axis=1).max(axis=1)
    # A curved cell bulges beyond its nodes, though by less than twice their own bulge.
    reach = slack + 2 * _bulge(element, x[table]) if element.degree > 1 else slack
    tree = geometry.bb_tree(domain, domain.topology.dim, padding=reach.max())
    candidates = geometry.compute_collisions_points(tree, points)
    all_owners = np.repeat(np.arange(len(points)), np.diff(candidates.offsets))
    for start in range(0, len(all_owners), _PAIRS_AT_ONCE):
        some = slice(start, start + _PAIRS_AT_ONCE)
        cells, owners = candidates.array[some], all_owners[some]
        nodes = x[table[cells]] - points[owners, None]
        near = np.maximum(nodes.min(axis=1), -nodes.max(axis=1)).max(axis=1) <= reach[cells]
        cells, owners, offsets = cells[near], owners[near], _nearest(element, nodes[near])
        gaps = np.linalg.norm(offsets, axis=1)
        better = np.flatnonzero((gaps <= slack[cells]) & (gaps < places.gaps[owners]))
        better = better[np.argsort(gaps[better], kind="stable")]
        found, first = np.unique(owners[better], return_index=True)
        best = better[first]
        places.cells[found], places.gaps[found] = cells[best], gaps[best]
        places.points[found] = points[found] + offsets[best]
    return places


def _bulge(element: basix.finite_element.FiniteElement, nodes: Array) -> Array:
    """Return for each cell how far its nodes lie from their places in the straight one."""
    straight = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
    weights = straight.tabulate(0, element.points)[0, :, :, 0]
    return np.abs(weights @ nodes[:, : straight.dim] - nodes).max(axis=(1, 2))


def _nearest(element: basix.finite_element.FiniteElement, nodes: Array) -> Array:
    """Return about the point of each cell nearest the origin, by Gauss–Newton steps within it."""
    corners = basix.geometry(element.cell_type)
    is_simplex = len(corners) == corners.shape[1] + 1
    places, active = np.tile(corners.mean(axis=0), (len(nodes), 1)), np.arange(len(nodes))
    nearest = np.zeros((len(nodes), 3))
    for _ in range(_MOST_ITERATIONS):
        if not len(active):
            break
        basis = element.tabulate(1, places[active])[..., 0]
        position, *tangents = np.einsum("dpn,pnx->dpx", basis, nodes[active])
        nearest[active] = position
        step = np.linalg.pinv(np.stack(tangents, axis=-1)) @ position[..., None]
        moved = np.clip(places[active] - step[..., 0], 0, None if is_simplex else 1)
        if is_simplex:
            moved /= np.maximum(moved.sum(axis=1, keepdims=True), 1)
        still = np.abs(moved - places[active]).max(axis=1) < 1e-12
        places[active] = moved
        active = active[~still]
    return nearest
