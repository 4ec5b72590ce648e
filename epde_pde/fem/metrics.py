"""Integrals, and the norms in which the models are gradient flows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl import dx, grad, inner

from epde_pde.checks import Array
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductSpace
from epde_pde.fem.backend.spaces import owned_count, standalone
from epde_pde.fem.forms.blocks import BilinearForm
from epde_pde.fem.forms.periodic import ties_for
from epde_pde.fem.forms.quadrature import cell_integral, with_macro_rules
from epde_pde.fem.la import matrices
from epde_pde.fem.la.defaults import Work
from epde_pde.fem.la.krylov import Ksp
from epde_pde.fem.la.options import Options
from epde_pde.stepping.problem import Stats


def integral(density: Any, u: fem.Function) -> Callable[[], float]:
    """Return a function that integrates ``density`` over the mesh of ``u``, on all ranks."""
    domain = u.function_space.mesh
    form, comm = fem.form(cell_integral(density, domain.basix_cell())), domain.comm
    return lambda: float(comm.allreduce(fem.assemble_scalar(form)))


class PlainNorm:
    """∫ y² / mobility, for the array of a function in ``V``."""

    def __init__(self, V: fem.FunctionSpace, mobility: Any) -> None:
        self._y = fem.Function(V)
        self._integral = integral(self._y**2 / mobility, self._y)

    def __call__(self, values: Array) -> float:
        self._y.x.array[:] = values
        return self._integral()


class DualNorm:
    """∫ y w, where −∇·(mobility ∇w) = y and y is the first part in ``W``.

    No flux crosses the boundary, but where it is ``periodic``.
    """

    def __init__(self, W: fem.FunctionSpace, mobility: Any, periodic: Array) -> None:
        (first, self._places), (V, _) = standalone(W.sub(0)), standalone(W.sub(1))
        self._comm, self._y = MpiCommunicator(V.mesh.comm), fem.Function(first)
        w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self._load = fem.form(self._y * v * dx)
        stiffness = with_macro_rules(inner(mobility * grad(w), grad(v)) * dx)
        self._ties = ties_for(periodic, stiffness, space := ProductSpace([V]), self._comm)
        form = BilinearForm(stiffness, space, self._ties, fem.form, self._comm)
        form.add_to(matrix := self._comm.own(form.new_matrix()))
        matrix.assemble()
        self._right, self._w = (self._comm.own(matrix.createVecRight()) for _ in range(2))
        # y has no mean, so pinning one dof of w changes nothing.
        free = np.setdiff1d(np.arange(owned_count(V)), self._ties.dofs)
        first = np.argmax(self._comm.mpi.allgather(len(free) > 0)) == self._comm.rank
        self._pinned = np.append(self._ties.dofs, free[: int(first)])
        matrices.hold(matrix, self._pinned, matrix.norm(PETSc.NormType.INFINITY))
        self._solver = Ksp(
            matrix, space, Options(None, None), self._comm, Stats(), rtol=1e-10, work=Work(1, 1000)
        )
        self._solver.set_up()

    def __call__(self, values: Array) -> float:
        self._y.x.array[:] = values[self._places]
        load = fem.assemble_vector(self._load)
        load.scatter_reverse(la.InsertMode.add)
        self._right.array_w[:] = self._ties.folded(load.array[: self._right.getLocalSize()])
        self._right.array_w[self._pinned] = 0
        self._w.zeroEntries()
        self._solver.solve(self._right, self._w)
        return self._w.dot(self._right)
