"""Names for an element and for its dofs that do not depend on how the mesh is shared out."""

from __future__ import annotations

import hashlib

import numpy as np
from dolfinx import fem, la
from scipy.spatial import KDTree

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.spaces import (
    Part,
    cell_dofs,
    geometry_nodes,
    owned_count,
    parts_of,
    standalone,
)

_PULL = 0.25  # toward its cells, which tells apart the dofs of DG spaces and the sides of a slit


def element_name(V: fem.FunctionSpace) -> str:
    """Describe the element, in the same words for every version of DOLFINx."""
    return f"{' × '.join(map(_part_name, parts_of(V)))} on {V.mesh.topology.cell_type.name}"


def _part_name(part: Part) -> str:
    element = part.element
    family = "D" * (element.family_name == "P" and element.discontinuous) + element.family_name
    name = f"{family}{element.degree}"
    variant = getattr(element.lagrange_variant, "name", "unset")
    if variant == "legendre" or (element.degree > 2 and variant != "unset"):
        name += f" ({variant})"
    return name + "".join(f"[{length}]" for length in part.space.value_shape)


def is_nodal(V: fem.FunctionSpace) -> bool:
    """Say whether each dof is a value at a point, and so has no orientation that a rank chooses."""
    return all(map(_is_nodal, parts_of(V)))


def _is_nodal(part: Part) -> bool:
    element = part.space.element
    return element.interpolation_ident and not element.needs_dof_transformations


def dof_keys(V: fem.FunctionSpace) -> Array:
    """Return a row (component, x, y, z) for each owned dof.

    The point lies between the dof and the mean centre of its cells, or on the latter if the dof is
    not nodal.
    """
    domain, keys = V.mesh, np.zeros((len(fem.Function(V).x.array), 4))
    centres = domain.geometry.x[geometry_nodes(domain)].mean(axis=1)
    owned_cells = domain.topology.index_map(domain.topology.dim).size_local
    table = cell_dofs(V)[:owned_cells]

    def summed(per_cell: Array) -> Array:
        total = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
        total.array[:] = np.bincount(table.ravel(), per_cell.repeat(table.shape[1]), len(keys))
        total.scatter_reverse(la.InsertMode.add)
        return total.array.copy()

    counts = np.maximum(summed(np.ones(owned_cells)), 1)
    keys[:, 1:] = np.transpose([summed(axis) / counts for axis in centres[:owned_cells].T])
    for part in parts_of(V):
        own, places = standalone(part.space)
        block = own.dofmap.index_map_bs
        keys[places, 0] = part.components.start + np.arange(len(places)) % block
        if _is_nodal(part):
            points = own.tabulate_dof_coordinates().repeat(block, axis=0)
            keys[places, 1:] = points + _PULL * (keys[places, 1:] - points)
    return keys[: owned_count(V)]


def layout_digest(V: fem.FunctionSpace, comm: MpiCommunicator) -> str:
    """Return a digest of how cells and dofs are shared out, numbered and oriented."""
    topology = V.mesh.topology
    topology.create_entity_permutations()
    digest = hashlib.sha256()
    for array in (cell_dofs(V), geometry_nodes(V.mesh), topology.get_cell_permutation_info()):
        digest.update(np.ascontiguousarray(array, dtype=np.int64).tobytes())
    return hashlib.sha256("".join(comm.mpi.allgather(digest.hexdigest())).encode()).hexdigest()


def match(saved: Array, ours: Array, may_reorder: bool) -> Array | None:
    """Return the row of ``saved`` for each key in ``ours``, or None if the two sets differ."""
    if saved.shape != ours.shape:
        return None
    extent = np.ptp(ours[:, 1:], axis=0).max() or 1.0
    slack = 1e-11 + 1e-14 * np.abs(ours[:, 1:]).max() / extent
    saved, ours = (keys / [1, extent, extent, extent] for keys in (saved, ours))
    if not may_reorder:
        return np.arange(len(ours)) if np.abs(saved - ours).max() <= slack else None
    distances, rows = KDTree(saved).query(ours)
    return rows if distances.max() <= slack and len(np.unique(rows)) == len(rows) else None
