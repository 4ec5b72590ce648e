"""A step of a linear problem within a subspace, which grows when the residual asks for it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from epde_pde.checks import Array
from epde_pde.fem.la import matrices
from epde_pde.fem.solvers.galerkin_step import GalerkinStep, Posed
from epde_pde.fem.solvers.growth import has_growing_mode, has_oscillating_mode, slow_spectrum
from epde_pde.fem.solvers.projection import MARGIN, Projection, Unsuited
from epde_pde.fem.solvers.residual_error import ResidualError
from epde_pde.stepping.norm import TINY
from epde_pde.stepping.terms import Term

_GROWTH_MARGIN = 3.0  # and by which a growing one beats that, so that it need not grow at each step
# So many attempts rely on a sketch, if the data keep their shapes and if they take new ones.
_LONGEST_UNCHECKED = {False: 40, True: 4}
_MOST_GROWTH = 60  # vectors for one equation; more would show that the projection does not suit it
_MANY = 60  # vectors; data that move in a few fixed shapes need fewer
_SHORTER, _SHORTER_IN_TRIALS = 15.0, 60.0  # P's step is this many times shorter than its horizon
# Steps that last for less than this share of the time until anybody looks are not checked. Trial
# steps for these shares of that time are, which takes a fifth of the vectors.
_EARLY, _TRIAL_SHARES = 0.2, (1.0, 0.1, 0.01, 0.003)
# Steps that are taken again are checked so many times earlier. The check that they have failed
# would prove nothing, as the new vectors are made to pass it.
_EARLIER_CHECKS = 30.0


class RepeatSteps(Exception):
    """The steps since anybody looked must be taken again, now that there are more vectors."""


class ReducedStep(GalerkinStep):
    """Checks its steps by their residual on all dofs.

    A residual r that lasts for the time a moves a result, the time L later, by about
    a / (a + L) · P⁻¹ r, where P is the matrix of a step as long as a + L. If that is too much,
    P⁻¹ r joins the subspace. With still data this builds a rational Krylov space.

    Attributes
    ----------
    next_result
        Nobody will look at the solution before this time.
    oscillates
        Whether the first step has found a mode that is hardly damped.
    """

    oscillates = False

    def __init__(
        self, projection: Projection, terms: Sequence[Term], initial: Array, span: float
    ) -> None:
        super().__init__(projection, terms, initial, span)
        self._error, self.next_result = ResidualError(projection.full, span), -math.inf
        self._checked: tuple[Array, Array] | None = None  # the last P⁻¹ r, and the sketch of r
        self._sketch_age = 1.0  # the share of that sketch's life which has passed
        self._enriched_for = 0.0  # the lead for which trial steps were taken with the present data
        self._is_unchecked = False  # whether the last step went unchecked for being early
        self._repetitions = 0  # how often such steps had to be taken again
        self._is_repeating = False  # whether the present ones are being taken again
        self._last_checked = initial  # u before the present run of such steps

    def _change(self, posed: Posed) -> Array:
        times, step = self._equation.times, self._equation.step
        duration, lead = step.repeats * step.h, max(self.next_result - times[0], step.lead_time)
        self._error.memories = self._equation.memories
        if not self.projection.grown:
            self._refuse_growth()
        self._sketch_age += 1 / _LONGEST_UNCHECKED[self.projection.has_new_shapes]
        if self._data_move:
            self._enriched_for = 0.0
        if duration >= _EARLY * lead / _EARLIER_CHECKS**self._repetitions:
            return self._checked_step(posed, duration, lead)
        if not self._is_unchecked:
            self._last_checked = posed.base
        self._enrich(lead)
        change, self._is_unchecked = self._galerkin(posed)[0], True
        return change

    def _refuse_growth(self) -> None:
        """An error that passes a check must not outgrow the margin later in the run."""
        self._error.serve(self._span, _SHORTER_IN_TRIALS)
        bearable = self._error.weights_of(self._span / math.log(MARGIN))
        spectrum = slow_spectrum(self.projection)
        order = max(term.memory.operator.order for term in self._terms)
        self.oscillates = has_oscillating_mode(spectrum, order)
        if has_growing_mode(spectrum, self._full.term_weights, bearable):
            raise Unsuited("the problem has a mode that grows")

    def _enrich(self, lead: float) -> None:
        """Enrich the basis with a few long trial steps, so that short steps need no residual check.

        Those from u₀ stand for the memory, and those from the present for a jump of the data.
        """
        if not self._enriched_for / 2 < lead < 2 * self._enriched_for:
            # Steps that read moving data cost more to take again than a few vectors do.
            extra_margin = _GROWTH_MARGIN ** (3 if self._full.setup.data.may_move else 1)
            moved = not np.array_equal(self._last_checked, self._initial)
            starts = [self._initial, self._last_checked][: 1 + moved]
            for start, share in product(starts, _TRIAL_SHARES):
                weights = self._error.weights_of(share * lead / 3)
                offsets = [(t.operand.values(start) - t.origin(start))[None] for t in self._terms]
                posed = Posed(weights, start, offsets)
                self._accurate(posed, share * lead, lead, extra_margin)
            self._enriched_for = lead

    def _checked_step(self, posed: Posed, duration: float, lead: float) -> Array:
        was_unchecked, self._is_unchecked = self._is_unchecked, False
        self._sketch_age += was_unchecked
        change, miss = self._accurate(posed, duration, lead)
        # The steps before one that falls short were no better.
        suffices = self._is_repeating and self._forgets_early_steps
        if was_unchecked and miss > MARGIN and not suffices:
            self._accurate(posed, duration, lead, extra_margin=_GROWTH_MARGIN**4)
            self._repetitions += not self._forgets_early_steps
            self._is_repeating = True
            raise RepeatSteps
        self._is_repeating &= not was_unchecked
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
        self, posed: Posed, duration: float, lead: float, extra_margin: float = 1.0
    ) -> tuple[Array, float]:
        """Return δ once enough vectors are added, and how far it fell short without them."""
        judge, projection, scale, miss = self._error, self.projection, self._equation.scale, 0.0
        horizon, share = max(lead, duration / 3), duration / (duration + lead)
        for count in range(_MOST_GROWTH):
            change, fields = self._galerkin(posed)
            sizes = self._norm.sizes(fields[0])
            tolerance = scale.tolerance(sizes) / MARGIN
            allowed = tolerance / share / max(extra_margin, _GROWTH_MARGIN * (count > 0))
            expected = self._expected_error(sketch := projection.sketch(fields))
            if self._sketch_age < 1 and judge.excess(expected, allowed, horizon) <= 1:
                return change, miss
            if self._sketch_age < 1 and not count and extra_margin == 1:
                allowed /= _GROWTH_MARGIN  # or the next step would check again
            residual = projection.true_residual(fields)
            rtol = float((tolerance / (np.minimum(expected, sizes + scale.last) + TINY)).min())
            if not judge.serves(horizon):
                self._adapt_matrix(horizon, trial=extra_margin > 1)
            for _ in range(2):
                correction, error = judge.correction(residual, np.maximum(sizes, scale.peak), rtol)
                self._checked, self._sketch_age = (error, sketch), 0.0
                if (excess := judge.excess(error, allowed, horizon)) <= 1:
                    return change, miss
                if not self._adapt_matrix(horizon, trial=extra_margin > 1):
                    break
            miss, projection.sizes = miss or excess, np.maximum(sizes, error)
            if not projection.grow(correction):
                break
        raise Unsuited("more vectors do not make a step accurate")

    def _adapt_matrix(self, horizon: float, trial: bool) -> bool:
        """Data that keep calling for new vectors get them best from the step's own matrix."""
        if self._data_move and not trial and self.projection.grown > _MANY:
            return self._error.follow(self._weights)
        return self._error.serve(horizon, _SHORTER_IN_TRIALS if trial else _SHORTER)

    def _expected_error(self, sketch: Array) -> Array:
        """For a while, P⁻¹ r grows and shrinks with a sketch of r."""
        if self._checked is None:
            return np.full(len(sketch), 1e290)
        error, earlier = self._checked
        return (error + TINY) * min(((sketch + TINY) / (earlier + TINY)).max(), 1e100)
