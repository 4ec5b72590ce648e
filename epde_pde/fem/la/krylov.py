"""A PETSc KSP that sets itself up, and says truly why it fails."""

from __future__ import annotations

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from epde_pde.errors import StepFailure
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.la.defaults import DIRECT, default_options
from epde_pde.fem.la.options import Options, reason_name
from epde_pde.stepping.problem import Stats

_UNDERFLOW = 1e-280  # a solution that has decayed below this has lost its digits
# MUMPS's errors, INFOG(1). Its room is the percentage ICNTL(14) above its own forecast of the fill.
_OUT_OF_ROOM, _OUT_OF_MEMORY, _SINGULAR = (
    (-8, -9, -14, -15, -17, -20),
    (-5, -7, -13, -19),
    (-6, -10),
)
_FIRST_ROOM, _MOST_ROOM = 100, 30_000


class SingularMatrix(StepFailure):
    """A factorization has met a zero pivot."""

    def __init__(self, cause: str = "a zero pivot") -> None:
        super().__init__(
            f"the matrix is singular ({cause}); see that each field has an equation, and the "
            "boundary conditions that it needs"
        )


class Ksp:
    """Solves with ``matrix`` to ``rtol``. Call `set_up` whenever that has new values.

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
        self.petsc = comm.own(PETSc.KSP().create(matrix.comm))
        self.petsc.setOperators(matrix)
        self._room = int(options.given.pop("mat_mumps_icntl_14", _FIRST_ROOM))
        self._defaults: set[str] = set()
        self._broken = False  # whether an exception or a failure has cut a set-up short
        self._configure(definite=False)

    @property
    def iterative(self) -> bool:
        """Whether a first guess saves work."""
        return self.petsc.getType() != "preonly"

    @property
    def direct(self) -> bool:
        """Whether a solve is a substitution in exact factors."""
        return not self.iterative and self.petsc.getPC().getType() in DIRECT

    def set_up(self) -> None:
        """Factorize the matrix, or raise `StepFailure`. MUMPS gets more room while that helps."""
        failed = self._broken or self.petsc.getConvergedReason() < 0
        if (definite := self._looks_definite()) != self._definite or failed:
            self._configure(definite)  # MUMPS cannot refactorize after a failure
        while True:
            self._stats.factorizations += 1
            self._fresh = self._broken = True
            self.petsc.setOperators(self.matrix)  # or the work would wait for the next solve
            with self._options.applied():
                self.petsc.setUp()
            if not self._comm.any(self.petsc.getPC().getFailedReason() > 0):
                self._broken = False
                return
            if (code := self._mumps_error()) not in _OUT_OF_ROOM or self._room >= _MOST_ROOM:
                raise self._set_up_failure(code)
            self._room = max(4 * self._room, _FIRST_ROOM)
            self._configure(definite)

    def solve(self, right: PETSc.Vec, solution: PETSc.Vec, rtol: float | None = None) -> None:
        """Solve, from the guess in ``solution`` if `iterative`, or raise `StepFailure`."""
        ksp, iterative = self.petsc, self.iterative
        ksp.setInitialGuessNonzero(iterative)
        ksp.setTolerances(rtol=rtol or self._own_rtol)
        try:
            if self._fresh:
                with self._options.applied():
                    ksp.solve(right, solution)
            else:
                ksp.solve(right, solution)
        finally:
            ksp.setTolerances(rtol=self._own_rtol)
            ksp.setInitialGuessNonzero(False)
        self.count(0, ksp.getIterationNumber())
        if ksp.getConvergedReason() < 0:
            raise StepFailure(self.failure())
        if not solution.norm(PETSc.NormType.N1) < np.inf:
            raise StepFailure("the solution holds NaN or infinity")
        if self._fresh and not iterative:
            self._check_direct_solve(right, solution)
        self._fresh = False

    def count(self, solves: int, iterations: int) -> None:
        """Add to the counters."""
        self._stats.solves += solves
        self._stats.linear_iterations += iterations * self.iterative

    def failure(self) -> str:
        """Say why the last solve failed."""
        reason = reason_name(PETSc.KSP.ConvergedReason, self.petsc.getConvergedReason())
        return f"PETSc's linear solver did not converge ({reason})"

    def _mumps_error(self) -> int | None:
        pc = self.petsc.getPC()
        if pc.getType() in DIRECT and pc.getFactorSolverType() == "mumps":
            return pc.getFactorMatrix().getMumpsInfog(1)
        return None

    def _set_up_failure(self, code: int | None) -> StepFailure:
        if code in _OUT_OF_ROOM:
            return StepFailure(
                f"MUMPS ran out of workspace (error {code}) with {self._room}% extra"
            )
        if code in _OUT_OF_MEMORY:
            return StepFailure(
                f"MUMPS ran out of memory (error {code}); use more ranks, or an iterative solver"
            )
        if code is not None and code not in _SINGULAR:
            return StepFailure(f"MUMPS failed with its error INFOG(1) = {code}")
        kind = self.petsc.getPC().getType()
        if kind in DIRECT:
            return SingularMatrix()
        return StepFailure(f"pc_type {kind} could not be set up, as with a singular matrix")

    def _check_direct_solve(self, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """PETSc takes ``preonly`` on trust, even with a preconditioner that is not exact."""
        residual, largest = self._work[0], PETSc.NormType.INFINITY
        self.matrix.mult(solution, residual)
        residual.axpy(-1.0, right)
        norm = self.matrix.norm(largest)
        scale = norm * solution.norm(largest) + right.norm(largest)
        if residual.norm(largest) > 1e-8 * scale + _UNDERFLOW * (1 + norm):
            raise StepFailure(
                f"ksp_type preonly with pc_type {self.petsc.getPC().getType()} did not solve the "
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
        self._definite, self._fresh, self._broken = definite, True, True
        options = self._options
        defaults = default_options(
            self._space, options.given, definite=definite, lasting=self._lasting
        )
        defaults |= {"ksp_rtol": self._rtol, "mat_mumps_icntl_14": self._room}
        others = {
            key: value for key, value in options.defaults.items() if key not in self._defaults
        }
        options.defaults, self._defaults = others | defaults, set(defaults)
        self.petsc.getPC().setType("none")  # drops the factors of the earlier choice
        options.configure(self.petsc)
        self.petsc.setConvergedReason(PETSc.KSP.ConvergedReason.ITERATING)
        self._own_rtol, self._broken = self.petsc.getTolerances()[0], False
