"""A PETSc KSP that sets itself up, and says truly why it fails."""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.errors import StepFailure, log
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.product import ProductSpace
from epde_pde.fem.la import matrices
from epde_pde.fem.la.defaults import Defaults, Work
from epde_pde.fem.la.fields import DIRECT, BlockPreconditioner, FieldAdvice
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
_LEAST_PROGRESS = 10.0  # a solver has stalled if the second half of its iterations gains less
_DIAGONAL_DRIFT = 1.5  # beyond this change of an entry, multigrid's interpolation is made anew


class SingularMatrix(StepFailure):
    """A factorization has met a zero pivot."""

    def __init__(self, cause: str = "a zero pivot") -> None:
        super().__init__(
            f"the matrix is singular ({cause}); see that each field has an equation, and the "
            "boundary conditions that it needs"
        )


class Ksp:
    """Solves with ``matrix`` to ``rtol``. Call `set_up` whenever that has new values.

    A default solver suits the ``work`` ahead. If it is iterative and stalls, another takes over.
    ``shell`` is the preconditioner if the options ask for a Python one. `fields` advises it.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        space: ProductSpace,
        options: Options,
        comm: MpiCommunicator,
        stats: Stats,
        *,
        rtol: float,
        work: Work,
        shell: Any = None,
        blocks: BlockPreconditioner | None = None,
    ) -> None:
        self.matrix, self._options, self.comm, self.stats = matrix, options, comm, stats
        self._rtol, self._space, self._shell = rtol, space, shell
        self.fields = FieldAdvice(space, options.given, comm, blocks)
        self._chooser = Defaults(space, options.given, work, self.fields.blocks)
        self._work = comm.own(matrix.createVecRight())
        self.petsc = comm.own(PETSc.KSP().create(matrix.comm))
        self.petsc.setOperators(matrix)
        self.petsc.setConvergenceHistory(10_000, reset=True)
        self._room = int(options.given.pop("mat_mumps_icntl_14", _FIRST_ROOM))
        self._defaults: set[str] = set()
        self._broken = False  # whether an exception or a failure has cut a set-up short
        self._diagonal: Array | None = None  # from which multigrid was made
        self._configure(definite=False)

    def companion(self, matrix: PETSc.Mat, shell: Any) -> Ksp:
        """Return a solver for another ``matrix``: LU if this one is direct, else by ``shell``."""
        iterative = {"ksp_type": "fgmres", "pc_type": "python", "ksp_gmres_restart": 60}
        options = Options({"pc_type": "lu"} if self.direct else iterative, None)
        return _Unsymmetric(
            matrix, self._space, options, self.comm, self.stats, rtol=self._own_rtol,
            work=self._chooser.work, shell=None if self.direct else shell,
        )  # fmt: skip

    def expect(self, work: Work) -> None:
        """Let the next `set_up` choose for this ``work``."""
        if work != self._chooser.work:
            self._chooser.work, self._broken = work, True

    @property
    def dim(self) -> int:
        """The dimension of the mesh."""
        return self._space.largest.mesh.topology.dim

    @property
    def iterative(self) -> bool:
        """Whether a first guess saves work."""
        return self.petsc.getType() != "preonly"

    @property
    def direct(self) -> bool:
        """Whether a solve is a substitution in exact factors."""
        return not self.iterative and (self.has_blocks or self.petsc.getPC().getType() in DIRECT)

    @property
    def has_blocks(self) -> bool:
        """Whether the preconditioner in use is the `BlockPreconditioner`."""
        return self.fields.blocks is not None and self.petsc.getPC().getType() == "python"

    def rough_rtol(self, rtol: float) -> float:
        """Return the tolerance for a solution that may err by ``rtol``."""
        blocks = self.fields.blocks
        return blocks.rough_rtol(rtol) if blocks and self.has_blocks else rtol

    def set_up(self) -> None:
        """Factorize the matrix, or raise `StepFailure`. MUMPS gets more room while that helps."""
        failed = self._broken or self.petsc.getConvergedReason() < 0
        failed |= self._chooser.retries_multigrid()
        if (definite := self._looks_definite()) != self._definite or failed or self._outdated():
            self._configure(definite)  # MUMPS cannot refactorize after a failure
        self._factorize()

    def _factorize(self) -> None:
        while True:
            log.debug("Setting up %s with %s", self.petsc.getType(), self.petsc.getPC().getType())
            self.stats.factorizations += 1
            self._fresh = self._broken = True
            if self._diagonal is None and self.iterative:
                self._diagonal = self._magnitudes_of_diagonal()
            self.petsc.setOperators(self.matrix)  # or the work would wait for the next solve
            with self._options.applied(), self._options.blamed():
                self.petsc.setUp()
                self.fields.advise_within(self.petsc.getPC())
            if not self.comm.any(self.petsc.getPC().getFailedReason() > 0):
                self._broken = False
                return
            if self._steps_down() or self._turns_to_pivoting():
                continue
            if (code := self._mumps_error()) not in _OUT_OF_ROOM or self._room >= _MOST_ROOM:
                raise self._set_up_failure(code)
            self._room = max(4 * self._room, _FIRST_ROOM)
            self._configure(self._definite)

    def solve(self, right: PETSc.Vec, solution: PETSc.Vec, rtol: float | None = None) -> None:
        """Solve, from the guess in ``solution`` if `iterative`, or raise `StepFailure`."""
        while True:
            try:
                return self._solve(right, solution, rtol)
            except StepFailure:
                if not right.norm() < np.inf or not self.tries_again():
                    raise
                solution.zeroEntries()

    def tries_again(self) -> bool:
        """Give a default solver that has failed more time, or replace it, if we can."""
        if self._turns_to_pivoting():
            self._factorize()
            return True
        if not self._replaceable:
            return False
        ksp, residuals = self.petsc, self.petsc.getConvergenceHistory()
        cut_short = ksp.getIterationNumber() >= ksp.max_it and len(residuals) > 1
        if cut_short and residuals[-1] < residuals[len(residuals) // 2] / _LEAST_PROGRESS:
            self._chooser.patience *= 4
            ksp.setTolerances(max_it=self._chooser.patience)
            self._options.defaults["ksp_max_it"] = self._chooser.patience
        elif self._steps_down():
            self._factorize()
        return True

    def _solve(self, right: PETSc.Vec, solution: PETSc.Vec, rtol: float | None) -> None:
        ksp, iterative = self.petsc, self.iterative
        ksp.setInitialGuessNonzero(iterative and solution.norm() > 0)  # a guess costs an iteration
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
        if self.has_false_convergence(right, solution, rtol):
            raise StepFailure(self.failure())
        self._fresh = False

    def has_false_convergence(
        self, right: PETSc.Vec, solution: PETSc.Vec, rtol: float | None = None
    ) -> bool:
        """GMRES measures through its preconditioner, and an unstable one can make it stop early."""
        share = 1e4 * max(rtol or self._own_rtol, 1e-9)
        watched = (self._replaceable or self.fields.splits) and self.iterative
        if (
            self._definite
            or not watched
            or (share > 10 and (self.has_blocks or self.fields.splits))
        ):
            return False
        self.matrix.mult(solution, residual := self._work)
        residual.axpy(-1.0, right)
        allowed = share * right.norm() + _UNDERFLOW
        if self.fields.splits and residual.norm() > allowed:  # nothing can take over, so be sure
            size = self.matrix.norm(PETSc.NormType.INFINITY) * solution.norm()
            allowed += 10 * (rtol or self._own_rtol) * size
        return residual.norm() > allowed

    def count(self, solves: int, iterations: int) -> None:
        """Add to the counters."""
        self.stats.solves += solves
        self.stats.linear_iterations += iterations * self.iterative

    def failure(self) -> str:
        """Say why the last solve failed."""
        if self.petsc.getConvergedReason() > 0:
            return "PETSc's linear solver stopped at a wrong solution, misled by its preconditioner"
        reason = reason_name(PETSc.KSP.ConvergedReason, self.petsc.getConvergedReason())
        return f"PETSc's linear solver did not converge ({reason})"

    @property
    def _replaceable(self) -> bool:
        return (self.iterative or self.has_blocks) and self._chooser.has_stand_in

    def _steps_down(self) -> bool:
        if replaceable := self._replaceable:
            log.info("pc_type %s has stalled, and gives way", self.petsc.getPC().getType())
            self._chooser.give_way()
            self._configure(self._definite)
        return replaceable

    @property
    def _may_need_pivoting(self) -> bool:
        """Whether these are LU factors without pivoting, which were not the user's choice."""
        chosen = "pc_factor_mat_solver_type" in self._options.given
        settled = chosen or self._definite or self._chooser.needs_pivoting or not self.direct
        return not settled and self.petsc.getPC().getFactorSolverType() == "petsc"

    def _turns_to_pivoting(self) -> bool:
        if turns := self._may_need_pivoting:
            log.info("LU without pivoting has failed, and gives way")
            self._chooser.needs_pivoting = True
            self._configure(self._definite)
        return turns

    def _outdated(self) -> bool:
        """Say whether the step has changed too much for the interpolation that GAMG keeps."""
        chosen = "pc_gamg_reuse_interpolation" in self._options.given
        multigrid = self.petsc.getPC().getType() == "gamg" or self.fields.splits
        if chosen or self._diagonal is None or not multigrid:
            return False
        old, new = self._diagonal, self._magnitudes_of_diagonal()
        return self.comm.any((np.maximum(old, new) > _DIAGONAL_DRIFT * np.minimum(old, new)).any())

    def _magnitudes_of_diagonal(self) -> Array:
        self.matrix.getDiagonal(self._work)
        return np.abs(self._work.array_r)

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
        residual, largest = self._work, PETSc.NormType.INFINITY
        self.matrix.mult(solution, residual)
        residual.axpy(-1.0, right)
        norm = self.matrix.norm(largest)
        scale = norm * solution.norm(largest) + right.norm(largest)
        backward_error = 1e-14 if self._may_need_pivoting or self._replaceable else 1e-8
        if residual.norm(largest) > backward_error * scale + _UNDERFLOW * (1 + norm):
            raise StepFailure(
                f"ksp_type preonly with pc_type {self.petsc.getPC().getType()} did not solve the "
                'system; set petsc_options={"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}'
            )

    def _looks_definite(self) -> bool:
        """Say whether the matrix is symmetric, with a positive diagonal, on a single field."""
        return not self._space.is_mixed and matrices.is_symmetric(self.matrix)

    def _configure(self, definite: bool) -> None:
        self._definite, self._fresh, self._broken = definite, True, True
        options, defaults, self._diagonal = self._options, self._chooser.options(definite), None
        defaults |= {"ksp_rtol": self._rtol, "mat_mumps_icntl_14": self._room}
        others = {
            key: value for key, value in options.defaults.items() if key not in self._defaults
        }
        options.defaults, self._defaults = others | defaults, set(defaults)
        self.petsc.getPC().setType("none")  # drops the factors of the earlier choice
        options.configure(self.petsc)
        if self._shell:
            self.petsc.getPC().setPythonContext(self._shell)
        else:
            self.fields.advise(self.petsc.getPC())
        self.petsc.setConvergedReason(PETSc.KSP.ConvergedReason.ITERATING)
        self._own_rtol, self._broken = self.petsc.getTolerances()[0], False


class _Unsymmetric(Ksp):
    def _looks_definite(self) -> bool:
        return False
