"""The compiled forms of a residual, and their assembly."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.spaces import owned_count
from epde_pde.fem.forms.changes import inputs
from epde_pde.fem.forms.data import MovingData
from epde_pde.fem.forms.kernels import with_own_rules, with_products
from epde_pde.fem.forms.load import LoadForm
from epde_pde.fem.forms.periodic import Ties
from epde_pde.fem.forms.residual import Residual, weighted_sum
from epde_pde.stepping.terms import Index


class MatrixForm:
    """Assembles Pᵀ J P for any weighted sum J of some bilinear ``forms``. Any may be empty."""

    def __init__(
        self,
        forms: Sequence[ufl.Form],
        domain: mesh.Mesh,
        ties: Ties,
        compiled: Callable[[ufl.Form], fem.Form],
    ) -> None:
        self.forms, self._domain, self._ties = forms, domain, ties
        self._weights = fem.Constant(domain, np.zeros(len(forms)))
        total = weighted_sum(forms, self._weights)
        self._compiled = None if total.empty() else compiled(total)

    def inputs(self, unknowns: Sequence[fem.Function] = ()) -> list[list[Any]]:
        """Return what each form depends on, apart from the ``unknowns``."""
        return [inputs(form, self._domain, unknowns) for form in self.forms]

    def new_matrix(self) -> PETSc.Mat:
        """Return a matrix with the sparsity that all the sums share."""
        matrix = self._ties.new_matrix(self._compiled)
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        return matrix

    def matrix(self, target: PETSc.Mat, weights: Sequence[float] | Array) -> None:
        """Set ``target`` to the sum with these ``weights``."""
        self._weights.value = weights
        target.zeroEntries()
        petsc.assemble_matrix(target, self._compiled)
        target.assemble()

    def block(self, target: PETSc.Mat, number: int) -> None:
        """Set ``target`` to the matrix of one form."""
        self.matrix(target, np.eye(len(self.forms))[number])


class Assembler:
    """The equations F = b + L₀ u + Σ L_i d_i + N, after the ties in ``data`` have transformed them.

    Ties make the dofs P x of the solvers' unknowns x, so a vector is Pᵀ F. ``options`` are for
    `fem.form`.

    Attributes
    ----------
    load, linear, nonlinear
        The forms of b, of the L_i and of N, which is None if there is no such term.
    jacobian
        Those of ∂F/∂u and of each ∂F/∂d_i.
    """

    def __init__(
        self, residual: Residual, data: MovingData, comm: MpiCommunicator, options: dict[str, Any]
    ) -> None:
        self._space = V = residual.u.function_space
        self._ties, self._owned = data.ties, owned_count(V)
        _check_ghost_cells(residual.form, V.mesh, comm)

        def compiled(form: ufl.Form) -> fem.Form:
            if not residual.is_linear:
                form = with_products(with_own_rules(form))  # it is assembled again and again
            return fem.form(form, **options)

        load, linear, nonlinear = residual.parts()
        self.load = LoadForm(load, data.may_move, V.mesh, comm, options)
        self.linear = self.jacobian = MatrixForm(linear, V.mesh, data.ties, compiled)
        self.nonlinear = None if nonlinear.empty() else compiled(nonlinear)
        if self.nonlinear is not None:
            self.jacobian = MatrixForm(residual.jacobians(), V.mesh, data.ties, compiled)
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

    def vector(self, form: fem.Form | None) -> Array:
        """Return the owned entries of a linear ``form``, in an array that the next call reuses."""
        return self._assembled(form, self._vector)

    def mass_times(self, values: Array) -> Array:
        """Return the L² products of a function that has these ``values`` with all others."""
        function, form = self._product
        self.fill(function, values)
        return self._assembled(form, fem.Function(self._space).x).copy()

    def _assembled(self, form: fem.Form | None, vector: la.Vector) -> Array:
        vector.array[:] = 0
        if form is not None:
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
