"""The first steps after the start or a jump, where the solution is not smooth."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.stepping import constants
from epde_pde.stepping.control.conditioning import Conditioning
from epde_pde.stepping.control.controller import quantized
from epde_pde.stepping.control.estimate import ErrorEstimator
from epde_pde.stepping.control.roots import RootCheck
from epde_pde.stepping.control.warm_up import WarmUp, left_over
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import Attempt, Controlled
from epde_pde.stepping.problem import Step
from epde_pde.stepping.state import State

FIRST_STEPS = 3  # u may jump in the first, and its derivative in the second
_DECADES = 150  # by which the gain of the first step may fall; its square must not underflow


class Start(NamedTuple):
    """How the first steps, of size ``h``, have led to ``state``.

    Attributes
    ----------
    resolved
        Whether they are short enough for what they miss not to matter.
    unbounded
        For each field, whether it seems to grow without bound toward the start.
    """

    state: State
    h: float
    warm_up: WarmUp
    resolved: bool
    unbounded: Array


class Starter:
    """Takes `FIRST_STEPS` equal steps, so short that the last changes nothing that matters later.

    Only the last can be judged, as the solution may jump away from values that do not fit the data.
    ``step_to(age, h)`` makes a step of size h that ends at this age.
    """

    def __init__(self, method: Method, step_to: Callable[[float, float], Step]) -> None:
        self._method, self._norm, self._step_to = method, method.norm, step_to

    def __call__(
        self, state: State, duration: float, share: float, blur: float, longest: float
    ) -> Start:
        """Start a warm-up of this ``duration`` from ``state``, or raise `StepFailure`.

        The data cannot be read at an age below ``blur``, and no step may exceed ``longest``.
        """
        method, state = self._method, self._method.restarted(state)
        # A jump is seen a step late at most, which later results feel like a shift of time.
        h = min(share * self._norm.rtol * duration, longest)
        jump = self._jump(state, h)
        may_go_astray = method.jumps_within(duration) and not method.problem.is_linear
        if may_go_astray and not self._finds_stable_root(state, h):
            # Steps shorter than the fastest mode follow the jump, and so end at its stable root.
            h = constants.WITHIN_A_JUMP / max(term.memory.lift.rates.max() for term in method.terms)
        sizes, forecast = np.zeros((len(method.controlled), self._norm.count)), None
        conditioning = Conditioning(method, sizes[0])
        with suppress(StepFailure):  # one long step gives rough sizes
            step = self._step_to(duration, duration)._replace(repeats=1.0, can_shorten=True)
            forecast = method.attempt(state, step)
            sizes = self._sizes(forecast)
            conditioning = Conditioning(method, sizes[0])
        warm_up, resolved = WarmUp(duration=duration, share=share, sizes=sizes), True
        if jump is not None:
            state, resolved = self._without_jump(state, jump, warm_up, h, forecast)
        del forecast  # its vectors would take memory in the steps

        highest = max(quantity.level for quantity in method.controlled) + 1
        shortest, failures = duration * 10 ** (-_DECADES / highest), 0
        reach = min(duration, longest) / FIRST_STEPS  # to which rounding may lengthen them
        while True:
            first, floor = conditioning.first_step(lambda h: self._attempt(state, h, h), h, reach)
            h, shortest = max(h, floor), max(shortest, floor)
            if h < blur:
                resolved, blur = resolved and self._data_are_bounded(state, blur, warm_up), 0.0
            try:
                start, error = self._try(state, h, warm_up, first)
                warm_up = start.warm_up
            except StepFailure:
                failures, error = failures + 1, math.inf
                if failures == constants.MOST_FAILURES or h <= shortest:
                    raise
            if error <= 1 or h <= shortest:
                return start._replace(resolved=resolved and error <= 1)
            method.setup.stats.rejected += FIRST_STEPS
            cut = min(0.1, max(0.3 / error, 1e-8 if error < math.inf else 1e-4))
            h, reach = max(h * quantized(cut), shortest), h if error < math.inf else 0.0

    def _attempt(self, state: State, age: float, h: float) -> Attempt:
        return self._method.attempt(state, self._step_to(age, h))

    def _sizes(self, attempt: Attempt) -> Array:
        return np.array([self._norm.sizes(stages[-1]) for stages in attempt.stages])

    def _finds_stable_root(self, state: State, h: float) -> bool:
        """Say whether one step takes the jump under a bounded kernel to the right root."""
        try:
            attempt = self._method.attempt(state, self._step_to(h, h)._replace(can_shorten=True))
        except StepFailure:
            return False
        return not RootCheck().after(self._method, attempt, renewed=True)[1]

    def _try(
        self, state: State, h: float, warm_up: WarmUp, attempt: Attempt | None
    ) -> tuple[Start, float]:
        """Take the first steps, or those after an ``attempt``. Return the error of the last."""
        method, age, before = self._method, FIRST_STEPS * h, state.scale.last
        attempt, hidden = attempt or self._attempt(state, h, h), self._balanced_source(state, h)
        first, state = self._norm.sizes(attempt.value), method.restarted(method.accept(attempt))
        for number in range(2, FIRST_STEPS + 1):
            earlier, attempt = attempt.stages, self._attempt(state, number * h, h)
            state = method.accept(attempt) if number < FIRST_STEPS else state
        # What these steps bring about will leave its trace, whatever the long step has missed.
        sizes = self._sizes(attempt)
        left = [[left_over(attempt.memories, q, age, warm_up.duration)] for q in method.controlled]
        traces = sizes * self._norm.fields.differential * left
        warm_up = replace(warm_up, sizes=np.maximum(warm_up.sizes, traces))
        estimator = ErrorEstimator(method, attempt, age, warm_up)
        error, state = estimator.movement(earlier, hidden), method.accept(estimator.attempt)
        ordinary = 2 * np.maximum(before, warm_up.sizes[0]) + 100 * state.scale.noise
        ordinary += state.scale.tolerance(before)
        unbounded = (first > ordinary) & (first > 1.05 * sizes[0])
        return Start(state, h, warm_up, True, unbounded), error

    def _balanced_source(self, state: State, h: float) -> Array | float:
        """Return how far a source like t^(−α) moves each field in the first step.

        Later steps do not show that, if a derivative that sees u jump from zero balances it.
        """
        if state.steps or all(m.keeps_initial_value for m in state.memories if m.differentiates):
            return 0.0
        early, late = (self._attempt(state, age, h).value for age in (h, 8 * h))
        # The integral of such a source over a step is about twice what the step makes of it.
        return 2 * self._norm.sizes(late - early)

    def _jump(self, state: State, h: float) -> list[Array] | None:
        """Return how far the operand jumps in each term that has a velocity, if there is any."""
        if len(self._method.controlled) > 1:
            with suppress(StepFailure):
                terms = self._attempt(state, 1e-4 * h, 1e-4 * h).terms
                return [term.excess[-1] * bool(term.memory.derivatives) for term in terms]
        return None

    def _without_jump(
        self, state: State, jump: list[Array], warm_up: WarmUp, h: float, last: Attempt | None
    ) -> tuple[State, bool]:
        """Move a ``jump`` into the origins of the modes, unless the equations feel its derivative.

        They do not if it comes from boundary values. Left to the steps, it would pass through
        the velocity as jump / h, whose rounding error stays. Also say whether that is harmless.
        ``last`` is the last step solved, unless that failed.
        """
        method, norm = self._method, self._norm
        tolerance = state.scale.later_tolerance(warm_up.sizes[0])
        with suppress(StepFailure):
            last = last or self._attempt(state, h, h)
            felt = norm.sizes(method.response(last, jump, rtol=1e-3 * norm.rtol))
            noise = method.problem.noise(state.scale, norm.sizes(last.value), last.change)
            if (felt <= warm_up.share * tolerance + 100 * noise).all():
                modes = (replace(own, origin=own.origin + jump[own.term]) for own in state.modes)
                # A guess from before the jump would leave its rounding in the first step.
                value = state.value.copy()
                for (memory, operand, _), own in zip(method.terms, jump, strict=True):
                    if memory.derivatives:
                        operand.place(operand.values(state.value) + own, value)
                return replace(state, modes=tuple(modes), value=value), True
        pairs = zip(method.terms, jump, strict=True)
        largest = np.max([norm.sizes(term.operand.embed(values)) for term, values in pairs], axis=0)
        velocities = method.controlled[1:]
        lasting = max(left_over(state.memories, each, h, warm_up.duration) for each in velocities)
        return state, bool((EPS * largest * lasting * warm_up.duration / h <= tolerance).all())

    def _data_are_bounded(self, state: State, blur: float, warm_up: WarmUp) -> bool:
        """Say whether it matters little when the data are first read, unlike with (t − t₀)^(−β)."""
        norm, scale, rounding = self._norm, state.scale, state.scale.resolution(state.scale.last)
        with suppress(StepFailure):
            early, late = (self._attempt(state, age, blur) for age in (blur, 4 * blur))
            allowed = warm_up.loosened(scale.tolerance(scale.last), late, Controlled(0), blur)
            change = norm.sizes(late.value - early.value) * norm.fields.differential
            return bool((warm_up.share * change <= allowed + 10 * rounding).all())
        return True
