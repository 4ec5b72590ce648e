"""Step control: the integrator whose steps follow from the error."""

from __future__ import annotations

import math

import numpy as np

from epde_pde.checks import Array
from epde_pde.errors import ConvergenceError, StepFailure
from epde_pde.stepping.control.integrator import GridIntegrator, Integrator
from epde_pde.stepping.grids import EPS, MOST_STEPS
from epde_pde.stepping.methods.method import Method, on_ladder
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.problem import State

_FAILED = 1e30  # the error given to a step whose equations were not solved
_MOST_FORCED_STEPS = 2000
_LAP = 2000  # steps between two checks that the integrator is getting anywhere
_ROUGH_ERROR = 4.0  # a step rejected by this much may hold a jump of the data
_AWAKE = 1e-4  # after a rest, results are accurate from this share of its length on
_CALM_STEP = 1e-7  # a step above this share of the elapsed time is clear of any singularity


def march_of(method: Method, plan: Plan, first_result: float, hold: float) -> Integrator:
    """Return the integrator that the plan asks for."""
    if plan.grid:
        return GridIntegrator(method, plan, plan.grid)
    return AdaptiveIntegrator(method, plan, first_result, hold)


class AdaptiveIntegrator(Integrator):
    """Chooses steps so that results from the elapsed time ``first_result`` on meet the tolerance.

    No step resolves t^α at 0, but the memory of an early error fades, so the integrator warms up with
    steps that are less accurate the earlier they are. A step grows only by ``hold`` or more.
    """

    _SAVED = (
        *("first_result", "span", "rest_until", "rough_until", "h", "last_h"),
        *("calm_size", "forced", "at_jump", "laps"),
    )

    def __init__(self, method: Method, plan: Plan, first_result: float, hold: float) -> None:
        super().__init__(method, plan)
        self._first_result, self._hold, self._span = first_result, hold, plan.span
        self._h = self._last_h = self._calm_size = self._rough_until = 0.0
        self._forced, self._at_jump = 0, False
        self._laps: Array = np.zeros(2)  # the elapsed times at the last two checks
        self._fading_rate = self._slowest_fading()
        norm = method.tracks[0].norm
        # How long the solution was zero, if that left the tolerance without a scale; else −1.
        self._rest_until = 0.0 if norm.relative and norm.never_moved else -1.0

    @property
    def warming_up(self) -> bool:
        return self.elapsed < self._first_result * (1 - 1e-9)

    def step(self, stop: float) -> None:
        target, smallest = stop - self.plan.start, 16 * EPS * self.elapsed
        if self.elapsed == 0:
            self._begin(target)
        elif target - self.elapsed < smallest / 2:
            self.t = stop
        else:
            if self.method.stats.steps % _LAP == 0:
                self._check_pace()
            self._controlled_step(stop, target, smallest)

    def interpolant(self) -> Interpolant:
        return (
            Interpolant(self.elapsed, [0.0], self.value[None])
            if self._at_jump
            else super().interpolant()
        )

    def state(self) -> State:
        return super().state() | {name: getattr(self, f"_{name}") for name in self._SAVED}

    def restore(self, state: State) -> None:
        super().restore(state)
        for name in self._SAVED:
            setattr(self, f"_{name}", state[name])
        self._fading_rate = self._slowest_fading()
        if self._at_jump:
            self.value = self.method.interpolant(self.elapsed).values[1]

    def _begin(self, target: float) -> None:
        """Take two steps so small that the second changes nothing that matters later.

        The first cannot be judged: the solution may jump away from inconsistent initial data.
        """
        method, start = self.method, self.plan.start
        h = min(1e-6 * self._span, self.plan.max_step, target / 4)
        while True:
            reason = "the solution does not settle; if a component starts at zero, give an atol"
            try:
                method.attempt(start + h, h)
                method.accept()
                method.attempt(start + 2 * h, h)
                from_start = 4 * h > self._first_result
                error = method.movement(self._sharpness(2 * h, 2 * h), from_start)
            except StepFailure as failure:
                reason, error = str(failure), _FAILED
            except BaseException:
                method.reset()
                raise
            if error <= 1:
                break
            method.reset()
            method.stats.rejected += 2
            h *= on_ladder(min(0.1, max(0.3 / error, 1e-4))) if error < math.inf else 1e-4
            if h < 1e-40 * self._first_result:
                raise self._failure(reason)
        method.stats.steps += 1
        self._accept(start + 2 * h, 2 * h)
        self._h, self._last_h, self._calm_size = 2 * h, h, method.tracks[0].norm.size

    def _controlled_step(self, stop: float, target: float, smallest: float) -> None:
        repeated = False
        while True:
            h, lands = self._fit(target - self.elapsed, smallest)
            elapsed = target if lands else self.elapsed + h
            t = stop if lands else min(self.plan.start + elapsed, stop)
            at_floor = min(h, self._h) <= smallest
            try:
                self.method.attempt(t, h)
                error = self.method.error(self._sharpness(elapsed, h))
                if not error < math.inf:
                    raise StepFailure("the solution is not finite")
            except StepFailure as failure:
                if at_floor:
                    raise self._failure(str(failure)) from None
                error = _FAILED
            if error <= 1 or at_floor:
                return self._finish(t, elapsed, h, error)
            self.method.stats.rejected += 1
            if _ROUGH_ERROR < error < _FAILED:
                self._rough_until = elapsed
            self._h, repeated = h * self.method.shrinkage(error, repeated), True

    def _check_pace(self) -> None:
        earlier, latest = np.diff([*self._laps, self.elapsed])
        hopeless = (self.plan.span - self.elapsed) * _LAP > MOST_STEPS * latest
        if hopeless and 0 < latest < min(1.2 * earlier, 1e-3 * self.elapsed):
            raise self._failure(f"at this pace the run exceeds the limit of {MOST_STEPS:.0e} steps")
        self._laps = np.array([self._laps[1], self.elapsed])

    def _fit(self, remaining: float, smallest: float) -> tuple[float, bool]:
        """Return the step to try, and whether it lands. Near a stop, equal steps lead to it."""
        longest = min(self.plan.max_step, max(self._span, self.elapsed) / 8, 10 * self._last_h)
        h = max(min(self._h, longest), smallest)
        if remaining > 12 * h:
            return h, False
        count, held = max(math.ceil(remaining / h - 1e-6), 1), round(remaining / self._last_h)
        if count <= held <= count + 1 and abs(held * self._last_h - remaining) <= smallest:
            return self._last_h, held == 1
        return remaining / count, count == 1

    def _sharpness(self, elapsed: float, h: float) -> list[float]:
        """Return how far each track must beat its tolerance: errors add up, but early ones fade.

        The kernel of order α leaves the share (t / later)^(1−α) of an error made at the time t.
        What starts from rest grows like t^α or faster, so a relative error fades like t / later.
        """
        adding_up = elapsed / h / min(1 + 12 * self._fading_rate**2, 4)
        tracks, sharpness = self.method.tracks, self.method.sharpness(adding_up)
        if elapsed - h < self._rough_until:
            sharpness *= self.method.blindness
        awake = 1.0
        if self._rest_until < 0:
            result = [sharpness * min(elapsed / self._first_result, 1.0) ** self._fading_rate]
        else:
            later = max(self._first_result, _AWAKE * self._rest_until)
            awake = min(max(elapsed - self._rest_until, h) / later, 1.0)
            result = [sharpness * awake]
        for norm, _, _, level, term in tracks[1:]:
            norm.allowance = tracks[0].norm.finest / self._span**level
            rate = max(level + 1 - self.plan.operators[term].order, 0.0)
            result.append(sharpness * min((elapsed / self._span) ** rate, awake))
        return result

    def _slowest_fading(self) -> float:
        # Once its memory has run out, a tempered operator acts like an ordinary derivative.
        orders = [
            1.0 if power.rate * self._first_result > 0.01 else power.order
            for operator in self.plan.operators
            for power in operator.powers
        ]
        return max(1 - max(orders), 0.0)

    def _finish(self, t: float, elapsed: float, h: float, error: float) -> None:
        """Accept a step, even one that crosses a jump of the data and so cannot be made good."""
        norm, before = self.method.tracks[0].norm, self.value
        at_jump = error > 1 and self._forced == 0
        if at_jump and norm.size > 2 * self._calm_size + norm.finest:
            raise self._failure("the solution blows up")
        if error > 1 and self._forced == _MOST_FORCED_STEPS:
            raise self._failure("the error stays above the tolerance")
        self._forced += error > 1

        factor = self.method.growth(error, self._hold)
        if factor != 1:
            self._h = max(h * factor, self._h) if factor > 1 else h * factor
        self._accept(t, elapsed)
        self._last_h, self._at_jump = h, at_jump
        if self._rest_until >= 0 and norm.never_moved:
            self._rest_until = elapsed
        if h > _CALM_STEP * elapsed:
            self._forced, self._calm_size = 0, norm.size
        if at_jump:
            self.value = before  # the solution is continuous, and this step is mere rounding

    def _failure(self, reason: str) -> ConvergenceError:
        return ConvergenceError(f"The step size vanished at t = {self.t:.12g}: {reason}.", self.t)
