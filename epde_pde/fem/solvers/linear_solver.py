"""The linear solver of a step: its choice, its set-up and its failures."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.solvers.options import Options, reason_name
from epde_pde.stepping.problem import Stats

_UNDERFLOW = 1e-280  # a solution that has decayed below this has lost its digits
_DIRECT = ("lu", "cholesky")
_MOST_DIRECT_DOFS = {1: np.inf, 2: 400_000, 3: 30_000}  # by the dimension of the mesh
# MUMPS factorizes a large matrix faster than PETSc's own Cholesky, but substitutes more slowly.
_MOST_DOFS_TO_REFACTORIZE = 100_000


class LinearSolver:
    """A KSP on ``matrix``. Call `changed` whenever the matrix has new values.

    ``lasting`` says that one factorization will serve many steps.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        V: fem.FunctionSpace,
        options: Options,
        comm: MpiCommunicator,
        stats: Stats,
        *,
        rtol: float,
        lasting: bool,
    ) -> None:
        self.matrix, self._options, self._comm, self._stats = matrix, options, comm, stats
        self._rtol, self._lasting, self._space = rtol, lasting, V
        self._work = [comm.own(matrix.createVecRight()) for _ in range(2)]
        self.ksp = comm.own(PETSc.KSP().create(matrix.comm))
        self.ksp.setOperators(matrix)
        self._configure(definite=False)

    @property
    def iterative(self) -> bool:
        """Whether a first guess saves work."""
        return self.ksp.getType() != "preonly"

    def changed(self, fixed: Array) -> None:
        """Decouple the dofs ``fixed`` by Dirichlet conditions, and plan a new factorization."""
        self.forget_failure()
        diagonal = self._work[0]
        self.matrix.getDiagonal(diagonal)
        # An entry of the matrix's own size keeps the solvers indifferent to units.
        typical = diagonal.norm(PETSc.NormType.N1) / diagonal.getSize()
        if not typical < np.inf:
            raise StepFailure("the form gave NaN or infinity")
        self.matrix.zeroRowsColumnsLocal(fixed.astype(PETSc.IntType), typical or 1.0)
        if (definite := self._looks_definite()) != self._definite:
            self._configure(definite)
        self._stats.factorizations += 1
        self._fresh = True

    def solve(self, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve, from the guess in ``solution`` if `iterative`, or raise `StepFailure`."""
        self.forget_failure()
        self.ksp.setInitialGuessNonzero(self.iterative)
        if self._fresh:
            with self._options.applied():
                self.ksp.solve(right, solution)
        else:
            self.ksp.solve(right, solution)
        self._stats.solves += 1
        self._stats.linear_iterations += self.ksp.getIterationNumber() * self.iterative
        if self.ksp.getConvergedReason() < 0:
            raise StepFailure(self.failure())
        if not solution.norm(PETSc.NormType.N1) < np.inf:
            raise StepFailure("the solution holds NaN or infinity")
        if self._fresh and not self.iterative:
            self._check_direct_solve(right, solution)
        self._fresh = False

    def forget_failure(self) -> None:
        """Drop a factorization that failed, which MUMPS could not even refactorize."""
        if self.ksp.getConvergedReason() < 0:
            self._configure(self._definite)
            self.ksp.setConvergedReason(PETSc.KSP.ConvergedReason.ITERATING)

    def failure(self) -> str:
        """Say why the last solve failed."""
        reason = reason_name(PETSc.KSP.ConvergedReason, self.ksp.getConvergedReason())
        hint = ", as with a singular matrix" if "PC" in reason else ""
        return f"PETSc's linear solver did not converge ({reason}{hint})"

    def _check_direct_solve(self, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """PETSc takes ``preonly`` on trust, even with a preconditioner that is not exact."""
        residual, largest = self._work[0], PETSc.NormType.INFINITY
        self.matrix.mult(solution, residual)
        residual.axpy(-1.0, right)
        norm = self.matrix.norm(largest)
        scale = norm * solution.norm(largest) + right.norm(largest)
        if residual.norm(largest) > 1e-8 * scale + _UNDERFLOW * (1 + norm):
            raise StepFailure(
                f"ksp_type preonly with pc_type {self.ksp.getPC().getType()} did not solve the "
                'system; set petsc_options={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}'
            )

    def _looks_definite(self) -> bool:
        """Say whether the matrix is symmetric, with a positive diagonal, on a single field."""
        probe, image = self._work
        self.matrix.getDiagonal(probe)
        if self._space.ufl_element().is_mixed or self._comm.any((probe.array_r <= 0).any()):
            return False
        # Scaled by the diagonal, so that a large penalty cannot hide a lack of symmetry.
        roots = np.sqrt(probe.array_r)
        probe.array_w[:] = np.random.default_rng(self._comm.rank).uniform(-1, 1, len(roots)) / roots
        self.matrix.mult(probe, image)
        image.scale(-1.0)
        self.matrix.multTransposeAdd(probe, image, image)
        return not self._comm.any((np.abs(image.array_r) > 1e-13 * roots).any())

    def _configure(self, definite: bool) -> None:
        self._definite, self._fresh = definite, True
        self._options.defaults |= self._defaults(definite)
        self.ksp.getPC().setType("none")  # drops the factors of the earlier choice
        self._options.configure(self.ksp)

    def _defaults(self, definite: bool) -> dict[str, Any]:
        given, size = self._options.given, self.matrix.getSize()[0]
        small = size <= _MOST_DIRECT_DOFS[self._space.mesh.topology.dim]
        wants_direct = given.get("ksp_type") == "preonly" or "pc_factor_mat_solver_type" in given
        direct = small or wants_direct or not _suits_multigrid(self._space)
        factorization = "cholesky" if definite else "lu"
        if given.get("pc_factor_mat_solver_type", "mumps") not in ("mumps", "petsc"):
            factorization = "lu"
        preconditioner = given.get("pc_type", factorization if direct else "gamg")
        defaults = {
            "pc_type": preconditioner,
            "ksp_type": "preonly" if preconditioner in _DIRECT else "cg" if definite else "gmres",
            "ksp_rtol": self._rtol,
            # These three are absolute, or misled by a good guess.
            "ksp_atol": 1e-300,
            "ksp_divtol": 1e300,
            "pc_factor_zeropivot": 1e-300,
            "mat_mumps_icntl_14": 100,  # room for the fill that pivoting adds
        }
        if preconditioner in _DIRECT:
            native = definite and (self._lasting or size <= _MOST_DOFS_TO_REFACTORIZE)
            package = "petsc" if native and self._comm.size == 1 else _pivoting_package()
            if package == "superlu_dist":
                defaults["pc_type"] = "lu"
            defaults |= {"pc_factor_mat_solver_type": package}
            if given.get("pc_factor_mat_solver_type", package) == "petsc":
                defaults["pc_factor_mat_ordering_type"] = "nd"
            else:
                self._options.defaults.pop("pc_factor_mat_ordering_type", None)
        return defaults


def _suits_multigrid(V: fem.FunctionSpace) -> bool:
    element = V.ufl_element()
    return not element.is_mixed and element.family_name == "P"


def _pivoting_package() -> str:
    return next(filter(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist")), "petsc")
