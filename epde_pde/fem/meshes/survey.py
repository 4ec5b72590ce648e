"""From a file's content to a sound mesh on one rank. What DOLFINx would abort on ends here."""

from __future__ import annotations

from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from epde_pde.checks import Array
from epde_pde.fem.meshes.cells import Cells, completed
from epde_pde.fem.meshes.content import Content
from epde_pde.fem.meshes.jacobians import unsound_cells
from epde_pde.fem.meshes.splitting import SIMPLICES, can_split, split


class Survey:
    """The ``cells`` of the highest dimension, each once, and the ``points`` that they use.

    If DOLFINx cannot take the cells as they are, they are split into triangles or tetrahedra.
    """

    def __init__(self, path: Path, content: Content) -> None:
        self._path, self._content = path, content
        self._is_split = False
        cells, points = self._of_one_type(self._highest_cells())
        _, first = np.unique(cells.keys(), return_index=True)  # format 2 has one for each group
        cells = cells.chosen(np.sort(first))

        used = np.zeros(len(points), bool)
        used[cells.nodes] = True
        self._numbers, points = np.where(used, np.cumsum(used) - 1, -1), points[used]
        if not np.isfinite(points).all():
            raise ValueError(f"{path} is damaged: a cell has a node that is not finite.")
        self.cells = Cells(cells.shape, np.ascontiguousarray(self._numbers[cells.nodes]))
        spans = np.abs(points).max(axis=0) > 1e-14 * np.ptp(points, axis=0).max()
        gdim = max(cells.dim, 1 + int(np.flatnonzero(spans).max(initial=0)))
        self.points = np.ascontiguousarray(points[:, :gdim], dtype=float)
        self.is_vertex = np.zeros(len(points), bool)
        self.is_vertex[self.cells.vertices] = True
        self._check_vertices()
        self._check_jacobians(self.cells, self.points)

    @cached_property
    def facets(self) -> tuple[Array, Array]:
        """The sorted keys of the facets, and the number of cells at each."""
        return np.unique(self.cells.keys(self.cells.dim - 1), return_counts=True)

    def keys_of(self, cells: Cells) -> tuple[Array, Array]:
        """Return the keys of what some cells of the file have become, and the row of each."""
        cells, rows = Cells(cells.shape, cells.vertices), np.arange(len(cells.nodes))
        if self._is_split and can_split(cells):
            cells, rows = split(cells)
            is_whole = np.diff(np.sort(cells.nodes), axis=1).all(axis=1)
            cells, rows = cells.chosen(is_whole), rows[is_whole]
        return Cells(cells.shape, self._numbers[cells.nodes]).keys(), rows

    def in_the_file(self, cells: Cells) -> Cells:
        """Return the vertices of some of our cells, as the file numbers them."""
        return Cells(cells.shape, np.flatnonzero(self._numbers >= 0)[cells.vertices])

    def vertices_among(self, nodes: Array) -> Array:
        """Return those ``nodes`` of the file that are vertices of the mesh."""
        return nodes[np.append(self.is_vertex, False)[self._numbers[nodes]]]

    def has(self, dim: int, keys: Array) -> Array:
        """Say for each key whether the mesh has that entity."""
        own = self.facets[0] if dim == self.cells.dim - 1 else np.sort(self.cells.keys(dim), None)
        return own[np.minimum(np.searchsorted(own, keys), len(own) - 1)] == keys

    def outer_facets(self) -> Cells:
        """Return the facets that have a cell on one side only."""
        keys, counts = self.facets
        return self.cells.sides(np.isin(self.cells.keys(self.cells.dim - 1), keys[counts == 1]))

    def adopt_facets(self, path: Path, other: Content) -> None:
        """Take the groups of facets from the content of a second file."""
        dim, content = self.cells.dim - 1, self._content
        marks = [each for each in other.marks if each.cells.dim == dim and len(each.tags)]
        sets = {n: [c for c in blocks if c.dim == dim] for n, blocks in other.cell_sets.items()}
        if not marks and not any(sets.values()):
            raise ValueError(f"facets must hold tags of dimension {dim}, but {path} has none.")
        places = np.append(self._places_of(other.points), -1)  # the last is for missing nodes

        def moved(cells: Cells) -> Cells:
            return Cells(cells.shape, places[np.clip(cells.vertices, -1, len(places) - 1)])

        self._numbers = np.append(self._numbers, -1)
        kept = [each for each in content.marks if each.cells.dim != dim]
        content.marks = kept + [each._replace(cells=moved(each.cells)) for each in marks]
        content.names = {key: tag for key, tag in content.names.items() if key[1] != dim}
        content.names |= {key: tag for key, tag in other.names.items() if key[1] == dim}
        for name, blocks in sets.items():
            content.cell_sets.setdefault(name, []).extend(map(moved, blocks))
        given = [each.cells for each in marks] + [c for blocks in sets.values() for c in blocks]
        if not any(self.has(dim, self.keys_of(moved(cells))[0]).any() for cells in given):
            raise ValueError(f"facets must lie on the mesh, but those of {path} lie elsewhere.")

    def _places_of(self, points: Array) -> Array:
        """Return the number in our file of each of these points, or −1."""
        ours = self._content.points
        if not len(points) or np.array_equal(points, ours):
            return np.arange(len(ours))
        used = np.flatnonzero(self._numbers[: len(ours)] >= 0)
        ours, points = (np.pad(x, ((0, 0), (0, 3 - x.shape[1]))) for x in (ours[used], points))
        distances, rows = KDTree(ours).query(points)
        # Single precision keeps 7 digits.
        return np.where(distances <= 2e-7 * np.abs(ours).max(), used[rows], -1)

    def _highest_cells(self) -> list[Cells]:
        path, content = self._path, self._content
        blocks = [cells for cells in content.cells if len(cells.nodes)]
        dim = max((cells.dim for cells in blocks), default=0)
        if dim == 0:
            raise ValueError(
                f"{path} has no cells. In Gmsh, mesh the geometry before saving it. A file of "
                "tags alone goes into facets=."
            )
        for cells in (*content.cells, *(marks.cells for marks in content.marks)):
            if cells.nodes.size and not 0 <= cells.nodes.min() <= cells.nodes.max() < len(
                content.points
            ):
                raise ValueError(f"{path} is damaged: a cell has a node that is missing.")
        if content.points.shape[1] < dim:
            raise ValueError(f"{path} is damaged: its points have fewer than {dim} coordinates.")
        alike: dict[tuple[str, int], list[Array]] = {}
        for shape, nodes in (cells for cells in blocks if cells.dim == dim):
            alike.setdefault((shape, nodes.shape[1]), []).append(nodes)
        return [Cells(shape, np.concatenate(nodes)) for (shape, _), nodes in alike.items()]

    def _of_one_type(self, blocks: list[Cells]) -> tuple[Cells, Array]:
        """Return the cells as one block, and the file's points with any that those lacked."""
        points, first = self._content.points, blocks[0]
        types = " and ".join(sorted(f"{c.shape} ({c.nodes.shape[1]} nodes)" for c in blocks))
        has_collapsed = any(len(c.collapsed) for c in blocks if c.shape not in SIMPLICES)
        types += ", some of them collapsed" * has_collapsed
        for number, cells in enumerate(blocks):
            blocks[number], points = completed(cells, points)
        shapes = {cells.shape for cells in blocks}
        if (has_collapsed or len(shapes) > 1 or not first.degree) and all(map(can_split, blocks)):
            for cells in (cells for cells in blocks if cells.shape == "quadrilateral"):
                # On a shell, the halves of a twisted cell would look sound.
                self._check_jacobians(cells, np.pad(points, ((0, 0), (0, 3 - points.shape[1]))))
            self._is_split, blocks = True, [split(cells)[0] for cells in blocks]
            self._content.doubts.append(
                f"has cells of the type {types}. DOLFINx needs whole cells of one type, so all "
                f"are split into {'triangles' if first.dim == 2 else 'tetrahedra'}, which keep "
                "their groups."
            )
        if len({(c.shape, c.degree) for c in blocks}) > 1 or not blocks[0].degree:
            raise ValueError(
                f"{self._path} has cells of the type {types}. Use intervals, triangles, "
                "quadrilaterals, tetrahedra or hexahedra, all of one order up to 5. Solids of "
                "several types, prisms and pyramids must be of the first order."
            )
        return Cells(blocks[0].shape, np.concatenate([cells.nodes for cells in blocks])), points

    def _check_jacobians(self, cells: Cells, points: Array) -> None:
        rows, fault = unsound_cells(cells, points)
        if len(rows):
            centre = points[cells.vertices[rows[0]]].mean(axis=0)
            raise ValueError(
                f"{self._path} has {len(rows)} cell(s) that {fault}, as at {centre.tolist()}"
                f"{' once its cells are split' * self._is_split}. Integrals over them would be "
                "wrong. Check the order and the coordinates of their nodes; a cell must be convex."
                + " In Gmsh, `-optimize_ho` untangles curved cells."
                * (cells.degree > 1)
            )

    def _check_vertices(self) -> None:
        others = self.cells.nodes[:, self.cells.vertices.shape[1] :]
        for nodes, fault in (
            (self.cells.collapsed, "a cell that is collapsed, with two of its vertices"),
            (
                others[self.is_vertex[others]],
                "a hanging node, the vertex of one cell inside an edge,",
            ),
        ):
            if len(nodes):
                raise ValueError(
                    f"{self._path} has {fault} at {self.points[nodes[0]].tolist()}. DOLFINx needs "
                    "whole cells that meet face to face; mesh it with triangles or tetrahedra."
                )
