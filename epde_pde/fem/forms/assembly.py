"""The compiled forms of a residual, and their assembly."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.spaces import owned_count
from epde_pde.fem.forms.kernels import with_own_rules, with_products
from epde_pde.fem.forms.periodic import Ties
from epde_pde.fem.forms.residual import Residual, weighted_sum
from epde_pde.stepping.terms import Index


class Assembler:
    """The equations as the solvers see them, after ``ties`` have transformed them.

    Ties make the dofs P x of the solvers' unknowns x. So this assembles Pᵀ F for one vector form F,
    and Pᵀ J P for any weighted sum J of the residual's Jacobians. ``options`` are for `fem.form`.
    """

    def __init__(
        self,
        residual: Residual,
        vector_form: ufl.Form,
        ties: Ties,
        comm: MpiCommunicator,
        options: dict[str, Any],
    ) -> None:
        self._space = V = residual.u.function_space
        self.vector_form, self._ties, self._owned = vector_form, ties, owned_count(V)
        self.jacobians = residual.jacobians()
        self._weights = fem.Constant(V.mesh, np.zeros(len(self.jacobians)))
        _check_ghost_cells(residual.form, V.mesh, comm)

        def compiled(form: ufl.Form) -> fem.Form:
            if not residual.is_linear:
                form = with_products(with_own_rules(form))  # it is assembled at each iteration
            return fem.form(form, **options)

        self._matrix_form = compiled(weighted_sum(self.jacobians, self._weights))
        self._vector_form = None if vector_form.empty() else compiled(vector_form)
        self._vector = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs)

    def fill(self, function: fem.Function, values: Array, index: Index = slice(None)) -> None:
        """Set ``function`` from the ``values`` of some unknowns."""
        owned = function.x.array[: self._owned]
        owned[index] = values
        if self._ties:
            owned[:] = self._ties.expanded(owned)
        function.x.scatter_forward()

    def unknowns_of(self, values: Array) -> Array:
        """Return the unknowns that stand for a function with these owned ``values``."""
        return self._ties.merged(values)

    def new_matrix(self) -> PETSc.Mat:
        """Return a matrix with the sparsity that all Jacobians share."""
        matrix = self._ties.new_matrix(self._matrix_form)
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
        return self._assembled(self._vector_form, self._vector)

    def mass_times(self, values: Array) -> Array:
        """Return the L² products of a function that has these ``values`` with all others."""
        function, form = self._product
        self.fill(function, values)
        return self._assembled(form, fem.Function(self._space).x).copy()

    def _assembled(self, form: fem.Form | None, vector: la.Vector) -> Array:
        if form is not None:
            vector.array[:] = 0
            fem.assemble_vector(vector.array, form)
            vector.scatter_reverse(la.InsertMode.add)
        return self._ties.folded(vector.array[: self._owned])

    @cached_property
    def _product(self) -> tuple[fem.Function, fem.Form]:
        function, test = fem.Function(self._space), ufl.TestFunction(self._space)
        return function, fem.form(ufl.inner(function, test) * ufl.dx)


def compiler_options(jit_options: Any, form_compiler_options: Any) -> dict[str, Any]:
    """Return these as the keywords of `fem.form`."""
    options = {"jit_options": jit_options, "form_compiler_options": form_compiler_options}
    for name, value in options.items():
        if not isinstance(value, Mapping | None):
            raise TypeError(f"{name} must be a dict, as in DOLFINx, not {value!r}.")
    return {name: dict(value) for name, value in options.items() if value}  # DOLFINx adds to them


def _check_ghost_cells(form: ufl.Form, domain: Any, comm: MpiCommunicator) -> None:
    """Without ghost cells, the facets between two ranks would drop out of a dS integral."""
    if comm.size == 1 or not form.integrals_by_type("interior_facet"):
        return
    topology = domain.topology
    topology.create_entities(topology.dim - 1)
    shares_facets = comm.any(topology.index_map(topology.dim - 1).num_ghosts)
    if shares_facets and not comm.any(topology.index_map(topology.dim).num_ghosts):
        raise ValueError("F has dS integrals; make the mesh with GhostMode.shared_facet.")
