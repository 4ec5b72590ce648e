"""The interface of a method, and the step that all methods share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.lift.lift import Lift
from epde_pde.memories.memory import ModeSample, ModeStep
from epde_pde.stepping.methods.records import Attempt, Controlled, LocalError, Setup, TermStep
from epde_pde.stepping.norm import Scale
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.polynomials import Interpolant, lagrange_weights
from epde_pde.stepping.problem import GUESS_ROUNDING, ONE_STAGE, StageBasis, Step, StepEquation
from epde_pde.stepping.state import LastStep, State, TermModes
from epde_pde.stepping.tree import Node

# Newton's method beats the tolerance by this much on given steps, whose own error is unknown.
_MARGIN_ON_GRIDS = 1e3


class Posed(NamedTuple):
    """A ``step`` from ``state`` to the ``times`` of its stages, with the modes eliminated."""

    state: State
    step: Step
    times: Array
    modes: Sequence[ModeStep]
    terms: Sequence[TermStep]


class Method(ABC):
    """An implicit method on the lifted system. It holds no state: a step is a function of one.

    Attributes
    ----------
    one_step
        Whether a step needs none before it, so that the steps may grow at any rate.
    slope_gain
        How much more noise in u shows in its slope at the end of a step than in a chord.
    controlled
        The quantities that have a tolerance.
    """

    one_step = True
    slope_gain = 1.0

    def __init__(self, setup: Setup, order: int) -> None:
        self.setup, self.order = setup, order
        self.problem, self.terms, self.norm = setup.problem, setup.terms, setup.norm
        self.controlled = [Controlled(0)]
        for number, term in enumerate(self.terms):
            for level in range(1, term.memory.derivatives + 1):
                self.controlled.append(Controlled(len(self.controlled), level, number))
        self._highest_level = max(each.level for each in self.controlled)
        # Where terms overlap, the highest order gives the base, as it needs the most digits.
        ranks = [(term.memory.derivatives, term.memory.keeps_initial_value) for term in self.terms]
        self._by_rank = sorted(range(len(ranks)), key=ranks.__getitem__)

    # How it is chosen

    @classmethod
    @abstractmethod
    def checked_order(cls, order: Any, plan: Plan, costly: bool) -> int:
        """Return the user's ``order``, or a default. A ``costly`` system pays for each stage."""

    @classmethod
    def for_plan(cls, setup: Setup, order: int, plan: Plan) -> Method:
        """Return the method for the steps of this ``plan``."""
        return cls(setup, order)

    @classmethod
    def stage_basis(cls, order: int) -> StageBasis:
        """Return the basis in which the stages decouple."""
        return ONE_STAGE

    @classmethod
    def stored_vectors(cls, lift: Lift, order: int) -> int:
        """Return how many vectors the modes of a term take: three copies, and a few stages."""
        return 3 * lift.size + 6 * order

    # What each method must do

    @abstractmethod
    def at_start(self, values: Sequence[Array]) -> tuple[Sequence[TermModes], Node]:
        """Return the first ``modes`` and ``method`` of the `State`, given the controlled values."""

    @abstractmethod
    def attempt(self, state: State, step: Step) -> Attempt:
        """Solve a step by `pose` and `solve`, or raise `StepFailure`."""

    @abstractmethod
    def local_error(self, attempt: Attempt, order: int) -> LocalError:
        """Return the error that the attempt would have with a formula of this order.

        If the formula leaves the defect r_j in the equation of mode j, a term's drift is
        ``memory.persistence(step.repeats * step.h) @ r``. Scale r so that the sweep meets its
        tolerance; `BDF_SHARE` does that for BDF. A noise gain is the sum of the magnitudes of the
        weights with which an estimate combines values of u.
        """

    @abstractmethod
    def advanced(self, attempt: Attempt) -> tuple[Sequence[TermModes], Node]:
        """Return the ``modes`` and ``method`` of the `State` after the attempt."""

    @abstractmethod
    def polynomial(self, state: State) -> tuple[Sequence[float], Array]:
        """Return the nodes, counted from the end of the last step, and the values of u at them."""

    @abstractmethod
    def sample(self, state: State, term: int, before: float) -> ModeSample:
        """Return the modes of a term, this long ``before`` the end of the last step."""

    # What a method may do otherwise

    def amplitudes(self, attempt: Attempt) -> Array:
        """Return the size of each field around the attempt, even where it passes through zero."""
        return self.norm.sizes(attempt.stages[0])

    def restarted(self, state: State) -> State:
        """Keep the memory, but do not take the solution to be smooth across the present time."""
        return replace(state, smooth_steps=0)

    def compressed(self, state: State) -> State:
        """Return the state in less memory. All earlier ones are void once that is used."""
        return state

    def is_settled(self, attempt: Attempt) -> bool:
        """Say whether the step may change after this attempt, with no risk to stability."""
        return True

    def other_orders(self, attempt: Attempt) -> list[int]:
        """Return the orders that the next step could change to."""
        return []

    def with_new_step(self, state: State, more_order: int) -> State:
        """Note that the next attempt has another size, and should have so much more order."""
        return state

    def unstable_part(self, attempt: Attempt) -> tuple[Array, Callable[[Array], Array]] | None:
        """Return the part of the attempt in which an instability would show; None if A-stable.

        With it comes h times the rate of the exponential that the steps turn into ζ^(−n).
        """
        return None

    # What all methods share

    def start(self, t: float) -> State:
        """Return the state at the start ``t``."""
        norm, values = self.norm, [self.setup.initial]
        for _, level, number in self.controlled[1:]:
            _, operand, derivatives = self.terms[number]
            values.append(operand.embed(derivatives[level - 1]))
        # Nobody sees a velocity, so it need not be followed as it dies down.
        scales = [Scale.starting(norm, velocity, None, depth=1.0) for velocity in values[1:]]
        modes, own = self.at_start(values)
        return State(
            t=t, elapsed=0.0, steps=0, smooth_steps=0, value=values[0], modes=tuple(modes),
            method=own, scales=(Scale.starting(norm, values[0], norm.atol), *scales), control=None,
            problem=self.problem.carried_at_start(), memories=tuple(t.memory for t in self.terms),
        )  # fmt: skip

    def pose(self, state: State, step: Step, offsets: Array, modes: Sequence[ModeStep]) -> Posed:
        """Relate each term to its operand, for stages at these ``offsets`` from the step's end."""
        times, terms = step.readable(step.t + offsets), []
        for term, own in zip(self.terms, modes, strict=True):
            memory = term.memory.at(times)
            terms.append(TermStep(memory, term.operand.at(times), memory.relation(own)))
        return Posed(state, step, times, modes, terms)

    def solve(
        self,
        posed: Posed,
        order: int,
        guess: Callable[[], Array],
        noise_gain: float,
        nodes: Callable[[], tuple[Array, Interpolant]],
    ) -> Attempt:
        """Solve the posed step, from a ``guess`` of u. `StepEquation` explains ``nodes``.

        The error estimate of this step will magnify noise in u by ``noise_gain``.
        """
        state, step, times, modes, terms = posed
        # What Newton's method leaves is noise to the error estimate, and adds up over the steps.
        margin = 3 * noise_gain + step.repeats if step.repeats else _MARGIN_ON_GRIDS
        # A velocity takes that error over the step, and then has the run to add up in.
        margin *= max(step.span / step.h, 1.0) ** self._highest_level
        base, offsets = self._base(posed)

        def guessed_change() -> Array:
            change = guess() - base
            if self._highest_level:  # a guess that is mere rounding would swamp a δ of size h^α
                change[np.abs(change) < GUESS_ROUNDING * np.abs(base)] = 0
            return change

        gains, matrices, row_offsets, decoupled = [], [], [], True
        for (_, _, relation, _), offset in zip(terms, offsets, strict=True):
            shifts = relation.shifts
            for row in range(len(relation.gains)):
                gains.append(relation.gains[row])
                matrices.append(relation.matrices[row])
                row_offsets.append(offset if shifts is None else _plus(shifts[row], offset))
            decoupled &= relation.decoupled
        equation = StepEquation(
            step, times, base, gains, matrices, row_offsets, decoupled, guessed_change, margin,
            state.value, state.scale, state.problem, [term.memory for term in terms], nodes,
        )  # fmt: skip
        change = self.problem.solve(equation)
        terms = [
            term._replace(excess=_plus(term.operand.variation(base, change), offset))
            for term, offset in zip(terms, offsets, strict=True)
        ]
        stages = [base + change, *self.velocities(modes, terms)]
        return Attempt(state, step, order, modes, terms, change, stages, noise_gain)

    def velocities(self, modes: Sequence[ModeStep], terms: Sequence[TermStep]) -> list[Array]:
        """Return the stages of each controlled quantity after the first."""
        velocities = []
        for _, level, number in self.controlled[1:]:
            own, term = modes[number], terms[number]
            stages = own.outputs()[level] + own.responses[level] @ term.drive()
            velocities.append(term.operand.embed(stages))
        return velocities

    def accept(self, attempt: Attempt) -> State:
        """Return the state after the attempt. Its time is left for the integrator to set."""
        start, step = attempt.start, attempt.step
        # A field may be unbounded at a jump, which says nothing of its usual size.
        h = step.h if start.smooth_steps else 0.0
        pairs = zip(start.scales, attempt.stages, strict=True)
        scales = [scale.after(stages[-1], h) for scale, stages in pairs]
        modes, own = self.advanced(attempt)
        state = replace(
            start, smooth_steps=start.smooth_steps + 1, value=attempt.value, modes=tuple(modes),
            method=own, scales=tuple(scales), memories=attempt.memories,
            last=LastStep(step, (*attempt.auxiliary, attempt.stages[0])),
        )  # fmt: skip
        carried = self.problem.carried_on(start.problem, lambda: self.interpolant(state, step.t))
        return state if carried is start.problem else replace(state, problem=carried)

    def interpolant(self, state: State, end: float) -> Interpolant:
        """Return u over the last step, which ends at ``end``. It ignores a jump at its start."""
        nodes, values = self.polynomial(state)
        oldest, steps = int(np.argmin(nodes)), 1 if self.one_step else len(nodes) - 1
        if 0 < state.smooth_steps <= steps and self.jumps_within(-nodes[oldest]):
            weights = lagrange_weights(np.delete(nodes, oldest).tolist(), nodes[oldest])
            values = values.copy()
            values[oldest] = weights @ np.delete(values, oldest, axis=0)
        return Interpolant(end, nodes, values)

    def response(self, attempt: Attempt, shifts: Sequence[Array], rtol: float) -> Array:
        """Return `Problem.response`, given for each term one shift, or one for each of its rows."""
        rows = [
            shift if shift.ndim == 1 else shift[row]
            for term, shift in zip(attempt.terms, shifts, strict=True)
            for row in range(len(term.relation.gains))
        ]
        return self.problem.response(rows, rtol)

    def jumps_within(self, h: float) -> bool:
        """Say whether u follows its data at once, for a step of size ``h``."""
        return any(term.memory.jumps_within(h) for term in self.terms)

    def _base(self, posed: Posed) -> tuple[Array, list[Array | None]]:
        """Return the base of the `StepEquation`, and each operand there less its history."""
        operands = [term.operand for term in posed.terms]
        histories = [term.relation.history for term in posed.terms]
        if len(operands) == 1 and operands[0].is_unknown and histories[0] is not None:
            return histories[0], [None]
        base = np.tile(posed.state.value, (len(posed.times), 1))
        for number in self._by_rank:
            if (history := histories[number]) is not None:
                operands[number].place(history, base)
        return base, [
            operand.values(base) if history is None else operand.excess(base, history)
            for operand, history in zip(operands, histories, strict=True)
        ]


def _plus(values: Array, offset: Array | None) -> Array:
    return values if offset is None else values + offset
