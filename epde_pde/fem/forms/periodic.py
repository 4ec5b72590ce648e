"""Periodic conditions, as ties between dofs.

Of the dofs that translations carry onto each other, one is the *master*, and the others are *tied*
to it. The master takes their equations. In the stepper's vectors a tied dof is zero, as under a
Dirichlet condition, and it gets its master's value only when a `fem.Function` is filled.
"""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from epde_pde.checks import Array, finite_array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductSpace
from epde_pde.fem.backend.spaces import (
    Part,
    cell_dofs,
    is_nodal,
    owned_count,
    standalone,
)
from epde_pde.fem.forms.faces import OuterFacets

_SKEW = np.array([1.0, 0.7390851, 0.5671433])  # along which no two images of a point lie level


class Ties:
    """No ties at all. All methods take and return owned entries, and are collective.

    Attributes
    ----------
    translations
        One in each row.
    dofs
        The owned dofs that are tied.
    """

    translations: Array = np.zeros((0, 0))
    dofs: Array = np.zeros(0, int)

    def expanded(self, values: Array) -> Array:
        """Return ``values`` with that of its master in each tied dof."""
        return values

    def folded(self, loads: Array) -> Array:
        """Return ``loads`` with that of each tied dof moved to its master."""
        return loads

    def merged(self, values: Array) -> Array:
        """Return a function's ``values`` as the stepper holds them, with its integral kept."""
        return values

    def unmerged(self, loads: Array) -> Array:
        """Return the transpose of `merged`, applied to ``loads``."""
        return loads

    def greatest(self, values: Array) -> Array:
        """Return, in each dof, the greatest of ``values`` among its images."""
        return values

    def masters_of(self, numbers: Array) -> Array:
        """Return these global ``numbers`` of dofs, with that of its master for each tied one."""
        return numbers

    def __bool__(self) -> bool:
        return bool(len(self.translations))


class PeriodicTies(Ties):
    """The ties that some ``translations`` make in a ``space``."""

    def __init__(self, space: ProductSpace, translations: Array, comm: MpiCommunicator) -> None:
        self.translations, owned = translations, space.owned
        in_space = np.pad(translations, ((0, 0), (0, 3 - translations.shape[1])))
        self._tied, self._masters = _classes(space, in_space, comm)
        first = comm.mpi.scan(owned) - owned
        own = (self._tied >= first) & (self._tied < first + owned)
        self.dofs = self._tied[own] - first
        self._whole = comm.own(PETSc.Vec().createMPI((owned, None), comm=comm.mpi))
        self._copies = comm.own(PETSc.Vec().createSeq(len(self.dofs), comm=PETSc.COMM_SELF))
        masters = self._masters[own].astype(PETSc.IntType)
        sources = comm.own(PETSc.IS().createGeneral(masters, comm=PETSc.COMM_SELF))
        self._scatter = comm.own(PETSc.Scatter().create(self._whole, sources, self._copies, None))
        self._volumes = np.concatenate([*map(_volumes_around_dofs, space.spaces)])

    def expanded(self, values: Array) -> Array:
        self._whole.array_w[:] = result = values.copy()
        self._scatter.scatter(self._whole, self._copies)
        result[self.dofs] = self._copies.array_r
        return result

    def folded(self, loads: Array) -> Array:
        self._whole.array_w[:], self._copies.array_w[:] = loads, loads[self.dofs]
        self._scatter.scatter(self._copies, self._whole, addv=True, mode=PETSc.ScatterMode.REVERSE)
        result = self._whole.array_r.copy()
        result[self.dofs] = 0
        return result

    def merged(self, values: Array) -> Array:
        excess, totals = values - self.expanded(values), self.folded(self._volumes)
        totals[self.dofs] = 1
        result = values + self.folded(self._volumes * excess) / totals
        result[self.dofs] = 0
        return result

    def unmerged(self, loads: Array) -> Array:
        return self._volumes * self.expanded(loads) / self.expanded(self.folded(self._volumes))

    def greatest(self, values: Array) -> Array:
        self._whole.array_w[:], self._copies.array_w[:] = values, values[self.dofs]
        self._scatter.scatter(
            self._copies, self._whole, PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE
        )
        return self.expanded(self._whole.array_r.copy())

    def masters_of(self, numbers: Array) -> Array:
        result, moved = numbers.copy(), np.isin(numbers, self._tied)
        result[moved] = self._masters[np.searchsorted(self._tied, numbers[moved])]
        return result


def ties_for(periodic: Any, form: ufl.Form, space: ProductSpace, comm: MpiCommunicator) -> Ties:
    """Return the ties for a user's ``periodic``, if they can make ``form`` periodic."""
    dim = space.largest.mesh.geometry.dim
    translations = finite_array("periodic", _or_empty(periodic))
    if not translations.size:
        return Ties()
    translations = np.atleast_2d(translations)
    if (
        translations.ndim > 2
        or translations.shape[1] not in (dim, 3)
        or translations[:, dim:].any()
    ):
        example = [tuple(row) for row in np.eye(dim, dtype=int).tolist()]
        raise ValueError(
            f"periodic must list translations of {dim} component(s), such as {example}; "
            f"got {periodic!r}."
        )
    parts = space.parts
    for part in filter(_reaches_facets, parts):
        if not is_nodal(part):
            raise ValueError(
                f"periodic needs dofs that are values at points, but u has {part.element}. "
                "Use Lagrange elements."
            )
    inner_facets = [each.subdomain_id() for each in form.integrals_by_type("interior_facet")]
    if "everywhere" in inner_facets or not any(map(_reaches_facets, parts)):
        raise ValueError(
            "periodic ties the dofs on the boundary, so it joins neither discontinuous elements "
            "nor integrals over all of dS. Use continuous Lagrange elements, without such terms."
        )
    return PeriodicTies(space, translations[:, :dim], comm)


def _or_empty(periodic: Any) -> Any:
    if isinstance(periodic, bool):
        raise TypeError("periodic must list translations, such as [(1, 0), (0, 1)] for a square.")
    return [] if periodic is None else periodic


def _reaches_facets(part: Part) -> bool:
    dim = part.space.mesh.topology.dim
    return any(map(any, part.element.num_entity_dofs[:dim]))


def _classes(
    space: ProductSpace, translations: Array, comm: MpiCommunicator
) -> tuple[Array, Array]:
    """Return all tied dofs in order, and their masters, which do not depend on the partition."""
    parts, numbers = list(filter(_reaches_facets, space.parts)), space.global_numbers()
    meshes = dict.fromkeys(part.space.mesh for part in parts)
    boundaries, links, levels = {each: OuterFacets(each, comm) for each in meshes}, [], []
    for (number, translation), (domain, boundary) in product(
        enumerate(translations), boundaries.items()
    ):
        name = f"periodic[{number}] = {boundary.text(translation)}"
        faces = boundary.faces(translation, name)
        for part in (each for each in parts if each.space.mesh is domain):
            own, places = standalone(part.space)
            (sources, points), (images, targets) = (
                _nodes_on(own, numbers[part.unknown][places], facets, comm) for facets in faces
            )
            gaps, nearest = KDTree(targets).query(points + translation)
            if gaps.max() > boundary.slack:
                raise boundary.mismatch(points[gaps.argmax()], translation, name)
            links.append([sources.ravel(), images[nearest].ravel()])
            levels.append(
                [(x @ _SKEW).repeat(sources.shape[1]) for x in (points, targets[nearest])]
            )
    dofs, first, ends = np.unique(np.hstack(links), return_index=True, return_inverse=True)
    graph = sparse.coo_array((np.ones(ends.size // 2), ends.reshape(2, -1)), (len(dofs),) * 2)
    labels = connected_components(graph, directed=False)[1]
    by_level = np.argsort(np.hstack(levels).ravel()[first])
    masters = dofs[by_level[np.unique(labels[by_level], return_index=True)[1]]][labels]
    return dofs[masters != dofs], masters[masters != dofs]


def _nodes_on(
    V: fem.FunctionSpace, numbers: Array, facets: Array, comm: MpiCommunicator
) -> tuple[Array, Array]:
    """Return, for the nodes on the ``facets`` of all ranks, their dofs' ``numbers`` and points."""
    nodes = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    nodes = nodes[nodes < V.dofmap.index_map.size_local]
    own = numbers.reshape(-1, V.dofmap.index_map_bs)[nodes], V.tabulate_dof_coordinates()[nodes]
    numbers, points = map(np.concatenate, zip(*comm.mpi.allgather(own), strict=True))
    return numbers, points


def _volumes_around_dofs(V: fem.FunctionSpace) -> Array:
    """Among the images of one node, the integrals of their shape functions go like these."""
    cells = fem.functionspace(V.mesh, ("DG", 0))
    volumes = fem.assemble_vector(fem.form(ufl.TestFunction(cells) * ufl.dx)).array
    table, total = cell_dofs(V), la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
    shares = volumes[cells.dofmap.list[:, 0]].repeat(table.shape[1])  # zero in ghost cells
    total.array[:] = np.bincount(table.ravel(), shares, len(total.array))
    total.scatter_reverse(la.InsertMode.add)
    return total.array[: owned_count(V)].copy()
