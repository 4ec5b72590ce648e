"""The equations of one step of `solve_fde`, with dense or sparse matrices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.ode.equation import Equation, Matrix
from epde_pde.ode.factorization import Solver, coupled, factorize, shifted
from epde_pde.stepping.constants import DEPTH, HEADROOM
from epde_pde.stepping.convergence import MISMATCH, irregular
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.newton import Equations, Newton
from epde_pde.stepping.problem import Sample, StageBasis, Stats, StepEquation
from epde_pde.stepping.terms import Index

_FEW_UNKNOWNS = 6  # for so few, a new Jacobian costs no more than an iteration
_MOST_COUPLED = 48  # up to so many unknowns in all stages, one matrix for all is the quickest
_LEAST_REACH = 1e-60  # of its size; a component that nothing drives still needs a scale


class OdeStep(Equations):
    """mass · Σ d_i = fun(t, base + δ), where term i acts on the components ``indices[i]``.

    In the stage ``basis`` the linearized stages decouple. A small system keeps them coupled.
    """

    not_finite = "fun returned NaN or infinity"

    def __init__(
        self, equation: Equation, indices: Sequence[Index], basis: StageBasis, stats: Stats
    ) -> None:
        self._equation, self._indices, self._stats = equation, indices, stats
        self._newton = Newton(affordable=2 if equation.size <= _FEW_UNKNOWNS else 4)
        self._is_constant, self._real = equation.constant_jacobian, equation.dtype is float
        self._is_small = 1 < basis.stages <= _MOST_COUPLED / equation.size
        self._to_stages, self._from_stages = basis.without_conjugates() if self._real else basis
        self._signs = irregular(equation.size)
        self._jacobians: Sequence[Matrix] = ()  # one for each stage
        self._has_jacobian = self._coupled = False
        self._last_residual: Array = np.zeros((1, equation.size))
        self._key = b""  # tells the gains of the present solvers
        self._solvers: dict[int | None, Solver] = {}  # for a stage in the basis, or for all

    def solve(self, equation: StepEquation) -> Array:
        self._posed, self._clipped = equation, False
        gains = [gain[0] for gain in equation.gains]
        if (key := np.hstack(gains).tobytes()) != self._key:
            self._gains, self._key, self._solvers = gains, key, {}
            count = len(self._from_stages)
            self._inverse_gains = np.zeros((count, self._equation.size), equation.gains[0].dtype)
            for index, gain in zip(self._indices, equation.gains, strict=True):
                self._inverse_gains[:, index] += 1 / gain[:count].reshape(count, -1)
            self._inertia = self._equation.mass_diagonal * self._inverse_gains[0].real
        change = self._newton.solve(self, equation, equation.guess())
        if self._clipped:  # the step must not end further outside fun's domain than it may err
            stages = equation.base + change
            stages[np.abs(stages) <= self._negligible] = 0
            if np.isnan(self._evaluate(equation.times, stages)[-1]).any():
                raise StepFailure(self.not_finite)
        return change

    def residual(self, change: Array) -> Array:
        """Return fun − mass · derivative."""
        posed = self._posed
        if posed.offsets[0] is None:
            derivative = posed.matrices[0] @ change
        else:
            derivative = np.zeros_like(change)
            terms = zip(self._indices, posed.matrices, posed.offsets, strict=True)
            for index, matrix, offset in terms:
                derivative[:, index] += _times(matrix, change[:, index] + offset)
        self._last_residual = self._fun(posed.base + change) - self._equation.times_mass(derivative)
        return self._last_residual

    def linearize(self, change: Array, each_stage: bool = False) -> bool:
        """A constant Jacobian may be the user's rough one, so it is never trusted."""
        if each_stage or not (self._is_constant and self._solvers):
            self._take_jacobians(self._posed.base + change, each_stage)
        self._has_jacobian = True
        return not self._is_constant

    def correction(self, residual: Array) -> Array:
        self._stats.solves += 1
        if self._coupled:
            return self._solver(None)(residual)
        solved = [self._solver(n)(row) for n, row in enumerate(self._from_stages @ residual)]
        stages = self._to_stages @ np.array(solved)
        return stages.real if self._real else stages

    def has_jacobian(self) -> bool:
        return self._has_jacobian

    def drop_jacobian(self) -> None:
        self._has_jacobian = False

    def jacobian_holds(self, change: Array, nudge: Array, tolerance: Array) -> bool:
        """Only a stiff equation can hide behind its Jacobian, and only with a real residual."""
        inertia = self._inertia
        stiff = self._diagonal > inertia if self._equation.mass is None else True
        doubtful = stiff & (np.abs(self._last_residual) > inertia * tolerance)
        if not doubtful.any():
            return True
        value = self._posed.base + change
        mismatch = np.abs(self._fun(value + nudge) - self._fun(value) - self._linear_change(nudge))
        allowed = MISMATCH * ((self._absolute @ np.abs(nudge).T).T + inertia * np.abs(nudge))
        return bool((mismatch <= allowed)[doubtful].all())

    def response(self, shifts: Sequence[Array], rtol: float) -> Array:
        derivative: Array = np.zeros(self._equation.size, self._equation.dtype)
        for index, shift, gain in zip(self._indices, shifts, self._gains, strict=True):
            derivative[index] += shift / gain.real
        return self._solver(0)(self._equation.times_mass(derivative))

    def rounding(self, magnitudes: Array, change: Array) -> Array:
        terms = self._absolute @ magnitudes + self._inertia * np.abs(change)
        if self._equation.mass is not None:
            inertial = self._inverse_gains[0].real * np.abs(change)
            terms = terms + abs(self._equation.mass) @ inertial
        return self._solver(0)(EPS * self._signs * terms.astype(self._equation.dtype))

    def difference(self, samples: Sequence[Sample]) -> Array:
        count = len(self._posed.times)
        terms = [
            weight * self._evaluate(np.full(count, t), np.tile(values, (count, 1)))[-1]
            for weight, t, values in samples
        ]
        return self._solver(0)(np.sum(terms, axis=0))

    def linearize_at(self, values: Array) -> None:
        self._take_jacobians(np.tile(values, (len(self._posed.times), 1)), each_stage=False)
        self.drop_jacobian()

    def _arguments(self, stages: Array) -> Sequence[Array]:
        """Return what fun takes after t, each with a row for each stage."""
        return (stages,)

    def _evaluate(self, times: Array, stages: Array) -> Array:
        return self._equation(times, *self._arguments(stages))

    def _fun(self, stages: Array) -> Array:
        """Return fun. Where it has no value below zero, as for y^1.5, it gets that at zero."""
        values = self._evaluate(self._posed.times, stages)
        if self._real and np.isnan(values).any():
            self._clipped = True
            return self._evaluate(self._posed.times, self._nonnegative(stages))
        return values

    def _nonnegative(self, values: Array) -> Array:
        """Put zero for each negative value of a component that was not negative before."""
        return np.where((self._posed.last >= -self._negligible) & (values < 0), 0.0, values)

    @property
    def _negligible(self) -> Array:
        scale = self._posed.scale
        return scale.tolerance(scale.peak) + HEADROOM**2 * scale.coming_noise

    @property
    def _typical(self) -> Array:
        """The sizes that differences go by. Those must span many stairs of a rounded formula."""
        scale = self._posed.scale
        return np.maximum(DEPTH * scale.usual, HEADROOM * scale.formula_noise / EPS**0.5)

    def _take_jacobians(self, stages: Array, each_stage: bool) -> None:
        if self._real and (self._nonnegative(stages) != stages).any():
            self._fun(stages)  # which finds out whether it has a value there
        arguments = self._arguments(self._nonnegative(stages) if self._clipped else stages)
        rows = list(zip(self._posed.times.tolist(), *arguments, strict=True))
        jacobians = [
            self._equation.jacobian(t, own, self._typical, self._inertia)
            for t, *own in (rows if each_stage else rows[-1:])
        ]
        if self._real and np.iscomplexobj(jacobians[-1]):
            raise ValueError("jac is complex but fun is real; give a complex y0 if both may be.")
        self._jacobians, self._solvers = jacobians if each_stage else jacobians * len(stages), {}
        self._coupled, self._sizes = each_stage or self._is_small, np.abs(stages[-1])
        self._absolute = abs(jacobians[-1])
        self._diagonal = self._absolute.diagonal()

    def _linear_change(self, change: Array) -> Array:
        """Return what the Jacobian makes of a ``change`` of the stages."""
        return (self._jacobians[-1] @ change.T).T

    def _matrix(self, row: int | None) -> Matrix:
        """Return that of all stages, or of one in the basis. Row 0 is an implicit Euler step."""
        if row is None:
            terms = list(zip(self._indices, self._posed.matrices, strict=True))
            return coupled(self._equation.mass, terms, self._jacobians)
        diagonal = self._inverse_gains[row]
        diagonal = diagonal.real if self._real and row == 0 else diagonal.astype(complex)
        return shifted(self._equation.mass, diagonal, self._jacobians[-1])

    def _solver(self, row: int | None) -> Solver:
        if row not in self._solvers:
            self._stats.factorizations += 1
            reach = self._reach(np.maximum(self._sizes, self._posed.scale.last))
            if row is None:
                solve = factorize(self._matrix(row), np.concatenate([reach] * len(self._jacobians)))
                self._solvers[row] = lambda right: solve(right.ravel()).reshape(right.shape)
            else:
                solve, is_real = factorize(self._matrix(row), reach), self._real and row == 0
                self._solvers[row] = (lambda right: solve(right.real)) if is_real else solve
        return self._solvers[row]

    def _reach(self, sizes: Array) -> Array:
        """Return how far each component may move. The pivots go by that.

        By the ``sizes`` of u, they would mix the rounding of a component that moves into one that
        hardly does, whose velocity is δ over a step that may be tiny.
        """
        forces = self._absolute @ sizes + np.abs(self._last_residual[-1])
        resistance = np.abs(self._inertia) + self._diagonal
        reach = np.divide(forces, resistance, out=sizes.copy(), where=self._inertia != 0)
        return reach + _LEAST_REACH * sizes


def _times(matrix: Array, stages: Array) -> Array:
    """Multiply by a ``matrix`` over the stages, which may be another one for each entry."""
    return matrix @ stages if matrix.ndim == 2 else (matrix * stages).sum(axis=1)
