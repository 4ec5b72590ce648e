"""A step of Radau IIA, whose stages share one Jacobian."""

from __future__ import annotations

import cmath
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.la.conjugate_pair import ConjugatePair
from epde_pde.fem.la.linear_solver import NOT_FINITE
from epde_pde.fem.solvers.step import PetscStep
from epde_pde.stepping.convergence import ConvergenceTest, Verdict
from epde_pde.stepping.problem import Sample, StageBasis, StepEquation

_AFFORDABLE_ITERATIONS = 5


class StageStep:
    """A `Problem` that solves all stages by Newton's method, with the Jacobian of the last.

    In the stage ``basis`` they decouple into one real system, which is a step of ``single``, and
    a `ConjugatePair` for each two others. Each stage's residual is that of a single step too.
    """

    def __init__(self, single: PetscStep, basis: StageBasis) -> None:
        self._single, self.is_linear = single, single.is_linear
        half = (len(basis.to_stages) + 1) // 2
        self._to_stages = basis.to_stages[:, :half] * np.append(1, [2] * (half - 1))
        self._from_stages = basis.from_stages[:half]
        self._pairs = [ConjugatePair(single.solver) for _ in range(half - 1)]
        self._revision = -1  # of the real matrix, when the pairs were made from it
        self._test = ConvergenceTest(single.setup.norm, _AFFORDABLE_ITERATIONS)

    def solve(self, equation: StepEquation) -> Array:
        self._equation, single = equation, self._single
        guess = np.broadcast_to(equation.guess(), equation.base.shape)
        with single.borrowing_u():
            single.pose(self._stage(guess, -1))
            if single.has_jacobian():
                with suppress(StepFailure):
                    return self._iterate(guess, fresh=False)
            try:
                return self._iterate(guess, fresh=True)
            except StepFailure:
                if self.is_linear or not equation.persistent:
                    raise
            return self._iterate(self._stage_by_stage(), fresh=True)

    def response(self, shifts: Sequence[Array], rtol: float) -> Array:
        return self._single.response(shifts, rtol)

    def rounding(self, magnitudes: Array) -> Array:
        return self._single.rounding(magnitudes)

    def difference(self, samples: Sequence[Sample]) -> Array:
        return self._single.difference(samples)

    def linearize(self, values: Array) -> None:
        self._single.linearize(values)

    def jacobian_holds(self, change: Array, nudge: Array, tolerance: Array) -> bool:
        """Probe the last stage."""
        self._residual(change, -1)
        return self._single.jacobian_holds(change[-1:], nudge[-1:], tolerance)

    def _iterate(self, guess: Array, fresh: bool) -> Array:
        single, test, change = self._single, self._test, self._with_boundary_values(guess)
        test.begin(self._equation, damped=False)
        try:
            while True:
                before = single.matrix_revision
                residuals = np.array([self._residual(change, n) for n in range(len(change))])
                exact = self.is_linear and single.matrix_revision == before
                exact &= self._equation.decoupled
                if fresh or (self.is_linear and not single.has_jacobian()):
                    single.renew_jacobian(change[-1], rescale=True)
                change = change + (update := self._update(residuals))
                verdict = Verdict.DONE if exact else test.judge(change, update, fresh, self)
                if verdict is Verdict.DONE:
                    break
                if verdict is Verdict.LOST:
                    raise StepFailure("Newton's method did not converge")
                fresh = verdict is Verdict.STALE
        except StepFailure:
            single.drop_jacobian()
            raise
        if test.worn and not self.is_linear:
            single.drop_jacobian()
        return self._settled(change)

    def _update(self, residuals: Array) -> Array:
        single, solver = self._single, self._single.solver
        if single.setup.comm.any(not np.isfinite(residuals).all()):
            raise StepFailure(NOT_FINITE)
        if self._revision != solver.revision:
            for row, pair in enumerate(self._pairs, 1):
                weights = [1.0, *(1 / gains[row] for gains in self._equation.gains)]
                masses = [(n, mass) for n, mass in single.blocks.items() if n]
                shifts = [(weights[n] - single.weights[n], mass) for n, mass in masses]
                pair.changed(shifts, max(map(cmath.phase, weights), key=abs))
            self._revision = solver.revision
        first, *others = -self._from_stages @ residuals
        single.setup.stats.solves += 1 + len(others)
        solved = [solver.solve(first.real)]
        solved += [pair.solve(right) for pair, right in zip(self._pairs, others, strict=True)]
        return (self._to_stages @ np.array(solved)).real

    def _settled(self, change: Array) -> Array:
        """Fix what the equations leave free."""
        solver, bases = self._single.solver, self._equation.base
        if solver.free.modes:
            residual = self._residual(change, -1)
            change = np.array([*map(solver.free.anchored, change, bases)])
            solver.check_solvable(residual, bases[-1] + change[-1])
        return change

    def _stage(self, change: Array, number: int) -> StepEquation:
        """Return the single step that has this stage's u and derivatives at its own δ."""
        equation, offsets = self._equation, []
        gains = [each[:1].real for each in equation.gains]
        for gain, matrix, offset, index in zip(
            gains, equation.differentiation, equation.offsets, self._single.setup.indices,
            strict=True,
        ):  # fmt: skip
            excess = change[:, index] if offset is None else change[:, index] + offset
            offsets.append((gain * (matrix[number] @ excess) - change[number, index])[None])
        return equation._replace(
            times=equation.times[[number]], base=equation.base[[number]], gains=gains,
            offsets=offsets, guess=lambda: change[[number]],
        )  # fmt: skip

    def _residual(self, change: Array, number: int) -> Array:
        self._single.pose(self._stage(change, number))
        return self._single.residual(change[number]).copy()

    def _with_boundary_values(self, change: Array) -> Array:
        data, equation, change = self._single.setup.data, self._equation, change.copy()
        for row, time, base in zip(change, equation.times, equation.base, strict=True):
            data.move_to(float(time))
            row[data.boundary.dofs] = data.boundary.values - base[data.boundary.dofs]
        return change

    def _stage_by_stage(self) -> Array:
        """Guess each stage by a single step to it, in which the derivatives are constant."""
        equation, rows = self._equation, []
        reaches = [np.linalg.inv(matrix).sum(axis=1) for matrix in equation.differentiation]
        for number in range(len(equation.times)):
            alone = self._stage(self._single.setup.norm.last_values - equation.base, number)
            offsets = [None if each is None else each[[number]] for each in equation.offsets]
            gains = [np.abs(reach[[number]]) for reach in reaches]
            rows.append(self._single.solve(alone._replace(gains=gains, offsets=offsets))[0])
        return np.array(rows)
