"""Names for an element and for its dofs that do not depend on how the mesh is shared out."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence

import numpy as np
from dolfinx import fem, la
from scipy.spatial import KDTree

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductSpace
from epde_pde.fem.backend.spaces import (
    Part,
    cell_dofs,
    geometry_nodes,
    is_global,
    is_nodal,
    owned_count,
    parts_of,
    standalone,
)
from epde_pde.fem.forms.points import PointOperand

_PULL = 0.25  # toward its cells, which tells apart the dofs of DG spaces and the sides of a slit


def name(space: ProductSpace, operands: Sequence[PointOperand]) -> str:
    """Describe the elements and the rules, in the same words for every version of DOLFINx."""
    names = [
        f"{' × '.join(map(_part_name, parts_of(V)))} on {V.mesh.topology.cell_type.name}"
        for V in space.spaces
    ]
    for operand in operands:
        where = operand.points.kind.replace("_", " ")
        names.append(f"{operand.size} value(s) at {len(operand.points.rule[1])} points a {where}")
    return ", ".join(names)


def _part_name(part: Part) -> str:
    element = part.element
    family = "D" * (element.family_name == "P" and element.discontinuous) + element.family_name
    name = f"{family}{element.degree}"
    variant = getattr(element.lagrange_variant, "name", "unset")
    if variant == "legendre" or (element.degree > 2 and variant != "unset"):
        name += f" ({variant})"
    return name + "".join(f"[{length}]" for length in part.space.value_shape)


def periods(translations: Array) -> str:
    """Describe the ``translations`` of a periodic space, whatever their order and sense."""
    rows = set()
    for row in translations:
        row = np.where(np.abs(row) > 1e-9 * np.abs(row).max(), row, 0.0)
        rows.add(", ".join(f"{x:.6g}" for x in row * np.sign(row[row != 0][0]) + 0.0))
    return f", periodic by ({'), ('.join(sorted(rows))})" if rows else ""


def keys(space: ProductSpace, operands: Sequence[PointOperand]) -> Array:
    """Return a row (component, x, y, z) for each entry in a vector of the steps."""
    tables, first = [], space.component_count
    for number, V in enumerate(space.spaces):
        tables.append(table := _dof_keys(V))
        table[:, 0] += space.first_component(number)
    for operand in operands:
        components = np.tile(np.arange(first, first := first + operand.size), len(operand.points))
        tables.append(np.c_[components, operand.points.coordinates.repeat(operand.size, axis=0)])
    return np.vstack(tables)


def _dof_keys(V: fem.FunctionSpace) -> Array:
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
        if is_global(V):
            keys[:, 1:] = 0
        elif is_nodal(part):
            points = own.tabulate_dof_coordinates().repeat(block, axis=0)
            keys[places, 1:] = points + _PULL * (keys[places, 1:] - points)
    return keys[: owned_count(V)]


def layout_digest(space: ProductSpace, comm: MpiCommunicator) -> str:
    """Return a digest of how cells and dofs are shared out, numbered and oriented."""
    digest = hashlib.sha256()
    for V in space.spaces:
        topology = V.mesh.topology
        topology.create_entity_permutations()
        for array in (cell_dofs(V), geometry_nodes(V.mesh), topology.get_cell_permutation_info()):
            digest.update(np.ascontiguousarray(array, dtype=np.int64).tobytes())
    return hashlib.sha256("".join(comm.mpi.allgather(digest.hexdigest())).encode()).hexdigest()


def match(
    saved: Iterable[tuple[int, Array]], ours: Array, first: int | None, comm: MpiCommunicator
) -> Array | None:
    """Return the saved row for each key in ``ours``, or None if the two sets of keys differ.

    ``saved`` yields pieces, each after its first row. Our rows are in order from ``first`` on, or
    anywhere if that is None.
    """
    low, high = ours.min(axis=0, initial=np.inf), ours.max(axis=0, initial=-np.inf)
    corners = comm.maximum(np.array([-low[1:], high[1:]]))
    extent = corners.sum(axis=0).max() or 1.0
    slack, unit = 1e-11 + 1e-14 * np.abs(corners).max() / extent, [1, extent, extent, extent]
    ours, low, high = ours / unit, low / unit - slack, high / unit + slack
    tree = KDTree(ours) if first is None else None
    rows, matches = np.full(len(ours), -1), 0
    for start, keys in saved:
        keys = keys / unit
        if tree is not None:
            theirs = np.flatnonzero(((keys >= low) & (keys <= high)).all(axis=1))
            distances, own = tree.query(keys[theirs], distance_upper_bound=2 * slack)
        else:
            offset = start - (first or 0)
            own = np.arange(max(offset, 0), min(offset + len(keys), len(ours)))
            theirs = own - offset
            distances = np.abs(keys[theirs] - ours[own]).max(axis=1)
        near = distances <= slack
        rows[own[near]], matches = start + theirs[near], matches + near.sum()
    return None if comm.any(matches != len(ours) or (rows < 0).any()) else rows
