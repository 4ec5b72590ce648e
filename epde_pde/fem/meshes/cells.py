"""Cells as rows of node numbers: their shapes, the order of their nodes, and their keys."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import cpp, mesh

from epde_pde.checks import Array

DIMENSIONS = {
    "point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2,
    "tetrahedron": 3, "hexahedron": 3, "prism": 3, "pyramid": 3,
}  # fmt: skip
# The number of nodes at degree 1, 2, 3, ...
NODE_COUNTS = {
    "point": (1,),
    "interval": (2, 3, 4, 5, 6),
    "triangle": (3, 6, 10, 15, 21),
    "quadrilateral": (4, 9, 16, 25, 36),
    "tetrahedron": (4, 10, 20, 35, 56),
    "hexahedron": (8, 27, 64, 125, 216),
}
SERENDIPITY = {("quadrilateral", 8), ("hexahedron", 20)}  # quadratic, with nodes on edges only

# Gmsh's corners, and its edges and faces in terms of them.
_GMSH_CORNERS = {
    "interval": "0 1",
    "triangle": "00 10 01",
    "quadrilateral": "00 10 11 01",
    "tetrahedron": "000 100 010 001",
    "hexahedron": "000 100 110 010 001 101 111 011",
}
_GMSH_SIDES = {
    "interval": "",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "01 12 20 30 32 31 021 013 032 312",
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567",
}
SIDE_SHAPES = {2: "interval", 3: "triangle", 4: "quadrilateral"}
# The vertices round each facet, anticlockwise from outside. Prisms and pyramids are only ever
# split, and keep the order of vertices that all files have.
OUTWARD_FACETS = {
    shape: [list(map(int, facet)) for facet in facets.split()]
    for shape, facets in {
        "triangle": "01 12 20",
        "quadrilateral": "01 13 32 20",
        "tetrahedron": "021 013 032 123",
        "hexahedron": "0231 4576 0154 2673 0462 1375",
        "prism": "021 345 0143 1254 2035",
        "pyramid": "0321 014 124 234 304",
    }.items()
}


class Cells(NamedTuple):
    """Cells of one ``shape``. Each row of ``nodes`` is in DOLFINx's order, with vertices first."""

    shape: str
    nodes: Array

    @classmethod
    def from_vtk(cls, shape: str, nodes: Array) -> Cells:
        """Return the cells whose ``nodes`` are in the order of VTK and XDMF."""
        cells, count = cls(shape, nodes), nodes.shape[1]
        if not (cells.degree and cells.dim):
            return cells
        order = cpp.io.perm_vtk(getattr(mesh.CellType, shape), NODE_COUNTS[shape][cells.degree - 1])
        return cls(shape, nodes[:, order[:count]])

    @classmethod
    def from_gmsh(cls, shape: str, nodes: Array) -> Cells:
        """Return the cells whose ``nodes`` are in Gmsh's order."""
        cells, count = cls(shape, nodes), nodes.shape[1]
        if not (cells.degree and cells.dim):
            return cells
        return cls(shape, nodes[:, _gmsh_order(shape, cells.degree)[:count]])

    @property
    def dim(self) -> int:
        """Their dimension."""
        return DIMENSIONS.get(self.shape, 3 if "polyhedron" in self.shape else 2)

    @property
    def degree(self) -> int:
        """The degree of their geometry, or 0 if no mesh can be made of them."""
        count, counts = self.nodes.shape[1], NODE_COUNTS.get(self.shape, ())
        if (self.shape, count) in SERENDIPITY:
            return 2
        return counts.index(count) + 1 if count in counts else 0

    @property
    def vertices(self) -> Array:
        """The nodes at their corners."""
        return self.nodes[:, : NODE_COUNTS.get(self.shape, (None,))[0]]

    @property
    def collapsed(self) -> Array:
        """The nodes that are twice a vertex of one cell."""
        vertices = np.sort(self.vertices, axis=1)
        return vertices[:, 1:][np.diff(vertices, axis=1) == 0]

    def chosen(self, rows: Array | slice) -> Cells:
        """Return some of them."""
        return Cells(self.shape, self.nodes[rows])

    def sides(self, chosen: Array) -> Cells:
        """Return the vertices of the ``chosen`` facets; that has a row of flags for each cell."""
        facets = np.array(entities(self.shape, self.dim - 1))
        rows, columns = np.nonzero(chosen)
        shape = SIDE_SHAPES.get(facets.shape[1], "point")
        return Cells(shape, self.nodes[rows[:, None], facets[columns]])

    def keys(self, dim: int | None = None) -> Array:
        """Return the key of each cell; or in each row, those of its entities of dimension ``dim``.

        A key is a 64-bit hash of a set of vertices. Among 1e7 entities, two share one by a chance
        of 3e-6.
        """
        hashes = hashed(self.vertices)
        if dim is None:
            return hashes.sum(axis=1)
        return np.stack([hashes[:, each].sum(axis=1) for each in entities(self.shape, dim)], axis=1)


def entities(shape: str, dim: int) -> list[list[int]]:
    """Return the vertices of each entity of the reference cell that has this dimension."""
    return basix.topology(getattr(basix.CellType, shape))[dim]


def lagrange_element(shape: str, degree: int) -> Any:
    """Return the element of Basix that maps the reference cell, with equally spaced nodes."""
    cell, variant = getattr(basix.CellType, shape), basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, cell, degree, variant)


def lagrange_nodes(shape: str, degree: int) -> Array:
    """Return the nodes of the reference cell, in DOLFINx's order."""
    return lagrange_element(shape, degree).points


def completed(cells: Cells, points: Array) -> tuple[Cells, Array]:
    """Give serendipity cells their missing nodes, where their own map puts the centres."""
    if (cells.shape, cells.nodes.shape[1]) not in SERENDIPITY:
        return cells, points
    nodes, edges = [cells.nodes], entities(cells.shape, 1)
    for dim in range(2, cells.dim + 1):
        centres = []
        for corners in entities(cells.shape, dim):
            sides = [cells.vertices.shape[1] + n for n, e in enumerate(edges) if {*e} <= {*corners}]
            on_sides, on_corners = (
                points[cells.nodes[:, n]].mean(axis=1) for n in (sides, corners)
            )
            centres.append(dim * on_sides - (dim - 1) * on_corners)
        _, first, numbers = np.unique(
            cells.keys(dim).ravel(), return_index=True, return_inverse=True
        )
        nodes.append(len(points) + numbers.reshape(len(cells.nodes), -1))
        points = np.concatenate([points, np.stack(centres, 1).reshape(-1, points.shape[1])[first]])
    return Cells(cells.shape, np.hstack(nodes)), points


def hashed(numbers: Array) -> Array:
    """Return SplitMix64's mix of each number."""
    bits = (numbers + 2).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return bits


@cache
def _gmsh_order(shape: str, degree: int) -> list[int]:
    """Return Gmsh's place for each of DOLFINx's nodes. DOLFINx's own table ends too soon."""
    corners = degree * np.array([list(map(int, each)) for each in _GMSH_CORNERS[shape].split()])
    places = {tuple(node): n for n, node in enumerate(_gmsh_lattice(shape, corners, degree))}
    return [places[tuple(node)] for node in np.rint(degree * lagrange_nodes(shape, degree))]


def _gmsh_lattice(shape: str, corners: Array, degree: int) -> list[Array]:
    """List corners, the insides of edges and faces, and the inside, each in that order again."""
    if degree <= 0:
        return list(corners[: degree == 0])
    nodes = list(corners)
    for side in _GMSH_SIDES[shape].split():
        nodes += _inside(SIDE_SHAPES[len(side)], corners[list(map(int, side))], degree)
    return nodes + _inside(shape, corners, degree)


def _inside(shape: str, corners: Array, degree: int) -> list[Array]:
    if shape == "interval":
        return [corners[0] + (corners[1] - corners[0]) // degree * n for n in range(1, degree)]
    inner = corners.copy()
    for edge in (side for side in _GMSH_SIDES[shape].split() if len(side) == 2):
        first, second = map(int, edge)
        step = (corners[second] - corners[first]) // degree
        inner[first] += step
        inner[second] -= step
    is_simplex = len(corners) == DIMENSIONS[shape] + 1
    return _gmsh_lattice(shape, inner, degree - (len(corners) if is_simplex else 2))
