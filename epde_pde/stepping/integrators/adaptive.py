"""Steps that follow from the error."""

from __future__ import annotations

import math

import numpy as np

from epde_pde.errors import ConvergenceError, StepFailure
from epde_pde.stepping import constants
from epde_pde.stepping.control import controller, probes
from epde_pde.stepping.control.diagnosis import Diagnosis
from epde_pde.stepping.control.estimate import ErrorEstimator, Estimate
from epde_pde.stepping.control.segment import Segment
from epde_pde.stepping.control.stalls import StallDetector
from epde_pde.stepping.control.start import FIRST_STEPS, Starter
from epde_pde.stepping.control.warm_up import WarmUp
from epde_pde.stepping.integrators.integrator import EVERY_STEP, Integrator
from epde_pde.stepping.methods.method import Method
from epde_pde.stepping.methods.records import Step
from epde_pde.stepping.plan import Plan
from epde_pde.stepping.polynomials import Interpolant
from epde_pde.stepping.problem import State


class AdaptiveIntegrator(Integrator):
    """Starts anew at each jump of the data, and between them controls the step by its error.

    If every step is a result, the first comes the share ``finest`` of the span after a start.
    The θ-rule serves results from the age ``resolution`` on. A step grows by ``least_growth`` or
    not at all.
    """

    def __init__(
        self, method: Method, plan: Plan, *, finest: float, resolution: float, least_growth: float
    ) -> None:
        super().__init__(method, plan)
        self._finest, self._resolution, self._least_growth = finest, resolution, least_growth
        self._estimator = ErrorEstimator(method, plan.span)
        self._stalls = StallDetector(method.norm)
        self._diagnosis = Diagnosis(method, self._warn_once)
        self._segment, self._age, self._starts = Segment.at(plan.start, plan), 0.0, 0
        self._warm_up = WarmUp(0.0, 1.0, [])
        self._h = self._last_h = 0.0
        self._worst_field = 0  # the one with the largest error in the last attempt
        self._looked_until = plan.start  # for rounding
        self._at_surprise = False  # whether the segment begins at a jump that the steps found

    @property
    def warming_up(self) -> bool:
        return 0 < self._age < self._warm_up.duration * (1 - 1e-9)

    @property
    def reach(self) -> float:
        return self.t if self._age else self.t + self.plan.slack(self.t)

    def _step(self, stop: float, next_result: float) -> None:
        segment, slack = self._segment, self.plan.slack(stop)
        at_breakpoint = segment.end <= stop + slack
        stop = stop if stop - slack <= segment.end else segment.end
        if not self._age:
            self._start(stop, next_result)
            return
        if self._stalls.review(self.elapsed, self.plan.span):
            self._look_for_a_stall()
        if self.warming_up:
            self._check_result(next_result, self._warm_up.duration)
        self._controlled_step(stop, next_result)
        early = self.elapsed < constants.EARLY * self._estimator.span
        if self.t >= next_result and not (self.warming_up or (early and next_result == EVERY_STEP)):
            self._diagnosis.check_rounding(self.t, early, self.finished)
        if at_breakpoint and self.t >= stop:
            self._begin_segment(segment.end, surprise=False)

    def interpolant(self) -> Interpolant:
        if self._at_surprise:  # the step across it was too short to change anything
            return Interpolant(self.elapsed, [0.0], self.method.value[None])
        return super().interpolant()

    def derivative_error(self, term: int) -> float:
        return self._estimator.derivative_error(term)

    def parts(self) -> list[object]:
        return [*super().parts(), self._estimator, self._stalls]

    def state(self) -> State:
        return super().state() | {
            "origin": self._segment.origin,
            "age": self._age,
            "starts": self._starts,
            "at_surprise": self._at_surprise,
            "h": self._h,
            "last_h": self._last_h,
            "span": self._estimator.span,
            "noise_step": self._estimator.noise_step,
            "resolution": self._resolution,
            "looked_until": self._looked_until,
            "warm_up": self._warm_up._asdict() | {"sizes": np.array(self._warm_up.sizes)},
            "stalls": self._stalls.state(),
        }

    def restore(self, state: State) -> None:
        super().restore(state)
        self._age, self._starts, self._h = state["age"], state["starts"], state["h"]
        self._last_h, self._at_surprise = state["last_h"], state["at_surprise"]
        self._estimator.span, self._estimator.noise_step = state["span"], state["noise_step"]
        self._resolution, self._warm_up = state["resolution"], WarmUp(**state["warm_up"])
        self._looked_until = state["looked_until"]
        self._stalls.restore(state["stalls"])
        # This run may have breakpoints that the saved one had not.
        origin, ahead = state["origin"], Segment.at(self.t, self.plan)
        earliest = Segment.at(origin, self.plan).limits[0]
        self._segment = Segment(origin, ahead.end, (earliest, ahead.limits[1]))
        if self._age and (abs(self.plan.breakpoints - self.t) <= self.plan.slack(self.t)).any():
            self._begin_segment(self.t, surprise=False)

    def _step_to(self, age: float, h: float, persistent: bool = True) -> Step:
        origin, _, limits = self._segment
        so_far = min(self.steps, (origin - self.plan.start + age) / h)
        repeats = constants.REPEATS * so_far + constants.EXTRA_REPEATS
        unseen = max(self._warm_up.duration - age, 0.0)
        return Step(origin + age, h, limits, repeats, persistent, self._estimator.span, unseen)

    def _advance(self, age: float, steps: int, stop: float, lands: bool = False) -> None:
        origin, start = self._segment.origin, self.plan.start
        t, elapsed = (stop, stop - start) if lands else (origin + age, origin - start + age)
        self._age, self._at_surprise = age, False
        self._arrive(max(min(t, stop), self.t), max(elapsed, self.elapsed), steps)

    def _begin_segment(self, origin: float, surprise: bool) -> None:
        self._segment, self._age, self._at_surprise = Segment.at(origin, self.plan), 0.0, surprise

    def _start(self, stop: float, next_result: float) -> None:
        plan, origin = self.plan, self._segment.origin
        if self.steps and stop - origin <= plan.slack(origin):
            self.t = max(stop, self.t)
            return
        if next_result == EVERY_STEP:
            duration = plan.first_result(self._finest, origin)
        else:
            duration = min(constants.LONGEST_WARM_UP * self._estimator.span, next_result - origin)
        duration = min(duration, stop - origin, plan.max_step, plan.longest_warm_up)
        if self.steps:
            first = max(min(origin + duration, stop), next_result)
            self._check_result(first, self._resolution / 10)
        self._starts, self._warm_up = self._starts + 1, WarmUp(duration, 1.0, [])
        starter = Starter(self.method, self._estimator, self._step_to, self.snapshot)
        share = constants.WARM_UP_SHARE / self._lingering_starts(duration)
        before = self.snapshot()
        try:
            start = starter(duration, share, self._segment.blur, plan.first_step)
        except StepFailure as failure:
            before.restore()
            if self._look_for_rounding(next_result):
                return self._start(stop, next_result)
            raise self._failure(
                self._diagnosis.of_failure(str(failure), origin + duration)
            ) from None
        self._diagnosis.check_start(start, origin, surprise=self._at_surprise)
        self._warm_up, self._h, self._last_h = start.warm_up, 2 * start.h, start.h
        self._stalls.note_step(start.h, FIRST_STEPS * start.h)
        self._advance(FIRST_STEPS * start.h, FIRST_STEPS, stop)

    def _lingering_starts(self, duration: float) -> float:
        """Count the starts so far; one at a breakpoint only by what is left of its errors."""
        origin, count = self._segment.origin, float(self._starts)
        doublings = math.ceil(math.log2(max(self.elapsed / duration, 1)))
        ages = duration * 2.0 ** np.arange(doublings + 1)
        older = np.minimum(np.searchsorted(self.plan.breakpoints, origin - ages), self._starts - 1)
        for age, number in zip(ages, -np.diff(older, append=0), strict=True):
            if number:
                count -= number * (1 - WarmUp(age, 1.0, []).left_over(self.method, 0, duration))
        return count

    def _controlled_step(self, stop: float, next_result: float) -> None:
        method, segment, rejections = self.method, self._segment, 0
        target, slack = stop - segment.origin, segment.shortest_step(self._age)
        shortest = min(slack, constants.FINEST_STEP * self._age)
        if target - self._age < shortest / 2:
            self.t = stop
            return
        longest = min(
            self.plan.max_step, constants.LONGEST_STEP * max(self._estimator.span, self.elapsed)
        )
        if method.past:
            longest = min(longest, max(method.past.longest_step(self.t), 100 * slack))
        while True:
            h = max(min(self._h, longest, self._longest_after(self._last_h)), shortest)
            h, lands = controller.fitted(h, self._last_h, target - self._age, shortest)
            age = target if lands else self._age + h
            estimate = self._attempt(age, h, lands, stop)
            self._stalls.count(rejected=estimate.error > 1)
            self._worst_field = estimate.field
            at_floor = min(h, self._h) <= shortest
            # Rounding of t makes smooth data look discontinuous this early, so do not restart.
            if estimate.error <= 1 or (at_floor and shortest < slack and estimate.error < math.inf):
                break
            method.stats.rejected += 1
            self._estimator.noise_step = 0.0  # the fields may have outgrown that sample
            if at_floor:
                self._cross_jump(stop if lands else min(segment.origin + age, stop))
                return
            factor = controller.after_rejection(estimate.error, method.order)
            self._h = h * self._aged(factor, h, self._age)
            rejections += 1
            # If even steps below the last good one fail again, the solution is not smooth.
            method.change_order(method.order - (rejections > 2 and h < self._last_h))
            if rejections == 2:
                self._look_for_rounding(next_result)

        most = 1.0 if rejections else math.inf
        change = self._next_change(estimate.error, h, most) if method.settled else None
        method.accept()
        if change:
            factor, order = change
            self._h = max(h * factor, self._h) if factor > 1 else h * factor
            method.change_order(order)
        self._last_h = h
        self._stalls.note_step(h, age)
        self._advance(age, 1, stop, lands)

    def _longest_after(self, h: float) -> float:
        if self.method.one_step:
            return constants.MOST_AGEING * self._age
        return constants.MOST_GROWTH * h

    def _aged(self, factor: float, h: float, age: float) -> float:
        """Return the change from the attempt, of size ``h``, to a step that begins at ``age``."""
        return controller.in_log_time(factor, h, self._age, age) if self.method.one_step else factor

    def _next_change(self, error: float, h: float, most: float) -> tuple[float, int] | None:
        """Each other order costs an estimate, so it is weighed now and then, or with a change."""
        method, order = self.method, self.method.order
        factors = {order: controller.ideal_factor(error, order)}
        if method.one_step:
            factors[order] = self._aged(min(factors[order], most), h, self._age + h)
        change = controller.after_acceptance(factors, order, self._least_growth)
        if (change or self.steps % (order + 1) == 0) and (others := method.other_orders()):
            for other in others:
                error = self._estimator.estimate(other).error
                factors[other] = controller.ideal_factor(error, other)
            change = controller.after_acceptance(factors, order, self._least_growth)
        return (min(change[0], most), change[1]) if change and not method.one_step else change

    def _attempt(self, age: float, h: float, lands: bool, stop: float) -> Estimate:
        step = self._step_to(age, h, persistent=False)
        try:
            self.method.attempt(step._replace(t=stop) if lands or step.t > stop else step)
            self._estimator.prepare(h, age, self._warm_up)
            return self._estimator.estimate(self.method.order)
        except StepFailure:
            return Estimate(math.inf)

    def _cross_jump(self, t: float) -> None:
        """Start anew at ``t``: no step to it was short enough, so the data must jump there."""
        if self._stalls.blown_up:
            jumping = self._within_a_jump
            raise self._failure(self._diagnosis.NO_JUMP if jumping else "the solution blows up")
        self._arrive(t, t - self.plan.start, steps=0)
        self._begin_segment(t, surprise=True)

    def _look_for_a_stall(self) -> None:
        h = self._last_h
        suspect = self._stalls.rough or self._stalls.slow
        if suspect:
            if probes.data_are_random(self.method, self._step_to(self._age + h, h, False)):
                raise self._failure(self._diagnosis.RANDOM)
            self._looked_until = self.t  # an earlier look may have passed over a pulse
            self._look_for_rounding(EVERY_STEP)
        if self._stalls.slow and self._within_a_jump:
            raise self._failure(self._diagnosis.NO_JUMP)
        if self._stalls.stalled:
            if self._stalls.blown_up:
                raise self._failure("the solution blows up")
            raise self._failure(
                self._diagnosis.of_stall(self._stalls.rough, self._worst_field, self.t)
            )

    def _look_for_rounding(self, next_result: float) -> bool:
        """Ask no field to be more accurate than rounding will let it be at the next result.

        The trial steps cost much, so they are taken only if a field began at zero or the run is
        stalling. Say whether they were taken.
        """
        method, norm, segment = self.method, self.method.norm, self._segment
        until = min(segment.end, self.plan.end if next_result == EVERY_STEP else next_result)
        longest = until - segment.origin - self._age
        from_rest = bool(norm.from_rest.any())
        if longest <= 0 or until <= self._looked_until or not (from_rest or self._stalls.slow):
            return False
        lengths = [longest / 1.5**number for number in range(constants.TRIAL_STEPS)]
        before = self.snapshot()
        method.restart()
        steps = (self._step_to(self._age + h, h, from_rest) for h in lengths)
        found = probes.look_ahead(method, steps)
        before.restore()
        norm.formula_noise, norm.coming = np.maximum([norm.formula_noise, norm.coming], found)
        self._looked_until = until
        return True

    @property
    def _within_a_jump(self) -> bool:
        """Whether the steps are still in the instant that a bounded kernel takes to jump."""
        duration = self._warm_up.duration
        return self._age < constants.INSTANT * duration and self.method.jumps_within(duration)

    def _check_result(self, time: float, least_age: float) -> None:
        origin = self._segment.origin
        if origin < time < origin + least_age * (1 - 1e-9) - self.plan.slack(origin):
            self._warn_once(
                "early",
                f"The result at t = {time:.12g} may miss the tolerance: it lies too close behind "
                f"t = {origin:.12g}, where the run starts or its data jump. Ask for a later one.",
            )

    def _failure(self, reason: str) -> ConvergenceError:
        return ConvergenceError(f"The step size vanished at t = {self.t:.12g}: {reason}.", self.t)
