"""Newton's method within bounds, by PETSc's active-set solver for variational inequalities."""

from __future__ import annotations

from collections import Counter
from typing import Any
from weakref import proxy
from zlib import crc32

import numpy as np
from petsc4py import PETSc

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.solvers.snes import Snes
from epde_pde.stepping.convergence import Verdict
from epde_pde.stepping.problem import GUESS_ROUNDING, StepEquation

KIND = "vinewtonrsls"
# An iteration frees one layer of dofs, so a step that cannot be shortened may need many.
_MOST_ITERATIONS = {True: 50, False: 2000}
_MOST_VISITS = 3  # to one set of active dofs; more show that full steps go round in a cycle


class BoundedSnes(Snes):
    """Solves F = 0 between the bounds; on them, F may push outward.

    PETSc chooses the active dofs, and projects. Its linear solves come back to our solver, which
    holds those dofs like Dirichlet ones. So its defaults, and the error estimate, know of them.
    """

    def _run(self, equation: StepEquation, guess: Array, fresh: bool, damped: bool) -> Array:
        self._equation, self._signs = equation, self._single.orientation()
        self._base = base = equation.base[0, : len(guess)]
        snes = self._damped if damped else self._full
        bounds = self._single.setup.data.bounds
        rounding = GUESS_ROUNDING * (np.abs(base) + np.abs(guess))
        for vector, bound in zip(self._limits, (bounds.low, bounds.high), strict=True):
            # A dof that rests on a bound must not pass for free because its guess was rounded.
            guess = np.where(np.abs(base + guess - bound) <= rounding, bound - base, guess)
            scaled = (bound - base) / self._solver.columns
            vector.array_w[:] = np.clip(scaled, PETSc.NINFINITY, PETSc.INFINITY)
        snes.setVariableBounds(*self._limits)
        if "snes_max_it" not in self._options.given:
            snes.setTolerances(max_it=_MOST_ITERATIONS[equation.step.can_shorten])
        self._running, self._visits = snes, Counter[int]()
        change = super()._run(equation, guess, fresh, damped)
        return np.clip(change, bounds.low - base, bounds.high - base)

    def reset(self) -> None:
        self._options.defaults |= {"snes_type": KIND, "snes_vi_zero_tolerance": 0.0}
        super().reset()
        self._limits = [self._own(self._solver.matrix.createVecRight()) for _ in range(2)]

    def apply(self, pc: PETSc.PC, right: PETSc.Vec, result: PETSc.Vec) -> None:
        """Solve for the inactive dofs, as the preconditioner of PETSc's own linear solver."""
        solver, chosen = self._solver, self._running.getVIInactiveSet()
        inactive = chosen.getIndices() - self._unknown.getOwnershipRange()[0]
        chosen.destroy()
        active, whole = np.ones(len(self._signs), bool), np.zeros(len(self._signs))
        active[inactive], whole[inactive] = False, right.array_r
        try:
            if self._is_new(active) or self._renewal_is_due:
                solver.active, self._fresh = np.flatnonzero(active), True
                self._single.renew_jacobian(solver.columns * self._unknown.array_r, False)
            update = solver.solve(whole / (self._signs * solver.rows)) / solver.columns
        except StepFailure as failure:  # an exception must not pass through PETSc
            self._cause, update = str(failure), 0 * whole
        result.array_w[:] = update[inactive]

    def _configure(self, snes: PETSc.SNES) -> None:
        self._options.configure(snes)  # first, or our options would reach its linear solver
        snes.setKSP(ksp := self._own(PETSc.KSP().create(snes.comm)))
        ksp.setType("preonly")
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Delegate(proxy(self)))

    def _takes_newton_steps(self, snes: PETSc.SNES) -> bool:
        if snes.getType() != KIND:
            raise ValueError(f"bounds need snes_type {KIND}; leave it out of petsc_options.")
        return True

    def _count(self, snes: PETSc.SNES) -> None:
        self._solver.ksp.count(snes.getIterationNumber(), 0)

    def _has_false_convergence(self, snes: PETSc.SNES) -> bool:
        return False  # our solver has seen to that

    def _residual(self, snes: PETSc.SNES, unknown: PETSc.Vec, result: PETSc.Vec) -> None:
        super()._residual(snes, unknown, result)
        result.array_w[:] = self._signs * result.array_r

    def _jacobian(self, snes: PETSc.SNES, unknown: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        """Only once the active dofs are known is a new Jacobian worth a factorization."""
        later = snes.getIterationNumber() > 0
        self._renewal_is_due = later and (self._stale or self.test.damped)
        self._fresh &= not later

    def _verdict(self, snes: PETSc.SNES, latest: Array, update: Array) -> Verdict:
        x, push = self._unknown.array_r, snes.getFunction()[0].array_r
        low, high = (limit.array_r for limit in self._limits)
        # As in PETSc's choice, a dof that rests on a bound with no push is inactive.
        if self._is_new(active := ((x <= low) & (push > 0)) | ((x >= high) & (push < 0))):
            self._visits[key := crc32(active.tobytes())] += 1
            if not (self.test.damped or self._comm.any(self._visits[key] <= _MOST_VISITS)):
                return Verdict.LOST
            # Other active dofs make another equation, so the rate so far says nothing.
            self.test.begin(self._equation, self.test.damped)
            done = self._fresh and self.test.measure(latest[None])(update) < 1
            verdict = Verdict.DONE if done else Verdict.STALE
        else:
            verdict = super()._verdict(snes, latest, update)
        if verdict is Verdict.DONE and self._creeps(update[: len(x)] / self._solver.columns, push):
            self.test.begin(self._equation, self.test.damped)
            return Verdict.STALE
        return verdict

    def _creeps(self, step: Array, push: Array) -> bool:
        """Say whether a dof leaves a bound by tiny steps, as under the barrier of a logarithm."""
        x, (low, high) = self._unknown.array_r, (limit.array_r for limit in self._limits)
        gap = np.where(step > 0, x - low, high - x)
        floor = 1e-15 * (np.abs(self._base / self._solver.columns) + np.abs(x))
        pushed_on = (push * self._right.array_r > 0) & (
            np.abs(push) > np.abs(self._right.array_r) / 4
        )
        return self._comm.any((pushed_on & (np.abs(step) > np.maximum(gap / 2, floor))).any())

    def _is_new(self, active: Array) -> bool:
        return self._comm.any(not np.array_equal(np.flatnonzero(active), self._solver.active))


class _Delegate:
    """PETSc must not keep the solver alive, nor find more in it than `apply`."""

    def __init__(self, solver: BoundedSnes) -> None:
        self._solver = solver

    def apply(self, *arguments: Any) -> None:
        self._solver.apply(*arguments)
