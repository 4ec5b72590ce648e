"""A field that lives only at quadrature points, shown by its mean on each cell."""

from __future__ import annotations

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from epde_pde.checks import Array
from epde_pde.fem.backend.spaces import Part, cell_dofs


class CellMeans:
    """Gives the means of a ``part`` of ``u``, as a function that is constant on each cell."""

    def __init__(self, u: fem.Function, part: Part) -> None:
        domain, element = u.function_space.mesh, part.element
        shape, size = part.shape, element.block_size
        constants = basix.ufl.element(
            "DG",
            domain.basix_cell(),
            0,
            shape=shape or None,
            symmetry=size < np.prod(shape) or None,
        )
        self.function = fem.Function(fem.functionspace(domain, constants))
        points, self._weights = element.custom_quadrature()
        self._volumes = fem.Expression(
            abs(ufl.JacobianDeterminant(domain)), points, comm=domain.comm
        )
        self._u, self._targets = u, cell_dofs(self.function.function_space)
        self._sources = cell_dofs(part.space).reshape(len(self._targets), len(points), size)

    def __call__(self, cells: Array | None = None) -> fem.Function:
        """Bring the function up to date on these ``cells``, or on all, and return it."""
        cells = np.arange(len(self._targets), dtype=np.int32) if cells is None else cells
        if len(cells):
            volumes = self._volumes.eval(self._u.function_space.mesh, cells).reshape(len(cells), -1)
            weights = volumes * self._weights
            weights /= weights.sum(axis=1, keepdims=True)
            values = self._u.x.array[self._sources[cells]]
            self.function.x.array[self._targets[cells]] = np.einsum("cp,cpk->ck", weights, values)
        return self.function
