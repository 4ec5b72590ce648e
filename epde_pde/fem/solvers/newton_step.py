"""A step on a mesh that takes Newton's method: a nonlinear one, or one with several stages."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.la.linear_solver import NOT_FINITE
from epde_pde.fem.la.stages import StageSolver
from epde_pde.fem.solvers.bounded import BoundedSnes
from epde_pde.fem.solvers.nonlinear_step import NonlinearStep
from epde_pde.fem.solvers.snes import Snes
from epde_pde.fem.solvers.step import PetscStep
from epde_pde.stepping.newton import Equations, Newton
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.problem import ONE_STAGE, Sample, StageBasis, StepEquation
from epde_pde.stepping.tree import Node

# For one stage and for several: the iterations that a new Jacobian is worth, and how far the gains
# may drift from those of a kept one.
AFFORDABLE_ITERATIONS, GAIN_DRIFT = {False: 7, True: 5}, {False: 0.1, True: 0.0}


class NewtonStep(Equations):
    """All stages of a step, each of which is posed as a ``single`` one. They share a Jacobian."""

    not_finite = NOT_FINITE

    def __init__(self, single: PetscStep, basis: StageBasis) -> None:
        self._single, self.is_linear, self._has_stages = single, single.is_linear, basis.stages > 1
        self._stages = StageSolver(single.solver, basis)
        self._newton = Newton(affordable := AFFORDABLE_ITERATIONS[self._has_stages])
        if isinstance(single, NonlinearStep) and not self._has_stages:
            if single.setup.data.bounds:
                self._newton = BoundedSnes(single, affordable)
            elif single.setup.options.are_for_snes:
                self._newton = Snes(single, affordable)

    def solve(self, equation: StepEquation) -> Array:
        self._equation, single, solver = equation, self._single, self._single.solver
        with single.borrowing_u():
            # One exact solve needs no guess, and would only keep the rounding of a wild one.
            is_exact = self.is_linear and solver.is_exact and not solver.ksp.iterative
            guess = equation.last - equation.base if is_exact else equation.guess()
            guess = self._with_boundary_values(guess)
            change = self._newton.solve(self, equation, guess)
            if not self._has_stages:  # SNES has rounded them in its scaling
                change = single.with_boundary_values(change[0])[None]
            if solver.free.modes:  # fix what the equations leave free
                residual = self._residual(change, -1)
                change = np.array([*map(solver.free.anchored, change, equation.base)])
                solver.check_solvable(residual, equation.base[-1] + change[-1], equation.scale)
        return change

    def resume(self, carried: Any) -> None:
        """Do as `PetscStep.resume` does."""
        self._single.resume(carried)
        self._newton.reset()

    def residual(self, change: Array) -> Array:
        before = self._single.matrix_revision
        completed = self._completed(change)
        residuals = np.array([self._residual(completed, number) for number in range(len(change))])
        self._has_one_matrix = self._single.matrix_revision == before and self._equation.decoupled
        dofs = residuals.shape[1]
        return np.hstack([residuals, completed[:, dofs:] - change[:, dofs:]])

    def linearize(self, change: Array, each_stage: bool = False) -> bool:
        self._single.renew_jacobian(change[-1], rescale=True)
        return True

    def correction(self, residual: Array) -> Array:
        if self._single.setup.comm.any(not np.isfinite(residual).all()):
            raise StepFailure(NOT_FINITE)
        dofs = self._single.setup.residual.space.owned
        update = np.array([*map(self._single.linearized, self._solved(residual[:, :dofs]))])
        update[:, dofs:] += residual[:, dofs:]
        return update

    def _solved(self, residual: Array) -> Array:
        """Return the update of the dofs in all stages."""
        single = self._single
        if self.is_linear and not single.has_jacobian():  # the data of a stage have changed it
            single.renew_jacobian(residual[-1], rescale=True)
        single.setup.stats.solves += self._stages.systems
        gains = self._equation.gains
        return self._stages.solve(
            -residual, single.blocks, single.weights,
            lambda row: single.weights_for([each[row] for each in gains]),
        )  # fmt: skip

    def is_solved(self) -> bool:
        return self.is_linear and self._has_one_matrix and self._single.solver.is_exact

    def has_jacobian(self) -> bool:
        return self._single.has_jacobian(GAIN_DRIFT[self._has_stages])

    def drop_jacobian(self) -> None:
        self._single.drop_jacobian()

    def jacobian_holds(self, change: Array, nudge: Array, tolerance: Array) -> bool:
        """Probe the last stage."""
        if self._single.jacobian_has_held(tolerance):
            return True
        self._residual(change, -1)
        return self._single.jacobian_holds(change[-1:], nudge[-1:], tolerance)

    def cautious_guess(self, equation: StepEquation) -> Array:
        """Guess each of several stages by a single step to it, with constant derivatives."""
        change = super().cautious_guess(equation)
        if self._has_stages:
            alone, rows = NewtonStep(self._single, ONE_STAGE), []
            reaches = [np.linalg.inv(matrix).sum(axis=1) for matrix in equation.matrices]
            for number in range(len(change)):
                offsets = [None if each is None else each[[number]] for each in equation.offsets]
                gains = [np.abs(reach[[number]]) for reach in reaches]
                stage = self._stage(change, number)._replace(gains=gains, offsets=offsets)
                rows.append(alone.solve(stage)[0])
            change = np.array(rows)
        return self._with_boundary_values(change)

    def response(self, shifts: Sequence[Array], rtol: float) -> Array:
        return self._single.response(shifts, rtol)

    def rounding(self, magnitudes: Array, change: Array) -> Array:
        return self._single.rounding(magnitudes, change)

    def difference(self, samples: Sequence[Sample]) -> Array:
        return self._single.difference(samples)

    def linearize_at(self, values: Array) -> None:
        self._single.linearize_at(values)

    def carried_at_start(self) -> Node | None:
        return self._single.carried_at_start()

    def carried_on(self, carried: Any, polynomial: Callable[[], Interpolant]) -> Any:
        return self._single.carried_on(carried, polynomial)

    def _stage(self, change: Array, number: int) -> StepEquation:
        """Return the single step that has this stage's u and derivatives at its own δ."""
        equation, offsets = self._equation, []
        if not self._has_stages:
            return equation
        gains = [each[:1].real for each in equation.gains]
        for gain, matrix, offset, index in zip(
            gains, equation.matrices, equation.offsets, self._single.setup.indices, strict=True
        ):
            excess = change[:, index] if offset is None else change[:, index] + offset
            offsets.append((gain * (matrix[number] @ excess) - change[number, index])[None])
        return equation._replace(
            times=equation.times[[number]], base=equation.base[[number]], gains=gains,
            offsets=offsets, guess=lambda: change[[number]],
        )  # fmt: skip

    def _completed(self, change: Array) -> Array:
        """Return δ with each operand at points as the dofs of its stage make it."""
        if not self._single.setup.residual.operands:
            return change
        rows = []
        for number, row in enumerate(change):
            if self._has_stages:
                self._single.pose(self._stage(change, number))
            rows.append(self._single.completed(row))
        return np.array(rows)

    def _residual(self, change: Array, number: int) -> Array:
        if self._has_stages:
            self._single.pose(self._stage(change, number))
        return self._single.residual(change[number])

    def _with_boundary_values(self, change: Array) -> Array:
        """Return δ with the Dirichlet values of each stage, and leave the last stage posed."""
        data, equation, change = self._single.setup.data, self._equation, change.copy()
        for row, time, base in zip(change, equation.times, equation.base, strict=True):
            data.move_to(float(time))
            row[data.boundary.dofs] = data.boundary.values - base[data.boundary.dofs]
        self._single.pose(self._stage(change, -1))
        return change
