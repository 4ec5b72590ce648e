"""A step of a nonlinear problem, by PETSc's SNES."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.backend.parallel import MpiCommunicator
from epde_pde.fem.backend.spaces import owned_count, set_owned
from epde_pde.fem.forms.changes import ChangeDetector, inputs
from epde_pde.fem.forms.data import MovingData
from epde_pde.fem.forms.residual import Residual
from epde_pde.fem.solvers.assembly import Assembler
from epde_pde.fem.solvers.convergence import Convergence, Verdict
from epde_pde.fem.solvers.linear_solver import LinearSolver
from epde_pde.fem.solvers.options import Options, reason_name
from epde_pde.stepping.problem import Index, State, Stats, StepEquation, Vectors

_Reason = PETSc.SNES.ConvergedReason
_REASONS = {Verdict.DONE: _Reason.CONVERGED_SNORM_RELATIVE, Verdict.LOST: _Reason.DIVERGED_DTOL}
_GAIN_DRIFT = 0.1  # a Jacobian is kept while the gains stay this close to its own


class NonlinearStep:
    """Solves F(base + δ, (δ + offset_i) / g_i) = 0.

    Full steps with a kept Jacobian come first. If they fail, Newton's method starts again from
    the last solution, with fresh Jacobians and a line search.
    """

    def __init__(
        self,
        residual: Residual,
        indices: Sequence[Index],
        data: MovingData,
        new_solver: Callable[[PETSc.Mat], LinearSolver],
        comm: MpiCommunicator,
        stats: Stats,
        jit_options: Any,
        options: Options,
        convergence: Convergence,
    ) -> None:
        self._unknowns, self._indices, self._data = residual.unknowns, indices, data
        self._stats, self._options, self._convergence = stats, options, convergence
        V = residual.u.function_space
        self._owned = owned_count(V)
        self._assembler = assembler = Assembler(residual, residual.form, comm, jit_options)
        watched = [each for J in assembler.jacobians for each in inputs(J, V.mesh, self._unknowns)]
        self._changes = ChangeDetector([watched], comm)
        self._solver = new_solver(matrix := assembler.new_matrix())
        # The kept Jacobian: the weights 1 / g_i in it, and the fields at which it was taken.
        self._kept: tuple[Array, Array] | None = None
        self._assembled = self._data_move = False

        self._change = comm.own(matrix.createVecRight())
        self._scratch = comm.own(matrix.createVecRight())
        if PETSc.Sys.getVersion() < (3, 24, 0):
            options.defaults["snes_linesearch_maxstep"] = 1e300  # it is an absolute length
        self._quick, self._careful = (self._new_snes(comm, search) for search in ("none", "bt"))

    def solve(self, equation: StepEquation) -> Array:
        """Return δ, or raise `StepFailure`."""
        self._data.move_to(float(equation.times[0]))
        self._equation = equation
        self._weights = np.array([1.0, *(1 / gain[0] for gain in equation.gains)])
        u = self._unknowns[0].x.array
        before = u.copy()
        try:
            self._review_kept_jacobian()
            if self._ours:
                with suppress(StepFailure):
                    return self._run(equation.guess()[0], careful=False)
            return self._run(self._convergence.norm.last_values - equation.base[0], careful=True)
        finally:
            u[:] = before  # the user sees only accepted steps

    def _new_snes(self, comm: MpiCommunicator, line_search: str) -> PETSc.SNES:
        snes = comm.own(PETSc.SNES().create(self._change.comm))
        snes.setKSP(self._solver.ksp)
        this = weakref.proxy(self)  # PETSc must not keep us alive
        snes.setFunction(lambda *a: this._residual(*a), self._scratch)
        snes.setJacobian(lambda *a: this._jacobian(*a), self._solver.matrix)
        self._options.defaults["snes_linesearch_type"] = line_search
        self._options.configure(snes)
        # Another kind of SNES may not expose its update, so PETSc's own tests must judge it.
        self._ours = snes.getType() == "newtonls"
        if self._ours:
            snes.setConvergenceTest(lambda *a: this._judge(*a))
        return snes

    def state(self) -> State:
        """Return the kept Jacobian's point, so that a resumed run repeats the same iterations."""
        kept = None if self._data_move else self._kept
        weights, fields = kept or (np.zeros(0), np.zeros((0, self._owned)))
        return {"weights": weights, "fields": Vectors(fields, slice(None))}

    def restore(self, state: State) -> None:
        self._kept = (state["weights"], state["fields"]) if len(state.get("weights", ())) else None
        self._assembled = False

    def _review_kept_jacobian(self) -> None:
        self._data_move = self._changes.changed(self._data.user_turns)[0] and self._assembled
        if self._data_move or (
            self._kept and np.abs(self._weights / self._kept[0] - 1).max() > _GAIN_DRIFT
        ):
            self._kept = None
        if self._kept and not self._assembled:
            for function, values in zip(self._unknowns, self._kept[1], strict=True):
                set_owned(function, values)
            self._assemble(self._kept[0])

    def _run(self, guess: Array, careful: bool) -> Array:
        snes, boundary = self._careful if careful else self._quick, self._data.boundary
        known = boundary.values - self._equation.base[0, boundary.dofs]
        self._change.array_w[:] = guess
        self._change.array_w[boundary.dofs] = known
        self._cause = ""
        self._convergence.begin(careful)
        with self._options.applied():
            snes.solve(None, self._change)
        iterations, reason = snes.getIterationNumber(), snes.getConvergedReason()
        self._stats.solves += iterations
        self._stats.linear_iterations += snes.getLinearSolveIterations() * self._solver.iterative

        # At the level of rounding no line search can make the residual fall.
        if reason == _Reason.DIVERGED_LINE_SEARCH and self._ours:
            self._change.array_w[:] = self._iterate
            if self._convergence.negligible(self._value(), snes.getSolutionUpdate().array_r):
                reason = _Reason.CONVERGED_SNORM_RELATIVE
        if reason < 0 or self._convergence.worn:
            self._kept = None
        if reason < 0:
            failure = f"PETSc's SNES did not converge ({reason_name(_Reason, reason)})"
            if self._solver.ksp.getConvergedReason() < 0:
                self._cause = self._cause or self._solver.failure()
            raise StepFailure(f"{failure}: {self._cause}" if self._cause else failure)
        change = self._change.array_r.copy()
        change[boundary.dofs] = known
        return change[None]

    def _value(self) -> Array:
        return self._equation.base[0] + self._change.array_r

    def _set_unknowns(self, change: Array) -> None:
        u, *derivatives = self._unknowns
        set_owned(u, self._equation.base[0] + change)
        terms = zip(
            derivatives, self._indices, self._equation.offsets, self._weights[1:], strict=True
        )
        for derivative, index, offset, weight in terms:
            excess = change[index] if offset is None else change[index] + offset[0]
            set_owned(derivative, weight * excess, index)

    def _residual(self, snes: PETSc.SNES, change: PETSc.Vec, result: PETSc.Vec) -> None:
        self._set_unknowns(change.array_r)
        result.array_w[:] = self._assembler.vector()
        result.array_w[self._data.boundary.dofs] = 0
        self._stats.residuals += 1

    def _jacobian(self, snes: PETSc.SNES, change: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._fresh = self._convergence.careful or self._kept is None
        if self._fresh:
            self._set_unknowns(change.array_r)
            self._kept = self._weights, np.array([w.x.array[: self._owned] for w in self._unknowns])
            try:
                self._assemble(self._weights)
            except StepFailure as failure:  # PETSc meets the NaN too, and stops in its own way
                self._cause = str(failure)

    def _assemble(self, weights: Array) -> None:
        self._assembler.matrix(self._solver.matrix, weights)
        self._stats.jacobians += 1
        self._assembled = True
        self._solver.changed(self._data.boundary.dofs)

    def _judge(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        self._iterate = self._change.array_r.copy()
        residual = norms[2]
        if iteration == 0:
            rtol, atol = (float(self._options.given.get(f"snes_{r}tol", 0)) for r in "ra")
            self._enough = max(rtol * residual, atol)
        if not residual < math.inf:
            self._cause = "the form gave NaN or infinity"
            return _Reason.DIVERGED_DTOL
        if residual <= self._enough:
            return _Reason.CONVERGED_FNORM_ABS
        if iteration == 0:
            return _Reason.ITERATING
        update = snes.getSolutionUpdate().array_r
        verdict = self._convergence.judge(self._value(), update, self._fresh)
        if verdict is Verdict.STALE:
            self._kept = None
        return _REASONS.get(verdict, _Reason.ITERATING)
