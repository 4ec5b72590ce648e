"""A step of a linear problem within a subspace, which grows when the residual asks for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.la.subspace import Subspace
from epde_pde.fem.solvers.linear_step import LinearStep
from epde_pde.fem.solvers.projection import Projection
from epde_pde.lift.lift import Lift
from epde_pde.stepping.convergence import irregular
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.norm import TINY, ErrorNorm
from epde_pde.stepping.problem import StepEquation, Term

_MARGIN = 10.0  # by which the subspace beats the tolerance; its growth is noise to the step control
_FORESIGHT = 3.0  # and by which a growing one beats that, so that it need not grow at each step
_LONGEST_UNCHECKED = 40  # attempts in a row that rely on the sketch of the residual
_MOST_GROWTH = 60  # vectors for one equation; more would show that the projection does not suit it
# P is the matrix of a step this many times shorter than the time that it serves. It is kept while
# its weights are within this ratio of that step's: more would trade factorizations for vectors.
_SHORTER, _RANGE = 20.0, 6.0
# Steps that last for less than this share of the time until anybody looks are not checked. Trial
# steps for these shares of that time are, which takes a fifth of the vectors.
_EARLY, _REHEARSED = 0.2, (1.0, 0.1, 0.02)
# An iterative solver beats the tolerance by so much, as its errors would take vectors of their own.
_SOLVER_MARGIN = 100.0


class _Posed(NamedTuple):
    """The equation F(base + δ, weights_i (δ + offsets_i)) = 0."""

    weights: list[float]
    base: Array
    offsets: Sequence[Array | None]


class Unsuited(Exception):
    """The problem cannot go on in a subspace."""


class Premature(Exception):
    """The steps since anybody looked must be taken again, now that there are more vectors."""


class ReducedStep:
    """A `Problem` in the coordinates of a subspace, by Galerkin's method.

    A residual r that lasts for the time a moves a result, the time L later, by about
    a / (a + L) · P⁻¹ r, where P is the matrix of a step as long as a + L. If that is too much,
    P⁻¹ r joins the subspace. With still data this builds a rational Krylov space.

    Attributes
    ----------
    unseen_until
        Nobody will look at the solution before this time.
    """

    is_linear = True

    def __init__(
        self,
        full: LinearStep,
        subspace: Subspace,
        terms: Sequence[Term],
        initial: Array,
        norm: ErrorNorm,
        span: float,
    ) -> None:
        self._full, self._subspace, self._norm, self._span = full, subspace, norm, span
        self._projection, self._initial = Projection(full, subspace, norm), initial
        self._lifts: list[Lift] = [term.lift for term in terms]
        self._entries = [term.entries for term in terms]
        self._signs, self.unseen_until = irregular(subspace.length), -math.inf
        self._noise, self._noise_revision = 0 * norm.noise, -1
        self.forget()

    def forget(self) -> None:
        """Trust nothing that an exception may have left half done."""
        self._projection.forget()
        self._checked: tuple[Array, Array] | None = None  # the last P⁻¹ r, and the sketch of r
        self._unchecked, self._rehearsed = 0, 0.0
        self._trusting = False  # whether the last step went unchecked for being early

    def solve(self, equation: StepEquation) -> Array:
        now, matrices = float(equation.times[0]), self._full.matrix_revision
        self._full.read(now)
        if matrices and self._full.matrix_revision != matrices and self._projection.started:
            raise Unsuited
        self._equation, lasting = equation, equation.lasting
        self._weights = [1.0, *(1 / float(gain[0]) for gain in equation.gains)]
        posed = _Posed(self._weights, equation.base[0], equation.offsets)
        lead, self._unchecked = max(self.unseen_until - now, equation.unseen), self._unchecked + 1
        try:
            if self._projection.take_data():
                self._checked, self._rehearsed = None, 0.0
            if lasting < _EARLY * lead:
                self._rehearse(lead)
                self._change, self._trusting = self._galerkin(posed)[0], True
            else:
                self._change = self._checked_step(posed, lasting, lead)
        except StepFailure:
            raise Unsuited from None
        return self._change[None]

    def response(self, shifts: Sequence[Array], rtol: float) -> Array:
        blocks, right = self._projection.blocks, np.zeros(self._subspace.length)
        for number, shift in enumerate(shifts, 1):
            right += self._weights[number] * (blocks[number] @ self._whole(shift, number))
        return self._projection.solve(self._weights, right)

    def rounding(self, magnitudes: Array) -> Array:
        change, blocks = np.abs(self._change), np.abs(self._projection.blocks)
        terms = blocks[0] @ (np.abs(self._equation.base[0]) + change)
        terms += np.dot(self._weights[1:], blocks[1:] @ change)
        return self._projection.solve(self._weights, EPS * self._signs * terms)

    def reread(self) -> Array:
        changes = []
        for _ in range(2):
            self._full.setup.data.note_user_turn()
            changes.append(self.solve(self._equation)[0])
        return changes[1] - changes[0]

    def linearize(self, values: Array) -> None:
        """A linear A is the same everywhere."""

    def _galerkin(self, posed: _Posed) -> tuple[Array, Array]:
        """Return δ, and the fields u, d₁, d₂, ... that it gives."""
        projection, (weights, base, offsets) = self._projection, posed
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

    def _rehearse(self, lead: float) -> None:
        """Make long steps from u₀ accurate, which covers all far shorter ones."""
        if not self._rehearsed / 2 < lead < 2 * self._rehearsed:
            for share in _REHEARSED:
                weights = self._weights_of(share * lead / 3)
                posed = _Posed(weights, self._initial, [None] * len(self._lifts))
                self._accurate(posed, share * lead, lead, eagerness=_FORESIGHT)
            self._rehearsed = lead

    def _checked_step(self, posed: _Posed, lasting: float, lead: float) -> Array:
        trusted, self._trusting = self._trusting, False
        if trusted or self._unchecked > _LONGEST_UNCHECKED:
            self._checked = None
        change, shortfall = self._accurate(posed, lasting, lead)
        if trusted and shortfall > _MARGIN:  # so the steps before this one were no better
            self._accurate(posed, lasting, lead, eagerness=_FORESIGHT**4)
            raise Premature
        return change

    def _accurate(
        self, posed: _Posed, lasting: float, lead: float, eagerness: float = 1.0
    ) -> tuple[Array, float]:
        """Return δ once enough vectors are added, and how far it fell short without them."""
        horizon, share = min(max(lead, lasting / 3), self._span), lasting / (lasting + lead)
        shortfall = 0.0
        for count in range(_MOST_GROWTH):
            change, fields = self._galerkin(posed)
            sizes = self._norm.sizes(fields[0])
            tolerance = self._norm.tolerance(sizes) / _MARGIN
            allowed = tolerance / share / max(eagerness, _FORESIGHT * (count > 0))
            expected = self._expected_error(sketch := self._projection.sketch(fields))
            if (expected * self._understatement(horizon) <= allowed + self._noise).all():
                return change, shortfall
            if self._checked and not count and eagerness == 1:  # or the next step would check again
                allowed /= _FORESIGHT
            if not self._full.weights or self._understatement(horizon) > 1e3:
                self._factorize(horizon)
            residual = self._projection.true_residual(fields)
            rtol = float((tolerance / (np.minimum(expected, sizes + self._norm.last) + TINY)).min())
            for _ in range(2):
                correction = self._correction(residual, sizes, rtol / _SOLVER_MARGIN)
                error = self._full.setup.norm.sizes(correction)
                self._checked, self._unchecked = (error, sketch), 0
                excess = (error * self._understatement(horizon) / (allowed + self._noise)).max()
                if excess <= 1:
                    return change, shortfall
                if not self._factorize(horizon):
                    break
            shortfall = shortfall or float(excess)
            self._projection.sizes = np.maximum(sizes, error)
            self._subspace.absorb(correction)
            if not self._projection.catch_up():
                break
        raise Unsuited

    def _expected_error(self, sketch: Array) -> Array:
        """While the data are still, P⁻¹ r grows and shrinks with a sketch of r."""
        if self._checked is None:
            return np.full(len(sketch), np.inf)
        error, earlier = self._checked
        return (error + TINY) * min(((sketch + TINY) / (earlier + TINY)).max(), 1e200)

    def _correction(self, residual: Array, sizes: Array, rtol: float) -> Array:
        full, solver = self._full, self._full.solver
        if self._noise_revision != solver.revision:
            sizes = np.maximum(sizes, self._norm.peak)
            self._noise = 10 * full.setup.norm.sizes(
                full.rounding_beside(full.setup.norm.spread(sizes), 0.0)
            )
            self._noise_revision = solver.revision
        full.setup.stats.solves += 1
        return solver.solve(residual, rtol=min(max(rtol, 1e-13), 1e-2))

    def _understatement(self, horizon: float) -> float:
        """Return how much P⁻¹ r may fall short, if P belongs to a step shorter than ``horizon``."""
        if not self._full.weights:
            return 1.0
        return max(np.divide(self._full.weights, self._weights_of(horizon)))

    def _factorize(self, horizon: float) -> bool:
        """Make P suit this ``horizon``, and later ones if any will come. Say if it has changed."""
        ideal = np.array(self._weights_of(horizon / _SHORTER))

        def suits(weights: Sequence[float], within: float) -> bool:
            return bool(len(weights) and np.abs(np.log(weights / ideal)).max() <= math.log(within))

        if suits(self._full.weights, _RANGE):
            return False
        while horizon < self._span and suits(self._weights_of(2 * horizon / _SHORTER), _RANGE / 2):
            horizon *= 2
        self._full.factorize(self._weights_of(min(horizon, self._span) / _SHORTER))
        if self._full.solver.free.modes or self._full.has_constraints():
            raise Unsuited
        return True

    def _weights_of(self, h: float) -> list[float]:
        return [1.0, *(1 / float(lift.levels[0](1 / h)) for lift in self._lifts)]

    def _whole(self, values: Array, number: int) -> Array:
        whole = np.zeros(self._subspace.length)
        whole[self._entries[number - 1]] = values
        return whole
