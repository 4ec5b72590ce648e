"""A step of a linear problem within a subspace, which grows when the residual asks for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.fem.la import matrices
from epde_pde.fem.solvers.gauge import Gauge
from epde_pde.fem.solvers.growth import has_growing_mode
from epde_pde.fem.solvers.projection import Projection, Unsuited
from epde_pde.stepping.convergence import irregular
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.norm import TINY
from epde_pde.stepping.problem import Sample, StepEquation, Term

_MARGIN = 10.0  # by which the subspace beats the tolerance; its growth is noise to the step control
_FORESIGHT = 3.0  # and by which a growing one beats that, so that it need not grow at each step
_LONGEST_UNCHECKED = {False: 40, True: 4}  # attempts that rely on a sketch, by whether data move
_MOST_GROWTH = 60  # vectors for one equation; more would show that the projection does not suit it
_MANY = 60  # vectors; data that move in a few fixed shapes need fewer
_SHORTER, _SHORTER_IN_TRIALS = 15.0, 60.0  # P's step is this many times shorter than its horizon
# Steps that last for less than this share of the time until anybody looks are not checked. Trial
# steps for these shares of that time are, which takes a fifth of the vectors.
_EARLY, _REHEARSED = 0.2, (1.0, 0.1, 0.01, 0.003)
# Steps that are taken again are checked so many times earlier. The check that they have failed
# would prove nothing, as the new vectors are made to pass it.
_WARINESS = 30.0


class _Posed(NamedTuple):
    """The equation F(base + δ, weights_i (δ + offsets_i)) = 0."""

    weights: list[float]
    base: Array
    offsets: Sequence[Array | None]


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
        self, projection: Projection, terms: Sequence[Term], initial: Array, span: float
    ) -> None:
        self.projection, self._full, self._norm = projection, projection.full, projection.norm
        self._gauge = Gauge(projection.full, [term.lift for term in terms], span)
        self._span = span
        self._terms = [terms[number] for number in self._full.setup.residual.terms]
        self._entries, self._initial = [term.entries for term in self._terms], initial
        self._signs, self.unseen_until = irregular(len(initial)), -math.inf
        self._checked: tuple[Array, Array] | None = None  # the last P⁻¹ r, and the sketch of r
        self._reliance = 1.0  # on that sketch, since then; at 1 it has to end
        self._rehearsed = 0.0  # the lead for which trial steps were taken with the present data
        self._trusting = False  # whether the last step went unchecked for being early
        self._setbacks = 0  # how often such steps had to be taken again
        self._repeated = False  # whether the present ones are being taken again
        self._last_seen = initial  # u before the present run of such steps

    def solve(self, equation: StepEquation) -> Array:
        now, lasting = float(equation.times[0]), equation.lasting
        lead = max(self.unseen_until - now, equation.unseen)
        self._equation = equation
        self._weights = [1.0, *(1 / float(gain[0]) for gain in equation.gains)]
        posed = _Posed(self._weights, equation.base[0], equation.offsets)
        try:
            self._data_move = self.projection.read(now)
            if not self.projection.grown:
                self._refuse_growth()
            self._reliance += 1 / _LONGEST_UNCHECKED[self._data_move]
            if self._data_move:
                self._rehearsed = 0.0
            if lasting < _EARLY * lead / _WARINESS**self._setbacks:
                if not self._trusting:
                    self._last_seen = posed.base
                self._rehearse(lead)
                self._change, self._trusting = self._galerkin(posed)[0], True
            else:
                self._change = self._checked_step(posed, lasting, lead)
        except StepFailure as failure:
            raise Unsuited(failure) from None
        return self._change[None]

    def response(self, shifts: Sequence[Array], rtol: float) -> Array:
        blocks, right = self.projection.blocks, np.zeros(len(self._initial))
        for number, shift in enumerate(shifts, 1):
            right += self._weights[number] * (blocks[number] @ self._whole(shift, number))
        return self.projection.solve(self._weights, right)

    def rounding(self, magnitudes: Array) -> Array:
        change, blocks = np.abs(self._change), np.abs(self.projection.blocks)
        terms = blocks[0] @ (np.abs(self._equation.base[0]) + change)
        terms += np.dot(self._weights[1:], blocks[1:] @ change)
        return self.projection.solve(self._weights, EPS * self._signs * terms)

    def difference(self, samples: Sequence[Sample]) -> Array:
        """Only the data count, as the equations are linear in u."""
        posed = _Posed(self._weights, self._equation.base[0], self._equation.offsets)
        total = np.zeros(len(self._initial))
        for weight, t, _ in samples:
            self._full.setup.data.note_user_turn()
            self.projection.read(t)
            total += weight * self._galerkin(posed)[0]
        return total

    def linearize(self, values: Array) -> None:
        """A linear A is the same everywhere."""

    def _refuse_growth(self) -> None:
        """An error that passes a check must not outgrow the margin later in the run."""
        self._gauge.serve(self._span, _SHORTER_IN_TRIALS)
        bearable = self._gauge.weights_of(self._span / math.log(_MARGIN))
        if has_growing_mode(self.projection, bearable):
            raise Unsuited("the problem has a mode that grows")

    def _galerkin(self, posed: _Posed) -> tuple[Array, Array]:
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

    def _rehearse(self, lead: float) -> None:
        """Make long steps accurate, which covers all far shorter ones.

        Those from u₀ stand for the memory, and those from the present for a jump of the data.
        """
        if not self._rehearsed / 2 < lead < 2 * self._rehearsed:
            # Steps that read moving data cost more to take again than a few vectors do.
            eagerness = _FORESIGHT ** (3 if self._full.setup.data.may_move else 1)
            moved = not np.array_equal(self._last_seen, self._initial)
            for start, share in product([self._initial, self._last_seen][: 1 + moved], _REHEARSED):
                weights = self._gauge.weights_of(share * lead / 3)
                offsets = [
                    start[None, t.entries] if t.lift.from_zero else None for t in self._terms
                ]
                posed = _Posed(weights, start, offsets)
                self._accurate(posed, share * lead, lead, eagerness)
            self._rehearsed = lead

    def _checked_step(self, posed: _Posed, lasting: float, lead: float) -> Array:
        trusted, self._trusting = self._trusting, False
        self._reliance += trusted
        change, shortfall = self._accurate(posed, lasting, lead)
        # The steps before one that falls short were no better.
        if trusted and shortfall > _MARGIN and not (self._repeated and self._forgets_early_steps):
            self._accurate(posed, lasting, lead, eagerness=_FORESIGHT**4)
            self._setbacks += not self._forgets_early_steps
            self._repeated = True
            raise Premature
        self._repeated &= not trusted
        return change

    @property
    def _forgets_early_steps(self) -> bool:
        """Whether early steps need only be taken again once, with the vectors of a checked one.

        So it is for a symmetric matrix and still data. With one order that goes without saying. But
        several need new vectors for each decade of time, and earlier checks would never end.
        """
        still = not self._full.setup.data.may_move
        return len(self._terms) > 1 and still and matrices.is_symmetric(self._full.solver.matrix)

    def _accurate(
        self, posed: _Posed, lasting: float, lead: float, eagerness: float = 1.0
    ) -> tuple[Array, float]:
        """Return δ once enough vectors are added, and how far it fell short without them."""
        gauge, projection, shortfall = self._gauge, self.projection, 0.0
        horizon, share = max(lead, lasting / 3), lasting / (lasting + lead)
        for count in range(_MOST_GROWTH):
            change, fields = self._galerkin(posed)
            sizes = self._norm.sizes(fields[0])
            tolerance = self._norm.tolerance(sizes) / _MARGIN
            allowed = tolerance / share / max(eagerness, _FORESIGHT * (count > 0))
            expected = self._expected_error(sketch := projection.sketch(fields))
            if self._reliance < 1 and gauge.excess(expected, allowed, horizon) <= 1:
                return change, shortfall
            if self._reliance < 1 and not count and eagerness == 1:
                allowed /= _FORESIGHT  # or the next step would check again
            residual = projection.true_residual(fields)
            rtol = float((tolerance / (np.minimum(expected, sizes + self._norm.last) + TINY)).min())
            if not gauge.serves(horizon):
                self._adapt_gauge(horizon, trial=eagerness > 1)
            for _ in range(2):
                correction, error = gauge.correction(
                    residual, np.maximum(sizes, self._norm.peak), rtol
                )
                self._checked, self._reliance = (error, sketch), 0.0
                if (excess := gauge.excess(error, allowed, horizon)) <= 1:
                    return change, shortfall
                if not self._adapt_gauge(horizon, trial=eagerness > 1):
                    break
            shortfall, projection.sizes = shortfall or excess, np.maximum(sizes, error)
            if not projection.grow(correction):
                break
        raise Unsuited("more vectors do not make a step accurate")

    def _adapt_gauge(self, horizon: float, trial: bool) -> bool:
        """Data that keep calling for new vectors get them best from the step's own matrix."""
        if self._data_move and not trial and self.projection.grown > _MANY:
            return self._gauge.follow(self._weights)
        return self._gauge.serve(horizon, _SHORTER_IN_TRIALS if trial else _SHORTER)

    def _expected_error(self, sketch: Array) -> Array:
        """For a while, P⁻¹ r grows and shrinks with a sketch of r."""
        if self._checked is None:
            return np.full(len(sketch), 1e290)
        error, earlier = self._checked
        return (error + TINY) * min(((sketch + TINY) / (earlier + TINY)).max(), 1e100)

    def _whole(self, values: Array, number: int) -> Array:
        whole = np.zeros(len(self._initial))
        whole[self._entries[number - 1]] = values
        return whole
