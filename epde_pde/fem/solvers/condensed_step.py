"""A stage whose operands have values at quadrature points, which the solves never see."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.solvers.nonlinear_step import NonlinearStep, Point
from epde_pde.fem.solvers.step import StepSetup
from epde_pde.stepping.convergence import irregular
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.problem import StepEquation

# Evaluating an operand rounds it many times over. With less, that noise would keep steps short.
_ROUNDINGS = 16.0


class CondensedStep(NonlinearStep):
    """F(u, d(u, w)) = 0 and w = x(u), where x lists the operands at their points.

    To the steps, w is an unknown like u. Each iteration sets it to x(u), solves for the update of
    u alone, and gives w the update ∂x/∂u δu. So what F conserves of w is kept by every iterate,
    and a tiny change of w keeps the digits that x(u + δ) − x(u) would lose.
    """

    def __init__(self, setup: StepSetup) -> None:
        super().__init__(setup)
        assert setup.assembler.tangents is not None
        self._operands, self._tangents = list(setup.residual.operands), setup.assembler.tangents
        self._completed: Array | None = None

    def pose(self, equation: StepEquation) -> None:
        super().pose(equation)
        self._completed = None

    def completed(self, change: Array) -> Array:
        dofs, base, last = change[: self._owned], self._equation.base[0], self._completed
        if last is None or self._comm.any(not np.array_equal(dofs, last[: self._owned])):
            values = self._data.bounds.clipped(base[: self._owned] + dofs)
            self._assembler.fill(self._unknowns[0], values)
            last = np.concatenate([dofs, *(each.values() for each in self._operands)])
            last[self._owned :] -= base[self._owned :]
            self._completed = last
        return last

    def linearized(self, update: Array) -> Array:
        self._assembler.fill(self._tangents.directions[0], update)
        return np.concatenate([update, *(sample() for sample in self._tangents.of_operands)])

    def rounding(self, magnitudes: Array, change: Array) -> Array:
        """The operands are rounded themselves, and they take up the rounding of u."""
        signs, dofs = _ROUNDINGS * EPS * irregular(len(magnitudes), self._comm.rank), self._owned
        hidden = np.concatenate([sample() for sample in self._tangents.of_roundings])
        noise = signs * magnitudes
        noise[dofs:] += signs[dofs:] * np.abs(np.nan_to_num(hidden, posinf=0.0, neginf=0.0))
        noise[dofs:] += self.linearized(noise[:dofs])[dofs:]
        noise[:dofs] = 0
        of_operands = self._solved(self._push([noise] * len(self._indices)), rtol=1e-1)
        return super().rounding(magnitudes, change) + self.linearized(of_operands) + noise

    def _push(self, shifts: Sequence[Array]) -> Array:
        shifts = self._and_their_images(shifts)
        fields = zip(self._tangents.directions[1:], self.weights[1:], shifts, strict=True)
        for direction, weight, shift in fields:
            self._assembler.fill(direction, weight * shift)
        return self._tangents.of_derivatives()

    def _assemble(self, point: Point, rescale: bool) -> None:
        for kept, values in zip(self._tangents.point, point.fields, strict=True):
            kept.set(values)
        super()._assemble(point, rescale)
