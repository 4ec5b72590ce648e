"""The compiled forms of a residual, and their assembly."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductFunction
from epde_pde.fem.backend.submeshes import mesh_of
from epde_pde.fem.forms.blocks import BilinearForm, VectorForm, arguments_of
from epde_pde.fem.forms.changes import inputs
from epde_pde.fem.forms.data import MovingData
from epde_pde.fem.forms.kernels import with_own_rules, with_products
from epde_pde.fem.forms.laplacian import stiffness_and_mass
from epde_pde.fem.forms.load import LoadForm
from epde_pde.fem.forms.residual import Residual, weighted_sum
from epde_pde.fem.forms.tangents import Tangents
from epde_pde.stepping.terms import Index, is_whole


class MatrixForm:
    """Assembles Pᵀ J P for any weighted sum J of some bilinear ``forms``. Any may be empty."""

    def __init__(
        self,
        forms: Sequence[ufl.Form],
        domain: mesh.Mesh,
        compiled: Callable[[ufl.Form], BilinearForm],
    ) -> None:
        self.forms, self._weights = forms, fem.Constant(domain, np.zeros(len(forms)))
        self._compiled = compiled(weighted_sum(forms, self._weights))

    def inputs(self, unknowns: Sequence[fem.Function] = ()) -> list[list[Any]]:
        """Return what each form depends on, apart from the ``unknowns``."""
        return [inputs(form, unknowns) for form in self.forms]

    def new_matrix(self) -> PETSc.Mat:
        """Return a matrix with the sparsity that all the sums share."""
        matrix = self._compiled.new_matrix()
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        return matrix

    def matrix(self, target: PETSc.Mat, weights: Sequence[float] | Array) -> None:
        """Set ``target`` to the sum with these ``weights``."""
        self._weights.value = weights
        target.zeroEntries()
        self._compiled.add_to(target)
        target.assemble()

    def block(self, target: PETSc.Mat, number: int) -> None:
        """Set ``target`` to the matrix of one form."""
        self.matrix(target, np.eye(len(self.forms))[number])


class Assembler:
    """The equations F = b + L₀ u + Σ L_i d_i + N, after the ties in ``data`` have transformed them.

    Ties make the dofs P x of the solvers' unknowns x, so a vector is Pᵀ F.

    Attributes
    ----------
    load, linear, nonlinear
        The forms of b, of the L_i and of N.
    jacobian
        Those of ∂F/∂u and of each ∂F/∂d_i.
    tangents
        What else a Jacobian needs, if there are operands at quadrature points.
    laplacians
        The forms of K and M, for each coefficient of a fractional Laplacian.
    """

    def __init__(self, residual: Residual, data: MovingData, comm: MpiCommunicator) -> None:
        self._space, self._ties, self._length = residual.space, data.ties, residual.length
        self._compiler, self._is_linear = residual.operands.compiler, residual.is_linear
        self._comm = comm
        _check_ghost_cells(residual.form, comm)

        def vector(form: ufl.Form) -> VectorForm:
            return VectorForm(form, self._space, data.ties, self._compiled)

        def plain(form: ufl.Form) -> VectorForm:
            return VectorForm(form, self._space, data.ties, self._compiler)

        (load, linear, nonlinear), domain = residual.parts(), self._space.largest.mesh
        self.load = LoadForm(load, data.may_move, domain, comm, plain)
        self.linear = self.jacobian = self.matrix_form(linear)
        self.nonlinear = vector(nonlinear)
        if not nonlinear.empty():
            self.jacobian = self.matrix_form(residual.jacobians())
        self.tangents = Tangents(residual, vector) if residual.operands else None
        self.laplacians = {
            key: [self.matrix_form([form]) for form in forms]
            for key, forms in stiffness_and_mass(self._space, residual.laplacians.values()).items()
        }

    def matrix_form(self, forms: Sequence[ufl.Form]) -> MatrixForm:
        """Return these bilinear ``forms``, compiled."""

        def bilinear(form: ufl.Form) -> BilinearForm:
            return BilinearForm(form, self._space, self._ties, self._compiled, self._comm)

        return MatrixForm(forms, self._space.largest.mesh, bilinear)

    def fill(self, function: ProductFunction, values: Array, index: Index = slice(None)) -> None:
        """Set ``function`` from the ``values`` of some unknowns."""
        if not is_whole(index):
            values, some = function.values(self._length), values
            values[index] = some
        if self._ties:
            dofs = self._space.owned
            values = np.append(self._ties.expanded(values[:dofs]), values[dofs:])
        function.set(values)

    def unknowns_of(self, values: Array) -> Array:
        """Return the unknowns that stand for a function with these owned ``values``."""
        return self._ties.merged(values)

    def mass_times(self, values: Array) -> Array:
        """Return the L² products of a function that has these ``values`` with all others."""
        function, form = self._product
        self.fill(function, values)
        return form()

    def _compiled(self, form: ufl.Form) -> fem.Form:
        if not self._is_linear:
            form = with_products(with_own_rules(form))  # it is assembled again and again
        return self._compiler(form)

    @cached_property
    def _product(self) -> tuple[ProductFunction, VectorForm]:
        function = ProductFunction.zero(self._space)
        pairs = zip(function, arguments_of(self._space, 0), strict=True)
        form = sum((ufl.inner(f, test) * ufl.dx for f, test in pairs), ufl.Form([]))
        return function, VectorForm(form, self._space, self._ties, fem.form)


def compiler_options(jit_options: Any, form_compiler_options: Any) -> dict[str, Any]:
    """Return these as the keywords of `fem.form`."""
    options = {"jit_options": jit_options, "form_compiler_options": form_compiler_options}
    for name, value in options.items():
        if not isinstance(value, Mapping | None):
            raise TypeError(f"{name} must be a dict, as in DOLFINx, not {value!r}.")
    return {name: dict(value) for name, value in options.items() if value}  # DOLFINx adds to them


def _check_ghost_cells(form: ufl.Form, comm: MpiCommunicator) -> None:
    """Without ghost cells, the facets between two ranks would drop out of a dS integral."""
    domains = dict.fromkeys(each.ufl_domain() for each in form.integrals_by_type("interior_facet"))
    for topology in (mesh_of(domain).topology for domain in domains if comm.size > 1):
        topology.create_entities(topology.dim - 1)
        shares_facets = comm.any(topology.index_map(topology.dim - 1).num_ghosts)
        if shares_facets and not comm.any(topology.index_map(topology.dim).num_ghosts):
            raise ValueError("F has dS integrals; make the mesh with GhostMode.shared_facet.")
