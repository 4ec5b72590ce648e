"""The first steps after the start or a jump, where the solution is not smooth."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import StepFailure
from epde_pde.stepping import constants
from epde_pde.stepping.control.controller import quantized
from epde_pde.stepping.control.estimate import ErrorEstimator
from epde_pde.stepping.control.roots import RootCheck
from epde_pde.stepping.control.warm_up import WarmUp
from epde_pde.stepping.grids import EPS
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import Step
from epde_pde.stepping.snapshot import Snapshot

FIRST_STEPS = 3  # u may jump in the first, and its derivative in the second
_DECADES = 150  # by which the gain of the first step may fall; its square must not underflow


class Start(NamedTuple):
    """How the first steps went.

    Attributes
    ----------
    resolved
        Whether they are short enough for what they miss not to matter.
    unbounded
        For each field, whether it seems to grow without bound toward the start.
    """

    h: float
    warm_up: WarmUp
    resolved: bool
    unbounded: Array


class Starter:
    """Takes `FIRST_STEPS` equal steps, so short that the last changes nothing that matters later.

    Only the last can be judged, as the solution may jump away from values that do not fit the data.
    ``step_to(age, h)`` makes a step, and ``undo`` takes the method back to where it stands now.
    """

    def __init__(
        self,
        method: Method,
        estimator: ErrorEstimator,
        step_to: Callable[[float, float], Step],
        undo: Callable[[], Snapshot],
    ) -> None:
        self._method, self._estimator = method, estimator
        self._step_to, self._undo = step_to, undo

    def __call__(self, duration: float, share: float, blur: float, longest: float) -> Start:
        """Start a warm-up of this ``duration``, or raise `StepFailure`.

        The data cannot be read at an age below ``blur``, and no step may exceed ``longest``.
        """
        method = self._method
        method.restart()
        # A jump is seen a step late at most, which later results feel like a shift of time.
        h = min(share * method.norm.rtol * duration, longest)
        jump = self._jump(h)
        if method.jumps_within(duration) and not (method.problem.is_linear or self._leaps_well(h)):
            # Steps shorter than the fastest mode follow the jump, and so end at its stable root.
            h = constants.WITHIN_A_JUMP / max(term.lift.rates.max() for term in method.terms)
        sizes = self._forecast(duration)
        warm_up = WarmUp(duration, share, sizes or [0 * method.norm.last] * len(method.controlled))
        resolved = jump is None or self._absorb(jump, warm_up, h, forecast=sizes is not None)

        highest = max(term.lift.derivatives for term in method.terms) + 1
        shortest, failures, before = duration * 10 ** (-_DECADES / highest), 0, self._undo()
        while True:
            if h < blur:
                resolved, blur = resolved and self._data_are_tame(blur, warm_up), 0.0
            try:
                warm_up, error, unbounded = self._try(h, warm_up)
            except StepFailure:
                failures, error = failures + 1, math.inf
                if failures == constants.MOST_FAILURES or h <= shortest:
                    raise
            if error <= 1 or h <= shortest:
                break
            before.restore()
            method.stats.rejected += FIRST_STEPS
            cut = min(0.1, max(0.3 / error, 1e-8 if error < math.inf else 1e-4))
            h = max(h * quantized(cut), shortest)
        return Start(h, warm_up, resolved and error <= 1, unbounded)

    def _forecast(self, age: float) -> list[Array] | None:
        """Return rough sizes of the controlled quantities at this age, from one long step."""
        method = self._method
        try:
            method.attempt(self._step_to(age, age)._replace(repeats=1.0, persistent=False))
        except StepFailure:
            return None
        return [method.norm.sizes(values) for values in method.ends]

    def _leaps_well(self, h: float) -> bool:
        """Say whether one step takes the jump under a bounded kernel to a root that is sound."""
        try:
            self._method.attempt(self._step_to(h, h)._replace(persistent=False))
        except StepFailure:
            return False
        return not RootCheck(self._method).in_doubt(h, struggled=True)

    def _try(self, h: float, warm_up: WarmUp) -> tuple[WarmUp, float, Array]:
        """Take the first steps, and judge the last."""
        method, norm = self._method, self._method.norm
        before, sizes, hidden = norm.last, [], self._balanced_source(h)
        for number in range(1, FIRST_STEPS + 1):
            method.attempt(self._step_to(number * h, h))
            sizes.append(norm.sizes(method.ends[0]))
            if number < FIRST_STEPS:
                method.accept()
            if number == 1:
                method.restart()
        # What these steps bring about will leave its trace, whatever the long step has missed.
        age = FIRST_STEPS * h
        traces = [
            norm.sizes(end) * norm.fields.differential * warm_up.left_over(method, number, age)
            for number, end in enumerate(method.ends)
        ]
        warm_up = warm_up._replace(sizes=list(np.maximum(warm_up.sizes, traces)))
        self._estimator.prepare(h, age, warm_up)
        error = self._estimator.movement(hidden).error
        method.accept()
        ordinary = 2 * np.maximum(before, warm_up.sizes[0]) + 100 * norm.noise
        ordinary += norm.tolerance(before)
        return warm_up, error, (sizes[0] > ordinary) & (sizes[0] > 1.05 * sizes[-1])

    def _balanced_source(self, h: float) -> Array | float:
        """Return how far a source like t^(−α) moves each field in the first step.

        Later steps do not show that, if a term that counts from zero balances it.
        """
        method, ends = self._method, []
        if method.stats.steps or not any(term.lift.from_zero for term in method.terms):
            return 0.0
        for age in (h, 8 * h):
            method.attempt(self._step_to(age, h))
            ends.append(method.ends[0])
        # The integral of such a source over a step is about twice what the step makes of it.
        return 2 * method.norm.sizes(ends[1] - ends[0])

    def _jump(self, h: float) -> list[Array] | None:
        """Return how far u jumps in each term of an order above 1, if there is any such term."""
        method, instant = self._method, 1e-4 * h
        if len(method.controlled) > 1:
            with suppress(StepFailure):
                method.attempt(self._step_to(instant, instant))
                pairs = zip(method.excess, method.terms, strict=True)
                return [excess[-1] * bool(term.lift.derivatives) for excess, term in pairs]
        return None

    def _absorb(self, jump: list[Array], warm_up: WarmUp, h: float, forecast: bool) -> bool:
        """Move a ``jump`` into the initial values, if the equations do not feel its derivative.

        They do not where it comes from boundary values. Left to the steps, it would pass through
        the velocity as jump / h, whose rounding error stays. Say whether that is harmless.
        """
        method, norm = self._method, self._method.norm
        tolerance = norm.later_tolerance(warm_up.sizes[0])
        with suppress(StepFailure):
            if not forecast:
                method.attempt(self._step_to(h, h))
            felt = norm.sizes(method.response(jump, rtol=1e-3 * norm.rtol))
            noise = norm.sizes(norm.sample_noise(method.problem, norm.sizes(method.ends[0])))
            if (felt <= warm_up.share * tolerance + 100 * noise).all():
                for number, values in enumerate(jump):
                    method.shift_start(number, values)
                return True
        largest = np.max([norm.sizes(method.embed(v, n)) for n, v in enumerate(jump)], axis=0)
        lasting = max(warm_up.left_over(method, n, h) for n in range(1, len(method.controlled)))
        return bool((EPS * largest * lasting * warm_up.duration / h <= tolerance).all())

    def _data_are_tame(self, blur: float, warm_up: WarmUp) -> bool:
        """Say whether it matters little when the data are first read, unlike with (t − t₀)^(−β)."""
        method, ends = self._method, []
        with suppress(StepFailure):
            for age in (blur, 4 * blur):
                method.attempt(self._step_to(age, blur))
                ends.append(method.ends[0])
            tolerance = warm_up.loosened(method.norm.tolerance(method.norm.last), method, 0, blur)
            change = method.norm.sizes(ends[1] - ends[0]) * method.norm.fields.differential
            return bool(
                (
                    warm_up.share * change
                    <= tolerance + 10 * method.norm.resolution(method.norm.last)
                ).all()
            )
        return True
