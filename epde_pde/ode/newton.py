"""Newton's method for the stages of one step, at the size of the user's system."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.ode.equation import Equation, Matrix
from epde_pde.ode.factorization import Solver, coupled, factorize, shifted, with_delays
from epde_pde.stepping.constants import DEPTH, HEADROOM
from epde_pde.stepping.convergence import MISMATCH, ConvergenceTest, Verdict, irregular
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.norm import ErrorNorm
from epde_pde.stepping.problem import Index, Sample, StageBasis, Stats, StepEquation

_NOT_FINITE = "fun returned NaN or infinity"
# Where fun has an infinite slope, like √y at 0, no cut update contracts, but a whole one gets away.
_MOST_LEAPS = 5
_FEW_UNKNOWNS = 6  # for so few, a new Jacobian costs no more than an iteration
_MOST_COUPLED = 48  # up to so many unknowns in all stages, one matrix for all is the quickest
_LEAST_REACH = 1e-60  # of its size; a component that nothing drives still needs a scale


class Newton:
    """Solves mass · Σ G_i⁻¹ (δ + offset_i) = fun(t, base + δ), keeping Jacobians that work.

    In the method's stage basis G is diagonal, and the stages decouple. If a step cannot be
    shortened, a damped Newton method on the coupled stages is the last resort.
    """

    is_linear = False

    def __init__(
        self,
        equation: Equation,
        indices: Sequence[Index],
        basis: StageBasis,
        norm: ErrorNorm,
        stats: Stats,
    ) -> None:
        self._equation, self._indices, self._norm, self._stats = equation, indices, norm, stats
        self._test = ConvergenceTest(norm, affordable=2 if equation.size <= _FEW_UNKNOWNS else 4)
        self._is_constant = equation.constant_jacobian and not equation.delays
        self._real = equation.dtype is float
        self._to_stages, self._from_stages = basis
        self._coupled = 1 < len(basis.to_stages) <= _MOST_COUPLED / equation.size
        if self._real:  # the second half mirrors the complex stages of the first
            half = (len(basis.to_stages) + 1) // 2
            self._to_stages = basis.to_stages[:, :half] * np.append(1, [2] * (half - 1))
            self._from_stages = basis.from_stages[:half]
        self._signs = irregular(equation.size)
        self._jacobian: Matrix = None
        self._delayed: dict[int, Array] = {}  # ∂fun/∂past, for lags shorter than the step
        self._worn = True
        self._last_residual: Array = np.zeros((1, equation.size))
        self._gains: list[complex] = []
        self._solvers: dict[int | None, Solver] = {}  # for a stage in the basis, or for all

    def solve(self, equation: StepEquation) -> Array:
        """Return δ, or raise `StepFailure`."""
        self._step, self._clipped = equation, False
        change = self._solve(equation)
        if self._clipped:  # the step must not end further outside fun's domain than it may err
            stages = equation.base + change
            stages[np.abs(stages) <= self._negligible] = 0
            if np.isnan(self._equation(equation.times, stages)[-1]).any():
                raise StepFailure(_NOT_FINITE)
        return change

    def _solve(self, equation: StepEquation) -> Array:
        gains = [gain[0] for gain in equation.gains]
        if gains != self._gains:
            self._gains, self._solvers = gains, {}
            count = len(self._from_stages)
            self._inverse_gains = np.zeros((count, self._equation.size), equation.gains[0].dtype)
            for index, gain in zip(self._indices, equation.gains, strict=True):
                self._inverse_gains[:, index] += 1 / gain[:count, None]
            self._inertia = self._equation.mass_diagonal * self._inverse_gains[0].real

        guess = equation.guess()
        if not self._worn:
            with suppress(StepFailure):
                return self._iterate(guess)
            self._worn = True
        try:
            return self._iterate(guess)
        except StepFailure:
            self._worn = True
            if not equation.persistent:
                raise
        return self._damped()

    def response(self, shifts: Sequence[Array], rtol: float) -> Array:
        derivative: Array = np.zeros(self._equation.size, self._equation.dtype)
        for index, shift, gain in zip(self._indices, shifts, self._gains, strict=True):
            derivative[index] += shift / gain.real
        return self._solve_first(self._equation.times_mass(derivative))

    def rounding(self, magnitudes: Array) -> Array:
        terms = self._absolute @ magnitudes + self._inertia * np.abs(self._change[-1])
        if self._equation.mass is not None:
            inertial = self._inverse_gains[0].real * np.abs(self._change[-1])
            terms = terms + abs(self._equation.mass) @ inertial
        return self._solve_first(EPS * self._signs * terms.astype(self._equation.dtype))

    def difference(self, samples: Sequence[Sample]) -> Array:
        count = len(self._step.times)
        terms = [
            weight * self._equation(np.full(count, t), np.tile(values, (count, 1)))[-1]
            for weight, t, values in samples
        ]
        return self._solve_first(np.sum(terms, axis=0))

    def linearize(self, values: Array) -> None:
        self._renew_jacobian(np.tile(values, (len(self._step.times), 1)))
        self._worn = True

    def jacobian_holds(self, change: Array, nudge: Array, tolerance: Array) -> bool:
        """Only a stiff equation can hide behind its Jacobian, and only with a real residual."""
        inertia, step = self._inertia, self._step
        stiff = self._diagonal > inertia if self._equation.mass is None else True
        doubtful = stiff & (np.abs(self._last_residual) > inertia * tolerance)
        if not doubtful.any():
            return True
        value = step.base + change
        answer = self._fun(value + nudge) - self._fun(value)
        answer -= sum(weights @ nudge @ jacobian.T for weights, jacobian in self._couplings())
        mismatch = np.abs(answer - (self._jacobian @ nudge.T).T)
        allowed = MISMATCH * ((self._absolute @ np.abs(nudge).T).T + inertia * np.abs(nudge))
        return bool((mismatch <= allowed)[doubtful].all())

    def _iterate(self, change: Array) -> Array:
        step, test = self._step, self._test
        test.begin(step, damped=False)
        while True:
            fresh = self._worn and not (self._is_constant and self._solvers)
            if fresh:
                self._renew_jacobian(step.base + change)
            self._last_residual = residual = self._residual(change)
            update = self._update(residual)
            self._change = change = change + update
            trusted = fresh and not self._is_constant
            verdict = test.judge(change, update, trusted, self)
            self._worn = verdict is Verdict.STALE or (verdict is Verdict.DONE and test.worn)
            if verdict is Verdict.DONE:
                return change
            if verdict is Verdict.LOST:
                if not np.isfinite(update).all():
                    raise StepFailure(_NOT_FINITE)
                raise StepFailure("Newton's method did not converge")

    def _damped(self) -> Array:
        """Run Newton's method with true Jacobians, cutting updates until they contract."""
        step, test = self._step, self._test
        test.begin(step, damped=True)
        change, was_small, leaps = self._norm.last_values - step.base, False, 0
        for _ in range(100):
            stages = step.base + change
            jacobians = [self._differentiate(stages, row) for row in range(len(stages))]
            self._renew_delayed(stages)
            self._last_residual = self._residual(change)
            solver = self._factorize_coupled(jacobians, np.abs(stages).max(axis=0))

            def correction(change: Array, solver: Solver = solver) -> Array:
                self._stats.solves += 1
                return solver(self._residual(change))

            self._stats.solves += 1
            update = solver(self._last_residual)
            if not np.isfinite(update).all():
                raise StepFailure(_NOT_FINITE)
            measure, damping = test.measure(change + update), 1.0
            size = measure(update)
            while size >= 1 and not measure(correction(change + damping * update)) < size:
                damping /= 4
                if test.negligible(update):  # fun is too noisy for more
                    # A cut that is nothing to u may be all of its velocity, on a tiny step.
                    size, was_small = 0.0, True
                    damping = 1.0 if np.isfinite(correction(change + update)).all() else damping
                elif damping < 1e-12:
                    if not np.isfinite(correction(change + update)).all():
                        raise StepFailure(_NOT_FINITE)
                    if (leaps := leaps + 1) > _MOST_LEAPS:
                        raise StepFailure("Newton's method found no solution, as in a blow-up")
                    damping = 1.0
                    break
            change = change + damping * update
            if size < 1 and was_small:  # one small update may just have crossed a kink
                self._change = change
                self.linearize(step.base[-1] + change[-1])
                return change
            was_small = size < 1
        raise StepFailure("Newton's method did not converge in 100 iterations")

    def _residual(self, change: Array) -> Array:
        """Return fun − mass · derivative."""
        step = self._step
        if step.offsets[0] is None:
            derivative = step.differentiation[0] @ change
        else:
            derivative = np.zeros_like(change)
            for index, matrix, offset in zip(
                self._indices, step.differentiation, step.offsets, strict=True
            ):
                derivative[:, index] += matrix @ (change[:, index] + offset)
        return self._fun(step.base + change) - self._equation.times_mass(derivative)

    def _fun(self, stages: Array) -> Array:
        """Return fun. Where it has no value below zero, as for y^1.5, it gets that at zero."""
        values = self._equation(self._step.times, stages)
        if self._real and np.isnan(values).any():
            self._clipped = True
            return self._equation(self._step.times, self._nonnegative(stages))
        return values

    def _nonnegative(self, values: Array) -> Array:
        """Put zero for each negative value of a component that was not negative before."""
        return np.where((self._norm.last_values >= -self._negligible) & (values < 0), 0.0, values)

    @property
    def _negligible(self) -> Array:
        norm = self._norm
        return norm.tolerance(norm.peak) + HEADROOM**2 * norm.coming_noise

    def _update(self, residual: Array) -> Array:
        self._stats.solves += 1
        if self._coupled or self._delayed:
            return self._solver(None)(residual)
        solved = [self._solver(n)(row) for n, row in enumerate(self._from_stages @ residual)]
        stages = self._to_stages @ np.array(solved)
        return stages.real if self._real else stages

    def _solve_first(self, right: Array) -> Array:
        """Solve with the matrix of the first stage in the basis, an implicit Euler step."""
        return self._solver(0)(right)

    @property
    def _typical(self) -> Array:
        """The sizes that differences go by. Those must span many stairs of a rounded formula."""
        return np.maximum(DEPTH * self._norm.usual, HEADROOM * self._norm.formula_noise / EPS**0.5)

    def _differentiate(self, stages: Array, row: int) -> Matrix:
        t = float(self._step.times[row])
        if self._real and (self._nonnegative(stages) != stages).any():
            self._fun(stages)
        stages = self._nonnegative(stages) if self._clipped else stages
        jacobian = self._equation.jacobian(t, stages, row, self._typical, self._inertia)
        if self._real and np.iscomplexobj(jacobian):
            raise ValueError("jac is complex but fun is real; give a complex y0 if both may be.")
        return jacobian

    def _renew_jacobian(self, stages: Array) -> None:
        self._jacobian, self._solvers = self._differentiate(stages, -1), {}
        self._absolute, self._sizes = abs(self._jacobian), np.abs(stages[-1])
        self._renew_delayed(stages)
        if self._delayed:
            self._absolute = self._absolute + sum(map(np.abs, self._delayed.values()))
        self._diagonal = self._absolute.diagonal()

    def _renew_delayed(self, stages: Array) -> None:
        if self._equation.delays:
            t = float(self._step.times[-1])
            self._delayed = self._equation.delayed_jacobians(
                t, stages, self._typical, self._inertia
            )

    def _couplings(self) -> list[tuple[Array, Array]]:
        """Return how each delayed value depends on the stages, and fun on it."""
        weights = self._equation.delays.couplings if self._equation.delays else {}
        return [(weights[n], jacobian) for n, jacobian in self._delayed.items() if n in weights]

    def _solver(self, row: int | None) -> Solver:
        if row not in self._solvers:
            sizes, count = np.maximum(self._sizes, self._norm.last), len(self._step.times)
            self._solvers[row] = (
                self._factorize_coupled([self._jacobian] * count, sizes)
                if row is None
                else self._factorize_stage(row, sizes)
            )
        return self._solvers[row]

    def _factorize_stage(self, row: int, sizes: Array) -> Solver:
        is_real = self._real and row == 0
        diagonal = self._inverse_gains[row]
        diagonal = diagonal.real if is_real else diagonal.astype(complex)
        self._stats.factorizations += 1
        matrix = shifted(self._equation.mass, diagonal, self._jacobian)
        lumped = [(-weights[-1:].sum(keepdims=True), each) for weights, each in self._couplings()]
        matrix = with_delays(matrix, lumped)
        solver = factorize(matrix, self._reach(self._absolute, sizes))
        return (lambda residual: solver(residual.real)) if is_real else solver

    def _factorize_coupled(self, jacobians: Sequence[Matrix], sizes: Array) -> Solver:
        terms = list(zip(self._indices, self._step.differentiation, strict=True))
        self._stats.factorizations += 1
        reach = np.tile(self._reach(abs(jacobians[-1]), sizes), len(jacobians))
        matrix = coupled(self._equation.mass, terms, jacobians)
        delayed = [(-weights, jacobian) for weights, jacobian in self._couplings()]
        solver = factorize(with_delays(matrix, delayed), reach)
        return lambda residual: solver(residual.ravel()).reshape(residual.shape)

    def _reach(self, absolute: Matrix, sizes: Array) -> Array:
        """Return how far each component may move, given |Jacobian|. The pivots go by that.

        By the ``sizes`` of u, they would mix the rounding of a component that moves into one that
        hardly does, whose velocity is δ over a step that may be tiny.
        """
        forces = absolute @ sizes + np.abs(self._last_residual[-1])
        resistance = np.abs(self._inertia) + absolute.diagonal()
        reach = np.divide(forces, resistance, out=sizes.copy(), where=self._inertia != 0)
        return reach + _LEAST_REACH * sizes
