"""PETSc's SNES in place of our iterations, for a user who gives it options."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any
from weakref import proxy

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.la.linear_solver import NOT_FINITE
from epde_pde.fem.la.options import reason_name
from epde_pde.fem.solvers.nonlinear_step import NonlinearStep
from epde_pde.stepping.convergence import Verdict
from epde_pde.stepping.newton import Equations, Newton
from epde_pde.stepping.problem import StepEquation

_Reason = PETSc.SNES.ConvergedReason
_REASONS = {Verdict.DONE: _Reason.CONVERGED_SNORM_RELATIVE, Verdict.LOST: _Reason.DIVERGED_DTOL}


class Snes(Newton):
    """Solves a ``single`` stage in its solver's scaled unknowns, by our test of convergence."""

    def __init__(self, single: NonlinearStep, affordable: int) -> None:
        super().__init__(affordable)
        self._single, self._solver, self._comm = single, single.solver, single.setup.comm
        self._options = options = single.setup.options
        if PETSc.Sys.getVersion() < (3, 24, 0):
            options.defaults["snes_linesearch_maxstep"] = 1e300  # it is an absolute length
        self._parts: list[PETSc.Object] = []
        self._iterate: Array = np.zeros(0)
        self._raised: list[BaseException] = []  # by a callback, on its way through PETSc
        self.reset()
        # Another kind of SNES may not expose its update, so PETSc's own tests must judge it.
        self._solver.may_be_scaled &= self.is_newton

    def solve(self, equations: Equations, equation: StepEquation, guess: Array) -> Array:
        if self.is_newton:
            return super().solve(equations, equation, guess)
        equations.has_jacobian()  # which notes the data that have changed
        return self.damped(equations, equation, equations.cautious_guess(equation))

    def iterate(
        self, equations: Equations, equation: StepEquation, change: Array, fresh: bool
    ) -> Array:
        if fresh:
            equations.linearize(change)
        self._problem = proxy(equations)
        return self._solved(equation, change, fresh, damped=False)

    def damped(self, equations: Equations, equation: StepEquation, change: Array) -> Array:
        equations.linearize(change)
        self._problem = proxy(equations)
        return self._solved(equation, change, fresh=True, damped=True)

    def reset(self) -> None:
        """Make PETSc's objects anew. An exception in a callback leaves their vectors locked."""
        old, self._parts = self._parts, []
        self._unknown, self._right = (
            self._own(self._solver.matrix.createVecRight()) for _ in range(2)
        )
        self._full = self._new_snes("none")
        self._damped = self._new_snes("bt")
        for part in reversed(old):
            if isinstance(part, PETSc.SNES):  # it would reset our KSP as it goes
                part.setKSP(spare := PETSc.KSP().create(part.comm))
                spare.destroy()
            self._comm.disown(part)

    def _solved(self, equation: StepEquation, guess: Array, fresh: bool, damped: bool) -> Array:
        """SNES sees only the dofs."""
        dofs = self._unknown.getLocalSize()
        return self._single.completed(self._run(equation, guess[0, :dofs], fresh, damped))[None]

    def _run(self, equation: StepEquation, guess: Array, fresh: bool, damped: bool) -> Array:
        """Return δ, or raise `StepFailure`. A ``fresh`` Jacobian is that of ``guess``."""
        snes, solver, test = self._damped if damped else self._full, self._solver, self.test
        self._unknown.array_w[:] = guess / solver.columns
        self._cause, self._fresh, self._stale = "", fresh, False
        test.begin(equation, damped)
        try:
            with self._options.applied():
                snes.solve(None, self._unknown)
        except PETSc.Error as error:
            raise (self._raised.pop() if self._raised else error.__cause__ or error) from None
        self._count(snes)

        reason = snes.getConvergedReason()
        if reason >= 0 and not self._cause:
            if damped and self.is_newton and reason == _REASONS[Verdict.DONE]:
                return self._uncut  # a cut that is nothing to u may be all of its velocity
            return solver.columns * self._unknown.array_r
        ksp_failed = solver.ksp.petsc.getConvergedReason() < 0
        if not self._cause and (ksp_failed or self._has_false_convergence(snes)):
            self._cause = solver.ksp.failure()
            if solver.ksp.tries_again():
                return self._run(equation, guess, fresh=False, damped=damped)
        # At the level of rounding no line search can make the residual fall.
        if reason == _Reason.DIVERGED_LINE_SEARCH and self.is_newton and self._fresh:
            change = self._iterate
            update = solver.solve(-self._single.residual(change))
            test.measure(self._single.completed(change)[None])
            whole = self._single.linearized(update)
            if test.negligible(whole) and self._holds(change + update, whole):
                return change + update
        failure = f"PETSc's SNES did not converge ({reason_name(_Reason, reason)})"
        raise StepFailure(f"{failure}: {self._cause}" if self._cause else failure)

    def _count(self, snes: PETSc.SNES) -> None:
        self._solver.ksp.count(snes.getIterationNumber(), snes.getLinearSolveIterations())

    def _has_false_convergence(self, snes: PETSc.SNES) -> bool:
        update = snes.getSolutionUpdate()
        return self.is_newton and self._solver.ksp.has_false_convergence(self._right, update)

    def _holds(self, change: Array, update: Array) -> bool:
        self._single.residual(change := self._single.completed(change))
        return self.test.jacobian_holds(change[None], update[None], self._single.jacobian_holds)

    def _own(self, part: PETSc.Object) -> PETSc.Object:
        self._parts.append(self._comm.own(part))
        return part

    def _new_snes(self, line_search: str) -> PETSc.SNES:
        matrix, options = self._solver.matrix, self._options
        snes = self._own(PETSc.SNES().create(matrix.comm))
        snes.setFunction(self._callback(self._residual), self._own(matrix.createVecRight()))
        snes.setJacobian(self._callback(self._jacobian), matrix)
        options.defaults["snes_linesearch_type"] = line_search
        self._configure(snes)
        self.is_newton = self._takes_newton_steps(snes)
        if self.is_newton:
            snes.setTolerances(stol=0.0)  # with it, a failed line search may pass for convergence
            snes.setConvergenceTest(self._callback(self._judge))
        return snes

    def _callback(self, method: Any) -> Callable[..., Any]:
        """Wrap a bound ``method`` for PETSc, which must not keep us alive.

        petsc4py loses an exception if the garbage collector runs while PETSc unwinds, so keep it.
        """
        this, function = proxy(self), method.__func__

        def call(*arguments: Any) -> Any:
            try:
                return function(this, *arguments)
            except BaseException as error:
                this._raised[:] = [error]
                raise

        return call

    def _configure(self, snes: PETSc.SNES) -> None:
        snes.setKSP(self._solver.ksp.petsc)
        self._options.configure(snes)

    def _takes_newton_steps(self, snes: PETSc.SNES) -> bool:
        return snes.getType() == "newtonls"

    def _residual(self, snes: PETSc.SNES, unknown: PETSc.Vec, result: PETSc.Vec) -> None:
        solver = self._solver
        result.array_w[:] = solver.rows * self._single.residual(solver.columns * unknown.array_r)
        result.array_w[np.setdiff1d(solver.held, solver.active, assume_unique=True)] = 0

    def _jacobian(self, snes: PETSc.SNES, unknown: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        if snes.getIterationNumber() == 0:
            return
        self._fresh = self._stale or self.test.damped
        if self._fresh:
            try:
                self._single.renew_jacobian(self._solver.columns * unknown.array_r, rescale=False)
            except StepFailure as failure:  # an exception must not pass through PETSc
                self._cause = str(failure)
                self._solver.make_harmless()

    def _judge(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        solver, residual = self._solver, norms[2]
        latest = solver.columns * self._unknown.array_r
        before, self._iterate = self._iterate if iteration else latest, latest
        if not residual < math.inf:
            self._cause = self._cause or NOT_FINITE
        if self._cause or (iteration and self._has_false_convergence(snes)):
            return _Reason.DIVERGED_DTOL
        rtol, atol = (float(self._options.given.get(f"snes_{kind}tol", 0)) for kind in "ra")
        if (rtol or atol) and solver.may_be_scaled:  # the user's tolerances are on F itself
            unscaled = snes.getFunction()[0].array_r / solver.rows
            residual = math.sqrt(self._comm.sum(np.array([unscaled @ unscaled]))[0])
        if iteration == 0:
            self._enough = max(rtol * residual, atol)
        if residual <= self._enough:
            return _Reason.CONVERGED_FNORM_ABS
        if iteration:
            update = -solver.columns * snes.getSolutionUpdate().array_r
            self._uncut = before + update
            whole = self._single.completed(latest), self._single.linearized(update)
            verdict = self._verdict(snes, *whole)
            self._stale = verdict is Verdict.STALE
            if verdict in _REASONS:
                return _REASONS[verdict]
        snes.getFunction()[0].copy(self._right)
        return _Reason.ITERATING

    def _verdict(self, snes: PETSc.SNES, latest: Array, update: Array) -> Verdict:
        probe = self._single.jacobian_holds
        return self.test.judge(latest[None], update[None], self._fresh, self._problem, probe)
