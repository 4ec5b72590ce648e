"""Splitting cells of several types, or collapsed ones, into triangles or tetrahedra.

Each cell is cut from its vertex of the lowest number. That rule needs no knowledge of the
neighbours, and yet they and the groups of facets all cut a common face along the same diagonal.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.meshes.cells import OUTWARD_FACETS, SIDE_SHAPES, Cells, lagrange_nodes

SIMPLICES = ("point", "interval", "triangle", "tetrahedron")
# The nodes of the triangle that is left of a quadrilateral when each edge collapses.
_COLLAPSED = {
    (0, 1): [0, 2, 3, 7, 6, 5], (0, 2): [0, 1, 3, 6, 7, 4],
    (1, 3): [0, 1, 2, 7, 5, 4], (2, 3): [0, 1, 2, 6, 5, 4],
}  # fmt: skip


def can_split(cells: Cells) -> bool:
    """Say whether `split` takes these cells. Solids must have straight edges."""
    if cells.dim < 3:
        return cells.degree > 0
    return cells.nodes.shape[1] == 1 + np.max(sum(OUTWARD_FACETS.get(cells.shape, []), [-1]))


def split(cells: Cells) -> tuple[Cells, Array]:
    """Return the simplices that make up the ``cells``, and the row that each comes from."""
    if cells.shape in SIMPLICES:
        return cells, np.arange(len(cells.nodes))
    pieces = _triangles(cells) if cells.dim == 2 else _tetrahedra(cells)
    nodes, rows = (np.concatenate(column) for column in zip(*pieces, strict=True))
    order = np.argsort(rows, kind="stable")
    return Cells(SIMPLICES[cells.dim], nodes[order]), rows[order]


def _triangles(cells: Cells) -> Iterator[tuple[Array, Array]]:
    square, triangle = (lagrange_nodes(s, cells.degree) for s in ("quadrilateral", "triangle"))
    is_whole = np.ones(len(cells.nodes), bool)
    for (first, second), columns in _COLLAPSED.items() if cells.degree <= 2 else ():
        rows = np.flatnonzero(is_whole & (cells.nodes[:, first] == cells.nodes[:, second]))
        is_whole[rows] = False
        yield cells.nodes[rows][:, columns[: len(triangle)]], rows
    lowest = cells.vertices.argmin(axis=1)
    for start, corner in ((0, 1), (0, 2), (1, 0), (1, 3)):
        end = 3 - start
        rows = np.flatnonzero(is_whole & np.isin(lowest, (start, end)))
        places = square[start] + triangle @ (square[[corner, end]] - square[start])
        columns = np.abs(places[:, None] - square).sum(axis=2).argmin(axis=1).tolist()
        yield cells.nodes[rows][:, columns], rows


def _tetrahedra(cells: Cells) -> Iterator[tuple[Array, Array]]:
    """Join the lowest vertex to the triangles of each face that lacks it."""
    lowest = cells.nodes.min(axis=1)
    for facet in OUTWARD_FACETS[cells.shape]:
        corners = facet[:2] + facet[:1:-1]  # from the order round the face to DOLFINx's
        triangles, rows = split(Cells(SIDE_SHAPES[len(facet)], cells.nodes[:, corners]))
        nodes = np.column_stack([lowest[rows], triangles.nodes])
        is_solid = np.diff(np.sort(nodes), axis=1).all(axis=1)
        is_solid &= (cells.nodes[:, facet] != lowest[:, None]).all(axis=1)[rows]
        yield nodes[is_solid], rows[is_solid]
