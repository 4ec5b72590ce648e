"""A BDF step of the lifted system."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from epde_pde.checks import Array, whole_number
from epde_pde.errors import warn
from epde_pde.lift.lift import Lift
from epde_pde.stepping.constants import BDF_SHARE
from epde_pde.stepping.history.basis import BLOCK, CompressedBasis, PlainBasis
from epde_pde.stepping.history.modes import BdfModeStep, BdfSample, History
from epde_pde.stepping.methods.method import Method, Posed
from epde_pde.stepping.methods.records import Attempt, LocalError, TermError, TermStep
from epde_pde.stepping.norm import TINY
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.polynomials import (
    Formula,
    Interpolant,
    error_constant,
    extrapolation,
    lagrange_slopes,
    lagrange_weights,
)
from epde_pde.stepping.problem import Step
from epde_pde.stepping.state import State
from epde_pde.stepping.tree import VECTORS, Node

_LONGEST_STACKED = 1024  # longer vectors are not copied into one array to be combined
_DIFFERENCE_GAIN = 5.0  # by which ∇^(k+1) / (k + 1) magnifies noise, for k up to 5
_AT_THE_END = np.zeros(1)
# BDF-k is stable at any step for α up to π / (π − its stability angle), here rounded down.
STABLE_UP_TO = {1: 2.0, 2: 2.0, 3: 1.91, 4: 1.68, 5: 1.40}


def stable_bdf_order(plan: Plan) -> int:
    """Return the highest order of BDF that is stable for these operators at any step."""
    return max(k for k, limit in STABLE_UP_TO.items() if min(plan.order, 2) <= limit)


@dataclass(frozen=True, kw_only=True, eq=False)
class BdfState(Node):
    """The last ``steps``, and the values from which they began; the latest comes first.

    The last step had ``last_order``. An adaptive one will have ``order``, as have so many
    ``equal_steps`` before it.
    """

    steps: tuple[float, ...]
    earlier: tuple[Array, ...] = field(metadata=VECTORS)
    last_order: int
    order: int = 1
    equal_steps: int = 0


class Bdf(Method):
    """BDF up to ``order``, with its modes kept to `cutoff`. A subclass chooses each formula."""

    one_step = False
    cutoff: float

    @classmethod
    def checked_order(cls, order: Any, plan: Plan, costly: bool) -> int:
        stable = stable_bdf_order(plan)
        if order is None:
            order = 2 if plan.grid else stable
        order = whole_number("order", order, 1, 5)
        if order > stable:
            warn(
                f"BDF of order={order} can be unstable for alpha = {plan.order:g}; it is safe up "
                f"to alpha = {STABLE_UP_TO[order]}. Use order={stable} or method='Radau', unless "
                "the problem is damped."
            )
        if not plan.grid and plan.rtol ** (-1 / order) > 2e6:
            raise ValueError(
                f"Adaptive BDF of order={order} reaches rtol = {2e6**-order:.0e} at best within "
                f"the limit of 1e8 steps, not {plan.rtol:g}. Raise order or rtol."
            )
        return order

    @classmethod
    def stored_vectors(cls, lift: Lift, order: int) -> int:
        return min(lift.size * (order + 1), max(lift.size + 3 * order, 11 * order)) + BLOCK

    def at_start(self, values: Sequence[Array]) -> tuple[list[History], BdfState]:
        histories = []
        for number, term in enumerate(self.terms):
            lift, origin = term.memory.lift, term.origin(values[0])
            basis = PlainBasis(len(origin), complex if np.iscomplexobj(origin) else float)
            if self.setup.compressed:
                columns = self.stored_vectors(lift, self.order)
                cutoff = self.cutoff / 10**lift.top  # what u' loses goes on adding up in u
                basis = CompressedBasis.empty(basis, columns, cutoff, self.norm.comm)
            seeds = term.derivatives
            histories.append(History.at_rest(number, lift, origin, seeds, self.order, basis))
        return histories, BdfState(steps=(), earlier=(), last_order=1)

    def local_error(self, attempt: Attempt, order: int) -> LocalError:
        """On equal steps, BDF-k leaves each mode's equation the defect ∇^(k+1) y / ((k + 1) h)."""
        state, h, duration = attempt.start, attempt.step.h, attempt.step.repeats * attempt.step.h
        ratios = step_ratios(state, order, h)
        predictor, constant = extrapolation(ratios), BDF_SHARE * error_constant(ratios) / h
        drifts = []
        for modes, term in zip(attempt.modes, attempt.terms, strict=True):
            weights = constant * term.memory.persistence(duration)
            drifts.append(modes.misprediction(*_drive(term), predictor, weights))
        interpolation = (attempt.value - _predicted(state, order, h)) / (2 * (order + 1))
        return LocalError(
            interpolation, drifts, _DIFFERENCE_GAIN / 4, attempt.noise_gain,
            partial(_term_error, attempt.terms, drifts, duration),
            1.0 if self.is_settled(attempt) else _DIFFERENCE_GAIN / attempt.noise_gain,
        )  # fmt: skip

    def advanced(self, attempt: Attempt) -> tuple[list[History], BdfState]:
        own, pairs = attempt.start.method, zip(attempt.modes, attempt.terms, strict=True)
        return [modes.advanced(*_drive(term)) for modes, term in pairs], BdfState(
            steps=(attempt.step.h, *own.steps[: self.order]),
            earlier=(attempt.start.value, *own.earlier[: self.order - 1]),
            last_order=attempt.order,
            order=attempt.order,
            equal_steps=own.equal_steps + 1,
        )

    def polynomial(self, state: State) -> tuple[list[float], Array]:
        nodes = _nodes(state)
        return nodes, np.array([state.value, *state.method.earlier[: len(nodes) - 1]])

    def sample(self, state: State, term: int, before: float) -> BdfSample:
        nodes, lift = _nodes(state), self.terms[term].memory.lift
        weights = np.array(lagrange_weights(nodes, -before))
        return BdfSample(state.modes[term], lift, weights, partial(lagrange_slopes, nodes, -before))

    def amplitudes(self, attempt: Attempt) -> Array:
        """A step turns an oscillation by about rtol^(1/(k+1)), so its slope shows its size."""
        norm, start, angle = self.norm, attempt.start, self.norm.rtol ** (1 / (self.order + 1))
        swing = np.minimum(norm.sizes(attempt.value - start.value) / angle, start.scale.peak)
        return np.maximum(norm.sizes(attempt.value), swing)

    def restarted(self, state: State) -> State:
        return replace(state, smooth_steps=0, method=replace(state.method, order=1))

    def compressed(self, state: State) -> State:
        if not any(history.basis.is_full for history in state.modes):
            return state
        histories, peak = list(state.modes), state.scale.peak
        for number, (history, term) in enumerate(zip(state.modes, self.terms, strict=True)):
            if history.basis.is_full:
                weights = None
                if self.norm.count > 1:
                    units = self.norm.spread((peak > TINY) / (peak + TINY))
                    weights = term.operand.variation(state.value, units)
                histories[number] = history.compressed(weights)
        return replace(state, modes=tuple(histories))

    def unstable_part(self, attempt: Attempt) -> tuple[Array, Callable[[Array], Array]] | None:
        if (order := attempt.order) <= 2:
            return None
        difference = attempt.value - _predicted(attempt.start, order, attempt.step.h)
        powers = np.arange(1, order + 1)
        return difference, lambda zeta: (1 - zeta[:, None]) ** powers @ (1 / powers)

    def pose_formula(
        self, state: State, step: Step, formula: Formula, seed_weight: float = 1.0
    ) -> Posed:
        """Pose a step with this ``formula``, in which initial derivatives have ``seed_weight``."""
        z, carry = formula.leading / step.h, formula.carry / step.h
        modes = [
            BdfModeStep(history, term.memory.lift, z, carry, seed_weight)
            for history, term in zip(state.modes, self.terms, strict=True)
        ]
        return self.pose(state, step, _AT_THE_END, modes)

    def solve_formula(self, posed: Posed, order: int, degree: int | None = None) -> Attempt:
        """Solve a posed step of this ``order``, from a prediction of this or the highest degree."""
        state, step, accumulation = posed.state, posed.step, 1.0
        if degree is None:  # the solution may have jumped away from the value before a restart
            degree = min(order, max(state.smooth_steps - 1, 0))
        if step.repeats:
            accumulation = _accumulation(posed.terms, step)
        guess = partial(_predicted, state, degree, step.h)
        nodes = partial(_known, state, step, order)
        return self.solve(posed, order, guess, _DIFFERENCE_GAIN * accumulation, nodes)


def step_ratios(state: State, count: int, h: float) -> tuple[float, ...]:
    """Return the last steps over ``h``."""
    return tuple(step / h for step in state.method.steps[:count])


def _drive(term: TermStep) -> tuple[Array, float]:
    """Return q as a vector and a factor, which saves a pass over the vector."""
    return term.excess[0], term.relation.drive[0, 0]


def _accumulation(terms: Sequence[TermStep], step: Step) -> float:
    return max(t.memory.accumulation(t.relation, step.repeats * step.h, step.h) for t in terms)


def _term_error(
    terms: Sequence[TermStep], drifts: Sequence[Array], duration: float, number: int
) -> TermError:
    term = terms[number]
    error = term.memory.value_error(drifts[number], duration)
    return TermError(term, error, _DIFFERENCE_GAIN / term.relation.gains.min())


def _nodes(state: State) -> list[float]:
    return [-x for x in accumulate(state.method.steps[: state.method.last_order], initial=0.0)]


def _known(state: State, step: Step, order: int) -> tuple[Array, Interpolant]:
    nodes = [-x for x in accumulate(state.method.steps[: order - 1], initial=step.h)]
    values = np.array([state.value, *state.method.earlier[: len(nodes) - 1]])
    return _AT_THE_END, Interpolant(step.t, nodes, values)


def _predicted(state: State, degree: int, h: float) -> Array:
    weights = extrapolation(step_ratios(state, degree, h))
    if len(state.value) <= _LONGEST_STACKED:
        return weights @ (state.value, *state.method.earlier[:degree])
    prediction = weights[0] * state.value
    for weight, value in zip(weights[1:], state.method.earlier, strict=False):
        prediction += weight * value
    return prediction
