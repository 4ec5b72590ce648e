"""The transpose of interpolating an expression, as for boundary values, ``du0`` and `Probes`."""

from __future__ import annotations

import math
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh

from epde_pde.checks import Array
from epde_pde.fem.backend.spaces import (
    cell_dofs,
    interpolation_points,
    is_global,
    is_nodal,
    parts_of,
)


class Interpolation:
    """The scalar `form` Σ weight · dof, over some ``dofs`` of an ``expression``'s interpolant in V.

    ``name`` says in a message what the expression is.
    """

    def __init__(self, name: str, expression: Any, V: fem.FunctionSpace, dofs: Array) -> None:
        shape, domain = expression.ufl_shape, V.mesh
        if is_global(V) or not is_nodal(parts_of(V)[0]) or V.dofmap.bs != math.prod(shape):
            raise NotImplementedError(
                f"gradient cannot follow {name} into {V.ufl_element()}, whose dofs are not values "
                "at points. Give it as a fem.Function in that space."
            )
        self._sums = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)
        dim, self._dofs = domain.topology.dim, dofs
        table = cell_dofs(V)[: domain.topology.index_map(dim).size_local]
        is_used = self._over_ranks(dofs, np.ones(len(dofs))) > 0
        cells = np.flatnonzero(is_used[table].any(axis=1)).astype(np.int32)
        self._table = table[cells]
        # Each cell that holds a dof takes an equal part of its weight.
        self._counts = self._over_ranks(self._table.ravel(), np.ones(self._table.size))[self._table]
        points = interpolation_points(V)
        element = basix.ufl.quadrature_element(
            domain.basix_cell(), shape, points=points, weights=np.ones(len(points))
        )
        self._weights = fem.Function(fem.functionspace(domain, element))
        self._places = cell_dofs(self._weights.function_space)[cells]
        tags = mesh.meshtags(domain, dim, cells, np.ones(len(cells), np.int32))
        density = ufl.inner(self._weights, expression) / abs(ufl.JacobianDeterminant(domain))
        self.form = density * ufl.dx(1, domain=domain, subdomain_data=tags)

    def weigh(self, weights: Array) -> None:
        """Give the dofs these ``weights``. Those that several ranks give to one dof add up."""
        sums = self._over_ranks(self._dofs, weights)
        self._weights.x.array[self._places] = sums[self._table] / self._counts

    def _over_ranks(self, dofs: Array, values: Array) -> Array:
        sums = self._sums
        sums.array[:] = np.bincount(dofs, values, len(sums.array))
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return sums.array
