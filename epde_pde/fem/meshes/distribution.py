"""Sharing out a mesh and its groups from rank 0."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph, mesh

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.spaces import geometry_nodes
from epde_pde.fem.meshes.cells import Cells
from epde_pde.fem.meshes.survey import Survey

_GHOSTS = mesh.GhostMode.shared_facet  # for dS integrals


def distributed_mesh(survey: Survey | None, comm: Any, ranks: MpiCommunicator) -> mesh.Mesh:
    """Return the mesh of the ``survey`` that rank 0 has."""
    nothing, gdim, links = ranks.broadcast(
        survey
        and (survey.cells.chosen(slice(0)), survey.points.shape[1], int(survey.facets[1].max()))
    )
    element = basix.ufl.element(
        "Lagrange", nothing.shape, nothing.degree, basix.LagrangeVariant.equispaced, shape=(gdim,)
    )
    domain = mesh.create_mesh(
        comm,
        cells=survey.cells.nodes if survey else nothing.nodes,
        x=survey.points if survey else np.zeros((0, gdim)),
        e=ufl.Mesh(element),
        **_partitioning(max(links, 2), ranks),
    )
    domain.topology.create_connectivity(nothing.dim - 1, nothing.dim)
    return domain


def local_rows(
    domain: mesh.Mesh, dim: int, table: Array | None, ranks: MpiCommunicator
) -> tuple[Array, Array]:
    """Return the rows of rank 0's ``table`` that are about our entities, after those entities."""
    topology = domain.topology
    topology.create_connectivity(topology.dim, dim)
    topology.create_connectivity(dim, topology.dim)
    nodes = np.asarray(domain.geometry.input_global_indices)[geometry_nodes(domain)]
    index_map = topology.index_map(dim)
    keys = np.zeros(index_map.size_local + index_map.num_ghosts, np.uint64)
    of_cells = Cells(topology.cell_type.name, nodes).keys(dim).ravel()
    keys[... if dim == topology.dim else topology.connectivity(topology.dim, dim).array] = of_cells

    asked = ranks.mpi.gather(keys) if ranks.size > 1 else [keys]
    answers = None if table is None else list(_looked_up(table, asked))
    return answers[0] if answers and ranks.size == 1 else ranks.mpi.scatter(answers)


def _looked_up(table: Array, asked: list[Array]) -> Iterator[tuple[Array, Array]]:
    """Yield, for the keys of each rank, the places of those in ``table`` and their rows."""
    known = np.ascontiguousarray(table["key"])
    for keys in asked:
        order = np.argsort(keys)
        starts, counts = np.empty((2, len(keys)), int)
        starts[order] = np.searchsorted(known, keys[order])
        counts[order] = np.searchsorted(known, keys[order], "right")
        counts -= starts
        entities = np.repeat(np.arange(len(keys), dtype=np.int32), counts)
        rows = (starts - counts.cumsum() + counts)[entities] + np.arange(len(entities))
        yield entities, table[rows]


def _partitioning(links: int, ranks: MpiCommunicator) -> dict[str, Any]:
    """Return arguments of `create_mesh` for a mesh with up to so many cells at a facet."""
    takes = inspect.signature(mesh.create_mesh).parameters
    options = {"max_facet_to_cell_links": links} if "max_facet_to_cell_links" in takes else {}
    try:
        return options | {"partitioner": mesh.create_cell_partitioner(_GHOSTS, links)}
    except TypeError:  # before DOLFINx 0.11
        if links == 2 or ranks.size == 1:
            return options | {"partitioner": mesh.create_cell_partitioner(_GHOSTS)}
    ranks.warn(
        "This mesh branches, and DOLFINx before 0.11 would tear it there, so rank 0 keeps all of "
        "it. Upgrade DOLFINx to share the work.",
        UserWarning,
    )

    def all_on_rank_0(comm: Any, parts: int, cells: Any, ghosting: bool) -> Any:
        owners = graph.adjacencylist(np.zeros((cells.num_nodes, 1), np.int32))
        return getattr(owners, "_cpp_object", owners)

    return options | {"partitioner": mesh.create_cell_partitioner(all_on_rank_0, _GHOSTS)}
