"""The compiled forms of a residual, and their assembly."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.spaces import owned_count
from epde_pde.fem.forms.residual import Residual, weighted_sum


class Assembler:
    """Assembles one vector form, and any weighted sum of the residual's Jacobians."""

    def __init__(
        self, residual: Residual, vector_form: ufl.Form, comm: MpiCommunicator, jit_options: Any
    ) -> None:
        V = residual.u.function_space
        self._comm, self._owned = comm, owned_count(V)
        self.jacobians = residual.jacobians()
        self._weights = fem.Constant(V.mesh, np.zeros(len(self.jacobians)))
        _check_ghost_cells(residual.form, V.mesh, comm)
        options = {"jit_options": jit_options}
        self._matrix_form = fem.form(weighted_sum(self.jacobians, self._weights), **options)
        self._vector_form = None if vector_form.empty() else fem.form(vector_form, **options)
        self._vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)

    def new_matrix(self) -> PETSc.Mat:
        """Return a matrix with the sparsity that all Jacobians share."""
        matrix = self._comm.own(petsc.create_matrix(self._matrix_form))
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        return matrix

    def matrix(self, target: PETSc.Mat, weights: Sequence[float] | Array) -> None:
        """Set ``target`` to weights₀ ∂F/∂u + Σ weights_i ∂F/∂d_i."""
        self._weights.value = weights
        target.zeroEntries()
        petsc.assemble_matrix(target, self._matrix_form)
        target.assemble()

    def block(self, target: PETSc.Mat, number: int) -> None:
        """Set ``target`` to one of those matrices."""
        self.matrix(target, np.eye(len(self.jacobians))[number])

    def vector(self) -> Array:
        """Return the owned entries of the vector form, in an array that the next call reuses."""
        if self._vector_form is not None:
            self._vector.array[:] = 0
            fem.assemble_vector(self._vector.array, self._vector_form)
            self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self._owned]


def _check_ghost_cells(form: ufl.Form, domain: Any, comm: MpiCommunicator) -> None:
    """Without ghost cells, the facets between two ranks would drop out of a dS integral."""
    if comm.size == 1 or not form.integrals_by_type("interior_facet"):
        return
    topology = domain.topology
    topology.create_entities(topology.dim - 1)
    shares_facets = comm.any(topology.index_map(topology.dim - 1).num_ghosts)
    if shares_facets and not comm.any(topology.index_map(topology.dim).num_ghosts):
        raise ValueError("F has dS integrals; make the mesh with GhostMode.shared_facet.")
