"""A step of a linear problem within a subspace."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.solvers.projection import Projection, Unsuited
from epde_pde.stepping.convergence import irregular
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.problem import Problem, Sample, StepEquation
from epde_pde.stepping.terms import Term


class Posed(NamedTuple):
    """The equation F(base + δ, weights_i (δ + offsets_i)) = 0."""

    weights: list[float]
    base: Array
    offsets: Sequence[Array | None]


class GalerkinStep(Problem):
    """The equations in the coordinates of a ``projection``, for a run of this ``span``."""

    is_linear = True

    def __init__(
        self, projection: Projection, terms: Sequence[Term], initial: Array, span: float
    ) -> None:
        self.projection, self._full, self._norm = projection, projection.full, projection.norm
        self._terms = [terms[number] for number in self._full.setup.residual.terms]
        self._entries = [term.operand.values(np.arange(len(initial))) for term in self._terms]
        self._initial, self._span, self._signs = initial, span, irregular(len(initial))

    def solve(self, equation: StepEquation) -> Array:
        self._equation, self.projection.peaks = equation, equation.scale.peak
        self._weights = [1.0, *(1 / float(gain[0]) for gain in equation.gains)]
        try:
            self._data_move = self.projection.read(float(equation.times[0]))
            return self._change(Posed(self._weights, equation.base[0], equation.offsets))[None]
        except StepFailure as failure:
            raise Unsuited(failure) from None

    def response(self, shifts: Sequence[Array], rtol: float) -> Array:
        blocks, right = self.projection.blocks, np.zeros(len(self._initial))
        for number, shift in enumerate(shifts, 1):
            right += self._weights[number] * (blocks[number] @ self._whole(shift, number))
        return self.projection.solve(self._weights, right)

    def rounding(self, magnitudes: Array, change: Array) -> Array:
        change, blocks = np.abs(change), np.abs(self.projection.blocks)
        terms = blocks[0] @ (np.abs(self._equation.base[0]) + change)
        terms += np.dot(self._weights[1:], blocks[1:] @ change)
        return self.projection.solve(self._weights, EPS * self._signs * terms)

    def rounding_of_derivatives(self, change: Array) -> Array:
        """Dense blocks would overstate it, and steps that fail here are taken on all dofs."""
        return np.zeros_like(change)

    def difference(self, samples: Sequence[Sample]) -> Array:
        """Only the data count, as the equations are linear in u."""
        posed = Posed(self._weights, self._equation.base[0], self._equation.offsets)
        total = np.zeros(len(self._initial))
        for weight, t, _ in samples:
            self._full.setup.data.note_user_turn()
            self.projection.read(t)
            total += weight * self._galerkin(posed)[0]
        return total

    def _change(self, posed: Posed) -> Array:
        """Return the δ of a step."""
        return self._galerkin(posed)[0]

    def _galerkin(self, posed: Posed) -> tuple[Array, Array]:
        """Return δ, and the fields u, d₁, d₂, ... that it gives."""
        projection, (weights, base, offsets) = self.projection, posed
        fields = np.zeros((len(weights), len(base)))
        change = (projection.boundary - base) * projection.fixed
        terms = list(zip(fields[1:], weights[1:], self._entries, offsets, strict=True))
        for field, weight, entries, offset in terms:
            field[entries] = weight * (change[entries] + (0 if offset is None else offset[0]))
        fields[0] = base + change
        update = projection.solve(weights, -projection.residual(fields))
        fields[0] += update
        for field, weight, entries, _ in terms:
            field[entries] += weight * update[entries]
        return change + update, fields

    def _whole(self, values: Array, number: int) -> Array:
        whole = np.zeros(len(self._initial))
        whole[self._entries[number - 1]] = values
        return whole
