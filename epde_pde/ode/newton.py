"""Newton's method for the stages of one step, at the size of the user's system."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.ode.equation import Equation, Matrix
from epde_pde.stepping.norm import ErrorNorm
from epde_pde.stepping.problem import Index, StageBasis, Stats, StepEquation

Solver = Callable[[Array], Array]
_NOT_FINITE = "fun returned NaN or infinity"


class Newton:
    """Solves mass · G⁻¹ δ = fun(t, base + δ), keeping Jacobians and factors while they work.

    In the method's stage basis G is diagonal, and the stages decouple. If a step cannot be
    shortened (``persistent``), a damped Newton method on the coupled stages is the last resort.
    """

    def __init__(
        self,
        equation: Equation,
        indices: Sequence[Index],
        basis: StageBasis,
        norm: ErrorNorm,
        stats: Stats,
        *,
        sharpness: float,
        persistent: bool,
    ) -> None:
        self._equation, self._indices, self._norm, self._stats = equation, indices, norm, stats
        self._sharpness, self._persistent = sharpness, persistent
        self._real = equation.dtype is float
        self._to_stages, self._from_stages = basis
        if self._real and len(self._to_stages) == 3:  # the third mirrors the second
            self._to_stages = self._to_stages[:, :2] * [1, 2]
            self._from_stages = self._from_stages[:2]
        self._jacobian: Matrix = None
        self._gains: list[complex] = []
        self._solvers: list[Solver] = []

    def solve(self, step: StepEquation) -> Array:
        """Return δ, or raise `StepFailure`."""
        gains = [gain[0] for gain in step.gains]
        if gains != self._gains:
            self._gains, self._solvers = gains, []
            self._inverse_gains = np.empty(
                (len(self._from_stages), self._equation.size), step.gains[0].dtype
            )
            for index, gain in zip(self._indices, step.gains, strict=True):
                self._inverse_gains[:, index] = 1 / gain[: len(self._from_stages), None]

        guess = step.guess()
        if self._jacobian is not None:
            try:
                return self._iterate(step, guess)
            except StepFailure:
                pass
        try:
            self._solvers = []
            self._jacobian = self._differentiate(step.times[-1], step.base[-1] + guess[-1])
            return self._iterate(step, guess)
        except StepFailure:
            self._jacobian = None
            if not self._persistent:
                raise
        return self._damped(step)

    def _iterate(self, step: StepEquation, change: Array) -> Array:
        if not self._solvers:
            self._solvers = [self._factorize_stage(n) for n in range(len(self._inverse_gains))]
        previous = math.inf
        for iteration in range(8):
            stages = step.base + change
            residual = self._residual(step, stages, change)
            for row, solver in enumerate(self._solvers):
                residual[row] = solver(residual[row])
            self._stats.solves += 1
            update = self._stages(residual)
            change = change + update
            if iteration == 0:
                scale = self._norm.scale(stages + update, self._sharpness)
            size = self._norm.norm(update, scale)
            if not size < math.inf:
                raise StepFailure(_NOT_FINITE)
            rate = size / previous
            if size < 1e-3 or (iteration and rate < 1 and size * rate < 1 - rate):
                if iteration > 2 and not self._equation.constant_jacobian:
                    self._jacobian = None  # it is wearing out
                return change
            if iteration and rate > 0.8:
                if size < 1:
                    return change  # it has stalled at the level of rounding
                break
            previous = size
        raise StepFailure("Newton's method did not converge")

    def _damped(self, step: StepEquation) -> Array:
        """Run Newton's method with true Jacobians, cutting updates until they contract."""
        change = self._norm.last_values - step.base
        for _ in range(100):
            stages = step.base + change
            solver = self._factorize_coupled(step.times, stages)

            def correction(change: Array, solver: Solver = solver) -> Array:
                self._stats.solves += 1
                residual = self._stages(self._residual(step, step.base + change, change))
                return solver(residual.ravel()).reshape(change.shape)

            update = correction(change)
            if not np.isfinite(update).all():
                raise StepFailure(_NOT_FINITE)
            scale = self._norm.scale(stages + update, self._sharpness)
            size = self._norm.norm(update, scale)
            if size < 1:
                return change + update
            damping = 1.0
            while not self._norm.norm(correction(change + damping * update), scale) < size:
                damping /= 4
                if damping < 1e-12:
                    if size < self._sharpness:
                        return change  # fun is too noisy for more, and the tolerance is met
                    raise StepFailure("Newton's method found no solution, as in a blow-up")
            change = change + damping * update
        raise StepFailure("Newton's method did not converge in 100 iterations")

    def _residual(self, step: StepEquation, stages: Array, change: Array) -> Array:
        """Return fun − mass · derivative, in the stage basis."""
        derivative = self._inverse_gains * (self._from_stages @ change)
        if self._equation.mass is not None:
            derivative = (self._equation.mass @ derivative.T).T
        return self._from_stages @ self._equation(step.times, stages) - derivative

    def _stages(self, transformed: Array) -> Array:
        stages = self._to_stages @ transformed
        return stages.real if self._real else stages

    def _differentiate(self, t: float, y: Array) -> Matrix:
        return self._equation.jacobian(float(t), y, self._norm.typical)

    def _factorize_stage(self, row: int) -> Solver:
        if self._real and row == 0:
            solver = self._factorize(self._shifted(self._inverse_gains[0].real, self._jacobian))
            return lambda residual: solver(residual.real)
        diagonal = self._inverse_gains[row].astype(complex)
        return self._factorize(self._shifted(diagonal, self._jacobian))

    def _factorize_coupled(self, times: Array, stages: Array) -> Solver:
        jacobians = [self._differentiate(t, y) for t, y in zip(times, stages, strict=True)]
        columns = [self._stages(self._inverse_gains * row[:, None]) for row in self._from_stages.T]
        blocks = [
            [self._shifted(column[i], jacobian * (i == j)) for j, column in enumerate(columns)]
            for i, jacobian in enumerate(jacobians)
        ]
        is_sparse = sparse.issparse(jacobians[0])
        return self._factorize(sparse.bmat(blocks) if is_sparse else np.block(blocks))

    def _shifted(self, diagonal: Array, jacobian: Matrix) -> Matrix:
        """Return mass · diag(diagonal) − jacobian, as sparse as the Jacobian."""
        mass = self._equation.mass
        if sparse.issparse(jacobian):
            scaled = sparse.dia_array((diagonal[None], [0]), shape=jacobian.shape)
            return (scaled if mass is None else sparse.csc_array(mass) @ scaled) - jacobian
        if mass is None:
            return np.diag(diagonal) - jacobian
        return (mass.toarray() if sparse.issparse(mass) else mass) * diagonal - jacobian

    def _factorize(self, matrix: Matrix) -> Solver:
        self._stats.factorizations += 1
        if self._real and matrix.dtype.kind == "c" and np.iscomplexobj(self._jacobian):
            raise ValueError("jac is complex but fun is real; give a complex y0 if both may be.")
        singular = StepFailure(
            "Newton's matrix is singular; with a mass matrix the index must be 1"
        )
        if sparse.issparse(matrix):
            try:
                return splu(sparse.csc_matrix(matrix)).solve
            except RuntimeError:
                raise singular from None
        factorize, substitute = (
            (lapack.zgetrf, lapack.zgetrs)
            if matrix.dtype.kind == "c"
            else (lapack.dgetrf, lapack.dgetrs)
        )
        factors, pivots, zero_pivot = factorize(matrix, overwrite_a=True)
        if zero_pivot:
            raise singular
        return lambda residual: substitute(factors, pivots, residual)[0]
