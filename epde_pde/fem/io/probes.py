"""Values at fixed points, on any number of ranks."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from dolfinx import fem, geometry, mesh
from numpy.typing import ArrayLike

from epde_pde.checks import Array, finite_array
from epde_pde.fem.backend.spaces import geometry_nodes, parts_of


class Probes:
    """Evaluates ``u`` at ``points``, of shape (count, dimension), each time that it is called.

    Every rank gives the same points and gets all values: shape (count,) for a scalar ``u``, else
    (count, components), with the parts of a mixed space side by side.

    Examples
    --------
    >>> V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), ("Lagrange", 1))
    >>> u = fem.Function(V)
    >>> u.interpolate(lambda x: x[0] + x[1])
    >>> probes = Probes(u, [(0.1, 0.2), (1, 1)])
    >>> probes()
    array([0.3, 2. ])
    """

    def __init__(self, u: fem.Function, points: ArrayLike) -> None:
        self._u, domain = u, u.function_space.mesh
        points = _in_three_dimensions(finite_array("points", points), domain.geometry.dim)
        cells = _containing_cells(domain, points)
        owners = np.where(cells >= 0, domain.comm.rank, -1)
        domain.comm.Allreduce(MPI.IN_PLACE, owners, MPI.MAX)
        if (owners < 0).any():
            lost = points[owners < 0][0, : domain.geometry.dim]
            raise ValueError(f"points holds {lost.tolist()}, which lies outside the mesh.")
        self._mine = owners == domain.comm.rank
        self._points, self._cells = points[self._mine], cells[self._mine]

    def __call__(self) -> Array:
        parts = parts_of(self._u.function_space)
        values = np.zeros((len(self._mine), parts[-1].components.stop))
        for part in parts if len(self._cells) else ():
            field = self._u
            for number in part.path:
                field = field.sub(number)
            found = field.eval(self._points, self._cells).reshape(len(self._cells), -1)
            values[self._mine, part.components.start : part.components.stop] = found
        self._u.function_space.mesh.comm.Allreduce(MPI.IN_PLACE, values)
        return values if self._u.ufl_shape else values[:, 0]


def _in_three_dimensions(points: Array, dimension: int) -> Array:
    if points.ndim < 2:
        points = points.reshape((-1, 1) if dimension == 1 else (1, -1))
    if points.ndim != 2 or points.shape[1] not in (dimension, 3):
        raise ValueError(f"points must have shape (count, {dimension}), not {points.shape}.")
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _containing_cells(domain: mesh.Mesh, points: Array) -> Array:
    """Return a local cell for each point, or −1. All lengths go by the size of the mesh."""
    cells, nodes = np.full(len(points), -1, np.int32), domain.geometry.x
    if not len(nodes):
        return cells
    slack, table = 1e-9 * np.ptp(nodes, axis=0).max(), geometry_nodes(domain)
    tree = geometry.bb_tree(domain, domain.topology.dim, padding=slack)
    candidates = geometry.compute_collisions_points(tree, points)
    for number, point in enumerate(points):
        near = candidates.links(number)
        shapes = (nodes[table[near]] - point) / (1e9 * slack)
        gaps = [np.linalg.norm(geometry.compute_distance_gjk(np.zeros((1, 3)), s)) for s in shapes]
        if gaps and min(gaps) <= 1e-9:
            cells[number] = near[np.argmin(gaps)]
    return cells
