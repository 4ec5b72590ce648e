"""`read_mesh`: a distributed DOLFINx mesh, with its physical groups, from a file."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import cpp, graph, io, mesh

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.io.meshfiles import Block, Content, read_file

# meshio's name for a shape: DOLFINx's name, the dimension, and the nodes at degree 1, 2 and 3.
_SHAPES = {
    "vertex": ("point", 0, (1,)),
    "line": ("interval", 1, (2, 3, 4)),
    "triangle": ("triangle", 2, (3, 6, 10)),
    "quad": ("quadrilateral", 2, (4, 9, 16)),
    "tetra": ("tetrahedron", 3, (4, 10, 20)),
    "hexahedron": ("hexahedron", 3, (8, 27, 64)),
}
_IN_VTK_ORDER = ("tetra10", "hexahedron27")  # meshio leaves the others as Gmsh orders them


class PhysicalGroup(NamedTuple):
    """The dimension of a named group, and its value in ``cell_tags`` or ``facet_tags``."""

    dim: int
    tag: int


@dataclass(frozen=True)
class MeshData:
    """A mesh with its groups, like DOLFINx's ``MeshData``. Tags are None if the file has none."""

    mesh: mesh.Mesh
    cell_tags: mesh.MeshTags | None
    facet_tags: mesh.MeshTags | None
    physical_groups: dict[str, PhysicalGroup]
    _members: dict[tuple[int, int], Array] = field(repr=False)

    def boundary(self, name: str | int) -> Array:
        """Return this rank's facets in the group with this name or tag."""
        dim = self.mesh.topology.dim - 1
        tags: dict[Any, int] = {tag: tag for own, tag in self._members if own == dim}
        named = {key: group.tag for key, group in self.physical_groups.items() if group.dim == dim}
        tag = (tags | named).get(name)
        if tag not in tags:
            known = sorted(key for key in named if named[key] in tags) or sorted(tags) or "none"
            raise ValueError(f"The mesh has no boundary {name!r}; its boundaries are: {known}.")
        return self._members[dim, tags[tag]]


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> MeshData:
    """Read a Gmsh (2.2 or 4.1, text or binary) or XDMF file, and share it out over ``comm``.

    The cells of the highest dimension form the mesh; they may be curved, up to degree 3.
    Coordinates that are zero throughout are dropped, so a mesh in the plane z = 0 is 2D.

    Examples
    --------
    >>> data = read_mesh("demos/plate.msh")
    >>> sorted(data.physical_groups)
    ['hole', 'left', 'plate', 'right']
    >>> facets = data.boundary("hole")
    """
    ranks = MpiCommunicator(comm)
    arrays = ranks.on_root(lambda: _Arrays(Path(path)))
    kind, gdim, names, groups = ranks.broadcast(arrays and arrays.summary())
    shape, _, degree, count = _described(kind)
    element = basix.ufl.element(
        "Lagrange", shape, degree, basix.LagrangeVariant.equispaced, shape=(gdim,)
    )
    domain = mesh.create_mesh(
        comm,
        cells=arrays.cells if arrays else np.zeros((0, count), np.int64),
        x=arrays.points if arrays else np.zeros((0, gdim)),
        e=ufl.Mesh(element),
        partitioner=_partitioner(),
    )
    tdim = domain.topology.dim
    domain.topology.create_connectivity(tdim - 1, tdim)
    members = {}
    for key, width in groups.items():
        nodes = arrays.groups[key] if arrays else np.zeros((0, width), np.int64)
        members[key] = _local_entities(domain, key[0], nodes)
    physical_groups = {name: PhysicalGroup(*group) for name, group in names.items()}
    tags = [_tags(domain, dim, members, ranks) for dim in (tdim, tdim - 1)]
    return MeshData(domain, tags[0], tags[1], physical_groups, members)


class _Arrays:
    """A file's mesh, checked and in DOLFINx's order of nodes."""

    def __init__(self, path: Path) -> None:
        from meshio import CellBlock

        content = read_file(path)
        blocks = [(CellBlock(b.kind, b.nodes).dim, b) for b in content.blocks if len(b.nodes)]
        tdim = max((dim for dim, _ in blocks), default=0)
        kinds = sorted({block.kind for dim, block in blocks if dim == tdim})
        _check(path, content, tdim, kinds)
        self._kind, self._names = kinds[0], content.names
        cells = [_reordered(b) for dim, b in blocks if dim == tdim and b.tags is None]
        self.cells = _without_repeats(np.concatenate(cells))

        used = content.points[np.unique(self.cells)]
        spans = np.abs(used).max(axis=0) > 1e-14 * np.ptp(used, axis=0).max()
        gdim = max(tdim, 1 + int(np.flatnonzero(spans).max(initial=0)))
        self.points = np.ascontiguousarray(content.points[:, :gdim], dtype=float)

        pieces: dict[tuple[int, int], list[Array]] = {}
        for dim, block in blocks:
            if dim >= tdim - 1 and block.tags is not None:
                nodes = _reordered(block)
                for tag in np.unique(block.tags):
                    pieces.setdefault((dim, int(tag)), []).append(nodes[block.tags == tag])
        self.groups = {key: np.concatenate(nodes) for key, nodes in pieces.items()}

    def summary(self) -> tuple[str, int, dict[str, Any], dict[tuple[int, int], int]]:
        """Return what all ranks must know."""
        widths = {key: nodes.shape[1] for key, nodes in self.groups.items()}
        return self._kind, self.points.shape[1], self._names, widths


def _check(path: Path, content: Content, tdim: int, kinds: list[str]) -> None:
    if tdim == 0:
        raise ValueError(f"{path} has no cells. In Gmsh, mesh the geometry before saving it.")
    if len(kinds) > 1:
        names = [kind.replace("quad", "quadrilateral") for kind in kinds]
        raise ValueError(
            f"{path} mixes the cell types {' and '.join(names)}, but a mesh must have one. "
            "In Gmsh, recombine all surfaces or none."
        )
    _described(kinds[0])
    in_range = all(((b.nodes >= 0) & (b.nodes < len(content.points))).all() for b in content.blocks)
    if not in_range or not np.isfinite(content.points).all():
        raise ValueError(f"{path} is damaged: a cell has a node that is missing or not finite.")


def _described(kind: str) -> tuple[str, int, int, int]:
    """Return the shape, dimension, degree and number of nodes of a meshio cell type."""
    base, digits = re.findall(r"(\D+)(\d*)", kind)[0]
    shape, dim, counts = _SHAPES.get(base, ("", 0, (0,)))
    count = int(digits or counts[0])
    if not shape or count not in counts:
        raise ValueError(
            f"The mesh has cells of the type {kind}. Use intervals, triangles, quadrilaterals, "
            "tetrahedra or hexahedra, of a complete order up to 3."
        )
    return shape, dim, counts.index(count) + 1, count


def _reordered(block: Block) -> Array:
    shape, dim, _, count = _described(block.kind)
    ordering = cpp.io.perm_vtk if block.kind in _IN_VTK_ORDER else cpp.io.perm_gmsh
    places = ordering(getattr(mesh.CellType, shape), count) if dim else [0]
    return np.ascontiguousarray(block.nodes[:, places], dtype=np.int64)


def _without_repeats(cells: Array) -> Array:
    """Gmsh 2.2 lists a cell once for each of its groups."""
    return cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]


def _partitioner() -> Any:
    """Return a partitioner with the ghost cells that dS integrals need."""
    try:
        return mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    except TypeError:  # DOLFINx 0.9
        return mesh.create_cell_partitioner(mesh.GhostMode.shared_facet)


def _local_entities(domain: mesh.Mesh, dim: int, nodes: Array) -> Array:
    values = np.zeros(len(nodes), np.int32)
    vertices, values = io.utils.distribute_entity_data(domain, dim, nodes, values)
    domain.topology.create_connectivity(dim, 0)
    entities = graph.adjacencylist(np.ascontiguousarray(vertices, dtype=np.int32))
    return np.array(mesh.meshtags_from_entities(domain, dim, entities, values).indices)


def _tags(
    domain: mesh.Mesh, dim: int, members: dict[tuple[int, int], Array], ranks: MpiCommunicator
) -> mesh.MeshTags | None:
    groups = {tag: entities for (own, tag), entities in members.items() if own == dim}
    if not groups:
        return None
    owned = domain.topology.index_map(dim).size_local
    sizes = {tag: ranks.mpi.allreduce(int((each < owned).sum())) for tag, each in groups.items()}
    ranked = sorted(groups, key=lambda tag: (sizes[tag], tag))
    joined = np.concatenate([groups[tag] for tag in ranked])
    entities, first = np.unique(joined, return_index=True)
    if ranks.any(len(entities) < len(joined)):
        ranks.warn(
            f"Physical groups of dimension {dim} overlap. The tags hold one value for each entity, "
            "that of its smallest group; boundary(name) gives a whole group of facets.",
            UserWarning,
        )
    values = np.repeat(ranked, [len(groups[tag]) for tag in ranked])[first]
    return mesh.meshtags(domain, dim, entities.astype(np.int32), values.astype(np.int32))
